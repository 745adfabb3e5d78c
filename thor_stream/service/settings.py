"""Every setting that --config can hold."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, Field, field_validator, model_validator

from thor_stream.astro.sites import site as listed_site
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
from thor_stream.short_arcs.settings import LeadSettings
from thor_stream.vetting.settings import VettingSettings


class WindowSettings(Section):
    nights: int = Field(15, ge=3)
    """The length of the rolling window."""
    archive: bool = False
    """Keep unlinked detections that leave the window, so that later orbits can find them."""


class ObservingSettings(Section):
    site: str | None = None
    """The MPC code of your telescope, from which `targets`, `ephemeris` and `show` point."""
    lost_arcsec: float = Field(600, gt=0)
    """An object is lost once its one-sigma uncertainty passes this."""

    @field_validator("site", mode="before")
    @classmethod
    def _is_listed(cls, code: object) -> str | None:
        """A code such as 568 may have been written as a number."""
        return None if code is None else listed_site(str(code).strip().upper().zfill(3)).code


class Settings(LinkSettings):
    window: WindowSettings = WindowSettings()
    catalog: CatalogSettings = CatalogSettings()
    ingest: IngestSettings = IngestSettings()
    table: TableSettings = TableSettings()
    vetting: VettingSettings = VettingSettings()
    leads: LeadSettings = LeadSettings()
    observing: ObservingSettings = ObservingSettings()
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


def load_settings(
    path: str | Path | None = None, overrides: Mapping[str, Any] | None = None, *, kept: Mapping[str, Any] | None = None
) -> Settings:
    """The defaults, then a TOML file, then overrides by dotted name, as in {"window.nights": 10}.

    A relative path in the file starts from the file's folder. `kept` is a store's, by dotted name, and lies under both.
    """
    tables: dict[str, Any] = {}
    if path is not None:
        file = Path(path).expanduser()
        if not file.exists() or file.is_dir():
            raise InputError(f"There is no settings file at {file}. Check --config.")
        tables, text = read_toml(file, Settings)
        tables = overlay(tables, _absolute_paths(validated(Settings, tables, str(file), text), file.parent))
    return validated(Settings, overlay(overlay(_nested(kept), tables), _nested(overrides)), "Settings")


def _nested(by_name: Mapping[str, Any] | None) -> dict[str, Any]:
    tables: dict[str, Any] = {}
    for name, value in (by_name or {}).items():
        for key in reversed(name.split(".")):
            value = {key: value}
        tables = overlay(tables, value)
    return tables


def _absolute_paths(model: BaseModel, folder: Path) -> dict[str, Any]:
    paths: dict[str, Any] = {}
    for name, value in model:
        if isinstance(value, Path):
            paths[name] = (folder / value.expanduser()).absolute()
        elif isinstance(value, BaseModel) and (inner := _absolute_paths(value, folder)):
            paths[name] = inner
    return paths
