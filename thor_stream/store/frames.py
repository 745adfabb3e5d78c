"""Rows of SQLite to columns of pandas."""

import sqlite3
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from thor_stream.columns import LINKAGE_COLUMNS, ORBIT_COLUMNS

_INTEGERS = {"obs_id", "orbit_id", "arrival", "night", "n_obs", "n_nights", "created_night", "updated_night"}
_INTEGERS |= {"merged_into", "provisional_orbit_id", "object_id", "same_object_as"}
_TEXTS = {"observatory", "band", "linked_by", "model", "state", "known_name", "designation", "provisional_designation"}
_BOOLEANS = {"fresh", "dormant", "is_comet"}
_REALS = {*ORBIT_COLUMNS, *LINKAGE_COLUMNS, "known_distance_arcsec"} - _INTEGERS - _TEXTS
_CHUNK_ROWS = 20_000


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
