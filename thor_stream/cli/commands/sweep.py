"""thor-stream sweep."""

import math
from pathlib import Path
from typing import Annotated

import typer

from thor_stream.cli import options, table_options
from thor_stream.cli.commands.status import describe
from thor_stream.cli.console import progress_display


def register(app: typer.Typer) -> None:
    app.command()(sweep)


def sweep(
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="Tables, files of alerts, or folders.")],
    store: options.StoreOption,
    first: options.FirstNightOption = None,
    last: options.LastNightOption = None,
    window: Annotated[
        int | None, typer.Option("--window", min=3, metavar="NIGHTS", help="The window's length.", show_default="15")
    ] = None,
    step: options.StepOption = 1,
    archive: Annotated[
        bool | None,
        typer.Option(
            "--archive/--no-archive", help="Keep unlinked detections, for later orbits to find.", show_default="archive"
        ),
    ] = None,
    consumer: options.ConsumersOption = None,
    schemas: options.SchemasOption = None,
    config: options.ConfigOption = None,
    workers: options.WorkersOption = None,
    scheduler: options.SchedulerOption = None,
    population: options.PopulationOption = None,
    include_known: options.IncludeKnownOption = False,
    keep_going: Annotated[
        bool, typer.Option("--keep-going", help="Link past a damaged tarball, without waiting for its repair.")
    ] = False,
    column: table_options.Columns = None,
    time_scale: table_options.TimeScale = None,
    sigma_arcsec: table_options.SigmaArcsec = None,
    observatory: table_options.Observatory = None,
    exposure_start: table_options.ExposureStart = None,
    exposure_seconds: table_options.ExposureSeconds = None,
    skip_bad_rows: table_options.SkipBadRows = False,
    reported: table_options.Reported = False,
) -> None:
    """Slide the window over an archive of any length.

    Tables may be in any order. Each new orbit searches the nights behind the window too, and the orbits of one object
    are merged. A night has the date of the morning on which it ends. If it is stopped, the same command carries on.

    \b
    Example:
      thor-stream sweep detections.parquet --store archive.sqlite --from 2020-01-01 --to 2021-12-31
      thor-stream sweep fink-download/ --store rubin.sqlite --consumer fink-rubin
    """
    from thor_stream.backends.cluster import open_runner
    from thor_stream.service import sweep as service
    from thor_stream.service.kept_settings import keep
    from thor_stream.service.status import read_status
    from thor_stream.store.database import own_store

    chosen = {"window__nights": window, "window__archive": archive}
    settings = options.settings_from(config, population, include_known, store, **chosen)
    if "archive" not in settings.window.model_fields_set:
        settings = settings.model_copy(update={"window": settings.window.model_copy(update={"archive": True})})
    reading = (column, time_scale, sigma_arcsec, observatory, exposure_start, exposure_seconds, skip_bad_rows)
    settings = settings.model_copy(update={"table": table_options.table_settings(settings.table, *reading, reported)})
    streams = options.consumers_from(consumer, schemas)
    nights = (options.night_from("--from", first) or -math.inf, options.night_from("--to", last) or math.inf)
    # A mistake in these should not leave an empty store behind.
    service.check_range(settings, nights, step)
    files = service.find_inputs(paths, streams, settings.table.columns).files
    with open_runner(workers, scheduler) as runner, own_store(store, "sweep") as owned, progress_display() as progress:
        keep(owned, settings)
        service.sweep(
            files, owned, streams, settings, runner, progress, nights=nights, step=step, keep_going=keep_going
        )
        facts = read_status(owned)
    typer.echo(describe(facts | {"writer": None}))
