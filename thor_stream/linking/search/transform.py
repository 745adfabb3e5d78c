"""The heliocentric transform and gnomonic projection: sections 2.1.2 and 2.1.3 of Moeyens et al. (2021).

The frame is built from the test orbit's position, its normal and their cross product, which is never singular.
"""

import math
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, kernel
from thor_stream.astro.constants import GM_SUN
from thor_stream.astro.motion.kepler import kepler_state
from thor_stream.astro.vectors import Vector, cross, dot, minus, norm, scale, step, unit, vector
from thor_stream.linking.sky_index import SkyIndex, box_around, count_runs, run_in_box

# A detection in a test orbit's frame.
POINT = np.dtype(
    [
        ("x", "f4"),  # radians, along the test orbit's motion
        ("y", "f4"),  # out of its plane
        ("days", "f4"),  # since its epoch
        ("sigma", "f4"),
        ("distance", "f4"),  # from the observer, if it is as far from the Sun as the test orbit
        ("row", "i4"),
        ("night", "i4"),
        ("anchor", "?"),
    ],
    align=True,
)


class Frame(NamedTuple):
    r: float
    out: Vector
    ahead: Vector
    normal: Vector


@kernel
def range_au(observer: Vector, direction: Vector, sun_distance_au: float) -> float:
    """Distance along a sight line to a sphere about the Sun (far root); NaN if it misses."""
    along = dot(observer, direction)
    square = along * along + sun_distance_au**2 - dot(observer, observer)
    return math.sqrt(square) - along if square >= 0 else math.nan


@kernel
def frame_of(position: Vector, normal: Vector) -> Frame:
    r = norm(position)
    out = scale(1 / r, position)
    return Frame(r, out, cross(normal, out), normal)


@kernel
def normal_of(test_orbit: Record) -> Vector:
    return unit(cross(vector(test_orbit.state, 0), vector(test_orbit.state, 3)))


@kernel
def state_at(test_orbit: Record, mjd_tdb: float) -> tuple[Vector, Vector]:
    return kepler_state(vector(test_orbit.state, 0), vector(test_orbit.state, 3), mjd_tdb - test_orbit.epoch)


@kernel
def project(frame: Frame, observer: Vector, direction: Vector) -> Vector:
    """The gnomonic x and y of a sight line, and its range. They are NaN where it has no place in the frame."""
    distance = range_au(observer, direction, frame.r)
    position = step(observer, distance, direction)
    depth = dot(position, frame.out)
    if not (distance > 0 and depth > frame.r / 4):
        return math.nan, math.nan, math.nan
    return dot(position, frame.ahead) / depth, dot(position, frame.normal) / depth, distance


@kernel
def gather(index: SkyIndex, centre: Vector, reach: np.ndarray, places: np.ndarray) -> int:
    """List the index's entries within each night's reach of a centre, in order, and return how many."""
    found = 0
    for night in range(len(index.nights)):
        if not reach[night] > 0:
            continue
        box, least = box_around(centre, reach[night], reach[night]), math.cos(reach[night])
        for run in range(count_runs(box)):
            start, stop = run_in_box(index, night, box, run)
            for number in range(start, stop):
                if dot(vector(index.entries[number].direction, 0), centre) >= least:
                    places[found] = number
                    found += 1
    return found


@kernel
def transform(
    observations: np.ndarray, rows: np.ndarray, test_orbit: Record, anchors: np.ndarray, points: np.ndarray
) -> int:
    """Put gathered detections in the test orbit's frame, less those outside its cell, and return how many."""
    normal, found, least = normal_of(test_orbit), 0, math.cos(test_orbit.cell_radius)
    known_mjd = test_orbit.epoch
    position, velocity = state_at(test_orbit, known_mjd)
    half_pull = -GM_SUN / (2 * norm(position) ** 3)
    for row in rows:
        observation = observations[row]
        if abs(observation.mjd_tdb - known_mjd) > 0.4:  # within a night, a parabola serves
            known_mjd = observation.mjd_tdb
            position, velocity = state_at(test_orbit, known_mjd)
            half_pull = -GM_SUN / (2 * norm(position) ** 3)
        days = observation.mjd_tdb - known_mjd
        now = step(step(position, days, velocity), half_pull * days * days, position)
        observer, direction = vector(observation.observer, 0), vector(observation.direction, 0)
        frame = frame_of(now, normal)
        x, y, distance = project(frame, observer, direction)
        if math.isnan(x) or (least > -1 and dot(unit(minus(now, observer)), direction) < least):
            continue
        point = points[found]
        point.x, point.y, point.distance, point.days = x, y, distance, observation.mjd_tdb - test_orbit.epoch
        # An error on the sky is magnified where the sight line meets the sphere at a slant.
        slant = max(distance + dot(observer, direction), frame.r / 10)
        point.sigma = max(observation.sigma_east, observation.sigma_north) * distance / slant + test_orbit.blur
        point.row, point.night, point.anchor = row, observation.night, anchors[row]
        found += 1
    return found
