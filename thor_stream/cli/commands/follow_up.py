"""`add`, `identify`, `precover` and `fit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from thor_stream.cli.changes import DryRun, Note, tell
from thor_stream.cli.console import log, progress_display
from thor_stream.cli.graded import say
from thor_stream.cli.options import ConfigOption, FolderOption, StoreOption, make_folder, settings_from
from thor_stream.cli.reading import Reading, TableFile, reads_tables
from thor_stream.errors import ThorStreamError

if TYPE_CHECKING:
    import pandas as pd

    from thor_stream.output.listings import Layout

Out = Annotated[Path | None, typer.Option("--out", metavar="FILE", help="Write the rows, as CSV or Parquet.")]
_MOST_PRINTED = 50


def register(app: typer.Typer) -> None:
    for command in (reads_tables(add), reads_tables(identify), precover, reads_tables(fit)):
        app.command()(command)


def add(
    reading: Reading,
    file: TableFile,
    store: StoreOption,
    orbit: Annotated[
        str | None, typer.Option("--orbit", metavar="ORBIT", help="All rows are this orbit's or lead's.")
    ] = None,
    reported: Annotated[
        bool, typer.Option("--reported", help="Their observer has sent them to the MPC, so we never will.")
    ] = False,
    dry_run: DryRun = False,
    note: Note = "",
    out: Out = None,
    config: ConfigOption = None,
) -> None:
    """Take in follow-up observations, of any date. The window does not move.

    A row goes to the orbit or lead that the file names, or else to the one that its position shows. One of an exposure
    that the store has replaces the old position, and a copy is not stored twice. A row that fits nothing is not stored.
    Rows without errors get 0.5 arcsec. `undo` takes the file back out.

    \b
    Example:
      thor-stream add follow-up.obs --store survey.sqlite --dry-run
      thor-stream add positions.csv --store survey.sqlite --orbit L12 --observatory H21
    """
    from thor_stream.output import listings, tables
    from thor_stream.service.desk import adding
    from thor_stream.service.desk.opening import open_desk

    if out is not None:
        tables.guard_table(out, reads=[file, config], columns=adding.ADDED_COLUMNS)
    with open_desk(store, config, write=True) as desk:
        table = reading(desk.settings.table)
        table = table.model_copy(update={"reported": True}) if reported else table
        added = adding.add(desk, file, orbit, table, note=note, dry_run=dry_run)
    _log(file, added.notes)
    _print(added.observations, listings.ADDED, None)
    tell(added.change, dry_run)
    if added.observations["outcome"].isin(["missed", "unmatched"]).any():
        say("What missed or is unmatched is not stored. Check its time, site and errors, or give --orbit.")
    if out is not None:
        tables.write_table(added.observations, out)


def identify(
    reading: Reading, file: TableFile, store: StoreOption, out: Out = None, config: ConfigOption = None
) -> None:
    """Say whose observations are, by position: an orbit's, a catalogue object's or a lead's.

    The store is not changed. --out has a row for each observation that has an owner.

    \b
    Example:
      thor-stream identify tonight.obs --store survey.sqlite --out whose.csv
    """
    from thor_stream.output import listings, tables
    from thor_stream.service.desk import identifying
    from thor_stream.service.desk.opening import open_desk

    if out is not None:
        tables.guard_table(out, reads=[file, config], columns=identifying.IDENTIFIED_COLUMNS)
    with open_desk(store, config) as desk:
        rows, notes = identifying.identify(desk, file, reading(desk.settings.table))
    _log(file, notes)
    owned = rows[rows["orbit_id"].notna()]
    _print(rows, listings.IDENTIFIED, _MOST_PRINTED if out else None)
    say(f"{len(owned):,} of {len(rows):,} observations belong to {owned['orbit_id'].nunique():,} object(s).")
    if out is not None:
        tables.write_table(owned.infer_objects(), out)


def precover(
    file: Annotated[Path, typer.Argument(metavar="ORBITS", help="A file of orbits, as `ephemeris` reads them.")],
    store: StoreOption,
    out: Out = None,
    nights_out: Annotated[
        Path | None, typer.Option("--nights-out", metavar="FILE", help="Write the nights that covered each path.")
    ] = None,
    orbit: Annotated[
        list[str] | None, typer.Option("--orbit", metavar="ID", help="Only this orbit of the file. Repeatable.")
    ] = None,
    uncertainty_arcsec: Annotated[
        float, typer.Option("--uncertainty-arcsec", help="Across the track, of an orbit that has no covariance.")
    ] = 5.0,
    adopt: Annotated[bool, typer.Option("--adopt", help="Make each a stored orbit, fitted to its detections.")] = False,
    note: Note = "",
    config: ConfigOption = None,
) -> None:
    """Find outside orbits' detections in the pool, the archive and other orbits.

    It also names the nights that have detections within a degree of each path: there the object was not seen, and on
    all others it was not covered. Without --adopt, the store is not changed.

    \b
    Example:
      thor-stream precover 2020AB.txt --store survey.sqlite --out found.csv
    """
    from thor_stream.ingest.catalogs.orbit_files import read_orbits
    from thor_stream.output import listings, tables
    from thor_stream.service.desk import precovery
    from thor_stream.service.desk.opening import open_desk
    from thor_stream.service.predictions import select_listed

    outs = [(out, precovery.FOUND_COLUMNS), (nights_out, precovery.NIGHT_COLUMNS)]
    if out is not None and nights_out is not None and out.resolve() == nights_out.resolve():
        raise ThorStreamError(f"{out} is given twice, and one file would overwrite the other. Choose another name.")
    for path, columns in outs:
        if path is not None:
            tables.guard_table(path, reads=[file, config], columns=columns)
    outside = select_listed(read_orbits(file), orbit or [], file)
    with open_desk(store, config, write=adopt) as desk, progress_display() as progress:
        found, nights, change = precovery.precover(
            desk, outside, uncertainty_arcsec, adopt=adopt, note=note, progress=progress
        )
    for name in outside["orbit_id"].tolist()[: _MOST_PRINTED if out else None]:
        own = found[found["orbit_id"] == name]
        say(f"{name}: {len(own):,} detections.")
        _print(own, listings.PRECOVERED, _MOST_PRINTED if out else None)
        covered = nights[nights["orbit_id"] == name]
        for outcome, some in covered.groupby("outcome"):
            say(f"  {str(outcome).capitalize()} on {len(some):,} night(s): {_few(some['date'].tolist())}.")
        say(f"  No {'other ' * bool(len(covered))}night has a detection near its path: there it was not covered.")
    if len(outside) > 1:
        say(f"{len(found):,} detections of {found['orbit_id'].nunique():,} of {len(outside):,} orbits.")
    if change is not None:
        tell(change)
    for (path, _), table in zip(outs, (found, nights)):
        if path is not None:
            tables.write_table(table, path)


def fit(reading: Reading, file: TableFile, out: FolderOption, config: ConfigOption = None) -> None:
    """Fit an orbit to each name in a file, on arcs from two nights to decades.

    It writes orbits.csv, linkages.csv with each row's residuals and `outlier`, and unfitted.csv with the reasons. A
    file that has no names is one object. Each site's errors are learned from its residuals.

    \b
    Example:
      thor-stream fit astrometry.obs --out fitted
    """
    from thor_stream import api
    from thor_stream.output import doubts, listings, tables

    settings = settings_from(config)
    settings = settings.model_copy(update={"table": reading(settings.table)})
    columns = {"orbits": (), "linkages": (), "unfitted": ("name", "n_obs", "reason")}
    make_folder(out, {f"{name}.csv": own for name, own in columns.items()}, reads=[file, config])
    with progress_display() as progress:
        fitted = api.fit(file, settings, progress=progress)
    for name in columns:
        tables.write_table(getattr(fitted, name), out / f"{name}.csv")
    _log(file, fitted.notes)
    _print(fitted.orbits, listings.FITTED, _MOST_PRINTED)
    for name, reason in fitted.unfitted[["name", "reason"]].to_numpy()[:_MOST_PRINTED]:
        say(f"{name} has no orbit. {reason}")
    say(f"{len(fitted.orbits):,} of {len(fitted.orbits) + len(fitted.unfitted):,} names have an orbit, in {out}.")
    for warning in doubts.impact_warnings(fitted.orbits):
        log.warning("%s", warning)


def _log(file: Path, notes: list[str]) -> None:
    for note in notes:
        log.info("%s: %s", file.name, note)


def _print(rows: "pd.DataFrame", layout: "Layout", most: int | None) -> None:
    from thor_stream.output.listings import as_table
    from thor_stream.output.times import iso_seconds

    if len(shown := rows.iloc[:most]):
        say(as_table(shown.assign(utc=iso_seconds(shown["mjd_utc"])) if "mjd_utc" in shown else shown, layout))
    if len(shown) < len(rows):
        say(f"  ... and {len(rows) - len(shown):,} more.")


def _few(dates: list[str]) -> str:
    return ", ".join(dates if len(dates) <= 30 else [*dates[:10], "...", *dates[-10:]])
