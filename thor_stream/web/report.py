"""The static report: one page, and the details of its orbits in files that it loads when they are asked for."""

import json
import shlex
import uuid
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from thor_stream.astro.dates import date_of
from thor_stream.files import guard_output
from thor_stream.ingest.consumer import Consumer
from thor_stream.output.details import describe
from thor_stream.output.tables import atomic_file
from thor_stream.service.desk.listing import list_orbits, listed_leads
from thor_stream.service.desk.names import resolve
from thor_stream.service.desk.opening import Desk, open_desk
from thor_stream.service.desk.showing import site_for, story
from thor_stream.service.ranking import current_rows
from thor_stream.store import ledger, ranking
from thor_stream.store.database import now_iso
from thor_stream.store.ranking import Filters
from thor_stream.store.stream import streams
from thor_stream.web import overview
from thor_stream.web.lists import ORDERS, narrow_rows, shows
from thor_stream.web.objects import object_view, orbit_views, stamps_of
from thor_stream.web.rendering import render

IDS_PER_FILE = 250
MOST_LISTED, MOST_LEADS = 20_000, 20  # Each lead is sampled afresh.
MOST_WITH_STAMPS, MOST_STAMPS = 2000, 24  # orbits, and stamps of each: some 50 MB in all
_ORBITS_PER_BATCH = 2500
_PAGE_MARK, _SCRIPT_MARK = b"<title>thor-stream", b"addOrbits("


def write_report(
    store: Path | str,
    folder: Path | str,
    config: Path | None = None,
    *,
    consumer: Consumer | None = None,
    observatory: str | None = None,
    asked_for: Collection[str] = (),
    limit: int | None = None,
) -> Path:
    """Write the report of a store, which may be in use, and return the path of its page.

    Totals are of all orbits. It lists the `limit` most urgent, and never leaves out those named or in the banner.
    """
    page, scripts = Path(folder) / "index.html", Path(folder) / "orbits"
    guard_output(page, marks=[_PAGE_MARK])
    with open_desk(store, config) as opened, opened.store.snapshot():
        desk = replace(opened, stream=consumer)
        parts = overview.attention(desk) | overview.totals(desk) | overview.last_night(desk)
        named = {resolve(desk, name) for name in asked_for}
        needed = named | {each["id"] if each["kind"] == "lead" else int(each["id"]) for each in parts["impacts"]}
        orbits, leads = _chosen_orbits(desk, needed, limit or MOST_LISTED), _chosen_leads(desk, needed)
        with_stamps, site = named | set(orbits["id"][:MOST_WITH_STAMPS]), site_for(desk, observatory)
        of_leads = {"leads": [object_view(desk, lead_id, site, MOST_STAMPS) for lead_id in leads["id"]]}
        sites = _write_details(
            scripts, chain([of_leads] if len(leads) else [], _views(desk, orbits, with_stamps, site))
        )
        listed = pd.concat([leads, orbits]).sort_values(["urgency", "priority"], kind="stable", ignore_index=True)
        rows = [row | {"sites": sites[row["id"]]} for row in narrow_rows(listed)]
        labels, members = _lists(desk, listed)
        source = ", ".join(stream["name"] for stream in streams.read_streams(desk.store))
    data = {
        "writtenAt": now_iso(),
        "edition": uuid.uuid4().hex,
        "store": shlex.quote(str(store)),
        "idsPerFile": IDS_PER_FILE,
        "columns": {name: [_short(row[name]) for row in rows] for name in (rows[0] if rows else ())},
        "shows": members,
    }
    text = render(
        "report.html",
        **parts,
        data=data,
        source=source,
        store=Path(store).name,
        listed=int((orbits["review"] != "rejected").sum()),
        shows=labels,
        orders={"": ORDERS[""]},
        review="",
    )
    with atomic_file(page) as file:
        file.write(text.encode(errors="replace"))
    return page


def _chosen_leads(desk: Desk, needed: set[int | str]) -> pd.DataFrame:
    rows = listed_leads(desk, Filters(review="any"), every=True)
    stands_out = (rows["verdict"] != "") | (rows["review"] != "")
    return rows[rows["id"].isin(needed) | (stands_out & (stands_out.cumsum() <= MOST_LEADS))]


