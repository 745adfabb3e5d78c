"""The chance that a pass by the Earth is an impact.

An object hits if its angular momentum about the Earth is less than that of a path that grazes it. That momentum is
the target plane's miss vector, turned and scaled, so the chance is a Gaussian summed over a disc.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from thor_stream.astro.motion.encounters import CLOSE_AU, GM_EARTH, IMPACT_RADIUS, Passes, excess_speed_squared

# Many a new near-Earth orbit is so vague that it has some chance of an impact, which says nothing about the object.
LEAST_IMPACT_PROBABILITY = 1e-4
_DISC_STRIPS = 64
_REACH_SIGMAS = 4.0
_STRAIGHT_AU, _BEND_PER_AU = 0.001, 3.0  # a long ellipse bends with the orbit, by at most this times its length squared
_REFINEMENTS = 2
_SAME_PASS_DAYS = 60.0

# The passes of orbits (rows) that are moved by some of each of their variations, until some times.
Follow = Callable[[np.ndarray, np.ndarray, np.ndarray], Passes]


class _Plane(NamedTuple):
    """The miss and its standard error along the ellipse's axes, as angular momenta."""

    along: np.ndarray
    across: np.ndarray
    sigma_along: np.ndarray
    sigma_across: np.ndarray
    radius: np.ndarray
    to_earth: np.ndarray
    """How much of each variation closes the miss along the ellipse."""


def momenta_of(passes: Passes) -> np.ndarray:
    """The angular momentum about the Earth, then its variations."""
    positions, velocities = passes.geocentric[..., :3], passes.geocentric[..., 3:]
    momenta = np.cross(positions, velocities[:, :1])
    momenta[:, 1:] += np.cross(positions[:, :1], velocities[:, 1:])
    return momenta


def impact_chances(passes: Passes, follow: Follow) -> tuple[np.ndarray, np.ndarray]:
    """Each pass's probability of being an impact, and the time of that."""
    plane, times = _plane(passes, np.zeros((len(passes.orbit), 6))), passes.mjd_tdb.copy()
    rows = np.flatnonzero(_may_bend_into_earth(passes, plane))
    for _ in range(_REFINEMENTS if len(rows) else 0):
        shifts = plane.to_earth[rows]
        nearer = follow(passes.orbit[rows], shifts, times[rows] + _SAME_PASS_DAYS)
        same = best_rows(
            nearer.orbit, gaps := np.abs(nearer.mjd_tdb - times[rows[nearer.orbit]]), gaps < _SAME_PASS_DAYS
        )
        nearer = Passes(*(field[same] for field in nearer))
        for field, better in zip(plane, _plane(nearer, shifts[nearer.orbit])):
            field[rows[nearer.orbit]] = better
        times[rows[nearer.orbit]] = nearer.mjd_tdb
    # A best fit that hits is a warning in itself, however vague it is. Without a covariance it is all that is known.
    least = passes.hits * np.where(np.isnan(passes.geocentric).any(axis=(1, 2)), 1.0, LEAST_IMPACT_PROBABILITY)
    return np.fmax(_over_disc(plane) * _may_come_close(passes), least), times


def best_rows(orbit: np.ndarray, rank: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Each orbit's allowed row of lowest rank."""
    order = np.lexsort((rank, orbit))
    order = order[allowed[order]]
    return order[np.unique(orbit[order], return_index=True)[1]]


def _plane(passes: Passes, shifts: np.ndarray) -> _Plane:
    """The best fit's plane, by the slopes at an orbit that is shifted from it."""
    momenta = np.nan_to_num(momenta_of(passes))
    miss, slopes = momenta[:, 0] - np.einsum("nk,nki->ni", shifts, momenta[:, 1:]), momenta[:, 1:]
    variances, axes = np.linalg.eigh(np.einsum("nki,nkj->nij", slopes, slopes))
    off_plane, across, along = np.einsum("ni,nij->jn", miss, axes)
    sigma_off, sigma_across, sigma_along = np.sqrt(variances.clip(min=1e-60)).T
    grazing_squared = IMPACT_RADIUS**2 * excess_speed_squared(passes.geocentric[:, 0]) + 2 * GM_EARTH * IMPACT_RADIUS
    radius = np.sqrt((grazing_squared - (np.abs(off_plane) - _REACH_SIGMAS * sigma_off).clip(min=0) ** 2).clip(min=0))
    to_earth = -np.einsum("nki,ni->nk", slopes, axes[:, :, 2]) * (along / sigma_along**2)[:, None]
    return _Plane(np.abs(along), np.abs(across), sigma_along, sigma_across, radius, to_earth)


def _may_come_close(passes: Passes) -> np.ndarray:
    """Far from the Earth, the Sun changes the momentum that the probability rests on."""
    distances = np.linalg.norm(passes.geocentric[..., :3], axis=2)
    return distances[:, 0] - _REACH_SIGMAS * np.nan_to_num(np.linalg.norm(distances[:, 1:], axis=1)) < CLOSE_AU


def _may_bend_into_earth(passes: Passes, plane: _Plane) -> np.ndarray:
    """The passes that are too far from the Earth for their own slopes to serve, and yet could give a warning."""
    speed = np.linalg.norm(passes.geocentric[:, 0, 3:], axis=1)
    along_au, gap_au = plane.along / speed, (plane.across - _REACH_SIGMAS * plane.sigma_across - plane.radius) / speed
    grazing = IMPACT_RADIUS * np.sqrt(speed**2 + 2 * GM_EARTH / IMPACT_RADIUS)
    at_best = grazing / plane.sigma_along * np.exp(-((plane.along / plane.sigma_along) ** 2) / 2)
    is_bent = (along_au > _STRAIGHT_AU) & (gap_au < _BEND_PER_AU * along_au**2)
    return is_bent & (at_best > LEAST_IMPACT_PROBABILITY) & _may_come_close(passes)


def _over_disc(plane: _Plane) -> np.ndarray:
    along, across, sigma_along, sigma_across, radius = (field[:, None] for field in plane[:5])
    angles = np.linspace(-np.pi / 2, np.pi / 2, _DISC_STRIPS + 1)
    edges, half_chords = radius * np.sin(angles), radius * np.cos((angles[1:] + angles[:-1]) / 2)
    in_strip = np.diff(ndtr((edges - along) / sigma_along), axis=1)
    in_chord = ndtr((half_chords - across) / sigma_across) - ndtr((-half_chords - across) / sigma_across)
    return np.sum(in_strip * in_chord, axis=1)
