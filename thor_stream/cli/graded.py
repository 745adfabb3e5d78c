"""What the commands that show, export or decide about a store's orbits have in common."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from thor_stream.cli.console import printable
from thor_stream.errors import InputError

if TYPE_CHECKING:
    from thor_stream.ingest.consumer import Consumer
    from thor_stream.output.candidates import Graded, Grader
    from thor_stream.store.database import Store
    from thor_stream.vetting.settings import VettingSettings

StoreConsumerOption = Annotated[
    str | None,
    typer.Option("--consumer", metavar="NAME_OR_FILE", help="The stream. By default, the one that filled the store."),
]
PointingSiteOption = Annotated[
    str | None,
    typer.Option("--observatory", metavar="CODE", help="Point from this MPC site. By default, the home site."),
]


def site_code(text: str | None) -> str | None:
    from thor_stream.astro.sites import site

    return site(text.strip().upper()).code if text is not None else None


def say(text: str) -> None:
    typer.echo(printable(text))


def consumer_of(store: "Store", name_or_file: str | None) -> "Consumer":
    from thor_stream.ingest.consumer import Consumer, load_consumer

    if name_or_file:
        return load_consumer(name_or_file)
    last_used = store.get_meta("consumer")
    return Consumer.model_validate(last_used) if last_used else load_consumer()


def vetting_of(store: "Store", config: Path | None) -> "VettingSettings":
    from thor_stream.service.kept_settings import settings_of

    return settings_of(store, config).vetting


def grader_of(store: "Store", config: Path | None, consumer: str | None = None) -> "Grader":
    from thor_stream.output.candidates import Grader

    return Grader(store, vetting_of(store, config), consumer_of(store, consumer).ades.trk_sub_prefix)


def graded_in(
    store: "Store",
    config: Path | None,
    consumer: str | None = None,
    orbits: list[str] | None = None,
    live_only: bool = False,
) -> "Graded":
    """All live orbits, or those that the user named."""
    from thor_stream.output.candidates import find_orbit, read_graded

    prefix = consumer_of(store, consumer).ades.trk_sub_prefix
    orbit_ids = None if orbits is None else [find_orbit(store, text, prefix) for text in orbits]
    graded = read_graded(store, vetting_of(store, config), prefix, orbit_ids)
    ended = graded.orbits["orbit_id"][graded.orbits["state"] == "withdrawn"]
    if live_only and len(ended):
        raise InputError(f"Orbit {ended.iloc[0]} was rejected or withdrawn. See `thor-stream show {ended.iloc[0]}`.")
    return graded
