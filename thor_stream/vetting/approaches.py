"""Each orbit's next close approach to the Earth, its chance of hitting it, and whether it moves with it.

Only the few orbits that can come near are integrated with the planets. Uncertainties are linear in the covariance.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from thor_stream.astro.constants import AU_KM, DAY_S, GM_SUN
from thor_stream.astro.motion import encounters
from thor_stream.astro.motion.covariance import non_gravitational_terms, orbit_variationals
from thor_stream.astro.motion.encounters import CLOSE_AU, GM_EARTH, IMPACT_RADIUS, Passes
from thor_stream.astro.motion.moid import earth_moid_au
from thor_stream.astro.motion.propagation import propagate_variationals
from thor_stream.astro.time import to_utc
from thor_stream.columns import APPROACH_COLUMNS

HORIZON_DAYS = 3653.0
# In that time a MOID hardly drifts by this much. An orbit beyond it cannot hit, and is followed just to its next pass.
_DRIFT_AU, _HARMLESS_HORIZON_DAYS = 0.01, 1000.0
# Many a new near-Earth orbit is so vague that it has some chance of an impact, which says nothing about the object.
LEAST_IMPACT_PROBABILITY = 1e-4
_ARTIFICIAL_HORIZON_DAYS = 90.0  # such a path is chaotic, and sunlight and thrusters soon take a spacecraft off it
_LOOK_BACK_DAYS = 15.0  # an object is often found as it goes by, and then that pass is the one to tell of
_SCREEN_SIGMAS, _VAGUEST_SCREENED_AU = 3.0, 0.1
_NEGLECTED_PULL_AU_DAY2 = 1e-8  # Jupiter's, on the main belt: the error of a two-body path
# Spacecraft and their rockets leave the Earth slowly. Few asteroids come within three Hill radii as slowly.
_ARTIFICIAL_KM_S, _ARTIFICIAL_WITHIN_AU = 1.5, 0.03
_DISC_STRIPS = 64
_ORBITS_PER_CHUNK = 5000


def find_approaches(orbits: pd.DataFrame) -> dict[str, np.ndarray]:
    """APPROACH_COLUMNS."""
    columns: dict[str, np.ndarray] = {name: np.zeros(len(orbits), kind) for name, kind in APPROACH_COLUMNS.items()}
    for start in range(0, len(orbits), _ORBITS_PER_CHUNK):
        with np.errstate(all="ignore"):
            for name, values in _approaches(orbits.iloc[start : start + _ORBITS_PER_CHUNK]).items():
                columns[name][start : start + _ORBITS_PER_CHUNK] = values
    return columns | {name: _in_utc(columns[name]) for name in ("approach_mjd_utc", "impact_mjd_utc")}


def _approaches(orbits: pd.DataFrame) -> dict[str, np.ndarray]:
    starts, epochs = orbit_variationals(orbits), orbits["mjd_tdb"].to_numpy(float)
    arc = orbits.reindex(columns=["first_mjd_utc", "last_mjd_utc"]).to_numpy(float)
    first, last = np.where(np.isnan(arc), epochs[:, None], arc).T
    moid_au, relative = earth_moid_au(starts[:, 0], epochs), encounters.geocentric(starts[:, 0], epochs)
    margin = _SCREEN_SIGMAS * np.nan_to_num(orbits["sigma_q_au"].to_numpy(float)).clip(max=_VAGUEST_SCREENED_AU)
    is_near = moid_au < CLOSE_AU + margin
    is_slow = encounters.excess_speed_squared(relative) < (_ARTIFICIAL_KM_S * DAY_S / AU_KM) ** 2
    moves_with_earth = is_slow & (np.linalg.norm(relative[:, :3], axis=1) < _ARTIFICIAL_WITHIN_AU)
    columns = {name: np.full(len(orbits), np.nan) for name in APPROACH_COLUMNS}
    columns["impact_probability"][:] = 0.0

    if len(rows := np.flatnonzero(is_near)):
        since, jets = np.maximum(first, last - _LOOK_BACK_DAYS)[rows], non_gravitational_terms(orbits)[0][rows]
        horizons = np.where(moid_au < _DRIFT_AU + margin, HORIZON_DAYS, _HARMLESS_HORIZON_DAYS)
        until = (last + np.where(moves_with_earth, _ARTIFICIAL_HORIZON_DAYS, horizons))[rows]
        moved = propagate_variationals(starts[rows], epochs[rows], since[:, None], jets=jets)[:, 0]
        passes = encounters.n_body_passes(moved, since, until, jets)
        _note_near(columns, passes._replace(orbit=rows[passes.orbit]), last)
    rows = np.flatnonzero(~is_near)
    passes = encounters.next_two_body_pass(starts[rows], epochs[rows], last[rows], last[rows] + HORIZON_DAYS)
    neglected_au = _NEGLECTED_PULL_AU_DAY2 * (passes.mjd_tdb - epochs[rows[passes.orbit]]) ** 2 / 2
    for name, values in _measures(passes, neglected_au).items():
        columns[name][rows[passes.orbit]] = values

    return columns | {
        "moid_au": moid_au,
        "possible_impact": columns["impact_probability"] >= LEAST_IMPACT_PROBABILITY,
        "possible_artificial": moves_with_earth,
    }


def _note_near(columns: dict[str, np.ndarray], passes: Passes, last_seen: np.ndarray) -> None:
    """The approach is the close one nearest in time, or else the next. The impact is the likeliest."""
    measures, days_ahead = _measures(passes), passes.mjd_tdb - last_seen[passes.orbit]
    is_vague = np.sum(passes.geocentric[:, 1:, :3] ** 2, axis=(1, 2)) > CLOSE_AU**2
    is_close = (measures["approach_au"] < CLOSE_AU) & ~is_vague
    chosen = _best(passes.orbit, np.abs(days_ahead) + ~is_close * HORIZON_DAYS, is_close | (days_ahead > 0))
    for name, values in measures.items():
        columns[name][passes.orbit[chosen]] = values[chosen]
    # Far from the Earth, the Sun changes the momentum that the probability rests on.
    may_reach = measures["approach_au"] - 2 * _SCREEN_SIGMAS * np.nan_to_num(measures["sigma_approach_au"]) < CLOSE_AU
    probability = _impact_probability(passes) * may_reach
    chosen = _best(passes.orbit, -probability, days_ahead > 0)
    columns["impact_probability"][passes.orbit[chosen]] = probability[chosen]
    chosen = chosen[probability[chosen] >= LEAST_IMPACT_PROBABILITY]
    columns["impact_mjd_utc"][passes.orbit[chosen]] = passes.mjd_tdb[chosen]
    columns["sigma_impact_days"][passes.orbit[chosen]] = measures["sigma_approach_days"][chosen]


def _best(orbit: np.ndarray, rank: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Each orbit's allowed row of lowest rank."""
    order = np.lexsort((rank, orbit))
    order = order[allowed[order]]
    return order[np.unique(orbit[order], return_index=True)[1]]


