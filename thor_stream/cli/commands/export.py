"""`export orbits` and `export linkages`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from thor_stream.cli.graded import grader_of, say
from thor_stream.cli.options import ConfigOption, StoreOption
from thor_stream.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


exports = typer.Typer(no_args_is_help=True, rich_markup_mode=None)

TableOut = Annotated[Path, typer.Option("--out", metavar="FILE", help="Ends in .csv, .csv.gz, .tsv or .parquet.")]
OnlyCandidates = Annotated[bool, typer.Option("--candidates", help="Only orbits that passed vetting or were accepted.")]


def register(app: typer.Typer) -> None:
    exports.callback()(_export)
    for command in (orbits, linkages):
        exports.command()(command)
    app.add_typer(exports, name="export")


def _export() -> None:
    """Write orbits, linkages or a submission to the MPC.

    \b
    Example:
      thor-stream export orbits --store survey.sqlite --out orbits.csv
    """


def orbits(store: StoreOption, out: TableOut, candidates: OnlyCandidates = False, config: ConfigOption = None) -> None:
    """Write each live orbit: state, elements, covariance, fit and grade.

    \b
    Example:
      thor-stream export orbits --store survey.sqlite --out orbits.csv
    """
    from thor_stream.output import exports, tables
    from thor_stream.output.mpc.submission import counted
    from thor_stream.store.database import open_store

    tables.table_ending(out)
    check_apart(store, out)
    with open_store(store) as opened, opened.snapshot():
        rows = tables.write_table_chunks(exports.orbit_chunks(grader_of(opened, config), candidates), out)
    say(f"Wrote {counted(rows, 'orbit')} to {out}.")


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
