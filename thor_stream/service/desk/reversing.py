"""Reverses what `editing` wrote, in a store that runs and people may have changed since."""

from typing import Any

import pandas as pd

from thor_stream.errors import InputError
from thor_stream.service.desk.changes import Change
from thor_stream.service.desk.editing import announce, measure, standing, write
from thor_stream.service.desk.opening import Desk
from thor_stream.service.refitting import Fit, Refitter, joined
from thor_stream.store import detections, evidence, journal, observations, orbits, rulings
from thor_stream.store.dataframes import to_rows

Step = dict[str, Any]


def reverse(desk: Desk, change: Change, step: Step) -> None:
    """Orbits that nothing has touched since become what they were. Others are refitted, with their later gains."""
    store, own = desk.store, _touched(step)
    for change_id, later in journal.steps_after(store, "edit", step):
        if shared := own & _touched(later):
            raise InputError(
                f"Change {change_id} has since touched observation {min(map(str, shared))}. Undo it first."
            )
    edited = sorted({orbit_id for _, orbit_id in step["holders"]} | set(step["merged"]))
    heirs = _heirs(desk, step, edited)
    involved = sorted({*edited, *heirs.values(), *_other_holders(desk, step, [*edited, *heirs.values()])})
    current, was = observations.of_orbits(store, involved), standing(desk, involved)
    old = pd.DataFrame(step["members"]) if step["members"] else current[:0]
    made = [orbit_id for orbit_id in edited if orbit_id not in {row["orbit_id"] for row in step["orbits"]}]
    merged = {orbit_id: step["split_from"] for orbit_id in made if step["split_from"]}

    has_moved_on = bool(heirs) or involved != edited
    is_untouched = not has_moved_on and orbits.same_fits(step["result"], orbits.snapshot(store, edited))
    if has_moved_on:
        fits = _refitted_as_they_are(desk, step, old.replace({"orbit_id": heirs}), current)
    else:
        fits = {} if is_untouched else _refitted_as_they_were(desk, step, old, current)
        orbits.restore(store, step["orbits"], step["result"])
    members = joined(old if is_untouched else old[:0], *(fit.members.assign(orbit_id=key) for key, fit in fits.items()))
    emptied = set(current["orbit_id"].tolist()) - set(members["orbit_id"].tolist()) - set(merged)

    if step["arrived"]:
        observations.delete(store, pd.DataFrame(step["arrived"]))
    if step["replaced"]:
        detections.add(store, pd.DataFrame(step["replaced"]))
    write(desk, fits, members, merged, sorted(emptied), also=involved)
    if archived := [row for row in (*step["from_archive"], *step["replaced"]) if row["archived"] == 1]:
        observations.to_archive(store, pd.DataFrame(archived))
    if is_untouched and step["evidence"]:
        evidence.write(store, pd.DataFrame(step["evidence"]))
    measure(desk, list(fits), step["evidence"])
    rulings.write(store, step["rulings"])
    change.said += [f"Orbit {orbit_id} is withdrawn." for orbit_id in sorted(emptied)]
    announce(desk, change, involved, was, current, [row["obs_id"] for row in step["replaced"]])


def _touched(step: Step) -> set[int | str]:
    """The observations that a step moved, stored or ruled on."""
    return _moved(step) | {row[1] for row in step["rulings"]}


def _moved(step: Step) -> set[int | str]:
    before = {(row["obs_id"], row["orbit_id"]) for row in step["members"]}
    moved = before ^ {(obs_id, orbit_id) for obs_id, orbit_id in step["holders"]}
    return {obs_id for obs_id, _ in moved} | {row["obs_id"] for row in step["arrived"]}


def _heirs(desk: Desk, step: Step, edited: list[int]) -> dict[int, int]:
    """The orbits into which the edited ones have since been merged."""
    then, heirs = {row["orbit_id"]: row["merged_into"] for row in step["result"]}, {}
    for orbit_id, state, heir in to_rows(orbits.read_orbits(desk.store, edited), ["orbit_id", "state", "merged_into"]):
        if orbits.read_orbits(desk.store, [heir or orbit_id])["state"].iloc[0] == "withdrawn":
            raise InputError(f"Orbit {heir or orbit_id} has since been rejected or withdrawn. Undo that first.")
        if state == "merged" and heir != then[orbit_id]:
            heirs[orbit_id] = heir
    for orbit_id, heir in heirs.items() if step["merged"] or step["split_from"] else ():
        raise InputError(
            f"Orbit {orbit_id} has since been merged into orbit {heir}. Undo that first or, if a run did it, "
            f"use `split` on orbit {heir}."
        )
    return heirs


def _other_holders(desk: Desk, step: Step, edited: list[int]) -> list[int]:
    """Orbits to which runs have given what the step stored, as when a lead that took it became an orbit."""
    taken = observations.read(desk.store, _moved(step))
    taken = taken[(taken["orbit_id"].notna() & ~taken["orbit_id"].isin(edited)) | taken["designation"].notna()]
    stored = {row["obs_id"] for row in step["arrived"]} - {row["obs_id"] for row in step["replaced"]}
    for obs_id, orbit_id, designation in to_rows(taken, ["obs_id", "orbit_id", "designation"]):
        if obs_id not in stored or step["merged"] or step["split_from"]:
            holder = designation or f"orbit {orbit_id}"
            raise InputError(f"Observation {obs_id} now belongs to {holder}, so this can no longer be undone.")
    return taken["orbit_id"].dropna().tolist()


def _refitted_as_they_were(desk: Desk, step: Step, old: pd.DataFrame, current: pd.DataFrame) -> dict[int, Fit]:
    """Each orbit as it was, less what it has lost since, and with those of the later gains that fit it."""
    refitter, fits = Refitter(desk.store, desk.settings), {}
    moved, then = list(_moved(step)), [obs_id for obs_id, _ in step["holders"]]
    unchanged = current[current["obs_id"].isin(old["obs_id"].tolist()) & ~current["obs_id"].isin(moved)]
    core, gained = joined(old[old["obs_id"].isin(moved)], unchanged), current[~current["obs_id"].isin([*then, *moved])]
    for row in step["orbits"]:
        if len(own := core[core["orbit_id"] == row["orbit_id"]]):
            if (fit := refitter.fit(pd.DataFrame([row]), own, gained)) is None:
                raise InputError(f"No orbit fits what orbit {row['orbit_id']} would be left with. Reject it instead.")
            fits[row["orbit_id"]], gained = fit, gained[gained["obs_id"].isin(fit.missed["obs_id"].tolist())]
    pinned = set().union(*rulings.read(desk.store, rulings.PINNED).values())
    for obs_id in gained["obs_id"][gained["obs_id"].isin(list(pinned))]:
        raise InputError(f"Observation {obs_id}, which was added or pinned since, would fit no orbit. Undo that first.")
    return fits


def _refitted_as_they_are(desk: Desk, step: Step, old: pd.DataFrame, current: pd.DataFrame) -> dict[int, Fit]:
    """Each orbit as it is now, with just the step's observations put back. One that is left too little has no fit."""
    refitter, moved, fits = Refitter(desk.store, desk.settings), list(_moved(step)), {}
    for orbit_id, own in joined(current[~current["obs_id"].isin(moved)], old[old["obs_id"].isin(moved)]).groupby(
        "orbit_id"
    ):
        start = orbits.read_orbits(desk.store, [orbit_id])
        if own["night"].nunique() > 1 and (fit := refitter.fit(start, own)) is not None:
            fits[int(orbit_id)] = fit
    return fits
