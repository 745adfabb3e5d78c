"""The Hough transform of section 2.1.4 of Moeyens et al. (2021), visiting only the velocities that hold something.

An *anchor* is the latest detection of a track. Each detection of an earlier night votes for one velocity, and a third
that agrees with it fixes the track's curvature. The nights left then need a look at one small spot each.
"""

import math
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, as_int, kernel
from thor_stream.linking.search.budget import earn, price_of
from thor_stream.linking.search.plane import Plane, column_of, row_of

MOST_IN_CLUSTER = 24
CLUSTER = np.dtype([("count", "i4"), ("points", "i4", MOST_IN_CLUSTER)])  # the anchor first

_SIGMAS = 3.5
_LEAST_MISS = 0.02  # a point nearer the middle of its spot is only lucky
_WIDEST_MAG = 1.0  # between two detections of one object: rotation and colour seldom give more. It applies in debt.
_STEPS_PER_THIRD = 10
_CLUSTERS_AT_ONCE = 32  # they are fitted before more are sought
_MOST_STRANGERS = 2.0  # a spot that would hold more by chance confirms nothing
_MOST_NEAR = 60  # nor does one whose cells hold this many: so often visited, its object would have a tracklet there


class Rules(NamedTuple):
    min_detections: int
    min_nights: int
    max_days: float
    max_steps_per_anchor: int
    max_steps: int
    any_anchor: bool  # a track may be started from any of its detections, and not only from its latest
    swamped_steps: float  # an anchor whose nearest nights would cost more is not searched


class Clusters(NamedTuple):
    """Those that have been found and are yet to be fitted."""

    found: np.ndarray
    filled: np.ndarray  # their number
    work: np.ndarray
    claimed: np.ndarray  # by row


class Vote(NamedTuple):
    anchor: int
    anchor_night: int
    second: int
    night: int  # of the second
    stop_night: int  # for the third
    density: float  # of points near the second, per square radian
    covered: int  # a bit for each night that has any point within the anchor's reach, modulo 64
    widest_mag: float


class Path(NamedTuple):
    """x(t) = x + t (vx + bend_x (t - second_days)), in days from the anchor, and likewise y."""

    x: float
    y: float
    days: float
    vx: float
    vy: float
    bend_x: float
    bend_y: float
    second_days: float


class Spot(NamedTuple):
    """Where a path is during one night: a box that moves at a steady rate."""

    x: float
    y: float
    days: float
    vx: float
    vy: float
    half_width: float
    half_height: float


@kernel
def _spot(path: Path, night: Record, half_width: float, half_height: float) -> Spot:
    t = night.days - path.days
    x = path.x + t * (path.vx + path.bend_x * (t - path.second_days))
    y = path.y + t * (path.vy + path.bend_y * (t - path.second_days))
    slope = 2 * t - path.second_days
    return Spot(x, y, night.days, path.vx + path.bend_x * slope, path.vy + path.bend_y * slope, half_width, half_height)


@kernel
def _cells_of(plane: Plane, spot: Spot, night: Record) -> tuple[int, int, int, int]:
    """The first and last columns, and rows, that a spot crosses."""
    width, height = spot.half_width + abs(spot.vx) * night.half_days, spot.half_height + abs(spot.vy) * night.half_days
    west, east = column_of(plane, spot.x - width), column_of(plane, spot.x + width)
    return west, east, row_of(plane, spot.y - height), row_of(plane, spot.y + height)


@kernel
def _run(plane: Plane, night: int, row: int, west: int, east: int) -> tuple[int, int]:
    return plane.starts[night, row * plane.columns + west], plane.starts[night, row * plane.columns + east + 1]


@kernel
def _count_near(plane: Plane, spot: Spot, number: int) -> int:
    west, east, south, north = _cells_of(plane, spot, plane.nights[number])
    sums, below, above = plane.sums[number], south * plane.columns, (north + 1) * plane.columns
    return as_int(np.uint32(sums[above + east + 1] - sums[above + west] - sums[below + east + 1] + sums[below + west]))


