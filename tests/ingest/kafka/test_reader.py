"""Every message is read, or is shown as owed, or lies in a gap. tests/kafka has the faults that need Apache Kafka."""

import time

import pytest
from confluent_kafka import KafkaError, Producer

from tests.mock_cluster import FETCH, FIND_COORDINATOR, OFFSET_COMMIT, mock_cluster
from tests.reading import DATED, Reading, produce, topic_of
from thor_stream.ingest.consumer import load_consumer
from thor_stream.ingest.kafka import account
from thor_stream.ingest.kafka.client import Clients
from thor_stream.ingest.kafka.mirror import Mirror
from thor_stream.ingest.kafka.partition import Gap, Position
from thor_stream.ingest.kafka.settings import KafkaSettings
from thor_stream.ingest.kafka.topics import REREAD, SKIP_TOPIC, Request
from thor_stream.service.publish import Publisher
from thor_stream.simulation.broker import free_port, local_broker

SEPTEMBER_1 = 59093


@pytest.fixture(scope="module")
def address():
    with local_broker() as broker:
        yield broker.address


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setattr(account, "_ABSENT_SECONDS", 0.5)
    with mock_cluster() as cluster:
        yield cluster


def fill(address, topic, *values):
    Publisher(KafkaSettings(bootstrap_servers=address)).open(topic)
    produce(address, topic, *values)


def read_once(cluster, topic, *values):
    """The positions that a daemon would have stored before it stopped."""
    cluster.create(topic)
    produce(cluster.address, topic, *values)
    with Reading(cluster.address, topic) as reading:
        assert reading.drain() == list(values)
    return reading.positions


def test_a_dead_address_among_the_brokers_does_not_stop_reading(address):
    fill(address, "partly", b"a", None)
    with Reading(f"127.0.0.1:{free_port()},{address.replace('127.0.0.1', 'localhost')}", "partly") as reading:
        assert reading.drain() == [b"a", b""]


def test_reading_resumes_at_the_stored_position(address):
    fill(address, "resumed", b"a", b"b", b"c")
    with Reading(address, "resumed") as first:
        first.drain()
    produce(address, "resumed", b"d")
    with Reading(address, "resumed", first.positions) as second:
        assert (second.drain(), second.gaps) == ([b"d"], [])


@pytest.mark.parametrize(("next_offset", "last_offset"), [(2, 1), (3, 2), (50, 49), (2, 0)])
def test_a_recreated_topic_is_found_whether_it_is_now_longer_or_shorter(address, next_offset, last_offset):
    topic = f"recreated-{next_offset}-{last_offset}"
    fill(address, topic, b"x", b"y", b"z")
    with Reading(address, topic, [Position(topic, 0, next_offset, "of another message", last_offset)]) as reading:
        assert reading.drain() == [b"x", b"y", b"z"]
    assert reading.gaps == [Gap(topic, 0, "recreated", next_offset, 0)]


@pytest.mark.parametrize("new", [[b"x"], [b"x", b"y"], [b"x", b"y", b"z"]])
def test_a_topic_with_no_id_that_is_recreated_under_the_reader(cluster, new):
    cluster.create("alerts")
    produce(cluster.address, "alerts", b"a", b"b")
    with Reading(cluster.address, "alerts") as reading:
        reading.drain()
        cluster.call("topic_delete", "alerts")
        cluster.create("alerts")
        produce(cluster.address, "alerts", *new)
        reading.until(lambda _: len(reading.packets) >= 2 + len(new))
    assert [packet.data for packet in reading.packets] == [b"a", b"b", *new]
    assert reading.gaps == [Gap("alerts", 0, "recreated", 2, 0)]


def test_a_topic_deleted_during_an_outage_is_a_gap(cluster):
    positions = read_once(cluster, topic_of(1), b"a")
    produce(cluster.address, topic_of(1), b"never read")
    cluster.call("topic_delete", topic_of(1))
    cluster.create(topic_of(9))
    with Reading(cluster.address, DATED, positions) as reading:
        reading.drain()
    assert reading.gaps == [Gap(topic_of(1), 0, "deleted", 1, 0)]
    assert [position.topic for position in reading.positions] == [topic_of(9)]


def test_an_old_date_that_is_seen_finished_until_its_deletion_is_no_gap(cluster):
    for day in (1, 9):
        cluster.create(topic_of(day))
    produce(cluster.address, topic_of(1), b"a")
    with Reading(cluster.address, DATED) as reading:
        reading.drain()
        cluster.call("topic_delete", topic_of(1))
        reading.until(lambda _: len(reading.positions) == 1)
    assert reading.gaps == []


def test_retention_that_has_overtaken_us_is_recorded(cluster, caplog):
    """The mock cluster keeps 5 MB a partition."""
    cluster.create("short")
    produce(cluster.address, "short", *(bytes([number]) * 500_000 for number in range(20)))
    with Reading(cluster.address, "short", [Position("short", 0, 2)]) as reading:
        numbers = [value[0] for value in reading.drain()]
    assert numbers[0] > 2 and numbers == list(range(numbers[0], 20))
    assert reading.gaps == [Gap("short", 0, "retention", 2, numbers[0])]
    assert "GAP in short[0]" in caplog.text

    with Reading(cluster.address, "short", reading.positions, requests=[Request(7, REREAD, "short")]) as again:
        assert [value[0] for value in again.drain()] == numbers
    assert (again.gaps, again.outcomes) == ([], {7: "Reading short again from the start"})


