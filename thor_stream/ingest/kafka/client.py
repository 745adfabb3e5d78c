"""librdkafka's properties, with secrets taken from the environment and kept out of every message."""

import logging
import os
import re
from collections.abc import Callable
from typing import Any, TypeVar

from confluent_kafka import KafkaError, KafkaException, Producer

from thor_stream.errors import InputError
from thor_stream.ingest.kafka.settings import KafkaSettings

log = logging.getLogger(__name__)

Client = TypeVar("Client")

# Counting each alert once depends on these.
FIXED = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "enable.partition.eof": True,
    "auto.offset.reset": "error",
}
_ELSEWHERE = {
    "bootstrap.servers": "bootstrap_servers",
    "metadata.broker.list": "bootstrap_servers",
    "group.id": "group_id",
}
_VARIABLE = re.compile(r"\$\{(\w+)\}")
_SECRET_KEY = re.compile(r"password|passphrase|secret|token|jaas|\.pem$|oauthbearer\.config")
# Without its timings, the same fault always has the same text.
_TIMING = re.compile(r" \(after \d+ms in state[^()]*(\(s\)[^()]*)?\)")
_KERBEROS = re.compile("GSSAPI|kerberos", re.IGNORECASE)
_NO_KERBEROS = (
    "asks for Kerberos (GSSAPI, which is also what an unset sasl.mechanism means), and confluent-kafka's wheels are "
    "built without it. If the broker takes SCRAM or PLAIN, set sasl.mechanism. Otherwise install librdkafka with "
    "Cyrus SASL, and then run: pip install --force-reinstall --no-binary confluent-kafka confluent-kafka"
)
_TOPIC = re.compile(r"[A-Za-z0-9._-]{1,249}")


class Clients:
    """Makes consumers, producers and admin clients from one set of settings."""

    def __init__(self, settings: KafkaSettings, request_seconds: float = 10.0, table: str = "kafka") -> None:
        """`table` is where the settings came from, for errors."""
        self.settings = settings
        self.request_seconds = request_seconds
        self._table = table
        self._secrets: set[str] = set()
        self._given = {key: self._resolved(key, value) for key, value in settings.client.items()}
        self._logger = logging.Logger(__name__)
        self._logger.addFilter(self._pass_on)

    def make(
        self,
        kind: Callable[[dict[str, Any]], Client],
        defaults: dict[str, Any] | None = None,
        on_error: Callable[[KafkaError], None] = lambda _: None,
    ) -> Client:
        common = {
            "bootstrap.servers": self.settings.bootstrap_servers,
            "client.id": "thor-stream",
            "socket.keepalive.enable": True,
            "reconnect.backoff.max.ms": 2000,
            "log_level": 7 if "debug" in self._given else 2,  # Errors come through on_error, once each.
        }
        try:
            return kind(common | (defaults or {}) | self._given | {"error_cb": on_error, "logger": self._logger})
        except (KafkaException, TypeError, ValueError) as error:
            cause = self.describe(error)
            if _KERBEROS.search(cause):
                raise InputError(f"{self._table}.client {_NO_KERBEROS}") from None
            raise InputError(f"{self._table}.client: {cause}. See librdkafka's list of properties.") from None

    def check(self) -> None:
        """Raise what `make` would, with no broker named, so that nothing connects."""
        self.make(Producer, {"bootstrap.servers": "", "log_level": 0})

    def describe(self, error: object) -> str:
        if isinstance(error, KafkaException):
            error = error.args[0]
        text = error.str() if isinstance(error, KafkaError) else str(error)
        for secret in sorted(self._secrets, key=len, reverse=True):
            text = text.replace(secret, "***")
        return _TIMING.sub("", text).rstrip(". ")

    def _pass_on(self, record: logging.LogRecord) -> bool:
        log.info("%s", self.describe(record.getMessage()))
        return False

    def _resolved(self, key: str, value: Any) -> Any:
        if key in FIXED:
            raise InputError(f"{self._table}.client may not set {key}: offsets are kept in the store. Remove it.")
        if key in _ELSEWHERE:
            raise InputError(f"{self._table}.client may not set {key}. Set {self._table}.{_ELSEWHERE[key]} instead.")
        if isinstance(value, str):
            value = _VARIABLE.sub(lambda found: self._variable(key, found[1]), value)
        if _SECRET_KEY.search(key) and str(value):
            self._secrets.add(str(value))
        return value

    def _variable(self, key: str, name: str) -> str:
        if name not in os.environ:
            raise InputError(
                f"{self._table}.client sets {key} from ${{{name}}}, which is not in the environment. Export it."
            )
        if os.environ[name]:
            self._secrets.add(os.environ[name])
        return os.environ[name]


def check_topic(topic: str, dated: bool = True) -> str:
    if not _TOPIC.fullmatch(topic.replace("{date}", "00000000", 1) if dated else topic):
        allowed = "letters, digits, '.', '_' and '-'" + (", and {date} for a UTC date" if dated else "")
        raise InputError(f"{topic!r} is not a topic's name. Use {allowed}.")
    return topic
