"""The heliocentric transform and gnomonic projection: sections 2.1.2 and 2.1.3 of Moeyens et al. (2021).

The frame is built from the test orbit's position, its normal and their cross product, which is never singular.
"""

import math
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, kernel
from thor_stream.astro.constants import GM_SUN
from thor_stream.astro.motion.kepler import kepler_state
from thor_stream.astro.vectors import Vector, cross, dot, minus, norm, put, scale, step, unit, vector
from thor_stream.linking.sky_index import SkyIndex, entries_within

# A detection that some test orbit could bring to a patch.
GATHERED = np.dtype(
    [
        ("mjd_tdb", "f8"),
        *((name, "f8", 3) for name in ("direction", "observer")),
        *((name, "f4") for name in ("sigma", "v_mag", "cosine")),  # the last, of its angle from the patch
        ("row", "i4"),
        ("night", "i2"),
        ("anchor", "?"),
    ],
    align=True,
)
# A detection in a test orbit's frame.
POINT = np.dtype(
    [
        ("x", "f4"),  # radians, along the test orbit's motion
        ("y", "f4"),  # out of its plane
        ("days", "f4"),  # since its epoch
        ("sigma", "f4"),
        ("distance", "f4"),  # from the observer, if it is as far from the Sun as the test orbit
        ("v_mag", "f4"),
        ("row", "i4"),
        ("night", "i2"),  # its place in the index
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
def gather(
    observations: np.ndarray,
    index: SkyIndex,
    centre: Vector,
    reach: np.ndarray,
    places: np.ndarray,
    gathered: np.ndarray,
) -> int:
    """Copy the detections within each night's reach of a centre, night by night, and return how many."""
    count = 0
    for night in range(len(index.nights)):
        for place in places[: entries_within(index, night, centre, reach[night], places, 0) if reach[night] > 0 else 0]:
            row, own = index.entries[place].row, gathered[count]
            seen, count = observations[row], count + 1
            put(own.direction, 0, vector(seen.direction, 0))
            put(own.observer, 0, vector(seen.observer, 0))
            own.mjd_tdb, own.sigma, own.v_mag = seen.mjd_tdb, max(seen.sigma_east, seen.sigma_north), seen.v_mag
            own.row, own.night, own.cosine = row, night, dot(vector(seen.direction, 0), centre)
    return count


@kernel
def transform(
    gathered: np.ndarray, test_orbit: Record, least: np.ndarray, claimed: np.ndarray, points: np.ndarray
) -> int:
    """Put detections in the test orbit's frame, and return how many.

    It leaves out those beyond its cell, and those whose cosine from the patch is under their night's `least`.
    """
    normal, found, in_cell, night = normal_of(test_orbit), 0, math.cos(test_orbit.cell_radius), -1
    known_mjd, half_pull, (position, velocity) = 0.0, 0.0, state_at(test_orbit, test_orbit.epoch)
    for seen in gathered:
        if seen.cosine < least[seen.night] or claimed[seen.row]:
            continue
        if seen.night != night:  # within a night, a parabola serves
            night, known_mjd = seen.night, seen.mjd_tdb
            position, velocity = state_at(test_orbit, known_mjd)
            half_pull = -GM_SUN / (2 * norm(position) ** 3)
        days = seen.mjd_tdb - known_mjd
        now = step(step(position, days, velocity), half_pull * days * days, position)
        observer, direction, frame = vector(seen.observer, 0), vector(seen.direction, 0), frame_of(now, normal)
        x, y, distance = project(frame, observer, direction)
        if math.isnan(x) or (in_cell > -1 and dot(unit(minus(now, observer)), direction) < in_cell):
            continue
        point, found = points[found], found + 1
        point.x, point.y, point.distance, point.days = x, y, distance, seen.mjd_tdb - test_orbit.epoch
        # An error on the sky is magnified where the sight line meets the sphere at a slant.
        point.sigma = seen.sigma * distance / max(distance + dot(observer, direction), frame.r / 10) + test_orbit.blur
        point.v_mag, point.row, point.night, point.anchor = seen.v_mag, seen.row, seen.night, seen.anchor
    return found
