"""`settings`, `relink` and `backfill`."""

from pathlib import Path
from typing import Annotated

import typer

from thor_stream.cli import options
from thor_stream.cli.console import progress_display
from thor_stream.cli.graded import say
from thor_stream.cli.reading import Reading, reads_tables


def register(app: typer.Typer) -> None:
    for command in (settings, relink, reads_tables(backfill)):
        app.command()(command)


def settings(
    store: options.StoreOption,
    given: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Keep this setting. Repeatable.")
    ] = None,
    reset: Annotated[
        list[str] | None, typer.Option("--reset", metavar="NAME", help="Back to its default, or `all`. Repeatable.")
    ] = None,
    config: options.ConfigOption = None,
) -> None:
    """Print the settings that a store keeps, or change them.

    Every command on the store starts from them. What is given to replay, sweep, serve, relink, backfill or this command
    is kept, but for the sections kafka, events, monitoring, schedule and table.

    \b
    Example:
      thor-stream settings --store survey.sqlite --set observing.site=H21 --reset window.nights
    """
    import json

    from thor_stream.service import kept_settings
    from thor_stream.store.database import open_store

    is_change = bool(given or reset or config)
    with open_store(store, write=is_change) as opened:
        if is_change:
            kept_settings.change(opened, config, dict(map(kept_settings.assignment, given or ())), reset or ())
        kept = kept_settings.kept(opened)
    say("\n".join(f"{name} = {json.dumps(value)}" for name, value in kept.items()) or "All settings are the defaults.")


def relink(
    store: options.StoreOption,
    first: options.FirstNightOption = None,
    last: options.LastNightOption = None,
    window: Annotated[int | None, typer.Option("--window", min=3, metavar="NIGHTS", help="A new length.")] = None,
    step: options.StepOption = 1,
    population: options.PopulationOption = None,
    config: options.ConfigOption = None,
    workers: options.WorkersOption = None,
) -> None:
    """Search the unlinked detections of the window and the archive again, as with new settings.

    Orbits keep their ids, and decisions and what was sent stay. The store keeps the new settings.

    \b
    Example:
      thor-stream relink --store survey.sqlite --population near-earth
    """
    from thor_stream.linking.parallel import Threads
    from thor_stream.service.desk import relinking
    from thor_stream.service.desk.opening import Desk
    from thor_stream.store.database import open_store

    nights = options.night_from("--from", first), options.night_from("--to", last)
    chosen = options.settings_from(config, population, False, store, window__nights=window)
    with open_store(store, write=True) as opened, progress_display() as progress:
        done = relinking.relink(Desk(opened, chosen), Threads(workers), progress, *nights, step)
    say("\n".join([str(done), *done.notes]))


def backfill(
    reading: Reading,
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="Tables, files of alerts, or folders.")],
    store: options.StoreOption,
    step: options.StepOption = 1,
    consumer: Annotated[
        str | None, typer.Option("--consumer", metavar="NAME_OR_FILE", help="The alerts' stream, if not the store's.")
    ] = None,
    config: options.ConfigOption = None,
    workers: options.WorkersOption = None,
) -> None:
    """Take in nights older than the window, and link them to each other and to the store's orbits.

    The window stays where it is. What is left unlinked goes to the archive. If it is stopped, run it again.

    \b
    Example:
      thor-stream backfill august.parquet --store survey.sqlite
    """
    from thor_stream.cli.graded import consumer_of
    from thor_stream.linking.parallel import Threads
    from thor_stream.service.desk import relinking
    from thor_stream.service.desk.opening import Desk
    from thor_stream.store.database import open_store

    chosen = options.settings_from(config, store=store)
    chosen = chosen.model_copy(update={"table": reading(chosen.table)})
    with open_store(store, write=True) as opened, progress_display() as progress:
        desk = Desk(opened, chosen, consumer_of(opened, consumer))
        done = relinking.backfill(desk, paths, Threads(workers), progress, step)
    say("\n".join([*done.notes, str(done)]))
