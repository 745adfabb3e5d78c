"""Differential correction by Gauss-Newton, with analytic partials and light time.

The six unknowns are those of Bernstein and Khushalani (2000, AJ 120, 3323): two angles and the inverse distance as
seen from one of the observations, and the velocity over the distance. A short arc is very nearly linear in them, so a
rough seed converges in two or three steps at any distance.

    p = (alpha, beta, gamma, alpha', beta', gamma')    with gamma = 1 / distance
    (A' C^-1 A + P) dp = A' C^-1 (observed - computed) + P (p0 - p)

A holds the partials, C the errors (see `error_model`), and P and p0 a weak prior on the velocity. Each step starts
from the orbit so far, so its third unknown is d gamma / gamma.
"""

import math
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, kernel
from thor_stream.astro.constants import GM_SUN, LIGHT_SPEED
from thor_stream.astro.motion.kepler import kepler_state
from thor_stream.astro.motion.planets import BODY_GM, JUPITER, body_position
from thor_stream.astro.motion.propagation import carry, sight_line
from thor_stream.astro.vectors import Vector, cross, dot, minus, norm, put, scale, step, tangent_axes, unit, vector
from thor_stream.fitting.error_model import error_ellipse, set_member_errors
from thor_stream.fitting.least_squares import add_equation, clear, log_volume, solve
from thor_stream.fitting.records import Fitter

GAMMA = 2  # the place among the unknowns of the inverse distance
_NEAREST_AU, _FARTHEST_AU = 5e-5, 1000.0  # an Earth radius, and ten times the farthest object ever seen
_FASTEST = 0.5  # au/day: more than a comet that grazes the Sun
_PROMISING_CHI2 = 100.0  # for each member: five times what `fit.max_reduced_chi2` allows by default
# Jupiter's at 1.2 au, which bends a fortnight's track by a tenth of an arcsecond.
_NOTABLE_ACCELERATION = 2e-7  # au/day^2
_USUAL_SPEED = 0.9  # of the circular speed, towards the east: the mean over eccentric and inclined orbits
# A fit has converged when a step gains less chi-square than this, plus this share of what is left.
_SETTLED_CHI2, _SETTLED_SHARE = 0.5, 0.01
_FINAL_CHI2 = 0.05  # after a step that gains less, a quarter of a sigma, another fit would change nothing
_STILL = (0.0, 0.0, 0.0)


class Prior(NamedTuple):
    """The spread of velocity that is assumed where the observations say nothing, in units of the circular speed."""

    sigma_across: float
    sigma_along: float  # the sight line


# Wide enough for retrograde and hyperbolic orbits. It keeps a three-night arc at 50 au from having any speed at all.
WEAK_PRIOR = Prior(0.8, 0.8)


class _Frame(NamedTuple):
    """That of the unknowns: an observer, and its sight line."""

    origin: Vector
    east: Vector
    north: Vector
    out: Vector


@kernel
def carry_orbit(
    fitter: Fitter, orbit: Record, n_body: bool, start: np.ndarray, epoch: float, times: np.ndarray, ends: np.ndarray
) -> None:
    """Carry a variational state of an orbit to some times, with its non-gravitational acceleration."""
    carry(fitter.planets, n_body, start, epoch, times, ends, fitter.integrator, vector(orbit.non_gravitational, 0))


@kernel
def _nearest_member(fitter: Fitter, orbit: Record, near_mjd: float) -> Record:
    """The observation nearest a time. It also lists the members' times."""
    best = fitter.observations[fitter.members[0].row]
    for k in range(orbit.count):
        observation = fitter.observations[fitter.members[k].row]
        fitter.times[k] = observation.mjd_tdb
        if abs(observation.mjd_tdb - near_mjd) < abs(best.mjd_tdb - near_mjd):
            best = observation
    return best


@kernel
def _move_epoch(fitter: Fitter, orbit: Record, best: Record) -> _Frame:
    """Move the epoch to an observation, and look along its sight line."""
    state = orbit.variational[0]
    if best.mjd_tdb != orbit.epoch:
        if orbit.n_body:
            times, carried = fitter.slice_times[:1], fitter.slice_variationals
            times[0] = best.mjd_tdb
            carry_orbit(fitter, orbit, orbit.n_body, orbit.variational, orbit.epoch, times, carried)
            position, velocity = vector(carried[0, 0], 0), vector(carried[0, 0], 3)
        else:
            position, velocity = kepler_state(vector(state, 0), vector(state, 3), best.mjd_tdb - orbit.epoch)
        put(state, 0, position)
        put(state, 3, velocity)
        orbit.epoch = best.mjd_tdb
    out = vector(best.direction, 0)
    east, north = tangent_axes(out)
    return _Frame(vector(best.observer, 0), east, north, out)


