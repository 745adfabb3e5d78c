"""A store's orbits and leads, most urgent first, a page at a time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.dates import date_of
from thor_stream.astro.sites import night_of
from thor_stream.errors import InputError
from thor_stream.service import leads
from thor_stream.service.desk.opening import Desk
from thor_stream.service.ranking import current_rows
from thor_stream.store import journal, ranking
from thor_stream.store.orbits import last_magnitudes
from thor_stream.store.ranking import FLAG_COLUMNS, ORDERS, Filters
from thor_stream.vetting.urgency import Urgency

CLASSES = (
    *("Atira", "Aten", "Apollo", "Amor", "Hungaria", "Mars-crosser", "main-belt", "Hilda", "Trojan", "Centaur"),
    *("trans-Neptunian", "comet-like", "hyperbolic", "other"),
)
KINDS = ("orbit", "lead")
LISTED_COLUMNS = ("kind", "id", "urgency", "priority", "why", "review", "candidate", "found", "n_obs", "last_mag")
"""`why` is the urgency in words, and `found` the date of the night."""
_NEAR_EARTH = CLASSES[:4]
_BEFORE_ANY_ORBIT = 1e9


class Page(NamedTuple):
    rows: pd.DataFrame
    total: int
    """How many pass the filters, on all pages."""


def list_orbits(
    desk: Desk, filters: Filters | None = None, offset: int = 0, limit: int | None = 50, order: str = "urgency"
) -> Page:
    return list_all(desk, filters, offset, limit, order, kinds=("orbit",))


def list_all(
    desk: Desk,
    filters: Filters | None = None,
    offset: int = 0,
    limit: int | None = 50,
    order: str = "urgency",
    kinds: tuple[str, ...] = KINDS,
) -> Page:
    """Graded orbits and leads, each with its own columns and with LISTED_COLUMNS.

    Beside orbits, only the leads that have a verdict or a decision are listed. In any order but urgency's, they lead.
    """
    filters, store = checked(filters or Filters()), desk.store
    kinds, order = tuple(_one_of("kind", kind, KINDS) for kind in kinds), _one_of("order", order, tuple(ORDERS))
    if offset < 0 or (limit or 0) < 0:
        raise InputError("A page's offset and limit cannot be negative.")
    with store.snapshot():
        arcs = listed_leads(desk, filters, every="orbit" not in kinds) if "lead" in kinds else pd.DataFrame()
        rows = current_rows(store, desk.settings.vetting)
        filters = filters if "orbit" in kinds else replace(filters, orbit_ids=())
        # No more than all the leads can come before the page, so the orbits before these cannot be on it.
        skipped = max(offset - len(arcs), 0)
        page = ranking.page(store, rows, filters, order, skipped, None if limit is None else offset + limit - skipped)
        keys = pd.concat(
            [arcs.reindex(columns=["urgency", "priority"]), page[["urgency", "priority"]]], keys=KINDS[::-1]
        )
        keys = keys.sort_values(["urgency", "priority"], kind="stable") if order == "urgency" else keys
        shown = keys.index[offset - skipped :][:limit]
        orbits = _described(desk, page.loc[[label for kind, label in shown if kind == "orbit"]])
        total = ranking.count(store, rows, filters) + len(arcs)
    if not len(arcs):
        return Page(orbits.reset_index(drop=True), total)
    table = pd.concat([arcs, orbits.astype({"orbit_id": "Int64"})], keys=KINDS[::-1])
    return Page(table.loc[shown].reset_index(drop=True).copy(), total)


def _described(desk: Desk, page: pd.DataFrame) -> pd.DataFrame:
    orbits = page.merge(desk.grader().orbits(page["orbit_id"]), on="orbit_id").set_axis(page.index).copy()
    return orbits.assign(
        kind="orbit",
        id=orbits["orbit_id"].astype(object),
        why=[Urgency(urgency).words for urgency in orbits["urgency"]],
        found=[date_of(night).isoformat() for night in orbits["created_night"]],
        last_mag=orbits["orbit_id"].map(last_magnitudes(desk.store, page["orbit_id"])).astype(float),
    )


def listed_leads(desk: Desk, filters: Filters, every: bool = False) -> pd.DataFrame:
    """Live leads, most urgent first. They have no grade, and the only class that they can have is near-Earth."""
    decided = journal.lead_decisions(desk.store)
    rows = leads.list_leads(desk.store, worth_following=not every)
    if others := set(decided) - set(rows["lead_id"]):
        rows = pd.concat([rows, leads.list_leads(desk.store, others).query("state == 'live'")], ignore_index=True)
    review, verdict = pd.Series([decided.get(each, "") for each in rows["lead_id"]], rows.index, str), rows["verdict"]
    rules = {
        Urgency.REJECTED: review == "rejected",
        Urgency.IMPACT: verdict == "impact",
        Urgency.NEAR_EARTH: verdict == "near-earth",
        Urgency.CANDIDATE: review == "accepted",
    }
    urgency, nights = (
        np.select(list(rules.values()), list(rules), Urgency.DOUBTFUL),
        night_of(rows["first_mjd_utc"], rows["observatory"]),
    )
    rows = rows.assign(
        kind="lead",
        id=rows["lead_id"],
        review=review,
        urgency=urgency,
        # A lead is lost long before an orbit is, so it goes first.
        priority=np.where(verdict == "impact", -rows["p_impact"], np.arange(len(rows)) - _BEFORE_ANY_ORBIT),
        why=[Urgency(each).words for each in urgency],
        found=[date_of(night).isoformat() for night in nights],
        last_mag=rows["v_mag"],
        candidate=urgency <= Urgency.CANDIDATE,
        possible_impact=verdict == "impact",
        possible_near_earth=verdict != "",
    )
    reviews = {None: ["", "accepted"], "unreviewed": [""], "any": set(review)}.get(filters.review, [filters.review])
    kept = (
        review.isin(reviews)
        & (nights >= (filters.new_since or 0))
        & (rows["last_mjd_utc"] >= (filters.seen_since or 0))
    )
    kept &= not (filters.grades or filters.orbit_ids is not None)
    kept &= rows["candidate"] == filters.candidate if filters.candidate is not None else True
    kept &= rows["possible_near_earth"] & ("near-earth" in filters.classes) if filters.classes else True
    kept &= rows["urgency"].isin(filters.urgencies) if filters.urgencies else True
    kept &= rows.reindex(columns=filters.flags, fill_value=False).any(axis=1) if filters.flags else True
    return rows[kept].sort_values(["urgency", "priority"], ignore_index=True)


def checked(filters: Filters) -> Filters:
    """The filters in the store's spelling. The class `near-earth` stands for its four."""
    classes = [_one_of("class", name, (*CLASSES, "near-earth")) for name in filters.classes]
    return replace(
        filters,
        review=filters.review and _one_of("review", filters.review, ("unreviewed", "accepted", "rejected", "any")),
        grades=tuple(_one_of("grade", grade, tuple("ABCK")) for grade in filters.grades),
        classes=(*classes, *(_NEAR_EARTH if "near-earth" in classes else ())),
        flags=tuple(_one_of("flag", flag, FLAG_COLUMNS) for flag in filters.flags),
    )


def _one_of(kind: str, given: str, choices: tuple[str, ...]) -> str:
    for choice in choices:
        if choice.lower() == given.strip().lower():
            return choice
    raise InputError(f"There is no {kind} {given!r}. Give one of: {', '.join(choices)}.")
