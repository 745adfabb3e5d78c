"""Reads Kafka partitions from given positions. They are assigned by hand, so no rebalance or eviction can happen."""

import ctypes
import math
import threading
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from confluent_kafka import Consumer, KafkaError, TopicPartition

from thor_stream.ingest.kafka.account import Account, name_topics
from thor_stream.ingest.kafka.client import FIXED, Clients
from thor_stream.ingest.kafka.discovery import SCHEMA_SUFFIX, Discovery, Extent, Listing
from thor_stream.ingest.kafka.partition import Cursor, Key
from thor_stream.ingest.packets import Packet

_MESSAGES_PER_CALL = 200
_WAIT_SECONDS = 0.1
_LONGEST_RETRY_SECONDS = 8.0
_RECONNECT_SECONDS = (5.0, 300.0)  # at first and at most, while a partition cannot be read
# A topic with no id is checked against its digest when it wakes from a pause, and now and then while it sleeps.
_PAUSE_SECONDS = 0.5
_RECHECK_REQUESTS = 3
# Several fetches fit in librdkafka's 64 MB queue, so the broker works while we decode.
_TUNING = {
    "fetch.wait.max.ms": 100,
    "fetch.queue.backoff.ms": 10,
    "max.partition.fetch.bytes": 4 * 2**20,
    "fetch.max.bytes": 16 * 2**20,
}


