"""Orbits and their observations."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from thor_stream.astro.sites import night_of
from thor_stream.columns import (
    FOLLOWED_COLUMNS,
    LINKAGE_COLUMNS,
    MEMBER_COLUMNS,
    ORBIT_COLUMNS,
)
from thor_stream.errors import InputError
from thor_stream.store import ledger
from thor_stream.store.database import Store
from thor_stream.store.dataframes import as_json, insert_rows, read_integers, to_rows
from thor_stream.store.stream import outbox

LIVE = "state IN ('active', 'dormant')"
LISTED = "IN (SELECT value FROM json_each(?))"

_ORBITS_AT_ONCE = 50_000
_UNITS = (1, 1e-4, 1e-6, 1e-6, 1e-6, 1e-8, 1e-8, 1e-8)  # which move a main-belt orbit by about an arcsecond a year
_SNAPSHOT = (*ORBIT_COLUMNS, "state", "merged_into", "designation", "updated_night")
_FIT = (*ORBIT_COLUMNS[:8], "n_obs")
_RESIDUALS = MEMBER_COLUMNS[:2]
_UNLINK = "orbit_id = NULL, fresh = 1, " + ", ".join(f"{name} = NULL" for name in MEMBER_COLUMNS)


def read_orbits(store: Store, orbit_ids: Iterable[int] | None = None) -> pd.DataFrame:
    """The live orbits, or the given ones in whatever state, by id.

    The columns are ORBIT_COLUMNS, then state, dormant, merged_into, designation, created_night and updated_night.
    """
    where, parameters = (LIVE, []) if orbit_ids is None else (f"orbit_id {LISTED}", [as_json(orbit_ids)])
    return store.frame(
        f"SELECT {', '.join(ORBIT_COLUMNS)}, state, state = 'dormant' AS dormant, merged_into, designation, "
        f"created_night, updated_night FROM orbits WHERE {where} ORDER BY orbit_id",
        parameters,
    )


def read_linkages(store: Store, orbit_ids: Iterable[int] | None = None) -> pd.DataFrame:
    """The observations of all orbits, or of the given ones, by orbit and time.

    The columns are LINKAGE_COLUMNS, then night, known_name and known_distance_arcsec.
    """
    which, parameters = ("IS NOT NULL", []) if orbit_ids is None else (LISTED, [as_json(orbit_ids)])
    return store.frame(
        f"SELECT {', '.join(LINKAGE_COLUMNS)}, night, known_name, known_distance_arcsec FROM detections "
        f"WHERE orbit_id {which} ORDER BY orbit_id, mjd_utc, obs_id",
        parameters,
    )


def last_magnitudes(store: Store, orbit_ids: Iterable[int]) -> dict[int, float]:
    """Each orbit's latest measured magnitude, in whatever band."""
    sql = f"SELECT orbit_id, mag, max(mjd_utc) FROM detections WHERE orbit_id {LISTED} AND mag IS NOT NULL GROUP BY 1"
    return {orbit_id: mag for orbit_id, mag, _ in store.execute(sql, [as_json(orbit_ids)])}


def live_id_chunks(store: Store, size: int = _ORBITS_AT_ONCE) -> Iterator[np.ndarray]:
    """The ids of the live orbits in order, a few at a time, for work whose memory must not grow with the store."""
    orbit_ids = np.sort(read_integers(store, ["orbit_id"], f"FROM orbits WHERE {LIVE}")[0])
    return _chunks(orbit_ids, size)


def read_followed(store: Store, orbit_ids: np.ndarray | None = None) -> Iterator[pd.DataFrame]:
    """FOLLOWED_COLUMNS and dormant, of the live orbits or of the given ascending ids, a part at a time."""
    sql = f"SELECT {', '.join(FOLLOWED_COLUMNS)}, state = 'dormant' AS dormant FROM orbits WHERE orbit_id {LISTED}"
    for part in live_id_chunks(store) if orbit_ids is None else _chunks(orbit_ids, _ORBITS_AT_ONCE):
        yield store.frame(f"{sql} ORDER BY orbit_id", [as_json(part)])


def read_states(store: Store, dormant: bool) -> Iterator[np.ndarray]:
    """Rows of orbit_id, epoch and state, of the live or only the active orbits that no other stands for, in parts.

    They are read as whole multiples of _UNITS, since no row then becomes a Python object.
    """
    states = LIVE if dormant else "state = 'active'"
    rows = f"FROM orbits NOT INDEXED WHERE orbit_id BETWEEN ? AND ? AND {states} AND same_object_as IS NULL"
    columns = [f"CAST({name} / {unit} AS INTEGER)" for name, unit in zip(ORBIT_COLUMNS, _UNITS)]
    for first in range(0, next_orbit_id(store), _ORBITS_AT_ONCE):
        yield np.column_stack(read_integers(store, columns, rows, [first, first + _ORBITS_AT_ONCE - 1])) * _UNITS


