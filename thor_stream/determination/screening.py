"""Which of very many orbits pass near some observations, at any date."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from thor_stream.astro.constants import ARCSEC, DEGREE, GM_SUN
from thor_stream.astro.motion.covariance import orbit_variationals, propagate_orbits
from thor_stream.astro.motion.propagation import propagate, propagate_variationals
from thor_stream.astro.observers import earth_states
from thor_stream.determination.matching import GATE_CHI2
from thor_stream.determination.offsets import Offsets, offsets

_BIN_DAYS = 2.0
_TWO_BODY_ERROR = 0.5 * DEGREE  # what leaving out the planets costs a main-belt orbit over two or three years
_PERTURBATION = 5e-8  # au/day^2: Jupiter's pull on the outer belt, at conjunction
_PERTURBED_FLOOR = 5 * ARCSEC
# An orbit with a greater perihelion distance stays 0.05 au from the Earth, or is no near-Earth object.
_CLOSE_Q_AU, _NEAR_EARTH_Q_AU = 1.07, 1.3
_PAIRS_AT_ONCE = 50_000


def pairs_in_reach(states: np.ndarray, epochs: np.ndarray, observations: np.ndarray, radius: float) -> np.ndarray:
    """Rows of an orbit's place and an observation's, wherever the two may lie within the radius of each other."""
    bins = ((observations["mjd_tdb"] - observations["mjd_tdb"].min()) // _BIN_DAYS).astype(np.int64)
    groups = list(pd.Series(bins).groupby(bins).indices.values())
    middles = np.array([observations["mjd_tdb"][rows].mean() for rows in groups])
    close = np.flatnonzero(_perihelia_au(states) < _CLOSE_Q_AU)
    integrated, pairs = propagate(states[close], epochs[close], middles), [np.empty((0, 2), np.int64)]
    for number, (rows, earth) in enumerate(zip(groups, earth_states(middles))):
        seen, relative = observations[rows], propagate(states, epochs, middles[[number]], n_body=False)[:, 0]
        relative[close] = integrated[:, number]
        relative -= earth
        days = np.abs(seen["mjd_tdb"] - middles[number]).max()
        parallax_au = np.linalg.norm(seen["observer"] - earth_states(seen["mjd_tdb"])[:, :3], axis=1).max()
        distance, speed = (np.sqrt(np.einsum("ni,ni->n", part, part)) for part in (relative[:, :3], relative[:, 3:]))
        share = (speed * days + GM_SUN * days**2 + parallax_au) / distance
        chord = np.where(share < 0.5, radius + _TWO_BODY_ERROR + 1.1 * share, 2.0)
        directions = np.nan_to_num(relative[:, :3] / distance[:, None], nan=9.0)
        centre = seen["direction"][0]
        spread = np.linalg.norm(seen["direction"] - centre, axis=1).max()
        near = np.flatnonzero(2 - 2 * directions @ centre <= (chord + spread) ** 2)
        found = KDTree(seen["direction"]).query_ball_point(directions[near], chord[near])
        sizes = np.fromiter(map(len, found), np.int64, len(found))
        if sizes.any():
            pairs.append(np.column_stack([np.repeat(near, sizes), rows[np.concatenate(found[sizes > 0])]]))
    return np.vstack(pairs)


def worth_integrating(orbits: pd.DataFrame, observations: np.ndarray, pairs: np.ndarray, widest: float) -> np.ndarray:
    """The pairs that two-body motion cannot rule out, and each observation's nearest, by which to say how it misses."""
    variationals, epochs = orbit_variationals(orbits), orbits["mjd_tdb"].to_numpy(float)
    is_near_earth = _perihelia_au(variationals[:, 0]) < _NEAR_EARTH_Q_AU
    kept, angles = np.zeros(len(pairs), bool), np.empty(len(pairs))
    for part in np.array_split(np.arange(len(pairs)), 1 + len(pairs) // _PAIRS_AT_ONCE):
        place, seen = pairs[part, 0], observations[pairs[part, 1]]
        carried = propagate_variationals(variationals[place], epochs[place], seen["mjd_tdb"][:, None], False)[:, 0]
        distance = np.linalg.norm(carried[:, 0, :3] - seen["observer"], axis=1)
        slack = _PERTURBED_FLOOR + _PERTURBATION / 2 * (seen["mjd_tdb"] - epochs[place]) ** 2 / distance
        rough = offsets(carried, seen, slack**2)
        is_followed = rough.sigma <= widest
        kept[part] = (is_followed & (rough.chi2 <= GATE_CHI2)) | is_near_earth[place]
        angles[part] = np.where(is_followed, np.linalg.norm(rough.residuals, axis=1), np.inf)
    order = np.lexsort([angles, pairs[:, 1]])
    nearest = order[np.diff(pairs[order, 1], prepend=-1) > 0]
    kept[nearest] |= np.isfinite(angles[nearest])
    return pairs[kept]


def offsets_from(orbit: pd.DataFrame, observations: np.ndarray, unknown_sigma: float) -> Offsets:
    """From one orbit, with the planets. If it has no covariance, `unknown_sigma` is its error across its track.

    Most of an orbit's error is along its track, and most of it is the same from one observation to the next.
    """
    times, which = np.unique(observations["mjd_tdb"], return_inverse=True)
    carried = propagate_orbits(orbit, times)[0, which]
    if not np.isnan(orbit_variationals(orbit)).any():
        extra_arcsec = np.nan_to_num(orbit.reindex(columns=["extra_sigma_arcsec"]).to_numpy(float)[0, 0])
        return offsets(carried, observations, (extra_arcsec * ARCSEC) ** 2)
    found = offsets(carried, observations, (unknown_sigma / 3) ** 2)
    along = found.rates / np.linalg.norm(found.rates, axis=1, keepdims=True)
    shared = np.concatenate([np.broadcast_to(np.eye(2), (len(along), 2, 2)), 3 * along[:, :, None]], axis=2)
    return found._replace(partials=unknown_sigma * shared)


def offsets_from_samples(samples: pd.DataFrame, observations: np.ndarray) -> tuple[Offsets, np.ndarray]:
    """From the mean of equally likely orbits, with their spread as the variations; and each one's least miss."""
    carried = propagate_orbits(samples, observations["mjd_tdb"])
    each = offsets(carried.reshape(-1, *carried.shape[2:]), np.tile(observations, len(samples)))
    residuals = each.residuals.reshape(len(samples), -1, 2)
    residuals = residuals[np.isfinite(residuals).all(axis=(1, 2))] if np.isfinite(residuals).any() else residuals[:0]
    if not len(residuals):  # All have struck the Earth.
        residuals = np.full((1, len(observations), 2), np.pi)
    spread = (residuals - residuals.mean(axis=0)).reshape(len(residuals), -1) / np.sqrt(len(residuals))
    _, sizes, axes = np.linalg.svd(spread, full_matrices=False)
    partials = (axes.T * sizes).reshape(len(observations), 2, -1)
    mean = each.at(np.arange(len(observations)))._replace(residuals=residuals.mean(axis=0), partials=partials)
    return mean, np.linalg.norm(residuals, axis=2).min(axis=0)


def _perihelia_au(states: np.ndarray) -> np.ndarray:
    position, velocity = states[:, :3], states[:, 3:]
    r2, v2, rv = (np.einsum("ni,ni->n", *pair) for pair in ((position,) * 2, (velocity,) * 2, (position, velocity)))
    latus = (r2 * v2 - rv**2) / GM_SUN
    return latus / (1 + np.sqrt(np.maximum(1 + latus * (v2 / GM_SUN - 2 / np.sqrt(r2)), 0)))
