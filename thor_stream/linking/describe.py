"""Turns tracks into the two tables that users see."""

from itertools import count

import numpy as np
import pandas as pd

from thor_stream.astro.constants import ARCSEC
from thor_stream.astro.motion.covariance import packed_covariances
from thor_stream.astro.motion.elements import states_to_elements
from thor_stream.columns import (
    COVARIANCE_COLUMNS,
    ELEMENT_COLUMNS,
    LINKAGE_COLUMNS,
    NON_GRAVITATIONAL_COLUMNS,
    ORBIT_COLUMNS,
    STATE_COLUMNS,
    with_observer_columns,
)
from thor_stream.fitting.linearised import sky_residuals
from thor_stream.fitting.members import APART_DAYS
from thor_stream.linking.pool import Pool
from thor_stream.linking.tracks.arrays import (
    Tracks,
    freedom_of,
    has_acceleration,
    in_batches,
    medians_by_track,
    owners_of,
    starts_of,
    sums_by_track,
)
from thor_stream.linking.tracks.growth import UNTESTED_MEMBERS, UNTESTED_NIGHTS
from thor_stream.linking.tracks.poor_fits import misfit_variance, site_widening, with_accelerations_corrected

_SIGMA_PER_MEDIAN_DEVIATION = 1.4826
_ORBITS_AT_ONCE = 10_000  # each takes 3 kB while it is described


def describe_linkages(pool: Pool, tracks: Tracks, ids: np.ndarray, linked_by: np.ndarray) -> pd.DataFrame:
    """`linked_by` has a word for each track, which goes to those of its members that have none yet."""
    rows, owners = pool.table_of(tracks.members["row"]), owners_of(tracks)
    east, north = sky_residuals(tracks.members).T / ARCSEC
    return rows.assign(
        orbit_id=ids[owners],
        residual_ra_arcsec=east,
        residual_dec_arcsec=north,
        linked_by=rows["linked_by"].where(rows["linked_by"] != "", linked_by[owners]),
    )[with_observer_columns([*LINKAGE_COLUMNS, "arrival"], rows)]


def _element_sigmas(variationals: np.ndarray, elements: np.ndarray) -> dict[str, np.ndarray]:
    nudge = 1e-3
    nudged = states_to_elements(variationals[:, :1] + nudge * variationals[:, 1:]).reshape(-1, 6, len(ELEMENT_COLUMNS))
    sigmas = dict(zip(ELEMENT_COLUMNS, np.linalg.norm(nudged - elements[:, None], axis=1).T / nudge))
    return {f"sigma_{name}": sigmas[name] for name in ("a_au", "e", "i_deg", "q_au")}


def _count_nights(pool: Pool, tracks: Tracks) -> np.ndarray:
    """As `fitting.members.count_nights` does."""
    night, site, time = (pool.observations[name][tracks.members["row"]] for name in ("night", "site", "mjd_tdb"))
    latest = np.maximum.accumulate((owners_of(tracks) << 32) + night)
    apart = (np.diff(site, prepend=0) != 0) & (np.diff(time, prepend=0) > APART_DAYS)
    return sums_by_track(tracks, (np.diff(latest, prepend=-(2**31)) > 0) | apart).astype(np.int64)


def describe_orbits(pool: Pool, tracks: Tracks, ids: np.ndarray) -> pd.DataFrame:
    batches = zip(in_batches(tracks, _ORBITS_AT_ONCE) or [tracks], count(step=_ORBITS_AT_ONCE))
    parts = [_describe_some(pool, part, ids[first : first + _ORBITS_AT_ONCE]) for part, first in batches]
    return pd.concat(parts, ignore_index=True)


def _describe_some(pool: Pool, tracks: Tracks, ids: np.ndarray) -> pd.DataFrame:
    orbits, starts = with_accelerations_corrected(pool, tracks).orbits, starts_of(tracks)
    elements = states_to_elements(orbits["variational"][:, 0])
    # A poor fit widens its own covariance, and so do its sites' tails. A good one is luck, and narrows nothing.
    widening = np.maximum(np.sqrt(misfit_variance(tracks)), site_widening(pool, tracks))[:, None]
    variationals = orbits["variational"].copy()
    variationals[:, 1:] *= widening[:, None]
    terms = np.hstack([orbits["non_gravitational"], widening * orbits["non_gravitational_sigma"]])
    squares = (sky_residuals(tracks.members) / ARCSEC) ** 2
    deviations = np.abs(tracks.members["h_mag"] - orbits["h_mag"][owners_of(tracks)])
    first, last = pool.detections["mjd_utc"].to_numpy(float)[tracks.members["row"][[starts[:-1], starts[1:] - 1]]]
    weakest = np.minimum.reduceat(tracks.members["log_odds"].astype(float), starts[:-1]) / np.log(10)
    nights = _count_nights(pool, tracks)
    untested = (nights <= UNTESTED_NIGHTS) & (orbits["count"] <= UNTESTED_MEMBERS)
    columns = {
        "orbit_id": ids,
        "mjd_tdb": orbits["epoch"],
        **dict(zip(STATE_COLUMNS, orbits["variational"][:, 0].T)),
        **dict(zip(ELEMENT_COLUMNS, elements.T)),
        **_element_sigmas(variationals, elements),
        **dict(zip(COVARIANCE_COLUMNS, packed_covariances(variationals).T)),
        "h_mag": orbits["h_mag"],
        "mag_scatter": _SIGMA_PER_MEDIAN_DEVIATION * medians_by_track(tracks, deviations),
        "n_obs": orbits["count"].astype(np.int64),
        "n_nights": nights,
        "first_mjd_utc": first,
        "last_mjd_utc": last,
        "arc_days": last - first,
        "reduced_chi2": orbits["chi2"] / freedom_of(tracks),
        "rms_arcsec": np.sqrt(sums_by_track(tracks, squares.mean(axis=1)) / orbits["count"]),
        "significance": np.minimum(orbits["significance"], np.where(untested, weakest, np.inf)),
        "model": np.where(orbits["n_body"], "n-body", "two-body"),
        "extra_sigma_arcsec": np.sqrt(orbits["extra_variance"].astype(float)) / ARCSEC,
        "same_object_as": pd.array([None] * len(ids), dtype="Int64"),
        **dict(zip(NON_GRAVITATIONAL_COLUMNS, np.where(has_acceleration(tracks), terms.T, np.nan))),
    }
    return pd.DataFrame(columns)[list(ORBIT_COLUMNS)]
