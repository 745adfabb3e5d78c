"""Every change to a store's leads: new arcs take their ids, others end, and what passes a threshold is announced.

Each function belongs in its caller's transaction, and returns the events that it queued, for `tell` to log afterwards.
"""

import json
import logging
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from thor_stream.astro.dates import date_of
from thor_stream.astro.sites import night_of
from thor_stream.short_arcs.judging import COLUMNS, verdicts
from thor_stream.short_arcs.settings import LeadSettings
from thor_stream.store import announcements, journal, leads
from thor_stream.store.database import Store, now_iso
from thor_stream.store.dataframes import as_json

log = logging.getLogger(__name__)

Event = dict[str, Any]

_EVENT_FIELDS = (
    *("verdict", "state", "became", "night", "n_obs", "n_nights", "p_real", "p_near_earth", "p_impact"),
    *("impact_mjd_utc", "sigma_impact_days", "last_mjd_utc", "observatory", "ra_deg", "dec_deg", "rate_deg_day"),
    *("position_angle_deg", "v_mag"),
)


def to_stored(judged: pd.DataFrame, members: pd.DataFrame, abundance: np.ndarray) -> pd.DataFrame:
    """Judged arcs as the store keeps them. `members` has the arc's place and the obs_id, in order of place."""
    ids, ends = members["obs_id"].tolist(), np.cumsum(judged["n_obs"].to_numpy()).tolist()
    kinds, which = np.unique(abundance, axis=0, return_inverse=True)
    factors = np.array([json.dumps([float(f"{factor:.3g}") for factor in row]) for row in kinds], object)
    return judged[list(COLUMNS)].assign(
        night=night_of(judged["last_mjd_utc"], judged["observatory"]),
        obs_ids=pd.Series([json.dumps(ids[a:b]) for a, b in zip([0, *ends], ends)], judged.index, object),
        abundance=factors[which.ravel()],
    )


def write(store: Store, rows: pd.DataFrame, earlier: pd.DataFrame, settings: LeadSettings) -> list[Event]:
    """Write leads that have their numbers. `earlier` holds the stored rows of those that had them before."""
    if not len(rows):
        return []
    before = earlier.set_index("lead").reindex(rows["lead"]).set_axis(rows.index)
    verdict = verdicts(rows, settings)
    told = before["verdict"].where(before["state"] == "live", "").to_numpy(object)
    followed = rows["followed"] if "followed" in rows else before["followed"].eq(1)
    kept = before["kept"].eq(1) | followed | (verdict != "")
    has_changed = before["state"].notna() & ((before["obs_ids"] != rows["obs_ids"]) | (verdict != told))
    leads.remember(store, rows["lead"][has_changed])
    leads.write(store, rows.assign(verdict=verdict, followed=followed, kept=kept))
    return announce(store, rows["lead"][verdict != told])


def end(store: Store, states: Sequence[tuple[int, str, str]]) -> list[Event]:
    return announce(store, leads.set_states(store, states)) if states else []


def follow_detections(store: Store, obs_ids: Iterable[Any]) -> list[Event]:
    """Give leads the fates of these detections, which have joined or left an orbit or a catalogue object.

    A lead is what holds two of its detections and half of them. One that loses fewer is refuted.
    """
    states = []
    for (number, *was, size), rows in groupby(leads.claims(store, as_json(obs_ids)), lambda row: row[:4]):
        held = [row[4:] for row in rows if row[4] is not None or row[5] is not None]
        now = ["live", ""]
        if held:
            orbit_id, designation, count = held[0]
            now = ["orbit", str(orbit_id)] if designation is None else ["known", designation]
            now = now if count >= max(2, size / 2) else ["refuted", ""]
        if now != was:
            states.append((number, now[0], now[1]))
    return end(store, states)


def announce(store: Store, numbers: Iterable[int]) -> list[Event]:
    rows = leads.records(store, numbers)
    decisions = journal.lead_decisions(store) if rows else {}
    events = [_event(row) for row in rows if decisions.get(f"L{row['lead']}") != "rejected"]
    announcements.add(store, events)
    return events


def _event(row: dict[str, Any]) -> Event:
    return {"kind": "lead", "lead_id": f"L{row['lead']}", **{name: row[name] for name in _EVENT_FIELDS}} | {
        "orbit_id": int(row["became"]) if row["state"] == "orbit" else None,
        "possible_artificial": bool(row["possible_artificial"]),
        "obs_ids": [str(obs_id) for obs_id in json.loads(row["obs_ids"])],
        "issued_at": now_iso(),
    }


def minute_of(mjd_utc: float) -> str:
    day, minutes = divmod(round(mjd_utc * 1440), 1440)
    return f"{date_of(day)} at {minutes // 60:02}:{minutes % 60:02} UTC"


def in_words(lead: dict[str, Any]) -> str:
    """One line on a lead or its event."""
    name, state = f"Lead {lead['lead_id']}", lead.get("state", "live")
    if state != "live":
        fate = {"orbit": "is now orbit ", "known": "is the known object ", "merged": "is part of lead "}
        return f"{name} {fate[state]}{lead['became']}." if state in fate else f"{name} is {state}."
    chances = ", ".join(f"{p} {lead[p]:.2f}" for p in ("p_real", "p_near_earth", "p_impact") if pd.notna(lead[p]))
    what = {"near-earth": "may be a near-Earth object", "": "is no longer worth following"}.get(lead["verdict"])
    if what is None:
        what = f"may hit the Earth on {minute_of(lead['impact_mjd_utc'])}"
        what += f" +/- {max(lead['sigma_impact_days'] * 1440, 1):,.0f} min"
    seen = f"{lead['n_obs']} positions, last at {lead['ra_deg']:.4f} {lead['dec_deg']:+.4f}"
    return f"{name} {what}: {chances}; {seen}." + " It may be artificial." * bool(lead["possible_artificial"])


def tell(events: Sequence[Event], most: int | None = None) -> None:
    """Log the events of possible impactors, and at most some of the others."""
    others = [event for event in events if event["verdict"] != "impact"]
    for event in events:
        if event["verdict"] == "impact" and event["state"] == "live":
            log.warning("POSSIBLE IMPACT: %s", in_words(event))
        elif event["verdict"] == "impact":
            log.info("%s", in_words(event))
    for event in others[:most]:
        log.info("%s", in_words(event))
    if most is not None and len(others) > most:
        log.info(
            "%s more leads have changed. `thor-stream export leads` lists the live ones.", f"{len(others) - most:,}"
        )
