"""A broker on loopback, for the demo and for tests: librdkafka's mock cluster, which speaks Kafka's protocol.

It lives in this process, makes a topic of four partitions when a producer first names it, and keeps the last 5 MB of
each partition.
"""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from confluent_kafka import Producer

_START_SECONDS = 60.0


class LocalBroker(NamedTuple):
    address: str


@contextmanager
def local_broker() -> Iterator[LocalBroker]:
    """The cluster lasts as long as the client that holds it."""
    holder = Producer({"test.mock.num.brokers": 1, "log_level": 0})
    try:
        (broker,) = holder.list_topics(timeout=_START_SECONDS).brokers.values()
        yield LocalBroker(f"{broker.host}:{broker.port}")
    finally:
        del holder


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