def read_members(store: Store, orbit_ids: np.ndarray) -> pd.DataFrame:
    """The orbits' observations as a run needs them, with no residuals. They are read as they lie in the file."""
    arrivals, _ = _held_by(store, orbit_ids)
    columns = ", ".join(name for name in ("arrival", *LINKAGE_COLUMNS) if name not in _RESIDUALS)
    return store.frame(f"SELECT {columns} FROM detections WHERE arrival {LISTED}", [as_json(np.sort(arrivals))])


def _held_by(store: Store, orbit_ids: Iterable[int]) -> list[np.ndarray]:
    rows = f"FROM detections WHERE orbit_id {LISTED}"
    return read_integers(store, ["arrival", "orbit_id"], rows, [as_json(orbit_ids)])


def _chunks(values: np.ndarray, size: int) -> Iterator[np.ndarray]:
    return (values[first : first + size] for first in range(0, len(values), size))


def changed_since(store: Store, night: int) -> np.ndarray:
    """The ids of the live orbits that were written on that night or later, the most recently observed first."""
    sql = f"SELECT orbit_id FROM orbits WHERE {LIVE} AND updated_night >= ? ORDER BY last_mjd_utc DESC"
    return store.frame(sql, [night])["orbit_id"].to_numpy()


def resolve(store: Store, orbit_id: int) -> int:
    """The id under which an orbit now lives: its own, or its survivor's if it was merged."""
    sql = "SELECT coalesce(merged_into, orbit_id) FROM orbits WHERE orbit_id = ?"
    survivor = store.scalar(sql, [int(orbit_id)]) if abs(orbit_id) < 2**63 else None
    if survivor is None:
        raise InputError(f"{store.path} has no orbit {orbit_id}. `thor-stream export orbits` lists them.")
    return survivor


def next_orbit_id(store: Store) -> int:
    return store.scalar("SELECT coalesce(max(orbit_id), 0) + 1 FROM orbits")


def withdraw(store: Store, orbit_id: int) -> None:
    """End an orbit outside a run, and return its detections to the pool. A run in flight starts again."""
    with store.transaction():
        night = ledger.linked_night(store) or 0
        set_state(store, [orbit_id], "withdrawn", night)
        store.execute(f"UPDATE detections SET {_UNLINK} WHERE orbit_id = ?", [int(orbit_id)])
        forget_provisional(store, [orbit_id])
        outbox.add(store, "withdrawn", [orbit_id], night)
        ledger.invalidate_runs(store)


def write_orbits(store: Store, orbits: pd.DataFrame, night: int) -> None:
    """Add new orbits and replace changed ones. All become active. A twin keeps its mark: see `twins`."""
    replaced = [name for name in ("state", "updated_night", *ORBIT_COLUMNS[1:]) if name != "same_object_as"]
    insert_rows(
        store,
        "orbits",
        orbits.assign(state="active", created_night=night, updated_night=night),
        ["state", "created_night", "updated_night", *ORBIT_COLUMNS],
        "ON CONFLICT (orbit_id) DO UPDATE SET " + ", ".join(f"{name} = excluded.{name}" for name in replaced),
    )


def write_linkages(store: Store, linkages: pd.DataFrame, orbit_ids: Collection[int]) -> pd.DataFrame:
    """Make `linkages` (LINKAGE_COLUMNS) the only observations of `orbit_ids`.

    An `arrival` column, from `arrivals_of`, saves finding their rows. Returns the rows that are new to their orbit.
    """
    arrival = linkages["arrival"].to_numpy(copy=True) if "arrival" in linkages else np.zeros(len(linkages), np.int64)
    arrival[arrival == 0] = arrivals_of(store, linkages["obs_id"][arrival == 0])
    held, holder = _held_by(store, orbit_ids)
    place = pd.Index(held).get_indexer(arrival)
    stays = place >= 0
    stays[stays] = holder[place[stays]] == linkages["orbit_id"].to_numpy()[stays]
    store.execute(f"UPDATE detections SET {_UNLINK} WHERE arrival {LISTED}", [as_json(np.delete(held, place[stays]))])

    # Most rows only get new residuals, which touches no index.
    rows = linkages.filter(["orbit_id", *MEMBER_COLUMNS]).assign(arrival=arrival)
    _update(store, rows[stays], _RESIDUALS)
    settled = ", fresh = 0, provisional_orbit_id = NULL, provisional_designation = NULL"
    _update(store, rows[~stays & (arrival > 0)], ["orbit_id", *MEMBER_COLUMNS], settled)
    if not arrival.all():  # They come from the archive.
        absent = linkages[arrival == 0].sort_values("obs_id")
        absent = absent.assign(fresh=0, night=night_of(absent["mjd_utc"], absent["observatory"]))
        columns = [*LINKAGE_COLUMNS, "fresh", "night", "known_name", "known_distance_arcsec"]
        insert_rows(store, "detections", absent, columns)
    return linkages[~stays]


