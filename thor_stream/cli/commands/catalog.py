"""thor-stream catalog: known orbits."""

from pathlib import Path
from typing import Annotated

import typer

from thor_stream.cli.console import log, printable, progress_display
from thor_stream.cli.options import ConfigOption, StoreOption, WorkersOption, settings_from

_BAD_LINES_SHOWN, _MATCHES_SHOWN = 50, 500


def register(app: typer.Typer) -> None:
    catalog = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
    catalog.callback()(_catalog)
    catalog.command("import")(_import)
    app.add_typer(catalog, name="catalog")


def _catalog() -> None:
    """Keep a catalogue of known orbits in the store.

    \b
    Example:
      thor-stream catalog import MPCORB.DAT.gz --store survey.sqlite
    """


def _import(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Such as MPCORB.DAT, or any table of orbits.")],
    store: StoreOption,
    replace: Annotated[bool, typer.Option("--replace", help="Drop every entry that is not in this file.")] = False,
    config: ConfigOption = None,
    workers: WorkersOption = None,
) -> None:
    """Load known orbits, so that their detections stay out of the pool.

    An entry takes the place of one with the same designation, unless its epoch is earlier. Bad lines are reported by
    number and left out. The file may be gzipped. A daemon may go on running.

    \b
    Example:
      thor-stream catalog import MPCORB.DAT.gz --store survey.sqlite
    """
    from thor_stream.ingest.text import rereadable
    from thor_stream.linking.parallel import Threads
    from thor_stream.service import ranking
    from thor_stream.service.catalog_import import import_catalog
    from thor_stream.service.kept_settings import settings_of
    from thor_stream.store.database import open_store

    settings = settings_from(config, store=store)
    bad_lines = 0

    def report(message: str) -> None:
        nonlocal bad_lines
        bad_lines += 1
        if bad_lines <= _BAD_LINES_SHOWN:
            log.warning("%s", message)

    # The file comes first, so that a mistyped path leaves no new store behind.
    with rereadable(file), open_store(store, create=True) as opened, progress_display() as progress:
        summary = import_catalog(
            opened, file, settings.catalog, report, replace_all=replace, runner=Threads(workers), progress=progress
        )
        ranking.catch_up(opened, settings_of(opened).vetting)
    typer.echo(f"Imported {summary.written:,} orbits. The catalogue holds {summary.objects:,} objects.")
    if summary.read > summary.written:
        typer.echo(f"Kept {summary.read - summary.written:,} entries whose epoch is later than the file's.")
    if bad_lines:
        shown = f" (the first {_BAD_LINES_SHOWN} are named above)" if bad_lines > _BAD_LINES_SHOWN else ""
        typer.echo(f"Left out {bad_lines:,} bad line(s){shown}.")
    _tell_of_matches(summary.designations, summary.sent)


def _tell_of_matches(designations: dict[int, str], sent: dict[int, str]) -> None:
    """Every one that was sent is named."""
    if not designations:
        typer.echo("None of the store's orbits is in this file. `thor-stream precover` finds an orbit's detections.")
        return
    typer.echo(
        f"{len(designations):,} of the store's orbits are catalogue objects, and {len(sent):,} of those were sent to "
        "the MPC. They are marked as such, and go on growing."
    )
    unsent = sorted(designations.keys() - sent.keys())
    for orbit_id in [*sorted(sent), *unsent[:_MATCHES_SHOWN]]:
        standing = f"sent as {sent[orbit_id]}" if orbit_id in sent else "not sent"
        typer.echo(printable(f"  Orbit {orbit_id} is {designations[orbit_id]} ({standing})."))
    if len(unsent) > _MATCHES_SHOWN:
        typer.echo(f"  And {len(unsent) - _MATCHES_SHOWN:,} more that were not sent: `export orbits` has them all.")
