"""Gives detections that are read from the store the positions of their moving observers."""

import json
import sqlite3

import numpy as np
import pandas as pd

from thor_stream.astro.sites import is_moving
from thor_stream.columns import OBSERVER_COLUMNS


def has_observers(connection: sqlite3.Connection) -> bool:
    return bool(connection.execute("SELECT 1 FROM observer_positions LIMIT 1").fetchone())


def with_observers(connection: sqlite3.Connection, detections: pd.DataFrame) -> pd.DataFrame:
    """Add OBSERVER_COLUMNS in place, if any row is from a moving site. The rows need obs_id and observatory."""
    if not has_observers(connection):
        return detections
    sites = detections["observatory"]
    rows = np.flatnonzero(sites.isin([code for code in sites.unique() if is_moving(code)]))
    if len(rows):
        positions = np.full((len(detections), 3), np.nan)
        sql = "SELECT key, x_km, y_km, z_km FROM json_each(?) CROSS JOIN observer_positions ON obs_id = value"
        for key, *position in connection.execute(sql, [json.dumps(detections["obs_id"].iloc[rows].tolist())]):
            positions[rows[key]] = position
        detections[list(OBSERVER_COLUMNS)] = positions
    return detections
