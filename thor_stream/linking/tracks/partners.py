"""Which orbits could be one object: a seeker is carried to each target's epoch, and must meet its place and motion.

The matcher finds the targets, as if each were a detection at the geocentre. The target's place x then conditions the
seeker's rate, distance and approach y, far better than the seeker alone knows them:

    y | x = y + C_yx C_xx^-1 (x_target - x)        with covariance C_yy - C_yx C_xx^-1 C_xy
"""

import math
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, kernel
from thor_stream.astro.constants import ARCSEC
from thor_stream.astro.frames import normalized
from thor_stream.astro.motion.kepler import kepler_variational
from thor_stream.astro.motion.planets import EARTH, SUN, Planets, body_position, body_velocity, planets_over
from thor_stream.astro.motion.propagation import sight_line
from thor_stream.astro.observers import earth_states
from thor_stream.astro.vectors import (
    cross,
    dot,
    minus,
    norm,
    put,
    scale,
    step,
    tangent_axes,
    unit,
    vector,
    widened,
)
from thor_stream.fitting.records import Fitter
from thor_stream.linking.parallel import batches_of
from thor_stream.linking.run import Run, stage_inputs
from thor_stream.linking.tracks.growth import Grower, StageInputs, new_workspace
from thor_stream.linking.tracks.matching import Gate, match_night, predict
from thor_stream.linking.tracks.placed import index_sight_lines

# An orbit as it appears from the geocentre at one time. It is a tenth the size of the orbit.
APPEARANCE = np.dtype(
    [
        ("mjd_tdb", "f8"),
        ("values", "f4", 8),  # direction, angular velocity, log of the distance, and the rate of that
        ("sigmas", "f4", 4),  # of each of those four
    ]
)
_DIRECTION, _RATE, _DISTANCE, _APPROACH = range(4)
_STARTS = (0, 3, 6, 7, 8)  # of each among the values

# The fit of the union decides, so any odds will do here. An ellipse that is carried for months is well curved.
GATE = Gate(sigmas=4.0, min_log_odds=-50.0, slack=0.02, widest=0.03)
_POSITION_SLACK = 10 * ARCSEC  # for a wrong member, or a perturbation that a short arc ignores
_RATE_SLACK_SHARE, _RATE_SLACK = 0.01, 5 * ARCSEC  # a day; for the planets, which are left out
_DISTANCE_SLACK, _APPROACH_SLACK = 0.05, 1e-3  # shares of the distance, the second in a day
_CURVATURE_SHARE = 0.25  # how far off a straight extrapolation along the ellipse may be
_FEW_PARTNERS = 4  # so few are all tried, for a poor orbit may be surer of its distance than it should be
_MOST_PARTNERS = 8  # an object's pieces are joined two at a time, so it need not meet them all at once
_NUDGE = 1e-3
_SEEKERS_PER_TASK, _TARGETS_AT_ONCE = 2000, 250_000


@kernel
def _view(planets: Planets, variational: np.ndarray, mjd_tdb: float, view: np.ndarray) -> None:
    """Fill (7, 8) with the values of an appearance, and with what each variation does to them."""
    earth = minus(body_position(planets, EARTH, mjd_tdb), body_position(planets, SUN, mjd_tdb))
    earth_velocity = minus(body_velocity(planets, EARTH, mjd_tdb), body_velocity(planets, SUN, mjd_tdb))
    position, velocity = vector(variational[0], 0), vector(variational[0], 3)
    middle = sight_line(position, velocity, earth, 0.0)
    for row in range(7):
        nudge = _NUDGE if row else 0.0
        line = step(middle, nudge, vector(variational[row], 0))
        motion = step(minus(velocity, earth_velocity), nudge, vector(variational[row], 3))
        put(view[row], 0, unit(line))
        put(view[row], 3, scale(1 / dot(line, line), cross(line, motion)))
        view[row, 6], view[row, 7] = math.log(dot(line, line)) / 2, dot(line, motion) / dot(line, line)
        for value in range(8 if row else 0):
            view[row, value] = (view[row, value] - view[0, value]) / _NUDGE


