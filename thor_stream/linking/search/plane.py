"""A test orbit's plane, with each night's points in a grid of square cells."""

import math
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, kernel
from thor_stream.linking.search.transform import POINT

NIGHT = np.dtype([("days", "f8"), ("half_days", "f8"), ("sigma", "f8"), ("first", "i8"), ("stop", "i8")])

_CELLS_PER_POINT, _MOST_ACROSS = 3, 4096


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


class Room(NamedTuple):
    """The arrays of a plane, which serve one test orbit after another."""

    points: np.ndarray
    nights: np.ndarray
    starts: np.ndarray
    sums: np.ndarray


class Grid(NamedTuple):
    """How much of its room a plane fills, and then the rest of its fields."""

    points: int
    nights: int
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
def _fill(plane: Plane, points: np.ndarray) -> None:
    """A counting sort, a night at a time."""
    cells, first = plane.columns * plane.rows + 1, 0
    for number in range(len(plane.nights)):
        night, starts, sums = plane.nights[number], plane.starts[number], plane.sums[number]
        stop = start = len(points) - first
        starts[:cells] = 0
        while start > 0 and points[start - 1].night == points[stop - 1].night:
            start -= 1
            starts[row_of(plane, points[start].y) * plane.columns + column_of(plane, points[start].x)] += 1
        night.first = first
        for cell in range(cells):
            first += starts[cell]
            starts[cell] = first
        night.stop, night.sigma, earliest, latest = first, 0.0, math.inf, -math.inf
        for point in points[start:stop]:
            cell = row_of(plane, point.y) * plane.columns + column_of(plane, point.x)
            starts[cell] -= 1
            plane.points[starts[cell]] = point
            earliest, latest, night.sigma = (
                min(earliest, point.days),
                max(latest, point.days),
                max(night.sigma, point.sigma),
            )
        night.days, night.half_days = (earliest + latest) / 2, (latest - earliest) / 2
        sums[: plane.columns] = 0
        for cell in range(cells):
            sums[cell + plane.columns] = sums[cell] + starts[cell]


@kernel
def lay_out(points: np.ndarray, test_orbit: Record, min_nights: int, room: Room) -> Grid:
    """The points come in order of night. The grid has none if too few nights are within reach of the anchors."""
    count, bounds = _keep_in_reach(points, test_orbit)
    nights = 0
    for k in range(count):
        nights += k == 0 or points[k].night != points[k - 1].night
    if nights < min_nights:
        return Grid(0, 0, 0.0, 0.0, 0.0, 0, 0)
    width, height = bounds.east - bounds.west + 1e-6, bounds.north - bounds.south + 1e-6
    side = max(math.sqrt(width * height * nights / (_CELLS_PER_POINT * count)), max(width, height) / _MOST_ACROSS)
    west, south, columns, rows = bounds.west, bounds.south, int(width / side) + 1, int(height / side) + 1
    plane = Plane(room.points, room.nights[:nights], room.starts, room.sums, west, south, 1 / side, columns, rows)
    _fill(plane, points[:count])
    return Grid(count, nights, west, south, 1 / side, columns, rows)


def new_room(points: int, nights: int, min_nights: int) -> Room:
    cells = _CELLS_PER_POINT * points // min_nights + 3 * (_MOST_ACROSS + 2)  # with two edges, and a row for the sums
    starts, sums = np.empty((nights, cells), np.int32), np.empty((nights, cells), np.uint32)
    return Room(np.empty(points, POINT), np.empty(nights, NIGHT), starts, sums)


def plane_in(room: Room, grid: Grid) -> Plane:
    return Plane(room.points[: grid.points], room.nights[: grid.nights], room.starts, room.sums, *grid[2:])
