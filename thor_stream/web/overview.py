"""The first screen: what calls for attention, and what the last night and those before it brought."""

import zlib
from collections import Counter, defaultdict
from typing import Any

import numpy as np
import pandas as pd

from thor_stream.output import doubts
from thor_stream.service.desk.listing import listed_leads
from thor_stream.service.desk.opening import Desk
from thor_stream.service.ranking import current_rows
from thor_stream.service.status import read_status
from thor_stream.store import audit, journal, leads, ledger, orbits, ranking, review, site_errors
from thor_stream.store.evidence import IMPACT_COLUMNS
from thor_stream.store.ranking import Filters
from thor_stream.store.stream import counts, positions
from thor_stream.vetting.urgency import Urgency
from thor_stream.web.health import health_of
from thor_stream.web.lists import shows
from thor_stream.web.objects import lead_words
from thor_stream.web.rendering import plain

_IMPACT_NEWS_DAYS = 30  # for which an impact still heads the page once its time has passed
_MOST_DOTS = 2000  # more would only cover each other
_CHANGES_WATCHED = 20
_HEADLINES = {
    "queue": "to review",
    "new": "new last night",
    "candidates": "candidates and urgent leads",
    "near-earth": "near-Earth or hyperbolic?",
}


def attention(desk: Desk) -> dict[str, Any]:
    """The `status`, its `health` in words, the `impacts` and `urgent_leads`, and a `summary` of them all.

    `revision` changes when the lists may have.
    """
    store = desk.store
    with store.snapshot():
        status = read_status(store)
        health = health_of(status, was_served=bool(positions.served_streams(store)))
        impacts, urgent_leads = _impacts(desk) + _leads(desk, "impact"), _leads(desk, "near-earth")
        changes = (
            ledger.revision(store),
            leads.revision(store),
            status["runs"],
            journal.history(store, last=_CHANGES_WATCHED),
        )
    urgency = f"{_counted(len(impacts), 'possible impactor')} and {_counted(len(urgent_leads), 'urgent lead')}."
    return {
        "status": status,
        "health": health,
        "impacts": impacts,
        "urgent_leads": urgent_leads,
        "urgency": urgency.capitalize(),
        "summary": f"{health['headline']}. {urgency.capitalize()}",
        "revision": zlib.crc32(repr(changes).encode()),
    }


def _counted(count: int, noun: str) -> str:
    return f"{f'{count:,}' if count else 'no'} {noun}{'s' if count > 1 else ''}"


def _impacts(desk: Desk) -> list[dict[str, Any]]:
    ranked = current_rows(desk.store, desk.settings.vetting)
    if not len(orbit_ids := ranking.ids(desk.store, ranked, Filters(urgencies=(Urgency.IMPACT,)))):
        return []
    rows = desk.grader().outline(orbit_ids, measured=IMPACT_COLUMNS[1:])
    rows = rows[rows["impact_mjd_utc"] > (ledger.linked_night(desk.store) or 0) - _IMPACT_NEWS_DAYS]
    return [
        {"kind": "orbit", "id": str(row["orbit_id"]), "words": f"grade {row['grade']}, {doubts.impact_words(row)}"}
        for row in rows.sort_values("impact_mjd_utc").to_dict("records")
    ]


def _leads(desk: Desk, verdict: str) -> list[dict[str, Any]]:
    decided = journal.lead_decisions(desk.store)
    return [
        {"kind": "lead", "id": lead["lead_id"], "words": lead_words(lead)}
        for lead in leads.announced(desk.store, verdict)
        if decided.get(lead["lead_id"]) != "rejected"
    ]


