"""Each orbit's next close approach to the Earth, its chance of hitting it, and whether it moves with it.

Only the few orbits that can come near are integrated with the planets. The chances are sampled.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from thor_stream.astro.constants import AU_KM, DAY_S, GM_SUN
from thor_stream.astro.motion import encounters
from thor_stream.astro.motion.covariance import non_gravitational_terms, orbit_variationals
from thor_stream.astro.motion.elements import perihelion_distances
from thor_stream.astro.motion.encounters import CLOSE_AU, GM_EARTH, Passes
from thor_stream.astro.motion.moid import earth_moid_au
from thor_stream.astro.motion.propagation import propagate_variationals
from thor_stream.astro.population import NEAR_EARTH_Q_AU
from thor_stream.astro.time import to_utc
from thor_stream.columns import APPROACH_COLUMNS
from thor_stream.vetting.impacts import LEAST_IMPACT_PROBABILITY, Starts, best_rows, impact_chances, momenta_of

HORIZON_DAYS = 3653.0
# In that time a MOID hardly drifts by this much. An orbit beyond it cannot hit, and is followed just to its next pass.
_DRIFT_AU, _HARMLESS_HORIZON_DAYS = 0.01, 1000.0
_ARTIFICIAL_HORIZON_DAYS = 90.0  # such a path is chaotic, and sunlight and thrusters soon take a spacecraft off it
_LOOK_BACK_DAYS = 15.0  # an object is often found as it goes by, and then that pass is the one to tell of
_SCREEN_SIGMAS, _VAGUEST_SCREENED_AU = 3.0, 0.1
_NEGLECTED_PULL_AU_DAY2 = 1e-8  # Jupiter's, on the main belt: the error of a two-body path
# Spacecraft and their rockets leave the Earth slowly. Few asteroids come within three Hill radii as slowly.
_ARTIFICIAL_KM_S, _ARTIFICIAL_WITHIN_AU = 1.5, 0.03
_ORBITS_PER_CHUNK = 5000
_DRAWS = np.random.default_rng(0).standard_normal((200, 6))


def find_approaches(orbits: pd.DataFrame) -> dict[str, np.ndarray]:
    """APPROACH_COLUMNS."""
    columns: dict[str, np.ndarray] = {name: np.zeros(len(orbits), kind) for name, kind in APPROACH_COLUMNS.items()}
    for start in range(0, len(orbits), _ORBITS_PER_CHUNK):
        with np.errstate(all="ignore"):
            found = _approaches(orbits.iloc[start : start + _ORBITS_PER_CHUNK])
        for name, column in columns.items():
            column[start : start + _ORBITS_PER_CHUNK] = found[name]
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
        for name, own, values in _near_measures(moved, since, until, jets, last[rows]):
            columns[name][rows[own]] = values
    rows = np.flatnonzero(~is_near)
    passes = encounters.next_two_body_pass(starts[rows], epochs[rows], last[rows], last[rows] + HORIZON_DAYS)
    neglected_au = _NEGLECTED_PULL_AU_DAY2 * (passes.mjd_tdb - epochs[rows[passes.orbit]]) ** 2 / 2
    for name, values in _measures(passes, neglected_au).items():
        columns[name][rows[passes.orbit]] = values

    return columns | {
        "moid_au": moid_au,
        "p_near_earth": _near_earth_chances(starts, orbits["sigma_q_au"].to_numpy(float)),
        "possible_impact": columns["impact_probability"] >= LEAST_IMPACT_PROBABILITY,
        "possible_artificial": moves_with_earth,
    }


def _near_earth_chances(starts: np.ndarray, sigma_q_au: np.ndarray) -> np.ndarray:
    """The share of orbits drawn from the covariance that have q < 1.3 au, which is far from linear in it."""
    q_au = perihelion_distances(starts[:, 0])
    chances = (q_au < NEAR_EARTH_Q_AU).astype(float)
    rows = np.flatnonzero(np.abs(q_au - NEAR_EARTH_Q_AU) < 5 * sigma_q_au)
    drawn = perihelion_distances(starts[rows, :1] + _DRAWS @ starts[rows, 1:])
    chances[rows] = np.mean(drawn < NEAR_EARTH_Q_AU, axis=1)
    return chances


def _near_measures(
    starts: np.ndarray, since: np.ndarray, until: np.ndarray, jets: np.ndarray, last_seen: np.ndarray
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Triples of a column, rows and values. The approach is the close one nearest in time, or else the next."""
    passes = encounters.n_body_passes(starts, since, until, jets)
    measures, days_ahead = _measures(passes), passes.mjd_tdb - last_seen[passes.orbit]
    is_vague = np.sum(passes.geocentric[:, 1:, :3] ** 2, axis=(1, 2)) > CLOSE_AU**2
    is_close = (measures["approach_au"] < CLOSE_AU) & ~is_vague
    chosen = best_rows(passes.orbit, np.abs(days_ahead) + ~is_close * HORIZON_DAYS, is_close | (days_ahead > 0))
    for name, values in measures.items():
        yield name, passes.orbit[chosen], values[chosen]
    chosen, probability, times = impact_chances(Starts(starts, since, jets), passes, days_ahead > 0)
    yield "impact_probability", passes.orbit[chosen], probability
    chosen, times = (values[probability >= LEAST_IMPACT_PROBABILITY] for values in (chosen, times))
    yield "impact_mjd_utc", passes.orbit[chosen], times
    yield "sigma_impact_days", passes.orbit[chosen], measures["sigma_approach_days"][chosen]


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
        sigma_au[hits] = np.sqrt(np.sum(momenta_of(passes)[hits, 1:] ** 2, axis=(1, 2))) / speed[hits]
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


def _in_utc(mjd_tdb: np.ndarray) -> np.ndarray:
    """The scales' difference hardly changes, and is costly to work out for every time."""
    utc, known = mjd_tdb.copy(), np.isfinite(mjd_tdb)
    days = np.round(mjd_tdb[known])
    utc[known] += to_utc(days, "tdb") - days
    return utc
