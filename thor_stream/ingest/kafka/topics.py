"""Which topics to read: standing ones, and dated ones that are followed from day to day."""

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from thor_stream.astro.dates import date_of
from thor_stream.ingest.kafka.client import check_topic
from thor_stream.ingest.sources import mjd_in_name

REREAD = "reread"
SKIP_TOPIC = "skip-topic"

_DATES_OF_A_RECORDING = 100  # A survey that pauses may still list years of expired topics.


class Request(NamedTuple):
    """An operator's wish that a topic be read again, or given up."""

    action_id: int
    action: str
    subject: str
    """A topic, or a date as YYYY-MM-DD."""
    done: bool = False


class TopicPlan:
    """Chooses among the topics that a broker lists. ZTF's go on listing expired ones, so old dates are left out."""

    def __init__(
        self, topics: Iterable[str], lookback_days: int, first_mjd: int | None, requests: Iterable[Request] = ()
    ) -> None:
        """`first_mjd` is the earliest date that is followed, or None on a store's first connection."""
        self.templates = [check_topic(topic) for topic in topics]
        self.first_mjd = first_mjd
        self.requests = list(requests)
        self.begun: frozenset[str] = frozenset()
        """Topics in which we have a place. They are read to their ends, however old."""
        self._lookback_days = lookback_days
        self._standing = {name for name in self.templates if "{date}" not in name}
        patterns = (re.escape(name).replace(r"\{date\}", r"(\d{8})") for name in self.templates if "{" in name)
        self._dated = [re.compile(pattern) for pattern in patterns]

    def choose(self, listed: Collection[str], today_mjd: int) -> set[str]:
        if self.first_mjd is None and (dates := {mjd for mjd in map(self.date_of, listed) if mjd is not None}):
            self.first_mjd = self._first_date(sorted(dates), today_mjd)
        return set(filter(self.wants, listed))

    def wants(self, topic: str) -> bool:
        if not self.covers(topic):
            return False
        last = next((request for request in reversed(self.requests) if self.concerns(request, topic)), None)
        if last and not last.done:
            return True
        return not (last and last.action == SKIP_TOPIC) and (topic in self.begun or not self.is_past(topic))

    def follow(self, linked_night: int) -> None:
        """Keep the look-back behind the window. A topic's name or the clock could be a year out; the window cannot."""
        if self.first_mjd is not None:
            self.first_mjd = max(self.first_mjd, linked_night - self._lookback_days)

    def missing(self, listed: Collection[str], today_mjd: int) -> set[str]:
        """Topics that should be listed and are not. A broker hides those that we may not see."""
        expected = self._standing | self.begun
        if all(self.date_of(topic) is None for topic in listed):
            expected |= {name.replace("{date}", f"{date_of(today_mjd):%Y%m%d}") for name in self.templates}
        return {topic for topic in expected if topic not in listed and self.wants(topic)}

    def concerns(self, request: Request, topic: str) -> bool:
        mjd = self.date_of(topic)
        return request.subject == topic or (mjd is not None and request.subject == date_of(mjd).isoformat())

    def date_of(self, topic: str) -> int | None:
        found = next(filter(None, (pattern.fullmatch(topic) for pattern in self._dated)), None)
        return mjd_in_name(found[1]) if found else None

    def is_past(self, topic: str) -> bool:
        mjd = self.date_of(topic)
        return mjd is not None and self.first_mjd is not None and mjd < self.first_mjd and topic not in self._standing

    def covers(self, topic: str) -> bool:
        return topic in self._standing or self.date_of(topic) is not None

    def _first_date(self, dates: list[int], today_mjd: int) -> int:
        """A broker with nothing recent holds a recording, which is read from its start."""
        begun = [mjd for mjd in dates if mjd <= today_mjd + 1]
        newest = min(begun[-1], today_mjd) if begun else today_mjd
        recent = newest - self._lookback_days
        return recent if newest >= today_mjd - self._lookback_days else min(begun[-_DATES_OF_A_RECORDING:][0], recent)
