"""thor-stream ephemeris and thor-stream verify."""

from collections.abc import Iterable
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from thor_stream.cli.console import log, printable, progress_display
from thor_stream.cli.options import ConfigOption, FieldOption, StoreOption, WorkersOption, settings_from
from thor_stream.errors import InputError, ThorStreamError

if TYPE_CHECKING:
    import pandas as pd

OrbitOption = Annotated[
    list[str] | None,
    typer.Option("--orbit", metavar="NAME", help="Only this one, by any name `show` takes. Repeatable."),
]
_PRINTED_FORMATS = {
    **{"orbit_id": ">12", "mjd_utc": "12.6f", "ra_deg": "10.6f", "dec_deg": "10.6f", "ra_rate_deg_day": "10.6f"},
    **{"dec_rate_deg_day": "10.6f", "v_mag": "9.6f", "sigma_major_arcsec": "10.6f", "utc": ">19", "ra_hms": ">12"},
    **{"dec_dms": ">12", "altitude_deg": "5.1f", "sun_altitude_deg": "5.1f", "elongation_deg": "5.1f"},
    **{"moon_deg": "5.1f", "moon_lit": "4.2f", "p_in_field": "4.2f", "radius_90_arcsec": "9.1f"},
}
_DECIMAL_COLUMNS = 8
_DISAGREEMENTS_SHOWN = 20


class Backend(StrEnum):
    BUILTIN = "builtin"
    OORB = "oorb"


def register(app: typer.Typer) -> None:
    app.command("ephemeris")(_ephemeris)
    app.command("verify")(_verify)


def _ephemeris(
    file: Annotated[Path | None, typer.Argument(metavar="[ORBITS]", help="A file of orbits.")] = None,
    store: Annotated[Path | None, typer.Option("--store", metavar="FILE", help="Use a store's orbits.")] = None,
    orbit: OrbitOption = None,
    observatory: Annotated[
        str | None,
        typer.Option("--observatory", metavar="CODE", help="MPC code; 500 is the geocentre.", show_default="home site"),
    ] = None,
    mjd_utc: Annotated[list[float] | None, typer.Option("--mjd-utc", metavar="MJD", help="A time. Repeatable.")] = None,
    dates: Annotated[
        list[str] | None, typer.Option("--date", metavar="UTC", help="A time, as 2020-09-15T04:30. Repeatable.")
    ] = None,
    start: Annotated[str | None, typer.Option("--start", metavar="UTC", help="The first of a range of times.")] = None,
    stop: Annotated[str | None, typer.Option("--stop", metavar="UTC", help="The last.")] = None,
    step: Annotated[str | None, typer.Option("--step", metavar="TIME", help="As 10m or 2h.", show_default="1d")] = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help="CSV or Parquet. Without it, print the main columns.")
    ] = None,
    field_deg: FieldOption = 0.5,
    cloud: Annotated[
        int, typer.Option("--cloud", min=0, max=100_000, metavar="N", help="Give N equally likely places of each lead.")
    ] = 0,
    backend: Annotated[Backend, typer.Option("--backend", help="oorb is OpenOrb, through pyoorb.")] = Backend.BUILTIN,
    two_body: Annotated[bool, typer.Option("--two-body", help="Leave out the planets.")] = False,
    workers: WorkersOption = None,
    config: ConfigOption = None,
) -> None:
    """Predict positions, rates, magnitudes and uncertainty ellipses, with the altitude, the Sun and the Moon.

    ORBITS is a table of states or elements, or a file of the MPC, JPL or Lowell. Unless it says otherwise, they are
    heliocentric, in the ecliptic of J2000, in au, days and degrees. For a lead, the position is the best centre for
    your field, and p_in_field the chance that the field holds it. Given only MJDs, it prints only decimal columns.

    \b
    Example:
      thor-stream ephemeris orbits.csv --observatory I41 --mjd-utc 59130.3 --mjd-utc 59131.3 --out positions.csv
      thor-stream ephemeris --store survey.sqlite --orbit 1 --start 2020-10-08T03:00 --stop 2020-10-08T12:00 --step 1h
    """
    if (file is None) == (store is None):
        raise InputError("Give either a table of orbits or --store, and not both.")
    import pandas as pd

    from thor_stream.ingest.catalogs.orbit_files import read_orbits
    from thor_stream.linking.parallel import Threads
    from thor_stream.output.tables import guard_table
    from thor_stream.service.desk import ephemerides, showing
    from thor_stream.service.desk.opening import open_desk
    from thor_stream.service.predictions import ephemeris_chunks, select_listed
    from thor_stream.service.times import times_from

    times, of_leads = times_from([*(mjd_utc or ()), *(dates or ())], start, stop, step), []
    if out is not None:
        guard_table(out, reads=[file, config], columns=ephemerides.CLOUD_COLUMNS)
    if store is not None:
        with open_desk(store, config) as desk:
            code, (orbits, lead_ids) = showing.site_needed(desk, observatory), ephemerides.chosen(desk, orbit or [])
            if cloud:
                return _give([ephemerides.clouds(desk, lead_ids, code, times, cloud)], out, f"{len(lead_ids):,} leads")
            of_leads = [ephemerides.of_leads(desk, lead_ids, code, times, field_deg)] if lead_ids else []
    elif file is not None:
        if not (code := (observatory or settings_from(config).observing.site or "").upper()):
            raise InputError(showing.NO_SITE)
        orbits, lead_ids = select_listed(read_orbits(file), orbit or [], file), []
    with progress_display() as progress:
        options = {"n_body": not two_body, "use_oorb": backend is Backend.OORB}
        chunks = ephemeris_chunks(orbits, code, times, Threads(workers), progress=progress, **options)
        if of_leads:  # Their columns differ, and a file has one set.
            chunks = iter([pd.concat([*(chunks if len(orbits) else ()), *of_leads], ignore_index=True)])
        if out is None and not (dates or start or lead_ids):  # Scripts count these columns from either end.
            chunks = (chunk[list(_PRINTED_FORMATS)[:_DECIMAL_COLUMNS]] for chunk in chunks)
        _give(chunks, out, f"{len(orbits):,} orbits" + f" and {len(lead_ids):,} leads" * bool(lead_ids))


