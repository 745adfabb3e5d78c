"""Single observations wherever they are: in an orbit, under a catalogue object, in the pool or in the archive."""

import json
from collections.abc import Iterable

import numpy as np
import pandas as pd

from thor_stream.columns import HINTED_DETECTION_COLUMNS, MEMBER_COLUMNS
from thor_stream.store import archive, detections, provenance
from thor_stream.store.database import Store
from thor_stream.store.dataframes import as_json
from thor_stream.store.orbits import LISTED
from thor_stream.store.stream.counts import IN_POOL

_SEEN = ", ".join((*HINTED_DETECTION_COLUMNS, "night", "known_name", "known_distance_arcsec"))
_HELD = f"SELECT {_SEEN}, orbit_id, designation, {', '.join(MEMBER_COLUMNS)}, 0 AS archived FROM detections"
_ARCHIVED = (
    f"SELECT {_SEEN}, NULL AS orbit_id, NULL AS designation, NULL AS residual_ra_arcsec, NULL AS residual_dec_arcsec, "
    "NULL AS linked_by, density_per_deg2, 1 AS archived FROM"
)


def read(store: Store, obs_ids: Iterable[int | str]) -> pd.DataFrame:
    """Those that are not in the archive, which is not indexed by id.

    The columns are LINKAGE_COLUMNS, night, known_name, known_distance_arcsec, designation and `archived`.
    """
    return store.frame(f"{_HELD} WHERE obs_id {LISTED}", [as_json(obs_ids)])


def read_archived(store: Store, obs_ids: Iterable[int | str]) -> pd.DataFrame:
    """It reads the whole archive."""
    return store.frame(f"{_ARCHIVED} archive WHERE obs_id {LISTED}", [as_json(obs_ids)])


def of_orbits(store: Store, orbit_ids: Iterable[int]) -> pd.DataFrame:
    return store.frame(f"{_HELD} WHERE orbit_id {LISTED} ORDER BY mjd_utc, obs_id", [as_json(orbit_ids)])


def near(store: Store, cones: pd.DataFrame, linked: bool = True) -> pd.DataFrame:
    """All in the cells that the cones touch: night, ra_deg, dec_deg, radius_deg. `linked` costs a scan of all rows."""
    first, last = archive.key_ranges(cones)
    sizes = last - first + 1
    keys = np.repeat(first - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())
    rows = "NOT INDEXED WHERE" if linked else f"WHERE {IN_POOL} AND"
    return store.frame(
        f"{_HELD} {rows} night BETWEEN :first AND :last AND {archive.KEY_OF_A_ROW} IN "
        f"(SELECT value FROM json_each(:keys)) UNION ALL {_ARCHIVED} {archive.IN_SPANS}",
        {
            "first": int(cones["night"].min()) if len(cones) else 0,
            "last": int(cones["night"].max()) if len(cones) else -1,
            "keys": json.dumps(keys.tolist()),
            "spans": archive.spans(first, last),
        },
    )


def span_of_nights(store: Store) -> tuple[int, int] | None:
    """The first and the last night of any observation."""
    first, last = store.execute(
        "SELECT min(first), max(last) FROM ("
        "SELECT min(night) AS first, max(night) AS last FROM archive_nights "
        f"UNION ALL SELECT min(night), max(night) FROM detections WHERE {IN_POOL} "
        "UNION ALL SELECT min(night), max(night) FROM detections WHERE designation IS NOT NULL "
        "UNION ALL SELECT CAST(min(first_mjd_utc) AS INTEGER) - 1, CAST(max(last_mjd_utc) AS INTEGER) + 1 FROM orbits)"
    ).fetchone()
    return None if first is None else (first, last)


def unlinked_nights(store: Store) -> list[int]:
    """Those of the pool and of the archive."""
    sql = f"SELECT night FROM archive_nights WHERE detections UNION SELECT night FROM detections WHERE {IN_POOL}"
    return sorted(night for (night,) in store.execute(sql))


def has_moving_observers(store: Store) -> bool:
    return store.scalar("SELECT 1 FROM observer_positions LIMIT 1") is not None


def has_text_ids(store: Store) -> bool:
    """Text sorts after numbers."""
    return any(store.scalar(f"SELECT 1 FROM {table} WHERE obs_id >= '' LIMIT 1") for table in ("detections", "archive"))


def unlinked_of(store: Store, night: int, archived: bool = True) -> pd.DataFrame:
    sql = f"{_HELD} WHERE {IN_POOL} AND night = ?1 UNION ALL {_ARCHIVED} archive WHERE night = ?1 AND ?2"
    return store.frame(sql, [night, archived])


def all_between(store: Store, first_night: int, last_night: int) -> pd.DataFrame:
    between = "night BETWEEN ?1 AND ?2"
    sql = f"{_HELD} NOT INDEXED WHERE {between} UNION ALL {_ARCHIVED} archive WHERE {between}"
    return store.frame(sql, [first_night, last_night])


def delete(store: Store, rows: pd.DataFrame) -> None:
    """Leave no trace of the measurements."""
    store.execute(f"DELETE FROM detections WHERE obs_id {LISTED}", [as_json(rows["obs_id"])])
    archive.remove_from_archive(store, rows)
    provenance.remove(store, rows["obs_id"])


def to_archive(store: Store, rows: pd.DataFrame) -> None:
    """From the pool."""
    archive.add_to_archive(store, rows)
    store.execute(f"DELETE FROM detections WHERE obs_id {LISTED}", [as_json(rows["obs_id"])])


def from_archive(store: Store, first_night: int, last_night: int) -> None:
    """Put some nights back in the pool, as fresh."""
    nights = [first_night, last_night]
    rows = store.frame(f"{_ARCHIVED} archive WHERE night BETWEEN ? AND ?", nights)
    if len(rows):
        detections.add(store, rows)
    for table in ("archive", "archive_nights"):
        store.execute(f"DELETE FROM {table} WHERE night BETWEEN ? AND ?", nights)


def mark_fresh(store: Store, first_night: int, last_night: int) -> None:
    sql = f"UPDATE detections SET fresh = 1 WHERE {IN_POOL} AND night BETWEEN ? AND ?"
    store.execute(sql, [first_night, last_night])
