"""Detections dated ahead of this machine's clock, which wait here until their time has come."""

import json
from collections.abc import Mapping
from typing import Any

from thor_stream.store.database import Store

FEW = 10  # More than this are no strays: it is the clock that is wrong.


def add(store: Store, stream: str, origin: str, record: int, row: Mapping[str, Any]) -> bool:
    """False if it is there already."""
    alert = json.dumps({name: value for name, value in row.items() if name != "stamp"})
    values = [stream, origin, record, row["mjd_utc"], alert, row["stamp"]]
    return store.execute("INSERT OR IGNORE INTO held VALUES (?, ?, ?, ?, ?, ?)", values).rowcount == 1


def due(store: Store, stream: str, mjd_utc: float, limit: int) -> list[tuple[str, int, dict[str, Any]]]:
    """The origin, record and row of those dated no later than a time."""
    sql = "SELECT origin, record, alert, stamp FROM held WHERE stream = ? AND mjd_utc <= ? ORDER BY mjd_utc LIMIT ?"
    rows = store.execute(sql, [stream, mjd_utc, limit])
    return [(origin, record, json.loads(alert) | {"stamp": stamp}) for origin, record, alert, stamp in rows]


def remove(store: Store, stream: str, origin: str, record: int, mjd_utc: float) -> None:
    sql = "DELETE FROM held WHERE stream = ? AND origin = ? AND record = ? AND mjd_utc = ?"
    store.execute(sql, [stream, origin, record, mjd_utc])


def size(store: Store) -> int:
    return store.scalar("SELECT count(*) FROM held")


def clock_problem(store: Store) -> str | None:
    if (alerts := size(store)) <= FEW:
        return None
    return (
        f"{alerts:,} alerts are dated ahead of this machine's clock, which may be slow. They are held, and are taken "
        "in when their time comes or the clock is put right."
    )
