"""When a night's run is due. The store says what is owed, so a missed time delays a run and never drops it.

Only the hour of the run is read from the clock. Every wait is by time.monotonic(), which no step of the clock moves.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from datetime import time as time_of_day

from thor_stream.astro.sites import night_end_mjd_utc
from thor_stream.ingest.packets import MJD_OF_UNIX_EPOCH, SECONDS_PER_DAY
from thor_stream.service.daemon.health import ClockWatch, Trouble, clock_offset
from thor_stream.service.owed import next_night
from thor_stream.service.settings import Settings
from thor_stream.store import ledger
from thor_stream.store.database import Store
from thor_stream.store.stream import held

LONGEST_SETTLING_SECONDS = 3600.0  # A steady trickle of late alerts must not hold a night back for ever.


@dataclass
class StreamProgress:
    """What a stream's thread tells the scheduler."""

    name: str
    observatory: str
    trouble: Trouble
    connected: bool = False
    caught_up_at: float = -math.inf
    """Everything published before this time is in the store."""
    message_at: float = field(default_factory=time.monotonic)
    """When it last had an alert, or connected."""
    arrived_at: dict[int, float] = field(default_factory=dict)
    """When each night last had an alert. It is replaced, never changed in place."""


def due_at(night: int, observatory: str, run_at: time_of_day) -> float:
    """The Unix time of `run_at`, in local mean solar time, on the date on which a night ends."""
    midnight = (night_end_mjd_utc(night, observatory) - 0.5 - MJD_OF_UNIX_EPOCH) * SECONDS_PER_DAY
    return midnight + run_at.hour * 3600 + run_at.minute * 60 + run_at.second


class Schedule:
    def __init__(self, streams: Sequence[StreamProgress], settings: Settings, until_idle: float | None = None) -> None:
        self._streams = streams
        self._settings = settings
        self._until_idle = until_idle
        self._started_at = time.monotonic()  # An alert may have come just before.
        self._clock, self._stepped_at = ClockWatch(), -math.inf
        self._waiting: tuple[float, float] | None = None
        self._request: tuple[float, float] | None = None

    def night_due(self, store: Store) -> int | None:
        """The night to link now, if its time has come at every site and every stream has been read past it."""
        night = next_night(store, self._settings)
        if night is None or self._is_releasing(store):
            return None
        if self.has_ended(store):
            return night
        unlinked, run_at = ledger.unlinked_nights(store), self._settings.schedule.run_at
        due = max(due_at(unlinked[0] if unlinked else night, stream.observatory, run_at) for stream in self._streams)
        if not unlinked:
            due = _next_slot(store, due)
        if time.time() < due:
            return None
        if self._waiting is None or self._waiting[0] != due:
            self._waiting = (due, time.monotonic())
        arrivals = (at for stream in self._streams for other, at in stream.arrived_at.items() if other <= night)
        settled = max(arrivals, default=self._started_at) + self._settings.schedule.settle_seconds
        settled = min(settled, self._waiting[1] + LONGEST_SETTLING_SECONDS)
        if self._clock.step_seconds():  # A machine that wakes from sleep has been caught up only with the past.
            self._stepped_at = time.monotonic()
        return night if self._caught_up_at() >= max(due - clock_offset(), settled, self._stepped_at) else None

    def has_ended(self, store: Store) -> bool:
        """With --until-idle: the streams have been quiet, so every night is whole whatever the clock says."""
        if self._until_idle is None or held.clock_problem(store):
            return False
        return self._caught_up_at() >= max(stream.message_at for stream in self._awaited()) + self._until_idle

    def may_serve(self, request: float | None) -> bool:
        """A request for a run waits for a backlog, so that nights are linked whole, but not for a failing stream."""
        if request is None:
            return False
        if self._request is None or self._request[0] != request:
            self._request = (request, time.monotonic())
        grace_seconds = self._settings.monitoring.grace_seconds
        return all(
            stream.caught_up_at >= self._request[1] or stream.trouble.after(grace_seconds if stream.connected else 0)
            for stream in self._streams
        )

    def streams_down(self) -> dict[str, str]:
        """The streams that a run would now go without, with the causes."""
        return {stream.name: text for stream in self._streams if (text := stream.trouble.text)}

    def _is_releasing(self, store: Store) -> bool:
        """Alerts that were held for a slow clock are coming in, so their nights are not whole yet."""
        now_mjd_utc = time.time() / SECONDS_PER_DAY + MJD_OF_UNIX_EPOCH
        return any(held.due(store, stream.name, now_mjd_utc, 1) for stream in self._streams)

    def _awaited(self) -> Sequence[StreamProgress]:
        """A stream that has been down too long is not waited for, so long as there is another."""
        patience = self._settings.schedule.wait_for_stream_minutes * 60
        return [stream for stream in self._streams if not stream.trouble.after(patience)] or self._streams

    def _caught_up_at(self) -> float:
        return min(stream.caught_up_at for stream in self._awaited())


def _next_slot(store: Store, first_slot: float) -> float:
    """Late alerts wait for the first daily run time after the last run."""
    last_run = datetime.fromisoformat(ledger.read_runs(store, last=1)[0]["started_at"]).timestamp()
    if last_run > time.time():  # The clock has been set back since.
        return first_slot
    # The ledger's times are cut to whole seconds.
    return first_slot + max(math.floor((last_run + 1 - first_slot) / SECONDS_PER_DAY) + 1, 0) * SECONDS_PER_DAY