def _chosen_orbits(desk: Desk, subjects: set[int | str], limit: int) -> pd.DataFrame:
    """Most urgent first. Rejected orbits have a limit of their own."""
    rows, needed = current_rows(desk.store, desk.settings.vetting), {each for each in subjects if isinstance(each, int)}
    live, rejected = (
        ranking.page(desk.store, rows, Filters(review=review), "urgency", 0, limit)["orbit_id"].tolist()
        for review in (None, "rejected")
    )
    others = [orbit_id for orbit_id in live if orbit_id not in needed][: max(limit - len(needed), 0)]
    return list_orbits(desk, Filters(review="any", orbit_ids=(*needed, *others, *rejected)), limit=None).rows


def _lists(desk: Desk, listed: pd.DataFrame) -> tuple[dict[str, str], dict[str, list[int]]]:
    """The label of each list, and its members' places among the listed. The first is the one that opens."""
    rows = current_rows(desk.store, desk.settings.vetting)
    lists = {}
    for name, (label, filters, kinds) in sorted(shows(desk).items(), key=lambda item: item[0] != "all"):
        members = {
            *listed_leads(desk, filters, every="orbit" not in kinds)["id"],
            *(ranking.ids(desk.store, rows, filters).tolist() if "orbit" in kinds else ()),
        }
        lists[name] = (label, listed["id"].isin(members))
    candidates = listed["candidate"].astype(bool) & (listed["kind"] == "orbit")
    lists["faint"] = ("Faint enough to be new", candidates & listed["too_bright"].eq(False))
    lists["unsent"] = ("Not yet sent", candidates & listed["n_sent"].eq(0))
    return (
        {name: f"{label} ({holds.sum():,})" for name, (label, holds) in lists.items()},
        {name: np.flatnonzero(holds).tolist() for name, (_, holds) in lists.items()},
    )


def _views(
    desk: Desk, listed: pd.DataFrame, with_stamps: set[int | str], observatory: str | None
) -> Iterator[dict[str, list[dict[str, Any]]]]:
    """By the names of their files. Batches bound the memory, and each ends where a file does."""
    store, grader, ordered = desk.store, desk.grader(), np.sort(listed["orbit_id"].to_numpy())
    found = dict(zip(listed["orbit_id"].tolist(), listed["created_night"].tolist()))
    cuts = np.searchsorted(ordered, ordered[_ORBITS_PER_BATCH::_ORBITS_PER_BATCH] // IDS_PER_FILE * IDS_PER_FILE)
    for orbit_ids in np.split(ordered, cuts):
        files = defaultdict(list)
        described = describe(grader.graded(orbit_ids), grader.decisions, ledger.linked_night(store) or 0, observatory)
        for view in orbit_views(described):
            orbit_id = view["orbit_id"]
            view |= story(desk, orbit_id) | {"found": date_of(found[orbit_id]).isoformat()}
            view["stamps"] = stamps_of(store, view["observations"], MOST_STAMPS) if orbit_id in with_stamps else None
            files[str(orbit_id // IDS_PER_FILE)].append(view)
        yield files


def _write_details(folder: Path, batches: Iterator[dict[str, list[dict[str, Any]]]]) -> dict[str, list[str]]:
    """Returns the sites that saw each object."""
    written: set[str] = set()
    sites: dict[str, list[str]] = {}
    for files in batches:
        for name, views in files.items():
            with atomic_file(folder / f"{name}.js", marks=[_SCRIPT_MARK]) as file:
                file.write(_SCRIPT_MARK + json.dumps(views, separators=(",", ":")).encode() + b");\n")
            sites |= {view["id"]: sorted({*(view["observations"] or {}).get("observatory", ())}) for view in views}
        written |= set(files)
    for stale in folder.glob("*.js"):
        if stale.stem not in written and stale.read_bytes().startswith(_SCRIPT_MARK):
            stale.unlink()
    return sites


def _short(value: Any) -> Any:
    return round(value, 5) if isinstance(value, float) else value
