"""Each orbit's grade and urgency, kept so that SQL can filter, sort and page them.

Triggers mark a row as stale whenever its orbit, its evidence or its review changes, whoever changed it. Writers grade
stale rows again. A reader that meets some grades them for itself, and hands them to `page`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from thor_stream.store.database import Store
from thor_stream.store.dataframes import as_json, insert_rows, read_integers
from thor_stream.store.orbits import LISTED, LIVE

COLUMNS = (
    *("orbit_id", "urgency", "priority", "grade", "orbit_class", "flags", "candidate", "review"),
    *("created_night", "last_mjd_utc"),
)
FLAG_COLUMNS = (
    *("possible_impact", "possible_near_earth", "possible_hyperbolic", "possible_artificial", "possible_active"),
    "too_bright",
)
ORDERS = {
    "urgency": "urgency, priority, orbit_id",
    "newest": "created_night DESC, orbit_id DESC",
    "last-seen": "last_mjd_utc DESC, orbit_id",
    "id": "orbit_id",
}
_SHOWN = f"({LIVE} OR orbit_id IN (SELECT orbit_id FROM reviews WHERE decision = 'rejected'))"
_GRADED_WITH = "ranking_settings"


@dataclass(frozen=True)
class Filters:
    """Which orbits to list. What is None or empty does not count."""

    review: str | None = None
    """unreviewed, accepted, rejected or any. Without it, all but the rejected."""
    candidate: bool | None = None
    grades: tuple[str, ...] = ()
    classes: tuple[str, ...] = ()
    flags: tuple[str, ...] = ()
    """Any of these FLAG_COLUMNS."""
    urgencies: tuple[int, ...] = ()
    new_since: int | None = None
    """Found on this night or later."""
    seen_since: float | None = None
    """Observed at this MJD or later."""
    orbit_ids: tuple[int, ...] | None = None


def stale_ids(store: Store, settings: dict[str, Any]) -> np.ndarray:
    """Every orbit, if the rows were graded with other vetting settings."""
    rows = "FROM ranking WHERE stale" if store.get_meta(_GRADED_WITH) == settings else "FROM orbits"
    return np.sort(read_integers(store, ["orbit_id"], rows)[0])


def use_settings(store: Store, settings: dict[str, Any]) -> None:
    if store.get_meta(_GRADED_WITH) != settings:
        store.execute("UPDATE ranking SET stale = 1 WHERE NOT stale")
        store.set_meta(_GRADED_WITH, settings)


def shown_among(store: Store, orbit_ids: np.ndarray) -> np.ndarray:
    """Those that are live or were rejected. The others have no place in the list."""
    rows = f"FROM orbits WHERE orbit_id {LISTED} AND {_SHOWN}"
    return np.sort(read_integers(store, ["orbit_id"], rows, [as_json(orbit_ids)])[0])


def replace(store: Store, orbit_ids: np.ndarray, rows: pd.DataFrame) -> None:
    store.execute(f"DELETE FROM ranking WHERE orbit_id {LISTED}", [as_json(orbit_ids)])
    insert_rows(store, "ranking", rows.assign(stale=0), [*COLUMNS, "stale"])


def source(store: Store, settings: dict[str, Any], regraded: pd.DataFrame) -> str:
    """What to select from, given the rows of the stale orbits. It lasts as long as the caller's snapshot."""
    columns = ", ".join(COLUMNS)
    kept = f"SELECT {columns} FROM ranking WHERE NOT stale AND {int(store.get_meta(_GRADED_WITH) == settings)}"
    if not len(regraded):
        return f"({kept})"
    store.execute(f"CREATE TEMP TABLE IF NOT EXISTS regraded AS SELECT {columns} FROM ranking LIMIT 0")
    store.execute("DELETE FROM temp.regraded")
    insert_rows(store, "temp.regraded", regraded, COLUMNS)
    return f"({kept} UNION ALL SELECT * FROM temp.regraded)"


def page(store: Store, rows: str, filters: Filters, order: str, offset: int, limit: int | None) -> pd.DataFrame:
    """The orbit_id, urgency and priority of a page of the `rows` that `source` gave."""
    where, parameters = _where(filters)
    sql = f"SELECT orbit_id, urgency, priority FROM {rows} WHERE {where} ORDER BY {ORDERS[order]} LIMIT ? OFFSET ?"
    return store.frame(sql, [*parameters, -1 if limit is None else limit, offset])


def count(store: Store, rows: str, filters: Filters) -> int:
    where, parameters = _where(filters)
    return store.scalar(f"SELECT count(*) FROM {rows} WHERE {where}", parameters)


def ids(store: Store, rows: str, filters: Filters) -> np.ndarray:
    where, parameters = _where(filters)
    return np.sort(read_integers(store, ["orbit_id"], f"FROM {rows} WHERE {where}", parameters)[0])


def _where(filters: Filters) -> tuple[str, list[Any]]:
    reviews = {None: ["", "accepted"], "unreviewed": [""], "any": None}.get(filters.review, [filters.review])
    lists = {"review": reviews, "orbit_id": filters.orbit_ids, "grade": filters.grades or None}
    lists |= {"orbit_class": filters.classes or None, "urgency": filters.urgencies or None}
    tests: dict[str, Any] = {f"{name} {LISTED}": as_json(each) for name, each in lists.items() if each is not None}
    tests |= {
        "candidate = ?": filters.candidate,
        "flags & ?": sum(1 << FLAG_COLUMNS.index(flag) for flag in set(filters.flags)) or None,
        "created_night >= ?": filters.new_since,
        "last_mjd_utc >= ?": filters.seen_since,
    }
    given = {test: value for test, value in tests.items() if value is not None}
    return " AND ".join(given) or "1", list(given.values())
