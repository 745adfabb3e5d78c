"""Options that several commands share."""

from collections.abc import Iterable, Mapping
from datetime import date
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from thor_stream.astro.dates import mjd_of
from thor_stream.errors import InputError

if TYPE_CHECKING:
    from thor_stream.ingest.consumer import Consumer
    from thor_stream.service.settings import Settings

DEFAULT_CONSUMER = "ztf-public"


class Population(StrEnum):
    DEFAULT = "default"
    NEAR_EARTH = "near-earth"


StoreOption = Annotated[Path, typer.Option("--store", metavar="FILE", help="The store: one SQLite file.")]
ConsumerOption = Annotated[
    str, typer.Option("--consumer", metavar="NAME_OR_FILE", help="The stream: a built-in name, or a TOML file.")
]
ConsumersOption = Annotated[
    list[str] | None,
    typer.Option(
        "--consumer",
        metavar="NAME_OR_FILE",
        help="The stream: a built-in name, or a TOML file. Repeat it for several streams.",
        show_default=DEFAULT_CONSUMER,
    ),
]
SchemasOption = Annotated[
    str | None,
    typer.Option("--schemas", metavar="DIR_OR_URL", help="A folder or a registry, for messages with a schema id."),
]
ConfigOption = Annotated[Path | None, typer.Option("--config", metavar="FILE", help="A TOML file of settings.")]
WorkersOption = Annotated[
    int | None, typer.Option("--workers", min=1, metavar="N", help="Threads to link with.", show_default="all cores")
]
SchedulerOption = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Link on the workers of this Dask scheduler.")
]
PopulationOption = Annotated[
    Population | None, typer.Option("--population", help="near-earth adds a search for close, fast objects.")
]
FolderOption = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write to.")]
FieldOption = Annotated[
    float, typer.Option("--field-deg", metavar="DEG", help="The side of your square field, for a lead.")
]
FirstNightOption = Annotated[
    str | None, typer.Option("--from", metavar="DATE", help="The first night, as YYYY-MM-DD or an MJD.")
]
LastNightOption = Annotated[str | None, typer.Option("--to", metavar="DATE", help="The last night, included.")]
StepOption = Annotated[int, typer.Option("--step", min=1, metavar="NIGHTS", help="How far the window moves each time.")]
IncludeKnownOption = Annotated[
    bool, typer.Option("--include-known", help="Let alerts that name a known object into the pool.")
]


def settings_from(
    config: Path | None,
    population: Population | None = None,
    include_known: bool = False,
    store: Path | None = None,
    **overrides: Any,
) -> "Settings":
    """The store's settings, then --config, then options. Others are written section__key=value; None leaves one be."""
    from thor_stream.service.kept_settings import settings_of
    from thor_stream.service.settings import load_settings

    overrides |= {"search__population": population and population.value, "ingest__include_known": include_known or None}
    given = {name.replace("__", "."): value for name, value in overrides.items() if value is not None}
    return load_settings(config, given) if store is None else settings_of(store, config, given)


def night_from(option: str, text: str | None) -> int | None:
    if text is None:
        return None
    if text.isdecimal() and len(text) == 5:
        return int(text)
    try:
        return mjd_of(date.fromisoformat(text))
    except ValueError:
        raise InputError(f"{option} {text} is not a date. Write it as 2020-09-15, or as a whole MJD.") from None


def make_folder(out: Path, files: Mapping[str, Iterable[str]], reads: Iterable[Path | None]) -> None:
    """For tables with the given names and columns, none of which may take the place of a user's own file."""
    from thor_stream.output.tables import guard_table

    if out.exists() and not out.is_dir():
        raise InputError(f"--out {out} is a file. Name a folder, which is made if need be.")
    for name, columns in files.items():
        guard_table(out / name, reads=reads, columns=columns)
    out.mkdir(parents=True, exist_ok=True)


def consumers_from(names: list[str] | None, schemas: str | None = None) -> "list[Consumer]":
    from thor_stream.ingest.consumer import load_consumers

    return load_consumers(names or [DEFAULT_CONSUMER], schemas)
