"""thor-stream ephemeris and thor-stream verify."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from thor_stream.cli.console import printable, progress_display
from thor_stream.cli.options import StoreOption, WorkersOption
from thor_stream.errors import InputError, ThorStreamError

OrbitOption = Annotated[list[str] | None, typer.Option("--orbit", metavar="ID", help="Only this orbit. Repeatable.")]
_PRINTED_COLUMNS = (
    *("orbit_id", "mjd_utc", "ra_deg", "dec_deg", "ra_rate_deg_day", "dec_rate_deg_day"),
    *("v_mag", "sigma_major_arcsec"),
)
_DISAGREEMENTS_SHOWN = 20


class Backend(StrEnum):
    BUILTIN = "builtin"
    OORB = "oorb"


def register(app: typer.Typer) -> None:
    app.command("ephemeris")(_ephemeris)
    app.command("verify")(_verify)


def _ephemeris(
    observatory: Annotated[str, typer.Option("--observatory", metavar="CODE", help="MPC code; 500 is the geocentre.")],
    mjd_utc: Annotated[list[float], typer.Option("--mjd-utc", metavar="MJD", help="A time. Repeatable.")],
    file: Annotated[Path | None, typer.Argument(metavar="[ORBITS]", help="A file of orbits.")] = None,
    store: Annotated[Path | None, typer.Option("--store", metavar="FILE", help="Use a store's orbits.")] = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help="CSV or Parquet. Without it, print the main columns.")
    ] = None,
    orbit: OrbitOption = None,
    backend: Annotated[Backend, typer.Option("--backend", help="oorb is OpenOrb, through pyoorb.")] = Backend.BUILTIN,
    two_body: Annotated[bool, typer.Option("--two-body", help="Leave out the planets.")] = False,
    workers: WorkersOption = None,
) -> None:
    """Predict positions, rates, magnitudes and uncertainty ellipses.

    ORBITS is a table of states or elements, or a file of the MPC, JPL or Lowell. Unless it says otherwise, they are
    heliocentric, in the ecliptic of J2000, in au, days and degrees.

    \b
    Example:
      thor-stream ephemeris orbits.csv --observatory I41 --mjd-utc 59130.3 --mjd-utc 59131.3 --out positions.csv
      thor-stream ephemeris --store survey.sqlite --orbit 1 --observatory I41 --mjd-utc 59130.3
    """
    if (file is None) == (store is None):
        raise InputError("Give either a table of orbits or --store, and not both.")
    from thor_stream.ingest.catalogs.orbit_files import read_orbits
    from thor_stream.linking.parallel import Threads
    from thor_stream.output.tables import table_ending, write_table_chunks
    from thor_stream.service.predictions import ephemeris_chunks, select_listed, select_stored
    from thor_stream.store.database import open_store

    if out is not None:
        table_ending(out)
        if file is not None and out.resolve() == file.resolve():
            raise InputError(f"--out {out} would overwrite the orbits. Give another file.")
    if store is not None:
        with open_store(store) as opened:
            orbits = select_stored(opened, orbit or [])
    elif file is not None:
        orbits = select_listed(read_orbits(file), orbit or [], file)
    with progress_display() as progress:
        options = {"n_body": not two_body, "use_oorb": backend is Backend.OORB}
        chunks = ephemeris_chunks(orbits, observatory.upper(), mjd_utc, Threads(workers), progress=progress, **options)
        if out is not None:
            typer.echo(f"Wrote {write_table_chunks(chunks, out):,} positions of {len(orbits):,} orbits to {out}.")
            return
        for number, chunk in enumerate(chunks):
            lines = chunk[list(_PRINTED_COLUMNS)].to_string(
                index=False, header=number == 0, col_space=12, na_rep="-", float_format="{:.6f}".format
            )
            typer.echo(printable(lines) if len(chunk) else "There is no orbit.")


def _verify(
    store: StoreOption,
    orbit: OrbitOption = None,
    tolerance_arcsec: Annotated[
        float, typer.Option("--tolerance-arcsec", min=0, help="The most by which a residual may differ.")
    ] = 0.1,
    out: Annotated[Path | None, typer.Option("--out", metavar="FILE", help="Write each orbit's figures.")] = None,
) -> None:
    """Recompute stored orbits' residuals with OpenOrb, as a second opinion.

    It needs the extra `oorb`. The exit status is 1 if an orbit disagrees, or if OpenOrb fails on one.

    \b
    Example:
      thor-stream verify --store survey.sqlite --out verified.csv
    """
    from thor_stream.backends.openorb.session import open_oorb, verify_orbits
    from thor_stream.output.tables import table_ending, write_table
    from thor_stream.service.predictions import select_stored
    from thor_stream.store.database import open_store
    from thor_stream.store.orbits import read_linkages

    if out is not None:
        table_ending(out)
    with open_store(store) as opened, opened.snapshot():
        orbits = select_stored(opened, orbit or [])
        linkages = read_linkages(opened, orbits.orbit_id)
    with open_oorb() as oorb, progress_display() as progress:
        verdicts = verify_orbits(oorb, orbits, linkages, progress)
    verdicts["agrees"] = verdicts.max_difference_arcsec <= tolerance_arcsec
    if out is not None:
        write_table(verdicts, out)
    typer.echo(
        f"{verdicts.agrees.sum():,} of {len(verdicts):,} orbits agree with OpenOrb to {tolerance_arcsec} arcsec."
    )
    if verdicts.max_difference_arcsec.notna().any():
        typer.echo(f"The largest difference is {verdicts.max_difference_arcsec.max():.4f} arcsec.")
    doubtful = verdicts[~verdicts.agrees].drop(columns="agrees")
    if len(doubtful):
        typer.echo(doubtful.head(_DISAGREEMENTS_SHOWN).to_string(index=False, na_rep="failed"))
        failed = int(doubtful.max_difference_arcsec.isna().sum())
        raise ThorStreamError(
            f"{len(doubtful) - failed:,} orbit(s) disagree, and OpenOrb failed on {failed:,}. --out lists them all."
        )