@kernel
def _is_in(spot: Spot, point: Record) -> bool:
    later = point.days - spot.days
    across = abs(point.y - spot.y - spot.vy * later) <= spot.half_height
    return across & (abs(point.x - spot.x - spot.vx * later) <= spot.half_width)


@kernel
def _may_join(spot: Spot, point: Record, anchor: Record, widest_mag: float) -> bool:
    return _is_in(spot, point) & (not abs(point.v_mag - anchor.v_mag) > widest_mag)


@kernel
def _miss(spot: Spot, point: Record) -> float:
    later = point.days - spot.days
    x, y = point.x - spot.x - spot.vx * later, point.y - spot.y - spot.vy * later
    return (x / spot.half_width) ** 2 + (y / spot.half_height) ** 2


@kernel
def _add_to_cluster(plane: Plane, cluster: Record, number: int, spot: Spot) -> None:
    """Keep one point of each exposure: the one nearest the path."""
    point = plane.points[number]
    for k in range(cluster.count):
        held = plane.points[cluster.points[k]]
        if held.days == point.days:
            if k >= 3 and _miss(spot, point) < _miss(spot, held):
                cluster.points[k] = number
            return
    if cluster.count < MOST_IN_CLUSTER:
        cluster.points[cluster.count] = number
        cluster.count += 1


@kernel
def _collect(plane: Plane, spot: Spot, night: int, cluster: Record) -> float:
    """Add the points in a spot to a cluster, and return the least of their misses."""
    west, east, south, north = _cells_of(plane, spot, plane.nights[night])
    least = math.inf
    for row in range(south, north + 1):
        start, stop = _run(plane, night, row, west, east)
        for k in range(start, stop):
            if _is_in(spot, plane.points[k]):
                _add_to_cluster(plane, cluster, k, spot)
                least = min(least, _miss(spot, plane.points[k]))
    return least


@kernel
def _confirm(
    plane: Plane, test_orbit: Record, rules: Rules, line: Path, vote: Vote, third_night: int, cluster: Record
) -> bool:
    """Add to a cluster of three the points on the parabola through them, and say whether it is worth a fit."""
    anchor, third = plane.points[cluster.points[0]], plane.points[cluster.points[2]]
    b, c = line.second_days, third.days - line.days
    per_b, per_c, per_gap = 1 / b, 1 / c, 1 / (c - b)
    bend_x, bend_y = ((third.x - line.x) * per_c - line.vx) * per_gap, ((third.y - line.y) * per_c - line.vy) * per_gap
    path = Path(line.x, line.y, line.days, line.vx, line.vy, bend_x, bend_y, b)
    sigma = max(anchor.sigma, plane.points[cluster.points[1]].sigma, third.sigma)
    # When every detection must have a night of its own, those of later nights start clusters of their own.
    singles = rules.min_nights >= rules.min_detections
    first = third_night + 1 if singles and not rules.any_anchor else 0
    nights, chance, unseen = 3, 1.0, 0
    for number in range(first, len(plane.nights)):
        unseen += vote.covered >> (number & 63) & 1
    unseen -= 0 if first else 3
    for number in range(first, len(plane.nights)):
        night, before = plane.nights[number], cluster.count
        held = (number == vote.anchor_night) | (number == vote.night) | (number == third_night)
        if (held and singles) or not vote.covered >> (number & 63) & 1:
            continue
        if nights + unseen < rules.min_nights:
            return False
        unseen -= not held
        t = night.days - line.days
        t0, tb, tc = abs(t) + night.half_days, abs(t - b) + night.half_days, abs(t - c) + night.half_days
        # The errors of the three reach this night through their Lagrange weights.
        weights = (tb * tc * per_b * per_c) ** 2 + (t0 * per_gap) ** 2 * ((tc * per_b) ** 2 + (tb * per_c) ** 2)
        noise, cube = _SIGMAS * math.sqrt(night.sigma**2 + sigma**2 * weights), t0 * tb * tc
        spot = _spot(path, night, noise + test_orbit.cubic[0] * cube, noise + test_orbit.cubic[1] * cube)
        strangers = vote.density * math.pi * spot.half_width * spot.half_height
        if strangers < _MOST_STRANGERS and not (singles and _count_near(plane, spot, number) > _MOST_NEAR):
            miss = _collect(plane, spot, number, cluster)
            if singles and cluster.count > before + 1:  # a tracklet, or a crowd: neither confirms a single
                cluster.count = before
            elif cluster.count > before:
                chance *= min(strangers * (miss + _LEAST_MISS), 1.0) ** (cluster.count - before)
                nights += not held
    return nights >= rules.min_nights and cluster.count >= rules.min_detections and chance < test_orbit.most_chance


