"""Follows a tracklet from night to night with a Kalman filter, at a small share of the cost of an orbit fit.

The anchor fixes the direction, which leaves four of the unknowns of Bernstein and Khushalani (2000, AJ 120, 3323): the
velocity over the distance, and the inverse distance. A sight line is linear in them but for the Sun's pull, which the
f and g series give. Light time and the planets are left to the allowance for error: what is found here is fitted after.
"""

import math
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, kernel
from thor_stream.astro.constants import GM_SUN
from thor_stream.astro.vectors import Vector, blend, dot, minus, scale, step, tangent_axes, unit, vector
from thor_stream.linking.sky_index import Box, box_around

EAST, NORTH, OUT, NEARNESS = range(4)  # three rates in the anchor's view, per day, and the inverse distance

ESTIMATE = np.dtype(
    [
        ("mean", "f8", 4),
        ("covariance", "f8", (4, 4)),
        ("pull", "f8"),  # GM / r^3
        ("pull_slope", "f8"),  # its derivative by the inverse distance
        ("climb", "f8"),  # r . v / r^2
        ("quartic", "f8"),  # the fourth coefficient of f
        ("sky_rate", "f8"),
        ("layer", "i8"),
        ("odds", "f8"),  # that its detections are one object in this layer, and not chance
    ]
)

_FARTHEST_AU = 500.0
_SERIES_ERROR, _EARTH_PULL = 4e-8, 5e-10  # au/day^2, the second at 1 au from Earth
_SLACK = 0.015  # a long ellipse is really curved, so its width is at least this share of its length
_LEAST_DEPTH = 0.4  # of a sight line along the anchor's, as a share of the anchor's distance

Row = tuple[float, float, float, float]


class Viewpoint(NamedTuple):
    """An anchor: where and when it was seen from, and axes about its sight line."""

    origin: Vector
    east: Vector
    north: Vector
    out: Vector
    from_sun: Vector  # the origin, on those axes
    mjd_tdb: float
    sigma: float


class Sight(NamedTuple):
    """The line from an observer to the object, over the anchor's distance, and how it changes with the unknowns."""

    line: Vector
    g: float  # by each rate, along its own axis
    by_nearness: Vector
    model_variance: float


class Forecast(NamedTuple):
    """A place on the anchor's tangent plane, and its covariance."""

    x: float
    y: float
    xx: float
    yy: float
    xy: float


@kernel
def viewpoint_of(anchor: Record) -> Viewpoint:
    origin, out = vector(anchor.observer, 0), vector(anchor.direction, 0)
    east, north = tangent_axes(out)
    from_sun = (dot(origin, east), dot(origin, north), dot(origin, out))
    sigma = np.float64(max(anchor.sigma_east, anchor.sigma_north))
    return Viewpoint(origin, east, north, out, from_sun, anchor.mjd_tdb, sigma)


@kernel
def in_view(view: Viewpoint, a: Vector) -> Vector:
    return dot(a, view.east), dot(a, view.north), dot(a, view.out)


@kernel
def variance_of(observation: Record, sky_rate: float) -> float:
    """Errors of timing and of trails lie along the track. Here they are allowed across it too."""
    sigma = np.float64(max(observation.sigma_east, observation.sigma_north))
    return sigma**2 + observation.sigma_trail**2 + (observation.sigma_days * sky_rate) ** 2


@kernel
def _from_sun(view: Viewpoint, nearness: float) -> Vector:
    """The object's place at the anchor's time, over its distance."""
    return step((0.0, 0.0, 1.0), nearness, view.from_sun)


@kernel
def _expand(estimate: Record, view: Viewpoint) -> None:
    """Set the terms of the f and g series."""
    nearness = max(estimate.mean[NEARNESS], 1 / _FARTHEST_AU)
    place, rates = _from_sun(view, nearness), vector(estimate.mean, 0)
    per_r2 = 1 / dot(place, place)
    pull = GM_SUN * nearness**3 * per_r2 * math.sqrt(per_r2)
    estimate.pull, estimate.pull_slope = pull, 3 * pull * place[2] * per_r2 / nearness
    estimate.climb = dot(place, rates) * per_r2
    estimate.quartic = pull * (3 * dot(rates, rates) * per_r2 - 2 * pull - 15 * estimate.climb**2) / 24


@kernel
def sight_at(estimate: Record, view: Viewpoint, days: float, observer: Vector) -> Sight:
    """`observer` is in the anchor's view, from its origin."""
    nearness, square = estimate.mean[NEARNESS], days * days
    fall = square * (estimate.pull * (estimate.climb * days - 1) / 2 + estimate.quartic * square)  # f - 1
    g = days * (1 + estimate.pull * square * (estimate.climb * days / 4 - 1 / 6))
    carried = step(scale(-1.0, observer), fall, view.from_sun)
    line = step(step((0.0, 0.0, 1 + fall), nearness, carried), g, vector(estimate.mean, 0))
    by_nearness = step(carried, -estimate.pull_slope * square / 2, _from_sun(view, nearness))
    error = square * nearness * (_SERIES_ERROR + _EARTH_PULL * nearness**2)
    return Sight(line, g, by_nearness, error * error)


