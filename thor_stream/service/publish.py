"""Publishes files of alerts to a broker, as the survey would have."""

import logging
import time
from collections import Counter
from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path

from confluent_kafka import KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient, NewTopic

from thor_stream.astro.dates import date_of
from thor_stream.errors import InputError, ThorStreamError
from thor_stream.ingest.avro.codecs import PacketError
from thor_stream.ingest.consumer import Consumer
from thor_stream.ingest.decoder import Decoder
from thor_stream.ingest.kafka.client import Clients, check_topic
from thor_stream.ingest.kafka.settings import KafkaSettings
from thor_stream.ingest.packets import Packet, now_mjd_utc
from thor_stream.ingest.settings import IngestSettings
from thor_stream.ingest.sources import ParquetFile, find_sources
from thor_stream.linking.results import Progress

log = logging.getLogger(__name__)

_REQUEST_SECONDS = 20.0
_TUNING = {"linger.ms": 20, "queue.buffering.max.kbytes": 64 * 2**10, "message.timeout.ms": 60_000}


class Publisher:
    """Sends packets in turn to each partition of a topic, which it creates if it is missing."""

    def __init__(self, kafka: KafkaSettings, partitions: int = 1) -> None:
        self.sent: Counter[str] = Counter()
        self._clients = Clients(kafka)
        self._admin = self._clients.make(AdminClient)
        self._producer = self._clients.make(Producer, _TUNING)
        self._new_partitions = partitions
        self._partitions: dict[str, int] = {}
        self._failures: list[str] = []

    def send(self, topic: str, packet: bytes, partition: int | None = None, key: bytes | None = None) -> None:
        partitions = self.open(topic)
        partition = self.sent[topic] % partitions if partition is None else partition
        while True:
            try:
                self._producer.produce(topic, packet, key, partition=partition, on_delivery=self._on_delivery)
                break
            except BufferError:
                self._producer.poll(0.1)
            except KafkaException as error:
                self._failures.append(self._clients.describe(error))
                break
        self.sent[topic] += 1
        self._producer.poll(0)

    def flush(self) -> None:
        self._producer.flush()
        failures, self._failures = self._failures, []
        if failures:
            raise ThorStreamError(f"The broker did not take {len(failures):,} packets: {failures[0]}.")

    def open(self, topic: str) -> int:
        """Make sure that a topic exists, and return its number of partitions."""
        try:
            while topic not in self._partitions:
                cluster = self._admin.list_topics(timeout=_REQUEST_SECONDS)
                listed = cluster.topics.get(check_topic(topic, dated=False))
                if listed and listed.partitions:
                    self._partitions[topic] = len(listed.partitions)
                elif cluster.controller_id in cluster.brokers:
                    self._create(topic)
                else:  # No one would answer that request. Such a cluster makes a topic when a producer names it.
                    named = self._producer.list_topics(topic, timeout=_REQUEST_SECONDS).topics[topic]
                    if named.error:
                        raise KafkaException(named.error)
        except KafkaException as error:
            raise ThorStreamError(
                f"Cannot publish to {topic} at {self._clients.settings.bootstrap_servers}: "
                f"{self._clients.describe(error)}. Check that the broker is up, and --bootstrap-servers."
            ) from None
        return self._partitions[topic]

    def _create(self, topic: str) -> None:
        request = [NewTopic(topic, self._new_partitions)]
        try:
            self._admin.create_topics(request, request_timeout=_REQUEST_SECONDS)[topic].result()
        except KafkaException as error:
            if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise
            time.sleep(0.1)  # It is not listed yet.

    def _on_delivery(self, error: object, _: object) -> None:
        if error is not None:
            self._failures.append(self._clients.describe(error))


def publish(
    paths: Iterable[str | Path],
    kafka: KafkaSettings | str,
    consumer: Consumer,
    topic: str | None = None,
    *,
    partitions: int = 1,
    alerts_per_second: float | None = None,
    progress: Progress | None = None,
) -> Counter[str]:
    """Send every packet in the stream's framing, and return the count for each topic.

    `kafka` may be just the brokers' address. `{date}` in the topic becomes the date in a tarball's name, or failing
    that the packet's own.
    """
    kafka = consumer.kafka_settings(KafkaSettings(bootstrap_servers=kafka) if isinstance(kafka, str) else kafka)
    template = topic or next(iter(kafka.topics or consumer.topics), None)
    if template is None:
        raise InputError(f"The stream {consumer.name} names no topics. Give --topic.")
    check_topic(template)
    sources = find_sources(paths, [consumer])
    if table := next((source for source in sources if isinstance(source, ParquetFile)), None):
        raise InputError(f"{table.paths[0]} holds rows and no Avro packets to send. `thor-stream sweep` reads it.")
    publisher = Publisher(kafka, partitions)
    limits = IngestSettings()
    decoder = Decoder(consumer, limits)
    start = time.monotonic()
    announced: dict[str, bytes] = {}
    for index, source in enumerate(sources):
        try:
            for packet in source.packets(limits.max_packet_bytes):
                if packet.size_bytes is not None:
                    log.warning("%s is too large to be an alert, and was not sent", packet.origin)
                    continue
                name = _topic_for(template, source.mjd, packet, decoder)
                for key, value in (
                    _bare_records(packet, decoder) if consumer.framing == "bare" else [(None, packet.data)]
                ):
                    if alerts_per_second:
                        time.sleep(max(start + publisher.sent.total() / alerts_per_second - time.monotonic(), 0))
                    if key and name not in announced and any(fnmatchcase(name, p) for p in consumer.schema_topics):
                        announced[name] = key
                        publisher.send(f"{name}_schema", b"", 0, key)
                    publisher.send(name, value, key=None if key == announced.get(name) else key)
        finally:
            publisher.flush()
        if progress:
            progress("Publishing", index + 1, len(sources))
    return publisher.sent - Counter(f"{name}_schema" for name in announced)


def _bare_records(packet: Packet, decoder: Decoder) -> list[tuple[bytes | None, bytes]]:
    """Each record's schema and bytes. What does not decode is sent as it is, for the reader to quarantine."""
    try:
        return [(found.schema, found.data[found.start : found.end]) for found in decoder.reader.records(packet)]
    except PacketError:
        return [(None, packet.data)]


def _topic_for(template: str, mjd: int | None, packet: Packet, decoder: Decoder) -> str:
    if "{date}" not in template:
        return template
    if mjd is None:
        times = decoder.decode([packet]).alerts["mjd_utc"]
        mjd = int(times.iloc[0] if len(times) else now_mjd_utc())
    return template.replace("{date}", f"{date_of(mjd):%Y%m%d}")
