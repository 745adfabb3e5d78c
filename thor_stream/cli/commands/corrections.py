"""`drop`, `pin`, `merge` and `split`."""

from typing import Annotated

import typer

from thor_stream.cli.changes import DryRun, Name, Note, tell
from thor_stream.cli.options import StoreOption, night_from

ObsIds = Annotated[list[str], typer.Argument(metavar="OBS_ID...", help="As `show` lists them.")]
_NEGATIVE_IDS = {"ignore_unknown_options": True}  # an id that another site had first is stored as its negative


def register(app: typer.Typer) -> None:
    for command in (drop, pin, merge, split):
        app.command(context_settings=_NEGATIVE_IDS)(command)


def drop(orbit: Name, obs_ids: ObsIds, store: StoreOption, note: Note = "", dry_run: DryRun = False) -> None:
    """Take observations out of an orbit, and fit it again. No run gives them back to it.

    \b
    Example:
      thor-stream drop 1 1353118993115010000 --store survey.sqlite --note "blended with a star"
    """
    from thor_stream.service.desk import corrections
    from thor_stream.service.desk.opening import open_desk

    with open_desk(store, write=True) as desk:
        tell(corrections.drop(desk, orbit, obs_ids, note, dry_run), dry_run)


def pin(orbit: Name, obs_ids: ObsIds, store: StoreOption, note: Note = "", dry_run: DryRun = False) -> None:
    """Keep observations in an orbit however they fit. They may be its own, or unlinked.

    \b
    Example:
      thor-stream pin 1 1353118993115010000 --store survey.sqlite
    """
    from thor_stream.service.desk import corrections
    from thor_stream.service.desk.opening import open_desk

    with open_desk(store, write=True) as desk:
        tell(corrections.pin(desk, orbit, obs_ids, note, dry_run), dry_run)


def merge(
    orbit: Name,
    other: Annotated[str, typer.Argument(metavar="OTHER")],
    store: StoreOption,
    note: Note = "",
    dry_run: DryRun = False,
) -> None:
    """Make one orbit of two, if one fits both. It has the older id, and answers to both ids and all their names.

    \b
    Example:
      thor-stream merge 1 7 --store survey.sqlite
    """
    from thor_stream.service.desk import corrections
    from thor_stream.service.desk.opening import open_desk

    with open_desk(store, write=True) as desk:
        tell(corrections.merge(desk, orbit, other, note, dry_run), dry_run)


def split(
    orbit: Name,
    store: StoreOption,
    obs_ids: Annotated[list[str] | None, typer.Argument(metavar="[OBS_ID...]", help="Those of the new orbit.")] = None,
    first: Annotated[
        str | None, typer.Option("--from", metavar="DATE", help="In place of ids: all from this night on.")
    ] = None,
    note: Note = "",
    dry_run: DryRun = False,
) -> None:
    """Make a new orbit of some of an orbit's observations. The rest keep its id and names. No run joins them again.

    \b
    Example:
      thor-stream split 1 --from 2020-09-20 --store survey.sqlite
    """
    from thor_stream.service.desk import corrections
    from thor_stream.service.desk.opening import open_desk

    with open_desk(store, write=True) as desk:
        tell(corrections.split(desk, orbit, obs_ids or (), night_from("--from", first), note, dry_run), dry_run)