@kernel
def _follow_vote(plane: Plane, test_orbit: Record, rules: Rules, vote: Vote, clusters: Clusters) -> int:
    """Look on each earlier night for a third point that agrees with the velocity of a pair. Returns the steps taken."""
    anchor, second, bend = plane.points[vote.anchor], plane.points[vote.second], test_orbit.bend
    b = np.float64(second.days) - anchor.days
    x, y, per_b = np.float64(anchor.x), np.float64(anchor.y), 1 / b
    middle_x, middle_y = (bend[0, 0] + bend[0, 1]) / 2, (bend[1, 0] + bend[1, 1]) / 2
    line = Path(x, y, np.float64(anchor.days), (second.x - x) * per_b, (second.y - y) * per_b, middle_x, middle_y, b)
    sigma, steps = max(anchor.sigma, second.sigma), 0
    for number in range(vote.night + 1, vote.stop_night):
        if not vote.covered >> (number & 63) & 1:
            continue
        night = plane.nights[number]
        t = night.days - night.half_days - line.days
        noise, square = _SIGMAS * (night.sigma + sigma * (1.4 * t * per_b - 0.7)), t * (t - b)
        spot = _spot(line, night, noise + (bend[0, 1] - middle_x) * square, noise + (bend[1, 1] - middle_y) * square)
        west, east, south, north = _cells_of(plane, spot, night)
        for row in range(south, north + 1):
            start, stop = _run(plane, number, row, west, east)
            steps += 1 + stop - start
            for k in range(start, stop):
                if _may_join(spot, plane.points[k], anchor, vote.widest_mag) and clusters.filled[0] < len(
                    clusters.found
                ):
                    cluster = clusters.found[clusters.filled[0]]
                    cluster.points[0], cluster.points[1], cluster.points[2] = vote.anchor, vote.second, k
                    cluster.count = 3
                    clusters.filled[0] += _confirm(plane, test_orbit, rules, line, vote, number, cluster)
                    steps += _STEPS_PER_THIRD
    return steps


@kernel
def _affordable_nights(
    plane: Plane, test_orbit: Record, anchor: Record, spot: Spot, votes: int, thirds: range, steps: float
) -> int:
    """The night at which to stop looking for third points.

    The cost grows as the sixth power of a track's gaps and the square of the pool's density, while an object that was
    seen often has short gaps too.
    """
    density, bend = votes / (4 * spot.half_width * spot.half_height), test_orbit.bend
    area, spent = (bend[0, 1] - bend[0, 0]) * (bend[1, 1] - bend[1, 0]), 0.0
    for third in thirds:
        square = (plane.nights[third].days - anchor.days) * (plane.nights[third].days - spot.days)
        spent += votes * (1 + _STEPS_PER_THIRD * density * area * square * square)
        if spent > steps:
            return third
    return thirds.stop


@kernel
def _reach(test_orbit: Record, anchor: Record, night: Record) -> Spot:
    """Where the family's velocities could bring an anchor by a night."""
    velocity, days = test_orbit.velocity, abs(anchor.days - night.days) + night.half_days
    vx, vy = (velocity[0, 0] + velocity[0, 1]) / 2, (velocity[1, 0] + velocity[1, 1]) / 2
    middle = Path(np.float64(anchor.x), np.float64(anchor.y), np.float64(anchor.days), vx, vy, 0.0, 0.0, 0.0)
    noise = _SIGMAS * (anchor.sigma + night.sigma) + test_orbit.slack
    return _spot(middle, night, (velocity[0, 1] - vx) * days + noise, (velocity[1, 1] - vy) * days + noise)


