"""Follows a tracklet from night to night with a Kalman filter, at a small share of the cost of an orbit fit.

One detection, the anchor, fixes the direction. That leaves four of the six unknowns of Bernstein and Khushalani (2000,
AJ 120, 3323): the state is s = (u, gamma), where gamma is the inverse distance at the anchor and u is the velocity
times gamma. On axes east, north and out along the anchor's sight line, and in units of its distance, the line from an
observer to the object at a time t after the anchor is

    L = f z + g u + gamma ((f - 1) R - O)

Here z = (0, 0, 1), R is the anchor's observer from the Sun, and O is the other observer from there. With
h = GM / r^3, p = r . v / r^2 and q = v^2 / r^2, the f and g series (Danby 1988, section 6.7) are

    f = 1 - h t^2 / 2 + h p t^3 / 2 + h (3 q - 2 h - 15 p^2) t^4 / 24
    g = t - h t^3 / 6 + h p t^4 / 4

A detection at (x, y) on the tangent plane measures L_x - x L_z = L_y - y L_z = 0, which is linear in s but for h. With
H the partials of one of those over L_z, P the covariance, and m the miss, the update of Kalman (1960) is

    K = P H' / (H P H' + variance)        s += K m        P -= K H P

Light time and the planets are left to the allowance for error, since what is found here is fitted afterwards.
"""

import math
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, kernel
from thor_stream.astro.constants import GM_SUN
from thor_stream.astro.vectors import Vector, dot, minus, scale, step, tangent_axes, vector
from thor_stream.fitting.odds import brightness_odds

GAMMA = 3  # its place in the state

ESTIMATE = np.dtype(
    [
        ("state", "f8", 4),
        ("covariance", "f8", (4, 4)),
        ("series", "f8", 4),  # h, its derivative by gamma, p, and the coefficient of t^4 in f
        ("sky_rate", "f8"),
        ("odds", "f8"),  # that its detections are one object in this layer, and not chance
        ("layer", "i8"),
    ]
)

GATE_CHI2 = 3.6**2  # it loses one true detection in 650
DETECTED = 0.4  # the chance of a detection in an exposure that covers it: most unlinked objects are near the limit
_TAIL = 2.0  # times each variance, for real astrometry has a tail that a Gaussian filter would lose
_FARTHEST_AU = 500.0
_SERIES_ERROR = 4e-8  # au/day^2: what the series and the planets leave out over a fortnight
_EARTH_GM = 5e-10  # au^3/day^2, at the half of it that acts across the sight line
_SLACK = 0.015  # a long ellipse is really curved, so its width is at least this share of its length
_LEAST_DEPTH = 0.3  # of L_z; nearer than that, the errors of the series have grown too far

Four = tuple[float, float, float, float]


class Anchor(NamedTuple):
    """Where and when it was seen from, and the axes about its sight line."""

    origin: Vector
    east: Vector
    north: Vector
    out: Vector
    from_sun: Vector  # R
    mjd_tdb: float
    sigma: float


class Estimate(NamedTuple):
    """A record's numbers, held in registers so that a loop over nights can use vector instructions."""

    state: Four
    covariance: tuple[Four, Four, Four, Four]
    series: Four


class Sight(NamedTuple):
    line: Vector  # L
    g: float
    by_gamma: Vector  # the derivative of L
    model_variance: float


class Forecast(NamedTuple):
    """A place on the anchor's tangent plane, and its covariance."""

    x: float
    y: float
    xx: float
    yy: float
    xy: float


class Sighting(NamedTuple):
    """A detection as the anchor sees it."""

    days: float
    x: float
    y: float
    observer: Vector  # O


@kernel
def anchor_at(seen: Record) -> Anchor:
    origin, out = vector(seen.observer, 0), vector(seen.direction, 0)
    east, north = tangent_axes(out)
    from_sun = (dot(origin, east), dot(origin, north), dot(origin, out))
    return Anchor(origin, east, north, out, from_sun, seen.mjd_tdb, math.sqrt(variance_of(seen, 0.0)))


@kernel
def on_axes(anchor: Anchor, a: Vector) -> Vector:
    return dot(a, anchor.east), dot(a, anchor.north), dot(a, anchor.out)


