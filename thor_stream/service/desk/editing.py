"""Writes a change to orbits and their observations, with what `reversing` needs. `add` and corrections all do."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from thor_stream.astro.dates import date_of
from thor_stream.astro.ephemeris import ephemeris
from thor_stream.output.doubts import impact_warnings
from thor_stream.service import leads
from thor_stream.service.desk.changes import Change
from thor_stream.service.desk.opening import Desk
from thor_stream.service.refitting import Fit, joined
from thor_stream.store import (
    archive,
    audit,
    catalog,
    detections,
    evidence,
    ledger,
    observations,
    orbits,
    provenance,
    review,
    rulings,
    submissions,
    twins,
)
from thor_stream.store.dataframes import to_rows
from thor_stream.store.rulings import Ruling
from thor_stream.store.stream import outbox
from thor_stream.vetting.evidence import Neighbours, gather_among

_NEIGHBOURS_DAYS = 8  # as in a run
_FIGURES = ("grade", "n_obs", "arc_days", "rms_arcsec", "sigma_a_au", "sigma_arcsec")
_AHEAD_DAYS = 7  # uncertainties before and after are compared this long after the latest observation


@dataclass
class Edit:
    fits: dict[int, Fit] = field(default_factory=dict)
    """What each of these orbits is to be, and to hold. An id may be new."""
    merged: dict[int, int] = field(default_factory=dict)
    rulings: list[Ruling] = field(default_factory=list)
    arriving: pd.DataFrame | None = None
    """Measurements to store. One with the id of a row of `replaced` takes its place."""
    replaced: pd.DataFrame | None = None
    split_from: int | None = None
    """The orbit to which a new one's id leads, if the edit is undone."""


def apply(desk: Desk, change: Change, edit: Edit) -> None:
    store, orbit_ids = desk.store, [*edit.fits, *edit.merged]
    before, was = observations.of_orbits(store, orbit_ids), standing(desk, orbit_ids)
    step: dict[str, Any] = {
        "orbits": orbits.snapshot(store, orbit_ids),
        "evidence": _plain(evidence.read(store, orbit_ids)),
        "members": _plain(before),
        "merged": list(edit.merged),
        "split_from": edit.split_from,
        "arrived": []
        if edit.arriving is None
        else _plain(edit.arriving[["obs_id", "mjd_utc", "ra_deg", "dec_deg", "observatory"]]),
        "replaced": [] if edit.replaced is None else _plain(_with_provenance(desk, edit.replaced)),
    }
    after = joined(before[:0], *(fit.members.assign(orbit_id=orbit_id) for orbit_id, fit in edit.fits.items()))
    step["from_archive"] = _plain(after[after["archived"] == 1]) if "archived" in after else []
    step["holders"] = list(zip(after["obs_id"].tolist(), after["orbit_id"].tolist()))
    ruled = [*_rulings_that_follow(desk, edit, before, after), *edit.rulings]

    if edit.replaced is not None and len(edit.replaced):
        kept = pd.DataFrame(step["replaced"])
        observations.delete(store, edit.replaced)
        provenance.add(store, kept)
    if edit.arriving is not None and len(edit.arriving):
        detections.add(store, edit.arriving)
    write(desk, edit.fits, after, edit.merged, [])
    measure(desk, list(edit.fits), step["evidence"])
    step |= {"rulings": rulings.write(store, ruled), "result": orbits.snapshot(store, orbit_ids)}
    change.steps.append(("edit", step))
    announce(desk, change, orbit_ids, was, before, [row["obs_id"] for row in step["replaced"]])


def _rulings_that_follow(desk: Desk, edit: Edit, before: pd.DataFrame, after: pd.DataFrame) -> list[Ruling]:
    """A person who gives an observation to an orbit lifts its bar, and a pin goes where its observation goes."""
    pins, bars = (rulings.read(desk.store, kind) for kind in (rulings.PINNED, rulings.BARRED))
    holders, ruled = dict(zip(after["obs_id"].tolist(), after["orbit_id"].tolist())), list[Ruling]()
    for orbit_id in (*edit.fits, *edit.merged):
        heir = edit.merged.get(orbit_id, orbit_id)
        ruled += [(heir, obs_id, None) for obs_id in bars.get(orbit_id, ()) if holders.get(obs_id) == heir]
    for orbit_id in set(before["orbit_id"].tolist()):
        for obs_id in pins.get(orbit_id, ()):
            ruled.append((edit.merged.get(orbit_id, orbit_id), obs_id, None))
            ruled += [(holders[obs_id], obs_id, rulings.PINNED)] if obs_id in holders else []
            if holders.get(obs_id) == orbit_id:
                del ruled[-2:]
    return ruled


def write(
    desk: Desk,
    fits: dict[int, Fit],
    members: pd.DataFrame,
    merged: dict[int, int],
    withdrawn: list[int],
    also: list[int] | None = None,
) -> None:
    store, night = desk.store, ledger.linked_night(desk.store) or 0
    for orbit_id, fit in fits.items():
        orbits.write_orbits(store, fit.orbit.assign(orbit_id=orbit_id), night or int(fit.last_mjd_utc))
    members = members.astype({"orbit_id": np.int64}).reset_index(drop=True)
    gained = orbits.write_linkages(store, members, sorted({*fits, *merged, *withdrawn, *(also or ())}))
    archive.remove_from_archive(store, gained)
    orbits.merge(store, merged, night)
    orbits.inherit_designations(store, merged)
    orbits.set_state(store, withdrawn, "withdrawn", night)
    orbits.forget_provisional(store, [*merged, *withdrawn])
    twins.mark_twins(store, {})
    ledger.invalidate_runs(store)


