"""Finds the detections that an orbit's predicted covariance admits, and gives each its odds against chance."""

import math
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, kernel
from thor_stream.astro.constants import EARTH_RADIUS, EARTH_SPIN, LIGHT_SPEED
from thor_stream.astro.motion.propagation import carry, sight_line
from thor_stream.astro.photometry import dimming
from thor_stream.astro.vectors import (
    Vector,
    blend,
    cross,
    dot,
    minus,
    norm,
    scale,
    step,
    tangent_axes,
    unit,
    vector,
    widened,
)
from thor_stream.fitting.error_model import Ellipse, error_ellipse
from thor_stream.fitting.odds import log_brightness_odds, log_likelihood
from thor_stream.fitting.records import Fitter
from thor_stream.linking.sky_index import SkyIndex, box_around, count_runs, run_in_box

MATCH = np.dtype([("row", "i4"), ("tag", "i4"), ("log_odds", "f8")])

_WIDEST_SEARCH = 0.15  # radians; the tangent plane serves no further
_EARTH_PULL = 9e-10  # au/day^2, at 1 au from Earth
_SOLAR_PULL = 3e-4  # au/day^2, at 1 au: it bends the path within a night
_SINGLE_PRECISION = 3e-7  # radians, as the index keeps them


class Gate(NamedTuple):
    sigmas: float
    min_log_odds: float
    slack: float  # a long ellipse is really curved, so its width is at least this share of its length
    widest: float  # no match is sought where the one-sigma ellipse is longer than this


class SkyPath(NamedTuple):
    """The path of a prediction through one night, in the plane tangent to its middle, and its error."""

    centre: Vector
    east: Vector
    north: Vector
    rate_east: float
    rate_north: float
    half_days: float
    pad: float  # the most that the true path strays from that line
    ellipse: Ellipse  # as wide and as high as at either end
    least_area: float  # of the one-sigma ellipse at either end, over pi


@kernel
def _ellipse(variational: np.ndarray, days: float, line: Vector, east: Vector, north: Vector, slack: float) -> Ellipse:
    per_distance = 1 / norm(line)
    out, lag = scale(per_distance, line), scale(1 / LIGHT_SPEED, vector(variational[0], 3))
    east = scale(per_distance, step(east, -dot(east, out) - dot(east, lag), out))
    north = scale(per_distance, step(north, -dot(north, out) - dot(north, lag), out))
    ee = nn = en = 0.0
    for row in range(1, 7):
        offset = step(vector(variational[row], 0), days, vector(variational[row], 3))
        x, y = dot(east, offset), dot(north, offset)
        ee, nn, en = ee + x * x, nn + y * y, en + x * y
    floor = slack * slack * (ee + nn)
    return Ellipse(ee + floor, nn + floor, en)


@kernel
def _line_to(variational: np.ndarray, days: float, observation: Record) -> Vector:
    return sight_line(vector(variational[0], 0), vector(variational[0], 3), vector(observation.observer, 0), days)


@kernel
def sky_path_of(
    variational: np.ndarray, first: Record, last: Record, slack: float, observer_stray: float = 0.0
) -> SkyPath:
    """`variational` is for the time halfway between two observations."""
    half = (last.mjd_tdb - first.mjd_tdb) / 2
    start, end = _line_to(variational, -half, first), _line_to(variational, half, last)
    start_distance, end_distance = norm(start), norm(end)
    centre = unit(blend(1 / start_distance, start, 1 / end_distance, end))
    east, north = tangent_axes(centre)
    moved = blend(1 / end_distance, end, -1 / start_distance, start)
    turn = EARTH_SPIN * half
    stray = max(EARTH_RADIUS * min(turn * turn / 2, 2.5), observer_stray)
    parallax = (stray + _SOLAR_PULL * half * half) / start_distance
    pad = parallax + norm(moved) * (abs(end_distance / start_distance - 1) + dot(moved, moved))
    a, b = _ellipse(variational, -half, start, east, north, slack), _ellipse(variational, half, end, east, north, slack)
    area = math.sqrt(max(min(a.ee * a.nn - a.en**2, b.ee * b.nn - b.en**2), 0.0))
    rate = scale(1 / max(2 * half, 1e-9), moved)
    widest = Ellipse(max(a.ee, b.ee), max(a.nn, b.nn), 0.0)
    return SkyPath(centre, east, north, dot(rate, east), dot(rate, north), half, pad, widest, area)


