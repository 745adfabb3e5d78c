"""Which of very many orbits pass near some observations, at any date."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from thor_stream.astro.constants import ARCSEC, DEGREE, GM_SUN
from thor_stream.astro.motion.covariance import propagate_orbits
from thor_stream.astro.motion.propagation import propagate_variationals
from thor_stream.astro.observers import earth_states
from thor_stream.determination.matching import GATE_CHI2
from thor_stream.determination.offsets import Offsets, offsets

_COARSE_DAYS, _FINE_DAYS = 2.0, 0.1  # observations this near in time are compared with one place of each orbit
_PERTURBATION = 5e-8  # au/day^2: Jupiter's pull on the outer belt, at conjunction
_PERTURBED_FLOOR, _MOST_PERTURBED = 5 * ARCSEC, 2 * DEGREE
# An orbit with a greater perihelion distance stays 0.05 au from the Earth, or is no near-Earth object.
_CLOSE_Q_AU, _NEAR_EARTH_Q_AU = 1.07, 1.3
_PAIRS_AT_ONCE, _PRODUCTS_AT_ONCE = 50_000, 2_000_000


def orbits_in_reach(states: np.ndarray, epochs: np.ndarray, observations: np.ndarray, radius: float) -> np.ndarray:
    """The places of the orbits that may pass within the radius of any observation."""
    is_near = np.zeros(len(states), bool)
    for rows, directions, reach, _ in _places(states[:, None], epochs, observations, _COARSE_DAYS):
        is_near[_within(directions, reach + radius, observations["direction"][rows])[0]] = True
    return np.flatnonzero(is_near)


def pairs_in_reach(
    variationals: np.ndarray, epochs: np.ndarray, observations: np.ndarray, radius: float, widest: float = np.inf
) -> np.ndarray:
    """Rows of an orbit's place and an observation's, where the orbit's gate may come within the radius of it.

    An orbit whose uncertainty is then more than `widest` has none.
    """
    pairs = [np.empty((0, 2), np.int64)]
    for rows, directions, reach, sigma in _places(variationals, epochs, observations, _FINE_DAYS):
        near, chord = np.flatnonzero(sigma <= widest), radius + reach + np.sqrt(GATE_CHI2) * sigma
        place, row = _within(directions[near], chord[near], observations["direction"][rows])
        pairs.append(np.column_stack([near[place], rows[row]]))
    return np.vstack(pairs)


def _within(directions: np.ndarray, chords: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Places among the directions and among the seen, of the pairs that are within each direction's chord."""
    spread = np.linalg.norm(seen - seen[0], axis=1).max()
    near = np.flatnonzero(2 - 2 * directions @ seen[0] <= (chords + spread) ** 2)
    found = []
    for part in np.array_split(near, 1 + len(near) * len(seen) // _PRODUCTS_AT_ONCE):
        place, row = np.nonzero(directions[part] @ seen.T >= 1 - chords[part, None] ** 2 / 2)
        found.append([part[place], row])
    return np.hstack(found)


def _places(
    variationals: np.ndarray, epochs: np.ndarray, observations: np.ndarray, bin_days: float
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """For each bin of time: its rows, and each orbit's direction from the Earth, how far it may stray, and its sigma.

    Only orbits that come close to the Earth are integrated. The rest stray by what the planets may have done.
    """
    bins = ((observations["mjd_tdb"] - observations["mjd_tdb"].min()) // bin_days).astype(np.int64)
    groups = list(pd.Series(bins).groupby(bins).indices.values())
    middles = np.array([observations["mjd_tdb"][rows].mean() for rows in groups])
    close = np.flatnonzero(_perihelia_au(variationals[:, 0]) < _CLOSE_Q_AU)
    integrated = propagate_variationals(variationals[close], epochs[close], middles)
    for number, (rows, middle, earth) in enumerate(zip(groups, middles, earth_states(middles))):
        seen, carried = observations[rows], propagate_variationals(variationals, epochs, [middle], n_body=False)[:, 0]
        carried[close] = integrated[:, number]
        relative, days = carried[:, 0] - earth, np.abs(seen["mjd_tdb"] - middle).max()
        distance, speed = (np.sqrt(np.einsum("ni,ni->n", part, part)) for part in (relative[:, :3], relative[:, 3:]))
        parallax_au = np.linalg.norm(seen["observer"] - earth_states(seen["mjd_tdb"])[:, :3], axis=1).max()
        share = (speed * days + GM_SUN * days**2 + parallax_au) / distance
        perturbed = _perturbed(middle - epochs, distance)
        perturbed[close] = 0
        directions = relative[:, :3] / distance[:, None]
        across = np.cross(carried[:, 1:, :3], directions[:, None])
        sigma = np.nan_to_num(np.sqrt(np.einsum("nki,nki->n", across, across)) / distance)
        yield rows, directions, np.where(share < 0.5, 1.1 * share + perturbed, 2.0), sigma


def _perturbed(days: np.ndarray, distance_au: np.ndarray) -> np.ndarray:
    return np.minimum(_PERTURBATION / 2 * days**2 / distance_au, _MOST_PERTURBED)


def worth_integrating(
    variationals: np.ndarray, epochs: np.ndarray, observations: np.ndarray, pairs: np.ndarray, widest: float
) -> np.ndarray:
    """The pairs that two-body motion cannot rule out, and each observation's nearest, by which to say how it misses."""
    is_near_earth = _perihelia_au(variationals[:, 0]) < _NEAR_EARTH_Q_AU
    kept, angles = np.zeros(len(pairs), bool), np.empty(len(pairs))
    for part in np.array_split(np.arange(len(pairs)), 1 + len(pairs) // _PAIRS_AT_ONCE):
        place, seen = pairs[part, 0], observations[pairs[part, 1]]
        carried = propagate_variationals(variationals[place], epochs[place], seen["mjd_tdb"][:, None], False)[:, 0]
        distance = np.linalg.norm(carried[:, 0, :3] - seen["observer"], axis=1)
        slack = _PERTURBED_FLOOR + _perturbed(seen["mjd_tdb"] - epochs[place], distance)
        rough = offsets(carried, seen, slack**2)
        is_followed = rough.sigma <= widest
        kept[part] = (is_followed & (rough.chi2 <= GATE_CHI2)) | is_near_earth[place]
        angles[part] = np.where(is_followed, np.linalg.norm(rough.residuals, axis=1), np.inf)
    order = np.lexsort([angles, pairs[:, 1]])
    nearest = order[np.diff(pairs[order, 1], prepend=-1) > 0]
    kept[nearest] |= np.isfinite(angles[nearest])
    return pairs[kept]


def offsets_from(orbit: np.ndarray, observations: np.ndarray, unknown_sigma: float) -> Offsets:
    """From one record of ORBIT, with the planets. If it has no covariance, `unknown_sigma` is its cross-track error.

    Most of an orbit's error is along its track, and most of it is the same from one observation to the next.
    """
    (record,), (times, which) = orbit, np.unique(observations["mjd_tdb"], return_inverse=True)
    carried = propagate_variationals(orbit["variational"], orbit["epoch"], times, True, orbit["non_gravitational"])[
        0, which
    ]
    if not np.isnan(record["variational"]).any():
        return offsets(carried, observations, float(record["extra_variance"]))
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
