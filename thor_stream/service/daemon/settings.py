"""Settings of the daemon: its schedule, events and monitoring."""

from datetime import time

from pydantic import Field, field_validator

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

    @field_validator("run_at", mode="before")
    @classmethod
    def _is_a_plain_time(cls, value: object) -> object:
        zoned = isinstance(value, str) and any(mark in value for mark in "Zz+-")
        if isinstance(value, int | float) or zoned:
            raise ValueError('give hours and minutes with no time zone, such as "08:00"')
        return value


class EventSettings(Section):
    topic: str | None = None
    """The Kafka topic for orbit events. Without one, none are kept or sent."""


class MonitoringSettings(Section):
    port: int | None = Field(None, ge=0, le=65535)
    """The port of /metrics and /health. Without one, the daemon does not listen; 0 picks a free one."""
    host: str = "127.0.0.1"
    """The address to listen on."""
    json_logs: bool = False
    """Log one JSON object a line."""
    stuck_seconds: float = Field(120.0, gt=0)
    """/health fails when the daemon has made no progress, or had no broker, for this long."""
