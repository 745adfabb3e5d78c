"""Initial orbits: from two ranged detections, or by Gauss's method from three."""

import math
from typing import NamedTuple

from thor_stream.astro.compiled import Record, kernel
from thor_stream.astro.constants import GM_SUN, LIGHT_SPEED
from thor_stream.astro.motion.kepler import kepler_state
from thor_stream.astro.motion.propagation import sight_line
from thor_stream.astro.vectors import Vector, blend, cross, dot, minus, norm, put, scale, step, unit, vector
from thor_stream.fitting.records import Fitter


@kernel
def _set_state(orbit: Record, observation: Record, distance: float, velocity: Vector) -> None:
    """Start an orbit on an observation's sight line. It has moved on while its light travelled."""
    seen = step(vector(observation.observer, 0), distance, vector(observation.direction, 0))
    put(orbit.variational[0], 0, step(seen, distance / LIGHT_SPEED, velocity))
    put(orbit.variational[0], 3, velocity)
    orbit.epoch, orbit.nearest, orbit.chi2, orbit.n_body = observation.mjd_tdb, distance, math.inf, False


@kernel
def seed_from_ranges(orbit: Record, a: Record, a_distance: float, b: Record, b_distance: float) -> None:
    """The orbit, at the time of `a`, that joins two observations at assumed distances: f and g to third order."""
    start = step(vector(a.observer, 0), a_distance, vector(a.direction, 0))
    end = step(vector(b.observer, 0), b_distance, vector(b.direction, 0))
    days = b.mjd_tdb - a.mjd_tdb - (b_distance - a_distance) / LIGHT_SPEED
    bend = GM_SUN / norm(start) ** 3 * days * days
    _set_state(orbit, a, a_distance, scale(1 / (days * (1 - bend / 6)), step(end, bend / 2 - 1, start)))


class _Triplet(NamedTuple):
    """Gauss's equations for three observations. The coefficients are c1 = a1 + b1 GM / r^3, and c3 likewise."""

    before: float
    after: float
    a1: float
    b1: float
    a3: float
    b3: float


@kernel
def _triplet(first: Record, middle: Record, last: Record) -> _Triplet:
    before, after = first.mjd_tdb - middle.mjd_tdb, last.mjd_tdb - middle.mjd_tdb
    span = after - before
    a1, a3 = after / span, -before / span
    return _Triplet(before, after, a1, a1 * (span**2 - after**2) / 6, a3, a3 * (span**2 - before**2) / 6)


@kernel
def _gauss_distances(first: Record, middle: Record, last: Record, r: float) -> Vector:
    """The three distances at which r2 = c1 r1 + c3 r3 holds, if the middle position is `r` from the Sun."""
    triplet, pull = _triplet(first, middle, last), GM_SUN / r**3
    c1, c3 = triplet.a1 + triplet.b1 * pull, triplet.a3 + triplet.b3 * pull
    gap = minus(vector(middle.observer, 0), blend(c1, vector(first.observer, 0), c3, vector(last.observer, 0)))
    u1, u2, u3 = vector(first.direction, 0), vector(middle.direction, 0), vector(last.direction, 0)
    gap = scale(1 / dot(u1, cross(u2, u3)), gap)
    return dot(gap, cross(u2, u3)) / c1, dot(gap, cross(u1, u3)), dot(gap, cross(u1, u2)) / c3


@kernel
def _falls_short(first: Record, middle: Record, last: Record, r: float) -> bool:
    """The sign of Gauss's eighth-degree polynomial."""
    distance = _gauss_distances(first, middle, last, r)[1]
    return norm(step(vector(middle.observer, 0), distance, vector(middle.direction, 0))) < r


@kernel
def _root_between(first: Record, middle: Record, last: Record, low: float, high: float) -> float:
    at_low = _falls_short(first, middle, last, low)
    for _ in range(30):
        half = (low + high) / 2
        low, high = (half, high) if _falls_short(first, middle, last, half) == at_low else (low, half)
    return low


@kernel
def _gauss_state(first: Record, middle: Record, last: Record, r: float) -> tuple[float, Vector]:
    """The middle distance and velocity that go with a root."""
    triplet, pull = _triplet(first, middle, last), GM_SUN / r**3
    d1, d2, d3 = _gauss_distances(first, middle, last, r)
    f1, g1 = 1 - pull * triplet.before**2 / 2, triplet.before - pull * triplet.before**3 / 6
    f3, g3 = 1 - pull * triplet.after**2 / 2, triplet.after - pull * triplet.after**3 / 6
    r1 = step(vector(first.observer, 0), d1, vector(first.direction, 0))
    r3 = step(vector(last.observer, 0), d3, vector(last.direction, 0))
    return d2, scale(1 / (f1 * g3 - f3 * g1), blend(-f3, r1, f1, r3))


@kernel
def _reduced_chi2(fitter: Fitter, orbit: Record) -> float:
    chi2 = 0.0
    for k in range(orbit.count):
        observation, state = fitter.observations[fitter.members[k].row], orbit.variational[0]
        position, velocity = kepler_state(vector(state, 0), vector(state, 3), observation.mjd_tdb - orbit.epoch)
        line = sight_line(position, velocity, vector(observation.observer, 0), 0.0)
        miss = minus(unit(line), vector(observation.direction, 0))
        chi2 += dot(miss, miss) / (observation.sigma_east * observation.sigma_north)
    return chi2 / max(2 * orbit.count - 6, 1)


@kernel
def seed_by_gauss(fitter: Fitter, orbit: Record) -> bool:
    """Gauss's method on the first, middle and last members. Of up to three roots, the one that fits all best."""
    first, last = fitter.observations[fitter.members[0].row], fitter.observations[fitter.members[orbit.count - 1].row]
    middle, halfway = first, (first.mjd_tdb + last.mjd_tdb) / 2
    for k in range(1, orbit.count - 1):
        observation = fitter.observations[fitter.members[k].row]
        if abs(observation.mjd_tdb - halfway) < abs(middle.mjd_tdb - halfway):
            middle = observation
    best_chi2, best_r = math.inf, math.nan
    low, low_sign = 0.2, _falls_short(first, middle, last, 0.2)
    while low < 300:
        high = low * (1.02 if 0.8 < low < 1.3 else 1.3)  # roots crowd around the observer's own
        high_sign = _falls_short(first, middle, last, high)
        if high_sign != low_sign:
            r = _root_between(first, middle, last, low, high)
            distance, velocity = _gauss_state(first, middle, last, r)
            _set_state(orbit, middle, distance, velocity)
            chi2 = _reduced_chi2(fitter, orbit) if distance > 0.01 else math.inf
            if chi2 < best_chi2:
                best_chi2, best_r = chi2, r
        low, low_sign = high, high_sign
    if not best_chi2 <= fitter.limits.max_gauss_reduced_chi2:
        return False
    distance, velocity = _gauss_state(first, middle, last, best_r)
    _set_state(orbit, middle, distance, velocity)
    return True
