"""Events wait here, written with the change that they tell of, until a broker has taken them."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from thor_stream.store.database import Store, now_iso

_ORBIT_FIELDS = "orbit_id, merged_into, designation, mjd_tdb, x, y, z, vx, vy, vz, a_au, e, i_deg, h_mag, n_obs, "
_ORBIT_FIELDS += "n_nights, arc_days, rms_arcsec, significance"
_IMPACT_FIELDS = ("impact_mjd_utc", "sigma_impact_days", "impact_probability")


def enable(store: Store, enabled: bool) -> None:
    """Events are kept only while a daemon is set up to send them, or the outbox would grow for ever."""
    store.set_meta("events", enabled)


def is_enabled(store: Store) -> bool:
    return store.get_meta("events", False)


def add(
    store: Store,
    kind: str,
    orbit_ids: Iterable[int],
    night: int,
    gained: Mapping[int, Sequence[Any]] | None = None,
    impacts: Iterable[Mapping[str, Any]] = (),
) -> None:
    """Queue an event for each orbit as it now stands. `gained` gives the obs_id values that are new to each."""
    if not is_enabled(store):
        return
    orbits = store.records(
        f"SELECT {_ORBIT_FIELDS} FROM orbits WHERE orbit_id IN (SELECT value FROM json_each(?)) ORDER BY orbit_id",
        [json.dumps([int(orbit_id) for orbit_id in orbit_ids])],
    )
    warnings = {row["orbit_id"]: {name: row[name] for name in _IMPACT_FIELDS} for row in impacts}
    common = {"kind": kind, "night": night, "issued_at": now_iso()}
    for orbit in orbits:
        orbit_id = orbit["orbit_id"]
        orbit["obs_ids"] = [str(obs_id) for obs_id in (gained or {}).get(orbit_id, ())]
        orbit |= common | {"possible_impact": orbit_id in warnings} | warnings.get(orbit_id, {})
    add_texts(store, (json.dumps(event, default=float) for event in orbits))


def add_texts(store: Store, events: Iterable[str]) -> None:
    store.executemany("INSERT INTO outbox (event) VALUES (?)", ([event] for event in events))


def add_changes(
    store: Store,
    changes: Mapping[str, Sequence[int]],
    night: int,
    gained: Mapping[int, Sequence[Any]],
    impacts: Sequence[Mapping[str, Any]],
) -> None:
    """Queue a run's events: `changes` gives the orbits of each kind.

    A new warning of an impact is sent even if its orbit gained nothing. It has no kind of its own, since Avro readers
    fail on a symbol that is new to them.
    """
    told = {orbit_id for orbit_ids in changes.values() for orbit_id in orbit_ids}
    untold = [row["orbit_id"] for row in impacts if row["is_new"] and row["orbit_id"] not in told]
    for kind, orbit_ids in (*changes.items(), ("extended", untold)):
        add(store, kind, orbit_ids, night, gained, impacts)


def waiting(store: Store, limit: int) -> list[dict[str, Any]]:
    rows = store.execute("SELECT event_id, event FROM outbox ORDER BY event_id LIMIT ?", [limit])
    return [json.loads(event) | {"event_id": event_id} for event_id, event in rows]


def remove_through(store: Store, event_id: int) -> None:
    with store.transaction():
        store.execute("DELETE FROM outbox WHERE event_id <= ?", [event_id])


def size(store: Store) -> int:
    return store.scalar("SELECT count(*) FROM outbox")
