"""The pool: detections that neither an orbit nor a catalogue object holds."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from thor_stream.columns import HINTED_DETECTION_COLUMNS
from thor_stream.store import provenance, stamps
from thor_stream.store.database import Store
from thor_stream.store.dataframes import as_json, insert_rows, read_integers, to_rows
from thor_stream.store.stream import ids
from thor_stream.store.stream.counts import IN_POOL

_ARRIVING = (*HINTED_DETECTION_COLUMNS, "night", "known_name", "known_distance_arcsec")
_PROVISIONAL = "(provisional_orbit_id IS NOT NULL OR provisional_designation IS NOT NULL)"
_CLEARED = "fresh = 0, provisional_orbit_id = NULL, provisional_designation = NULL"


def add(store: Store, detections: pd.DataFrame) -> int:
    """Add DETECTION_COLUMNS and night, and return how many had an obs_id that was not there yet.

    Any PROVENANCE_COLUMNS and OBSERVER_COLUMNS are kept beside them.
    """
    provenance.add(store, detections)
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


def read_expiring(store: Store, first_night: int, earlier: pd.DataFrame | None = None) -> pd.DataFrame:
    """The pool before a window's first night: DETECTION_COLUMNS, night, arrival, and the names that alerts carry.

    The rows of an earlier answer are not read again.
    """
    (arrivals,) = read_integers(store, ["arrival"], f"FROM detections WHERE {IN_POOL} AND night < ?", [first_night])
    kept = None if earlier is None else earlier[earlier["arrival"].isin(arrivals)]
    if kept is not None and len(kept) == len(arrivals):
        return kept
    sql = f"SELECT arrival, {', '.join(_ARRIVING)} FROM detections WHERE arrival IN (SELECT value FROM json_each(?))"
    rows = store.frame(sql, [as_json(np.setdiff1d(arrivals, arrivals[:0] if kept is None else kept["arrival"]))])
    return rows if kept is None or not len(kept) else pd.concat([kept, rows], ignore_index=True)


def expire(store: Store, first_night: int, most: int = -1, through: int = 2**63 - 1) -> int:
    """Remove at most so many of the pool's detections before a night, up to an arrival. Returns their number."""
    provenance.expire(store, first_night)
    for table in ("filtered_alerts", "pool_blocks", "tracklets"):
        store.execute(f"DELETE FROM {table} WHERE night < ?", [first_night])
    leaving = f"FROM detections INDEXED BY detections_in_pool WHERE {IN_POOL} AND night < ? AND arrival <= ? LIMIT ?"
    stamps.expire(store, first_night, leaving, bounds := [first_night, through, most])
    return store.execute(f"DELETE FROM detections WHERE arrival IN (SELECT arrival {leaving})", bounds).rowcount


def mark_seen(store: Store, last_night: int, arrival: int, but_for: Iterable[int] = ()) -> None:
    """Settle what a run has read: it is no longer fresh, and its provisional attributions have been judged."""
    read = "night <= ? AND arrival <= ? AND arrival NOT IN (SELECT value FROM json_each(?))"
    for index, condition in (("detections_fresh", "fresh"), ("detections_provisional", _PROVISIONAL)):
        sql = f"UPDATE detections INDEXED BY {index} SET {_CLEARED} WHERE {condition} AND {read}"
        store.execute(sql, [last_night, arrival, as_json(but_for)])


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
