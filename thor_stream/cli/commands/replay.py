"""The replay command."""

from pathlib import Path
from typing import Annotated

import typer

from thor_stream.cli import options
from thor_stream.cli.commands.status import describe
from thor_stream.cli.console import progress_display


def register(app: typer.Typer) -> None:
    app.command()(replay)


def replay(
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="Tarballs, files of alerts, or folders.")],
    store: options.StoreOption,
    consumer: options.ConsumersOption = None,
    schemas: options.SchemasOption = None,
    config: options.ConfigOption = None,
    workers: options.WorkersOption = None,
    population: options.PopulationOption = None,
    include_known: options.IncludeKnownOption = False,
    keep_going: Annotated[
        bool, typer.Option("--keep-going", help="Link past a damaged file, without waiting for its repair.")
    ] = False,
) -> None:
    """Turn files of alerts into orbits, night by night.

    It gives what the daemon would have given. If it is stopped, the same command carries on.

    \b
    Example:
      thor-stream replay ztf_public_202009*.tar.gz --store survey.sqlite
    """
    from thor_stream.ingest.sources import find_sources
    from thor_stream.store.database import own_store

    settings = options.settings_from(config, population, include_known, store)
    streams = options.consumers_from(consumer, schemas)
    # A wrong path should not leave an empty store behind.
    files = [file for source in find_sources(paths, streams) for file in source.paths]
    with own_store(store, "replay") as owned, progress_display() as progress:
        from thor_stream.linking.parallel import Threads
        from thor_stream.service import replay as service
        from thor_stream.service.kept_settings import keep
        from thor_stream.service.status import read_status

        keep(owned, settings)
        service.replay(files, owned, streams, settings, Threads(workers), progress, keep_going=keep_going)
        facts = read_status(owned)
    typer.echo(describe(facts | {"writer": None}))
