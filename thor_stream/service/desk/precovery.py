"""A store's detections of an orbit from elsewhere: in the pool, in the archive and in other orbits."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.constants import ARCSEC, DEGREE, EARTH_RADIUS
from thor_stream.astro.dates import date_of
from thor_stream.astro.ephemeris import ephemeris
from thor_stream.astro.frames import directions
from thor_stream.determination.arcs import observations_of, records_of
from thor_stream.determination.matching import GATE_CHI2, best_match
from thor_stream.determination.screening import offsets_from
from thor_stream.errors import InputError
from thor_stream.ingest.catalogs.designations import is_comet, is_provisional
from thor_stream.linking.crowding import exposure_density
from thor_stream.linking.results import Progress
from thor_stream.service.desk.changes import Change, changing
from thor_stream.service.desk.corrections import live_orbit, merge_within
from thor_stream.service.desk.editing import Edit, apply
from thor_stream.service.desk.opening import Desk
from thor_stream.service.refitting import Refitter, joined
from thor_stream.store import catalog, ledger, observations, orbits, rulings
from thor_stream.store.site_errors import read_learned_errors

FOUND_COLUMNS = (
    *("orbit_id", "obs_id", "mjd_utc", "ra_deg", "dec_deg", "residual_ra_arcsec", "residual_dec_arcsec", "observatory"),
    *("mag", "band", "held_by"),
)
NIGHT_COLUMNS = ("orbit_id", "night", "date", "outcome", "n_found", "n_near", "nearest_arcsec", "v_mag", "sigma_arcsec")
UNKNOWN_SIGMA_ARCSEC = 5.0
_NEAR_DEG = 1.0  # a night covered the path if it has a detection this near. ZTF leaves a few in such a circle.
_ORBITS_AT_ONCE = 20
_MOST_ROUNDS = 4  # of searching again with the better orbit that the last search gave


class Precovered(NamedTuple):
    found: pd.DataFrame
    """FOUND_COLUMNS. `held_by` is "pool", "archive", "orbit N" or a catalogue object."""
    nights: pd.DataFrame
    """NIGHT_COLUMNS, for each night with detections near the path: "found", "not seen" or "too uncertain"."""
    change: Change | None
    """What adopting did."""


def precover(
    desk: Desk,
    outside: pd.DataFrame,
    sigma_arcsec: float = UNKNOWN_SIGMA_ARCSEC,
    *,
    adopt: bool = False,
    note: str = "",
    progress: Progress | None = None,
) -> Precovered:
    """`sigma_arcsec` is the cross-track error of an orbit that has no covariance. Only `adopt` changes the store."""
    if not 0 < sigma_arcsec <= 600:
        raise InputError(f"An uncertainty of {sigma_arcsec} arcsec is not between 0 and 600.")
    searched = []
    with desk.store.snapshot():
        for done, result in enumerate(_search(desk, outside, sigma_arcsec), 1):
            searched.append(result)
            if progress:
                progress("Precovery", done, len(outside))
    names, change = outside["orbit_id"].tolist(), None
    if adopt:
        with changing(desk, "adopt", note) as change:
            for place, (rows, _) in enumerate(searched):
                _adopt(desk, change, outside.iloc[[place]], rows)
    found = [
        rows.assign(held_by=_holders(rows), orbit_id=name) for name, (rows, _) in zip(names, searched) if len(rows)
    ]
    nights = [own.assign(orbit_id=name) for name, (_, own) in zip(names, searched) if len(own)]
    return Precovered(
        joined(*found)[list(FOUND_COLUMNS)] if found else pd.DataFrame(columns=FOUND_COLUMNS),
        pd.concat(nights, ignore_index=True)[list(NIGHT_COLUMNS)] if nights else pd.DataFrame(columns=NIGHT_COLUMNS),
        change,
    )


def catch_up(desk: Desk, change: Change, orbit_id: int) -> None:
    """Give a stored orbit what else the store has of its object: unlinked detections, and other orbits.

    Nights after the window are left to their own runs.
    """
    for _ in range(_MOST_ROUNDS):
        orbit_id, orbit, _ = live_orbit(desk, orbit_id)
        ((rows, _),), steps = _search(desk, orbit, UNKNOWN_SIGMA_ARCSEC), len(change.steps)
        _take_in(desk, change, orbit_id, rows[rows["night"] <= (ledger.linked_night(desk.store) or 0)])
        if len(change.steps) == steps:
            return


def undo_name(desk: Desk, _: Change, step: dict[str, Any]) -> None:
    rulings.name_adopted(desk.store, step["name"], step["earlier"])
    if step["marked"]:
        orbits.forget_designation(desk.store, step["marked"])


def _search(desk: Desk, outside: pd.DataFrame, sigma_arcsec: float) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """For each orbit, its detections and the nights that covered its path."""
    first, last = observations.span_of_nights(desk.store) or (60_000, 59_999)
    for start in range(0, len(outside), _ORBITS_AT_ONCE):
        part = [outside.iloc[[place]] for place in range(start, min(start + _ORBITS_AT_ONCE, len(outside)))]
        paths = [_path(desk, orbit, first, last) for orbit in part]
        rows = observations.near(desk.store, pd.concat(paths))
        sky = directions(rows["ra_deg"], rows["dec_deg"])
        for orbit, path in zip(part, paths):
            cones = path.set_index("night").reindex(rows["night"])
            cosines = np.einsum("ni,ni->n", sky, directions(cones["ra_deg"], cones["dec_deg"]))
            inside = cosines >= np.cos(np.radians(cones["radius_deg"].to_numpy().clip(max=180)))
            yield _among(desk, orbit, rows[inside].reset_index(drop=True), sigma_arcsec)


def _path(desk: Desk, orbit: pd.DataFrame, first: int, last: int) -> pd.DataFrame:
    """A cone for each night, whatever the site: a night lies within a day of the MJD that numbers it."""
    days = ephemeris(orbit, "500", np.arange(first - 1.0, last + 2)).ffill(limit=1)  # up to an impact
    sky = directions(days["ra_deg"], days["dec_deg"])
    steps = 2 * np.arcsin(np.linalg.norm(np.diff(sky, axis=0), axis=1).clip(max=2) / 2)
    sigma = days["sigma_major_arcsec"].fillna(0).clip(upper=desk.settings.attribution.max_uncertainty_arcsec)
    distance = days["distance_au"].rolling(3, center=True, min_periods=1).min().to_numpy()[1:-1]
    reach = 1.2 * np.fmax(steps[:-1], steps[1:]) + 2 * EARTH_RADIUS / distance + 5 * ARCSEC * sigma.to_numpy()[1:-1]
    cones = days[["ra_deg", "dec_deg"]].iloc[1:-1]
    return cones.assign(night=np.arange(first, last + 1), radius_deg=_NEAR_DEG + reach / DEGREE).dropna()


def _among(
    desk: Desk, orbit: pd.DataFrame, rows: pd.DataFrame, sigma_arcsec: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    if not len(rows):
        return rows, pd.DataFrame()
    rows["density_per_deg2"] = rows["density_per_deg2"].fillna(pd.Series(exposure_density(rows)))
    seen = observations_of(rows, read_learned_errors(desk.store) if desk.settings.errors.learn else ())
    offsets, h_mag = (
        offsets_from(records_of(orbit), seen, sigma_arcsec * ARCSEC),
        orbit.get("h_mag", pd.Series([np.nan])).iloc[0],
    )
    (east, north), sigma = offsets.residuals.T / ARCSEC, offsets.sigma / ARCSEC
    rows = rows.assign(residual_ra_arcsec=east, residual_dec_arcsec=north, nearest_arcsec=np.hypot(east, north))
    rows = rows.assign(sigma_arcsec=sigma, v_mag=h_mag + offsets.dimming, n_found=False)
    widest = desk.settings.attribution.max_uncertainty_arcsec
    usable = np.flatnonzero((sigma <= widest) & (offsets.chi2 <= GATE_CHI2))
    near = rows["nearest_arcsec"] <= _NEAR_DEG * 3600
    match = best_match(offsets.at(usable), seen[usable], h_mag)
    # Each night that covered the path was a chance for something else to pass for it.
    if match.log_odds >= np.log(desk.settings.attribution.min_odds * max(rows["night"][near].nunique(), 1)):
        rows.loc[usable[match.rows], "n_found"] = True
    figures = {"n_found": "sum", "obs_id": "size", "nearest_arcsec": "min", "v_mag": "mean", "sigma_arcsec": "mean"}
    nights = (
        rows[near | rows["n_found"]].groupby("night", as_index=False).agg(figures).rename(columns={"obs_id": "n_near"})
    )
    outcome = np.select(
        [nights["n_found"] > 0, nights["sigma_arcsec"] > widest], ["found", "too uncertain"], "not seen"
    )
    found = rows[rows["n_found"]].drop(columns=list(figures.keys() - {"obs_id"})).sort_values("mjd_utc")
    return found, nights.assign(outcome=outcome, date=[date_of(night).isoformat() for night in nights["night"]])


def _holders(rows: pd.DataFrame) -> list[str]:
    held = zip(rows["orbit_id"], rows["designation"], rows["archived"])
    return [f"orbit {key}" if pd.notna(key) else name or ("archive" if old else "pool") for key, name, old in held]


def _adopt(desk: Desk, change: Change, outside: pd.DataFrame, rows: pd.DataFrame) -> None:
    name = str(outside["orbit_id"].iloc[0])
    rows = _as_now(desk, rows)
    if owners := _mostly_among(desk, rows):
        orbit_id = owners[0]
        change.said.append(f"{name} is orbit {orbit_id}.")
    else:
        free = _free(rows).assign(linked_by="precovery")
        refitter = Refitter(desk.store, desk.settings)
        fit = refitter.fit(outside, free) if len(free) >= 3 and free["night"].nunique() >= 2 else None
        if fit is None or not refitter.is_good(fit):
            cause = "fit no orbit of their own" if fit else "are too few: it takes three on two nights"
            change.warnings.append(f"{name} is not adopted. Its {len(free)} unlinked detections {cause}.")
            return
        orbit_id = orbits.next_orbit_id(desk.store)
        change.said.append(f"{name} is adopted as orbit {orbit_id}, with {len(free)} detections.")
        apply(desk, change, Edit({orbit_id: fit}))
    _take_in(desk, change, orbit_id, _as_now(desk, rows))
    orbit_id = orbits.resolve(desk.store, orbit_id)
    # An object that has a designation is no discovery of ours.
    designation = str(outside.get("designation", pd.Series([""])).iloc[0])
    is_known = is_provisional(designation) or is_comet(designation) or designation.isdigit()
    marks = {orbit_id: designation} if is_known and not catalog.marks_of(desk.store, [orbit_id]) else {}
    catalog.mark_orbits(desk.store, marks)
    earlier = rulings.adopted_as(desk.store, name)
    if marks or (earlier != orbit_id and not name.isdigit()):
        rulings.name_adopted(desk.store, name, orbit_id)
        change.steps.append(("name", {"name": name, "earlier": earlier, "marked": orbit_id if marks else None}))
        change.subjects.add(orbit_id)


def _take_in(desk: Desk, change: Change, orbit_id: int, rows: pd.DataFrame) -> None:
    barred = rulings.read(desk.store, rulings.BARRED).get(orbit_id, set())
    rows = rows[~rows["obs_id"].isin(list(barred))]
    for other in _mostly_among(desk, rows):
        with suppress(InputError):
            orbit_id = merge_within(desk, change, orbit_id, other)
    orbit_id, orbit, members = live_orbit(desk, orbit_id)
    exposures = set(zip(members["observatory"], members["mjd_utc"]))
    free = _free(rows).assign(linked_by="precovery")
    free = free[np.array([key not in exposures for key in zip(free["observatory"], free["mjd_utc"])], bool)]
    fit = Refitter(desk.store, desk.settings).fit(orbit, members, free) if len(free) else None
    if fit is not None and len(fit.members) > len(members):
        change.said.append(f"Orbit {orbit_id} gains {len(fit.members) - len(members)} unlinked detections.")
        apply(desk, change, Edit({orbit_id: fit}))


def _as_now(desk: Desk, rows: pd.DataFrame) -> pd.DataFrame:
    """The same observations, with whoever holds them by now."""
    if not len(rows):
        return rows
    now = observations.near(desk.store, rows[["night", "ra_deg", "dec_deg"]].assign(radius_deg=0.0))
    now = now[now["obs_id"].isin(rows["obs_id"].tolist())].reset_index(drop=True)
    densities = dict(zip(rows["obs_id"].tolist(), rows["density_per_deg2"]))
    return now.assign(density_per_deg2=[densities[obs_id] for obs_id in now["obs_id"].tolist()])


def _free(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows["orbit_id"].isna() & rows["designation"].isna()]


def _mostly_among(desk: Desk, rows: pd.DataFrame) -> list[int]:
    """The orbits of which the rows are more than half."""
    counts = rows["orbit_id"].dropna().value_counts()
    held = orbits.read_orbits(desk.store, counts.index)
    return held["orbit_id"][2 * counts[held["orbit_id"]].to_numpy() > held["n_obs"]].tolist()
