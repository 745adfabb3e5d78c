"""Every setting that --config can hold."""

from collections.abc import Mapping
from datetime import time
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, Field, field_validator, model_validator

from thor_stream.errors import InputError
from thor_stream.ingest.settings import IngestSettings, KafkaSettings
from thor_stream.ingest.table_settings import TableSettings
from thor_stream.ingest.toml import overlay, read_toml, validated
from thor_stream.linking.known_settings import CatalogSettings
from thor_stream.linking.settings import LinkSettings
from thor_stream.linking.vetting_settings import VettingSettings
from thor_stream.section import Section


class WindowSettings(Section):
    nights: int = Field(15, ge=3)
    """The length of the rolling window."""
    archive: bool = False
    """Keep unlinked detections that leave the window, so that later orbits can find them."""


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


class Settings(LinkSettings):
    window: WindowSettings = WindowSettings()
    catalog: CatalogSettings = CatalogSettings()
    ingest: IngestSettings = IngestSettings()
    table: TableSettings = TableSettings()
    vetting: VettingSettings = VettingSettings()
    kafka: KafkaSettings = KafkaSettings()
    schedule: ScheduleSettings = ScheduleSettings()
    events: EventSettings = EventSettings()
    monitoring: MonitoringSettings = MonitoringSettings()

    @model_validator(mode="after")
    def _window_can_hold_an_orbit(self) -> Self:
        if self.window.nights < self.orbit.min_nights:
            raise ValueError("window.nights is less than orbit.min_nights, so no orbit could be found")
        return self


def load_settings(path: str | Path | None = None, overrides: Mapping[str, Any] | None = None) -> Settings:
    """The defaults, then a TOML file, then overrides by dotted name, as in {"window.nights": 10}.

    A relative path in the file starts from the file's folder.
    """
    tables: dict[str, Any] = {}
    if path is not None:
        file = Path(path).expanduser()
        if not file.exists() or file.is_dir():
            raise InputError(f"There is no settings file at {file}. Check --config.")
        tables, text = read_toml(file)
        tables = overlay(tables, _absolute_paths(validated(Settings, tables, str(file), text), file.parent))
    for name, value in (overrides or {}).items():
        for key in reversed(name.split(".")):
            value = {key: value}
        tables = overlay(tables, value)
    return validated(Settings, tables, "Settings")


def _absolute_paths(model: BaseModel, folder: Path) -> dict[str, Any]:
    paths: dict[str, Any] = {}
    for name, value in model:
        if isinstance(value, Path):
            paths[name] = (folder / value.expanduser()).absolute()
        elif isinstance(value, BaseModel) and (inner := _absolute_paths(value, folder)):
            paths[name] = inner
    return paths
