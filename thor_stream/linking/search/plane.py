"""A test orbit's plane, with each night's points in a grid of square cells."""

import math
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, kernel

NIGHT = np.dtype([("days", "f8"), ("half_days", "f8"), ("sigma", "f8"), ("first", "i8"), ("stop", "i8")])

_CELLS_PER_POINT = 3


class Plane(NamedTuple):
    points: np.ndarray  # night by night, the latest first, then by row and column of cells
    nights: np.ndarray  # the middle and half the length of each, its largest error, and its points
    starts: np.ndarray  # night, cell
    sums: np.ndarray  # of the starts of each cell's column in the rows before, modulo 2^32: they count any box
    west: float
    south: float
    cells_per_radian: float
    columns: int
    rows: int


class Bounds(NamedTuple):
    west: float
    east: float
    south: float
    north: float


@kernel
def _travel(velocities: np.ndarray, before: float, after: float) -> tuple[float, float]:
    """The least and the most that a track can have moved along an axis, within some days of an anchor."""
    return min(-velocities[1] * before, velocities[0] * after, 0.0), max(
        -velocities[0] * before, velocities[1] * after, 0.0
    )


@kernel
def _keep_in_reach(points: np.ndarray, test_orbit: Record) -> tuple[int, Bounds]:
    """Keep, at the front, the points that a track could join to an anchor. Returns their number and bounds."""
    west = south = earliest = math.inf
    east = north = latest = -math.inf
    for point in points:
        if point.anchor:
            west, east, south, north = min(west, point.x), max(east, point.x), min(south, point.y), max(north, point.y)
            earliest, latest = min(earliest, point.days), max(latest, point.days)
    velocity, kept = test_orbit.velocity, 0
    bounds = Bounds(math.inf, -math.inf, math.inf, -math.inf)
    for point in points:
        before, after, pad = max(latest - point.days, 0.0) + 0.5, max(point.days - earliest, 0.0), 10 * point.sigma
        westward, eastward = _travel(velocity[0], before, after)
        southward, northward = _travel(velocity[1], before, after)
        if west + westward - pad <= point.x <= east + eastward + pad and (
            south + southward - pad <= point.y <= north + northward + pad
        ):
            x, y = np.float64(point.x), np.float64(point.y)
            bounds = Bounds(min(bounds.west, x), max(bounds.east, x), min(bounds.south, y), max(bounds.north, y))
            points[kept] = point
            kept += 1
    return kept, bounds


@kernel
def _cell_number(cells: float, count: int) -> int:
    """Always a cell of the grid, even for the NaN that two sites give by observing at the same instant."""
    return int(min(cells, count - 1.0)) if cells > 0 else 0


@kernel
def column_of(plane: Plane, x: float) -> int:
    return _cell_number((x - plane.west) * plane.cells_per_radian, plane.columns)


@kernel
def row_of(plane: Plane, y: float) -> int:
    return _cell_number((y - plane.south) * plane.cells_per_radian, plane.rows)


@kernel
def _fill(plane: Plane, points: np.ndarray, night_of_point: np.ndarray) -> None:
    """A counting sort."""
    for k in range(len(points)):
        cell = row_of(plane, points[k].y) * plane.columns + column_of(plane, points[k].x)
        plane.starts[night_of_point[k], cell] += 1
    total = 0
    for night in range(len(plane.nights)):
        plane.nights[night].first = total
        for cell in range(plane.starts.shape[1]):
            total += plane.starts[night, cell]
            plane.starts[night, cell] = total
        plane.nights[night].stop = total
    for k in range(len(points)):
        cell = row_of(plane, points[k].y) * plane.columns + column_of(plane, points[k].x)
        plane.starts[night_of_point[k], cell] -= 1
        plane.points[plane.starts[night_of_point[k], cell]] = points[k]
    for number in range(len(plane.nights)):
        starts, sums = plane.starts[number], plane.sums[number]
        sums[: plane.columns] = 0
        for cell in range(len(starts)):
            sums[cell + plane.columns] = sums[cell] + starts[cell]
    for night in plane.nights:
        first, last = math.inf, -math.inf
        for point in plane.points[night.first : night.stop]:
            first, last, night.sigma = min(first, point.days), max(last, point.days), max(night.sigma, point.sigma)
        night.days, night.half_days = (first + last) / 2, (last - first) / 2


def lay_out_plane(points: np.ndarray, test_orbit: np.void, min_nights: int) -> Plane | None:
    """None if too few nights are within reach of the anchors."""
    count, bounds = _keep_in_reach(points, test_orbit)
    if count < min_nights:
        return None
    age = points["night"][:count].max() - points["night"][:count]
    rank = np.cumsum(np.bincount(age) > 0) - 1
    nights = int(rank[-1]) + 1
    if nights < min_nights:
        return None
    width, height = bounds.east - bounds.west + 1e-6, bounds.north - bounds.south + 1e-6
    side = max(math.sqrt(width * height * nights / (_CELLS_PER_POINT * count)), max(width, height) / 4096)
    columns, rows = int(width / side) + 1, int(height / side) + 1
    starts, sorted_points = np.zeros((nights, columns * rows + 1), np.int32), np.empty(count, points.dtype)
    sums, grid = np.empty((nights, starts.shape[1] + columns), np.uint32), (bounds.west, bounds.south, 1 / side)
    plane = Plane(sorted_points, np.zeros(nights, NIGHT), starts, sums, *grid, columns, rows)
    _fill(plane, points[:count], rank[age])
    return plane
