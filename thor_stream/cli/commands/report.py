"""`report`."""

from pathlib import Path
from typing import Annotated

import typer

from thor_stream.cli.graded import StoreConsumerOption, consumer_of, say, vetting_of
from thor_stream.cli.options import ConfigOption, StoreOption


def register(app: typer.Typer) -> None:
    app.command()(report)


def report(
    store: StoreOption,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for index.html and its files.")],
    consumer: StoreConsumerOption = None,
    config: ConfigOption = None,
) -> None:
    """Write the morning report: a web page that needs no network.

    \b
    Example:
      thor-stream report --store survey.sqlite --out report
    """
    from thor_stream.output.report.page import write_report
    from thor_stream.store.database import open_store

    with open_store(store) as opened:
        vetting, stream = vetting_of(opened, config), consumer_of(opened, consumer)
    say(f"Wrote {write_report(store, out, vetting, stream)}. Open it in a browser.")
