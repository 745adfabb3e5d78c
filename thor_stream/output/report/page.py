"""The morning report: one static page, and the orbits' details in files that it loads when they are asked for."""

import json
from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from thor_stream.astro.dates import date_of
from thor_stream.ingest.consumer import Consumer
from thor_stream.output.candidates import Graded, read_graded
from thor_stream.output.details import describe, plain_columns
from thor_stream.output.report import plots
from thor_stream.output.tables import atomic_file
from thor_stream.store import audit, ledger, review
from thor_stream.store.database import now_iso, open_store
from thor_stream.store.stream import counts
from thor_stream.vetting.settings import VettingSettings

IDS_PER_FILE = 250
_FILES_PER_BATCH = 10

_TABLE: dict[str, int | None] = dict.fromkeys(("orbit_id", "trk_sub", "grade", "orbit_class", "n_obs", "n_nights"))
_TABLE |= {"a_au": 3, "e": 3, "i_deg": 1, "h_mag": 1, "arc_days": 1, "significance": 1, "created_night": None}
_TABLE |= {"tags": None}


def write_report(store_path: Path | str, folder: Path | str, settings: VettingSettings, consumer: Consumer) -> Path:
    """Write the report of a store, which may be in use, and return the path of its page."""
    with open_store(store_path) as store, store.snapshot():
        graded = read_graded(store, settings, consumer.ades.trk_sub_prefix)
        night, runs, alerts = ledger.linked_night(store), ledger.read_runs(store), counts.by_night(store)
        decisions, self_audit = review.decisions(store), audit.self_audit(store)
        owed, pool = ledger.unlinked_nights(store), counts.pool_size(store)

    folder = Path(folder)
    _write_details(folder / "orbits", graded, decisions, night or 0)
    orbits = graded.orbits
    page = _template().render(
        store=Path(store_path).name,
        stream=consumer.name,
        written_at=now_iso(),
        night=night,
        warnings=_warnings(runs, owed),
        headlines=_headlines(orbits, night, pool),
        funnel=_funnel(graded, alerts, night),
        turned_away=[row for row in alerts if row["outcome"] != "accepted" and row["night"] in (night, 0)],
        run=runs[-1] if runs else None,
        audit=self_audit,
        plots=plots.overview(graded, _trends(orbits, alerts, runs)) if runs else {},
        data={"night": night, "idsPerFile": IDS_PER_FILE, "columns": plain_columns(_tagged(orbits, night), _TABLE)},
    )
    with atomic_file(folder / "index.html") as file:
        file.write(page.encode(errors="replace"))
    return folder / "index.html"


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


def _write_details(folder: Path, graded: Graded, decisions: Mapping[int, Any], night: int) -> None:
    """As scripts, since a page opened from disk may not fetch JSON. Batches bound the memory."""
    written = set()
    for _, batch in graded.orbits.groupby(graded.orbits["orbit_id"] // (IDS_PER_FILE * _FILES_PER_BATCH)):
        files = defaultdict(list)
        for facts in describe(graded._replace(orbits=batch), decisions, night):
            files[f"{facts['orbit_id'] // IDS_PER_FILE}.js"].append(facts)
        for name, described in files.items():
            with atomic_file(folder / name) as file:
                file.write(f"addOrbits({json.dumps(described, separators=(',', ':'))});\n".encode())
        written |= set(files)
    for stale in folder.glob("*.js"):
        if stale.name not in written and stale.stem.isdigit() and stale.read_bytes().startswith(b"addOrbits("):
            stale.unlink()


def _tagged(orbits: pd.DataFrame, night: int | None) -> pd.DataFrame:
    """The words by which the table is filtered."""
    tags = {
        "candidate": orbits["candidate"],
        "new": orbits["created_night"] == night,
        "near-Earth?": orbits["possible_near_earth"],
        "hyperbolic?": orbits["possible_hyperbolic"],
        "accepted": orbits["review"] == "accepted",
        "sent": orbits["n_sent"] > 0,
    }
    return orbits.assign(tags=[" ".join(tag for tag, holds in zip(tags, row) if holds) for row in zip(*tags.values())])


def _headlines(orbits: pd.DataFrame, night: int | None, pool: int) -> dict[str, int]:
    candidates = orbits[orbits["candidate"]]
    return {
        "new candidates": int((candidates["created_night"] == night).sum()),
        "candidates in all": len(candidates),
        "near-Earth or hyperbolic?": int((candidates["possible_near_earth"] | candidates["possible_hyperbolic"]).sum()),
        "candidates not yet sent": int((candidates["n_sent"] == 0).sum()),
        "orbits": len(orbits),
        "unlinked detections": pool,
    }


def _funnel(graded: Graded, alerts: list[dict[str, Any]], night: int | None) -> dict[str, int]:
    tonight = [row for row in alerts if row["night"] == night]
    linked = graded.linkages["orbit_id"][graded.linkages["night"] == night]
    new = graded.orbits[graded.orbits["created_night"] == night]
    return {
        "Alerts": sum(row["alerts"] for row in tonight),
        "Passed the cuts": sum(row["alerts"] for row in tonight if row["outcome"] == "accepted"),
        "Linked to an orbit": len(linked),
        "Orbits seen": linked.nunique(),
        "New orbits": len(new),
        "New candidates": int(new["candidate"].sum()),
    }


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


def _warnings(runs: list[dict[str, Any]], owed: list[int]) -> list[str]:
    warnings = []
    if owed:
        warnings.append(f"Nights with alerts that are not linked yet: {len(owed)}, from {date_of(owed[0])}.")
    for name, count in (runs[-1]["counts"] if runs else {}).items():
        if name.startswith("set_aside") and count:
            warnings.append(f"A limit cut the last run short: {name.replace('_', ' ')}, {count:,}.")
    return warnings
