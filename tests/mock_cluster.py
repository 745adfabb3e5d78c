"""librdkafka's mock cluster, on loopback, which can be told to be slow or to refuse. Python has no binding for it."""

import ctypes
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import confluent_kafka
import psutil
import pytest

FETCH, OFFSET_COMMIT, FIND_COORDINATOR = 1, 8, 10  # Kafka's numbers for its requests


@cache
def library():
    """The copy that confluent_kafka has loaded."""
    loaded = [part.path for part in psutil.Process().memory_maps() if "librdkafka" in Path(part.path).name]
    if not loaded:
        pytest.skip(f"cannot find the librdkafka of confluent-kafka {confluent_kafka.version()}")
    rdkafka = ctypes.CDLL(loaded[0])
    for name in ("rd_kafka_conf_new", "rd_kafka_new", "rd_kafka_mock_cluster_new"):
        getattr(rdkafka, name).restype = ctypes.c_void_p
    rdkafka.rd_kafka_mock_cluster_bootstraps.restype = ctypes.c_char_p
    return rdkafka


class MockCluster:
    """It names no controller, so it gives no topic ids, like a broker older than Kafka 2.8."""

    def __init__(self, cluster):
        self._cluster = cluster
        self.address = library().rd_kafka_mock_cluster_bootstraps(cluster).decode()

    def call(self, function, *arguments):
        arguments = [value.encode() if isinstance(value, str) else value for value in arguments]
        getattr(library(), f"rd_kafka_mock_{function}")(self._cluster, *arguments)

    def create(self, topic, partitions=1):
        self.call("topic_create", topic, partitions, 1)

    def refuse(self, request, error, times=10_000):
        errors = (ctypes.c_int * times)(*[error] * times)
        self.call("push_request_errors_array", request, ctypes.c_size_t(times), errors)

    def relent(self, request):
        self.call("clear_request_errors", request)


@contextmanager
def mock_cluster(brokers=1):
    rdkafka = library()
    properties = ctypes.c_void_p(rdkafka.rd_kafka_conf_new())
    rdkafka.rd_kafka_conf_set(properties, b"log_level", b"0", None, ctypes.c_size_t(0))
    client = ctypes.c_void_p(rdkafka.rd_kafka_new(0, properties, None, ctypes.c_size_t(0)))
    cluster = ctypes.c_void_p(rdkafka.rd_kafka_mock_cluster_new(client, brokers))
    try:
        yield MockCluster(cluster)
    finally:
        rdkafka.rd_kafka_mock_cluster_destroy(cluster)
        rdkafka.rd_kafka_destroy(client)
