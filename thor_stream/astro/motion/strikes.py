"""Which of many possible orbits strike the Earth or the Moon, and when. Each is integrated: nothing is linearised."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from thor_stream.astro.compiled import kernel
from thor_stream.astro.constants import AU_KM, EARTH_RADIUS, GM_SUN
from thor_stream.astro.motion.kepler import kepler_state
from thor_stream.astro.motion.nbody import SCRATCH_SHAPE
from thor_stream.astro.motion.planets import (
    BODY_GM,
    EARTH,
    MOON,
    SUN,
    Planets,
    body_position,
    body_velocity,
    planets_over,
)
from thor_stream.astro.motion.propagation import carry
from thor_stream.astro.vectors import Vector, cross, dot, minus, norm, put, vector

GM_EARTH = BODY_GM[EARTH]
IMPACT_RADIUS = EARTH_RADIUS + 50 / AU_KM  # nothing comes back out of the air below 50 km
HILL_RADIUS_AU = 0.01

_MOON_RADIUS, _MOON_ORBIT_AU = 1737.4 / AU_KM, 0.003
_SHORTEST_LEG_DAYS = 0.5 / 86_400
_GAINED_SPEED = 0.001  # au/day: the most that the Sun's tide adds to an approach from the Hill sphere
_SLOW_DAYS = 5.0  # an object that takes longer to arrive, or to leave, may be turned anywhere
_TWO_BODY_DAYS = 40.0  # for this long the other planets move an orbit by far less than the Hill radius


class Strikes(NamedTuple):
    mjd_tdb: np.ndarray  # infinite where there is none
    on_moon: np.ndarray

    @property
    def on_earth_mjd_tdb(self) -> np.ndarray:
        return np.where(self.on_moon, np.inf, self.mjd_tdb)


@kernel
def body_state(planets: Planets, body: int, mjd_tdb: float) -> tuple[Vector, Vector]:
    position = minus(body_position(planets, body, mjd_tdb), body_position(planets, SUN, mjd_tdb))
    return position, minus(body_velocity(planets, body, mjd_tdb), body_velocity(planets, SUN, mjd_tdb))


@kernel
def is_aimed(offset: Vector, motion: Vector, days: float) -> bool:
    """Whether a geocentric state could be an impact within some days, allowing for focusing and the Sun's tide."""
    distance, speed2, closing = norm(offset), dot(motion, motion), -dot(offset, motion)
    if speed2 * distance < 2 * GM_EARTH and distance < HILL_RADIUS_AU:
        return True
    if not 0 < closing < 1.5 * days * speed2:
        return False
    momentum, arrival = cross(offset, motion), closing / speed2
    grazing = IMPACT_RADIUS * math.sqrt(1 + 2 * GM_EARTH / (IMPACT_RADIUS * speed2))
    return dot(momentum, momentum) < speed2 * (1.5 * grazing + 0.5 * GM_SUN * distance * arrival**2) ** 2


@kernel
def _may_strike(planets: Planets, state: np.ndarray, epoch: float, until: float) -> bool:
    """Follow the two-body path to the Hill sphere, in steps too short to cross it."""
    position, velocity, now = vector(state, 0), vector(state, 3), epoch
    while now < until:
        earth, earth_velocity = body_state(planets, EARTH, now)
        offset, motion = minus(position, earth), minus(velocity, earth_velocity)
        distance, speed = norm(offset), norm(motion)
        if distance < HILL_RADIUS_AU:
            miss = norm(cross(offset, motion)) / speed if dot(offset, motion) < 0 else distance
            return speed * _SLOW_DAYS < HILL_RADIUS_AU or miss < _MOON_ORBIT_AU
        # The tide is at most 2 GM / r^3 times the distance, so within ten days it adds under a tenth.
        days = min(0.8 * distance / (speed + _GAINED_SPEED), max(10.0, 25 * distance))
        position, velocity = kepler_state(position, velocity, days)
        now += days
    return False


@kernel
def _days_to_fall(planets: Planets, body: int, radius: float, state: np.ndarray, now: float) -> float:
    """The least time in which a state could reach a body's surface. It is negative inside."""
    position, velocity = body_state(planets, body, now)
    distance, motion = norm(minus(vector(state, 0), position)), minus(vector(state, 3), velocity)
    gained = 2 * BODY_GM[body] * max(1 / radius - 1 / distance, 0.0)
    return (distance - radius) / (math.sqrt(dot(motion, motion) + gained) + _GAINED_SPEED + 0.02 * distance)


@kernel
def _strike(
    planets: Planets, non_gravitational: Vector, epoch: float, until: float, legs: np.ndarray, work: np.ndarray
) -> tuple[float, bool]:
    """Carry `legs[0]` on, each time for as long as the fastest fall would take."""
    now, times = epoch, legs[2, 0, :1]
    while now < until:
        to_earth = _days_to_fall(planets, EARTH, IMPACT_RADIUS, legs[0, 0], now)
        to_moon = _days_to_fall(planets, MOON, _MOON_RADIUS, legs[0, 0], now)
        if not (to_earth > 0 and to_moon > 0):
            return (math.inf if math.isnan(to_earth) else now), to_moon <= 0
        times[0] = min(now + max(min(to_earth, to_moon), _SHORTEST_LEG_DAYS), until)
        carry(planets, True, legs[0], now, times, legs[1:2], work, non_gravitational)
        put(legs[0, 0], 0, vector(legs[1, 0], 0))
        put(legs[0, 0], 3, vector(legs[1, 0], 3))
        now = times[0]
    return math.inf, False


@kernel
def _strike_each(planets: Planets, starts: np.ndarray, found: Strikes, legs: np.ndarray, work: np.ndarray) -> None:
    """A row of `starts` is a state, its epoch, the last time to reach, and three non-gravitational terms."""
    for row in range(len(starts)):
        start = starts[row]
        if start[7] - start[6] > _TWO_BODY_DAYS or _may_strike(planets, start, start[6], start[7]):
            put(legs[0, 0], 0, vector(start, 0))
            put(legs[0, 0], 3, vector(start, 3))
            strike = _strike(planets, vector(start, 8), start[6], start[7], legs, work)
            found.mjd_tdb[row], found.on_moon[row] = strike


def find_strikes(
    states: np.ndarray, epochs_tdb: ArrayLike, until_tdb: ArrayLike, non_gravitational: ArrayLike = 0.0
) -> Strikes:
    """When each state (n, 6) first comes within 50 km of the ground, or meets the Moon."""
    starts, found = np.empty((len(states), 11)), Strikes(np.full(len(states), np.inf), np.zeros(len(states), bool))
    starts[:, :6], starts[:, 6], starts[:, 7], starts[:, 8:] = states, epochs_tdb, until_tdb, non_gravitational
    _strike_each(planets_over(starts[:, 6:8]), starts, found, np.empty((3, 1, 6)), np.empty(SCRATCH_SHAPE))
    return found


def impact_summary(times: np.ndarray, weights: np.ndarray | None = None) -> tuple[float, float, float]:
    """The chance of an impact, its median time, and half the span that holds 68% of the times."""
    hits = np.flatnonzero(np.isfinite(times))
    if not len(hits):
        return 0.0, np.nan, np.nan
    hits = hits[np.argsort(times[hits])]
    chance = np.cumsum(np.ones(len(hits)) if weights is None else weights[hits]) / len(times)
    early, median, late = times[hits[np.searchsorted(chance, chance[-1] * np.array([0.16, 0.5, 0.84]))]]
    return min(float(chance[-1]), 1.0), median, (late - early) / 2
