"""Sends orbit events to a topic, in order, one batch at a time."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from confluent_kafka import KafkaException, Producer

from thor_stream.ingest.kafka.client import Clients
from thor_stream.ingest.surveys.packet_writer import ContainerWriter, load_schema

log = logging.getLogger(__name__)

_ORDERED = {"acks": "all", "max.in.flight.requests.per.connection": 1, "message.timeout.ms": 20_000}


class EventSender:
    def __init__(self, clients: Clients, topic: str) -> None:
        self._clients = clients
        self._topic = topic
        self._producer = clients.make(Producer, _ORDERED)
        self._writer = ContainerWriter(load_schema("orbit_event"))
        self._in_flight = 0
        self._last_id: int | None = None
        self._error: str | None = None
        self._reported: str | None = None

    @property
    def busy(self) -> bool:
        return self._last_id is not None

    def send(self, events: Sequence[Mapping[str, Any]]) -> None:
        self._last_id, self._error = events[-1]["event_id"], None
        try:
            for event in events:
                key = str(event["orbit_id"]).encode()
                self._producer.produce(self._topic, self._writer.encode(event), key, on_delivery=self._on_delivery)
                self._in_flight += 1
        except (KafkaException, BufferError) as error:
            self._error = self._clients.describe(error)

    def delivered_through(self) -> int | None:
        """The last event_id of the batch, once the broker has taken all of it. A batch that failed is sent again."""
        self._producer.poll(0)
        if self._in_flight or self._last_id is None:
            return None
        last_id, self._last_id = self._last_id, None
        if self._error and self._error != self._reported:
            log.warning("Events for %s wait in the store: %s", self._topic, self._error)
        self._reported = self._error
        return None if self._error else last_id

    def _on_delivery(self, error: object, _: object) -> None:
        self._in_flight -= 1
        if error is not None:
            self._error = self._clients.describe(error)
