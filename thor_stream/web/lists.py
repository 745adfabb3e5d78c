"""The lists that a reviewer chooses among, as narrow rows."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from thor_stream.errors import InputError
from thor_stream.output.details import FLAGS
from thor_stream.service.desk.listing import CLASSES, list_orbits
from thor_stream.service.desk.names import resolve
from thor_stream.service.desk.opening import Desk
from thor_stream.store import ledger
from thor_stream.store.ranking import Filters
from thor_stream.vetting.urgency import Urgency
from thor_stream.web.rendering import records

ROW_COLUMNS = (
    *("kind", "id", "why", "trk_sub", "designation", "grade", "orbit_class", "review", "significance", "p_real"),
    *("p_near_earth", "last_mag", "h_mag", "a_au", "e", "i_deg", "moid_au", "n_obs", "n_nights", "arc_days"),
    *("last_mjd_utc", "standing_words"),
)
ORDERS = {"": "Most urgent first", "newest": "Newest first", "last-seen": "Last seen first", "id": "By id"}


class Show(NamedTuple):
    label: str
    filters: Filters


def shows(desk: Desk) -> dict[str, Show]:
    """By the name that an address gives."""
    worth_a_look = tuple(urgency for urgency in Urgency if urgency <= Urgency.CANDIDATE)
    return {
        "queue": Show("To review", Filters(review="unreviewed", urgencies=worth_a_look)),
        "candidates": Show("Candidates", Filters(candidate=True)),
        "new": Show("New candidates", Filters(candidate=True, new_since=ledger.linked_night(desk.store))),
        "impact": Show("Impact?", Filters(flags=("possible_impact",))),
        "near-earth": Show(
            "Near-Earth or hyperbolic?", Filters(candidate=True, flags=("possible_near_earth", "possible_hyperbolic"))
        ),
        "active": Show("Active?", Filters(flags=("possible_active",))),
        "artificial": Show("Artificial?", Filters(flags=("possible_artificial",))),
        "accepted": Show("Accepted", Filters(review="accepted")),
        "rejected": Show("Rejected", Filters(review="rejected")),
        "failed": Show("Failed vetting", Filters(grades=("C",))),
        "known": Show("Known objects", Filters(grades=("K",))),
        "all": Show("All", Filters(review="any")),
    }


def list_page(desk: Desk, show: str, search: str, order: str, offset: int, limit: int) -> tuple[pd.DataFrame, int]:
    """`search` is part of a class's name, or any name of one object. That is found whatever the list."""
    if show not in (choices := shows(desk)):
        raise InputError(f"There is no list {show!r}. Give one of: {', '.join(choices)}.")
    filters, wanted = choices[show].filters, search.strip()
    if classes := tuple(name for name in CLASSES if wanted and wanted.lower() in name.lower()):
        filters = replace(filters, classes=classes)
    elif wanted:
        filters = Filters(orbit_ids=())
        with suppress(InputError):
            filters = Filters(review="any", orbit_ids=(int(resolve(desk, wanted)),))
    return list_orbits(desk, filters, offset, limit, order or "urgency")


def narrow_rows(rows: pd.DataFrame) -> list[dict[str, Any]]:
    """ROW_COLUMNS, and `flags`, the words that stand out in a list."""
    rows = rows.assign(kind="orbit", id=rows["orbit_id"].astype(str))
    tags = {
        **{tag: rows[name] for name, (tag, _) in FLAGS.items()},
        "follower": rows["follows"] != "",
        "accepted": rows["review"] == "accepted",
        "rejected": rows["review"] == "rejected",
        "sent": rows["n_sent"] > 0,
    }
    flags = [[tag for tag, holds in zip(tags, row) if holds] for row in zip(*tags.values())]
    return [row | {"flags": own} for row, own in zip(records(rows.reindex(columns=ROW_COLUMNS)), flags)]
