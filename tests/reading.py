"""A stream's reader in the test's own process, with what it has read and would have stored."""

import time

from confluent_kafka import Producer

from thor_stream.ingest.kafka.account import Account
from thor_stream.ingest.kafka.client import Clients
from thor_stream.ingest.kafka.discovery import Discovery
from thor_stream.ingest.kafka.reader import KafkaReader
from thor_stream.ingest.kafka.settings import KafkaSettings
from thor_stream.ingest.kafka.topics import TopicPlan

DATED = "ztf_{date}_programid1"


def topic_of(day):
    return f"ztf_202009{day:02}_programid1"


def produce(address, topic, *values, partition=0, key=None):
    producer = Producer({"bootstrap.servers": address, "log_level": 0})
    errors = []
    for value in values:
        producer.produce(topic, value, key, partition, on_delivery=lambda error, _: errors.append(error))
        if len(value or b"") > 100_000:
            producer.flush()
    producer.flush()
    assert errors == [None] * len(values)


class Reading:
    def __init__(self, address, topic, positions=(), *, client=None, first_mjd=None, requests=(), schema_topics=()):
        clients = Clients(KafkaSettings(bootstrap_servers=address, client=client or {}), request_seconds=2.0)
        plan = TopicPlan([topic], 3, first_mjd, requests)
        self.reader = KafkaReader(clients, Discovery(clients, plan, 0.2), Account(plan, positions), schema_topics)
        self.packets, self.gaps, self.outcomes, self.linked_night = [], [], {}, None
        self._positions = {position[:2]: position for position in positions}

    @property
    def positions(self):
        return sorted(self._positions.values())

    def until(self, condition):
        deadline = time.monotonic() + 120
        while True:
            self.packets += self.reader.read(0.1, self.linked_night)
            state, advance = self.reader.state(), self.reader.account.advance()
            self._positions |= {position[:2]: position for position in advance.positions}
            self._positions = {key: kept for key, kept in self._positions.items() if key not in advance.forgotten}
            self.gaps += advance.gaps
            self.outcomes |= advance.outcomes
            if condition(state):
                return state
            assert time.monotonic() < deadline, state

    def drain(self):
        """What it reads until it says that it has everything published before this call."""
        start, now = len(self.packets), time.monotonic()
        self.until(lambda state: state.caught_up_at >= now)
        return [packet.data for packet in self.packets[start:]]

    def trouble(self, cause):
        """Its state once it names the cause. It must not claim to be caught up meanwhile."""
        now = time.monotonic()
        state = self.until(lambda state: cause in (state.trouble or "") or state.caught_up_at >= now)
        assert state.caught_up_at < now
        return state

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.reader.close()
