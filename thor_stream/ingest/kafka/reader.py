"""Reads Kafka partitions from given positions. They are assigned by hand, so no rebalance or eviction can happen."""

import logging
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from thor_stream.ingest.kafka.client import FIXED, Clients
from thor_stream.ingest.kafka.partition import Cursor, Gap, Position, digest_of
from thor_stream.ingest.kafka.topics import Discovery, Listing, TopicPlan
from thor_stream.ingest.packets import Packet, now_mjd_utc

log = logging.getLogger(__name__)

_MESSAGES_PER_CALL = 200
_WAIT_SECONDS = 0.1
_QUERY_SECONDS = 5.0
_MIRROR_SECONDS = 1.0
_DEAD_SECONDS = 60.0
_LONGEST_RETRY_SECONDS = 300
# Several fetches fit in librdkafka's 64 MB queue, so the broker works while we decode.
_TUNING = {
    "fetch.wait.max.ms": 100,
    "fetch.queue.backoff.ms": 10,
    "max.partition.fetch.bytes": 4 * 2**20,
    "fetch.max.bytes": 16 * 2**20,
}


class StreamState(NamedTuple):
    connected: bool = False
    error: str | None = None
    caught_up_at: float = 0.0
    """Everything that was published before this time has been read."""
    lag: tuple[tuple[str, int, int], ...] = ()
    """Topic, partition and the messages that it still holds for us."""


class Advance(NamedTuple):
    """What to store together with the packets that were read."""

    positions: list[Position]
    gaps: list[Gap]
    first_mjd: int | None
    past_topics: list[str]


