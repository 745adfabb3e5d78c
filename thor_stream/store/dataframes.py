"""Rows of SQLite to columns of pandas, and back."""

import json
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from thor_stream.columns import LINKAGE_COLUMNS, ORBIT_COLUMNS
from thor_stream.store.database import Parameters, Store

_INTEGERS = {"obs_id", "orbit_id", "arrival", "night", "n_obs", "n_nights", "created_night", "updated_night"}
_INTEGERS |= {"merged_into", "provisional_orbit_id", "object_id", "same_object_as"}
_TEXTS = {"observatory", "band", "linked_by", "model", "state", "known_name", "designation", "provisional_designation"}
_BOOLEANS = {"fresh", "dormant", "is_comet"}
_REALS = {*ORBIT_COLUMNS, *LINKAGE_COLUMNS, "known_distance_arcsec"} - _INTEGERS - _TEXTS
_CHUNK_ROWS = 20_000


def to_frame(cursor: sqlite3.Cursor) -> pd.DataFrame:
    """Read in chunks, so that a large result never exists as Python objects all at once."""
    names = [column[0] for column in cursor.description]
    chunks: list[list[np.ndarray]] = [[] for _ in names]
    while True:
        rows = cursor.fetchmany(_CHUNK_ROWS)
        table = np.empty((len(rows), len(names)), dtype=object)
        if rows:
            table[:] = rows
        for index, name in enumerate(names):
            chunks[index].append(_typed(name, table[:, index]))
        if len(rows) < _CHUNK_ROWS:
            break
    return pd.DataFrame({name: _column(name, parts) for name, parts in zip(names, chunks)}, copy=False)


def _typed(name: str, values: np.ndarray) -> np.ndarray:
    if name in _REALS:
        return values.astype(np.float64)
    if name in _BOOLEANS:
        return values.astype(bool)
    if name in _INTEGERS and pd.api.types.infer_dtype(values, skipna=False) in ("integer", "empty"):
        return values.astype(np.int64)
    if name in _TEXTS:  # Few distinct values: share them.
        codes, distinct = pd.factorize(values)
        return np.append(distinct, np.array([None]))[codes]
    return values.copy()


def _column(name: str, parts: list[np.ndarray]) -> Any:
    values = np.concatenate(parts)
    if values.dtype != object:
        return values
    if name in _INTEGERS and name != "obs_id":
        return pd.array(values, dtype="Int64")
    if name in _TEXTS or name == "obs_id":
        return pd.Series(values, dtype=object)
    return pd.Series(values, dtype=object).infer_objects()


def read_integers(store: Store, column: str, rows: str, parameters: Parameters = ()) -> np.ndarray:
    """One column, in no set order, of the `rows` that a FROM clause gives. No row becomes a Python object."""
    listed = store.scalar(f"SELECT group_concat({column}) {rows}", parameters)
    return np.fromstring(listed or "", np.int64, sep=",")


def to_rows(table: pd.DataFrame, columns: Sequence[str]) -> Iterator[tuple[Any, ...]]:
    """Plain Python values for executemany. SQLite stores NaN as NULL; a column that is absent is NULL too."""
    for start in range(0, len(table), _CHUNK_ROWS):
        chunk = table.iloc[start : start + _CHUNK_ROWS]
        yield from zip(*(_values(chunk[name]) if name in chunk else [None] * len(chunk) for name in columns))


def _values(column: pd.Series) -> list[Any]:
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return column.tolist()
    values = column.to_numpy(dtype=object, na_value=None).tolist()
    # SQLite would store a numpy integer as a blob.
    return [value.item() if isinstance(value, np.generic) else value for value in values]


def as_json(values: Iterable[Any]) -> str:
    """A list of any length as one parameter, for `IN (SELECT value FROM json_each(?))`."""
    if isinstance(values, np.ndarray | pd.Series) and values.dtype.kind in "iu":
        return json.dumps(values.tolist())
    return json.dumps([value.item() if isinstance(value, np.generic) else value for value in values])
