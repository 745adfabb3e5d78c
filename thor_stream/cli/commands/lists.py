"""`list` for the morning, and `targets` for the evening."""

from pathlib import Path
from typing import Annotated

import typer

from thor_stream.cli.graded import PointingSiteOption, say
from thor_stream.cli.options import ConfigOption, StoreOption, night_from

Since = Annotated[str | None, typer.Option("--since", metavar="DATE", help="Only those found on this night or later.")]
Classes = Annotated[
    list[str] | None, typer.Option("--class", metavar="CLASS", help="As near-earth, Apollo or main-belt. Repeatable.")
]
Grades = Annotated[list[str] | None, typer.Option("--grade", metavar="GRADE", help="A, B, C or K. Repeatable.")]
Review = Annotated[str | None, typer.Option("--review", metavar="WORD", help="unreviewed, accepted, rejected or any.")]
Limit = Annotated[int, typer.Option("--limit", min=0, metavar="N", help="The most to list. 0 lists all.")]
Out = Annotated[Path | None, typer.Option("--out", metavar="FILE", help="Also write every column, as CSV or Parquet.")]


def register(app: typer.Typer) -> None:
    app.command("list")(_list)
    app.command()(targets)


def _list(
    store: StoreOption,
    since: Since = None,
    classes: Classes = None,
    grades: Grades = None,
    review: Review = None,
    candidates: Annotated[bool, typer.Option("--candidates", help="Only vetted or accepted ones.")] = False,
    kind: Annotated[
        str | None, typer.Option("--kind", metavar="KIND", help="orbit, or lead: all live ones, urgent or not.")
    ] = None,
    order: Annotated[
        str, typer.Option("--sort", metavar="ORDER", help="urgency, newest, last-seen or id.")
    ] = "urgency",
    limit: Limit = 30,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    config: ConfigOption = None,
) -> None:
    """List orbits and leads, most urgent first.

    Possible impacts lead. Then come near-Earth leads and candidates, unusual orbits, other candidates, doubtful orbits
    and known objects.

    \b
    Example:
      thor-stream list --store survey.sqlite --since 2020-09-12 --class near-earth --grade A --grade B
    """
    from thor_stream.output import listings
    from thor_stream.service.desk.listing import KINDS, Filters, list_all
    from thor_stream.service.desk.opening import open_desk

    filters = Filters(
        review, candidates or None, tuple(grades or ()), tuple(classes or ()), new_since=night_from("--since", since)
    )
    with open_desk(store, config) as desk:
        rows, total = list_all(desk, filters, 0, limit or None, order, (kind,) if kind else KINDS)
    if as_json:
        typer.echo(rows.to_json(orient="records", indent=2, double_precision=15))
        return
    if len(rows):
        chance = rows["impact_probability"].where(rows["possible_impact"])
        rows = rows.assign(
            name=rows["designation"].fillna(rows["trk_sub"]), p_impact=rows.get("p_impact", chance).fillna(chance)
        )
        say(listings.as_table(rows, listings.LIST))
    say(f"{len(rows):,} of {total:,}." if total else "There is no such orbit or lead.")


def targets(
    store: StoreOption,
    observatory: PointingSiteOption = None,
    night: Annotated[
        str | None,
        typer.Option(
            "--night", metavar="DATE", help="By its morning's date. By default tonight, or an old store's next."
        ),
    ] = None,
    limiting_mag: Annotated[float | None, typer.Option("--limiting-mag", metavar="V", help="The faintest.")] = None,
    lowest_deg: Annotated[float, typer.Option("--min-altitude", min=-5, max=90, metavar="DEG")] = 15.0,
    since: Since = None,
    classes: Classes = None,
    grades: Grades = None,
    review: Review = None,
    limit: Limit = 100,
    out: Out = None,
    config: ConfigOption = None,
) -> None:
    """List what to observe from a site on a night: up when, how bright, how uncertain, and lost when.

    It takes possible impactors, urgent leads and candidates, or the grades given. An orbit is lost when its
    uncertainty passes observing.lost_arcsec, and a lead when a field of half a degree would more likely miss it.

    \b
    Example:
      thor-stream targets --store survey.sqlite --observatory H21 --limiting-mag 21 --out tonight.csv
    """
    from thor_stream.astro.dates import date_of
    from thor_stream.output import listings, tables
    from thor_stream.service.desk import targets as service
    from thor_stream.service.desk.listing import Filters
    from thor_stream.service.desk.opening import open_desk

    filters = Filters(review, None, tuple(grades or ()), tuple(classes or ()), new_since=night_from("--since", since))
    if out is not None:
        tables.guard_table(out, reads=[config], columns=service.TARGET_COLUMNS)
    with open_desk(store, config) as desk:
        when = night_from("--night", night)
        found = service.targets(
            desk, observatory, when, limiting_mag, filters=filters, lowest_deg=lowest_deg, limit=limit or None
        )
    rows, dark = found.rows, found.dark_utc and " to ".join(found.dark_utc)
    say(
        f"From {found.observatory}, the night of {date_of(found.night)}" + (f": dark from {dark} UTC." if dark else ".")
    )
    if len(rows):
        lost = (
            rows["lost_utc"]
            .mask(rows["lost_mjd_utc"] <= rows["up_from_mjd_utc"], "already")
            .replace("", "not in 90 days")
        )
        up = rows["up_from_utc"].str[11:] + "-" + rows["up_until_utc"].str[11:]
        say(listings.as_table(rows.assign(up=up, best=rows["best_utc"].str[11:], lost=lost), listings.TARGETS))
    more = f" {found.unexamined:,} less urgent ones were left out: see --limit." if found.unexamined else ""
    say(f"{len(rows):,} target(s) can be observed.{more}")
    if out is not None:
        tables.write_table(rows, out)
