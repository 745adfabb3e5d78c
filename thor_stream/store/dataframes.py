"""Many rows at once: columns of pandas into SQLite, and integers out of it."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from thor_stream.store.database import Parameters, Store

_CHUNK_ROWS = 20_000
_ROWS_PER_STATEMENT = 100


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
