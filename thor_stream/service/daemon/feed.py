"""The daemon's dealings with Kafka: read, decode, and send events. It runs in a child process and has no store."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from thor_stream.ingest.consumer import Consumer
from thor_stream.ingest.decoder import Decoder
from thor_stream.ingest.kafka.client import Clients
from thor_stream.ingest.kafka.events import EventSender
from thor_stream.ingest.kafka.partition import Position
from thor_stream.ingest.kafka.reader import Advance, KafkaReader, StreamState
from thor_stream.ingest.kafka.settings import KafkaSettings
from thor_stream.ingest.kafka.topics import Discovery, TopicPlan
from thor_stream.ingest.packets import Batch
from thor_stream.ingest.settings import IngestSettings

_BATCH_SECONDS = 0.3


class Delivery(NamedTuple):
    batch: Batch
    advance: Advance
    state: StreamState
    events_sent_through: int | None
    wants_events: bool


class Feed:
    def __init__(
        self,
        consumer: Consumer,
        ingest: IngestSettings,
        kafka: KafkaSettings,
        events_topic: str | None,
        plan: TopicPlan,
        positions: Sequence[Position],
    ) -> None:
        clients = Clients(kafka)
        self._reader = KafkaReader(clients, Discovery(clients, kafka.discovery_seconds, events_topic), plan, positions)
        self._decoder = Decoder(consumer, ingest)
        self._sender = EventSender(clients, events_topic) if events_topic else None

    def poll(self, events: Sequence[Mapping[str, Any]]) -> Delivery:
        """The next delivery. Asking for it says that the last one is in the store."""
        if self._sender and events:
            self._sender.send(events)
        batch = self._decoder.decode(self._reader.read(_BATCH_SECONDS))
        sent = self._sender.delivered_through() if self._sender else None
        state = self._reader.state()
        wants_events = self._sender is not None and not self._sender.busy and state.connected
        return Delivery(batch, self._reader.advance(), state, sent, wants_events)

    def finish(self) -> None:
        self._reader.mirror(wait=True)
        self._reader.close()
