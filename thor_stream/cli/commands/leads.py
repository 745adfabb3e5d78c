"""thor-stream leads, and `export leads`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from thor_stream.cli import options, table_options
from thor_stream.cli.commands.export import TableOut, exports
from thor_stream.cli.console import log, printable, progress_display
from thor_stream.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_MOST_NAMED = 10


def register(app: typer.Typer) -> None:
    app.command()(leads)
    exports.command("leads")(export_leads)


def leads(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table of detections.")],
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="Where to write the leads and their members.")],
    as_named: Annotated[
        bool, typer.Option("--as-named", help="Link nothing: each name in the file, as in trkSub, is one lead.")
    ] = False,
    samples: Annotated[
        int, typer.Option("--samples", min=0, metavar="N", help="Also write N equally likely orbits of each lead.")
    ] = 0,
    population: options.PopulationOption = None,
    config: options.ConfigOption = None,
    workers: options.WorkersOption = None,
    column: table_options.Columns = None,
    time_scale: table_options.TimeScale = None,
    sigma_arcsec: table_options.SigmaArcsec = None,
    observatory: table_options.Observatory = None,
    exposure_start: table_options.ExposureStart = None,
    exposure_seconds: table_options.ExposureSeconds = None,
    skip_bad_rows: table_options.SkipBadRows = False,
) -> None:
    """Judge arcs that are too short for an orbit: real, near-Earth, about to hit?

    Links the table, and writes what no orbit holds as DIR/leads.csv and DIR/linkages.csv. DIR/samples.csv is a file of
    orbits, which `ephemeris` turns into a cloud of positions.

    \b
    Example:
      thor-stream leads tonight.csv --out leads
      thor-stream leads tracklets.obs --as-named --samples 200 --out leads
    """
    from thor_stream.ingest.tables.load import read_detections
    from thor_stream.linking.parallel import Threads
    from thor_stream.output.tables import guard_table, write_table
    from thor_stream.service.leads.tables import find_leads

    settings = options.settings_from(config, population)
    reading = (column, time_scale, sigma_arcsec, observatory, exposure_start, exposure_seconds, skip_bad_rows)
    if out.exists() and not out.is_dir():
        raise InputError(f"--out {out} is a file. Name a folder, which is made if need be.")
    paths = [out / f"{name}.csv" for name in ("leads", "linkages", "samples")][: 3 if samples else 2]
    for path in paths:
        guard_table(path, reads=[file])
    detections, notes = read_detections(file, table_options.table_settings(settings.table, *reading), named=as_named)
    with progress_display() as progress:
        names = detections["name"] if as_named else None
        found = find_leads(
            detections, settings, names=names, samples=samples, runner=Threads(workers), progress=progress
        )
    out.mkdir(parents=True, exist_ok=True)
    for table, path in zip(found, paths):
        write_table(table, path)
    for note in notes:
        typer.echo(printable(note))
    if len(found.orbits):
        typer.echo(f"{len(found.orbits):,} objects have orbits, and so are no leads. `thor-stream link` writes them.")
    _tell(found.leads, paths[0])


def export_leads(
    store: options.StoreOption,
    out: TableOut,
    worth_following: Annotated[bool, typer.Option("--worth-following", help="Only leads with a verdict.")] = False,
) -> None:
    """Write each live lead, most urgent first.

    \b
    Example:
      thor-stream export leads --store survey.sqlite --out leads.csv
    """
    from thor_stream.output.tables import guard_table, write_table
    from thor_stream.service.leads import list_leads
    from thor_stream.store.database import open_store

    guard_table(out, reads=[store])
    with open_store(store) as opened:
        table = list_leads(opened, worth_following=worth_following)
    write_table(table, out)
    _tell(table, out)


def _tell(table: "pd.DataFrame", path: Path) -> None:
    from thor_stream.service.leads.fates import in_words

    impactors, near = table[table["verdict"] == "impact"], int((table["verdict"] != "").sum())
    counts = f"{len(table):,} lead{'s' * (len(table) != 1)}: {near:,} worth following, of which {len(impactors):,}"
    typer.echo(printable(f"{counts} may hit the Earth. Written to {path}."))
    for note, count in table["note"][table["note"] != ""].value_counts().items():
        typer.echo(f"{count:,} of them: {note}.")
    for lead in impactors.head(_MOST_NAMED).to_dict("records"):
        log.warning("POSSIBLE IMPACT: %s", in_words(lead))
