"""A store's counts and health. It imports nothing heavy, so that the answer is quick."""

import shutil
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from thor_stream.astro.dates import date_of
from thor_stream.store import audit, evidence, leads, ledger, migrations, site_errors, standings
from thor_stream.store.database import Store
from thor_stream.store.locks import is_served, owner_of
from thor_stream.store.stream import counts, held, outbox, positions, quarantine, strays, streams

_GAPS_SHOWN = 5
_ACTIONS_SHOWN = 5
_RECENT_GAP_SECONDS = 86400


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
            "streams": _streams(store),
            "skipped_nights": [_date(night) for night in ledger.skipped_nights(store)],
            "latest_actions": ledger.read_actions(store, _ACTIONS_SHOWN),
            "possible_impacts": evidence.possible_impacts(store),
            "leads": leads.count_live(store),
            "impact_leads": leads.announced(store, "impact"),
            "mpc": standings.count_outcomes(store),
            "settings": ledger.kept_settings(store),
            "site_errors": site_errors.read_site_errors(store),
            "events_waiting": outbox.size(store),
            "audit": audit.self_audit(store),
            "consumer": store.get_meta("consumer", {}).get("name"),
            "store_version": migrations.version_of(store.connection),
            "store_bytes": store.path.stat().st_size,
            "writer": owner_of(store.path),
        }
        beat, served = store.get_meta("daemon") or {}, is_served(store.path)
        status["daemon"] = beat if served and beat.get("writer") == status["writer"] else None
        warnings = [*(status["daemon"] or {}).get("warnings", ()), *stream_warnings(store)]
        warnings += standings.unchecked_warning(store)
    if served and not status["daemon"]:
        warnings.append("The daemon has not reported yet. It is starting, or cannot write to the store.")
    return status | {
        "problems": _problems(store, status),
        "warnings": warnings,
        "stream_state": _stream_state(status, served),
    }


def stream_warnings(store: Store) -> list[str]:
    """What the store has lately missed, or holds aside."""
    recent = [gap for gap in positions.latest_gaps(store, 1) if seconds_since(gap["found_at"]) < _RECENT_GAP_SECONDS]
    gap_text = "The latest gap is in {topic} of {stream} ({cause}), found at {found_at}."
    return [*map(gap_text.format_map, recent), *filter(None, [strays.describe(store)])]


def describe_impact(impact: Mapping[str, Any]) -> str:
    """Of a row of evidence.possible_impacts."""
    mjd_utc = impact["impact_mjd_utc"]
    return (
        f"orbit {impact['orbit_id']} may hit the Earth on {_date(int(mjd_utc))} (MJD {mjd_utc:.4f} UTC), with a "
        f"chance of {impact['impact_probability']:.2g}. `thor-stream show {impact['orbit_id']}` has more."
    )


def describe_impact_lead(lead: Mapping[str, Any]) -> str:
    """Of a row of leads.announced."""
    mjd_utc = lead["impact_mjd_utc"]
    when = f" on {_date(int(mjd_utc))} (MJD {mjd_utc:.4f} UTC)" if mjd_utc else ""
    return (
        f"lead {lead['lead_id']} may hit the Earth{when}, with a chance of {lead['p_impact']:.2g} if it is real. "
        f"`thor-stream show {lead['lead_id']}` has more."
    )


def seconds_since(moment: str) -> float:
    return (datetime.now(UTC) - datetime.fromisoformat(moment)).total_seconds()


def _stream_state(status: dict[str, Any], served: bool) -> str:
    """reading, disconnected, stalled, starting, or stopped if no daemon has the store."""
    if not (daemon := status["daemon"]):
        return "starting" if served else "stopped"
    if seconds_since(daemon["updated_at"]) > daemon["stuck_seconds"]:
        return "stalled"
    return "reading" if daemon["connected"] else "disconnected"


def _streams(store: Store) -> list[dict[str, Any]]:
    """A row for each stream and site, also for a stream that has sent nothing yet."""
    gaps, rows = positions.count_gaps(store), counts.by_stream(store)
    nothing = dict.fromkeys(("alerts_seen", *counts.OUTCOMES), 0)
    for stream in streams.read_streams(store):
        if all(row["stream"] != stream["name"] for row in rows):
            rows.append({"stream": stream["name"], "observatory": stream["observatory"]} | nothing)
    return [row | {"gaps": gaps.get(row["stream"], 0)} for row in rows]


def _runs(store: Store) -> dict[str, Any]:
    linked = ledger.linked_night(store)
    window = None
    if linked is not None:
        window = {"first_night": _date(linked - store.get_meta("window_nights", 1) + 1), "last_night": _date(linked)}
    skipped = ledger.skipped_nights(store)
    latest = [run for run in ledger.read_runs(store, status=None, last=1) if run["night"] not in skipped]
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


def _problems(store: Store, status: dict[str, Any]) -> list[str]:
    problems = []
    if daemon := status["daemon"]:
        problems += daemon["problems"]
        if seconds_since(daemon["updated_at"]) > daemon["stuck_seconds"]:
            free_mb = shutil.disk_usage(store.path).free / 1e6
            problems.append(
                f"The daemon has written nothing since {daemon['updated_at']}. Its disk has {free_mb:,.0f} MB free."
            )
    elif slow_clock := held.clock_problem(store):
        problems.append(slow_clock)
    if run := status["failed_run"]:
        problems.append(f"The run for {run['date']} failed: {run['error']}")
    return problems
