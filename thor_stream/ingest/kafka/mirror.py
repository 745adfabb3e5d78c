"""Copies stored offsets to the consumer group, for lag tools. Nothing waits for it, and nothing reads them back."""

import threading
import time
from collections.abc import Iterable

from confluent_kafka import Consumer, KafkaException, TopicPartition

from thor_stream.ingest.kafka.client import FIXED, Clients
from thor_stream.ingest.kafka.partition import Key, Position

_INTERVAL_SECONDS = (1.0, 60.0)  # while it works, and at most while it fails


class Mirror:
    """It has a client and a thread of its own, since a commit that finds no coordinator holds its client for 45 s."""

    def __init__(self, clients: Clients) -> None:
        self._clients = clients
        self._wanted: dict[Key, int] = {}
        self._committed: dict[Key, int] = {}
        self._error: str | None = None
        self._asked_at: float | None = None
        self._closed = False
        self._wake = threading.Event()
        threading.Thread(target=self._run, name="mirror", daemon=True).start()

    def update(self, positions: Iterable[Position], forgotten: Iterable[Key] = ()) -> None:
        wanted = self._wanted | {(position.topic, position.partition): position.next_offset for position in positions}
        self._wanted = {key: wanted[key] for key in wanted.keys() - set(forgotten)}

    @property
    def warning(self) -> str | None:
        asked_at = self._asked_at
        unanswered = asked_at is not None and time.monotonic() - asked_at > self._clients.request_seconds
        cause = self._error or ("its coordinator does not answer" if unanswered else None)
        group = self._clients.settings.group_id
        return cause and f"Cannot mirror offsets to the consumer group {group}: {cause}. Only lag tools are affected."

    def flush(self) -> None:
        self._wake.set()
        while self._changes() and not self.warning:
            time.sleep(0.02)

    def close(self) -> None:
        self._closed = True
        self._wake.set()

    def _changes(self) -> dict[Key, int]:
        return {key: offset for key, offset in self._wanted.items() if self._committed.get(key, 0) != offset}

    def _run(self) -> None:
        consumer, wait = None, _INTERVAL_SECONDS[0]
        while not self._closed:
            self._wake.wait(wait)
            self._wake.clear()
            if not (changes := self._changes()):
                continue
            consumer = consumer or self._clients.make(Consumer, FIXED | {"group.id": self._clients.settings.group_id})
            self._asked_at = time.monotonic()
            errors: list[object]
            try:
                offsets = [TopicPartition(*key, offset) for key, offset in changes.items()]
                errors = [part.error for part in consumer.commit(offsets=offsets, asynchronous=False) if part.error]
            except KafkaException as error:
                errors = [error]
            consumer.poll(0)  # Its errors would pile up unread.
            if not errors:
                self._committed = {key: n for key, n in (self._committed | changes).items() if key in self._wanted}
            self._error, self._asked_at = self._clients.describe(errors[0]) if errors else None, None
            wait = min(2 * wait, _INTERVAL_SECONDS[1]) if errors else _INTERVAL_SECONDS[0]
