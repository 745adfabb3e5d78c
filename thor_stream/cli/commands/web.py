"""`web`."""

from typing import Annotated

import typer

from thor_stream.cli.graded import say
from thor_stream.cli.options import ConfigOption, StoreOption


def register(app: typer.Typer) -> None:
    app.command()(web)


def web(
    store: StoreOption,
    port: Annotated[int, typer.Option("--port", min=0, max=65535, metavar="PORT", help="0 picks a free one.")] = 8750,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Listen here. Any address but loopback needs a token.")
    ] = "127.0.0.1",
    token: Annotated[
        str | None,
        typer.Option(
            metavar="TEXT",
            envvar="THOR_STREAM_WEB_TOKEN",
            help="Ask visitors for this. Prefer the variable, since other users can see a command line.",
        ),
    ] = None,
    allow_host: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Also answer to this host name. Repeatable.")
    ] = None,
    read_only: Annotated[bool, typer.Option("--read-only", help="Refuse all changes.")] = False,
    config: ConfigOption = None,
) -> None:
    """Serve the review page and its JSON API.

    It works beside a running daemon. Ctrl-C stops it.

    \b
    Example:
      thor-stream web --store survey.sqlite --port 8750
    """
    from contextlib import suppress

    from thor_stream.web.access import Access
    from thor_stream.web.server import Server

    server = Server(store, Access(host, token, tuple(allow_host or ()), read_only), port, config)
    say(f"The review page is at {server.address()}")
    with suppress(KeyboardInterrupt):
        server.run()
