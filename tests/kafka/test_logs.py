"""The reader, while Apache Kafka's logs expire, grow, are replaced and hold transactions."""

import time

import pytest
from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import NewPartitions, OffsetSpec

from tests.reading import DATED, Reading, produce, topic_of
from tests.running import wait_for
from thor_stream.ingest.kafka.partition import Gap


def transactional(broker):
    producer = Producer({"bootstrap.servers": broker.address, "transactional.id": "survey", "log_level": 0})
    producer.init_transactions(120)
    return producer


def begin(producer, *values):
    producer.begin_transaction()
    for value in values:
        producer.produce("alerts", value, partition=0)
    producer.flush()


def test_added_partitions_are_read_from_their_start(broker):
    broker.create("alerts")
    produce(broker.address, "alerts", b"a")
    with Reading(broker.address, "alerts") as reading:
        assert reading.drain() == [b"a"]
        broker.admin.create_partitions([NewPartitions("alerts", 3)])["alerts"].result()
        wait_for(lambda: len(broker.admin.list_topics(timeout=60).topics["alerts"].partitions) == 3)
        produce(broker.address, "alerts", b"b", b"c", partition=2)
        assert (reading.drain(), reading.gaps) == ([b"b", b"c"], [])


def test_real_retention_is_a_gap(broker):
    broker.create("alerts", config={"retention.ms": "3600000"})
    with Reading(broker.address, "alerts") as before:
        before.drain()
    producer = Producer({"bootstrap.servers": broker.address})
    for _ in range(5):
        producer.produce("alerts", b"two hours old", timestamp=round(1000 * (time.time() - 7200)))
    producer.flush()
    oldest = {TopicPartition("alerts", 0): OffsetSpec.earliest()}
    wait_for(lambda: next(iter(broker.admin.list_offsets(oldest).values())).result().offset == 5)
    produce(broker.address, "alerts", b"new")
    with Reading(broker.address, "alerts", before.positions) as after:
        assert (after.drain(), after.gaps) == ([b"new"], [Gap("alerts", 0, "retention", 0, 5)])


def test_transactions_are_read_once_committed_and_owed_while_open(broker):
    broker.create("alerts")
    producer = transactional(broker)
    with Reading(broker.address, "alerts") as reading:
        begin(producer, b"aborted")
        producer.abort_transaction()
        begin(producer, b"a", b"b")
        assert reading.trouble("open transaction").lag == (("alerts", 0, 2),)
        producer.commit_transaction()
        assert reading.drain() == [b"a", b"b"]
        reading.until(lambda _: reading.positions[0].next_offset == 5)
    with Reading(broker.address, "alerts", reading.positions) as again:
        assert (again.drain(), reading.gaps, again.gaps) == ([], [], [])


@pytest.mark.parametrize("with_id", [True, False])
def test_a_topic_recreated_after_a_transaction_marker(broker, with_id):
    broker.create("alerts")
    producer = transactional(broker)
    begin(producer, b"a")
    producer.commit_transaction()
    with Reading(broker.address, "alerts") as before:
        before.until(lambda _: before.positions and before.positions[0].next_offset == 2)
    broker.reset()
    broker.create("alerts")
    produce(broker.address, "alerts", b"x", b"y", b"z")
    positions = [kept if with_id else kept._replace(topic_id=None) for kept in before.positions]
    with Reading(broker.address, "alerts", positions) as after:
        assert (after.drain(), after.gaps) == ([b"x", b"y", b"z"], [Gap("alerts", 0, "recreated", 2, 0)])


def test_a_topic_recreated_while_connected(broker):
    broker.create("alerts")
    produce(broker.address, "alerts", b"a", b"b")
    with Reading(broker.address, "alerts") as reading:
        reading.drain()
        broker.reset()
        broker.create("alerts")
        produce(broker.address, "alerts", b"x", b"y", b"z")
        assert reading.drain()[-3:] == [b"x", b"y", b"z"]
    assert [(gap.cause, gap.resumed_offset) for gap in reading.gaps] == [("recreated", 0)]


def test_a_topic_that_we_may_no_longer_see_is_not_taken_for_deleted(broker):
    broker.create(topic_of(1))
    broker.allow("READ")
    produce(broker.address, topic_of(1), b"a")
    with Reading(broker.secure, DATED, client=broker.client()) as reading:
        reading.until(lambda _: reading.packets)
        broker.revoke("READ")
        state = reading.until(lambda state: "authorization failed" in (state.trouble or ""))
        produce(broker.address, topic_of(1), b"b")
        reading.until(lambda _: time.monotonic() > state.trouble_since + 7)
        broker.allow("READ")
        assert (reading.drain(), reading.gaps) == ([b"b"], [])
