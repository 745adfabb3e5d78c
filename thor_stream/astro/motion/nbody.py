"""Motion under the Sun, planets and Moon, with the Sun's relativistic term, the Earth's J2 and a comet's jets.

The integrator is Dormand and Prince's 5(4) pair (1980), about the barycentre. Its steps do not depend on the times
asked for, which are read off a quintic through each step's ends. See `kepler` for variational states.
"""

import math

import numpy as np

from thor_stream.astro.compiled import kernel
from thor_stream.astro.constants import ARCSEC, EARTH_RADIUS, GM_SUN, LIGHT_SPEED, OBLIQUITY
from thor_stream.astro.motion.planets import BODY_GM, EARTH, SUN, Planets, body_position, body_velocity
from thor_stream.astro.vectors import Vector, blend, cross, dot, minus, norm, put, scale, step, unit, vector

_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR_WEIGHTS = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])

_J2, _OBLATE_WITHIN_AU, _PRECESSION = 1.08263e-3, 0.01, 50.288 * ARCSEC / 365.25

_TOLERANCE_AU = 3e-12
_LONGEST_STEP_DAYS = 32.0
_SPARE_STEPS, _MOST_STEPS_PER_DAY = 3000, 300  # a pass that grazes Earth takes a few hundred steps
_FASTEST_APPROACH = 0.05  # au/day: more than a comet meeting Earth head-on

# The scratch array holds the rates of change at each of the seven stages, then these two variational states.
_BEFORE, _AFTER = 7, 8
SCRATCH_SHAPE = (9, 7, 6)


@kernel
def _relativity(position: Vector, velocity: Vector) -> Vector:
    """The Schwarzschild term (IERS Conventions 2010, equation 10.12)."""
    r = norm(position)
    terms = blend(4 * GM_SUN / r - dot(velocity, velocity), position, 4 * dot(position, velocity), velocity)
    return scale(GM_SUN / (LIGHT_SPEED**2 * r**3), terms)


@kernel
def _oblateness(offset: Vector, mjd_tdb: float) -> Vector:
    """The Earth's J2, about the mean pole of the date: -(3/2) J2 GM R^2 / r^5 [(1 - 5 z^2 / r^2) r + 2 z p]."""
    r2 = dot(offset, offset)
    if not EARTH_RADIUS**2 < r2 < _OBLATE_WITHIN_AU**2:
        return 0.0, 0.0, 0.0
    turned = _PRECESSION * (mjd_tdb - 51544.5)
    pole = math.sin(OBLIQUITY) * math.sin(turned), math.sin(OBLIQUITY) * math.cos(turned), math.cos(OBLIQUITY)
    z, strength = dot(offset, pole), -1.5 * _J2 * BODY_GM[EARTH] * EARTH_RADIUS**2 / (r2 * r2 * math.sqrt(r2))
    return blend(strength * (1 - 5 * z * z / r2), offset, 2 * strength * z, pole)


@kernel
def _push(jets: Vector, position: Vector, velocity: Vector) -> Vector:
    """A1, A2 and A3 of Marsden, Sekanina and Yeomans (1973), falling off as sunlight does, which suits any ice."""
    outward, normal = unit(position), unit(cross(position, velocity))
    at_1_au = step(blend(jets[0], outward, jets[1], cross(normal, outward)), jets[2], normal)
    return scale(1 / dot(position, position), at_1_au)


@kernel
def _rates(
    planets: Planets, jets: Vector, mjd_tdb: float, variational: np.ndarray, rows: int, rates: np.ndarray
) -> None:
    position, velocity = vector(variational[0], 0), vector(variational[0], 3)
    from_sun = minus(position, body_position(planets, SUN, mjd_tdb))
    pull = _relativity(from_sun, velocity)
    if dot(jets, jets) > 0:
        pull = step(pull, 1.0, _push(jets, from_sun, velocity))
    tide_x = tide_y = tide_z = (0.0, 0.0, 0.0)
    trace = 0.0
    for body in range(len(BODY_GM)):
        away = minus(position, body_position(planets, body, mjd_tdb))
        # A trial orbit may pass through a planet. The floor keeps its steps finite.
        per_distance2 = 1 / max(dot(away, away), EARTH_RADIUS**2 / 16)
        strength = BODY_GM[body] * per_distance2 * math.sqrt(per_distance2)
        pull = step(pull, -strength, away)
        if body == EARTH:
            pull = step(pull, 1.0, _oblateness(away, mjd_tdb))
        if rows > 1:
            x, y, z = scale(3 * strength * per_distance2, away)
            tide_x, tide_y, tide_z = step(tide_x, x, away), step(tide_y, y, away), step(tide_z, z, away)
            trace += strength
    put(rates[0], 0, velocity)
    put(rates[0], 3, pull)
    for row in range(1, rows):
        offset = vector(variational[row], 0)
        put(rates[row], 0, vector(variational[row], 3))
        put(rates[row], 3, step((dot(tide_x, offset), dot(tide_y, offset), dot(tide_z, offset)), -trace, offset))


