"""Writes docs/settings.md from the settings' models: python -m tests.settings_page"""

import json
from itertools import groupby
from pathlib import Path

from pydantic_core import to_jsonable_python

from thor_stream.ingest.consumer import Consumer, load_consumer
from thor_stream.ingest.toml import fields_of
from thor_stream.service.settings import Settings

PAGE = Path(__file__).resolve().parents[1] / "docs" / "settings.md"

INTRODUCTION = """\
# Settings

Two TOML files hold all settings, and both are optional.

| Option | Holds |
|---|---|
| `--config FILE` | How to link, and how to run the daemon |
| `--consumer NAME_OR_FILE` | What is true of one alert stream: site, topics, cuts and error model |

Give only what differs from the defaults. Command-line options win over the file, and a relative path starts from the
file's folder. A misspelt or impossible setting stops the command, with its line number.

```toml
[window]
nights = 20
archive = true

[kafka]
bootstrap_servers = "kafka.example.org:9093"
```

This page is written by `python -m tests.settings_page`. To change it, edit the settings' docstrings.

## The settings file
"""

STREAM = """\
## The stream's file

The values shown are those of the built-in stream, `ztf-public`. A file can start from it, or from another file:

```toml
extends = "ztf-public"

[cuts]
min_rb = 0.3
```
"""

BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def toml_value(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml_value(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)


def row(name, field, values):
    assert field.description, f"{name} needs a docstring"
    for key in name.split("."):
        values = getattr(values, key)
    default = "unset" if values is None else f"`{toml_value(to_jsonable_python(values))}`"
    limits = [(sign, getattr(rule, key, None)) for rule in field.metadata for key, sign in BOUNDS.items()]
    bounds = ", ".join(f"{sign} {limit}" for sign, limit in limits if limit is not None)
    meaning = " ".join(field.description.split()).replace("|", r"\|")
    return f"| `{name.rpartition('.')[2]}` | {default} | {bounds} | {meaning} |"


def tables(model, values):
    for table, fields in groupby(fields_of(model), lambda item: item[0].rpartition(".")[0]):
        heading = [f"### `[{table}]`", ""] if table else []
        rows = [row(name, field, values) for name, field in fields]
        yield "\n".join([*heading, "| Setting | Default | Range | Meaning |", "|---|---|---|---|", *rows, ""])


def render():
    return "\n".join([INTRODUCTION, *tables(Settings, Settings()), STREAM, *tables(Consumer, load_consumer())])


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
