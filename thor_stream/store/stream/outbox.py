"""Orbit events wait here, written with the change that they tell of, until a broker has taken them."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from thor_stream.store.database import Store, now_iso

_ORBIT_FIELDS = "orbit_id, merged_into, designation, mjd_tdb, x, y, z, vx, vy, vz, a_au, e, i_deg, h_mag, n_obs, "
_ORBIT_FIELDS += "n_nights, arc_days, rms_arcsec, significance"


def enable(store: Store, enabled: bool) -> None:
    """Events are kept only while a daemon is set up to send them, or the outbox would grow for ever."""
    store.set_meta("events", enabled)


def is_enabled(store: Store) -> bool:
    return store.get_meta("events", False)


def add(
    store: Store, kind: str, orbit_ids: Iterable[int], night: int, gained: Mapping[int, Sequence[Any]] | None = None
) -> None:
    """Queue an event for each orbit as it now stands. `gained` gives the obs_id values that are new to each."""
    gained = gained or {}
    _queue(store, kind, {i: {"obs_ids": [str(obs_id) for obs_id in gained.get(i, ())]} for i in orbit_ids}, night)


def add_possible_impacts(store: Store, approaches: Mapping[int, Mapping[str, float]], night: int) -> None:
    """Queue a warning for each orbit, with its approach_mjd_utc, approach_km and approach_sigma_km.

    It has a kind that every reader knows, since Avro readers fail on a symbol that is new to them.
    """
    warning = {"obs_ids": [], "possible_impact": True}
    _queue(store, "extended", {orbit_id: warning | dict(fields) for orbit_id, fields in approaches.items()}, night)


def _queue(store: Store, kind: str, fields: Mapping[int, dict[str, Any]], night: int) -> None:
    if not is_enabled(store):
        return
    orbits = store.records(
        f"SELECT {_ORBIT_FIELDS} FROM orbits WHERE orbit_id IN (SELECT value FROM json_each(?)) ORDER BY orbit_id",
        [json.dumps([int(orbit_id) for orbit_id in fields])],
    )
    common = {"kind": kind, "night": night, "issued_at": now_iso()}
    events = (common | orbit | fields[orbit["orbit_id"]] for orbit in orbits)
    store.executemany("INSERT INTO outbox (event) VALUES (?)", ([json.dumps(event, default=float)] for event in events))


def waiting(store: Store, limit: int) -> list[dict[str, Any]]:
    rows = store.execute("SELECT event_id, event FROM outbox ORDER BY event_id LIMIT ?", [limit])
    return [json.loads(event) | {"event_id": event_id} for event_id, event in rows]


def remove_through(store: Store, event_id: int) -> None:
    with store.transaction():
        store.execute("DELETE FROM outbox WHERE event_id <= ?", [event_id])


def size(store: Store) -> int:
    return store.scalar("SELECT count(*) FROM outbox")