@kernel
def _try_step(planets: Planets, jets: Vector, mjd_tdb: float, days: float, rows: int, scratch: np.ndarray) -> float:
    """Fill in the state after a step, and return the step's error as a share of the tolerance."""
    for stage in range(1, 7):
        for row in range(rows):
            for i in range(6):
                slope = 0.0
                for earlier in range(stage):
                    slope += _WEIGHTS[stage, earlier] * scratch[earlier, row, i]
                scratch[_AFTER, row, i] = scratch[_BEFORE, row, i] + days * slope
        _rates(planets, jets, mjd_tdb + _NODES[stage] * days, scratch[_AFTER], rows, scratch[stage])
    position_error = velocity_error = (0.0, 0.0, 0.0)
    for stage in range(7):
        position_error = step(position_error, days * _ERROR_WEIGHTS[stage], vector(scratch[stage, 0], 0))
        velocity_error = step(velocity_error, days * _ERROR_WEIGHTS[stage], vector(scratch[stage, 0], 3))
    days_to_grow = 50.0  # a velocity error matters by the distance that it becomes
    return (norm(position_error) + days_to_grow * norm(velocity_error)) / _TOLERANCE_AU


@kernel
def _interpolate(scratch: np.ndarray, days: float, u: float, variational: np.ndarray) -> None:
    """The quintic that matches position, velocity and acceleration at both ends of a step."""
    for row in range(len(variational)):
        for i in range(3):
            x0, v0, a0 = scratch[_BEFORE, row, i], scratch[0, row, i] * days, scratch[0, row, i + 3] * days**2
            x1, v1, a1 = scratch[_AFTER, row, i], scratch[6, row, i] * days, scratch[6, row, i + 3] * days**2
            dx, dv, da = x1 - x0 - v0 - a0 / 2, v1 - v0 - a0, a1 - a0
            c3, c4, c5 = 10 * dx - 4 * dv + da / 2, -15 * dx + 7 * dv - da, 6 * dx - 3 * dv + da / 2
            variational[row, i] = x0 + u * (v0 + u * (a0 / 2 + u * (c3 + u * (c4 + u * c5))))
            variational[row, i + 3] = (v0 + u * (a0 + u * (3 * c3 + u * (4 * c4 + u * 5 * c5)))) / days


@kernel
def _add_sun(planets: Planets, mjd_tdb: float, sign: float, state: np.ndarray) -> None:
    put(state, 0, step(vector(state, 0), sign, body_position(planets, SUN, mjd_tdb)))
    put(state, 3, step(vector(state, 3), sign, body_velocity(planets, SUN, mjd_tdb)))


@kernel
def copy_variational(source: np.ndarray, target: np.ndarray) -> None:
    for row in range(min(len(source), len(target))):
        for i in range(6):
            target[row, i] = source[row, i]


@kernel
def _integrate(
    planets: Planets,
    jets: Vector,
    start: np.ndarray,
    epoch: float,
    times: np.ndarray,
    variationals: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Reach times that run steadily away from the epoch. Those out of reach are left as they are."""
    rows, done = len(start), 0
    copy_variational(start, scratch[_BEFORE])
    _add_sun(planets, epoch, 1.0, scratch[_BEFORE, 0])
    _rates(planets, jets, epoch, scratch[_BEFORE], rows, scratch[0])
    sign = 1.0 if times[-1] >= epoch else -1.0
    elapsed, length = 0.0, norm(vector(start[0], 0)) ** 1.5
    for _ in range(_SPARE_STEPS + int(_MOST_STEPS_PER_DAY * abs(times[-1] - epoch))):
        to_earth = norm(minus(vector(scratch[_BEFORE, 0], 0), body_position(planets, EARTH, epoch + elapsed)))
        # The error estimate cannot see an encounter that a step jumps over.
        length = min(length, _LONGEST_STEP_DAYS, max(to_earth, EARTH_RADIUS) / _FASTEST_APPROACH / 2)
        days = sign * length
        error = _try_step(planets, jets, epoch + elapsed, days, rows, scratch)
        if not math.isfinite(error):
            return
        if error <= 1:
            while done < len(times) and (times[done] - epoch - elapsed) / days <= 1:
                _interpolate(scratch, days, (times[done] - epoch - elapsed) / days, variationals[done])
                _add_sun(planets, times[done], -1.0, variationals[done, 0])
                done += 1
            if done == len(times):
                return
            elapsed += days
            copy_variational(scratch[_AFTER, :rows], scratch[_BEFORE])
            copy_variational(scratch[6, :rows], scratch[0])
        length *= min(max(0.9 * (error + 1e-10) ** -0.2, 0.2), 4.0)


@kernel
def n_body_variationals(
    planets: Planets,
    jets: Vector,
    start: np.ndarray,
    epoch: float,
    times: np.ndarray,
    variationals: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Carry a variational state to each of the ascending times. A state that cannot be reached is NaN."""
    past = 0
    for k in range(len(times)):
        put(variationals[k, 0], 0, (math.nan, math.nan, math.nan))
        past += times[k] < epoch
    if past > 0:
        _integrate(planets, jets, start, epoch, times[past - 1 :: -1], variationals[past - 1 :: -1], scratch)
    if past < len(times):
        _integrate(planets, jets, start, epoch, times[past::1], variationals[past::1], scratch)
