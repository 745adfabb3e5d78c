"""The daemon's nightly runs: APScheduler ticks, and each tick does whatever is owed, computing in a child process."""

import logging
import os
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.base import BaseTrigger

from thor_stream.astro.dates import date_of
from thor_stream.errors import ThorStreamError
from thor_stream.linking.parallel import Threads
from thor_stream.service.commit import NightResult, StaleRunError, commit_night, recorded_settings
from thor_stream.service.daemon.schedule import Schedule
from thor_stream.service.daemon.worker import Worker
from thor_stream.service.night import compute_night
from thor_stream.service.owed import next_night
from thor_stream.service.settings import Settings
from thor_stream.store import ledger
from thor_stream.store.database import StoreError, now_iso, open_store

log = logging.getLogger(__name__)

_LONGEST_RETRY_SECONDS = 3600.0
_NICENESS = 5  # The stream and attribution come first.


class Linker:
    """Lives in a child process, and only reads the store."""

    def __init__(self, store_path: Path, settings: Settings, workers: int | None) -> None:
        os.nice(_NICENESS)
        self._store = open_store(store_path)
        self._settings = settings
        self._runner = Threads(workers)

    def compute(self, night: int) -> NightResult:
        return compute_night(self._store, night, self._settings, self._runner)

    def perform(self, task: Callable[[], object]) -> None:
        task()


class _Every(BaseTrigger):
    """Unlike APScheduler's interval, it does not count through the ticks that a step of the clock has passed over."""

    def __init__(self, seconds: float) -> None:
        self.interval = timedelta(seconds=seconds)

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        return now if previous_fire_time is None else now + self.interval


class Nightly:
    def __init__(
        self,
        store_path: Path,
        schedule: Schedule,
        settings: Settings,
        workers: int | None,
        after_runs: Callable[[], object] | None,
    ) -> None:
        self.busy = False
        self.failures = 0
        """In a row."""
        self.last_error: str | None = None
        self.ticked_at = time.monotonic()
        self._store = open_store(store_path, write=True)
        self._settings = settings
        self._after_runs = after_runs
        self._schedule = schedule
        self._worker = Worker("run", Linker, lambda: (store_path, settings, workers))
        self._retry_at = 0.0
        self._failed_request: float | None = None
        self._skipped = ledger.skipped_nights(self._store)
        self._computing = False
        self._stopping = False
        self._scheduler = BackgroundScheduler(timezone=UTC, logger=_quiet_logger())

    def start(self, tick_seconds: float) -> None:
        # By default a job that is a second late is dropped.
        self._job = self._scheduler.add_job(self._tick, _Every(tick_seconds), misfire_grace_time=None)
        self._scheduler.start()

    def follow_clock(self) -> None:
        """Call it after a step of the clock, or the next tick would wait until the clock was where it had been."""
        self._job.modify(next_run_time=datetime.now(UTC))

    def follow_skips(self, skipped: list[int]) -> None:
        """A run that has read a night that is now skipped might never end."""
        if self._computing and skipped != self._skipped:
            self._worker.interrupt()

    def stop(self) -> None:
        """Abandon a run that is computing, which stays owed. One that is committing may finish."""
        self._stopping = True
        self._worker.cancel()
        if self._scheduler.running:
            self._scheduler.shutdown(wait=True)
        self._worker.close()
        self._store.close()

    def _tick(self) -> None:
        ran = False
        try:
            while not self._stopping and (night := self._night_to_link()) is not None:
                self.busy = True
                self._run(night)
                ran = True
            if ran and self._after_runs and not self._stopping:
                self._worker.call("perform", self._after_runs, timeout=self._timeout_seconds)
        except Exception as error:
            if not self._stopping:
                log.error("Work between runs failed: %s", error, exc_info=not isinstance(error, ThorStreamError))
        finally:
            self._worker.close()  # All of a run's memory goes back to the system.
            self.busy, self.ticked_at = False, time.monotonic()

    @property
    def _timeout_seconds(self) -> float:
        return self._settings.schedule.run_timeout_minutes * 60

    def _night_to_link(self) -> int | None:
        if self._skips_changed():  # What failed before may now work.
            self._skipped = ledger.skipped_nights(self._store)
            self.failures, self.last_error, self._retry_at = 0, None, 0.0
        request = ledger.run_request(self._store)
        if time.monotonic() < self._retry_at and (request is None or request == self._failed_request):
            return None
        if not self._schedule.may_serve(request):
            return self._schedule.night_due(self._store)
        night = next_night(self._store, self._settings) or ledger.linked_night(self._store)
        if night is None:
            log.info("A run was asked for, but the store has no detections yet")
            ledger.clear_run_request(self._store, request)
        return night

    def _skips_changed(self) -> bool:
        return ledger.skipped_nights(self._store) != self._skipped

    def _run(self, night: int) -> None:
        started_at, request = now_iso(), ledger.run_request(self._store)
        missing = self._schedule.streams_down()
        log.info("Night %s: linking", date_of(night))
        try:
            result = self._compute(night)
            with self._store.transaction():
                commit_night(self._store, result, self._settings)
                for stream, cause in missing.items():
                    log.warning("Night %s was linked without all of %s. %s", date_of(night), stream, cause)
                    ledger.record_action(self._store, "link without", str(date_of(night)), stream=stream, outcome=cause)
                if not ledger.unlinked_nights(self._store):
                    ledger.clear_run_request(self._store, request)
        except Exception as error:
            if isinstance(error, StaleRunError) or self._skips_changed():
                log.info("Night %s: the store changed meanwhile, so the run starts again", date_of(night))
            elif not self._stopping:
                self._failed_request = request
                self._fail(night, started_at, error)
            return
        self.failures, self.last_error, self._retry_at = 0, None, 0.0

    def _compute(self, night: int) -> NightResult:
        self._computing = True
        try:
            return self._worker.call("compute", night, timeout=self._timeout_seconds)
        finally:
            self._computing = False

    def _fail(self, night: int, started_at: str, error: Exception) -> None:
        foreseen = isinstance(error, ThorStreamError)
        self.last_error = str(error) if foreseen else f"{type(error).__name__}: {error}"
        wait = min(self._settings.schedule.retry_seconds * 2 ** min(self.failures, 20), _LONGEST_RETRY_SECONDS)
        self._retry_at = time.monotonic() + wait
        log.error(
            "Night %s failed, and will be retried in %.0f s: %s",
            *(date_of(night), wait, self.last_error),
            exc_info=None if foreseen else error,
        )
        with suppress(StoreError):  # A full disk may be the very cause.
            ledger.record_run(self._store, night, started_at, recorded_settings(self._settings), error=self.last_error)
        self.failures += 1


def _quiet_logger() -> logging.Logger:
    """APScheduler warns of each tick that it skips during a run, which is as intended here."""
    logger = logging.getLogger(f"{__name__}.apscheduler")
    logger.setLevel(logging.ERROR)
    return logger
