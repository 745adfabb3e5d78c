"""Asks the broker, again and again, which topics it has and where each partition begins and ends."""

import math
import threading
import time
from collections import deque
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicCollection, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec

from thor_stream.ingest.kafka.client import FIXED, Clients
from thor_stream.ingest.kafka.partition import Key
from thor_stream.ingest.kafka.topics import TopicPlan
from thor_stream.ingest.packets import now_mjd_utc

SCHEMA_SUFFIX = "_schema"

_FIRST_REQUEST_SECONDS = 2.0  # Short, so that a wrong address is reported soon.
_NO_TOPIC_ID = "A" * 22  # what a broker older than Kafka 2.8 gives


class Extent(NamedTuple):
    low: int
    high: int


class Listing(NamedTuple):
    asked_at: float
    """By time.monotonic(), as is every time in this package, so that a step of the clock changes nothing."""
    follows: float
    """When the last listing but one was asked for: a topic may vanish while the last is being made or taken in.

    It reaches back over no break, and is infinite just after one.
    """
    listed: frozenset[str]
    extents: Mapping[Key, Extent | str]
    """Of the partitions that the plan wants: each one's offsets, or why they are unknown."""
    topic_ids: Mapping[str, str]
    refused: Mapping[str, str]
    """Topics that we should read, of which the broker tells nothing but this error."""
    schemas: Mapping[str, bytes | str]
    """For each topic that has a schema topic beside it: the schema, or why it is unknown."""


class Discovery:
    """It works in a thread, and asks about all partitions at once, so a round costs a few round trips."""

    def __init__(self, clients: Clients, plan: TopicPlan, interval_seconds: float) -> None:
        self.listing: Listing | None = None
        self.error: str | None = None
        """Why the last attempt failed, if it did."""
        self.failing_since = 0.0
        self._clients = clients
        self._plan = plan
        self._interval_seconds = interval_seconds
        self._cause = ""
        self._unbroken: deque[float] = deque(maxlen=2)  # when the last listings were asked for
        self._schemas: dict[tuple[str, str | None], bytes] = {}
        self._closed = False
        self._wake = threading.Event()
        self._admin = clients.make(AdminClient, on_error=self._note)
        self._thread = threading.Thread(target=self._run, name="discovery", daemon=True)
        self._thread.start()

    def refresh(self) -> None:
        self._wake.set()

    def close(self) -> None:
        self._closed = True
        self._wake.set()
        self._thread.join()

    def _note(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._cause = self._clients.describe(error)

    def _run(self) -> None:
        timeout = _FIRST_REQUEST_SECONDS
        while not self._closed:
            self._wake.clear()
            asked_at = time.monotonic()
            try:
                self.listing, self.error = self._ask(asked_at, timeout), None
            except Exception as error:  # This thread must outlive any of them, or the listing would go stale unseen.
                self.failing_since = self.failing_since if self.error else asked_at
                self.error = self._explain(error)
            self._admin.poll(0)
            unknown = self.error or (self.listing and any(isinstance(x, str) for x in self.listing.extents.values()))
            self._cause = self._cause if unknown else ""
            timeout = self._clients.request_seconds
            self._wake.wait(min(self._interval_seconds, 1.0) if unknown else self._interval_seconds)

    def _ask(self, asked_at: float, timeout: float) -> Listing:
        cluster = self._admin.list_topics(timeout=timeout)
        listed, today = frozenset(cluster.topics), int(now_mjd_utc())
        topics = {name: cluster.topics[name] for name in self._plan.choose(listed, today)}
        extents = self._extents(topics)
        # Identities come after the extents, so a topic that is replaced in between is seen to be.
        described = [*topics, *self._plan.missing(listed, today)] if cluster.controller_id in cluster.brokers else []
        topic_ids, refused = self._describe(described)
        for name, topic in topics.items():
            if not topic.partitions:
                refused[name] = self._clients.describe(topic.error or "it has no partitions yet")
        schemas = {
            name: self._schema(name + SCHEMA_SUFFIX, cluster.topics[name + SCHEMA_SUFFIX], topic_ids.get(name))
            for name in topics
            if name + SCHEMA_SUFFIX in listed
        }
        if self.error or time.monotonic() - max(self._unbroken, default=math.inf) >= self._interval_seconds + timeout:
            self._unbroken.clear()
        follows = min(self._unbroken, default=math.inf)
        self._unbroken.append(asked_at)
        return Listing(asked_at, follows, listed, extents, topic_ids, refused, schemas)

    def _extents(self, topics: Mapping[str, Any]) -> dict[Key, Extent | str]:
        leaders = {(name, index): part.leader for name in topics for index, part in topics[name].partitions.items()}
        extents: dict[Key, Extent | str] = dict.fromkeys(leaders, "it has no leader")
        led = [key for key, leader in leaders.items() if leader >= 0]
        if not led:
            return extents
        timeout = self._clients.request_seconds
        lows, highs = (
            self._admin.list_offsets({TopicPartition(*key): end for key in led}, request_timeout=timeout)
            for end in (OffsetSpec.earliest(), OffsetSpec.latest())
        )
        for asked in lows:
            try:
                extent = Extent(lows[asked].result().offset, highs[asked].result().offset)
                found: Extent | str = extent if min(extent) >= 0 else self._explain("its leader does not answer")
            except KafkaException as error:
                found = self._explain(error)
            extents[asked.topic, asked.partition] = found
        return extents

    def _describe(self, names: Collection[str]) -> tuple[dict[str, str], dict[str, str]]:
        """Topics' ids, and the refusals. Some brokers answer neither, and then digests must tell logs apart."""
        topic_ids, refused = {}, {}
        timeout = self._clients.request_seconds
        answers = self._admin.describe_topics(TopicCollection(list(names)), request_timeout=timeout) if names else {}
        for name, answer in answers.items():
            try:
                if (topic_id := str(answer.result().topic_id)) != _NO_TOPIC_ID:
                    topic_ids[name] = topic_id
            except KafkaException as error:
                if error.args[0].code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                    refused[name] = self._clients.describe(error)
        return topic_ids, refused

    def _schema(self, name: str, topic: Any, of_topic_id: str | None) -> bytes | str:
        """Fink's transfers give their schema as the key of a message on a topic of its own."""
        if (name, of_topic_id) not in self._schemas:
            group = {"group.id": self._clients.settings.group_id, "auto.offset.reset": "earliest"}
            consumer = self._clients.make(Consumer, FIXED | group | {"enable.partition.eof": False})
            consumer.assign([TopicPartition(name, partition, 0) for partition in topic.partitions])
            message = consumer.poll(self._clients.request_seconds)
            consumer.close()
            if message is not None and message.error():
                return f"its schema in {name} cannot be read: {self._clients.describe(message.error())}"
            if message is None or not (schema := message.key()):
                return f"{name} holds no schema yet"
            self._schemas[name, of_topic_id] = schema
        return self._schemas[name, of_topic_id]

    def _explain(self, error: object) -> str:
        """A request only times out. The reason, such as a wrong password, comes by callback."""
        self._admin.poll(0)
        return self._cause or self._clients.describe(error)
