"""The templates, and values that JSON can hold."""

import re
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup, escape

from thor_stream.astro.dates import date_of
from thor_stream.web.health import minute

STATIC = Path(__file__).parent / "static"


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(**values)


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    columns = plain(table)
    return [dict(zip(columns, row)) for row in zip(*columns.values())]


def plain(table: pd.DataFrame) -> dict[str, list[Any]]:
    """A list for each column, with None for what is missing or infinite. JavaScript would round an obs_id."""
    columns = {}
    for name, column in table.items():
        if name == "obs_id":
            column = column.astype(str)
        elif column.dtype.kind == "f":
            column = column.where(np.isfinite(column))
        columns[str(name)] = column.to_numpy(dtype=object, na_value=None).tolist()
    return columns


def _prose(text: str) -> Markup:
    """A message of the program's, in which commands stand between backticks."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


@cache
def _environment() -> jinja2.Environment:
    loader = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.globals["inline"] = lambda name: Markup((STATIC / name).read_text(encoding="utf-8"))
    environment.filters |= {
        "date": date_of,
        "grouped": "{:,}".format,
        "minute": minute,
        "percent": lambda share: "-" if share is None else f"{share:.2%}",
        "prose": _prose,
    }
    return environment