@kernel
def log_odds_of(
    variational: np.ndarray, days: float, h_mag: float, observation: Record, gate: Gate, extra_variance: float = 0.0
) -> float:
    """The odds that an observation, made `days` after the state's time, is of that object."""
    line, east = _line_to(variational, days, observation), vector(observation.east, 0)
    north = cross(vector(observation.direction, 0), east)
    predicted = _ellipse(variational, days, line, east, north, gate.slack)
    measured = error_ellipse(observation, vector(variational[0], 3), norm(line), extra_variance)
    # Within a night only the Sun's pull is followed, and close by that is not enough.
    unfollowed = (_EARTH_PULL * days * days / 2) ** 2 / dot(line, line) ** 3
    ee, nn = predicted.ee + measured.ee + unfollowed, predicted.nn + measured.nn + unfollowed
    en = predicted.en + measured.en
    determinant = ee * nn - en * en
    miss = minus(unit(line), vector(observation.direction, 0))
    x, y = dot(east, miss), dot(north, miss)
    chi2 = (nn * x * x - 2 * en * x * y + ee * y * y) / determinant
    if not chi2 <= gate.sigmas**2 or dot(miss, miss) > 1:
        return -math.inf
    log_odds = log_likelihood(chi2) - math.log(determinant) / 2 - observation.log_density
    if math.isnan(h_mag):
        return log_odds
    return log_odds + log_brightness_odds(observation, h_mag + dimming(vector(variational[0], 0), line))


@kernel
def is_meaningful(path: SkyPath, log_density: float, gate: Gate) -> bool:
    """Whether a detection in the very middle of the ellipse could pass, where the sky is rather emptier than usual."""
    if not path.ellipse.ee + path.ellipse.nn <= gate.widest**2:
        return False
    return path.least_area * math.exp(log_density + gate.min_log_odds) < 1


@kernel
def predict(fitter: Fitter, orbit: Record, index: SkyIndex, first: int, stop: int) -> None:
    """Leave in the fitter the orbit's variational state for each of a run of nights."""
    times, variationals = index.mjd_tdb[first:stop], fitter.variationals[first:stop]
    far = max(orbit.epoch - times[0], times[-1] - orbit.epoch) > fitter.limits.n_body_arc_days
    n_body, jets = orbit.n_body or far, vector(orbit.non_gravitational, 0)
    carry(fitter.planets, n_body, orbit.variational, orbit.epoch, times, variationals, fitter.integrator, jets)
    fitter.algebra[0].extra_variance = orbit.extra_variance


@kernel
def match_night(
    fitter: Fitter, h_mag: float, index: SkyIndex, night: int, gate: Gate, matches: np.ndarray, found: int
) -> int:
    """Add one night's matches to those found so far, and return their new number. Call `predict` first."""
    about, variational = index.nights[night], fitter.variationals[night]
    path = sky_path_of(
        variational,
        fitter.observations[about.first_row],
        fitter.observations[about.last_row],
        gate.slack,
        about.observer_stray,
    )
    if not is_meaningful(path, about.log_density, gate):
        return found
    pad = path.pad + _SINGLE_PRECISION
    extra_variance, sigma_days = fitter.algebra[0].extra_variance, fitter.observations[about.first_row].sigma_days
    noise = about.sigma**2 + extra_variance + sigma_days**2 * (path.rate_east**2 + path.rate_north**2)
    width = min(gate.sigmas * math.sqrt(path.ellipse.ee + noise) + pad, _WIDEST_SEARCH)
    height = min(gate.sigmas * math.sqrt(path.ellipse.nn + noise) + pad, _WIDEST_SEARCH)
    travel_east, travel_north = abs(path.rate_east) * path.half_days, abs(path.rate_north) * path.half_days
    box = box_around(path.centre, width + travel_east, height + travel_north)
    for run in range(count_runs(box)):
        start, stop = run_in_box(index, night, box, run)
        for number in range(start, stop):
            entry = index.entries[number]
            direction = widened(entry.direction)
            if abs(dot(direction, path.north) - path.rate_north * entry.days) > height:
                continue
            if abs(dot(direction, path.east) - path.rate_east * entry.days) > width:
                continue
            observation = fitter.observations[entry.row]
            days = observation.mjd_tdb - index.mjd_tdb[night]
            log_odds = log_odds_of(variational, days, h_mag, observation, gate, extra_variance)
            if log_odds >= gate.min_log_odds:
                found = _keep(matches, found, entry.row, log_odds)
    return found


@kernel
def _keep(matches: np.ndarray, found: int, row: int, log_odds: float) -> int:
    """When the array is full, a better match replaces a worse one."""
    place = found if found < len(matches) else row % len(matches)
    if place == found or matches[place].log_odds < log_odds:
        matches[place].row, matches[place].log_odds, matches[place].tag = row, log_odds, -1
    return min(found + 1, len(matches))


@kernel
def find_matches(fitter: Fitter, orbit: Record, index: SkyIndex, gate: Gate, matches: np.ndarray) -> int:
    found = 0
    if len(index.nights):
        predict(fitter, orbit, index, 0, len(index.nights))
    for night in range(len(index.nights)):
        found = match_night(fitter, orbit.h_mag, index, night, gate, matches, found)
    return found


@kernel
def best_match(matches: np.ndarray, found: int) -> int:
    """The place of the match with the highest odds; -1 if all are spent, which is marked by odds of zero."""
    best, best_odds = -1, -math.inf
    for place in range(found):
        if matches[place].log_odds > best_odds:
            best, best_odds = place, matches[place].log_odds
    return best