def _measures(passes: Passes, neglected_au: np.ndarray | float = 0.0) -> dict[str, np.ndarray]:
    position, velocity = passes.geocentric[:, 0, :3], passes.geocentric[:, 0, 3:]
    d_position, d_velocity = passes.geocentric[:, 1:, :3], passes.geocentric[:, 1:, 3:]
    distance, speed = np.linalg.norm(position, axis=1), np.linalg.norm(velocity, axis=1)
    d_distance = np.einsum("nki,ni->nk", d_position, position) / distance[:, None]
    # A pass is where position . velocity is zero, so its time varies as that product does, over the product's rate.
    d_product = np.einsum("nki,ni->nk", d_position, velocity) + np.einsum("nki,ni->nk", d_velocity, position)
    product_rate = speed**2 - GM_EARTH / distance + np.sum(position * _solar_tide(passes), axis=1)
    sigma_days = np.linalg.norm(d_product, axis=1) / np.abs(product_rate)
    sigma_au = np.linalg.norm(d_distance, axis=1)
    if (hits := passes.hits).any():
        sigma_days[hits] = np.sqrt(np.sum(d_position[hits] ** 2, axis=(1, 2))) / speed[hits]
        sigma_au[hits] = np.sqrt(np.sum(_momenta(passes)[hits, 1:] ** 2, axis=(1, 2))) / speed[hits]
    return {
        "approach_mjd_utc": passes.mjd_tdb,
        "sigma_approach_days": np.hypot(sigma_days, neglected_au / speed),
        "approach_au": distance,
        "sigma_approach_au": np.hypot(sigma_au, neglected_au),
    }