@kernel
def _covered_nights(plane: Plane, test_orbit: Record, rules: Rules, anchor: Record, its_night: int) -> int:
    """Their bits, or zero if they are too few for an orbit."""
    covered = count = 0
    for number in range(len(plane.nights)):
        if number == its_night or _count_near(plane, _reach(test_orbit, anchor, plane.nights[number]), number):
            covered, count = covered | 1 << (number & 63), count + 1
    return covered if count >= rules.min_nights else 0


@kernel
def _seed_limits(nights: int, rules: Rules) -> tuple[int, int]:
    """The earliest night for a third point, and the most nights from an anchor to its second.

    A track that may start anywhere cannot have long gaps everywhere, so the dearest seeds are never needed.
    """
    if rules.any_anchor:
        return nights - 1, (nights - 2) // (rules.min_nights - 2)
    return nights + 2 - rules.min_nights, nights


@kernel
def _search_anchor(
    plane: Plane, test_orbit: Record, rules: Rules, anchor: int, its_night: int, clusters: Clusters
) -> int:
    """Take the votes for one anchor, and return the steps taken."""
    point, work, covered, steps = plane.points[anchor], clusters.work[0], 0, 0
    (last_third, longest_gap), price = _seed_limits(len(plane.nights), rules), price_of(work)
    widest_mag, claimed = _WIDEST_MAG if price > 1 else math.inf, clusters.claimed
    for number in range(its_night + 1, min(last_third, its_night + 1 + longest_gap)):
        night, spot = plane.nights[number], _reach(test_orbit, point, plane.nights[number])
        if point.days - night.days + night.half_days > rules.max_days:
            break
        votes, steps = _count_near(plane, spot, number), steps + 1
        if votes == 0:
            continue
        thirds = range(number + 1, min(last_third, number + 2 * longest_gap) + 1)
        stop_night = _affordable_nights(plane, test_orbit, point, spot, votes, thirds, test_orbit.effort / price)
        if number == its_night + 1 and stop_night == thirds.start:  # three nights running are worth more
            nearest = range(thirds.start, thirds.start + 1)
            stop_night = _affordable_nights(plane, test_orbit, point, spot, votes, nearest, rules.swamped_steps / price)
        work.skipped_long_gaps += thirds.stop - stop_night
        if stop_night == thirds.start:  # longer gaps would cost more still
            work.skipped_swamped += covered == 0
            break
        if covered == 0:
            covered, steps = _covered_nights(plane, test_orbit, rules, point, its_night), steps + len(plane.nights)
            if covered == 0:
                break
        west, east, south, north = _cells_of(plane, spot, night)
        density = votes * plane.cells_per_radian**2 / ((east - west + 1) * (north - south + 1))
        for row in range(south, north + 1):
            start, stop = _run(plane, number, row, west, east)
            for k in range(start, stop):
                if _may_join(spot, plane.points[k], point, widest_mag) and not claimed[plane.points[k].row]:
                    vote = Vote(anchor, its_night, k, number, stop_night, density, covered, widest_mag)
                    steps += _follow_vote(plane, test_orbit, rules, vote, clusters)
                    if steps > rules.max_steps_per_anchor or clusters.filled[0] == len(clusters.found):
                        work.set_aside_anchors += 1
                        return steps
    return steps


@kernel
def find_clusters(plane: Plane, test_orbit: Record, rules: Rules, first: int, clusters: Clusters) -> int:
    """Search from each anchor, from a point on, until some clusters are found. Returns the point to go on from."""
    work, clusters.filled[0] = clusters.work[0], 0
    for number in range(_seed_limits(len(plane.nights), rules)[0] - 1):
        for anchor in range(max(first, plane.nights[number].first), plane.nights[number].stop):
            if not plane.points[anchor].anchor or clusters.claimed[plane.points[anchor].row]:
                continue
            if clusters.filled[0] >= _CLUSTERS_AT_ONCE:
                return anchor
            if work.hough_steps > rules.max_steps:
                work.set_aside_anchors += 1
                continue
            steps = _search_anchor(plane, test_orbit, rules, anchor, number, clusters)
            work.hough_steps += steps
            earn(work, work.allowance - steps)
    return len(plane.points)
