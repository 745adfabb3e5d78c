"""One stream's dealings with Kafka: read and decode. It runs in a child process and has no store."""

import time
from collections.abc import Callable
from typing import NamedTuple

from thor_stream.ingest.decoder import Decoder
from thor_stream.ingest.kafka.account import Account, Advance
from thor_stream.ingest.kafka.client import Clients
from thor_stream.ingest.kafka.discovery import Discovery
from thor_stream.ingest.kafka.mirror import Mirror
from thor_stream.ingest.kafka.reader import KafkaReader, StreamState
from thor_stream.ingest.kafka.settings import KafkaSettings
from thor_stream.ingest.packets import Batch, MustWait, Packet

# A batch is one transaction. Decoding takes several times as long as this reading does.
_BATCH_SECONDS = 0.3
_BATCH_BYTES = 64 * 2**20
_BATCH_PACKETS = 5000
_WAIT_SECONDS = 0.5


class Delivery(NamedTuple):
    state: StreamState
    warning: str | None
    batch: Batch | None = None
    advance: Advance | None = None
    """Both are None while the packets in hand cannot be decoded yet."""


class Feed:
    def __init__(
        self,
        kafka: KafkaSettings,
        request_seconds: float,
        account: Account,
        schema_topics: tuple[str, ...],
        make_decoder: Callable[[], Decoder],
    ) -> None:
        clients = Clients(kafka, request_seconds)
        discovery = Discovery(clients, account.plan, kafka.discovery_seconds)
        self._reader = KafkaReader(clients, discovery, account, schema_topics)
        self._mirror = Mirror(clients)
        self._mirror.update(cursor.position() for cursor in account.cursors.values())
        self._decoder = make_decoder()
        self._held: list[Packet] = []
        self._held_since = 0.0

    def poll(self, stored: Advance | None, linked_night: int | None) -> Delivery:
        """The next delivery. `stored` is an earlier one's advance, now in the store."""
        if stored:
            self._mirror.update(stored.positions, stored.forgotten)
        if self._held:
            time.sleep(_WAIT_SECONDS)
        else:
            self._held, self._held_since = self._read(linked_night), time.monotonic()
        try:
            batch = self._decoder.decode(self._held)
        except MustWait as cause:
            return Delivery(self._reader.waiting_state(self._held, str(cause), self._held_since), self._mirror.warning)
        self._held = []
        return Delivery(self._reader.state(), self._mirror.warning, batch, self._reader.account.advance())

    def finish(self, stored: Advance | None) -> None:
        if stored:
            self._mirror.update(stored.positions, stored.forgotten)
        self._mirror.flush()

    def _read(self, linked_night: int | None) -> list[Packet]:
        packets, size_bytes = [], 0
        for packet in self._reader.read(_BATCH_SECONDS, linked_night):
            packets.append(packet)
            size_bytes += len(packet.data)
            if size_bytes >= _BATCH_BYTES or len(packets) == _BATCH_PACKETS:
                break
        return packets