@kernel
def _lay_out_unknowns(orbit: Record, view: _Frame, algebra: Record) -> None:
    """Fill the start with the state, and its change for a unit change in each unknown."""
    position, velocity = vector(orbit.variational[0], 0), vector(orbit.variational[0], 3)
    offset = minus(position, view.origin)
    orbit.distance = dot(offset, view.out)
    east, north, out = scale(orbit.distance, view.east), scale(orbit.distance, view.north), view.out
    positions = (position, east, north, scale(-1.0, offset), _STILL, _STILL, _STILL)
    velocities = (velocity, _STILL, _STILL, scale(-1.0, velocity), east, north, scale(orbit.distance, out))
    for row in range(7):
        put(algebra.start[row], 0, positions[row])
        put(algebra.start[row], 3, velocities[row])


@kernel
def _add_observations(fitter: Fitter, orbit: Record, algebra: Record, set_errors: bool) -> None:
    """The errors depend on the rate, which even a rough orbit has right, so they are set once for each fit."""
    times = fitter.times[: orbit.count]
    carry_orbit(fitter, orbit, orbit.n_body, algebra.start, orbit.epoch, times, fitter.variationals)
    orbit.chi2, orbit.nearest = 0.0, math.inf
    for k in range(orbit.count):
        member, variational = fitter.members[k], fitter.variationals[k]
        observation = fitter.observations[member.row]
        velocity = vector(variational[0], 3)
        line = sight_line(vector(variational[0], 0), velocity, vector(observation.observer, 0), 0.0)
        distance = norm(line)
        out, east = vector(observation.direction, 0), vector(observation.east, 0)
        orbit.nearest = min(orbit.nearest, math.copysign(distance, dot(line, out)))
        if set_errors:
            set_member_errors(member, error_ellipse(observation, orbit, velocity, distance))
        for axis in range(2):
            across = east if axis == 0 else step(cross(out, east), -np.float64(member.shear) / member.sigma_east, east)
            across = scale(1 / (distance * (member.sigma_north if axis else member.sigma_east)), across)
            residual = -dot(across, line)
            across = step(across, -dot(across, velocity) * (1 / LIGHT_SPEED), out)
            partials = fitter.partials[k, axis]
            for unknown in range(6):
                partials[unknown] = dot(across, vector(variational[unknown + 1], 0))
            partials[GAMMA] -= residual  # the sight line over the distance is what is linear in the unknowns
            add_equation(algebra, partials, residual)
            orbit.chi2 += residual * residual
            if axis == 0:
                member.residual_east = residual
            else:
                member.residual_north = residual


@kernel
def prograde(position: Vector) -> Vector:
    """The direction in which the planets would move through a position."""
    return tangent_axes(unit(position))[0]


@kernel
def _add_prior(orbit: Record, view: _Frame, prior: Prior, damping: float, algebra: Record) -> None:
    position, velocity = vector(orbit.variational[0], 0), vector(orbit.variational[0], 3)
    circular = math.sqrt(GM_SUN / norm(position))
    usual = scale(_USUAL_SPEED * circular, prograde(position))
    axes = (view.east, view.north, view.out)
    orbit.prior_chi2 = 0.0
    for unknown in range(3, 6):
        for i in range(6):
            algebra.partials[i] = 0.0
        axis = axes[unknown - 3]
        weight = 1 / (circular * (prior.sigma_along if unknown == 5 else prior.sigma_across))
        algebra.partials[unknown] = weight * orbit.distance
        algebra.partials[GAMMA] = -weight * dot(usual, axis)
        residual = weight * dot(minus(usual, velocity), axis)
        add_equation(algebra, algebra.partials, residual)
        orbit.prior_chi2 += residual * residual
    algebra.normal[GAMMA, GAMMA] += damping * damping


@kernel
def _take_step(orbit: Record, view: _Frame, algebra: Record) -> bool:
    """Returns whether the whole step was taken. No step changes the distance by more than a factor of two."""
    change = algebra.step
    share = min(1.0, (1.0 if change[GAMMA] > 0 else 0.5) / abs(change[GAMMA]))
    reach, shrink = share * orbit.distance, 1 / (1 + share * change[GAMMA])
    offset, velocity = minus(vector(orbit.variational[0], 0), view.origin), vector(orbit.variational[0], 3)
    offset = step(step(offset, reach * change[0], view.east), reach * change[1], view.north)
    velocity = step(step(velocity, reach * change[3], view.east), reach * change[4], view.north)
    put(orbit.variational[0], 0, step(view.origin, shrink, offset))
    put(orbit.variational[0], 3, scale(shrink, step(velocity, reach * change[5], view.out)))
    return share == 1.0