def totals(desk: Desk) -> dict[str, Any]:
    """`headlines`, each with the list that it counts, and `doubts` about the candidates."""
    store = desk.store
    with store.snapshot():
        rows, lists = current_rows(store, desk.settings.vetting), shows(desk)
        of_orbits = {name: ranking.count(store, rows, lists[name].filters) for name in _HEADLINES}
        too_bright = ranking.count(store, rows, Filters(candidate=True, flags=("too_bright",)))
        headlines = [
            *(
                (name, label, of_orbits[name] + len(listed_leads(desk, lists[name].filters)))
                for name, label in _HEADLINES.items()
            ),
            ("all", "orbits", _live_orbits(desk)),
            ("leads", "live leads", leads.count_live(store)["live"]),
            (None, "unlinked detections", counts.pool_size(store)),
        ]
        bright = [doubts.too_bright_warning(too_bright, of_orbits["candidates"])] if too_bright else []
        return {
            "headlines": [dict(zip(("show", "label", "count"), row)) for row in headlines],
            "doubts": [doubts.catalog_check(store), *bright],
        }


def _live_orbits(desk: Desk) -> int:
    states = counts.orbits_by_state(desk.store)
    return states["active"] + states["dormant"]


def last_night(desk: Desk) -> dict[str, Any]:
    """The last run from alerts to orbits, trends, and a sample of the orbits to plot."""
    store = desk.store
    with store.snapshot():
        runs, alerts, night = ledger.read_runs(store), counts.by_night(store), ledger.linked_night(store) or 0
        rows, trends = current_rows(store, desk.settings.vetting), _trends(alerts, runs)
        linked = review.linked_by_site(store, orbits.changed_since(store, night), night)
        tonight = [row for row in alerts if row["night"] == night]
        return {
            "orbits": _live_orbits(desk),
            "run": {key: runs[-1][key] for key in ("night", "counts", "seconds")} if runs else None,
            "funnel": {
                "Alerts": sum(row["alerts"] for row in tonight),
                "Passed the cuts": sum(row["alerts"] for row in tonight if row["outcome"] == "accepted"),
                "Linked to an orbit": len(linked),
                "Orbits seen": linked["orbit_id"].nunique(),
                "New orbits": sum(row.get("new_orbits", 0) for row in trends if row["night"] == night),
                "New candidates": ranking.count(store, rows, shows(desk)["new"].filters),
            },
            "turned_away": [row for row in alerts if row["outcome"] != "accepted" and row["night"] in (night, 0)],
            "streams": counts.by_stream(store),
            "sites": _sites(linked, site_errors.read_site_errors(store)),
            "audit": audit.self_audit(store),
            "trends": trends,
            "sample": _sample(desk, rows),
        }


def _sites(linked: pd.DataFrame, learned: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """What each site added on the last night, and what is known of its errors and clock."""
    summaries, added = {site["observatory"]: site["summary"] for site in learned}, linked["observatory"].value_counts()
    return [
        {"code": code, "linked": int(added.get(code, 0)), "summary": summaries.get(code, "")}
        for code in sorted({*summaries, *added.index})
    ]


def _trends(alerts: list[dict[str, Any]], runs: list[dict[str, Any]]) -> list[dict[str, int]]:
    """One row a night. Late alerts can give a night several runs."""
    nights: dict[int, Counter[str]] = defaultdict(Counter)
    for row in alerts:
        if row["night"]:
            nights[row["night"]].update(alerts=row["alerts"], accepted=row["alerts"] * (row["outcome"] == "accepted"))
    for run in runs:
        nights[run["night"]]["new_orbits"] += run["counts"].get("orbits_created", 0)
        nights[run["night"]]["pool"] = run["counts"].get("pool_after", 0)
    return [{"night": night, **nights[night]} for night in sorted(nights)]


def _sample(desk: Desk, ranked: str) -> dict[str, list[Any]]:
    """`kind` is 2 for a candidate that may be near-Earth or hyperbolic, 1 for another, and 0 for the rest."""
    end = orbits.next_orbit_id(desk.store)
    orbit_ids = ranking.ids(desk.store, ranked, Filters(orbit_ids=tuple(range(1, end, end // _MOST_DOTS + 1))))
    rows = desk.grader().outline(orbit_ids, measured=("seen_ra_deg", "seen_dec_deg"))
    kind = np.where(rows["candidate"], 1 + (rows["possible_near_earth"] | rows["possible_hyperbolic"]), 0)
    return plain(rows[["a_au", "e", "i_deg", "seen_ra_deg", "seen_dec_deg"]].round(3).assign(kind=kind))