def _keep_freed_memory() -> None:
    """glibc would hand each fetch's megabytes back to the system, and faulting them in again is a fifth of the work."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        trim_threshold, mmap_threshold, arena_max = -1, -3, -8  # from malloc.h
        for option, value in ((trim_threshold, 256 * 2**20), (mmap_threshold, 32 * 2**20), (arena_max, 1)):
            mallopt(option, value)


class StreamState(NamedTuple):
    connected: bool = False
    trouble: str | None = None
    """What keeps some of the stream from being read."""
    trouble_since: float = math.inf
    caught_up_at: float = -math.inf
    """Everything that was published before this time has been read."""
    lag: tuple[tuple[str, int, int], ...] = ()
    """Topic, partition and the messages that it is known to hold for us."""
    unreadable: int = 0
    """Partitions that cannot be read, and so may hold more."""


class KafkaReader:
    def __init__(
        self, clients: Clients, discovery: Discovery, account: Account, schema_topics: Iterable[str] = ()
    ) -> None:
        """Topics that match a pattern of `schema_topics` cannot be read before their schema topic."""
        _keep_freed_memory()
        self.account = account
        self._clients = clients
        self._discovery = discovery
        self._schema_topics = tuple(schema_topics)
        self._listing: Listing | None = None
        self._assigned: dict[Key, Cursor] = {}
        self._fetched: deque[Any] = deque()
        self._cause = ""
        self._lost = True
        self._lost_at = self._connected_at = self._backlog_at = 0.0
        self._reconnect_seconds = _RECONNECT_SECONDS[0]
        self._thread = threading.current_thread()
        self._consumer: Any = None

    def read(self, seconds: float, linked_night: int | None = None) -> Iterator[Packet]:
        """Yield new messages for about so long. The account's next advance covers them."""
        deadline = time.monotonic() + seconds
        if not self._prepare(linked_night):
            time.sleep(_WAIT_SECONDS)
            return
        for message in self._messages(deadline):
            if packet := self._new_packet(message):
                yield packet

    def state(self) -> StreamState:
        cursors = self.account.cursors.values()
        listing, error = self._listing, self._discovery.error
        connected = listing is not None and not error and not self._lost
        if listing and connected:
            for cursor in cursors:
                self._measure(cursor, listing)
        lag = tuple((*cursor.key, cursor.lag) for cursor in cursors)
        if listing is None or not connected:
            servers = self._clients.settings.bootstrap_servers
            trouble = f"No answer from the broker at {servers} ({error}). Check that it is up, and --bootstrap-servers."
            since = self._discovery.failing_since if error else math.inf
            return StreamState(False, trouble if error else None, since, lag=lag, unreadable=len(lag))
        failed = [cursor for cursor in cursors if cursor.error]
        causes = dict(listing.refused) | {cursor.topic: cursor.error for cursor in failed if cursor.error}
        if not causes:
            caught_up_at = min([listing.asked_at, *(cursor.caught_up_at for cursor in cursors)])
            return StreamState(True, caught_up_at=caught_up_at, lag=lag)
        trouble = (
            f"Cannot read {name_topics(causes)}: {causes[min(causes)]}. "
            "Its messages stay owed, and its nights wait; `thor-stream skip-topic` gives a topic up."
        )
        since = min([listing.asked_at, *(cursor.error_since for cursor in failed)])
        return StreamState(True, trouble, since, lag=lag, unreadable=len(failed))

    def waiting_state(self, held: Iterable[Packet], cause: str, since: float) -> StreamState:
        """The state while packets that were read cannot be stored, and so are still owed. Nothing more is read."""
        counts = Counter(packet.origin.rpartition("@")[0] for packet in held)
        listing, lag = self._discovery.listing, []
        for (topic, partition), cursor in self.account.cursors.items():
            if listing and isinstance(extent := listing.extents.get(cursor.key), Extent):
                cursor.high = extent.high
            lag.append((topic, partition, cursor.lag + counts[f"{topic}[{partition}]"]))
        return StreamState(not self._discovery.error, cause, since, lag=tuple(lag))

    def close(self) -> None:
        self._discovery.close()
        if self._consumer is not None:
            self._consumer.close()

    def _connect(self) -> None:
        """Start afresh, so that every position is checked against the log again."""
        if self._consumer is not None:
            threading.Thread(target=self._consumer.close, daemon=True).start()  # It waits for a broker that is gone.
        # This consumer never commits: librdkafka starts no new assignment while a commit is outstanding.
        group = {"group.id": self._clients.settings.group_id}
        self._consumer = self._clients.make(Consumer, _TUNING | FIXED | group, self._on_error)
        self._lost, self._connected_at, self._assigned = False, time.monotonic(), {}
        self._fetched.clear()
        for cursor in self.account.cursors.values():
            cursor.assigned = cursor.answered = False
            cursor.retry_at = 0.0

    def _on_error(self, error: KafkaError) -> None:
        if threading.current_thread() is not self._thread:
            return  # from a consumer that is closing
        # One address that refuses, such as localhost's IPv6 one, is no reason to start afresh.
        dropped = error.code() == KafkaError._ALL_BROKERS_DOWN or "Disconnected" in error.str()
        if error.fatal() or (dropped and any(cursor.answered for cursor in self._assigned.values())):
            self._lost, self._lost_at = True, time.monotonic()
            self._discovery.refresh()
        elif error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._cause = self._clients.describe(error)

    def _prepare(self, linked_night: int | None) -> bool:
        """Bring the assignment up to date. False while there is no broker."""
        listing = self._discovery.listing
        if self._discovery.error:
            self._lost, self._lost_at = True, self._discovery.failing_since
            return False
        if listing is None or listing.asked_at < self._lost_at:
            return False
        if self._lost or self._needs_a_fresh_start():
            self._connect()
        if listing is not self._listing:
            self._listing = listing
            if self.account.follow(listing, linked_night):
                self._connect()  # The consumer's own idea of a topic can be minutes old.
        for key, cursor in list(self._assigned.items()):
            if self.account.cursors.get(key) is not cursor or key not in listing.extents or self._is_stale(cursor):
                self._unassign(cursor)
        self._assign(listing)
        return True

    def _needs_a_fresh_start(self) -> bool:
        """librdkafka does not get over every error by itself. The waits grow, so a slow fetch ends in time."""
        errors = [cursor.error_since for cursor in self.account.cursors.values() if cursor.error]
        if not errors:
            self._reconnect_seconds, self._cause = _RECONNECT_SECONDS[0], ""
        elif time.monotonic() - max(min(errors), self._connected_at, self._backlog_at) > self._reconnect_seconds:
            self._reconnect_seconds = min(2 * self._reconnect_seconds, _RECONNECT_SECONDS[1])
            return True
        return False

    def _is_stale(self, cursor: Cursor) -> bool:
        asleep = time.monotonic() - cursor.heard_at > _RECHECK_REQUESTS * self._clients.request_seconds
        return asleep and cursor.answered and not cursor.lag and not cursor.topic_id and cursor.next_offset > 0

    def _assign(self, listing: Listing) -> None:
        now, starts = time.monotonic(), []
        for key, cursor in self.account.cursors.items():
            extent = listing.extents.get(key)
            if cursor.assigned or now < cursor.retry_at or not isinstance(extent, Extent):
                continue
            if obstacle := self._missing_schema(cursor.topic, listing):
                cursor.fail(obstacle, listing.asked_at)
            elif extent.low <= cursor.next_offset:  # or else the account has yet to record the gap
                starts.append(TopicPartition(*key, cursor.start_offset(*extent)))
                cursor.assigned, cursor.heard_at, self._assigned[key] = True, now, cursor
        if starts:
            self._consumer.incremental_assign(starts)

    def _missing_schema(self, topic: str, listing: Listing) -> str | None:
        schema = listing.schemas.get(topic)
        if schema is None and any(fnmatchcase(topic, pattern) for pattern in self._schema_topics):
            return f"the broker lists no {topic}{SCHEMA_SUFFIX}, which holds its schema"
        return schema if isinstance(schema, str) else None

    def _unassign(self, cursor: Cursor, retry_seconds: float = 0.0) -> None:
        self._consumer.incremental_unassign([TopicPartition(*cursor.key)])
        del self._assigned[cursor.key]
        cursor.assigned = cursor.answered = False
        cursor.retry_at = time.monotonic() + retry_seconds
        self._fetched = deque(kept for kept in self._fetched if (kept.topic(), kept.partition()) != cursor.key)

    def _messages(self, deadline: float) -> Iterator[Any]:
        while True:
            if not self._fetched:
                self._fetched.extend(self._consumer.consume(_MESSAGES_PER_CALL, _WAIT_SECONDS))
            if self._lost or not self._fetched:  # A broker that came back may have lost its log.
                return
            yield self._fetched.popleft()
            if time.monotonic() > deadline:
                return

    def _new_packet(self, message: Any) -> Packet | None:
        cursor = self._assigned.get((message.topic(), message.partition()))
        if cursor is None:
            return None
        now, error = time.monotonic(), message.error()
        if error and error.code() != KafkaError._PARTITION_EOF:
            self._on_refusal(cursor, error, now)
            return None
        paused, cursor.heard_at = cursor.answered and now - cursor.heard_at > _PAUSE_SECONDS, now
        if (error and message.offset() < cursor.next_offset) or cursor.is_contradicted_by(message):
            self.account.start_over(cursor)
            cursor.topic_id = None
            self._unassign(cursor)
        elif paused and cursor.at_end and not cursor.topic_id and cursor.next_offset:
            self._unassign(cursor)
        elif error:
            cursor.next_offset = message.offset()  # Transaction markers leave holes.
            cursor.answered = cursor.at_end = True
        elif message.offset() >= cursor.next_offset:
            if cursor.goal is None or message.offset() < cursor.goal[1]:
                self._backlog_at = now
            cursor.take(message)
            origin = f"{cursor.topic}[{cursor.partition}]@{message.offset()}"
            return Packet(origin, message.value() or b"", key=self._key_of(message))
        else:
            self._backlog_at = now
        return None

    def _key_of(self, message: Any) -> bytes | None:
        """The message's key if that may be a schema, or else the schema topic's."""
        key = message.key()
        schema = self._listing.schemas.get(message.topic()) if self._listing else None
        return schema if isinstance(schema, bytes) and not (key and key.startswith(b"{")) else key

    def _on_refusal(self, cursor: Cursor, error: KafkaError, now: float) -> None:
        cursor.failures += 1
        self._unassign(cursor, min(2.0 ** min(cursor.failures - 2, 10), _LONGEST_RETRY_SECONDS))
        if error.code() == KafkaError._AUTO_OFFSET_RESET:  # The next listing tells where the log now lies.
            self._discovery.refresh()
        if error.code() != KafkaError._AUTO_OFFSET_RESET or cursor.failures > 2:
            cursor.fail(self._clients.describe(error), now)

    def _measure(self, cursor: Cursor, listing: Listing) -> None:
        """A partition is caught up only by evidence: it has been read as far as the broker said that it reached."""
        extent = listing.extents.get(cursor.key)
        if not cursor.assigned or not isinstance(extent, Extent):
            return
        if cursor.answered:
            # Some brokers give too low an end when asked, and the right one with each fetch.
            _, fetched_high = self._consumer.get_watermark_offsets(TopicPartition(*cursor.key), cached=True)
            cursor.high = max(extent.high, fetched_high)
            if cursor.goal and cursor.next_offset >= cursor.goal[1]:
                cursor.caught_up_at, cursor.goal = cursor.goal[0], None
            if not cursor.lag:
                cursor.caught_up_at, cursor.goal, cursor.error, cursor.failures = listing.asked_at, None, None, 0
            cursor.goal = cursor.goal or (listing.asked_at, cursor.high)
        # Partitions take turns, so one is silent only while no other is working through a backlog.
        silent_since = max(cursor.heard_at, self._backlog_at, cursor.caught_up_at)
        owing = cursor.lag or not cursor.answered
        if owing and not cursor.error and time.monotonic() - silent_since > self._clients.request_seconds:
            cause = self._cause or "a leader that cannot be reached does that, and so does an open transaction"
            cursor.fail(f"the broker does not send what it holds ({cause})", silent_since)
