"""The morning report: one static page, and the orbits' details in files that it loads when they are asked for."""

import base64
import json
from collections import Counter, defaultdict
from collections.abc import Collection
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from thor_stream.astro.dates import date_of
from thor_stream.effort import set_aside
from thor_stream.ingest.consumer import Consumer
from thor_stream.output import doubts
from thor_stream.output.candidates import Graded, Grader
from thor_stream.output.details import FLAGS, describe, plain_columns
from thor_stream.output.report import plots
from thor_stream.output.report.census import by_interest, take_census
from thor_stream.output.tables import atomic_file
from thor_stream.store import audit, ledger, review, site_errors, stamps, submissions
from thor_stream.store.database import Store, now_iso, open_store
from thor_stream.store.stream import counts, streams
from thor_stream.vetting.settings import VettingSettings

IDS_PER_FILE = 250
MOST_LISTED = 20_000
MOST_WITH_STAMPS, MOST_STAMPS = 2000, 24  # orbits, and stamps of each: some 50 MB in all
_ORBITS_PER_BATCH = 2500
_MOST_SITE_WARNINGS = 5  # the table of sites has the rest
_IMPACT_NEWS_DAYS = 30  # for which an impact still heads the page once its time has passed

_TABLE: dict[str, int | None] = dict.fromkeys(("orbit_id", "trk_sub", "grade", "orbit_class", "n_obs", "n_nights"))
_TABLE |= {"a_au": 3, "e": 3, "i_deg": 1, "h_mag": 1, "arc_days": 1, "significance": 1, "created_night": None}
_TABLE |= {"moid_au": 3, "tags": None, "sites": None}


def write_report(
    store_path: Path | str,
    folder: Path | str,
    settings: VettingSettings,
    consumer: Consumer,
    *,
    observatory: str | None = None,
    asked_for: Collection[int] = (),
    limit: int | None = None,
) -> Path:
    """Write the report of a store, which may be in use, and return the path of its page.

    Totals are of all orbits. It lists `limit` of them, among which are those `asked_for`.
    """
    with open_store(store_path) as store, store.snapshot():
        grader = Grader(store, settings, consumer.ades.trk_sub_prefix)
        night, runs, alerts = ledger.linked_night(store), ledger.read_runs(store), counts.by_night(store)
        census = take_census(grader)
        chosen = by_interest(census, night or 0, asked_for)[: max(limit or MOST_LISTED, len(asked_for))]
        listed = _write_details(Path(folder) / "orbits", store, grader, chosen, observatory)
        tonight = review.linked_by_site(store, census["orbit_id"][census["updated_night"] >= (night or 0)], night or 0)
        sites = site_errors.read_site_errors(store)
        parts = {
            "stream": ", ".join(stream["name"] for stream in streams.read_streams(store)) or consumer.name,
            "impacts": _impacts(listed, night or 0),
            "warnings": _warnings(runs, ledger.unlinked_nights(store), census, sites),
            "catalog_check": doubts.catalog_check(store),
            "headlines": _headlines(census, night, counts.pool_size(store), submissions.sent_names(store)),
            "streams": counts.by_stream(store),
            "audit": audit.self_audit(store),
        }
    page = _template().render(
        **parts,
        store=Path(store_path).name,
        written_at=now_iso(),
        night=night,
        funnel=_funnel(census, tonight, alerts, night),
        turned_away=[row for row in alerts if row["outcome"] != "accepted" and row["night"] in (night, 0)],
        sites=_sites(tonight, sites),
        run=runs[-1] if runs else None,
        listed=len(listed),
        orbits=len(census),
        plots=plots.overview(census, _trends(census, alerts, runs)) if runs else {},
        data={"night": night, "idsPerFile": IDS_PER_FILE, "columns": plain_columns(_tagged(listed, night), _TABLE)},
    )
    with atomic_file(Path(folder) / "index.html") as file:
        file.write(page.encode(errors="replace"))
    return Path(folder) / "index.html"


def _template() -> jinja2.Template:
    loader = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters |= {
        "date": date_of,
        "grouped": "{:,}".format,
        "percent": lambda share: "-" if share is None else f"{share:.2%}",
    }
    return environment.get_template("report.html")


