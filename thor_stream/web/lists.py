"""The lists that a reviewer chooses among, as narrow rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from thor_stream.errors import InputError
from thor_stream.output.details import FLAGS
from thor_stream.service.desk.listing import CLASSES, KINDS, list_all
from thor_stream.service.desk.names import resolve
from thor_stream.service.desk.opening import Desk
from thor_stream.service.leads import list_leads
from thor_stream.store import journal, ledger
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
    kinds: tuple[str, ...] = KINDS


def shows(desk: Desk) -> dict[str, Show]:
    """By the name that an address gives."""
    worth_a_look = tuple(urgency for urgency in Urgency if urgency <= Urgency.CANDIDATE)
    return {
        "queue": Show("To review", Filters(review="unreviewed", urgencies=worth_a_look)),
        "candidates": Show("Candidates", Filters(candidate=True)),
        "leads": Show("Leads", Filters(), ("lead",)),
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
    (_, filters, kinds), wanted = choices[show], search.strip()
    if classes := tuple(name for name in CLASSES if wanted and wanted.lower() in name.lower()):
        filters = replace(filters, classes=classes)
    elif wanted:
        found = _named(desk, wanted)
        return found.iloc[offset : offset + limit], len(found)
    return list_all(desk, filters, offset, limit, order or "urgency", kinds)


def _named(desk: Desk, name: str) -> pd.DataFrame:
    try:
        subject = resolve(desk, name)
    except InputError:
        return pd.DataFrame()
    if isinstance(subject, int):
        return list_all(desk, Filters(review="any", orbit_ids=(subject,))).rows
    review = journal.lead_decisions(desk.store).get(subject, "")
    rows = list_leads(desk.store, [subject])
    verdicts = {"possible_impact": rows["verdict"] == "impact", "possible_near_earth": rows["verdict"] != ""}
    return rows.assign(kind="lead", id=subject, review=review, last_mag=rows["v_mag"], **verdicts)


def narrow_rows(rows: pd.DataFrame) -> list[dict[str, Any]]:
    """ROW_COLUMNS, and `flags`, the words that stand out in a list."""
    return [
        {name: row[name] for name in ROW_COLUMNS} | {"id": str(row["id"]), "flags": _flags(row)}
        for row in records(rows.reindex(columns=[*ROW_COLUMNS, *FLAGS, "follows", "n_sent"]))
    ]


def _flags(row: Mapping[str, Any]) -> list[str]:
    flags = {tag: row[name] for name, (tag, _) in FLAGS.items()}
    flags |= {"follower": row["follows"], row["review"]: row["review"], "sent": row["n_sent"]}
    return [tag for tag, holds in flags.items() if holds]
