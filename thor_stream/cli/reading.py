"""Gives a command the options that say how to read a table, as one argument."""

import inspect
from collections.abc import Callable
from functools import partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from thor_stream.cli import table_options

if TYPE_CHECKING:
    from thor_stream.ingest.tables.settings import TableSettings

TableFile = Annotated[
    Path, typer.Argument(metavar="FILE", help="A table of observations, in any format that link reads.")
]
Reading = Callable[["TableSettings"], "TableSettings"]
"""Lays the options over the settings' `[table]`."""

_OPTIONS = {
    "column": (table_options.Columns, None),
    "time_scale": (table_options.TimeScale, None),
    "sigma_arcsec": (table_options.SigmaArcsec, None),
    "observatory": (table_options.Observatory, None),
    "exposure_start": (table_options.ExposureStart, None),
    "exposure_seconds": (table_options.ExposureSeconds, None),
    "skip_bad_rows": (table_options.SkipBadRows, False),
}


def reads_tables(command: Callable[..., None]) -> Callable[..., None]:
    """The command's first parameter, a `Reading`, gives way to the options."""

    @wraps(command)
    def with_options(**given: Any) -> None:
        options = [given.pop(name) for name in _OPTIONS]
        command(partial(_laid_over, options), **given)

    kind = inspect.Parameter.KEYWORD_ONLY
    parameters = list(inspect.signature(command).parameters.values())[1:]
    parameters += [
        inspect.Parameter(name, kind, default=none, annotation=hint) for name, (hint, none) in _OPTIONS.items()
    ]
    with_options.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_options.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_options


def _laid_over(options: list[Any], base: "TableSettings") -> "TableSettings":
    return table_options.table_settings(base, *options)
