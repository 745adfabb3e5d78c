"""The pool: detections that neither an orbit nor a catalogue object holds."""

from collections.abc import Iterable

import pandas as pd

from thor_stream.columns import HINTED_DETECTION_COLUMNS
from thor_stream.store import stamps
from thor_stream.store.database import Store
from thor_stream.store.dataframes import as_json, insert_rows, to_rows
from thor_stream.store.stream import ids
from thor_stream.store.stream.counts import IN_POOL

_ARRIVING = (*HINTED_DETECTION_COLUMNS, "night", "known_name", "known_distance_arcsec")
_PROVISIONAL = "(provisional_orbit_id IS NOT NULL OR provisional_designation IS NOT NULL)"
_CLEARED = "fresh = 0, provisional_orbit_id = NULL, provisional_designation = NULL"


def add(store: Store, detections: pd.DataFrame) -> int:
    """Add DETECTION_COLUMNS and night, and return how many had an obs_id that was not there yet."""
    if pd.api.types.is_integer_dtype(detections["obs_id"]):
        for site, obs_ids in detections["obs_id"].groupby(detections["observatory"]):
            ids.note_span(store, str(site), int(obs_ids.min()), int(obs_ids.max()))
    return insert_rows(store, "detections", detections, _ARRIVING, "ON CONFLICT (obs_id) DO NOTHING")


def add_filtered(store: Store, night: int, observatory: str, obs_ids: Iterable[int | str]) -> int:
    """Remember filtered alerts, and return how many were new."""
    sql = "INSERT OR IGNORE INTO filtered_alerts SELECT ?, ?, value FROM json_each(?)"
    return store.execute(sql, [night, observatory, as_json(obs_ids)]).rowcount


def held(store: Store, obs_ids: Iterable[int | str]) -> list[int | str]:
    """Those of the ids that the store has."""
    sql = "SELECT obs_id FROM detections WHERE obs_id IN (SELECT value FROM json_each(?))"
    return [obs_id for (obs_id,) in store.execute(sql, [as_json(obs_ids)])]


def last_arrival(store: Store) -> int:
    return store.scalar("SELECT seq FROM sqlite_sequence WHERE name = 'detections'") or 0


def read_pool(store: Store, first_night: int, last_night: int) -> pd.DataFrame:
    """DETECTION_COLUMNS and fresh. Detections with a provisional attribution are still in the pool."""
    return store.frame(
        f"SELECT {', '.join(HINTED_DETECTION_COLUMNS)}, fresh FROM detections INDEXED BY detections_in_pool "
        f"WHERE {IN_POOL} AND night BETWEEN ? AND ? AND night NOT IN (SELECT night FROM skipped_nights)",
        [first_night, last_night],
    )


def read_expiring(store: Store, first_night: int) -> pd.DataFrame:
    """The pool before a window's first night: DETECTION_COLUMNS, night, known_name and known_distance_arcsec."""
    return store.frame(
        f"SELECT {', '.join(_ARRIVING)} FROM detections WHERE {IN_POOL} AND night < ? ORDER BY mjd_utc, obs_id",
        [first_night],
    )


def expire(store: Store, first_night: int) -> int:
    stamps.expire(store, first_night)
    store.execute("DELETE FROM filtered_alerts WHERE night < ?", [first_night])
    return store.execute(f"DELETE FROM detections WHERE {IN_POOL} AND night < ?", [first_night]).rowcount


def mark_seen(store: Store, last_night: int, arrival: int) -> None:
    """Settle what a run has read: it is no longer fresh, and its provisional attributions have been judged."""
    for index, condition in (("detections_fresh", "fresh"), ("detections_provisional", _PROVISIONAL)):
        store.execute(
            f"UPDATE detections INDEXED BY {index} SET {_CLEARED} WHERE {condition} AND night <= ? AND arrival <= ?",
            [last_night, arrival],
        )


def read_arrivals(store: Store, after: int, through: int) -> pd.DataFrame:
    """Fresh pool detections in a range of arrivals: DETECTION_COLUMNS, night and arrival."""
    return store.frame(
        f"SELECT {', '.join(HINTED_DETECTION_COLUMNS)}, night, arrival FROM detections NOT INDEXED "
        f"WHERE arrival > ? AND arrival <= ? AND fresh AND {IN_POOL}",
        [after, through],
    )


def attribute_provisionally(store: Store, matches: pd.DataFrame) -> int:
    """Note matches (arrival, and provisional_orbit_id or provisional_designation) unless a run got there first."""
    return store.executemany(
        "UPDATE detections SET provisional_orbit_id = ?1, provisional_designation = ?2 "
        f"WHERE arrival = ?3 AND fresh AND {IN_POOL} AND (?1 IS NULL OR EXISTS "
        "(SELECT 1 FROM orbits WHERE orbits.orbit_id = ?1 AND state = 'active'))",
        to_rows(matches, ["provisional_orbit_id", "provisional_designation", "arrival"]),
    ).rowcount


def count_unsearched(store: Store, first_night: int, arrival: int) -> int:
    """Pool detections before a window's first night that came after `arrival`."""
    sql = f"SELECT count(*) FROM detections WHERE fresh AND {IN_POOL} AND night < ? AND arrival > ?"
    return store.scalar(sql, [first_night, arrival])


def count_pool(store: Store, last_night: int) -> int:
    return store.scalar(f"SELECT count(*) FROM detections WHERE {IN_POOL} AND night <= ?", [last_night])
