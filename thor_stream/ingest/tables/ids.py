"""Gives each detection an id of its own: the table's, or one made for it."""

import numpy as np
import pandas as pd

from thor_stream.ingest.tables.reading import Reading

CONTENT = ["mjd_utc", "ra_deg", "dec_deg", "observatory"]
_NOT_IDS = "not ids"


def made_ids(table: pd.DataFrame, as_text: bool = False) -> np.ndarray:
    """An id from each row's time, position and site."""
    made = (pd.util.hash_pandas_object(table[CONTENT], index=False).to_numpy() // np.uint64(2)).astype(np.int64)
    return np.array([f"row-{number}" for number in made.tolist()], object) if as_text else made


def with_ids(table: pd.DataFrame, reading: Reading, loose: str, *, number_rows: bool) -> pd.DataFrame:
    """`table` has the column `order`, which is dropped. `loose` is the id column's name if it may not be one.

    Rows without an id are numbered from 1 or, where ids must be unique across files, named by their content.
    """
    order = table.pop("order")
    if loose and (_NOT_IDS in reading.decided or _clashes(table[table["obs_id"] != ""]).any()):
        reading.decided.add(_NOT_IDS)
        reading.note(f"{loose} is not used as the id, since different detections share its values.")
        table["obs_id"] = ""
    if table["obs_id"].dtype != np.int64:
        table["obs_id"] = _filled(table, order, reading, number_rows)
    return table if reading.is_of_many_files else _without_repeats(table, reading)


def _filled(table: pd.DataFrame, order: pd.Series, reading: Reading, number_rows: bool) -> pd.Series:
    ids = table["obs_id"]
    missing = (ids == "").to_numpy(dtype=bool)
    if len(ids) and not missing.any():
        return ids.astype(str)
    if number_rows:
        made = order + 1
        reading.count("Rows with no id, numbered by their order from 1", missing.sum())
    else:
        made = pd.Series(made_ids(table), table.index)
        reading.count("Rows with no id, given one from their time, position and site", missing.sum())
    return made if missing.all() else ids.mask(missing, "row-" + made.astype(str)).astype(str)


def _are_unique(ids: pd.Series) -> bool:
    if ids.dtype != np.int64:
        return ids.is_unique
    in_order = np.sort(ids.to_numpy())  # a hash table would take four times the memory
    return not (in_order[1:] == in_order[:-1]).any()


def _clashes(table: pd.DataFrame) -> np.ndarray:
    """Which rows have an earlier row's id, and another time or place."""
    if _are_unique(table["obs_id"]):
        return np.zeros(len(table), dtype=bool)
    return (table["obs_id"].duplicated() & ~table.duplicated(["obs_id", *CONTENT])).to_numpy()


def _without_repeats(table: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """A row that is given twice counts once. Two detections under one id are a fault."""
    if _are_unique(table["obs_id"]):
        return table
    clash, later = _clashes(table), table["obs_id"].duplicated().to_numpy()
    reading.count("Rows that repeat an earlier row, left out", (later & ~clash).sum())
    if clash.any():
        obs_id = table["obs_id"][clash].iloc[0]
        cause = (
            f"the id {obs_id} is also on {reading.counted_in} {table.index[table['obs_id'] == obs_id][0]}, with "
            "another time or position. Each detection needs its own: choose another column with "
            "--column obs_id=NAME, or rename this one to have the rows numbered."
        )
        reading.fault(table.index[clash][0], cause, int(clash.sum()))
    return table[~later]
