"""Alerts in Parquet files, as Fink's client saves them: one row for each alert, nested as its packet is."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from thor_stream.errors import InputError
from thor_stream.ingest.consumer import Consumer, built_in_consumers, load_consumer
from thor_stream.ingest.packets import Record
from thor_stream.ingest.survey import survey_named
from thor_stream.ingest.tarballs import DamagedFileError

_ROWS_AT_ONCE = 256  # A row with its history and cutout can take 100 kB.
_LIST_LEVELS = re.compile(r"\.list\.(?:element|item)\b")


def stream_of(path: Path, streams: Sequence[Consumer]) -> Consumer | None:
    """The stream whose alerts a file holds, or None if it is a plain table."""
    with _opened(path) as file:
        columns = _columns(file)
    if found := next((stream for stream in streams if _holds(columns, stream)), None):
        return found
    nested = {name: column for name, column in columns.items() if "." in name}
    if nested:
        for stream in map(load_consumer, built_in_consumers()):
            if stream.framing == "bare" and _holds(nested, stream):
                raise InputError(f"{path} holds alerts of another stream. Give --consumer {stream.name}.")
    return None


def records(path: Path, stream: Consumer) -> Iterator[tuple[Record, float]]:
    """Each row's record, and the share of the file that has been read. Only the survey's own columns are."""
    with _opened(path) as file:
        columns = _columns(file)
        wanted = {path: name for path, name in survey_named(stream.survey).paths(stream).items() if path in columns}
        fields = [(path.split("."), name) for path, name in wanted.items()]
        done = 0
        try:
            for batch in file.iter_batches(
                _ROWS_AT_ONCE, columns=[columns[path] for path in wanted], use_threads=False
            ):
                done += len(batch)
                for row in batch.to_pylist():
                    yield _record(row, fields), done / file.metadata.num_rows
        except (OSError, ValueError, pa.ArrowException) as error:
            raise DamagedFileError(f"{path} is damaged ({error})") from None


def _opened(path: Path) -> pq.ParquetFile:
    try:
        return pq.ParquetFile(path, buffer_size=2**20, pre_buffer=False)
    except (OSError, ValueError, pa.ArrowException) as error:
        raise DamagedFileError(f"{path} is truncated or damaged ({error})") from None


def _columns(file: pq.ParquetFile) -> dict[str, str]:
    """Parquet's own name for the column at each dotted path."""
    names = (file.schema.column(index).path for index in range(len(file.schema)))
    return {_LIST_LEVELS.sub("", name): name for name in names}


def _holds(columns: Mapping[str, str], stream: Consumer) -> bool:
    survey = survey_named(stream.survey)
    return survey.recognises({name for path, name in survey.paths(stream).items() if path in columns})


def _record(row: dict[str, Any], fields: list[tuple[list[str], str]]) -> Record:
    """pandas passes a nullable column through floats, so a null may be NaN, and an integer beats a float."""
    record: Record = {}
    for keys, name in fields:
        value = _at(row, keys)
        if value is not None and value == value and type(record.get(name)) is not int:
            record[name] = value
    return record


def _at(value: Any, keys: list[str]) -> Any:
    for depth, key in enumerate(keys):
        if type(value) is list:
            return [_at(item, keys[depth:]) for item in value]
        value = value.get(key) if type(value) is dict else None
    return value
