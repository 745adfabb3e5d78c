"""Sends the events of orbits and leads to a topic, in order, one batch at a time."""

from collections.abc import Mapping, Sequence
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient, NewTopic

from thor_stream.ingest.kafka.client import Clients
from thor_stream.ingest.kafka.settings import KafkaSettings
from thor_stream.ingest.surveys.packet_writer import ContainerWriter, load_schema

_ORDERED = {"acks": "all", "max.in.flight.requests.per.connection": 1}


class EventSender:
    def __init__(self, kafka: KafkaSettings, topics: Mapping[str, str], request_seconds: float) -> None:
        """`topics` has one for "orbit" and one for "lead"."""
        self._clients = Clients(kafka, request_seconds)
        self._topics = topics
        self._writers = {of: ContainerWriter(load_schema(f"{of}_event")) for of in ("orbit", "lead")}
        self._producer: Any = None
        self._cause = ""

    def send(self, events: Sequence[Mapping[str, Any]]) -> tuple[int, str | None]:
        """How many events, from the first on, the broker has taken, and why it took no more."""
        answers: dict[int, object] = {}
        try:
            self._producer = self._producer or self._open()
            for index, event in enumerate(events):
                of = "lead" if event["kind"] == "lead" else "orbit"
                key, value = str(event[f"{of}_id"]).encode(), self._writers[of].encode(event)
                self._producer.produce(self._topics[of], value, key, on_delivery=_noting(answers, index))
            self._producer.flush()
        except (KafkaException, BufferError) as error:
            answers = {0: error}
        refused = [index for index, error in answers.items() if error is not None]
        if not refused:
            self._cause = ""
            return len(events), None
        self._producer = None  # It would remember the refusal for minutes.
        return min(refused), self._cause or self._clients.describe(answers[min(refused)])

    def _open(self) -> Any:
        """Create the topics, if they are missing and the broker allows it."""
        seconds = self._clients.request_seconds
        self._cause = ""
        admin = self._clients.make(AdminClient, on_error=self._note)
        try:
            cluster = admin.list_topics(timeout=seconds)
        finally:
            admin.poll(0)
        self._cause = ""
        missing = set(self._topics.values()) - set(cluster.topics)
        for topic in missing if cluster.controller_id in cluster.brokers else ():
            admin.create_topics([NewTopic(topic, 1)], request_timeout=seconds)[topic].exception()
        return self._clients.make(Producer, _ORDERED | {"message.timeout.ms": round(2000 * seconds)}, self._note)

    def _note(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._cause = self._clients.describe(error)


def _noting(answers: dict[int, object], index: int) -> Any:
    return lambda error, _: answers.__setitem__(index, error)
