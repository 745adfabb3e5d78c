"""The archive: unlinked detections that have left the window, indexed by night and by cell of sky."""

import json

import numpy as np
import pandas as pd

from thor_stream.astro.sites import night_of
from thor_stream.columns import HINTED_DETECTION_COLUMNS
from thor_stream.store.database import Store
from thor_stream.store.dataframes import as_json, insert_rows, to_rows

_ZONES, _CELLS_PER_ZONE = 180, 360
_CELLS = _ZONES * _CELLS_PER_ZONE
_SEARCHED_COLUMNS = (*HINTED_DETECTION_COLUMNS, "density_per_deg2")
_STORED_COLUMNS = ("night", "cell", *_SEARCHED_COLUMNS, "known_name", "known_distance_arcsec")

IN_SPANS = (
    f"json_each(:spans) AS span CROSS JOIN archive WHERE night = span.value / {_CELLS**2} "
    f"AND cell BETWEEN span.value / {_CELLS} % {_CELLS} AND span.value % {_CELLS}"
)
KEY_OF_A_ROW = (
    f"night * {_CELLS} + min(CAST(dec_deg + 90 AS INTEGER), {_ZONES - 1}) * {_CELLS_PER_ZONE} "
    f"+ CAST(ra_deg AS INTEGER) % {_CELLS_PER_ZONE}"
)


class StoredArchive:
    """A store's archive as linking sees it. It only reads."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def nights(self) -> pd.DataFrame:
        return self._store.frame(
            "SELECT night, observatory, first_mjd_utc, last_mjd_utc FROM archive_nights ORDER BY night, observatory"
        ).astype({"first_mjd_utc": float, "last_mjd_utc": float})

    def near(self, cones: pd.DataFrame) -> pd.DataFrame:
        """Every detection in a cell that a cone touches, by night, cell and id."""
        sql = f"SELECT {', '.join(_SEARCHED_COLUMNS)} FROM {IN_SPANS}"
        return self._store.frame(sql, {"spans": spans(*key_ranges(cones))})


def spans(first: np.ndarray, last: np.ndarray) -> str:
    """The parameter of IN_SPANS, from `key_ranges`."""
    return json.dumps((first * _CELLS + last % _CELLS).tolist())


def archive_size(store: Store) -> int:
    return store.scalar("SELECT coalesce(sum(detections), 0) FROM archive_nights")


def add_to_archive(store: Store, detections: pd.DataFrame) -> None:
    """Keep detections: DETECTION_COLUMNS and density_per_deg2. One that is there already is left as it is."""
    if not len(detections):
        return
    with store.transaction():
        for (night, code), rows in _with_keys(detections).groupby(["night", "observatory"]):
            added = insert_rows(store, "archive", rows.sort_values("cell"), _STORED_COLUMNS, "ON CONFLICT DO NOTHING")
            store.execute(
                "INSERT INTO archive_nights VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT DO UPDATE SET "
                "first_mjd_utc = min(first_mjd_utc, ?3), last_mjd_utc = max(last_mjd_utc, ?4), "
                "detections = detections + ?5",
                [int(night), code, float(rows.mjd_utc.min()), float(rows.mjd_utc.max()), added],
            )


def remove_from_archive(store: Store, linkages: pd.DataFrame) -> None:
    """Take out what orbits now hold, once their linkages are written. Rows that were never archived are ignored."""
    last_mjd_utc = store.scalar("SELECT max(last_mjd_utc) FROM archive_nights")
    if last_mjd_utc is None or not (old := linkages.mjd_utc <= last_mjd_utc).any():
        return
    keys = as_json(list(key) for key in to_rows(_with_keys(linkages[old]), ("night", "cell", "obs_id")))
    with store.transaction():
        held = store.execute(
            "SELECT night, cell, obs_id, observatory, known_name, known_distance_arcsec "
            "FROM json_each(?) AS wanted CROSS JOIN archive WHERE night = json_extract(wanted.value, '$[0]') "
            "AND cell = json_extract(wanted.value, '$[1]') AND obs_id = json_extract(wanted.value, '$[2]')",
            [keys],
        ).fetchall()
        store.executemany("DELETE FROM archive WHERE night = ? AND cell = ? AND obs_id = ?", [row[:3] for row in held])
        store.executemany(
            "UPDATE archive_nights SET detections = detections - 1 WHERE night = ? AND observatory = ?",
            [(row[0], row[3]) for row in held],
        )
        # Linking never sees the names that alerts carry, so they are handed on here.
        store.executemany(
            "UPDATE detections SET known_name = ?, known_distance_arcsec = ? WHERE obs_id = ?",
            [(row[4], row[5], row[2]) for row in held if row[4] is not None],
        )


def _with_keys(detections: pd.DataFrame) -> pd.DataFrame:
    return detections.assign(
        night=night_of(detections.mjd_utc.to_numpy(), detections.observatory.to_numpy()),
        cell=_zone(detections.dec_deg.to_numpy()) * _CELLS_PER_ZONE + _column(detections.ra_deg.to_numpy()),
    )


def _zone(dec_deg: np.ndarray) -> np.ndarray:
    return np.clip(np.floor(dec_deg + 90), 0, _ZONES - 1).astype(np.int64)


def _column(ra_deg: np.ndarray) -> np.ndarray:
    return np.floor(ra_deg).astype(np.int64) % _CELLS_PER_ZONE


def key_ranges(cones: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Sorted, disjoint ranges of night * _CELLS + cell that cover the cones. None spans two nights."""
    table = cones[["night", "ra_deg", "dec_deg", "radius_deg"]].to_numpy(dtype=float)
    night, ra_deg, dec_deg, radius_deg = table[np.isfinite(table[:, :3]).all(axis=1) & (table[:, 3] >= 0)].T
    radius_deg = np.minimum(radius_deg, 180)
    # The greatest reach in RA of a circle on the sphere: asin(sin(radius) / cos(dec)), unless it holds a pole.
    ratio = np.sin(np.radians(radius_deg)) / np.maximum(np.cos(np.radians(dec_deg)), 1e-12)
    reach_deg = np.where(np.abs(dec_deg) + radius_deg < 90, np.degrees(np.arcsin(np.clip(ratio, 0, 1))), 180)
    west = _column(ra_deg - reach_deg)
    width = np.minimum(np.floor(ra_deg + reach_deg) - np.floor(ra_deg - reach_deg), _CELLS_PER_ZONE - 1)
    east = west + width.astype(np.int64)

    lowest = _zone(dec_deg - radius_deg)
    zones = _zone(dec_deg + radius_deg) - lowest + 1
    cone = np.repeat(np.arange(len(zones)), zones)
    zone = lowest[cone] + np.arange(len(cone)) - (np.cumsum(zones) - zones)[cone]
    start = night.astype(np.int64)[cone] * _CELLS + zone * _CELLS_PER_ZONE
    wraps = east[cone] >= _CELLS_PER_ZONE
    first = np.concatenate([start + west[cone], start[wraps]])
    last = np.concatenate(
        [start + np.minimum(east[cone], _CELLS_PER_ZONE - 1), (start + east[cone] - _CELLS_PER_ZONE)[wraps]]
    )
    return _disjoint(first, last)


def _disjoint(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not len(first):
        return first, last
    order = np.argsort(first)
    first, reached = first[order], np.maximum.accumulate(last[order])
    opens = np.concatenate([[True], first[1:] > reached[:-1]])
    return first[opens], reached[np.roll(opens, -1)]
