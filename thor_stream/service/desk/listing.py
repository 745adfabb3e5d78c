"""A store's orbits, most urgent first, a page at a time."""

from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from thor_stream.astro.dates import date_of
from thor_stream.errors import InputError
from thor_stream.service.desk.opening import Desk
from thor_stream.service.ranking import current_rows
from thor_stream.store import ranking
from thor_stream.store.orbits import last_magnitudes
from thor_stream.store.ranking import FLAG_COLUMNS, ORDERS, Filters
from thor_stream.vetting.urgency import Urgency

CLASSES = (
    *("Atira", "Aten", "Apollo", "Amor", "Hungaria", "Mars-crosser", "main-belt", "Hilda", "Trojan", "Centaur"),
    *("trans-Neptunian", "comet-like", "hyperbolic", "other"),
)
_NEAR_EARTH = CLASSES[:4]


class Page(NamedTuple):
    rows: pd.DataFrame
    total: int
    """How many pass the filters, on all pages."""


def list_orbits(
    desk: Desk, filters: Filters | None = None, offset: int = 0, limit: int | None = 50, order: str = "urgency"
) -> Page:
    """Graded orbits, with `urgency`, `priority`, `why` (the urgency in words), `found` (a date) and `last_mag`."""
    filters, store = checked(filters or Filters()), desk.store
    _one_of("order", order, tuple(ORDERS))
    if offset < 0 or (limit or 0) < 0:
        raise InputError("A page's offset and limit cannot be negative.")
    with store.snapshot():
        rows = current_rows(store, desk.settings.vetting)
        page, total = ranking.page(store, rows, filters, order, offset, limit), ranking.count(store, rows, filters)
        orbits = page.merge(desk.grader().orbits(page["orbit_id"]), on="orbit_id")
        last_mags = last_magnitudes(store, page["orbit_id"])
    return Page(
        orbits.assign(
            why=[Urgency(urgency).words for urgency in orbits["urgency"]],
            found=[date_of(night).isoformat() for night in orbits["created_night"]],
            last_mag=orbits["orbit_id"].map(last_mags).astype(float),
        ),
        total,
    )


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
