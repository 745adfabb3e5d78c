"""`report`."""

from pathlib import Path
from typing import Annotated

import typer

from thor_stream.cli.graded import PointingSiteOption, StoreConsumerOption, say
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
        int | None,
        typer.Option(
            "--limit", min=1, metavar="N", help="List this many orbits, and any more that may hit; 20,000 if unset."
        ),
    ] = None,
) -> None:
    """Write the morning report: a web page that needs no network.

    \b
    Example:
      thor-stream report --store survey.sqlite --out report
    """
    from thor_stream.ingest.consumer import load_consumer
    from thor_stream.web.report import write_report

    stream = load_consumer(consumer) if consumer else None
    page = write_report(
        store, out, config, consumer=stream, observatory=observatory, asked_for=orbit or (), limit=limit
    )
    say(f"Wrote {page}. Open it in a browser.")
