"""Which topics to read: fixed ones, and dated ones that are followed from day to day."""

import re
import threading
import time
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient, NewTopic

from thor_stream.ingest.kafka.client import Clients, check_topic
from thor_stream.ingest.sources import mjd_in_name

_REQUEST_SECONDS = 10.0
_DAYS_OF_A_RECORDING = 100


class TopicPlan:
    """Chooses among the topics that a broker lists. ZTF's go on listing expired ones, so old dates are left out."""

    def __init__(self, topics: Iterable[str], lookback_days: int, first_mjd: int | None) -> None:
        """`first_mjd` is the earliest date still to be read, or None on a store's first connection."""
        names = [check_topic(topic) for topic in topics]
        self.first_mjd = first_mjd
        self._lookback_days = lookback_days
        self._fixed = {name for name in names if "{date}" not in name}
        self._dated = [re.compile(re.escape(name).replace(r"\{date\}", r"(\d{8})")) for name in names if "{" in name]

    def choose(self, listed: Iterable[str], finished: Collection[str], today_mjd: int) -> set[str]:
        """An old date is given up only once its topics are `finished`, so an outage of any length loses none."""
        listed = set(listed)
        dates = {topic: mjd for topic in listed if (mjd := self.date_of(topic)) is not None}
        if dates:
            newest = min(max(dates.values()), today_mjd)
            if self.first_mjd is None:
                # A broker with nothing recent holds a recording, which is read from its start.
                is_live = newest >= today_mjd - self._lookback_days
                self.first_mjd = newest - (self._lookback_days if is_live else _DAYS_OF_A_RECORDING)
            unread = [mjd for topic, mjd in dates.items() if mjd >= self.first_mjd and topic not in finished]
            self.first_mjd = max(self.first_mjd, min([newest - self._lookback_days, *unread]))
        return (listed & self._fixed) | {topic for topic in dates if not self.is_past(topic)}

    def date_of(self, topic: str) -> int | None:
        found = next(filter(None, (pattern.fullmatch(topic) for pattern in self._dated)), None)
        return mjd_in_name(found[1]) if found else None

    def is_past(self, topic: str) -> bool:
        mjd = self.date_of(topic)
        return mjd is not None and self.first_mjd is not None and mjd < self.first_mjd and topic not in self._fixed

    def covers(self, topic: str) -> bool:
        return topic in self._fixed or self.date_of(topic) is not None


class Listing(NamedTuple):
    asked_at: float
    partitions: Mapping[str, tuple[int, ...]]


class Discovery:
    """Lists the broker's topics again and again, in a thread. That is also the proof that the broker is there."""

    def __init__(self, clients: Clients, interval_seconds: float, create: str | None = None) -> None:
        """`create` names a topic to make if it is missing and the broker allows."""
        self.listing: Listing | None = None
        self.error: str | None = None
        """Why the last attempt failed, if it did."""
        self._clients = clients
        self._cause = ""
        self._create = create
        self._interval_seconds = interval_seconds
        self._wake = threading.Event()
        self._admin = clients.make(AdminClient, on_error=self._note)
        threading.Thread(target=self._run, name="discovery", daemon=True).start()

    def refresh(self) -> None:
        self._wake.set()

    def _note(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._cause = self._clients.describe(error)

    def _run(self) -> None:
        timeout = 2.0  # Short at first, so that a wrong address is reported soon.
        while True:
            self._wake.clear()
            asked_at = time.time()
            try:
                topics = self._admin.list_topics(timeout=timeout).topics
                self.listing = Listing(asked_at, {name: tuple(topic.partitions) for name, topic in topics.items()})
                self.error, self._cause = None, ""
                if self._create and self._create not in topics:
                    self._admin.create_topics([NewTopic(self._create, 1)], request_timeout=_REQUEST_SECONDS)
            except KafkaException as error:
                self._admin.poll(0)
                self.error = self._cause or self._clients.describe(error)
            self._admin.poll(0)
            timeout = _REQUEST_SECONDS
            self._wake.wait(min(self._interval_seconds, 1.0) if self.error else self._interval_seconds)
