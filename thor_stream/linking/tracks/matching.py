"""The matcher: it finds the detections that an orbit's predicted covariance admits, and their odds against chance.

The orbit is carried to the middle of each night. Within the night its path is a swath of the tangent plane, which picks
candidates from the index. A candidate with offset d from the prediction for its own time and site is a match if

    d' (J G J' + C)^-1 d <= sigmas^2

and its odds (see `fitting.odds`) are good. G is the state's covariance, J its projection on the sky, and C the
detection's error. Close to the Earth the path curves, so the night is cut into slices, each with a state and a swath.
"""

import math
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, as_int, kernel
from thor_stream.astro.constants import EARTH_RADIUS, GM_SUN, LIGHT_SPEED
from thor_stream.astro.motion.planets import BODY_GM, EARTH
from thor_stream.astro.motion.propagation import sight_line
from thor_stream.astro.photometry import dimming
from thor_stream.astro.vectors import Vector, cross, dot, minus, norm, scale, step, tangent_axes, unit, vector, widened
from thor_stream.fitting.correction import carry_orbit
from thor_stream.fitting.error_model import Ellipse, error_ellipse, relative_to_earth
from thor_stream.fitting.members import member_in_exposure
from thor_stream.fitting.odds import log_brightness_odds, log_likelihood
from thor_stream.fitting.records import Fitter
from thor_stream.linking.sky_index import SkyIndex, box_around, count_runs, run_in_box

# A match is `pinned` if its prediction is no worse than a measurement, so that it could hardly move the orbit.
MATCH = np.dtype([("row", "i4"), ("pinned", "?"), ("log_odds", "f8")], align=True)

GM_EARTH = 1.0123 * BODY_GM[EARTH]  # with the Moon
_WIDEST_SWATH = 0.15  # radians; the tangent plane serves no further
_LONGEST_SLICE = 0.05  # radians either way, over which the path leaves a straight line by 0.003 at most
_TURNING = 0.1  # the square of the angle by which a track may turn from a swath's direction
_SLICE_ERROR = 5e-7  # radians: a tenth of an arcsecond, as good as a fast object is ever measured
_SINGLE_PRECISION = 3e-7  # radians, as the index keeps them


class Gate(NamedTuple):
    sigmas: float
    min_log_odds: float
    slack: float  # a long ellipse is really curved, so its width is at least this share of its length
    widest: float  # no match is sought where the one-sigma ellipse is longer than this


class Swath(NamedTuple):
    """A rectangle, with sides that run east and north, that moves steadily through a span of time."""

    centre: Vector
    rate_east: float
    rate_north: float
    days: float  # from the middle of the night to that of the span
    half_days: float
    half_width: float
    half_height: float
    ellipse: Ellipse  # of the prediction alone


@kernel
def _ellipse(variational: np.ndarray, days: float, line: Vector, east: Vector, north: Vector, slack: float) -> Ellipse:
    """J G J', with light time."""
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
def _earths_bend(days: float, distance: float) -> float:
    """The angle by which the Earth can move an object in a time. Within a slice, only the Sun's gravity is followed."""
    return GM_EARTH / 2 * days * days / (distance * distance * distance)


@kernel
def swath_of(
    orbit: Record, state: np.ndarray, index: SkyIndex, night: int, days: float, half: float, gate: Gate
) -> Swath:
    """All that could pass the gate within `half` a span of time. The variational `state` is for its middle."""
    about, position, velocity = index.nights[night], vector(state[0], 0), vector(state[0], 3)
    observer_velocity = vector(about.observer_velocity, 0)
    middle = sight_line(position, velocity, step(vector(about.observer, 0), days, observer_velocity), 0.0)
    relative, per_distance = minus(velocity, observer_velocity), 1 / norm(middle)
    centre = scale(per_distance, middle)
    east, north = tangent_axes(centre)
    rate_east, rate_north = dot(relative, east) * per_distance, dot(relative, north) * per_distance
    outward = math.copysign(half, index.mjd_tdb[night] - orbit.epoch)  # the ellipse grows away from the epoch
    ellipse = _ellipse(state, outward, step(middle, outward, relative), east, north, gate.slack)

    travel = norm(relative) * half * per_distance
    stray = (about.observer_stray + GM_SUN / dot(position, position) * half * half / 2) * per_distance
    growth = 1 + 2 * min(stray + travel, 1.0)  # as the distance shrinks
    curve, parallax = (travel * growth + 1e-3) * travel + _SINGLE_PRECISION, stray * growth

    # The night's largest errors, of which those of time and of trails lie along the track.
    motion = relative_to_earth(velocity, vector(about.observer, 0))
    x2, y2 = (dot(motion, east) * per_distance) ** 2, (dot(motion, north) * per_distance) ** 2
    along = max(about.sigma_days, orbit.least_sigma_days) ** 2 + about.sigma_trail**2 / (x2 + y2 + 1e-30)
    bend = _earths_bend(half, (1 - min(stray + travel, 0.9)) / per_distance)
    noise = about.sigma**2 + orbit.extra_variance + bend * bend + _TURNING * along * (x2 + y2)
    width = min(gate.sigmas * math.sqrt(ellipse.ee + noise + along * x2) + curve, _WIDEST_SWATH) + parallax
    height = min(gate.sigmas * math.sqrt(ellipse.nn + noise + along * y2) + curve, _WIDEST_SWATH) + parallax
    return Swath(centre, rate_east, rate_north, days, half, width, height, ellipse)


@kernel
def is_meaningful(swath: Swath, log_density: float, gate: Gate) -> bool:
    """Whether a detection in the very middle of the ellipse could pass, where the sky is rather emptier than usual."""
    ee, nn, en = swath.ellipse
    return ee + nn <= gate.widest**2 and (ee * nn - en * en) * math.exp(2 * (log_density + gate.min_log_odds)) < 1


