"""The daemon in its own process, and what a test sends it and asks of it."""

import io
import json
import urllib.error
import urllib.request

import fastavro
import psutil
from confluent_kafka import Consumer, KafkaError, TopicPartition

from tests.running import Running, detections_of, outcome, replayed, status, survey, wait_for
from thor_stream.ingest.kafka.settings import KafkaSettings
from thor_stream.ingest.surveys.packet_writer import packets
from thor_stream.service.publish import Publisher

QUICK = {
    "kafka.discovery_seconds": 0.2,
    "monitoring.port": 0,
    "schedule.tick_seconds": 0.1,
    "schedule.retry_seconds": 0.1,
}


def serve(path, broker, *options, settle=0.2, stuck=300, settings=None, environment=None):
    """`broker` may be just an address. `settings` go by their dotted names."""
    chosen = QUICK | {"monitoring.stuck_seconds": stuck, "schedule.settle_seconds": settle} | (settings or {})
    config = path.with_name("settings.toml")
    config.write_text("".join(f"{name} = {json.dumps(value)}\n" for name, value in chosen.items()))
    servers = ("--bootstrap-servers", getattr(broker, "address", broker))
    return Running(
        "serve", "--store", path, *servers, "--config", config, "--workers", 1, *options, environment=environment
    )


def wait_until_named(running, path, cause, code=503):
    """Until /health, `status` and the log all give the cause: as a problem, or with code 200 as a warning."""
    kind = "problems" if code == 503 else "warnings"

    def is_named():
        answer, body = get(path, "/health")
        told = (json.loads(body)[kind], status(path)[kind], running.lines)
        return answer == code and all(cause in " ".join(texts) for texts in told)

    running.wait_for(lambda: status(path).get("daemon") and is_named())


def send(broker, messages, topic="alerts", partition=None, key=None):
    publisher = Publisher(KafkaSettings(bootstrap_servers=broker.address), partitions=3)
    for message in messages:
        publisher.send(topic, message, partition, key)
    publisher.flush()


def messages_of(*nights):
    return [data for _, data in packets(detections_of(*nights))]


def send_night(broker, night):
    send(broker, messages_of(night), f"ztf_202009{8 + night:02}_programid1")


def client(broker):
    return Consumer({"bootstrap.servers": broker.address, "group.id": "thor-stream", "enable.partition.eof": True})


def read_events(broker):
    consumer, events = client(broker), []
    partitions = consumer.list_topics("events", timeout=60).topics["events"].partitions
    consumer.assign([TopicPartition("events", partition, 0) for partition in partitions])
    for _ in partitions:
        while not (message := wait_for(lambda: consumer.consume(1, 0.5))[0]).error():
            events += fastavro.reader(io.BytesIO(message.value()))
        assert message.error().code() == KafkaError._PARTITION_EOF
    consumer.close()
    return sorted(events, key=lambda event: event["event_id"])


def get(path, route):
    port = wait_for(lambda: status(path).get("daemon"))["port"]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"http://127.0.0.1:{port}{route}", timeout=60) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def child(running, name):
    for process in psutil.Process(running.process.pid).children():
        try:
            if f"thor-stream-{name}" in process.cmdline():
                return process
        except psutil.Error:
            continue
    return None


def assert_as_replayed(path, duplicates=0, quarantined=0):
    facts = status(path)
    assert outcome(path) == replayed()[0]
    assert (facts["accepted"], facts["pool"]) == (len(survey().detections), replayed()[1]["pool"])
    assert (facts["filtered"], facts["duplicates"], facts["quarantined"]) == (0, duplicates, quarantined)
