"""Faults that last, and steps of the clock."""

import logging
import math
import time

log = logging.getLogger(__name__)

_TEXTS_LOGGED = 20  # of one fault, whose wording may change with each attempt
_STEP_SECONDS = 5.0  # NTP slews by far less between two looks.


class Trouble:
    """A fault from its start to its end. One thread notes it, which logs it once; any may read it."""

    def __init__(self) -> None:
        self.text: str | None = None
        self.since = math.inf
        """By time.monotonic()."""
        self._logged: set[str] = set()

    def note(self, text: str, since: float = math.inf, trace: Exception | None = None) -> None:
        self.text, self.since = text, min(self.since, since, time.monotonic())
        if text not in self._logged and len(self._logged) < _TEXTS_LOGGED:
            self._logged.add(text)
            log.warning("%s", text, exc_info=trace)

    def clear(self, good_news: str | None = None) -> None:
        if self.text and good_news:
            log.info("%s", good_news)
        self.text, self.since, self._logged = None, math.inf, set()

    def set(self, text: str | None) -> None:
        if text:
            self.note(text)
        else:
            self.clear()

    def after(self, seconds: float) -> str | None:
        """Its text, if it has lasted that long."""
        return self.text if time.monotonic() - self.since >= seconds else None


class ClockWatch:
    def __init__(self) -> None:
        self._offset = clock_offset()

    def step_seconds(self) -> float:
        """How far the clock was set forward since the last call, or 0."""
        before, self._offset = self._offset, clock_offset()
        return self._offset - before if abs(self._offset - before) > _STEP_SECONDS else 0.0


def clock_offset() -> float:
    """Unix time less time.monotonic()."""
    return time.time() - time.monotonic()
