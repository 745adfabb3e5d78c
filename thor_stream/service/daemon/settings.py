"""Settings of the daemon: its schedule, events and monitoring."""

import re
from contextlib import suppress
from datetime import time
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator

from thor_stream.errors import InputError
from thor_stream.ingest.kafka.settings import ClientProperties, KafkaSettings
from thor_stream.section import Section


class ScheduleSettings(Section):
    run_at: time = time(8)
    """When a night's run starts, in the site's local mean solar time."""
    tick_seconds: float = Field(5.0, gt=0)
    """How often the daemon looks for a run that is owed."""
    settle_seconds: float = Field(15.0, ge=0)
    """How long the stream must have sent nothing of a night before that night is linked."""
    retry_seconds: float = Field(10.0, gt=0)
    """The wait after a failed run. It doubles with each further failure, up to an hour."""
    run_timeout_minutes: float = Field(360.0, gt=0)
    """A run that takes longer is stopped and tried again."""
    wait_for_stream_minutes: float = Field(360.0, ge=0)
    """Of several streams, one that cannot be read holds back the others' nights for this long."""

    @field_validator("run_at", mode="before")
    @classmethod
    def _is_a_plain_time(cls, value: object) -> object:
        zoned = isinstance(value, str) and any(mark in value for mark in "Zz+-")
        if isinstance(value, int | float) or zoned:
            raise ValueError('give hours and minutes with no time zone, such as "08:00"')
        return value


class EventSettings(Section):
    topic: str | None = None
    """The Kafka topic for the events of orbits and leads. Without one, none are kept or sent."""
    lead_topic: str | None = None
    """Another topic for those of leads, for readers that know only orbits' events."""
    webhook: SecretStr | None = Field(None, exclude=True)
    """An http or https address, to which each lead's event is posted as JSON."""
    bootstrap_servers: str | None = Field(None, min_length=1)
    """The brokers that take the events. Without them, events go to the first stream's brokers, with its credentials."""
    client: ClientProperties = Field(default_factory=dict, exclude=True, repr=False)
    """librdkafka properties for sending events, in place of those of `kafka.client`."""

    def webhook_url(self) -> str | None:
        """Checked here, since a validator's error would repeat the address, which is often a secret."""
        url = self.webhook and self.webhook.get_secret_value()
        with suppress(ValueError):
            parts = urlsplit(url or "")
            is_plain = re.fullmatch(r"[!-~]+", url or "") and parts.port != 0
            if not url or (is_plain and parts.scheme in ("http", "https") and parts.hostname):
                return url or None
        raise InputError("events.webhook is no http or https address. Give one like https://example.org/hook.")

    def kafka_settings(self, of_alerts: KafkaSettings) -> KafkaSettings:
        """The credentials of one cluster are never sent to another."""
        if self.bootstrap_servers in (None, of_alerts.bootstrap_servers):
            return of_alerts.model_copy(update={"client": self.client or of_alerts.client})
        return KafkaSettings(bootstrap_servers=self.bootstrap_servers, client=self.client)


class MonitoringSettings(Section):
    port: int | None = Field(None, ge=0, le=65535)
    """The port of /metrics and /health. Without one, the daemon does not listen; 0 picks a free one."""
    host: str = "127.0.0.1"
    """The address to listen on."""
    json_logs: bool = False
    """Log one JSON object a line."""
    stuck_seconds: float = Field(120.0, gt=0)
    """/health and `status` name a fault that stops the work within this time, and `--until-idle` gives up after it."""

    @property
    def request_seconds(self) -> float:
        """How long to wait for a broker's answer: short enough to see a fault in time, and long enough for TLS."""
        return min(max(self.stuck_seconds / 4, 2.0), 10.0)

    @property
    def grace_seconds(self) -> float:
        """How long a fault may last before it counts. The other half of stuck_seconds is for noticing it."""
        return self.stuck_seconds / 2
