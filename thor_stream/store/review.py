"""What people decided about orbits, and the evidence that vetting keeps."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from thor_stream.errors import InputError
from thor_stream.store import audit, ledger, observations, orbits
from thor_stream.store.archive import remove_from_archive
from thor_stream.store.database import Store, now_iso
from thor_stream.store.dataframes import as_json, to_rows
from thor_stream.store.stream import outbox


def accept(store: Store, orbit_id: int, note: str = "") -> None:
    """Make a live orbit a candidate whatever its grade. The decision passes to its survivor in a merger."""
    with store.transaction():
        require_live(store, orbit_id)
        _record(store, orbit_id, "accepted", note)


def undo_accept(store: Store, orbit_id: int) -> None:
    with store.transaction():
        if not _forget_acceptance(store, orbit_id):
            raise InputError(f"Orbit {orbit_id} was not accepted, so there is nothing to undo.")


def reject(store: Store, orbit_id: int, note: str = "") -> None:
    """Withdraw an orbit for good. Its detections return to the pool, but are not linked to each other again."""
    with store.transaction():
        if _decision(store, orbit_id) == "rejected":
            return
        require_live(store, orbit_id)
        members = orbits.read_linkages(store, [orbit_id])
        rows = [dict(zip(members.columns, row)) for row in to_rows(members, list(members.columns))]
        store.executemany(
            "INSERT INTO rejected_detections VALUES (?, ?, ?)",
            [(orbit_id, row["obs_id"], json.dumps(_without_nan(row))) for row in rows],
        )
        _forget_acceptance(store, orbit_id)
        _record(store, orbit_id, "rejected", note)
        orbits.withdraw(store, orbit_id)
        audit.refresh(store, [orbit_id])


def undo_reject(store: Store, orbit_id: int) -> tuple[pd.DataFrame, list[int]]:
    """Bring a rejected orbit back. Returns the observations that it has again, and the orbits that hold its others."""
    with store.transaction():
        if _decision(store, orbit_id) != "rejected":
            raise InputError(f"Orbit {orbit_id} was not rejected, so there is nothing to undo.")
        members = rejected_members(store, orbit_id)
        held = observations.read(store, members["obs_id"])
        for designation in held["designation"].dropna():
            raise InputError(f"Orbit {orbit_id} cannot come back while {designation} holds some of its detections.")
        held = held[held["orbit_id"].notna()]
        members = members[~members["obs_id"].isin(held["obs_id"].tolist())]
        night = ledger.linked_night(store) or 0
        orbits.write_orbits(store, orbits.read_orbits(store, [orbit_id]), night)
        orbits.write_linkages(store, members, [orbit_id])
        remove_from_archive(store, members)
        for table in ("reviews", "rejected_detections"):
            store.execute(f"DELETE FROM {table} WHERE orbit_id = ?", [orbit_id])
        outbox.add(store, "created", [orbit_id], night, {orbit_id: members["obs_id"].tolist()})
        ledger.invalidate_runs(store)
        audit.refresh(store, [orbit_id])
        return members, sorted(set(held["orbit_id"].tolist()))


def rejected_linkages(store: Store) -> list[set[int | str]]:
    """The obs_id values of each rejected linkage."""
    linkages: dict[int, set[int | str]] = {}
    for orbit_id, obs_id in store.execute("SELECT orbit_id, obs_id FROM rejected_detections ORDER BY orbit_id"):
        linkages.setdefault(orbit_id, set()).add(obs_id)
    return list(linkages.values())


def rejected_members(store: Store, orbit_id: int) -> pd.DataFrame:
    """A rejected orbit's observations, as read_linkages gave them before."""
    empty = orbits.read_linkages(store, [])
    return store.frame(
        f"SELECT {', '.join(f'json_extract(linkage, {_path(name)}) AS {name}' for name in empty.columns)} "
        "FROM rejected_detections WHERE orbit_id = ? ORDER BY mjd_utc, obs_id",
        [orbit_id],
    )


def decisions(store: Store) -> dict[int, dict[str, Any]]:
    """The latest decision, note and decided_at that apply to each orbit, under the id that it now has."""
    rows = store.records(
        "SELECT coalesce(merged_into, orbit_id) AS survivor, decision, note, decided_at "
        "FROM reviews JOIN orbits USING (orbit_id) ORDER BY decided_at"
    )
    return {row.pop("survivor"): row for row in rows}


