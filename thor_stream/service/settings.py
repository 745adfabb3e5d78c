"""Every setting that --config can hold."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, Field, model_validator

from thor_stream.errors import InputError
from thor_stream.ingest.ades_header import AdesSettings
from thor_stream.ingest.kafka.settings import KafkaSettings
from thor_stream.ingest.settings import IngestSettings
from thor_stream.ingest.tables.settings import TableSettings
from thor_stream.ingest.toml import overlay, read_toml, validated
from thor_stream.linking.known.settings import CatalogSettings
from thor_stream.linking.settings import LinkSettings
from thor_stream.section import Section
from thor_stream.service.daemon.settings import EventSettings, MonitoringSettings, ScheduleSettings
from thor_stream.vetting.settings import VettingSettings


class WindowSettings(Section):
    nights: int = Field(15, ge=3)
    """The length of the rolling window."""
    archive: bool = False
    """Keep unlinked detections that leave the window, so that later orbits can find them."""


class Settings(LinkSettings):
    window: WindowSettings = WindowSettings()
    catalog: CatalogSettings = CatalogSettings()
    ingest: IngestSettings = IngestSettings()
    table: TableSettings = TableSettings()
    vetting: VettingSettings = VettingSettings()
    ades: AdesSettings = AdesSettings()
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
        tables, text = read_toml(file, Settings)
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
