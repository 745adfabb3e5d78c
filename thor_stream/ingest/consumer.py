"""A stream's own file: its site, topics, quality cuts and error model."""

from importlib.resources import files
from pathlib import Path
from typing import Any

from pydantic import Field, field_validator

from thor_stream.errors import InputError
from thor_stream.ingest.ades_header import AdesHeader
from thor_stream.ingest.toml import overlay, read_toml, validated
from thor_stream.section import Section

DEFAULT_CONSUMER = "ztf-public"


class Cuts(Section):
    min_rb: float = Field(0.5, ge=0, le=1)
    """The lowest real-bogus score, `rb`."""
    min_drb: float = Field(0.0, ge=0, le=1)
    """The lowest deep real-bogus score, `drb`, for alerts that have one."""
    max_ndethist: int = Field(4, ge=0)
    """The most detections that the same place on the sky may have had. A mover is seldom there twice."""
    positive_only: bool = True
    """Filter out sources that are fainter than in the reference image."""
    known_radius_arcsec: float = Field(30.0, ge=0)
    """An alert is of a known object if it names one that lies within this distance."""


class ErrorModel(Section):
    floor_arcsec: float = Field(0.035, gt=0)
    """The position error on each axis is hypot(floor_arcsec, arcsec_per_mag * sigmapsf)."""
    arcsec_per_mag: float = Field(0.7, ge=0)
    """How the position error grows with the magnitude's error."""
    default_mag_err: float = Field(0.2, gt=0)
    """Stands in for a missing `sigmapsf` in that formula."""


class Exposure(Section):
    jd_is_start: bool = True
    """`jd` is the start of the exposure, so half of `exptime` is added. False takes it as the middle."""
    default_seconds: float = Field(30.0, ge=0)
    """The exposure time of alerts that give none."""


class Consumer(Section):
    name: str
    """What the ledger and `status` call the stream. The default is the file's name."""
    observatory: str
    """The MPC's code for the site."""
    topics: tuple[str, ...] = ()
    """Kafka topics. `{date}` stands for a UTC date as YYYYMMDD, and the daemon follows those from day to day."""
    bands: dict[int, str] = Field(default_factory=lambda: {1: "g", 2: "r", 3: "i"})
    """The band of each filter number, `fid`."""
    cuts: Cuts = Cuts()
    errors: ErrorModel = ErrorModel()
    exposure: Exposure = Exposure()
    ades: AdesHeader = AdesHeader()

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


def _locate(name_or_file: str, folder: Path) -> Path:
    built_in = built_in_consumers()
    path = built_in.get(name_or_file, folder / Path(name_or_file).expanduser())
    if not path.is_file():
        raise InputError(f"There is no consumer {name_or_file!r}. Give a TOML file, or one of: {', '.join(built_in)}.")
    return path


def _read(path: Path, extended_by: tuple[Path, ...]) -> tuple[dict[str, Any], str]:
    if path.resolve() in extended_by:
        raise InputError(f"{path} extends itself. Remove an `extends` line.")
    tables, text = read_toml(path)
    tables.setdefault("name", path.stem)
    if "extends" in tables:
        base, _ = _read(_locate(str(tables.pop("extends")), path.parent), (*extended_by, path.resolve()))
        tables = overlay(base, tables)
    return tables, text