@kernel
def sighting_of(anchor: Anchor, seen: Record) -> Sighting:
    x, y, z = on_axes(anchor, vector(seen.direction, 0))
    observer = on_axes(anchor, minus(vector(seen.observer, 0), anchor.origin))
    return Sighting(seen.mjd_tdb - anchor.mjd_tdb, x / z, y / z, observer)


@kernel
def variance_of(seen: Record, sky_rate: float) -> float:
    """Errors of timing and of trails lie along the track. Here they are allowed across it too."""
    sigma = np.float64(max(seen.sigma_east, seen.sigma_north))
    return _TAIL * sigma**2 + seen.sigma_trail**2 + (seen.sigma_days * sky_rate) ** 2


@kernel
def _four(values: np.ndarray) -> Four:
    return values[0], values[1], values[2], values[3]


@kernel
def loaded(record: Record) -> Estimate:
    rows = record.covariance
    covariance = _four(rows[0]), _four(rows[1]), _four(rows[2]), _four(rows[3])
    return Estimate(_four(record.state), covariance, _four(record.series))


@kernel
def _expand(record: Record, anchor: Anchor) -> None:
    gamma, u = max(record.state[GAMMA], 1 / _FARTHEST_AU), vector(record.state, 0)
    position = step((0.0, 0.0, 1.0), gamma, anchor.from_sun)
    per_r2 = 1 / dot(position, position)
    h, p = GM_SUN * gamma**3 * per_r2 * math.sqrt(per_r2), dot(position, u) * per_r2
    record.series[0], record.series[1], record.series[2] = h, 3 * h * position[2] * per_r2 / gamma, p
    record.series[3] = h * (3 * dot(u, u) * per_r2 - 2 * h - 15 * p * p) * (1 / 24)


@kernel
def sight_at(estimate: Estimate, anchor: Anchor, t: float, observer: Vector) -> Sight:
    (h, h_by_gamma, p, f4), (u_east, u_north, u_out, gamma), square = estimate.series, estimate.state, t * t
    f_less_1 = square * (0.5 * h * (p * t - 1) + f4 * square)
    g = t * (1 + h * square * (0.25 * p * t - 1 / 6))
    carried = minus(scale(f_less_1, anchor.from_sun), observer)
    line = step(step((0.0, 0.0, 1 + f_less_1), gamma, carried), g, (u_east, u_north, u_out))
    by_gamma = step(carried, -0.5 * h_by_gamma * square, step((0.0, 0.0, 1.0), gamma, anchor.from_sun))
    error = square * gamma * (_SERIES_ERROR + _EARTH_GM * gamma * gamma)
    return Sight(line, g, by_gamma, error * error)


@kernel
def _partials(sight: Sight, x: float, y: float) -> tuple[Four, Four]:
    per_depth = 1 / sight.line[2]
    g, by_gamma = sight.g * per_depth, scale(per_depth, sight.by_gamma)
    return (g, 0.0, -x * g, by_gamma[0] - x * by_gamma[2]), (0.0, g, -y * g, by_gamma[1] - y * by_gamma[2])


@kernel
def _inner(a: Four, b: Four) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@kernel
def _times(matrix: tuple[Four, Four, Four, Four], a: Four) -> Four:
    return _inner(matrix[0], a), _inner(matrix[1], a), _inner(matrix[2], a), _inner(matrix[3], a)


@kernel
def forecast(estimate: Estimate, sight: Sight, x: float, y: float, variance: float) -> Forecast:
    """H P H', with H taken at a place, and a measurement's variance added. NaN if the object is out of view."""
    for_x, for_y = _partials(sight, x, y)
    spread_x, spread_y = _times(estimate.covariance, for_x), _times(estimate.covariance, for_y)
    xx, yy, xy = _inner(spread_x, for_x), _inner(spread_y, for_y), _inner(spread_x, for_y)
    floor = variance + sight.model_variance + _SLACK**2 * (xx + yy)
    per_depth = 1 / sight.line[2] + (0.0 if sight.line[2] > _LEAST_DEPTH else math.nan)
    return Forecast(sight.line[0] * per_depth, sight.line[1] * per_depth, xx + floor, yy + floor, xy)