@kernel
def _record_solution(fitter: Fitter, orbit: Record, algebra: Record, fall: float) -> None:
    """Carry the last step into the residuals, and turn the normal matrix into the orbit's covariance."""
    total = orbit.chi2 + orbit.prior_chi2 - fall
    orbit.chi2 = 0.0
    for k in range(orbit.count):
        member = fitter.members[k]
        for unknown in range(6):
            member.residual_east -= fitter.partials[k, 0, unknown] * algebra.step[unknown]
            member.residual_north -= fitter.partials[k, 1, unknown] * algebra.step[unknown]
        orbit.chi2 += member.residual_east**2 + member.residual_north**2
    orbit.prior_chi2 = max(total - orbit.chi2, 0.0)
    orbit.log_volume, algebra.settled_chi2 = log_volume(algebra), orbit.chi2 if fall < _FINAL_CHI2 else math.nan
    for k in range(6):
        for i in range(6):
            component = 0.0
            for unknown in range(k + 1):
                component += algebra.inverse_root[k, unknown] * algebra.start[unknown + 1, i]
            orbit.variational[k + 1, i] = component


@kernel
def _is_sane(orbit: Record) -> bool:
    speed = norm(vector(orbit.variational[0], 3))
    return _NEAREST_AU < orbit.distance < _FARTHEST_AU and speed < _FASTEST


@kernel
def _needs_planets(fitter: Fitter, orbit: Record) -> bool:
    if fitter.times[orbit.count - 1] - fitter.times[0] > fitter.limits.n_body_arc_days:
        return True
    if orbit.non_gravitational_sigma[0] > 0:
        return True
    if orbit.count <= 3:  # they fit any orbit
        return False
    for body in range(JUPITER, len(BODY_GM)):
        away = minus(vector(orbit.variational[0], 0), body_position(fitter.planets, body, orbit.epoch))
        if BODY_GM[body] > _NOTABLE_ACCELERATION * dot(away, away):
            return True
    # Hopeless fits often stray towards Earth, where steps are costly, so only a promising one is followed there.
    promising = orbit.n_body or orbit.chi2 < _PROMISING_CHI2 * orbit.count
    return promising and 0 < orbit.nearest < fitter.limits.n_body_distance_au


@kernel
def is_settled(fitter: Fitter, orbit: Record, near_mjd: float) -> bool:
    """Whether the fitter still holds this orbit's fit, and `correct` would only repeat it."""
    if fitter.algebra[0].settled_chi2 != orbit.chi2 or orbit.chi2 == 0:
        return False
    at_epoch = _nearest_member(fitter, orbit, near_mjd).mjd_tdb == orbit.epoch
    return at_epoch and orbit.n_body == _needs_planets(fitter, orbit)


@kernel
def correct(fitter: Fitter, orbit: Record, near_mjd: float, prior: Prior) -> bool:
    """Fit an orbit to the fitter's members, with its epoch near a given time. Returns whether that converged.

    A hopeless set of members converges early, on a large chi-square.
    """
    algebra, limits = fitter.algebra[0], fitter.limits
    view, algebra.settled_chi2 = _move_epoch(fitter, orbit, _nearest_member(fitter, orbit, near_mjd)), math.nan
    orbit.n_body = _needs_planets(fitter, orbit)
    _lay_out_unknowns(orbit, view, algebra)
    damping, last_change = 1.0, 0.0
    for iteration in range(limits.max_iterations):
        if not _is_sane(orbit):
            return False
        clear(algebra)
        _add_observations(fitter, orbit, algebra, iteration == 0)
        _add_prior(orbit, view, prior, damping, algebra)
        fall = solve(algebra)
        if not math.isfinite(fall):
            return False
        whole = _take_step(orbit, view, algebra)
        _lay_out_unknowns(orbit, view, algebra)
        if whole and fall < _SETTLED_CHI2 + _SETTLED_SHARE * (orbit.chi2 - fall):
            _record_solution(fitter, orbit, algebra, fall)
            return orbit.nearest > 0 and _is_sane(orbit)
        # Where the observations hardly fix the distance, undamped steps swing to and fro for ever.
        if algebra.step[GAMMA] * last_change < -0.25 * last_change**2:
            damping = max(3 * damping, 1 / abs(last_change))
        last_change = algebra.step[GAMMA]
    return False
