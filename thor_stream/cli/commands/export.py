"""`export orbits`, `linkages`, `astrometry` and `unlinked`."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from thor_stream.cli.graded import grader_of, say
from thor_stream.cli.options import ConfigOption, FirstNightOption, LastNightOption, StoreOption, night_from
from thor_stream.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


exports = typer.Typer(no_args_is_help=True, rich_markup_mode=None)

TableOut = Annotated[Path, typer.Option("--out", metavar="FILE", help="Ends in .csv, .csv.gz, .tsv or .parquet.")]
OnlyCandidates = Annotated[bool, typer.Option("--candidates", help="Only orbits that passed vetting or were accepted.")]


class OrbitFormat(StrEnum):
    TABLE = "table"
    MPCORB = "mpcorb"


def register(app: typer.Typer) -> None:
    exports.callback()(_export)
    for command in (orbits, linkages, astrometry, unlinked):
        exports.command()(command)
    app.add_typer(exports, name="export")


def _export() -> None:
    """Write orbits, linkages or a submission to the MPC.

    \b
    Example:
      thor-stream export orbits --store survey.sqlite --out orbits.csv
    """


def orbits(
    store: StoreOption,
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="A table's ending picks its format, as .csv.")],
    candidates: OnlyCandidates = False,
    orbit: Annotated[list[str] | None, typer.Option("--orbit", metavar="NAME", help="Only this. Repeatable.")] = None,
    epoch: Annotated[
        str | None, typer.Option("--epoch", metavar="TDB", help="Carry them to this date or MJD, with the planets.")
    ] = None,
    form: Annotated[OrbitFormat, typer.Option("--format", help="mpcorb is the MPC's one line.")] = OrbitFormat.TABLE,
    config: ConfigOption = None,
) -> None:
    """Write each live orbit: state, elements, covariance, fit and grade.

    An MPCORB line's epoch is at 0 h, by default on the day nearest the orbit's own.

    \b
    Example:
      thor-stream export orbits --store survey.sqlite --out orbits.csv
      thor-stream export orbits --store survey.sqlite --out mine.dat --format mpcorb --epoch 2020-12-17 --orbit 1
    """
    from thor_stream.output import mpcorb, tables
    from thor_stream.output.mpc.submission import counted
    from thor_stream.service.desk.exporting import at_epoch, exported_orbits
    from thor_stream.service.desk.opening import open_desk
    from thor_stream.service.times import mjd_from

    check_apart(store, out)
    epoch_tdb, rows, left_out = None if epoch is None else mjd_from(epoch, "--epoch"), 0, list[int]()
    if form is OrbitFormat.TABLE:
        tables.guard_table(out, reads=[config])
    elif epoch_tdb is not None and epoch_tdb % 1:
        raise InputError(f"--epoch {epoch}: an MPCORB line's epoch is at 0 h. Give a date, or a whole MJD.")
    with open_desk(store, config) as desk, desk.store.snapshot():
        parts = exported_orbits(desk, orbit or (), candidates, epoch_tdb)
        if form is OrbitFormat.TABLE:
            rows = tables.write_table_chunks(parts, out)
        else:
            with tables.atomic_file(out, marks=[mpcorb.MARK]) as file:
                for part in parts:
                    part = part if epoch else at_epoch(part, part["mjd_tdb"].round().to_numpy())
                    has_line = mpcorb.has_line(part)
                    file.write(mpcorb.lines(part[has_line]))
                    rows, left_out = rows + int(has_line.sum()), [*left_out, *part["orbit_id"][~has_line]]
    say(f"Wrote {counted(rows, 'orbit')} to {out}.")
    if left_out:
        some = ", ".join(map(str, left_out[:20]))
        say(
            f"Left out {counted(len(left_out), 'orbit')}, unbound or after an impact, which MPCORB cannot hold: {some}."
        )


def astrometry(
    orbit: Annotated[str, typer.Argument(metavar="ORBIT", help="An orbit or a lead, by any name that `show` takes.")],
    store: StoreOption,
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="Ends in .obs for 80 columns, .psv or .xml.")],
) -> None:
    """Write every observation of one orbit or lead, for a program such as Find_Orb.

    It is no submission: it needs no submitter, and holds nothing back.

    \b
    Example:
      thor-stream export astrometry 1 --store survey.sqlite --out orbit1.obs
    """
    from thor_stream.output.mpc.writers import format_of
    from thor_stream.output.tables import atomic_file
    from thor_stream.service.desk.opening import open_desk
    from thor_stream.service.mpc.offers import astrometry_text

    with open_desk(store) as desk:
        text = astrometry_text(desk, orbit, format_of(out))
    # Only an earlier copy may be replaced, which starts as this one does.
    with atomic_file(
        out, marks=[b"".join(text.splitlines(keepends=True)[: 1 if format_of(out) == "obs80" else 3])]
    ) as file:
        file.write(text)
    say(f"Wrote the observations of {orbit} to {out}.")


def unlinked(
    store: StoreOption,
    out: TableOut,
    cone: Annotated[
        tuple[float, float, float] | None, typer.Option("--cone", metavar="RA DEC RADIUS", help="In degrees.")
    ] = None,
    first: FirstNightOption = None,
    last: LastNightOption = None,
) -> None:
    """Write the detections that nothing holds, from the pool and the archive.

    \b
    Example:
      thor-stream export unlinked --store survey.sqlite --out left.csv --cone 10.5 -3 2 --from 2020-09-10
    """
    from thor_stream.output import tables
    from thor_stream.output.mpc.submission import counted
    from thor_stream.service.desk import exporting
    from thor_stream.service.desk.opening import open_desk

    tables.table_ending(out)
    with open_desk(store) as desk, desk.store.snapshot():
        parts = exporting.unlinked(desk, cone, night_from("--from", first), night_from("--to", last))
        rows = tables.write_table_chunks(parts, out)
    say(f"Wrote {counted(rows, 'detection')} to {out}.")


def linkages(
    store: StoreOption, out: TableOut, candidates: OnlyCandidates = False, config: ConfigOption = None
) -> None:
    """Write the observations of each orbit and catalogue object.

    \b
    Example:
      thor-stream export linkages --store survey.sqlite --out linkages.parquet
    """
    from thor_stream.output import exports, tables
    from thor_stream.output.mpc.submission import counted
    from thor_stream.store.database import open_store

    tables.table_ending(out)
    check_apart(store, out)
    objects = []

    def tallied(chunk: "pd.DataFrame") -> "pd.DataFrame":
        objects.append(chunk["orbit_id"].nunique())
        return chunk

    with open_store(store) as opened, opened.snapshot():
        chunks = exports.linkage_chunks(opened, grader_of(opened, config), candidates)
        rows = tables.write_table_chunks(map(tallied, chunks), out)
    say(f"Wrote {counted(rows, 'observation')} of {counted(sum(objects), 'object')} to {out}.")


def check_apart(*paths: Path | None) -> None:
    given = [path for path in paths if path]
    for i, path in enumerate(given):
        if any(path.expanduser().resolve() == earlier.expanduser().resolve() for earlier in given[:i]):
            raise InputError(f"{path} is given twice, and one file would overwrite the other. Choose another name.")