def _write_details(
    folder: Path, store: Store, grader: Grader, chosen: np.ndarray, observatory: str | None
) -> pd.DataFrame:
    """As scripts, since a page opened from disk may not fetch JSON. Returns the graded orbits, with their `sites`."""
    ordered, with_stamps = np.sort(chosen), chosen[:MOST_WITH_STAMPS]
    # Batches bound the memory, and each ends where a file does.
    cuts = np.searchsorted(ordered, ordered[_ORBITS_PER_BATCH::_ORBITS_PER_BATCH] // IDS_PER_FILE * IDS_PER_FILE)
    written, listed = set(), []
    for orbit_ids in np.split(ordered, cuts):
        graded, files, sites = grader.graded(orbit_ids), defaultdict(list), []
        pictures = _stamps(store, graded, with_stamps)
        for facts in describe(graded, grader.decisions, ledger.linked_night(store) or 0, observatory):
            files[f"{facts['orbit_id'] // IDS_PER_FILE}.js"].append(facts | {"stamps": pictures.get(facts["orbit_id"])})
            sites.append(" ".join(sorted(set(facts["observations"]["observatory"]))) if facts["observations"] else "")
        for name, described in files.items():
            with atomic_file(folder / name) as file:
                file.write(f"addOrbits({json.dumps(described, separators=(',', ':'))});\n".encode())
        written |= set(files)
        listed.append(graded.orbits.assign(sites=sites))
    for stale in folder.glob("*.js"):
        if stale.name not in written and stale.stem.isdigit() and stale.read_bytes().startswith(b"addOrbits("):
            stale.unlink()
    return pd.concat(listed, ignore_index=True)


def _stamps(store: Store, graded: Graded, orbit_ids: np.ndarray) -> dict[int, list[tuple[int, str]]]:
    """For each of the given orbits, pairs of a row of its observations and a PNG file in base 64."""
    seen = graded.linkages[graded.linkages["orbit_id"].isin(orbit_ids)]
    seen = seen.assign(row=seen.groupby("orbit_id").cumcount()).groupby("orbit_id").tail(MOST_STAMPS)
    files = stamps.read_stamps(store, seen["obs_id"])
    pictures: dict[int, list[tuple[int, str]]] = {orbit_id: [] for orbit_id in seen["orbit_id"].tolist()}
    for orbit_id, row, obs_id in zip(*(seen[name].tolist() for name in ("orbit_id", "row", "obs_id"))):
        if obs_id in files:
            pictures[orbit_id].append((row, base64.b64encode(files[obs_id]).decode()))
    return pictures


def _tagged(orbits: pd.DataFrame, night: int | None) -> pd.DataFrame:
    """The words by which the table is filtered."""
    tags = {
        "candidate": orbits["candidate"],
        "new": orbits["created_night"] == night,
        **{tag: orbits[name] for name, (tag, _) in FLAGS.items()},
        "follower": orbits["follows"] != "",
        "accepted": orbits["review"] == "accepted",
        "sent": orbits["n_sent"] > 0,
    }
    return orbits.assign(tags=[" ".join(tag for tag, holds in zip(tags, row) if holds) for row in zip(*tags.values())])


def _impacts(listed: pd.DataFrame, night: int) -> list[dict[str, Any]]:
    rows = listed[listed["impact_mjd_utc"] > night - _IMPACT_NEWS_DAYS].sort_values("impact_mjd_utc")
    return [row | {"words": doubts.impact_words(row)} for row in rows.to_dict("records")]


def _headlines(census: pd.DataFrame, night: int | None, pool: int, sent: Collection[int]) -> dict[str, int]:
    candidates = census[census["candidate"]]
    waiting = {"artificial?, held until accepted": int(census["waits"].sum())} if census["waits"].any() else {}
    return {
        "new candidates": int((candidates["created_night"] == night).sum()),
        "candidates in all": len(candidates),
        "near-Earth or hyperbolic?": int(candidates["flagged"].sum()),
        **waiting,
        "candidates not yet sent": int((~candidates["orbit_id"].isin(list(sent))).sum()),
        "orbits": len(census),
        "unlinked detections": pool,
    }


def _funnel(
    census: pd.DataFrame, linked: pd.DataFrame, alerts: list[dict[str, Any]], night: int | None
) -> dict[str, int]:
    tonight = [row for row in alerts if row["night"] == night]
    new = census[census["created_night"] == night]
    return {
        "Alerts": sum(row["alerts"] for row in tonight),
        "Passed the cuts": sum(row["alerts"] for row in tonight if row["outcome"] == "accepted"),
        "Linked to an orbit": len(linked),
        "Orbits seen": linked["orbit_id"].nunique(),
        "New orbits": len(new),
        "New candidates": int(new["candidate"].sum()),
    }


def _sites(linked: pd.DataFrame, learned: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """What each site added on the last night, and what is known of its errors and clock."""
    summaries = {site["observatory"]: site["summary"] for site in learned}
    tonight = linked.groupby("observatory")["orbit_id"].agg(linked="size", orbits="nunique")
    tonight = tonight.reindex(sorted({*summaries, *tonight.index}), fill_value=0)
    return [row | {"code": code, "summary": summaries.get(code, "")} for code, row in tonight.to_dict("index").items()]


def _trends(orbits: pd.DataFrame, alerts: list[dict[str, Any]], runs: list[dict[str, Any]]) -> pd.DataFrame:
    """One row a night. Late alerts can give a night several runs."""
    nights: dict[int, Counter[str]] = defaultdict(Counter)
    for row in alerts:
        if row["night"]:
            nights[row["night"]].update(alerts=row["alerts"], accepted=row["alerts"] * (row["outcome"] == "accepted"))
    for run in runs:
        nights[run["night"]]["new orbits"] += run["counts"].get("orbits_created", 0)
        nights[run["night"]]["pool"] = run["counts"].get("pool_after", 0)
    for night, count in orbits["created_night"][orbits["candidate"]].value_counts().items():
        nights[night]["new candidates"] = count
    table = pd.DataFrame.from_dict(dict(nights), orient="index").sort_index()
    table = table.reindex(columns=["alerts", "accepted", "new orbits", "new candidates", "pool"])
    return table.fillna({"new candidates": 0}).rename(index=date_of)


def _warnings(
    runs: list[dict[str, Any]], owed: list[int], census: pd.DataFrame, sites: list[dict[str, Any]]
) -> list[str]:
    warnings = [warning for site in sites for warning in site["warnings"]][:_MOST_SITE_WARNINGS]
    if too_bright := int((census["candidate"] & census["too_bright"]).sum()):
        warnings.append(doubts.too_bright_warning(too_bright, int(census["candidate"].sum())))
    if owed:
        warnings.append(f"Nights with alerts that are not linked yet: {len(owed)}, from {date_of(owed[0])}.")
    for name, count in set_aside(runs[-1]["counts"] if runs else {}).items():
        warnings.append(f"A limit cut the last run short: {name.replace('_', ' ')}, {count:,}.")
    return warnings
