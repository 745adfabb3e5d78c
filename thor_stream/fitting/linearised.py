"""Fitted orbits as linear least squares, for work that is rare or done on a sample, and so needs no kernel."""

from typing import NamedTuple

import numpy as np

from thor_stream.astro.motion.propagation import propagate_variationals
from thor_stream.astro.observers import earth_states


class Linearised(NamedTuple):
    """A row for each member, with components towards east and north."""

    residuals: np.ndarray  # (n, 2), in radians
    partials: np.ndarray  # (n, 2, 6), for each of its orbit's six variations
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


def sky_axes(seen: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """(n, 2, 3): the radians towards east and north by which a step of 1 au moves each observed object."""
    axes = np.stack([seen["east"], np.cross(seen["direction"], seen["east"])], axis=1)
    return axes / np.linalg.norm(positions - seen["observer"], axis=1)[:, None, None]


def _at_members(orbits: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Each orbit's variational state at the times of its members."""
    counts, carried = orbits["count"], np.empty((len(times), 7, 6))
    simple, ends = np.repeat(~orbits["n_body"], counts), np.cumsum(counts)
    starts = np.repeat(np.arange(len(orbits)), counts)[simple]
    carried[simple] = propagate_variationals(
        orbits["variational"][starts], orbits["epoch"][starts], times[simple, None], n_body=False
    )[:, 0]
    for orbit, end in zip(orbits[orbits["n_body"]], ends[orbits["n_body"]]):
        own = slice(end - orbit["count"], end)
        carried[own] = propagate_variationals(
            [orbit["variational"]], orbit["epoch"], times[own], True, [orbit["non_gravitational"]]
        )[0]
    return carried


def linearise(observations: np.ndarray, orbits: np.ndarray, members: np.ndarray) -> Linearised:
    """Each orbit's members follow those of the one before. Light time changes the partials too little to count."""
    seen = observations[members["row"]]
    carried = _at_members(orbits, seen["mjd_tdb"])
    axes = sky_axes(seen, carried[:, 0, :3])
    times, which = np.unique(seen["mjd_tdb"], return_inverse=True)
    rates = np.einsum("naj,nj->na", axes, carried[:, 0, 3:] - earth_states(times)[which, 3:])
    return Linearised(sky_residuals(members), axes @ carried[:, 1:, :3].transpose(0, 2, 1), rates)
