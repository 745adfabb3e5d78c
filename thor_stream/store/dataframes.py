"""Rows of SQLite to columns of pandas, and back."""

import json
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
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
_ROWS_PER_STATEMENT = 100


def to_frame(cursor: sqlite3.Cursor) -> pd.DataFrame:
    """Read in chunks, so that a large result never exists as Python objects all at once."""
    names = [column[0] for column in cursor.description]
    row = np.dtype([(str(number), float if name in _REALS else object) for number, name in enumerate(names)])
    chunks: list[list[np.ndarray]] = [[] for _ in names]
    while True:
        table = np.fromiter(islice(cursor, _CHUNK_ROWS), row)
        for number, name in enumerate(names):
            chunks[number].append(_typed(name, table[str(number)]))
        if len(table) < _CHUNK_ROWS:
            break
    return pd.DataFrame({name: _column(name, chunks.pop(0)) for name in names}, copy=False)


def _typed(name: str, values: np.ndarray) -> np.ndarray:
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


def read_integers(store: Store, columns: Sequence[str], rows: str, parameters: Parameters = ()) -> list[np.ndarray]:
    """Columns with no NULL, in no set order, of the `rows` that a FROM clause gives. No row becomes a Python object."""
    lists = store.execute(f"SELECT {', '.join(f'group_concat({name})' for name in columns)} {rows}", parameters)
    return [np.fromstring(listed or "", np.int64, sep=",") for listed in lists.fetchone()]


def insert_rows(store: Store, into: str, table: pd.DataFrame, columns: Sequence[str], on_conflict: str = "") -> int:
    """Insert many rows in each statement, which takes half the time of one in each. Returns how many were written.

    A column that the table lacks is left to its default.
    """
    present, written = [name for name in columns if name in table], 0
    head, one = f"INSERT INTO {into} ({', '.join(present)}) VALUES ", f"({', '.join('?' * len(present))})"
    for start in range(0, len(table), _CHUNK_ROWS):
        chunk = table if len(table) <= _CHUNK_ROWS else table.iloc[start : start + _CHUNK_ROWS]
        values = np.empty((len(chunk), len(present)), object)
        for number, name in enumerate(present):
            values[:, number] = _values(chunk[name])
        whole = len(values) - len(values) % _ROWS_PER_STATEMENT
        for rows, size in ((values[:whole], _ROWS_PER_STATEMENT), (values[whole:], 1)):
            if len(rows):
                sql = f"{head}{', '.join([one] * size)} {on_conflict}"
                written += store.executemany(sql, rows.reshape(-1, size * len(present)).tolist()).rowcount
    return written


def to_rows(table: pd.DataFrame, columns: Sequence[str]) -> Iterator[tuple[Any, ...]]:
    """Plain Python values for executemany. SQLite stores NaN as NULL; a column that is absent is NULL too."""
    for start in range(0, len(table), _CHUNK_ROWS):
        chunk = table.iloc[start : start + _CHUNK_ROWS]
        yield from zip(*(_values(chunk[name]).tolist() if name in chunk else [None] * len(chunk) for name in columns))


def _values(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return column.to_numpy(np.int8 if column.dtype == bool else None)  # a bool is slow to bind
    values = column.to_numpy(dtype=object, na_value=None)
    if pd.api.types.infer_dtype(values) in ("string", "empty"):
        return values
    # SQLite would store a numpy integer as a blob.
    return np.fromiter((value.item() if isinstance(value, np.generic) else value for value in values), object)


def as_json(values: Iterable[Any]) -> str:
    """A list of any length as one parameter, for `IN (SELECT value FROM json_each(?))`."""
    if isinstance(values, np.ndarray | pd.Series) and values.dtype.kind in "iu":
        return json.dumps(values.tolist())
    return json.dumps([value.item() if isinstance(value, np.generic) else value for value in values])
