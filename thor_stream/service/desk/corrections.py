"""Corrections to what a run linked: drop or pin an observation, merge two orbits, split one."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from thor_stream.errors import InputError
from thor_stream.service.desk.changes import Change, changing
from thor_stream.service.desk.editing import Edit, apply
from thor_stream.service.desk.names import resolve_orbit
from thor_stream.service.desk.opening import Desk
from thor_stream.service.refitting import Fit, Refitter, joined
from thor_stream.store import observations, orbits, review, rulings
from thor_stream.store.rulings import BARRED, PINNED

Name = int | str


def drop(desk: Desk, name: Name, obs_ids: Iterable[Name], note: str = "", dry_run: bool = False) -> Change:
    """Take observations out of an orbit. They return to the pool, and no run gives them to this orbit again."""
    with changing(desk, "drop", note, dry_run) as change:
        orbit_id, orbit, members = live_orbit(desk, name)
        chosen = _chosen(members, obs_ids, orbit_id)
        fit = _fitted(desk, orbit, members[~chosen], f"What is left of orbit {orbit_id}", "Reject it instead.")
        dropped = members["obs_id"][chosen].tolist()
        change.said.append(f"Dropped {_listed(dropped)} from orbit {orbit_id}.")
        apply(desk, change, Edit({orbit_id: fit}, rulings=[(orbit_id, obs_id, BARRED) for obs_id in dropped]))
    return change


def pin(desk: Desk, name: Name, obs_ids: Iterable[Name], note: str = "", dry_run: bool = False) -> Change:
    """Keep observations in an orbit however they fit. They are its own already, or unlinked."""
    with changing(desk, "pin", note, dry_run) as change:
        orbit_id, orbit, members = live_orbit(desk, name)
        rows = _free_or_own(desk, obs_ids, orbit_id)
        new = rows[~rows["obs_id"].isin(members["obs_id"])].assign(linked_by="pinned")
        fit = _fitted(desk, orbit, joined(members, new), f"With those, orbit {orbit_id}", "They are another object's.")
        pinned = rows["obs_id"].tolist()
        change.said.append(f"Pinned {_listed(pinned)} to orbit {orbit_id}.")
        apply(desk, change, Edit({orbit_id: fit}, rulings=[(orbit_id, obs_id, PINNED) for obs_id in pinned]))
        worst = fit.rows[fit.rows["obs_id"].isin(pinned)].nlargest(1, "sigmas").iloc[0]
        if worst["sigmas"] > desk.settings.fit.outlier_sigma:
            change.warnings.append(
                f"Observation {worst['obs_id']} is {worst['sigmas']:,.0f} sigma off, and bends the orbit."
            )
    return change


def merge(desk: Desk, first: Name, second: Name, note: str = "", dry_run: bool = False) -> Change:
    """Make one orbit of two. It has the older id, and both ids and all their names lead to it."""
    with changing(desk, "merge", note, dry_run) as change:
        merge_within(desk, change, first, second)
    return change


def merge_within(desk: Desk, change: Change, first: Name, second: Name) -> int:
    """As part of a larger change. Returns the survivor. If no orbit fits both, it raises before it has written."""
    both = sorted((live_orbit(desk, first), live_orbit(desk, second)), key=lambda each: each[0])
    (survivor, *_), (ended, *_) = both
    if survivor == ended:
        raise InputError(f"{first} and {second} are both orbit {survivor} already.")
    names = {name for _, orbit, _ in both for name in orbit["designation"].dropna()}
    if len(names) > 1:
        raise InputError(f"Orbits {survivor} and {ended} are two known objects: {' and '.join(sorted(names))}.")
    fit = united(Refitter(desk.store, desk.settings), *(each[1:] for each in both))
    if fit is None or len(fit.missed):
        raise InputError(f"No one orbit fits both {survivor} and {ended}{_how_far(fit)}. Nothing has changed.")
    change.said.append(f"Merged orbit {ended} into orbit {survivor}.")
    apply(desk, change, Edit({survivor: fit}, merged={ended: survivor}))
    return survivor


def united(refitter: Refitter, *arcs: tuple[pd.DataFrame, pd.DataFrame]) -> Fit | None:
    """One fit to two pairs of an orbit and its members or, failing that, the try that leaves out the fewest."""
    tries = []
    for (orbit, own), (_, other) in sorted((arcs, arcs[::-1]), key=lambda pair: -pair[0][0]["arc_days"].iloc[0]):
        if (fit := refitter.fit(orbit, own, other)) is not None:
            if not len(fit.missed):
                return fit
            tries.append(fit)
    whole = refitter.fit(None, joined(*(members for _, members in arcs)))
    return whole if refitter.is_good(whole) else min(tries, key=lambda fit: len(fit.missed), default=None)


def split(
    desk: Desk,
    name: Name,
    obs_ids: Iterable[Name] = (),
    from_night: int | None = None,
    note: str = "",
    dry_run: bool = False,
) -> Change:
    """Make a new orbit of some observations, or of all from a night on. The rest keep the id and the names."""
    with changing(desk, "split", note, dry_run) as change:
        orbit_id, orbit, members = live_orbit(desk, name)
        obs_ids = list(obs_ids)
        if bool(obs_ids) == (from_night is not None):
            raise InputError("Say what to split off: either observations' ids, or the night from which.")
        chosen = _chosen(members, obs_ids, orbit_id) if obs_ids else members["night"] >= from_night
        rest = _fitted(desk, orbit, members[~chosen], f"What is left of orbit {orbit_id}", "Split off less.")
        part = _fitted(desk, orbit, members[chosen], "The part to split off", "Use `drop` for stray observations.")
        new_id = orbits.next_orbit_id(desk.store)
        bars: list[rulings.Ruling] = [(orbit_id, obs_id, BARRED) for obs_id in part.rows["obs_id"].tolist()]
        bars += [(new_id, obs_id, BARRED) for obs_id in rest.rows["obs_id"].tolist()]
        change.said.append(f"Split {len(part.rows)} observations off orbit {orbit_id}, as orbit {new_id}.")
        apply(desk, change, Edit({orbit_id: rest, new_id: part}, rulings=bars, split_from=orbit_id))
    return change


def live_orbit(desk: Desk, name: Name) -> tuple[int, pd.DataFrame, pd.DataFrame]:
    """Its present id, its row and its observations."""
    orbit_id = resolve_orbit(desk, name)
    review.require_live(desk.store, orbit_id)
    return orbit_id, orbits.read_orbits(desk.store, [orbit_id]), observations.of_orbits(desk.store, [orbit_id])


def _chosen(members: pd.DataFrame, obs_ids: Iterable[Name], orbit_id: int) -> pd.Series:
    wanted, held = {str(obs_id).strip() for obs_id in obs_ids}, members["obs_id"].astype(str)
    if not wanted:
        raise InputError("Give the id of at least one observation.")
    for missing in sorted(wanted - set(held)):
        raise InputError(f"Orbit {orbit_id} has no observation {missing}. `thor-stream show {orbit_id}` lists its own.")
    return held.isin(wanted)


def _free_or_own(desk: Desk, obs_ids: Iterable[Name], orbit_id: int) -> pd.DataFrame:
    wanted = {str(obs_id).strip() for obs_id in obs_ids}
    if not wanted:
        raise InputError("Give the id of at least one observation.")
    either: list[Name] = [
        *wanted,
        *(int(text) for text in wanted if text.removeprefix("-").isdecimal() and len(text) < 21),
    ]
    rows = observations.read(desk.store, either)
    if len(rows) < len(wanted):
        rows = joined(rows, observations.read_archived(desk.store, either))
    for missing in sorted(wanted - set(rows["obs_id"].astype(str))):
        raise InputError(f"{desk.store.path} has no observation {missing}. `thor-stream add` takes in new ones.")
    taken = rows[(rows["orbit_id"].astype("Int64").fillna(orbit_id) != orbit_id) | rows["designation"].notna()]
    for obs_id, holder, designation in zip(taken["obs_id"], taken["orbit_id"], taken["designation"]):
        raise InputError(f"Observation {obs_id} belongs to {designation or f'orbit {holder}'}. Drop it there first.")
    return rows


def _fitted(desk: Desk, start: pd.DataFrame, rows: pd.DataFrame, what: str, advice: str) -> Fit:
    if len(rows) < 3 or rows["night"].nunique() < 2:
        raise InputError(f"{what} is too little for an orbit, which needs three positions on two nights. {advice}")
    if (fit := Refitter(desk.store, desk.settings).fit(start, rows)) is None:
        raise InputError(f"{what} fits no orbit. {advice}")
    return fit


def _how_far(fit: Fit | None) -> str:
    if fit is None:
        return ""
    arcsec = np.hypot(fit.missed["residual_ra_arcsec"], fit.missed["residual_dec_arcsec"])
    return f": the best misses {_listed(fit.missed['obs_id'].tolist())} by a median of {arcsec.median():,.1f} arcsec"


def _listed(obs_ids: list[Name]) -> str:
    if len(obs_ids) > 3:
        return f"{len(obs_ids)} observations"
    return f"observation{'s' * (len(obs_ids) > 1)} {', '.join(map(str, obs_ids))}"
