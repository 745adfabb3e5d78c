"""thor-stream inject."""

from pathlib import Path
from typing import Annotated

import typer

from thor_stream.cli import options
from thor_stream.cli.console import progress_display
from thor_stream.cli.graded import say
from thor_stream.cli.reading import Reading, reads_tables
from thor_stream.errors import InputError


def register(app: typer.Typer) -> None:
    app.command()(reads_tables(inject))


def inject(
    reading: Reading,
    out: options.FolderOption,
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="A table of detections.")] = None,
    store: Annotated[Path | None, typer.Option("--store", metavar="FILE", help="Use a store's detections.")] = None,
    first: options.FirstNightOption = None,
    last: options.LastNightOption = None,
    count: Annotated[int, typer.Option("--objects", min=1, max=100_000, metavar="N", help="How many in all.")] = 1000,
    classes: Annotated[
        list[str] | None,
        typer.Option("--class", metavar="CLASS", help="As main-belt, near-earth or trans-neptunian. Repeatable."),
    ] = None,
    limiting_mag: Annotated[
        float | None, typer.Option("--limiting-mag", metavar="V", help="In place of each exposure's own depth.")
    ] = None,
    seed: Annotated[int, typer.Option("--seed", min=0)] = 0,
    population: options.PopulationOption = None,
    config: options.ConfigOption = None,
    workers: options.WorkersOption = None,
) -> None:
    """Put simulated objects into your own exposures, link them, and report completeness.

    The nights, by default a store's window or the whole table, are linked as one window with the store's settings. The
    store is not changed. It writes completeness.csv, by class, magnitude and rate, and injected.csv, by object.

    \b
    Example:
      thor-stream inject --store survey.sqlite --out completeness --objects 2000
    """
    if (file is None) == (store is None):
        raise InputError("Give either a table of detections or --store, and not both.")
    from thor_stream.api import completeness
    from thor_stream.linking.parallel import Threads
    from thor_stream.output import listings, tables

    settings = options.settings_from(config, population, False, store)
    settings = settings.model_copy(update={"table": reading(settings.table)})
    files = {"completeness.csv": completeness.SUMMARY_COLUMNS, "injected.csv": completeness.OBJECT_COLUMNS}
    nights = options.night_from("--from", first), options.night_from("--to", last)
    own = completeness.of_table(file, settings, *nights) if file else completeness.of_store(store, settings, *nights)
    options.make_folder(out, files, reads=[file, config])
    with progress_display() as progress:
        found = completeness.measure(own, settings, count, classes, limiting_mag, seed, Threads(workers), progress)
    for name, table in zip(files, (found.summary, found.objects)):
        tables.write_table(table, out / name)
    say("\n".join([listings.as_table(found.summary, listings.COMPLETENESS), *found.notes]))
