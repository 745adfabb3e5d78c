"""Work on arrival, while the stream and the run go on: provisional matches to orbits, and leads among the rest."""

import logging
import threading
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from thor_stream.astro.sites import night_end_mjd_utc
from thor_stream.columns import DETECTION_COLUMNS
from thor_stream.errors import ThorStreamError
from thor_stream.linking.pool import with_learned_errors
from thor_stream.linking.tracks.arrivals import Attributor
from thor_stream.service.daemon.worker import Worker
from thor_stream.service.known import KnownArrivals
from thor_stream.service.leads import fates, finding
from thor_stream.service.leads.recording import Judged, record
from thor_stream.service.settings import Settings
from thor_stream.store import catalog, detections, ledger, orbits, site_errors
from thor_stream.store.database import open_store

log = logging.getLogger(__name__)

_BATCH = 20_000
_TIMEOUT_SECONDS = 1800.0  # It may have kernels to compile.
_LOOK_SECONDS, _RETRY_SECONDS = 0.5, 10.0
_REST, _LONGEST_REST_SECONDS = (
    3,
    5.0,
)  # Judging reads its surroundings anew, so it rests thrice as long.
_JUDGED = "leads_judged_through"
_TRIES = 3  # A batch that always fails is left to the nightly run, so that later ones get their turn.


class Matcher:
    """Lives in a child process, and only reads the store."""

    def __init__(self, store_path: Path, settings: Settings) -> None:
        self._store = open_store(store_path)
        self._settings = settings
        self._revision = -1
        self._attributor: Attributor | None = None
        self._known: KnownArrivals | None = None

    def prepare(self) -> None:
        """Load the orbits if they have changed, and predict the coming night before its first alert."""
        with self._store.snapshot():
            revision = ledger.revision(self._store)
            if revision == self._revision:
                return
            night, stream = ledger.linked_night(self._store), self._store.get_meta("consumer")
            has_catalog = catalog.has_catalog(self._store)
        self._attributor = Attributor(partial(orbits.read_followed, self._store), self._settings)
        self._known = KnownArrivals(self._store.path, self._settings.catalog) if has_catalog else None
        self._revision = revision
        for matcher in (self._attributor, self._known):
            if matcher and night and stream:
                matcher.match(_probe(night + 1, stream["observatory"]))

    def match(self, after: int, through: int) -> pd.DataFrame:
        """Matches among a range of arrivals, as detections.attribute_provisionally takes them."""
        self.prepare()
        arrived, learn = detections.read_arrivals(self._store, after, through), self._settings.errors.learn
        rows = with_learned_errors(arrived, site_errors.read_learned_errors(self._store) if learn else ())
        orbit_ids = self._attributor.match(rows) if self._attributor and len(rows) else np.zeros(len(rows), np.int64)
        names = self._known.match(rows) if self._known else np.full(len(rows), None)
        matches = pd.DataFrame({"arrival": arrived["arrival"], "provisional_orbit_id": pd.array(orbit_ids, "Int64")})
        matches["provisional_designation"] = pd.Series(names, dtype=object)
        matches["provisional_orbit_id"] = matches["provisional_orbit_id"].mask(orbit_ids == 0)
        return matches[(orbit_ids != 0) | pd.notna(names)]

    def judge(self, after: int, through: int) -> Judged | None:
        return finding.on_arrival(self._store, after, through, self._settings)


class Arrivals(threading.Thread):
    """Follows the store's arrivals, and writes the matcher's findings."""

    def __init__(self, store_path: Path, settings: Settings) -> None:
        super().__init__(name="arrivals", daemon=True)
        self.attributed = 0
        self._store = open_store(store_path, write=True)
        self._settings = settings
        self._worker = Worker("arrivals", Matcher, lambda: (store_path, settings))
        self._wake = threading.Event()
        self._stopping = threading.Event()
        self._revision = -1
        self._failures = 0
        self._done = next((run["last_arrival"] for run in ledger.read_runs(self._store, last=1)), 0)
        # Judging again after a restart, from another batch's surroundings, could change a verdict with no new evidence.
        self._judged = max(self._done, self._store.get_meta(_JUDGED, 0))
        self._judge_at = 0.0
        self._waiting_since: float | None = None

    @property
    def unjudged_seconds(self) -> float:
        return 0.0 if (since := self._waiting_since) is None else time.monotonic() - since

    def notify(self) -> None:
        self._wake.set()

    def stop(self) -> None:
        self._stopping.set()
        self._worker.cancel()
        self._wake.set()
        if self.is_alive():
            self.join()
        self._worker.close()
        self._store.close()

    def run(self) -> None:
        while not self._stopping.is_set():
            self._wake.clear()
            try:
                if not self._step():
                    self._wake.wait(_LOOK_SECONDS)
            except Exception as error:
                if not self._stopping.is_set():
                    unforeseen = not isinstance(error, ThorStreamError)
                    log.warning("Work on arrival failed, and will be retried: %s", error, exc_info=unforeseen)
                    self._stopping.wait(_RETRY_SECONDS)

    def _step(self) -> bool:
        """Do one batch, and say whether there was one."""
        newest = detections.last_arrival(self._store)
        if orbits.next_orbit_id(self._store) == 1 and not catalog.has_catalog(self._store):
            self._done = newest
        if newest > self._judged and self._waiting_since is None:
            self._waiting_since = time.monotonic()
        if self._done > self._judged and (time.monotonic() >= self._judge_at or self._done - self._judged >= _BATCH):
            self._judge(min(self._done, self._judged + _BATCH), newest)
        elif newest > self._done:
            self._attribute(min(newest, self._done + _BATCH))
        else:
            revision = ledger.revision(self._store)
            # While runs are working through a backlog, each would make this stale at once.
            if revision not in (0, self._revision) and len(ledger.unlinked_nights(self._store)) <= 1:
                self._worker.call("prepare", timeout=_TIMEOUT_SECONDS)
                self._revision = revision
            return False
        return True

    def _call(self, method: str, after: int, through: int) -> Any:
        """None for a batch that is given up."""
        try:
            result = self._worker.call(method, after, through, timeout=_TIMEOUT_SECONDS)
        except ThorStreamError as error:
            self._failures += 1
            if self._failures < _TRIES or self._stopping.is_set():
                raise
            log.warning("A batch of arrivals is left to the nightly run: %s", error)
            result = None
        self._failures = 0
        return result

    def _attribute(self, through: int) -> None:
        matches = self._call("match", self._done, through)
        if matches is not None and len(matches):
            with self._store.transaction():
                written = detections.attribute_provisionally(self._store, matches)
            self.attributed += written
        self._done = through

    def _judge(self, through: int, newest: int) -> None:
        started_at, revision = time.monotonic(), ledger.revision(self._store)
        judged = self._call("judge", self._judged, through)
        with self._store.transaction():
            if ledger.revision(self._store) != revision:  # A run or a user may have taken its detections.
                return
            events = record(self._store, judged, self._settings, through, is_final=False) if judged else []
            self._store.set_meta(_JUDGED, through)
        fates.tell(events)
        self._judged, now = through, time.monotonic()
        self._judge_at = now + min(_REST * (now - started_at), _LONGEST_REST_SECONDS)
        self._waiting_since = None if through == newest else self._waiting_since


def _probe(night: int, observatory: str) -> pd.DataFrame:
    midnight = night_end_mjd_utc(night, observatory) - 0.5
    return pd.DataFrame([(0, midnight, 0.0, 0.0, 1.0, 1.0, observatory, np.nan, np.nan, "")], columns=DETECTION_COLUMNS)
