"""thor-stream link."""

import gc
import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from thor_stream.cli import options, table_options
from thor_stream.cli.console import log, printable, progress_display
from thor_stream.effort import limits_warning, swamped_note
from thor_stream.errors import InputError

if TYPE_CHECKING:
    from thor_stream.api import Linked


def register(app: typer.Typer) -> None:
    app.command()(link)


def link(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table of detections.")],
    out: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="Where to write the orbits and linkages.")
    ] = None,
    store: Annotated[
        Path | None, typer.Option("--store", metavar="FILE", help="Keep the result here, for report, show and export.")
    ] = None,
    population: options.PopulationOption = None,
    test_orbits: Annotated[
        Path | None, typer.Option("--test-orbits", metavar="FILE", help="Use these test orbits in place of the grid.")
    ] = None,
    false_links: Annotated[
        bool, typer.Option("--false-links", help="Search again with the nights scrambled, and count chance orbits.")
    ] = False,
    config: options.ConfigOption = None,
    workers: options.WorkersOption = None,
    scheduler: options.SchedulerOption = None,
    column: table_options.Columns = None,
    time_scale: table_options.TimeScale = None,
    sigma_arcsec: table_options.SigmaArcsec = None,
    observatory: table_options.Observatory = None,
    exposure_start: table_options.ExposureStart = None,
    exposure_seconds: table_options.ExposureSeconds = None,
    skip_bad_rows: table_options.SkipBadRows = False,
    reported: table_options.Reported = False,
) -> None:
    """Find the orbits in one table of detections.

    Writes DIR/orbits.csv, DIR/linkages.csv and, with the counts and times of each stage, DIR/run.json. The store is
    a new one, or one that holds only a catalogue. For more than a few weeks of data, use sweep.

    \b
    Example:
      thor-stream link detections.csv --out results
      thor-stream link detections.csv --store mine.sqlite
    """
    if out is None and store is None:
        raise InputError("Say where the result goes: --out DIR for tables, --store FILE for a store, or both.")
    with _without_collection():
        from thor_stream import api
        from thor_stream.output.doubts import horizon_warnings, impact_warnings

    chosen = {"test_orbits__file": test_orbits, "search__measure_false_links": false_links or None}
    settings = options.settings_from(config, population, False, store, **chosen)
    reading = (column, time_scale, sigma_arcsec, observatory, exposure_start, exposure_seconds, skip_bad_rows)
    settings = settings.model_copy(update={"table": table_options.table_settings(settings.table, *reading, reported)})
    if out is not None:
        if out.exists() and not out.is_dir():
            raise InputError(f"--out {out} is a file. Name a folder, which is made if need be.")
        _guard(out, [file, settings.test_orbits.file, config], store)
        out.mkdir(parents=True, exist_ok=True)
    with progress_display() as progress:
        linked = api.link(file, settings, workers=workers, scheduler=scheduler, progress=progress, store=store)
    if out is not None:
        _write(linked, out)

    for note in linked.notes:
        typer.echo(printable(note))
    place = printable(str(out / "orbits.csv" if out else store))
    typer.echo(
        f"{len(linked.orbits):,} orbits from {len(linked.linkages):,} of {linked.counts['pool']:,} detections; "
        f"{linked.orbits['vetted'].sum():,} pass vetting. They are in {place}."
    )
    if store is not None:
        typer.echo(printable(f"To look through them: thor-stream report --store {store} --out report"))
    # A store's run has logged its own warnings.
    for warning in (
        *(() if store else linked.warnings),
        *impact_warnings(linked.orbits),
        *horizon_warnings(linked.orbits),
    ):
        log.warning("%s", warning)
    _tell_of_limits_and_chance(linked.counts)


@contextmanager
def _without_collection() -> Iterator[None]:
    """Imports make no garbage, and searching their objects for it is a fifth of a small table's time."""
    modules = len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > modules:
            gc.freeze()
        gc.enable()


def _guard(out: Path, reads: list[Path | None], store: Path | None) -> None:
    from thor_stream.files import guard_output
    from thor_stream.output.tables import guard_table

    if store and store.resolve() in [(out / name).resolve() for name in ("orbits.csv", "linkages.csv", "run.json")]:
        raise InputError(f"--store {store} is one of the files that --out gets. Give the store another name.")
    guard_table(out / "orbits.csv", reads=reads)
    guard_table(out / "linkages.csv", reads=reads)
    guard_output(out / "run.json", reads=reads, marks=[b'{\n  "notes": ['])


def _write(linked: "Linked", out: Path) -> None:
    from thor_stream.output.tables import atomic_file, write_table

    write_table(linked.orbits, out / "orbits.csv")
    write_table(linked.linkages, out / "linkages.csv")
    with atomic_file(out / "run.json") as record:
        facts = {name: getattr(linked, name) for name in ("notes", "warnings", "counts", "seconds")}
        facts["site_errors"] = [site._asdict() for site in linked.site_errors]
        record.write(json.dumps(facts, indent=2).encode())


def _tell_of_limits_and_chance(counts: dict[str, int]) -> None:
    if warning := limits_warning(counts):
        log.warning("%s", warning)
    if note := swamped_note(counts):
        typer.echo(note)
    if "chance_orbits" in counts:
        prefix = "chance_orbits_from_"
        steps = [f"{name.removeprefix(prefix)}: {count:,}" for name, count in counts.items() if name.startswith(prefix)]
        typer.echo(f"Chance alone gives {counts['chance_orbits']:,}. From each significance up, {', '.join(steps)}.")
