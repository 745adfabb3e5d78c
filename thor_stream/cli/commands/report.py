"""`report`."""

from pathlib import Path
from typing import Annotated

import typer

from thor_stream.cli.graded import PointingSiteOption, StoreConsumerOption, consumer_of, say, site_code, vetting_of
from thor_stream.cli.options import ConfigOption, StoreOption


def register(app: typer.Typer) -> None:
    app.command()(report)


def report(
    store: StoreOption,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for index.html and its files.")],
    consumer: StoreConsumerOption = None,
    config: ConfigOption = None,
    observatory: PointingSiteOption = None,
    orbit: Annotated[
        list[str] | None, typer.Option("--orbit", metavar="ORBIT", help="List this orbit, with stamps. Repeatable.")
    ] = None,
    limit: Annotated[
        int | None, typer.Option("--limit", min=1, metavar="N", help="List at most this many orbits; 20,000 if unset.")
    ] = None,
) -> None:
    """Write the morning report: a web page that needs no network.

    \b
    Example:
      thor-stream report --store survey.sqlite --out report
    """
    from thor_stream.output.candidates import find_orbit
    from thor_stream.output.report.page import write_report
    from thor_stream.store.database import open_store

    with open_store(store) as opened:
        vetting, stream = vetting_of(opened, config), consumer_of(opened, consumer)
        asked_for = [find_orbit(opened, text, stream.ades.trk_sub_prefix) for text in orbit or ()]
    page = write_report(
        store, out, vetting, stream, observatory=site_code(observatory), asked_for=asked_for, limit=limit
    )
    say(f"Wrote {page}. Open it in a browser.")