@pytest.mark.parametrize(
    ("refused", "error"),
    [(OFFSET_COMMIT, KafkaError.GROUP_AUTHORIZATION_FAILED), (FIND_COORDINATOR, KafkaError.COORDINATOR_NOT_AVAILABLE)],
)
def test_a_group_that_takes_no_commits_holds_up_no_new_topic(cluster, refused, error):
    cluster.refuse(refused, error)
    mirror = Mirror(Clients(KafkaSettings(bootstrap_servers=cluster.address), request_seconds=0.5))
    with Reading(cluster.address, DATED) as reading:
        for day in (1, 2):
            cluster.create(topic_of(day))
            produce(cluster.address, topic_of(day), b"alert")
            assert reading.drain() == [b"alert"]
            mirror.update(reading.positions)
            mirror.flush()
            assert "Cannot mirror offsets to the consumer group thor-stream" in mirror.warning
    mirror.close()


def test_an_unreadable_date_stays_owed_however_old_until_it_is_read(cluster):
    cluster.create(topic_of(1))
    produce(cluster.address, topic_of(1), b"a", b"b")
    cluster.refuse(FETCH, KafkaError.TOPIC_AUTHORIZATION_FAILED)
    with Reading(cluster.address, DATED) as reading:
        reading.linked_night = SEPTEMBER_1 + 20
        state = reading.trouble("authorization failed")
        assert (state.lag, state.unreadable) == (((topic_of(1), 0, 2),), 1)
    first_mjd = reading.reader.account.plan.first_mjd
    assert first_mjd > SEPTEMBER_1

    cluster.relent(FETCH)
    with Reading(cluster.address, DATED, reading.positions, first_mjd=first_mjd) as later:
        later.linked_night = reading.linked_night
        assert later.drain() == [b"a", b"b"]
        later.until(lambda _: not later.positions)
    assert later.gaps == []


def test_a_topic_that_is_given_up_is_a_gap(cluster):
    positions = read_once(cluster, "alerts", b"a")
    produce(cluster.address, "alerts", b"b", b"c")
    with Reading(cluster.address, "alerts", positions, requests=[Request(1, SKIP_TOPIC, "alerts")]) as reading:
        assert reading.drain() == []
    assert reading.gaps == [Gap("alerts", 0, "skipped", 1, 3)]


def test_a_leader_that_cannot_be_reached_is_never_caught_up():
    with mock_cluster(brokers=2) as cluster:
        cluster.create("alerts", 2)
        for partition in (0, 1):
            cluster.call("partition_set_leader", "alerts", partition, partition + 1)
            produce(cluster.address, "alerts", b"%d" % partition, partition=partition)
        first, second = cluster.address.split(",")
        cluster.call("broker_set_host_port", 2, "127.0.0.1", free_port())
        with Reading(first, "alerts") as reading:
            assert reading.trouble("Connection refused").unreadable >= 1
            reading.until(lambda _: reading.packets)
            cluster.call("broker_set_host_port", 2, "127.0.0.1", int(second.split(":")[1]))
            assert reading.drain() == [b"1"]


def test_a_distant_broker_with_many_partitions_is_caught_up_only_with_its_newest_topic(cluster):
    producer = Producer({"bootstrap.servers": cluster.address})
    for day in range(1, 17):
        cluster.create(topic_of(day), 15)
        for partition in range(15):
            producer.produce(topic_of(day), b"old", partition=partition)
    producer.flush()
    with Reading(cluster.address, DATED) as before:
        assert len(before.drain()) == 240
    produce(cluster.address, topic_of(16), b"new", partition=14)
    cluster.call("broker_set_rtt", 1, 180)
    with Reading(cluster.address, DATED, before.positions) as after:
        after.until(lambda state: state.caught_up_at > 0)
    assert ([packet.data for packet in after.packets], after.gaps) == ([b"new"], [])


def test_a_broker_that_falls_silent_is_not_caught_up(cluster):
    read_once(cluster, "alerts", b"a")
    with Reading(cluster.address, "alerts") as reading:
        reading.drain()
        cluster.call("broker_set_rtt", 1, 4000)
        silent_since = time.monotonic()
        assert reading.until(lambda state: state.trouble).caught_up_at < silent_since
        cluster.call("broker_set_rtt", 1, 0)


@pytest.mark.parametrize("topic", ["ftransfer_1", "fxmatch_1"])
def test_a_transfer_waits_for_its_schema_topic(address, topic):
    fill(address, topic, b"record")
    with Reading(address, topic, schema_topics=load_consumer("fink-rubin").schema_topics) as reading:
        assert (topic, 0, 1) in reading.trouble(f"lists no {topic}_schema").lag
        Publisher(KafkaSettings(bootstrap_servers=address)).open(f"{topic}_schema")
        produce(address, f"{topic}_schema", b"", key=b'{"type": "record"}')
        reading.drain()
    assert [(packet.key, packet.data) for packet in reading.packets] == [(b'{"type": "record"}', b"record")]