def _solar_tide(passes: Passes) -> np.ndarray:
    """The Sun's pull on the object, less that on the Earth."""
    earth = -encounters.geocentric(np.zeros(6), passes.mjd_tdb)[:, :3]
    on_object, on_earth = (
        -GM_SUN * place / np.linalg.norm(place, axis=1, keepdims=True) ** 3
        for place in (earth + passes.geocentric[:, 0, :3], earth)
    )
    return on_object - on_earth


def _momenta(passes: Passes) -> np.ndarray:
    """The angular momentum about the Earth, then its variations."""
    positions, velocities = passes.geocentric[..., :3], passes.geocentric[..., 3:]
    momenta = np.cross(positions, velocities[:, :1])
    momenta[:, 1:] += np.cross(positions[:, :1], velocities[:, 1:])
    return momenta


def _impact_probability(passes: Passes) -> np.ndarray:
    """An object hits if its angular momentum about the Earth is less than that of a path that grazes it.

    The momentum is the target plane's miss vector, turned and scaled, so this is a Gaussian summed over a disc.
    """
    momenta = _momenta(passes)
    known = np.isfinite(momenta).all(axis=(1, 2))
    momenta[~known] = 0.0
    speed_squared = encounters.excess_speed_squared(passes.geocentric[:, 0]) + 2 * GM_EARTH / IMPACT_RADIUS
    grazing = IMPACT_RADIUS * np.sqrt(speed_squared)[:, None]
    variances, axes = np.linalg.eigh(np.einsum("nki,nkj->nij", momenta[:, 1:], momenta[:, 1:]))
    off_plane, across, along = np.abs(np.einsum("ni,nij->jn", momenta[:, 0], axes))[..., None]
    sigma_off, sigma_across, sigma_along = np.sqrt(variances.clip(min=1e-60)).T[..., None]
    radius = np.sqrt((grazing**2 - (off_plane - 3 * sigma_off).clip(min=0) ** 2).clip(min=0))
    angles = np.linspace(-np.pi / 2, np.pi / 2, _DISC_STRIPS + 1)
    edges, half_chords = radius * np.sin(angles), radius * np.cos((angles[1:] + angles[:-1]) / 2)
    in_strip = np.diff(ndtr((edges - along) / sigma_along), axis=1)
    in_chord = ndtr((half_chords - across) / sigma_across) - ndtr((-half_chords - across) / sigma_across)
    # A best fit that hits is a warning in itself, however vague it is.
    least = np.where(passes.hits, LEAST_IMPACT_PROBABILITY, 0.0)
    return np.where(known, np.maximum(np.sum(in_strip * in_chord, axis=1), least), passes.hits)


def _in_utc(mjd_tdb: np.ndarray) -> np.ndarray:
    """The scales' difference hardly changes, and is costly to work out for every time."""
    utc, known = mjd_tdb.copy(), np.isfinite(mjd_tdb)
    days = np.round(mjd_tdb[known])
    utc[known] += to_utc(days, "tdb") - days
    return utc
