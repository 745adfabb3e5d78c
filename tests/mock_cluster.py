"""librdkafka's mock cluster, on loopback, which can be told to be slow or to refuse. Python has no binding for it."""

import ctypes
import socket
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from threading import Thread

import confluent_kafka
import psutil
import pytest

from thor_stream.simulation.broker import free_port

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


class RestartingBroker:
    """A mock cluster behind an address that outlasts it. It starts empty each time."""

    def __init__(self):
        self._port, self._running = free_port(), ExitStack()
        self.address = f"127.0.0.1:{self._port}"

    def start(self):
        cluster = self._running.enter_context(mock_cluster())
        cluster.call("broker_set_host_port", 1, "127.0.0.1", self._port)
        listener = self._kept(socket.create_server(("127.0.0.1", self._port)))
        Thread(target=self._accept, args=(listener, int(cluster.address.split(":")[1])), daemon=True).start()

    def stop(self):
        self._running.close()

    def _kept(self, end):
        self._running.enter_context(end)
        self._running.callback(_shut, end)
        return end

    def _accept(self, listener, port):
        with suppress(OSError):
            while True:
                ends = self._kept(listener.accept()[0]), self._kept(socket.create_connection(("127.0.0.1", port)))
                for source, target in (ends, ends[::-1]):
                    Thread(target=_relay, args=(source, target), daemon=True).start()


def _shut(end):
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)


def _relay(source, target):
    with suppress(OSError):
        while data := source.recv(2**16):
            target.sendall(data)
    _shut(target)