class KafkaReader:
    def __init__(self, clients: Clients, discovery: Discovery, plan: TopicPlan, positions: Iterable[Position]) -> None:
        self._clients = clients
        self._discovery = discovery
        self._plan = plan
        self._cursors = {position[:2]: Cursor(*position) for position in positions}
        self._resumed = bool(self._cursors)
        self._wanted: dict[tuple[str, int], Cursor] = {}
        self._listing: Listing | None = None
        self._handed_over = {key: cursor.position for key, cursor in self._cursors.items()}
        self._mirrored: dict[tuple[str, int], int] = {}
        self._mirrored_at = 0.0
        self._gaps: list[Gap] = []
        self._warned: dict[str, str] = {}
        self._active_at = time.time()
        self._lost = False
        self._lost_at = 0.0
        self._fetched: deque[Any] = deque()
        self._thread = threading.current_thread()
        self._consumer: Any = None
        self._connect()

    def read(self, seconds: float) -> Iterator[Packet]:
        """Yield new messages for about so long. Call it again only once the last advance has been stored."""
        deadline = time.monotonic() + seconds
        if not self._prepare(deadline):
            time.sleep(_WAIT_SECONDS)
            return
        last: dict[tuple[str, int], Any] = {}
        for message in self._messages(deadline):
            if packet := self._new_packet(message):
                last[message.topic(), message.partition()] = message
                yield packet
        for key, message in last.items():
            if self._cursors[key].next_offset == message.offset() + 1:
                self._cursors[key].last_digest = digest_of(message)
            self._active_at = time.time()

    def advance(self) -> Advance:
        moved = [
            cursor.position
            for key, cursor in self._cursors.items()
            if self._handed_over.get(key) != cursor.position and (cursor.assigned or key in self._handed_over)
        ]
        self._handed_over |= {position[:2]: position for position in moved}
        past = {topic for topic, partition in self._cursors.keys() - self._wanted.keys() if self._plan.is_past(topic)}
        for table in (self._cursors, self._handed_over, self._mirrored):
            for key in [key for key in table if key[0] in past]:
                del table[key]
        gaps, self._gaps = self._gaps, []
        return Advance(moved, gaps, self._plan.first_mjd, sorted(past))

    def state(self) -> StreamState:
        if self._listing is None or self._discovery.error or self._lost:
            return StreamState(error=self._discovery.error)
        now = time.time()
        caught_up_at = self._listing.asked_at
        for cursor in self._wanted.values():
            self._measure(cursor, now)
            if cursor.answered or now - self._active_at < _DEAD_SECONDS:
                caught_up_at = min(caught_up_at, cursor.at_end_at)
            else:
                self._warn(cursor.topic, f"{cursor.topic} is listed but does not answer, so linking goes on without it")
        return StreamState(True, None, caught_up_at, tuple((*key, c.lag) for key, c in self._wanted.items()))

    def mirror(self, wait: bool = False) -> None:
        """Copy stored offsets to the consumer group. They are only for lag tools, so a failure is let pass."""
        offsets = {key: self._handed_over[key].next_offset for key in self._wanted if key in self._handed_over}
        changed = [TopicPartition(*key, n) for key, n in offsets.items() if wait or self._mirrored.get(key) != n]
        if changed and not self._lost and (wait or time.monotonic() - self._mirrored_at > _MIRROR_SECONDS):
            self._mirrored, self._mirrored_at = offsets, time.monotonic()
            try:
                self._consumer.commit(offsets=changed, asynchronous=not wait)
            except KafkaException as error:
                self._on_commit(error, changed)

    def close(self) -> None:
        self._consumer.close()

    def _connect(self) -> None:
        """Start afresh, so that every position is checked against the log again."""
        if self._consumer is not None:
            threading.Thread(target=self._consumer.close, daemon=True).start()  # It waits for a broker that is gone.
        group = {"group.id": self._clients.settings.group_id, "on_commit": self._on_commit}
        self._consumer = self._clients.make(Consumer, _TUNING | FIXED | group, self._on_error)
        self._lost, self._active_at, self._mirrored = False, time.time(), {}
        self._fetched.clear()
        for cursor in self._cursors.values():
            cursor.assigned = cursor.answered = False
            cursor.retry_at = 0.0

    def _on_error(self, error: KafkaError) -> None:
        if threading.current_thread() is not self._thread:
            return  # from a consumer that is closing
        # One address that refuses, such as localhost's IPv6 one, is no reason to start afresh.
        dropped = error.code() == KafkaError._ALL_BROKERS_DOWN or "Disconnected" in error.str()
        if error.fatal() or (dropped and any(cursor.answered for cursor in self._wanted.values())):
            self._lost, self._lost_at = True, time.time()
            self._discovery.refresh()
        elif not dropped and error.code() != KafkaError._TRANSPORT:
            self._warn("client", f"Kafka: {self._clients.describe(error)}")

    def _on_commit(self, error: object, _: object) -> None:
        if error is not None:
            self._mirrored = {}
            self._warn("mirror", f"Cannot mirror offsets to the consumer group: {self._clients.describe(error)}")

    def _prepare(self, deadline: float) -> bool:
        """Bring the assignment up to date. False while there is no broker."""
        listing = self._discovery.listing
        if self._discovery.error:
            self._lost = True
            return False
        if listing is None or listing.asked_at < self._lost_at:
            return False
        if self._lost:
            self._connect()
        if listing is not self._listing:
            self._follow(listing)
        for cursor in self._wanted.values():
            if not cursor.assigned and time.time() >= cursor.retry_at:
                self._assign(cursor)
                if time.monotonic() > deadline:
                    break
        self.mirror()
        return True

    def _follow(self, listing: Listing) -> None:
        unfinished = {cursor.topic for cursor in self._wanted.values() if not self._is_finished(cursor)}
        finished = {topic for topic, _ in self._wanted} - unfinished
        topics = self._plan.choose(listing.partitions, finished, int(now_mjd_utc()))
        keys = [(topic, partition) for topic in sorted(topics) for partition in listing.partitions[topic]]
        for key in self._wanted.keys() - set(keys):
            self._unassign(self._wanted[key])
            self._warned.pop(key[0], None)
        if new := sorted({key[0] for key in keys if key not in self._wanted}):
            log.info("Reading %s", ", ".join(new) if len(new) < 4 else f"{len(new)} topics, {new[0]} to {new[-1]}")
            self._active_at = time.time()
        elif not keys and self._listing is None:
            log.info("The broker has none of the stream's topics yet")
        self._resumed = self._resumed or bool(self._wanted and all(c.answered for c in self._wanted.values()))
        self._wanted = {key: self._cursors.setdefault(key, Cursor(*key)) for key in keys}
        self._listing = listing

    def _is_finished(self, cursor: Cursor) -> bool:
        if cursor.answered:
            return self._listing is not None and cursor.at_end_at >= self._listing.asked_at
        return time.time() - self._active_at > _DEAD_SECONDS

    def _assign(self, cursor: Cursor) -> None:
        key = (cursor.topic, cursor.partition)
        try:
            low, high = self._consumer.get_watermark_offsets(TopicPartition(*key), timeout=_QUERY_SECONDS)
        except (KafkaException, TypeError) as error:  # It returns None on a timeout.
            self._warn(cursor.topic, f"Cannot read {cursor.topic} yet: {self._clients.describe(error)}")
            self._put_off(cursor)
            return
        cursor.failures = 0
        if low > cursor.next_offset:
            gap = cursor.jump("retention", low)
            if self._resumed:
                self._report(gap, f"{low - gap.expected_offset:,} messages expired unread; replay their tarballs")
            else:
                self._warn(cursor.topic, f"The start of {cursor.topic} has expired. Tarballs can supply it.")
        self._consumer.incremental_assign([TopicPartition(*key, cursor.start_offset(low, high))])
        cursor.assigned, cursor.lag = True, max(high - cursor.next_offset, 0)

    def _put_off(self, failed: Cursor) -> None:
        """Each query of a dead partition holds up the live ones, so ask ever less often, and spare its siblings."""
        failed.failures += 1
        wait = min(2 ** min(failed.failures, 10), _LONGEST_RETRY_SECONDS)
        for cursor in self._wanted.values():
            if cursor.topic == failed.topic:
                cursor.retry_at = max(cursor.retry_at, time.time() + (2 * wait if cursor is failed else wait))

    def _unassign(self, cursor: Cursor, retry_seconds: float = 0.0) -> None:
        if cursor.assigned:
            self._consumer.incremental_unassign([TopicPartition(cursor.topic, cursor.partition)])
        cursor.assigned = cursor.answered = False
        cursor.retry_at = time.time() + retry_seconds
        key = (cursor.topic, cursor.partition)
        self._fetched = deque(message for message in self._fetched if (message.topic(), message.partition()) != key)

    def _messages(self, deadline: float) -> Iterator[Any]:
        """The deadline is checked at every message, since the caller may take long over one."""
        while True:
            if not self._fetched:
                self._fetched.extend(self._consumer.consume(_MESSAGES_PER_CALL, _WAIT_SECONDS))
            if self._lost or not self._fetched:  # A broker that came back may have lost its log.
                return
            yield self._fetched.popleft()
            if time.monotonic() > deadline:
                return

    def _new_packet(self, message: Any) -> Packet | None:
        cursor = self._wanted.get((message.topic(), message.partition()))
        if cursor is None or not cursor.assigned:
            return None
        if message.error():
            self._on_event(cursor, message)
        elif message.offset() >= cursor.next_offset:
            cursor.next_offset, cursor.verified, cursor.answered = message.offset() + 1, True, True
            return Packet(f"{cursor.name}@{message.offset()}", message.value() or b"")
        elif cursor.contradicted_by(message):
            self._start_over(cursor)
        return None

    def _on_event(self, cursor: Cursor, message: Any) -> None:
        if message.error().code() != KafkaError._PARTITION_EOF:
            self._warn(cursor.topic, f"Cannot read {cursor.topic}: {self._clients.describe(message.error())}")
            self._unassign(cursor, retry_seconds=1.0)
            if message.error().code() == KafkaError._AUTO_OFFSET_RESET:
                self._active_at = time.time()
        elif message.offset() < cursor.next_offset:
            self._start_over(cursor)
        else:
            if message.offset() > cursor.next_offset:  # Compaction and transaction markers leave holes.
                cursor.next_offset, cursor.last_digest = message.offset(), None
            cursor.verified = cursor.answered = True

    def _start_over(self, cursor: Cursor) -> None:
        self._report(cursor.jump("recreated", 0), "it is a new log, and whatever was unread in the old one is lost")
        self._unassign(cursor)
        self._active_at = time.time()

    def _measure(self, cursor: Cursor, now: float) -> None:
        if cursor.answered:
            _, high = self._consumer.get_watermark_offsets(TopicPartition(cursor.topic, cursor.partition), cached=True)
            cursor.lag = max(high - cursor.next_offset, 0)
            if not cursor.lag:
                cursor.at_end_at = now

    def _report(self, gap: Gap, meaning: str) -> None:
        self._gaps.append(gap)
        log.error("GAP in %s[%d] (%s): expected offset %d, resuming at %d: %s", *gap, meaning)

    def _warn(self, subject: str, message: str) -> None:
        """Say a thing once, not at every poll."""
        if self._warned.get(subject) != message:
            self._warned[subject] = message
            log.warning("%s", message)
