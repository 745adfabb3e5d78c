"""Test orbits, and the range of motions that the Hough transform searches in the frame of each.

A generated test orbit stands for a *family*: a shell of distance from the Sun and a box of velocities. Its search
ranges are found by putting the family's most extreme orbits through the transform, so they are right at any elongation.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.compiled import Record, kernel
from thor_stream.astro.constants import DEGREE, EARTH_RADIUS, GM_SUN
from thor_stream.astro.motion.kepler import kepler_state
from thor_stream.astro.motion.planets import EARTH, SUN, Planets, body_position
from thor_stream.astro.motion.propagation import propagate
from thor_stream.astro.vectors import Vector, blend, cross, minus, norm, put, scale, step, tangent_axes, unit
from thor_stream.columns import STATE_COLUMNS
from thor_stream.fitting.correction import prograde
from thor_stream.linking.search.transform import Frame, frame_of, normal_of, project, range_au, state_at
from thor_stream.linking.settings import TestOrbitSettings

TEST_ORBIT = np.dtype(
    [
        ("epoch", "f8"),
        ("state", "f8", 6),
        ("cell_radius", "f8"),
        ("velocity", "f8", (2, 2)),  # x or y, least or greatest; radians a day
        ("bend", "f8", (2, 2)),  # half the acceleration, likewise
        ("cubic", "f8", 2),  # the largest sixth of the third derivative
        ("blur", "f8"),  # added to each detection's error
        ("slack", "f8"),  # how far a vote may lie outside the velocities, in radians
        ("sky_rate", "f8"),  # the fastest that such an object crosses the sky
        ("effort", "f8"),  # the steps that an anchor's votes from one night are worth
        ("allowance", "f8"),  # the steps that each anchor adds to the budget
        ("most_chance", "f8"),  # a cluster is fitted if chance would give one so straight less often than this
    ]
)

# Speeds are in units of the circular speed: away from the Sun, the way the planets go, and northwards.
FAMILY = np.dtype([*((name, "f8", 2) for name in ("r", "out", "ahead", "up")), ("effort", "f8"), ("allowance", "f8")])


def _families(edges_au: list[float], speeds: tuple[float, ...], effort: float, allowance: float) -> np.ndarray:
    """`speeds` are the most outwards, the least and the most ahead, and the most northwards."""
    out, slowest, fastest, up = speeds
    box = (-out, out), (slowest, fastest), (-up, up)
    return np.array([(shell, *box, effort, allowance) for shell in pairwise(edges_au)], FAMILY)


_CHANCE_PER_EFFORT = 1e-6
_ORDINARY, _MARS_CROSSING, _ANY = (0.18, 0.88, 1.14, 0.28), (0.25, 0.95, 1.3, 0.45), (1.0, -1.45, 1.45, 1.45)
# Efforts and allowances follow each family's yield in ztf-near-earth and paper-survey. The middle of the belt goes
# first, and its short gaps before its long ones, since each orbit that is found thins the pool for the rest.
_BELT = [2.2, 2.5, 2.9, 3.5], [1.95, 2.2], [1.75, 1.95]
LIKELY = np.concatenate([_families(edges, _ORDINARY, 300, 30) for edges in _BELT])
WIDE = np.concatenate(
    [
        *(_families(edges, _ORDINARY, 3000, 60) for edges in _BELT),
        _families([1.35, 1.45, 1.58], _MARS_CROSSING, 100, 80),
        _families([1.58, 1.75], _MARS_CROSSING, 300, 20),
        _families([1.75, 2.0, 2.35, 2.8], (0.35, 0.7, 1.25, 0.6), 500, 30),
        _families([2.8, 3.6], (0.5, 0.4, 1.3, 0.8), 1000, 30),
        _families([3.6, 4.6, 6.5, 11.0, 25.0, 130.0], _ANY, 1000, 8),
        _families([1.35, 1.55, 1.9, 2.5, 3.6], _ANY, 100, 12),  # comets
    ]
)
NEAR_EARTH = _families([1.12, 1.16, 1.21, 1.27, 1.35], (0.35, 0.85, 1.3, 0.4), 100, 50)


@kernel
def _earth_at(planets: Planets, mjd_tdb: float) -> Vector:
    return minus(body_position(planets, EARTH, mjd_tdb), body_position(planets, SUN, mjd_tdb))


@kernel
def _state_on_sight_line(earth: Vector, direction: Vector, r: float, speeds: Vector) -> tuple[Vector, Vector]:
    position = step(earth, range_au(earth, direction, r), direction)
    out, ahead = unit(position), prograde(position)
    velocity = step(blend(speeds[0], out, speeds[1], ahead), speeds[2], cross(out, ahead))
    return position, scale(math.sqrt(GM_SUN / r), velocity)


@kernel
def _widen(limits: np.ndarray, value: float) -> None:
    limits[0], limits[1] = min(limits[0], value), max(limits[1], value)


class Patch(NamedTuple):
    centre: Vector
    radius: float


class _Moment(NamedTuple):
    """What the orbits of a family share at one of four times."""

    days: float  # from the epoch
    earth: Vector
    frame: Frame


@kernel
def _moment(test_orbit: Record, planets: Planets, days: float) -> _Moment:
    mjd = test_orbit.epoch + days
    return _Moment(days, _earth_at(planets, mjd), frame_of(state_at(test_orbit, mjd)[0], normal_of(test_orbit)))


@kernel
def _cover(test_orbit: Record, moments: tuple, position: Vector, velocity: Vector, path: np.ndarray) -> None:
    """Widen the search ranges to hold one orbit, from its divided differences at four times."""
    gap, before = moments[1].days - moments[0].days, (0.0, 0.0, 0.0)
    for k in range(4):
        days, earth, frame = moments[k]
        direction = unit(minus(kepler_state(position, velocity, days)[0], earth))
        x, y, _ = project(frame, earth, direction)
        if math.isnan(x):
            return
        path[0, k], path[1, k] = x, y
        if k > 0:
            test_orbit.sky_rate = max(test_orbit.sky_rate, norm(minus(direction, before)) / gap)
        before = direction
    for axis in range(2):
        a, b, c, d = path[axis, 0], path[axis, 1], path[axis, 2], path[axis, 3]
        _widen(test_orbit.velocity[axis], (b - a) / gap)
        _widen(test_orbit.velocity[axis], (d - c) / gap)
        _widen(test_orbit.bend[axis], (a - 2 * b + c) / (2 * gap**2))
        _widen(test_orbit.bend[axis], (b - 2 * c + d) / (2 * gap**2))
        test_orbit.cubic[axis] = max(test_orbit.cubic[axis], abs(d - 3 * c + 3 * b - a) / (6 * gap**3))


@kernel
def _stand_for(
    test_orbit: Record, family: Record, planets: Planets, centre: Vector, radius: float, span: float, path: np.ndarray
) -> None:
    earth = _earth_at(planets, test_orbit.epoch)
    r = 1 + 2 / (1 / (family.r[0] - 1) + 1 / (family.r[1] - 1))  # halfway in parallax, at opposition
    speed = max((family.ahead[0] + family.ahead[1]) / 2, 0.3)
    position, velocity = _state_on_sight_line(earth, centre, r, (0.0, speed, 0.0))
    put(test_orbit.state, 0, position)
    put(test_orbit.state, 3, velocity)
    for axis in range(2):
        test_orbit.velocity[axis, 0] = test_orbit.bend[axis, 0] = math.inf
        test_orbit.velocity[axis, 1] = test_orbit.bend[axis, 1] = -math.inf
    # At the wrong distance, Earth's rotation leaves a wobble.
    near, far = range_au(earth, centre, family.r[0]), range_au(earth, centre, family.r[1])
    test_orbit.blur = EARTH_RADIUS * (1 / near - 1 / far) / 20 * near / family.r[0]
    east, north = tangent_axes(centre)
    early = _moment(test_orbit, planets, -span / 2), _moment(test_orbit, planets, -span / 6)
    late = _moment(test_orbit, planets, span / 6), _moment(test_orbit, planets, span / 2)
    for corner in range(64):
        direction = unit(step(centre, radius * (0.7 if corner & 16 else -0.7), north if corner & 32 else east))
        speeds = (family.out[corner & 1], family.ahead[corner >> 1 & 1], family.up[corner >> 2 & 1])
        position, velocity = _state_on_sight_line(earth, direction, family.r[corner >> 3 & 1], speeds)
        _cover(test_orbit, early + late, position, velocity, path)


@kernel
def _stand_for_each(
    test_orbits: np.ndarray, families: np.ndarray, planets: Planets, patch: Patch, span: float, path: np.ndarray
) -> None:
    for k in range(len(families)):
        _stand_for(test_orbits[k], families[k], planets, patch.centre, patch.radius, span, path)


def generate_test_orbits(
    families: np.ndarray, patch: Patch, first_mjd_tdb: float, last_mjd_tdb: float, planets: Planets
) -> np.ndarray:
    """One test orbit for each family, for tracks that pass through a patch between two times."""
    test_orbits, span = np.zeros(len(families), TEST_ORBIT), max(last_mjd_tdb - first_mjd_tdb, 2.0)
    test_orbits["epoch"], test_orbits["cell_radius"] = last_mjd_tdb - span / 2, math.pi
    test_orbits["effort"], test_orbits["most_chance"] = families["effort"], families["effort"] * _CHANCE_PER_EFFORT
    test_orbits["allowance"] = families["allowance"]
    _stand_for_each(test_orbits, families, planets, patch, span, np.empty((2, 4)))
    return test_orbits[np.isfinite(test_orbits["velocity"]).all(axis=(1, 2))]


def given_test_orbits(orbits: pd.DataFrame, epoch: float, settings: TestOrbitSettings) -> np.ndarray:
    """A user's test orbits, with the paper's cell, velocity grid and cluster radius."""
    states = propagate(orbits[list(STATE_COLUMNS)].to_numpy(float), orbits["mjd_tdb"].to_numpy(float), [epoch])[:, 0]
    test_orbits = np.zeros(len(states), TEST_ORBIT)
    test_orbits["epoch"], test_orbits["state"] = epoch, states
    test_orbits["cell_radius"] = math.acos(1 - settings.cell_area_deg2 * DEGREE**2 / (2 * math.pi))
    test_orbits["velocity"] = np.array([-1, 1]) * settings.max_velocity_deg_day * DEGREE
    # A track passes if it strays from a straight line by twice the cluster radius within three days, or less.
    radius = settings.cluster_radius_deg * DEGREE
    test_orbits["bend"], test_orbits["cubic"] = np.array([-1, 1]) * 2 * radius / 3**2, radius / 7**3
    test_orbits["blur"], test_orbits["slack"], test_orbits["sky_rate"] = radius / 100, 2 * radius, 2 * DEGREE
    test_orbits["effort"], test_orbits["allowance"], test_orbits["most_chance"] = math.inf, math.inf, 0.1
    return test_orbits[np.isfinite(states).all(axis=1)]
