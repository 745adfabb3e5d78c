"""When a night's run is due. The store says what is owed, so a missed time delays a run and never drops it."""

import math
from dataclasses import dataclass, field
from datetime import datetime, time

from thor_stream.astro.sites import night_end_mjd_utc
from thor_stream.ingest.packets import MJD_OF_UNIX_EPOCH, SECONDS_PER_DAY
from thor_stream.service.owed import next_night
from thor_stream.service.settings import Settings
from thor_stream.store import ledger
from thor_stream.store.database import Store

_LONGEST_SETTLING_SECONDS = 3600.0  # A steady trickle of late alerts must not hold a night back for ever.


@dataclass
class StreamProgress:
    """What the polling thread tells the scheduler. Times are Unix times."""

    caught_up_at: float = 0.0
    """Everything published before this time is in the store."""
    arrived_at: dict[int, float] = field(default_factory=dict)
    """When each night last had an alert. It is replaced, never changed in place."""


def due_at(night: int, observatory: str, run_at: time) -> float:
    """The Unix time of `run_at`, in local mean solar time, on the date on which a night ends."""
    midnight = (night_end_mjd_utc(night, observatory) - 0.5 - MJD_OF_UNIX_EPOCH) * SECONDS_PER_DAY
    return midnight + run_at.hour * 3600 + run_at.minute * 60 + run_at.second


class Schedule:
    def __init__(self, store: Store, observatory: str, settings: Settings) -> None:
        self._store = store
        self._observatory = observatory
        self._settings = settings
        self._waiting: tuple[float, float] | None = None

    def night_due(self, stream: StreamProgress, now: float) -> int | None:
        """The night to link now, if its time has come and every partition has been read past it."""
        night = next_night(self._store, self._settings)
        if night is None:
            return None
        unlinked = ledger.unlinked_nights(self._store)
        due = due_at(unlinked[0] if unlinked else night, self._observatory, self._settings.schedule.run_at)
        if not unlinked:
            due = self._next_slot(due)
        if now < due:
            return None
        if self._waiting is None or self._waiting[0] != due:
            self._waiting = (due, now)
        last_alert = max((at for other, at in stream.arrived_at.items() if other <= night), default=-math.inf)
        settled = min(last_alert + self._settings.schedule.settle_seconds, self._waiting[1] + _LONGEST_SETTLING_SECONDS)
        return night if stream.caught_up_at >= max(due, settled) else None

    def _next_slot(self, first_slot: float) -> float:
        """Late alerts wait for the first daily run time after the last run."""
        last_run = datetime.fromisoformat(ledger.read_runs(self._store, last=1)[0]["started_at"]).timestamp()
        # The ledger's times are cut to whole seconds.
        return first_slot + max(math.floor((last_run + 1 - first_slot) / SECONDS_PER_DAY) + 1, 0) * SECONDS_PER_DAY