@kernel
def _sigma(view: np.ndarray, quantity: int) -> float:
    variance = 0.0
    for value in range(_STARTS[quantity], _STARTS[quantity + 1]):
        for row in range(1, 7):
            variance += view[row, value] ** 2
    return math.sqrt(variance)


@kernel
def _fill_appearances(
    planets: Planets, orbits: np.ndarray, carried: np.ndarray, view: np.ndarray, appearances: np.ndarray
) -> None:
    for k in range(len(orbits)):
        appearance = appearances[k]
        kepler_variational(orbits[k].variational, appearance.mjd_tdb - orbits[k].epoch, carried)
        _view(planets, carried, appearance.mjd_tdb, view)
        for value in range(8):
            appearance.values[value] = view[0, value]
        for quantity in range(4):
            appearance.sigmas[quantity] = _sigma(view, quantity)


def appearances_of(orbits: np.ndarray, mjd_tdb: float | None = None) -> np.ndarray:
    """Each orbit at its own epoch, where its place on the sky is well known, or at another time by two-body motion."""
    appearances = np.zeros(len(orbits), APPEARANCE)
    appearances["mjd_tdb"] = orbits["epoch"] if mjd_tdb is None else mjd_tdb
    if len(orbits):
        _fill_appearances(planets_over(appearances["mjd_tdb"]), orbits, np.empty((7, 6)), np.empty((7, 8)), appearances)
    return appearances


@kernel
def _rate_slack(target: Record) -> float:
    return _RATE_SLACK + _RATE_SLACK_SHARE * norm(widened(target.values[3:]))


@kernel
def _has_like_rate(view: np.ndarray, target: Record) -> bool:
    allowed = GATE.sigmas * (_sigma(view, _RATE) + target.sigmas[_RATE]) + _rate_slack(target)
    return norm(minus(vector(view[0], 3), widened(target.values[3:]))) <= allowed


@kernel
def _misfit(view: np.ndarray, target: Record) -> float:
    """The worst of the misses in rate, distance and approach, as a share of what is allowed."""
    east, north = tangent_axes(vector(view[0], 0))
    ee = nn = en = 0.0
    for row in range(1, 7):
        x, y = dot(east, vector(view[row], 0)), dot(north, vector(view[row], 0))
        ee, nn, en = ee + x * x, nn + y * y, en + x * y
    floor = GATE.slack**2 * (ee + nn) + _POSITION_SLACK**2
    ee, nn = ee + floor, nn + floor
    determinant = ee * nn - en**2
    x, y = dot(east, widened(target.values)), dot(north, widened(target.values))
    worst, slacks = 0.0, (0.0, _rate_slack(target), _DISTANCE_SLACK, _APPROACH_SLACK)
    for quantity in range(_RATE, _APPROACH + 1):
        miss2 = shift2 = variance = 0.0
        for value in range(_STARTS[quantity], _STARTS[quantity + 1]):
            with_x = with_y = 0.0
            for row in range(1, 7):
                with_x += view[row, value] * dot(east, vector(view[row], 0))
                with_y += view[row, value] * dot(north, vector(view[row], 0))
                variance += view[row, value] ** 2
            by_x, by_y = (nn * with_x - en * with_y) / determinant, (ee * with_y - en * with_x) / determinant
            variance, shift = variance - by_x * with_x - by_y * with_y, by_x * x + by_y * y
            miss2, shift2 = miss2 + (target.values[value] - view[0, value] - shift) ** 2, shift2 + shift**2
        noise = math.sqrt(max(variance, 0.0)) + target.sigmas[quantity]
        allowed = GATE.sigmas * noise + slacks[quantity] + _CURVATURE_SHARE * math.sqrt(shift2)
        worst = max(worst, math.sqrt(miss2) / allowed)
    return worst