def moves_of(
    store: Store, linkages: pd.DataFrame, changed: Iterable[int], ended: Iterable[int]
) -> tuple[pd.DataFrame, np.ndarray, list[int]]:
    """What writing some linkages would do. It only reads.

    Returns them with their arrivals, the arrivals that go back to the pool, and the orbits that trade a detection.
    """
    arrival = np.array(linkages["arrival"].fillna(0) if "arrival" in linkages else np.zeros(len(linkages)), np.int64)
    arrival[arrival == 0] = arrivals_of(store, linkages["obs_id"][arrival == 0])
    (held, holder), owner = _held_by(store, [*changed, *ended]), linkages["orbit_id"].to_numpy(np.int64)
    place = pd.Index(held).get_indexer(arrival)
    old, new = holder[place[place >= 0]], owner[place >= 0]
    traders = np.union1d(old[old != new], new[old != new]).tolist()
    return linkages.assign(arrival=arrival), np.delete(held, place[place >= 0]), traders


def arrivals_of(store: Store, obs_ids: pd.Series) -> np.ndarray:
    """Zero for an id that has no row."""
    is_integer = pd.api.types.is_integer_dtype(obs_ids)
    order = np.argsort(obs_ids.to_numpy()) if is_integer else np.arange(len(obs_ids))  # to walk the index in order
    rows = "FROM json_each(?) CROSS JOIN detections ON obs_id = value"
    places, found = read_integers(store, ["key", "arrival"], rows, [as_json(obs_ids.iloc[order])])
    arrivals = np.zeros(len(obs_ids), np.int64)
    arrivals[order[places]] = found
    return arrivals


def _update(store: Store, rows: pd.DataFrame, columns: Sequence[str], also: str = "") -> None:
    if len(rows):
        store.executemany(
            f"UPDATE detections SET {', '.join(f'{name} = ?' for name in columns)}{also} WHERE arrival = ?",
            to_rows(rows.sort_values("arrival"), [*columns, "arrival"]),
        )


def set_state(store: Store, orbit_ids: Iterable[int], state: str, night: int) -> None:
    store.execute(
        f"UPDATE orbits SET state = ?1, updated_night = CASE ?1 WHEN 'dormant' THEN updated_night ELSE ?2 END "
        f"WHERE {LIVE} AND orbit_id IN (SELECT value FROM json_each(?3))",
        [state, night, as_json(orbit_ids)],
    )


def wake_dormant(store: Store) -> None:
    store.execute("UPDATE orbits SET state = 'active' WHERE state = 'dormant'")


def forget_designation(store: Store, orbit_id: int) -> None:
    store.execute("UPDATE orbits SET designation = NULL WHERE orbit_id = ?", [orbit_id])


def merge(store: Store, survivors: Mapping[int, int], night: int) -> None:
    """Point merged ids, and the ids that were merged into them earlier, at their survivors."""
    set_state(store, survivors, "merged", night)
    for ended, survivor in survivors.items():
        while survivor in survivors:
            survivor = survivors[survivor]
        store.execute(
            "UPDATE orbits SET merged_into = ?1 WHERE orbit_id = ?2 OR merged_into = ?2", [int(survivor), int(ended)]
        )


def inherit_designations(store: Store, survivors: Mapping[int, int]) -> None:
    store.executemany(
        "UPDATE orbits SET designation = (SELECT designation FROM orbits WHERE orbit_id = ?1) "
        "WHERE orbit_id = ?2 AND designation IS NULL",
        survivors.items(),
    )


def snapshot(store: Store, orbit_ids: Iterable[int]) -> list[dict[str, Any]]:
    """The rows of the orbits and of those that were merged into them, as plain values, by id."""
    listed = "IN (SELECT value FROM json_each(?1))"
    sql = f"SELECT {', '.join(_SNAPSHOT)} FROM orbits WHERE orbit_id {listed} OR merged_into {listed} ORDER BY 1"
    return store.records(sql, [as_json(orbit_ids)])


def same_fits(one: Sequence[Mapping[str, Any]], other: Sequence[Mapping[str, Any]]) -> bool:
    """Of two snapshots."""
    return [[row[name] for name in _FIT] for row in one] == [[row[name] for name in _FIT] for row in other]


def restore(store: Store, before: Sequence[Mapping[str, Any]], after: Sequence[Mapping[str, Any]]) -> None:
    """Go back from one snapshot to an earlier one. A designation that came from elsewhere meanwhile stays."""
    then = {row["orbit_id"]: row["designation"] for row in after}
    columns = ", ".join(f"{name} = :{name}" for name in _SNAPSHOT[1:] if name != "designation")
    store.executemany(
        f"UPDATE orbits SET {columns}, designation = iif(designation IS :then, :designation, designation) "
        "WHERE orbit_id = :orbit_id",
        ({**row, "then": then.get(row["orbit_id"])} for row in before),
    )


def forget_provisional(store: Store, orbit_ids: Collection[int]) -> None:
    """Drop attributions on arrival to orbits that have ended."""
    if orbit_ids:
        store.execute(
            "UPDATE detections SET provisional_orbit_id = NULL "
            "WHERE (provisional_orbit_id IS NOT NULL OR provisional_designation IS NOT NULL) "
            f"AND provisional_orbit_id {LISTED}",
            [as_json(orbit_ids)],
        )
