"""Fitted orbits as linear least squares, for work that is rare or done on a sample, and so needs no kernel."""

from typing import NamedTuple

import numpy as np

from thor_stream.astro.motion.propagation import propagate_variationals
from thor_stream.astro.observers import earth_states

ACCELERATION_SIGMA = 1e-6  # au/day^2: the prior on A1, A2 and A3. Active comets have a tenth to a hundredth of it.
SHORTEST_ACCELERATED_ARC_DAYS = 20.0  # over less, a change of distance mimics any acceleration
_NUDGE = 0.01  # of that prior: small enough to be linear, and far above the integrator's error
_PRIOR_WEIGHTS = [1e-6] * 6 + [1.0] * 3


class Linearised(NamedTuple):
    """A row for each member, with components towards east and north."""

    residuals: np.ndarray  # (n, 2), in radians
    partials: np.ndarray  # (n, 2, 9): for its orbit's six variations, then for a sigma of A1 to A3, or zeros
    rates: np.ndarray  # (n, 2), in radians a day


def sky_residuals(members: np.ndarray) -> np.ndarray:
    """(n, 2): observed minus computed, in radians."""
    first, second = members["residual_east"].astype(float), members["residual_north"].astype(float)
    return np.column_stack([members["sigma_east"] * first, members["shear"] * first + members["sigma_north"] * second])


def in_sigmas(members: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Offsets on the sky (n, 2, k), as independent multiples of each member's error."""
    first = offsets[:, 0] / members["sigma_east"][:, None]
    second = (offsets[:, 1] - members["shear"][:, None] * first) / members["sigma_north"][:, None]
    return np.stack([first, second], axis=1)


def _at_members(orbits: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(n, 10, 6): each orbit's variational state at its members' times, and a variation for each of A1 to A3."""
    counts, carried = orbits["count"], np.zeros((len(times), 10, 6))
    simple, ends = np.repeat(~orbits["n_body"], counts), np.cumsum(counts)
    owners = np.repeat(np.arange(len(orbits)), counts)[simple]
    carried[simple, :7] = propagate_variationals(
        orbits["variational"][owners], orbits["epoch"][owners], times[simple, None], n_body=False
    )[:, 0]
    for orbit, end in zip(orbits[orbits["n_body"]], ends[orbits["n_body"]]):
        own, terms = slice(end - orbit["count"], end), orbit["non_gravitational"]
        carried[own, :7] = propagate_variationals([orbit["variational"]], orbit["epoch"], times[own], True, terms)[0]
        if np.ptp(times[own]) >= SHORTEST_ACCELERATED_ARC_DAYS:
            nudged = terms + _NUDGE * ACCELERATION_SIGMA * np.eye(3)
            moved = propagate_variationals([orbit["variational"][:1]] * 3, orbit["epoch"], times[own], True, nudged)
            carried[own, 7:] = (moved[:, :, 0].transpose(1, 0, 2) - carried[own, :1]) / _NUDGE
    return carried


def linearise(observations: np.ndarray, orbits: np.ndarray, members: np.ndarray) -> Linearised:
    """Each orbit's members follow those of the one before. Light time changes the partials too little to count."""
    seen = observations[members["row"]]
    carried = _at_members(orbits, seen["mjd_tdb"])
    axes = np.stack([seen["east"], np.cross(seen["direction"], seen["east"])], axis=1)
    axes /= np.linalg.norm(carried[:, 0, :3] - seen["observer"], axis=1)[:, None, None]
    times, which = np.unique(seen["mjd_tdb"].round(1), return_inverse=True)
    rates = np.einsum("naj,nj->na", axes, carried[:, 0, 3:] - earth_states(times)[which, 3:])
    return Linearised(sky_residuals(members), axes @ carried[:, 1:, :3].transpose(0, 2, 1), rates)


def covariances(rows: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """(orbits, 9, 9), from partials in sigmas, a row for each residual. Each orbit's rows begin at its start."""
    normal = np.array([own.T @ own for own in np.split(rows, starts[1:])]) + np.diag(_PRIOR_WEIGHTS)
    root = np.sqrt(np.einsum("nii->ni", normal))
    sizes = root[:, :, None] * root[:, None]
    return np.linalg.inv(normal / sizes + 1e-14 * np.eye(9)) / sizes
