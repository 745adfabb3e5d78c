"""One KRaft node of Apache Kafka on loopback, for tests and benchmarks. It needs Java, openssl and `make .kafka`."""

import os
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from confluent_kafka import KafkaException
from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    AdminClient,
    NewTopic,
    ResourcePatternType,
    ResourceType,
)

from thor_stream.simulation.broker import free_port

TOP = Path(__file__).resolve().parents[2]
JARS = Path(os.environ.get("THOR_STREAM_KAFKA_JARS", TOP / ".kafka"))
USER, PASSWORD = "reader", "a-password-for-tests"

_START_SECONDS = 300
_LISTENERS = ("HOST", "INSIDE", "CONTROLLER", "SECURE", "ASTRAY")
_FOR_TESTS = {
    "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
    "super.users": "User:ANONYMOUS",  # whoever comes by a plain listener
    "sasl.enabled.mechanisms": "SCRAM-SHA-512",
    "listener.name.secure.scram-sha-512.sasl.jaas.config": (
        "org.apache.kafka.common.security.scram.ScramLoginModule required;"
    ),
    "ssl.keystore.type": "PEM",
    "auto.create.topics.enable": "false",
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "log.retention.check.interval.ms": 500,
    "log.initial.task.delay.ms": 0,
    "log.index.size.max.bytes": 2**20,
    "log.cleaner.enable": "false",
    # A node that was killed may register again only once its old session has run out.
    "broker.session.timeout.ms": 4000,
    "broker.heartbeat.interval.ms": 500,
}


def compose_settings():
    """The node's settings in ops/compose.yml, under the names that its image gives them."""
    lines = [line.strip() for line in (TOP / "ops/compose.yml").read_text().splitlines()]
    pairs = [line.removeprefix("KAFKA_").split(": ", 1) for line in lines if line.startswith("KAFKA_")]
    return {name.lower().replace("_", "."): value for name, value in pairs}


class Node:
    """`address` is plain and has every right. `secure` takes SCRAM over TLS, and has only those that `allow` gives.

    `astray` answers, but sends its clients on to a port where nothing listens.
    """

    def __init__(self, folder, quick_start=True):
        """`quick_start` leaves out Java's optimising compiler, which a node with little to do never repays."""
        self._folder = Path(folder)
        self._process = None
        self._java = ["java", "-cp", f"{JARS}/*", "-Xmx1g", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]
        self._java += ["-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"] if quick_start else []
        bound = {name: f"127.0.0.1:{free_port()}" for name in _LISTENERS}
        self.address, self.secure, self.astray = bound["HOST"], bound["SECURE"], bound["ASTRAY"]
        self.certificate = self._folder / "certificate.pem"
        self._format(bound)

    def start(self):
        with (self._folder / "kafka.log").open("a") as log:
            command = [*self._java, "kafka.Kafka", self._folder / "server.properties"]
            self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        quiet = {"log_level": 0, "error_cb": lambda _: None, "reconnect.backoff.max.ms": 200}
        self.admin = AdminClient({"bootstrap.servers": self.address} | quiet)
        deadline = time.monotonic() + _START_SECONDS
        while not self._is_ready():
            if self._process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"Kafka did not start:\n{(self._folder / 'kafka.log').read_text()[-3000:]}")
            time.sleep(0.1)

    def stop(self):
        """With SIGKILL. The log stays on the disk."""
        if self._process:
            self._process.kill()
            self._process.wait()

    def client(self, password=PASSWORD):
        """librdkafka's properties for the secure listener."""
        sasl = {"sasl.mechanism": "SCRAM-SHA-512", "sasl.username": USER, "sasl.password": password}
        return {"security.protocol": "SASL_SSL", "ssl.ca.location": str(self.certificate)} | sasl

    def create(self, topic, partitions=1, config=None):
        self.admin.create_topics([NewTopic(topic, partitions, config=config or {})])[topic].result()
        while topic not in self.admin.list_topics(timeout=60).topics:
            time.sleep(0.05)

    def delete(self, *topics):
        for deleted in self.admin.delete_topics(list(topics)).values():
            deleted.result()

    def allow(self, operation, kind="TOPIC", prefix="*"):
        for done in self.admin.create_acls([AclBinding(*_rule(operation, kind, prefix))]).values():
            done.result()

    def revoke(self, operation, kind="TOPIC", prefix="*"):
        for done in self.admin.delete_acls([AclBindingFilter(*_rule(operation, kind, prefix))]).values():
            done.result()

    def reset(self):
        """Remove every topic and every right."""
        if topics := [name for name in self.admin.list_topics(timeout=60).topics if not name.startswith("__")]:
            self.delete(*topics)
        rules = (ResourceType.ANY, None, ResourcePatternType.ANY, None, None, AclOperation.ANY, AclPermissionType.ANY)
        for done in self.admin.delete_acls([AclBindingFilter(*rules)]).values():
            done.result()
        while set(topics) & set(self.admin.list_topics(timeout=60).topics):
            time.sleep(0.05)

    def _is_ready(self):
        try:
            cluster = self.admin.list_topics(timeout=1)
        except KafkaException:
            return False
        leaders = [part.leader for topic in cluster.topics.values() for part in topic.partitions.values()]
        return bool(cluster.brokers) and -1 not in leaders

    def _format(self, bound):
        if not any(JARS.glob("kafka_*.jar")):
            raise RuntimeError(f"Apache Kafka is not in {JARS}. Run `make .kafka`.")
        key, keystore = self._folder / "key.pem", self._folder / "keystore.pem"
        request = "openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
        subprocess.run([*request.split(), "-keyout", key, "-out", self.certificate], check=True, capture_output=True)
        keystore.write_text(key.read_text() + self.certificate.read_text())
        advertised = bound | {"ASTRAY": f"127.0.0.1:{free_port()}"}
        settings = compose_settings() | _FOR_TESTS
        settings["listener.security.protocol.map"] += ",SECURE:SASL_SSL,ASTRAY:PLAINTEXT"
        settings |= {
            "listeners": ",".join(f"{name}://{address}" for name, address in bound.items()),
            "advertised.listeners": ",".join(f"{name}://{address}" for name, address in advertised.items()),
            "controller.quorum.voters": f"{settings['node.id']}@{bound['CONTROLLER']}",
            "log.dirs": self._folder / "data",
            "ssl.keystore.location": keystore,
        }
        file = self._folder / "server.properties"
        file.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
        options = ["-t", "dGhvci1zdHJlYW0tdGVzdA", "-c", file, "-S", f"SCRAM-SHA-512=[name={USER},password={PASSWORD}]"]
        subprocess.run([*self._java, "kafka.tools.StorageTool", "format", *options], check=True, stdout=subprocess.PIPE)


def _rule(operation, kind, prefix):
    pattern = ResourcePatternType.LITERAL if prefix == "*" else ResourcePatternType.PREFIXED
    return ResourceType[kind], prefix, pattern, f"User:{USER}", "*", AclOperation[operation], AclPermissionType.ALLOW


@contextmanager
def kafka_node(**options):
    with TemporaryDirectory(prefix="thor-stream-kafka-") as folder:
        node = Node(folder, **options)
        try:
            node.start()
            yield node
        finally:
            node.stop()