def add_stationary(store: Store, obs_ids: Sequence[int | str]) -> None:
    store.execute("INSERT OR IGNORE INTO stationary_detections SELECT value FROM json_each(?)", [as_json(obs_ids)])


def stationary_ids(store: Store) -> list[int | str]:
    return [obs_id for (obs_id,) in store.execute("SELECT obs_id FROM stationary_detections")]


def marked_among(store: Store, obs_ids: pd.Series) -> dict[str, pd.Series]:
    """Which of the detections are `stationary`, and which were `sent`."""
    marks, listed = {}, [as_json(obs_ids)]
    for mark in ("stationary", "sent"):
        is_used = store.scalar(f"SELECT 1 FROM {mark}_detections LIMIT 1")
        sql = f"SELECT obs_id FROM {mark}_detections WHERE obs_id {orbits.LISTED}"
        marks[mark] = obs_ids.isin([obs_id for (obs_id,) in store.execute(sql, listed)] if is_used else [])
    return marks


def has_text_ids(store: Store) -> bool:
    return store.scalar("SELECT 1 FROM detections WHERE obs_id >= '' LIMIT 1") is not None  # text sorts after numbers


def count_sent(store: Store, orbit_ids: Iterable[int]) -> dict[int, int]:
    """How many of each orbit's detections were sent, where any were."""
    if not store.scalar("SELECT 1 FROM sent_detections LIMIT 1"):
        return {}
    sql = (
        "SELECT detections.orbit_id, count(*) FROM detections CROSS JOIN sent_detections USING (obs_id) "
        f"WHERE detections.orbit_id {orbits.LISTED} GROUP BY 1"
    )
    return dict(store.execute(sql, [as_json(orbit_ids)]))


def linked_by_site(store: Store, orbit_ids: Iterable[int], night: int) -> pd.DataFrame:
    """The observatory and orbit_id of those of the orbits' detections that are of one night."""
    return store.frame(
        "SELECT observatory, orbit_id FROM detections INDEXED BY detections_by_orbit "
        f"WHERE orbit_id {orbits.LISTED} AND orbit_id IS NOT NULL AND night = ?",
        [as_json(orbit_ids), night],
    )


def named_members(store: Store, orbit_ids: Iterable[int]) -> pd.DataFrame:
    """Those of the orbits' detections whose alerts name a known object."""
    return store.frame(
        "SELECT orbit_id, mjd_utc, known_name, known_distance_arcsec FROM detections INDEXED BY detections_by_orbit "
        f"WHERE orbit_id IN (SELECT orbit_id FROM named_orbits WHERE orbit_id {orbits.LISTED}) "
        "AND orbit_id IS NOT NULL AND known_name IS NOT NULL",
        [as_json(orbit_ids)],
    )


def _path(name: str) -> str:
    return f"'$.{name}'"


def _without_nan(row: dict[str, Any]) -> dict[str, Any]:
    return {name: None if pd.isna(value) else value for name, value in row.items()}


def _decision(store: Store, orbit_id: int) -> str | None:
    return store.scalar("SELECT decision FROM reviews WHERE orbit_id = ?", [orbit_id])


def _record(store: Store, orbit_id: int, decision: str, note: str) -> None:
    note = note.encode(errors="replace").decode()  # a command line can hold bytes that are not text
    store.execute("INSERT OR REPLACE INTO reviews VALUES (?, ?, ?, ?)", [orbit_id, decision, note, now_iso()])


def _forget_acceptance(store: Store, orbit_id: int) -> bool:
    sql = (
        "DELETE FROM reviews WHERE decision = 'accepted' AND "
        "orbit_id IN (SELECT orbit_id FROM orbits WHERE orbit_id = ?1 OR merged_into = ?1)"
    )
    return store.execute(sql, [orbit_id]).rowcount > 0


def require_live(store: Store, orbit_id: int) -> None:
    if _decision(store, orbit_id) == "rejected":
        raise InputError(f"Orbit {orbit_id} was rejected. Bring it back with `thor-stream reject --undo {orbit_id}`.")
    if not store.scalar(f"SELECT 1 FROM orbits WHERE orbit_id = ? AND {orbits.LIVE}", [orbit_id]):
        raise InputError(f"Orbit {orbit_id} was withdrawn by a run, and has no detections left to decide about.")
