"""A store's counts and health. It imports nothing heavy, so that the answer is quick."""

from datetime import UTC, datetime
from typing import Any

from thor_stream.astro.dates import date_of
from thor_stream.store import audit, ledger, migrations
from thor_stream.store.database import Store
from thor_stream.store.locks import is_served, owner_of
from thor_stream.store.stream import counts, outbox, positions, quarantine

_GAPS_SHOWN = 5
_SILENT_DAEMON_SECONDS = 120


def read_status(store: Store) -> dict[str, Any]:
    with store.snapshot():
        states = counts.orbits_by_state(store)
        status = {
            **counts.totals(store),
            "pool": counts.pool_size(store),
            "orbits": states["active"] + states["dormant"],
            "orbits_by_state": states,
            "linked_detections": counts.linked_detections(store),
            "provisional": counts.provisional(store),
            "filtered_by_reason": counts.reasons(store, "filtered"),
            "quarantined_by_reason": counts.reasons(store, "quarantined"),
            "quarantine": quarantine.size(store),
            **counts.long_memory(store),
            **_runs(store),
            "gaps": sum(positions.count_gaps(store).values()),
            "latest_gaps": positions.latest_gaps(store, _GAPS_SHOWN),
            "events_waiting": outbox.size(store),
            "audit": audit.self_audit(store),
            "consumer": store.get_meta("consumer", {}).get("name"),
            "store_version": migrations.version_of(store.connection),
            "store_bytes": store.path.stat().st_size,
            "writer": owner_of(store.path),
        }
        status["daemon"] = store.get_meta("daemon") if is_served(store.path) else None
    return status | {"problems": _problems(status)}


def seconds_since(moment: str) -> float:
    return (datetime.now(UTC) - datetime.fromisoformat(moment)).total_seconds()


def _runs(store: Store) -> dict[str, Any]:
    linked = ledger.linked_night(store)
    window = None
    if linked is not None:
        window = {"first_night": _date(linked - store.get_meta("window_nights", 1) + 1), "last_night": _date(linked)}
    latest = ledger.read_runs(store, status=None, last=1)
    return {
        "window": window,
        "nights_unlinked": len(ledger.unlinked_nights(store)),
        "runs": ledger.count_runs(store, "done"),
        "last_run": next(map(_summary, ledger.read_runs(store, last=1)), None),
        "failed_run": _summary(latest[0]) if latest and latest[0]["status"] == "failed" else None,
    }


def _summary(run: dict[str, Any]) -> dict[str, Any]:
    kept = ("night", "started_at", "finished_at", "counts", "seconds", "error")
    return {key: run[key] for key in kept} | {"date": _date(run["night"])}


def _date(night: int) -> str:
    return date_of(night).isoformat()


def _problems(status: dict[str, Any]) -> list[str]:
    problems = []
    if daemon := status["daemon"]:
        problems += daemon["problems"]
        if seconds_since(daemon["updated_at"]) > _SILENT_DAEMON_SECONDS:
            problems.append(f"The daemon has written nothing since {daemon['updated_at']}.")
    if run := status["failed_run"]:
        problems.append(f"The run for {run['date']} failed: {run['error']}")
    return problems