def measure(desk: Desk, orbit_ids: list[int], earlier: list[dict[str, Any]]) -> None:
    """Vetting's evidence. An orbit whose neighbours have left the window keeps the verdict that they gave."""
    if not orbit_ids:
        return
    store, since = desk.store, (ledger.linked_night(desk.store) or 0) - _NEIGHBOURS_DAYS
    table, linkages = orbits.read_orbits(store, orbit_ids), orbits.read_linkages(store, orbit_ids)
    linkages = linkages.assign(**review.marked_among(store, linkages["obs_id"]))
    others = evidence.seen_since(store, since, but_for=orbit_ids)
    neighbours = Neighbours(others, catalog.read_carried(store), partial(catalog.designations_of, store))
    evidence.write(store, gather_among(table, linkages, desk.settings.vetting, neighbours)[0])
    old = [row for row in earlier if row["follows"] and row["orbit_id"] in orbit_ids and row["seen_mjd_utc"] < since]
    evidence.note_followers(store, [(row["orbit_id"], row["follows"], row["follows_how"]) for row in old])


def standing(desk: Desk, orbit_ids: list[int]) -> pd.DataFrame:
    """The graded rows of those that are live."""
    table = orbits.read_orbits(desk.store, orbit_ids)
    return desk.grader().orbits(table["orbit_id"][table["state"].isin(["active", "dormant"])])


def announce(
    desk: Desk, change: Change, orbit_ids: list[int], was: pd.DataFrame, before: pd.DataFrame, remeasured: list[Any]
) -> None:
    """Tell the person, the events topic and the audit."""
    store, night = desk.store, ledger.linked_night(desk.store) or 0
    now, after = standing(desk, orbit_ids), observations.of_orbits(store, orbit_ids)
    change.subjects |= set(orbit_ids)
    change.refits += _compared(was, now, night)
    change.warnings += impact_warnings(now)
    holders = dict(zip(after["obs_id"].tolist(), after["orbit_id"].tolist()))
    stayed = [holders.get(obs_id) == orbit_id for obs_id, orbit_id in to_rows(before, ["obs_id", "orbit_id"])]
    moved = before[~np.array(stayed, bool) | before["obs_id"].isin(remeasured)]
    for orbit_id, sent in moved[review.marked_among(store, moved["obs_id"])["sent"]].groupby("orbit_id"):
        name = was["trk_sub"][was["orbit_id"] == orbit_id].iloc[0]
        change.warnings.append(
            f"This touches {len(sent)} of orbit {orbit_id}'s observations that were sent, under {name}: tell the MPC."
        )
    for orbit_id, name in submissions.sent_names(store, now["orbit_id"]).items():
        if not any("tell the MPC" in warning for warning in change.warnings):
            change.warnings.append(f"Orbit {orbit_id} was sent under {name}. What was sent of it is as it was.")

    gained = after[~after["obs_id"].isin(before["obs_id"]) | after["obs_id"].isin(moved["obs_id"])]
    by_orbit = {int(orbit_id): rows["obs_id"].tolist() for orbit_id, rows in gained.groupby("orbit_id")}
    impacts = [row for row in evidence.possible_impacts(store) if row["orbit_id"] in orbit_ids]
    for orbit_id, state in to_rows(orbits.read_orbits(store, orbit_ids), ["orbit_id", "state"]):
        is_new = orbit_id not in was["orbit_id"].tolist()
        kind = state if state in ("merged", "withdrawn") else "created" if is_new else "extended"
        outbox.add(store, kind, [orbit_id], night, by_orbit, impacts)
    audit.refresh(store, orbit_ids)
    leads.follow_detections(store, joined(before, after)["obs_id"])


def _compared(was: pd.DataFrame, now: pd.DataFrame, night: int) -> list[dict[str, Any]]:
    """For each live orbit: orbit_id, `on` (a date), and its figures with `_before` and `_after`."""
    mjd, names = int(np.nanmax([night, *now["last_mjd_utc"]])) + _AHEAD_DAYS, list(_FIGURES)
    rows = {orbit_id: {"orbit_id": orbit_id, "on": date_of(mjd).isoformat()} for orbit_id in now["orbit_id"].tolist()}
    for when, table in (("before", was), ("after", now)) if rows else ():
        table = table[["orbit_id", *names[:-1]]].assign(
            sigma_arcsec=ephemeris(table, "500", mjd)["sigma_major_arcsec"].to_numpy()
        )
        figures = {orbit_id: own for orbit_id, *own in to_rows(table, ["orbit_id", *names])}
        for orbit_id, row in rows.items():
            own = figures.get(orbit_id, [None] * len(names))
            row |= {f"{name}_{when}": value if value == value else None for name, value in zip(names, own)}
    return list(rows.values())


def _with_provenance(desk: Desk, rows: pd.DataFrame) -> pd.DataFrame:
    return rows.reset_index(drop=True).assign(**provenance.read(desk.store, rows["obs_id"].tolist()))


def _plain(table: pd.DataFrame) -> list[dict[str, Any]]:
    return [dict(zip(table.columns, row)) for row in to_rows(table, list(table.columns))]
