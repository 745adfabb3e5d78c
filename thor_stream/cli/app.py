"""The thor-stream command. Each command imports its work only when it runs, so that --help is quick."""

import os
import sqlite3
import sys
from importlib import import_module
from typing import Annotated, NoReturn

import typer

from thor_stream.cli.console import configure_logging, log, logs_are_json, printable
from thor_stream.errors import ThorStreamError

# In the order of the help.
_COMMAND_MODULES = (
    *("demo", "link", "replay", "serve", "sweep", "relink", "leads", "status", "web", "lists", "review"),
    *("follow_up", "corrections", "export", "mpc", "report", "catalog", "ephemeris", "inject"),
    *("maintenance", "compile"),
)

app = typer.Typer(
    name="thor-stream",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"thor-stream {version('thor-stream')}")
        raise typer.Exit


@app.callback()
def _before_every_command(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    """Discover asteroids in a sky survey's alert stream.

    \b
    Example:
      thor-stream demo
    """
    configure_logging()


for _name in _COMMAND_MODULES:
    import_module(f"thor_stream.cli.commands.{_name}").register(app)


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The workers fill the cores, and its idle threads spin.
    try:
        app(prog_name="thor-stream")
    except ThorStreamError as error:
        _fail(str(error))
    except sqlite3.Error as error:
        from thor_stream.store.database import explain

        explanation = explain("The store", error)
        if explanation is None:
            raise
        _fail(str(explanation))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes once more as it exits.
        sys.exit(1)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))


def _fail(message: str) -> NoReturn:
    if logs_are_json():
        log.error("%s", message)
    else:
        typer.echo(f"Error: {printable(message)}", err=True)
    sys.exit(1)
