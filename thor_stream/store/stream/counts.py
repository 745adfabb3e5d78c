"""What became of every alert, and how much the store holds."""

from typing import Any

from thor_stream.store.database import Store

OUTCOMES = ("accepted", "filtered", "duplicates", "quarantined")
IN_POOL = "orbit_id IS NULL AND designation IS NULL"


def add(store: Store, night: int, outcome: str, reason: str, alerts: int) -> None:
    if alerts:
        store.execute(
            "INSERT INTO alert_counts VALUES (?, ?, ?, ?) "
            "ON CONFLICT (night, outcome, reason) DO UPDATE SET alerts = alerts + excluded.alerts",
            [night, outcome, reason, alerts],
        )


def add_to_stream(store: Store, stream: str, observatory: str, outcome: str, reason: str, alerts: int) -> None:
    store.execute(
        "INSERT INTO stream_counts VALUES (?, ?, ?, ?, ?) "
        "ON CONFLICT (stream, observatory, outcome, reason) DO UPDATE SET alerts = alerts + excluded.alerts",
        [stream, observatory, outcome, reason, alerts],
    )


def by_stream(store: Store) -> list[dict[str, Any]]:
    """Rows of stream, observatory, alerts_seen and the four outcomes."""
    sums = ", ".join(f"sum(alerts * (outcome = '{outcome}')) AS {outcome}" for outcome in OUTCOMES)
    return store.records(
        f"SELECT stream, observatory, sum(alerts) AS alerts_seen, {sums} FROM stream_counts "
        "GROUP BY stream, observatory"
    )


def totals(store: Store) -> dict[str, int]:
    """The four outcomes, and their sum as alerts_seen."""
    found = dict(store.execute("SELECT outcome, sum(alerts) FROM alert_counts GROUP BY outcome").fetchall())
    return {"alerts_seen": sum(found.values())} | {outcome: found.get(outcome, 0) for outcome in OUTCOMES}


def reasons(store: Store, outcome: str) -> dict[str, int]:
    sql = "SELECT reason, sum(alerts) AS n FROM alert_counts WHERE outcome = ? GROUP BY reason HAVING n ORDER BY n DESC"
    return dict(store.execute(sql, [outcome]).fetchall())


def by_night(store: Store) -> list[dict[str, Any]]:
    """Rows of night, outcome, reason and alerts. Quarantined packets stand under night 0."""
    return store.records("SELECT * FROM alert_counts WHERE alerts ORDER BY night, outcome, reason")


def pool_size(store: Store) -> int:
    return store.scalar(f"SELECT count(*) FROM detections INDEXED BY detections_in_pool WHERE {IN_POOL}")


def provisional(store: Store) -> int:
    return store.scalar(
        "SELECT count(*) FROM detections WHERE provisional_orbit_id IS NOT NULL OR provisional_designation IS NOT NULL"
    )


def linked_detections(store: Store) -> int:
    return store.scalar("SELECT count(*) FROM detections WHERE orbit_id IS NOT NULL")


def orbits_by_state(store: Store) -> dict[str, int]:
    found = dict(store.execute("SELECT state, count(*) FROM orbits GROUP BY state").fetchall())
    return {state: found.get(state, 0) for state in ("active", "dormant", "merged", "withdrawn")}


def long_memory(store: Store) -> dict[str, int]:
    """The sizes of the catalogue and of the archive."""
    return store.records(
        "SELECT (SELECT count(*) FROM catalog WHERE NOT retired) AS catalog_objects, "
        "(SELECT count(*) FROM detections WHERE designation IS NOT NULL) AS catalog_detections, "
        "(SELECT coalesce(sum(detections), 0) FROM archive_nights) AS archived"
    )[0]