@kernel
def start(record: Record, anchor: Anchor, end: Sighting, variance: float, prior: Four) -> None:
    """Solve for the state that joins the anchor to its tracklet's other end. `variance` is the sum of their own.

    The prior is gamma and its sigma, and then the speed along the sight line and its sigma.
    """
    (gamma, gamma_sigma, speed, speed_sigma), state = prior, record.state
    record.sky_rate = math.sqrt(end.x**2 + end.y**2) / abs(end.days)
    state[0], state[1], state[2], state[GAMMA] = 0.0, 0.0, gamma * speed, gamma
    _expand(record, anchor)
    sight = sight_at(loaded(record), anchor, end.days, end.observer)
    per_g = 1 / sight.g
    state[0], state[1] = (
        (end.x * sight.line[2] - sight.line[0]) * per_g,
        (end.y * sight.line[2] - sight.line[1]) * per_g,
    )
    _expand(record, anchor)
    east, north = (end.x * sight.by_gamma[2] - sight.by_gamma[0], end.y * sight.by_gamma[2] - sight.by_gamma[1])
    by_gamma = (end.x * speed + east * per_g, end.y * speed + north * per_g, speed, 1.0)
    by_speed, speed_variance = (end.x, end.y, 1.0, 0.0), ((gamma + gamma_sigma) * speed_sigma) ** 2
    for i in range(4):
        for j in range(4):
            spread = speed_variance * by_speed[i] * by_speed[j] + gamma_sigma**2 * by_gamma[i] * by_gamma[j]
            record.covariance[i, j] = spread + (variance * per_g**2 if i == j < 2 else 0.0)


@kernel
def odds_with(record: Record, anchor: Anchor, v_mag: float, seen: Record) -> float:
    """The estimate's odds, were it to take one more detection. `v_mag` is the object's at the anchor."""
    estimate, at = loaded(record), sighting_of(anchor, seen)
    sight = sight_at(estimate, anchor, at.days, at.observer)
    expected = forecast(estimate, sight, at.x, at.y, variance_of(seen, record.sky_rate) + anchor.sigma**2)
    x, y, determinant = at.x - expected.x, at.y - expected.y, expected.xx * expected.yy - expected.xy**2
    chi2 = (expected.yy * x * x - 2 * expected.xy * x * y + expected.xx * y * y) / determinant
    if not chi2 <= GATE_CHI2:
        return 0.0
    depth2 = dot(sight.line, sight.line)
    fainter = 2.17 * (depth2 - 1) / (depth2 + 1)  # 2.5 log10 of that, to 0.3 mag at a factor of four
    density = math.exp(-chi2 / 2 - seen.log_density) / (2 * math.pi * math.sqrt(determinant))
    return record.odds * DETECTED * density * brightness_odds(seen, v_mag + fainter)


@kernel
def update(record: Record, anchor: Anchor, seen: Record) -> None:
    """Take in one detection, an axis at a time."""
    at = sighting_of(anchor, seen)
    sight = sight_at(loaded(record), anchor, at.days, at.observer)
    for_x, for_y = _partials(sight, at.x, at.y)
    miss_x, miss_y = at.x - sight.line[0] / sight.line[2], at.y - sight.line[1] / sight.line[2]
    # The series are about the old state, so a long way from it they cannot be trusted to the last digit.
    variance = variance_of(seen, record.sky_rate) + anchor.sigma**2 + sight.model_variance
    variance += (_SLACK / 2) ** 2 * (miss_x**2 + miss_y**2)
    moved = _update_axis(record, for_x, miss_x, variance)
    _update_axis(record, for_y, miss_y - _inner(moved, for_y), variance)
    _expand(record, anchor)


@kernel
def _update_axis(record: Record, partials: Four, miss: float, variance: float) -> Four:
    """Returns the change in the state."""
    spread = _times(loaded(record).covariance, partials)
    per_variance = 1 / (_inner(spread, partials) + variance)
    weight = miss * per_variance
    for i in range(4):
        record.state[i] += weight * spread[i]
        for j in range(4):
            record.covariance[i, j] -= spread[i] * spread[j] * per_variance
    return weight * spread[0], weight * spread[1], weight * spread[2], weight * spread[3]