@kernel
def gather(index: SkyIndex, night: int, swath: Swath, matches: np.ndarray, found: int) -> int:
    """Add the rows that lie in a swath to those found so far, and return their new number."""
    (east, north), half = tangent_axes(swath.centre), swath.half_days
    reach_east, reach_north = abs(swath.rate_east) * half, abs(swath.rate_north) * half
    box = box_around(swath.centre, swath.half_width + reach_east, swath.half_height + reach_north)
    for run in range(count_runs(box)):
        start, stop = run_in_box(index, night, box, run)
        for entry in index.entries[start:stop]:
            seen, days = widened(entry.direction), entry.days - swath.days
            inside = abs(dot(seen, north) - swath.rate_north * days) <= swath.half_height
            inside &= abs(dot(seen, east) - swath.rate_east * days) <= swath.half_width
            if inside and abs(days) <= half + _SINGLE_PRECISION and found < len(matches):
                matches[found].row, found = entry.row, found + 1
    return found


@kernel
def weigh_match(orbit: Record, state: np.ndarray, days: float, observation: Record, gate: Gate, match: Record) -> None:
    """Set the odds that an observation, made `days` after the variational state's time, is of that object."""
    position, velocity, east = vector(state[0], 0), vector(state[0], 3), vector(observation.east, 0)
    line = sight_line(position, velocity, vector(observation.observer, 0), days)
    north = cross(vector(observation.direction, 0), east)
    predicted = _ellipse(state, days, line, east, north, gate.slack)
    measured, bend = error_ellipse(observation, orbit, velocity, norm(line)), _earths_bend(days, norm(line))
    ee, nn = predicted.ee + measured.ee + bend * bend, predicted.nn + measured.nn + bend * bend
    en = predicted.en + measured.en
    miss, determinant = minus(unit(line), vector(observation.direction, 0)), ee * nn - en * en
    x, y = dot(east, miss), dot(north, miss)
    chi2 = (nn * x * x - 2 * en * x * y + ee * y * y) / determinant
    match.log_odds, match.pinned = -math.inf, determinant < 4 * (measured.ee * measured.nn - measured.en**2)
    if chi2 <= gate.sigmas**2 and dot(miss, miss) < 1:
        match.log_odds = log_likelihood(chi2, 1 / math.sqrt(determinant)) - observation.log_density
        if not math.isnan(orbit.h_mag + observation.v_mag):
            match.log_odds += log_brightness_odds(observation, orbit.h_mag + dimming(position, line))


@kernel
def predict(fitter: Fitter, orbit: Record, index: SkyIndex) -> None:
    """Leave in the fitter the orbit's variational state for each night."""
    times = index.mjd_tdb
    if len(times):
        far = max(orbit.epoch - times[0], times[-1] - orbit.epoch) > fitter.limits.n_body_arc_days
        carry_orbit(fitter, orbit, orbit.n_body or far, orbit.variational, orbit.epoch, times, fitter.variationals)


@kernel
def _slice_night(fitter: Fitter, orbit: Record, index: SkyIndex, night: int) -> int:
    """The number of slices that a night needs. If they are several, the fitter gets their times and states."""
    about, state = index.nights[night], fitter.variationals[night]
    travel = norm(minus(vector(state[0], 3), vector(about.observer_velocity, 0))) * about.half_days
    nearest = max(norm(minus(vector(state[0], 0), vector(about.observer, 0))) - travel, EARTH_RADIUS)
    needed = max(math.sqrt(_earths_bend(about.half_days, nearest) / _SLICE_ERROR), travel / nearest / _LONGEST_SLICE)
    if not needed > 1:
        return 1
    times = fitter.slice_times[: int(min(needed + 1, len(fitter.slice_times)))]
    for k in range(len(times)):
        times[k] = index.mjd_tdb[night] + about.half_days * ((2 * k + 1) / len(times) - 1)
    carry_orbit(fitter, orbit, orbit.n_body, state, index.mjd_tdb[night], times, fitter.slice_variationals)
    return len(times)


@kernel
def match_night(
    fitter: Fitter, orbit: Record, index: SkyIndex, night: int, gate: Gate, matches: np.ndarray, found: int, held: int
) -> int:
    """Add one night's matches to those found so far, and return their new number. Call `predict` first."""
    about, slices = index.nights[night], _slice_night(fitter, orbit, index, night) if orbit.n_body else 1
    for k in range(slices):
        state = fitter.slice_variationals[k] if slices > 1 else fitter.variationals[night]
        mjd_tdb = fitter.slice_times[k] if slices > 1 else index.mjd_tdb[night]
        swath = swath_of(orbit, state, index, night, mjd_tdb - index.mjd_tdb[night], about.half_days / slices, gate)
        if is_meaningful(swath, about.log_density, gate):
            for match in matches[found : gather(index, night, swath, matches, found)]:
                observation = fitter.observations[match.row]
                if member_in_exposure(fitter, held, observation) < 0:
                    weigh_match(orbit, state, observation.mjd_tdb - mjd_tdb, observation, gate, match)
                    matches[found] = match
                    found += match.log_odds >= gate.min_log_odds
    return found


@kernel
def find_matches(fitter: Fitter, orbit: Record, index: SkyIndex, gate: Gate, matches: np.ndarray, held: int = 0) -> int:
    """Fill in the matches, and return their number. Exposures of the fitter's first `held` members are passed over."""
    predict(fitter, orbit, index)
    found = 0
    for night in range(len(index.nights)):
        found = match_night(fitter, orbit, index, night, gate, matches, found, as_int(held))
    return found
