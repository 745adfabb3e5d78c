"""What a table said of each of its rows besides the measurement: its names, its observers, and who has reported it."""

import json
from collections.abc import Iterable

import numpy as np
import pandas as pd

from thor_stream.columns import OBSERVER_COLUMNS, PROVENANCE_FIELDS
from thor_stream.store.database import Store
from thor_stream.store.dataframes import as_json, to_rows
from thor_stream.store.stream.counts import IN_POOL

_TABLES = ("provenance", "observer_positions")
_LISTED = "IN (SELECT value FROM json_each(?))"


def add(store: Store, detections: pd.DataFrame) -> None:
    """Keep the PROVENANCE_COLUMNS and OBSERVER_COLUMNS that the rows have.

    For an id that is there already, the fields given replace the old ones, the rest stay, and so does `reported`.
    """
    names = [name for name in PROVENANCE_FIELDS if name in detections]
    if names or "reported" in detections:
        rows = (
            (obs_id, reported == 1, {name: cell for name, cell in zip(names, cells) if cell})
            for obs_id, reported, *cells in to_rows(detections, ["obs_id", "reported", *names])
        )
        store.executemany(
            "INSERT INTO provenance VALUES (?1, ?2, ?3) "
            "ON CONFLICT (obs_id) DO UPDATE SET reported = reported OR ?2, fields = json_patch(fields, ?3)",
            ((obs_id, reported, json.dumps(fields)) for obs_id, reported, fields in rows if reported or fields),
        )
    if OBSERVER_COLUMNS[0] in detections:
        placed = to_rows(detections[detections[OBSERVER_COLUMNS[0]].notna()], ["obs_id", *OBSERVER_COLUMNS])
        store.executemany("INSERT OR REPLACE INTO observer_positions VALUES (?, ?, ?, ?)", placed)


def read(store: Store, obs_ids: Iterable[int | str]) -> pd.DataFrame:
    """PROVENANCE_COLUMNS, with a row for each id, in order. A field that a row lacks is empty text."""
    wanted = list(obs_ids)
    reported = np.zeros(len(wanted), bool)
    columns = {name: np.full(len(wanted), "", object) for name in PROVENANCE_FIELDS}
    sql = "SELECT key, reported, fields FROM json_each(?) CROSS JOIN provenance ON obs_id = value"
    for row, is_reported, fields in store.execute(sql, [as_json(wanted)]):
        reported[row] = is_reported
        for name, cell in json.loads(fields).items():
            columns[name][row] = cell
    return pd.DataFrame(columns, dtype=object).assign(reported=reported)


def mark_reported(store: Store, obs_ids: Iterable[int | str], reported: bool = True) -> None:
    store.execute(
        "INSERT INTO provenance SELECT value, ?2, '{}' FROM json_each(?1) WHERE true "
        "ON CONFLICT (obs_id) DO UPDATE SET reported = ?2",
        [as_json(obs_ids), reported],
    )


def remove(store: Store, obs_ids: Iterable[int | str]) -> None:
    listed = as_json(obs_ids)
    for table in _TABLES:
        store.execute(f"DELETE FROM {table} WHERE obs_id {_LISTED}", [listed])


def expire(store: Store, first_night: int) -> None:
    """Forget what belongs to the pool's detections before a night, unless their night went to the archive."""
    leaving = (
        f"SELECT obs_id FROM detections WHERE {IN_POOL} AND night < ? "
        "AND night NOT IN (SELECT night FROM archive_nights)"
    )
    for table in _TABLES:
        if store.scalar(f"SELECT 1 FROM {table} LIMIT 1"):
            store.execute(f"DELETE FROM {table} WHERE obs_id IN ({leaving})", [first_night])
