"""TOML files as checked settings, with errors that name the line and the likely intent."""

import difflib
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from thor_stream.errors import InputError
from thor_stream.ingest import limits
from thor_stream.ingest.text import UNDECODED, whole_text

Model = TypeVar("Model", bound=BaseModel)

_LONG_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{limits.NESTING}}}""")


def read_toml(path: Path, model: type[BaseModel]) -> tuple[dict[str, Any], str]:
    """A file's tables, with the model's keys in lower case however they were typed, and its text."""
    text = whole_text(path, limits.SETTINGS_CHARACTERS)
    with suppress(RecursionError):
        if not _LONG_KEY.search(text):  # tomllib's cost is the square of a key's depth.
            tables, text = _tables_in(path, text)
            if _depth_of(tables) <= limits.NESTING:
                return _in_lower_case(tables, model), text
    raise limits.over_limit(path, f"its tables or lists nest more than {limits.NESTING} deep")


def _depth_of(value: Any) -> int:
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return 1 + max(map(_depth_of, inner), default=0)


def _tables_in(path: Path, text: str) -> tuple[dict[str, Any], str]:
    for number, line in enumerate(text.split("\n"), 1):
        if UNDECODED in line.partition("#")[0]:  # The line is not quoted, since it may hold a password.
            raise InputError(f"{path}, line {number}: the text is not UTF-8 or UTF-16. Save the file as UTF-8.")
    with suppress(ValueError):
        return tomllib.loads(text), text
    # What a copy from a web page brings: a code fence, and no-break spaces. Quoted text is left as it is.
    text = re.sub(r"(?m)^```\w*$", "", text)
    text = re.sub(r"""(?m)^[^"'\n]+""", lambda start: start[0].replace("\u00a0", " "), text)
    try:
        return tomllib.loads(text), text
    except ValueError as error:  # also of an integer of thousands of digits
        raise InputError(_syntax_message(path, text, str(error))) from None


def _in_lower_case(tables: dict[str, Any], model: type[BaseModel]) -> dict[str, Any]:
    tidied: dict[str, Any] = {}
    for key, value in tables.items():
        field = model.model_fields.get(key.lower())
        inner = field and field.annotation
        if isinstance(value, dict) and isinstance(inner, type) and issubclass(inner, BaseModel):
            value = _in_lower_case(value, inner)
        # A key that is given in two cases stays as it is, and so is refused.
        tidied[key.lower() if field and key.lower() not in tables.keys() | tidied.keys() else key] = value
    return tidied


def overlay(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Merge tables key by key, with `changes` on top."""
    merged = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = overlay(merged[key], value) if both_tables else value
    return merged


def validated(model: type[Model], tables: Mapping[str, Any], place: str, text: str = "") -> Model:
    try:
        return model.model_validate(tables)
    except ValidationError as error:
        problems = [_problem(model, details, place, text) for details in error.errors()]
        raise InputError("\n".join(dict.fromkeys(problems))) from None


def fields_of(model: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Every setting of a model, under its dotted name."""
    for name, field in model.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield from fields_of(field.annotation, f"{prefix}{name}.")
        else:
            yield prefix + name, field


def _syntax_message(path: Path, text: str, error: str) -> str:
    found = re.search(r" \(at line (\d+), column \d+\)", error)
    number = int(found[1]) if found else max(len(text.splitlines()), 1)
    line = (text.split("\n") + [""])[number - 1]
    advice = 'Write each setting as name = value, with text in "straight quotes".'
    if re.search(r"=\s*[-+]?\d+,\d+", line):
        advice = "Write numbers with a decimal point, and no comma."
    elif re.search(r"=\s*(true|false|yes|no)\b", line, re.IGNORECASE):
        advice = "Write true or false, in lower case."
    elif "overwrite" in error or "twice" in error:
        advice = "It is given twice: keep one."
    return f"{path}, line {number}: not valid TOML ({error.split(' (at ')[0]}). {advice}"


def _problem(model: type[BaseModel], details: Any, place: str, text: str) -> str:
    """Values are never repeated here, since one may be a password."""
    keys = [part for part in details["loc"] if isinstance(part, str)]
    name = ".".join(keys)
    known = [setting for setting, _ in fields_of(model)]
    name = next((setting for setting in known if name.startswith(f"{setting}.")), name)
    line = _line_of(text, name.split("."))
    where = f"{place}, line {line}" if line else place
    if details["type"] == "extra_forbidden":
        return f"{where}: there is no setting {name}. {_suggestion(name, known)}"
    if details["type"] == "missing":
        return f"{place}: {name} is missing. Add it."
    if details["type"] == "model_type":
        return f"{where}: {name} is a table. Write [{name}] on a line, and its settings below."
    cause = details["msg"].removeprefix("Value error, ").replace("Input should", "it should").rstrip(".")
    return f"{where}: {name or 'a value'} is not valid: {cause}."


def _suggestion(name: str, known: Sequence[str]) -> str:
    tables = sorted({setting.rpartition(".")[0] for setting in known} - {""})
    table, _, key = name.rpartition(".")
    same_key = [setting for setting in known if setting.rpartition(".")[2] == key]
    siblings = [setting.rpartition(".")[2] for setting in known if setting.rpartition(".")[0] == table]
    close_siblings = [f"{table}.{match}".lstrip(".") for match in difflib.get_close_matches(key, siblings, 1)]
    guesses = same_key or close_siblings or difflib.get_close_matches(name, [*tables, *known], 1)
    if guesses:
        return f"Did you mean {' or '.join(guesses)}?"
    return f"[{table}] has {', '.join(siblings)}." if table else f"The tables are {', '.join(tables)}."


def _line_of(text: str, keys: list[str]) -> int | None:
    """The line that sets a key or opens its table."""
    table: list[str] = []
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*\[([^\[\]]+)\]", line):
            here = table = _split_key(header[1])
        elif assignment := re.match(r"\s*([^#=\s][^=]*)=\s*(\{?)", line):
            here = table + _split_key(assignment[1])
            if assignment[2] and keys[: len(here)] == here:
                return number
        else:
            continue
        if here[: len(keys)] == keys:
            return number
    return None


def _split_key(key: str) -> list[str]:
    return [part.strip(" \t\"'") for part in key.split(".")]
