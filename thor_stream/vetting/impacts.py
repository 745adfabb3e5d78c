"""The chance that a pass by the Earth is an impact.

Orbits are drawn from the covariance and integrated, as a lead's are. A small chance would need millions, so most are
drawn near the ones that hit, and weighted back (importance sampling). Linear theory says only where those lie, and
which passes are worth it: an object hits if its angular momentum about the Earth is less than that of a path that
grazes it, which is the target plane's miss vector, turned and scaled.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from thor_stream.astro.motion.encounters import CLOSE_AU, Passes, excess_speed_squared, n_body_passes
from thor_stream.astro.motion.propagation import propagate_variationals
from thor_stream.astro.motion.strikes import GM_EARTH, IMPACT_RADIUS, find_strikes, impact_summary

# Many a new near-Earth orbit is so vague that it has some chance of an impact, which says nothing about the object.
LEAST_IMPACT_PROBABILITY = 1e-4
_WORTH_SAMPLING = LEAST_IMPACT_PROBABILITY / 3  # below it, the linear estimate stands
_SAMPLES, _UNAIMED_SHARE = 500, 0.2
_AROUND_PASS_DAYS = 10.0
_DISC_STRIPS = 64
_REACH_SIGMAS = 4.0
_STRAIGHT_AU, _BEND_PER_AU = 0.001, 3.0  # a long ellipse bends with the orbit, by at most this times its length squared
_REFINEMENTS = 2
_SAME_PASS_DAYS = 60.0


class _Plane(NamedTuple):
    """The miss and its standard error along the ellipse's axes, as angular momenta."""

    along: np.ndarray
    across: np.ndarray
    sigma_along: np.ndarray
    sigma_across: np.ndarray
    radius: np.ndarray
    to_earth: np.ndarray
    """How much of each variation closes the miss along the ellipse."""
    axes: np.ndarray
    """Unit vectors among the variations, which move the miss towards the Earth along and across the ellipse."""


def momenta_of(passes: Passes) -> np.ndarray:
    """The angular momentum about the Earth, then its variations."""
    positions, velocities = passes.geocentric[..., :3], passes.geocentric[..., 3:]
    momenta = np.cross(positions, velocities[:, :1])
    momenta[:, 1:] += np.cross(positions[:, :1], velocities[:, 1:])
    return momenta


class Starts(NamedTuple):
    variationals: np.ndarray
    mjd_tdb: np.ndarray
    non_gravitational: np.ndarray


def impact_chances(starts: Starts, passes: Passes, is_ahead: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row of each orbit's likeliest pass among those ahead, its probability of being an impact, and the time."""
    plane, times = _refined_planes(starts, passes)
    chances = _over_disc(plane) * _may_come_close(passes)
    # A best fit that hits is a warning in itself, however vague it is. Without a covariance it is all that is known.
    is_bare = np.isnan(passes.geocentric).any(axis=(1, 2))
    least = passes.hits * np.where(is_bare, 1.0, LEAST_IMPACT_PROBABILITY)
    rows = best_rows(passes.orbit, -np.fmax(chances, least), is_ahead)
    for row in rows[(np.fmax(chances, least)[rows] >= _WORTH_SAMPLING) & ~is_bare[rows]]:
        own = Starts(*(field[passes.orbit[row]] for field in starts))
        chances[row], time = _sampled_chance(own, _Plane(*(field[row] for field in plane)), times[row])
        times[row] = time if chances[row] else times[row]
    return rows, np.fmax(chances, least)[rows], times[rows]


def _sampled_chance(start: Starts, plane: _Plane, pass_mjd_tdb: float) -> tuple[float, float]:
    """Variations z are drawn from a mixture of N(0, 1) and a normal that is narrowed to the Earth's disc."""
    widths = np.minimum(plane.radius / np.array([plane.sigma_along, plane.sigma_across]), 1.0).clip(min=1e-12)
    centres = np.array([plane.along / plane.sigma_along, plane.across / plane.sigma_across]) * (1 - widths**2)
    draws = np.random.default_rng(0).standard_normal((_SAMPLES // 2, 6))
    draws = np.vstack([draws, -draws])[np.random.default_rng(0).permutation(_SAMPLES)]
    aimed = draws[round(_UNAIMED_SHARE * _SAMPLES) :]
    aimed += (centres + (widths - 1) * (aimed @ plane.axes.T)) @ plane.axes
    along = draws @ plane.axes.T
    narrowed = np.exp(np.sum(along**2 - ((along - centres) / widths) ** 2, axis=1) / 2) / widths.prod()
    weights = 1 / (_UNAIMED_SHARE + (1 - _UNAIMED_SHARE) * narrowed)

    since = max(float(start.mjd_tdb), pass_mjd_tdb - _AROUND_PASS_DAYS)
    states = start.variationals[0] + draws @ start.variationals[1:]
    states = propagate_variationals(states[:, None], start.mjd_tdb, [since], jets=start.non_gravitational)[:, 0, 0]
    strikes = find_strikes(states, since, pass_mjd_tdb + _AROUND_PASS_DAYS, start.non_gravitational)
    return impact_summary(strikes.on_earth_mjd_tdb, weights / weights.mean())[:2]


def _refined_planes(starts: Starts, passes: Passes) -> tuple[_Plane, np.ndarray]:
    """Each pass's plane and time. A long ellipse bends, so its slopes are taken where it is nearest the Earth."""
    plane, times = _plane(passes, np.zeros((len(passes.orbit), 6))), passes.mjd_tdb.copy()
    rows = np.flatnonzero(_may_bend_into_earth(passes, plane))
    for _ in range(_REFINEMENTS if len(rows) else 0):
        shifts = plane.to_earth[rows]
        shifted, since, non_gravitational = (field[passes.orbit[rows]] for field in starts)
        shifted[:, 0] += np.einsum("nk,nki->ni", shifts, shifted[:, 1:])
        nearer = n_body_passes(shifted, since, times[rows] + _SAME_PASS_DAYS, non_gravitational)
        same = best_rows(
            nearer.orbit, gaps := np.abs(nearer.mjd_tdb - times[rows[nearer.orbit]]), gaps < _SAME_PASS_DAYS
        )
        nearer = Passes(*(field[same] for field in nearer))
        for field, better in zip(plane, _plane(nearer, shifts[nearer.orbit])):
            field[rows[nearer.orbit]] = better
        times[rows[nearer.orbit]] = nearer.mjd_tdb
    return plane, times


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
    per_sigma = np.where([along > 0, across > 0], -1.0, 1.0) / [sigma_along, sigma_across]
    towards = np.einsum("nki,nia,an->nak", slopes, axes[:, :, :0:-1], per_sigma)
    return _Plane(np.abs(along), np.abs(across), sigma_along, sigma_across, radius, to_earth, towards)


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