def _give(chunks: "Iterable[pd.DataFrame]", out: Path | None, whose: str) -> None:
    from thor_stream.output.tables import write_table_chunks

    if out is not None:
        typer.echo(f"Wrote {write_table_chunks(chunks, out):,} positions of {whose} to {out}.")
        return
    for number, chunk in enumerate(chunks):
        chunk = chunk if "orbit_id" in chunk else chunk.rename(columns={"lead_id": "orbit_id"})
        columns = [[name, *map(partial(_cell, name), chunk[name])] for name in _PRINTED_FORMATS if name in chunk]
        widths = [max(len(column[0]), len(column[-1])) for column in columns]
        lines = [" ".join(cell.rjust(width) for cell, width in zip(row, widths)) for row in zip(*columns)]
        typer.echo(printable("\n".join(lines[number > 0 :])) if len(chunk) else "There is no orbit.")
        if "lost_mjd_utc" in chunk:
            for lead_id, lost in chunk.groupby("lead_id")["lost_mjd_utc"].first().dropna().items():
                log.info("Lead %s is lost to such a field at MJD %.2f.", lead_id, lost)


def _cell(name: str, value: Any) -> str:
    form = _PRINTED_FORMATS[name]
    if value != value or value == "":
        return "-".rjust(len(format(0, form)))
    return format(value.replace(" ", ":") if name in ("ra_hms", "dec_dms") else value, form)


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
    from thor_stream.service.desk.ephemerides import chosen
    from thor_stream.service.desk.names import resolve_orbit
    from thor_stream.service.desk.opening import open_desk
    from thor_stream.store.orbits import read_linkages

    if out is not None:
        table_ending(out)
    with open_desk(store) as desk, desk.store.snapshot():
        orbits, _ = chosen(desk, [resolve_orbit(desk, name) for name in orbit or ()])
        linkages = read_linkages(desk.store, orbits.orbit_id)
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
