"""A stream's own file: its survey, site, brokers, topics, quality cuts and error model."""

import math
from collections.abc import Iterable, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, field_validator

from thor_stream.errors import InputError
from thor_stream.ingest.ades_header import AdesHeader
from thor_stream.ingest.kafka.settings import KafkaSettings
from thor_stream.ingest.surveys import check_survey
from thor_stream.ingest.toml import overlay, read_toml, validated
from thor_stream.section import Section

DEFAULT_CONSUMER = "ztf-public"
SAME_NIGHT_DAYS = 0.5  # Few nights are longer, and few days between two nights are shorter.

_SINGLE_PRECISION = 1e-7  # Scores have it, and there 0.65 is a little less than 0.65.


class Cuts(Section):
    min_rb: float = Field(0.5, ge=0, le=1)
    """The lowest real-bogus score: ZTF's `rb`, or Rubin's `reliability`."""
    min_drb: float = Field(0.0, ge=0, le=1)
    """The lowest deep real-bogus score, `drb`, for alerts that have one."""
    max_ndethist: int = Field(4, ge=0)
    """The most detections that the same place on the sky may have had: ZTF's `ndethist`, or Rubin's `nDiaSources`."""
    count_same_night: bool = False
    """Count a night's own repeats towards `max_ndethist`, as the THOR paper did. That loses slow, distant movers."""
    flags: tuple[str, ...] = ()
    """Filter out sources that have any of these flags set, such as Rubin's `isDipole`."""
    positive_only: bool = True
    """Filter out sources that are fainter than in the reference image."""
    known_radius_arcsec: float = Field(30.0, ge=0)
    """An alert is of a known object if it names one that lies within this distance."""

    @staticmethod
    def is_low(score: float, lowest: float) -> bool:
        return 0 <= score < lowest * (1 - _SINGLE_PRECISION)

    def is_static(self, detections: float, since_first_days: float = math.nan) -> bool:
        """Whether a place has had too many detections, given the time since its first, if that is known."""
        return detections > self.max_ndethist and (self.count_same_night or not abs(since_first_days) < SAME_NIGHT_DAYS)

    def first_flag(self, record: Mapping[str, Any]) -> str:
        return next((flag for flag in self.flags if record.get(flag) == 1), "")


class ErrorModel(Section):
    floor_arcsec: float = Field(0.035, gt=0)
    """It is added in quadrature to the position error on each axis, whether stated or modelled."""
    arcsec_per_mag: float = Field(0.7, ge=0)
    """For an alert that states no position error, that error is this times the magnitude's error."""
    default_mag_err: float = Field(0.2, gt=0)
    """Stands in for a missing error of the magnitude in that formula."""


class Exposure(Section):
    jd_is_start: bool = True
    """`jd` is the start of the exposure, so half of `exptime` is added. False takes it as the middle."""
    default_seconds: float = Field(30.0, ge=0)
    """The exposure time of alerts that give none."""


class Registry(Section):
    folder: Path | None = None
    """A folder of schemas by id: `ID.avsc`, `ID.json`, or Rubin's `MAJOR/MINOR/*.alert.avsc`."""
    url: str | None = Field(None, pattern=r"^https?://[^\s/]+\S*$", repr=False)
    """A Confluent-style schema registry. It may hold `user:${NAME}@`, and `${NAME}` is read from the environment."""


class Consumer(Section):
    name: str
    """What the ledger and `status` call the stream. The default is the file's name."""
    survey: str = "ztf"
    """The form of its alerts: `ztf`, `rubin` or `babamul`."""
    observatory: str
    """The MPC's code for the site."""
    topics: tuple[str, ...] = ()
    """Kafka topics. `{date}` stands for a UTC date as YYYYMMDD, and the daemon follows those from day to day."""
    framing: Literal["container", "confluent", "bare"] = "container"
    """`confluent` messages start with a schema id. Containers, and records whose key is a schema, are always read."""
    schema_topics: tuple[str, ...] = ()
    """Patterns of topics that wait for their schema, which is the key on `<topic>_schema`."""
    bands: dict[int, str] = Field(default_factory=lambda: {1: "g", 2: "r", 3: "i"})
    """The band of each filter number, `fid`."""
    cuts: Cuts = Cuts()
    errors: ErrorModel = ErrorModel()
    exposure: Exposure = Exposure()
    ades: AdesHeader = AdesHeader()
    # These can hold secrets, so they are never written to the store.
    registry: Registry = Field(Registry(), exclude=True)
    kafka: KafkaSettings = Field(KafkaSettings(), exclude=True)

    def kafka_settings(self, common: KafkaSettings) -> KafkaSettings:
        """The stream's `[kafka]` over the common one. Credentials for the common brokers never go to other brokers."""
        own = {name: getattr(self.kafka, name) for name in self.kafka.model_fields_set}
        if own.get("bootstrap_servers", common.bootstrap_servers) != common.bootstrap_servers:
            own.setdefault("client", {})
        return common.model_copy(update=own)

    @field_validator("survey")
    @classmethod
    def _is_a_survey(cls, name: str) -> str:
        return check_survey(name)

    @field_validator("observatory")
    @classmethod
    def _is_a_site(cls, code: str) -> str:
        from thor_stream.astro.sites import site

        return site(code).code


def built_in_consumers() -> dict[str, Path]:
    folder = Path(str(files("thor_stream") / "consumers"))
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load_consumer(name_or_file: str | Path = DEFAULT_CONSUMER) -> Consumer:
    """Load a built-in stream or a file. A file with `extends = "ztf-public"` need give only what differs."""
    path = _locate(str(name_or_file), Path())
    tables, text = _read(path, ())
    return validated(Consumer, tables, str(path), text)


def load_consumers(names_or_files: Iterable[str | Path], schemas: str | None = None) -> list[Consumer]:
    """Load streams for one store. `schemas` is a folder or a registry's address, in place of their own."""
    streams = [load_consumer(name) for name in dict.fromkeys(names_or_files)]
    names = [stream.name for stream in streams]
    if repeated := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"Two streams are called {repeated}. Give one of their files another `name`.")
    if schemas is None:
        return streams
    if all(stream.framing != "confluent" for stream in streams):
        raise InputError(f"--schemas is of no use to {' or '.join(names)}, which has no schema ids. Check --consumer.")
    place = {"url": schemas} if "://" in schemas else {"folder": Path(schemas).expanduser().absolute()}
    registry = validated(Registry, place, "--schemas")
    return [stream.model_copy(update={"registry": registry}) for stream in streams]


def _locate(name_or_file: str, folder: Path) -> Path:
    built_in = built_in_consumers()
    path = built_in.get(name_or_file, folder / Path(name_or_file).expanduser())
    if not path.is_file():
        raise InputError(f"There is no consumer {name_or_file!r}. Give a TOML file, or one of: {', '.join(built_in)}.")
    return path


def _read(path: Path, extended_by: tuple[Path, ...]) -> tuple[dict[str, Any], str]:
    if path.resolve() in extended_by:
        raise InputError(f"{path} extends itself. Remove an `extends` line.")
    tables, text = read_toml(path, Consumer)
    tables.setdefault("name", path.stem)
    if isinstance(registry := tables.get("registry"), dict) and isinstance(registry.get("folder"), str):
        registry["folder"] = (path.parent / Path(registry["folder"]).expanduser()).absolute()
    if "extends" in tables:
        base, _ = _read(_locate(str(tables.pop("extends")), path.parent), (*extended_by, path.resolve()))
        tables = overlay(base, tables)
    return tables, text