class _Search(NamedTuple):
    targets: np.ndarray
    carried: np.ndarray  # scratch, as is the view that it gives
    seen: np.ndarray
    partners: np.ndarray  # for each seeker, the targets that fit best
    misfits: np.ndarray


@kernel
def _find_partners(fitter: Fitter, grower: Grower, orbits: np.ndarray, search: _Search) -> None:
    sky, matches = grower.sky, grower.matches
    for k in range(len(orbits)):
        predict(fitter, orbits[k], sky)
        for night in range(len(sky.nights)):
            for match in matches[: match_night(fitter, orbits[k], sky, night, grower.attribute, matches, 0, 0)]:
                target = search.targets[match.row]
                kepler_variational(fitter.variationals[night], target.mjd_tdb - sky.mjd_tdb[night], search.carried)
                _view(fitter.planets, search.carried, target.mjd_tdb, search.seen)
                if _has_like_rate(search.seen, target):
                    worst, misfit = search.misfits[k].argmax(), _misfit(search.seen, target)
                    if misfit < search.misfits[k, worst]:
                        search.partners[k, worst], search.misfits[k, worst] = match.row, misfit


def find_partners(shared: tuple[StageInputs, np.ndarray], seekers: np.ndarray) -> tuple[np.ndarray, ...]:
    (inputs, targets), shape = shared, (len(seekers), _MOST_PARTNERS)
    search = _Search(targets, np.empty((7, 6)), np.empty((7, 8)), np.full(shape, -1), np.full(shape, np.inf))
    _find_partners(*new_workspace(inputs)[:2], seekers, search)
    return search.partners, search.misfits


def _as_detections(run: Run, targets: np.ndarray, epochs: np.ndarray) -> StageInputs:
    times, direction = targets["mjd_tdb"], normalized(targets["values"][:, :3].astype(float))
    distinct, which = np.unique(times, return_inverse=True)
    seen = index_sight_lines(times, earth_states(distinct)[which, :3], direction, np.floor(times), _POSITION_SLACK)
    inputs = stage_inputs(*seen, run.settings, np.append(times, epochs))
    # An orbit that was fitted without the planets is too uncertain to need them.
    return inputs._replace(attribute=GATE, limits=inputs.limits._replace(n_body_arc_days=math.inf))


def likely_pairs(run: Run, seekers: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Rows of a place among `seekers`, which are orbits, and one among `targets`, which are appearances."""
    if len(seekers) == 0 or len(targets) == 0:
        return np.empty((0, 2), np.int64)
    pairs, offered = [], np.zeros(len(seekers), np.int64)
    for places in batches_of(np.argsort(targets["mjd_tdb"], kind="stable"), _TARGETS_AT_ONCE):
        own = np.take(targets, places)
        shared = _as_detections(run, own, seekers["epoch"]), own
        found = run.map(find_partners, shared, batches_of(seekers, _SEEKERS_PER_TASK))
        partners, misfits = (np.vstack(parts) for parts in zip(*found))
        offered += (partners >= 0).sum(axis=1)
        seeker, slot = np.nonzero((partners >= 0) & ((misfits <= 1) | (offered <= _FEW_PARTNERS)[:, None]))
        pairs.append(np.column_stack([seeker, places[partners[seeker, slot]], misfits[seeker, slot] <= 1]))
    seeker, target, fits = np.vstack(pairs).T
    return np.unique(np.column_stack([seeker, target])[(fits == 1) | (offered[seeker] <= _FEW_PARTNERS)], axis=0)


def pairs_within(run: Run, orbits: np.ndarray, seekers: np.ndarray) -> np.ndarray:
    """Rows of two places among the orbits, of which the first is one of `seekers`."""
    pairs = likely_pairs(run, orbits[seekers], appearances_of(orbits))
    pairs[:, 0] = seekers[pairs[:, 0]]
    return pairs[pairs[:, 0] != pairs[:, 1]]