@kernel
def _partials(sight: Sight, x: float, y: float) -> tuple[Row, Row]:
    """Of the place on the tangent plane. Taken at a detection's own place, they make its equations exactly linear."""
    per_depth = 1 / sight.line[2]
    g, by_nearness = sight.g * per_depth, scale(per_depth, sight.by_nearness)
    return (g, 0.0, -x * g, by_nearness[0] - x * by_nearness[2]), (0.0, g, -y * g, by_nearness[1] - y * by_nearness[2])


@kernel
def _inner(a: Row, b: Row) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@kernel
def _spread(estimate: Record, partials: Row) -> Row:
    """The covariance times a row of partials."""
    c = estimate.covariance
    return (
        _inner((c[0, 0], c[0, 1], c[0, 2], c[0, 3]), partials),
        _inner((c[1, 0], c[1, 1], c[1, 2], c[1, 3]), partials),
        _inner((c[2, 0], c[2, 1], c[2, 2], c[2, 3]), partials),
        _inner((c[3, 0], c[3, 1], c[3, 2], c[3, 3]), partials),
    )


@kernel
def forecast(estimate: Record, sight: Sight, x: float, y: float, variance: float) -> Forecast:
    """Where the object should be, judged near a place, with a measurement's variance added. NaN if out of view."""
    for_x, for_y = _partials(sight, x, y)
    spread_x = _spread(estimate, for_x)
    xx, yy, xy = _inner(spread_x, for_x), _inner(_spread(estimate, for_y), for_y), _inner(spread_x, for_y)
    floor = variance + sight.model_variance + _SLACK**2 * (xx + yy)
    per_depth = 1 / sight.line[2] if sight.line[2] > _LEAST_DEPTH else math.nan
    return Forecast(sight.line[0] * per_depth, sight.line[1] * per_depth, xx + floor, yy + floor, xy)


@kernel
def start(estimate: Record, view: Viewpoint, partner: Record, nearness: Row) -> None:
    """Solve for the rates that join the anchor to a partner.

    `nearness` is the inverse distance and its sigma, and then the speed along the sight line and its sigma.
    """
    mean, estimate.sky_rate = estimate.mean, math.sqrt(partner.x**2 + partner.y**2) / partner.days
    mean[EAST] = mean[NORTH] = 0.0
    mean[OUT], mean[NEARNESS] = nearness[0] * nearness[2], nearness[0]
    _expand(estimate, view)
    sight = sight_at(estimate, view, partner.days, vector(partner.observer, 0))
    mean[EAST] = (partner.x * sight.line[2] - sight.line[0]) / sight.g
    mean[NORTH] = (partner.y * sight.line[2] - sight.line[1]) / sight.g
    _expand(estimate, view)
    for_x, for_y = _partials(sight, partner.x, partner.y)
    by_speed = (partner.x, partner.y, 1.0, 0.0)
    east, north = partner.x * nearness[2] - for_x[3] / for_x[0], partner.y * nearness[2] - for_y[3] / for_x[0]
    by_nearness = (east, north, nearness[2], 1.0)
    speed_variance = ((nearness[0] + nearness[1]) * nearness[3]) ** 2
    for i in range(4):
        for j in range(4):
            estimate.covariance[i, j] = (
                speed_variance * by_speed[i] * by_speed[j] + nearness[1] ** 2 * by_nearness[i] * by_nearness[j]
            )
    for axis in (EAST, NORTH):
        estimate.covariance[axis, axis] += 2 * partner.sigma**2 / sight.g**2


@kernel
def update(estimate: Record, view: Viewpoint, observation: Record) -> None:
    """Take in one detection, an axis at a time."""
    observer = in_view(view, minus(vector(observation.observer, 0), view.origin))
    sight = sight_at(estimate, view, observation.mjd_tdb - view.mjd_tdb, observer)
    seen = in_view(view, vector(observation.direction, 0))
    x, y = seen[0] / seen[2], seen[1] / seen[2]
    for_x, for_y = _partials(sight, x, y)
    misses, moved = (x - sight.line[0] / sight.line[2], y - sight.line[1] / sight.line[2]), 0.0
    # The series are about the old estimate, so a long way from it they cannot be trusted to the last digit.
    variance = variance_of(observation, estimate.sky_rate) + view.sigma**2 + sight.model_variance
    variance += (_SLACK / 2) ** 2 * (misses[0] ** 2 + misses[1] ** 2)
    for axis in range(2):
        partials = for_y if axis else for_x
        spread = _spread(estimate, partials)
        per_variance = 1 / (_inner(spread, partials) + variance)
        weight = (misses[axis] - moved) * per_variance
        moved = weight * _inner(spread, for_y)
        for i in range(4):
            estimate.mean[i] += weight * spread[i]
            for j in range(4):
                estimate.covariance[i, j] -= spread[i] * spread[j] * per_variance
    _expand(estimate, view)


@kernel
def box_for(view: Viewpoint, x: float, y: float, half_width: float, half_height: float) -> Box:
    """A box of the index that holds a rectangle of the tangent plane, whose axes turn as they leave the anchor."""
    centre = unit(step(blend(x, view.east, y, view.north), 1.0, view.out))
    turn = min(abs(x) * max(abs(centre[2]), abs(view.out[2])) / math.sqrt(1.0000001 - centre[2] ** 2), 1.0)
    return box_around(centre, half_width + turn * half_height, half_height + turn * half_width)
