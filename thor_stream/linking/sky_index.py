"""A spatial index of detections: for each night, bands of ecliptic latitude sorted by longitude."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import as_int, kernel
from thor_stream.astro.proximity import stable_order
from thor_stream.astro.vectors import Vector

BANDS = 512  # equal steps in the sine of latitude
_ROWS_AT_ONCE = 100_000
_SHORTEST_DAYS = 1e-4  # two sites may observe at one instant

# One night's detections, from any number of sites.
_NIGHT = np.dtype(
    [
        ("first_row", "i8"),  # the earliest and the latest, which place the observer
        ("last_row", "i8"),
        ("night", "i8"),
        ("sigma", "f8"),  # the largest error but for a few
        ("sigma_days", "f8"),  # the largest error of timing
        ("log_density", "f8"),  # the median
        ("half_days", "f8"),
        ("observer", "f8", 3),  # at the middle of a steady path that stands for all of its observers
        ("observer_velocity", "f8", 3),
        ("observer_stray", "f8"),  # the farthest that any of them is from that path
        ("fresh", "?"),  # whether any of them is
    ],
    align=True,
)
ENTRY = np.dtype([("longitude", "f4"), ("direction", "f4", 3), ("days", "f4"), ("row", "i4")])


class SkyIndex(NamedTuple):
    nights: np.ndarray
    mjd_tdb: np.ndarray  # the middle of each night, ascending; an entry's `days` count from it
    band_starts: np.ndarray  # night, band
    entries: np.ndarray


class Box(NamedTuple):
    first_band: int
    last_band: int
    west: float  # exceeds `east` where the box spans longitude 180 degrees
    east: float


def index_sky(observations: np.ndarray, rows: np.ndarray, fresh: np.ndarray) -> SkyIndex:
    """Index the given rows. `fresh` is a mask over all the observations."""
    night = observations["night"][rows]
    if (np.diff(night) < 0).any():
        order = np.argsort(night, kind="stable")
        rows, night = rows[order], night[order]
    starts = np.append(np.flatnonzero(np.diff(night, prepend=night[:1] - 1)), len(rows))
    count = len(starts) - 1
    index = SkyIndex(
        np.zeros(count, _NIGHT), np.empty(count), np.empty((count, BANDS + 1), np.int32), np.empty(len(rows), ENTRY)
    )
    # Small nights go together, since an archive has hundreds, and large ones alone, to bound the memory.
    parts = np.flatnonzero(np.diff(starts[:-1] // _ROWS_AT_ONCE, prepend=-1))
    for first, stop in pairwise([*parts, count]):
        span, nights = slice(starts[first], starts[stop]), slice(first, stop)
        part = SkyIndex(index.nights[nights], index.mjd_tdb[nights], index.band_starts[nights], index.entries[span])
        own, sizes = np.take(observations, rows[span]), np.diff(starts[first : stop + 1])
        _describe_nights(part, own, rows[span], sizes, fresh)
        days = own["mjd_tdb"] - np.repeat(part.mjd_tdb, sizes)
        _sort_entries(part, own["direction"], days, rows[span], np.repeat(np.arange(len(sizes)), sizes))
        part.band_starts[:] += starts[first]
    return index


def index_directions(direction: np.ndarray, group: np.ndarray, groups: int) -> SkyIndex:
    """An index whose nights are any numbered groups, of which it says nothing. Its rows are places in the arrays."""
    count, starts = len(direction), np.empty((groups, BANDS + 1), np.int32)
    index = SkyIndex(np.zeros(groups, _NIGHT), np.zeros(groups), starts, np.empty(count, ENTRY))
    _sort_entries(index, direction, np.zeros(count), np.arange(count), group)
    return index


def _sort_entries(
    index: SkyIndex, direction: np.ndarray, days: np.ndarray, rows: np.ndarray, night: np.ndarray
) -> None:
    entries = np.empty(len(rows), ENTRY)
    entries["longitude"], entries["direction"] = np.arctan2(direction[:, 1], direction[:, 0]), direction
    entries["days"], entries["row"] = days, rows
    band = np.clip(((direction[:, 2] + 1) * (BANDS / 2)).astype(np.int64), 0, BANDS - 1)
    band += night * (BANDS + 1)
    index.entries[:] = np.take(entries, stable_order(band * 8.0 + entries["longitude"]))
    counts = np.bincount(band, minlength=index.band_starts.size)
    index.band_starts[:] = (np.cumsum(counts) - counts).reshape(index.band_starts.shape)


def without(index: SkyIndex, taken: np.ndarray) -> SkyIndex:
    """The index less the rows in a mask."""
    kept = ~taken[index.entries["row"]]
    kept_before = np.zeros(len(kept) + 1, np.int32)
    np.cumsum(kept, out=kept_before[1:])
    return index._replace(band_starts=kept_before[index.band_starts], entries=np.compress(kept, index.entries))


def _ranked(values: np.ndarray, sizes: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """The value of a given rank in each night's run of values, which lie between -128 and 128."""
    offsets = 256.0 * np.arange(len(sizes))
    return np.sort(np.repeat(offsets, sizes) + values)[np.cumsum(sizes) - sizes + ranks] - offsets


def _describe_nights(index: SkyIndex, own: np.ndarray, rows: np.ndarray, sizes: np.ndarray, fresh: np.ndarray) -> None:
    nights, starts = index.nights, np.cumsum(sizes) - sizes
    times, observers = own["mjd_tdb"].copy(), own["observer"]
    earliest, latest = np.minimum.reduceat(times, starts), np.maximum.reduceat(times, starts)
    at_ends = (np.flatnonzero(times == np.repeat(end, sizes)) for end in (earliest, latest))
    first, last = (places[np.searchsorted(places, starts)] for places in at_ends)
    nights["first_row"], nights["last_row"], nights["night"] = rows[first], rows[last], own["night"][starts]
    nights["sigma"] = _ranked(np.maximum(own["sigma_east"], own["sigma_north"]), sizes, sizes * 999 // 1000)
    nights["sigma_days"] = np.maximum.reduceat(own["sigma_days"], starts)
    nights["log_density"] = _ranked(own["log_density"], sizes, sizes // 2)
    index.mjd_tdb[:], nights["half_days"] = (earliest + latest) / 2, (latest - earliest) / 2
    nights["fresh"] = np.logical_or.reduceat(fresh[rows], starts)
    nights["observer"] = (observers[first] + observers[last]) / 2
    days = np.maximum(latest - earliest, _SHORTEST_DAYS)
    nights["observer_velocity"] = (observers[last] - observers[first]) / days[:, None]
    # The rows of an exposure have one observer.
    site = own["site"]
    moves = np.union1d(starts, 1 + np.flatnonzero((times[1:] != times[:-1]) | (site[1:] != site[:-1])))
    which = np.searchsorted(starts, moves, side="right") - 1
    drift = (times[moves] - index.mjd_tdb[which])[:, None] * nights["observer_velocity"][which]
    strays = np.linalg.norm(observers[moves] - nights["observer"][which] - drift, axis=1)
    nights["observer_stray"] = np.maximum.reduceat(strays, np.searchsorted(moves, starts))


@kernel
def box_around(centre: Vector, half_width: float, half_height: float) -> Box:
    """A box that holds a rectangle of the tangent plane, whose sides run east and north."""
    cos_latitude = math.sqrt(max(1 - centre[2] ** 2, 0.0))
    rise = half_height * cos_latitude + abs(centre[2]) * (half_width**2 + half_height**2) / 2
    first = max(int((centre[2] - rise + 1) * (BANDS / 2)), 0)
    last = min(int((centre[2] + rise + 1) * (BANDS / 2)), BANDS - 1)
    from_axis = cos_latitude - abs(centre[2]) * half_height
    if half_width >= from_axis:
        return Box(first, last, -4.0, 4.0)
    longitude, reach = math.atan2(centre[1], centre[0]), half_width / from_axis + 1e-6
    west, east = longitude - reach, longitude + reach
    return Box(first, last, west + 2 * math.pi * (west < -math.pi), east - 2 * math.pi * (east > math.pi))


@kernel
def _first_from(entries: np.ndarray, low: int, high: int, longitude: float) -> int:
    while low < high:
        half = (low + high) >> 1
        low, high = (half + 1, high) if entries[half].longitude < longitude else (low, half)
    return low


@kernel
def count_runs(box: Box) -> int:
    """A box's entries lie in one run for each band, or two where it spans longitude 180 degrees."""
    return (box.last_band - box.first_band + 1) * (2 if box.west > box.east else 1)


@kernel
def run_in_box(index: SkyIndex, night: int, box: Box, run: int) -> tuple[int, int]:
    bands = box.last_band - box.first_band + 1
    band = box.first_band + (run if run < bands else run - bands)
    low, high = as_int(index.band_starts[night, band]), as_int(index.band_starts[night, band + 1])
    if run >= bands:
        return low, _first_from(index.entries, low, high, box.east)
    start = _first_from(index.entries, low, high, box.west)
    if box.west > box.east:
        return start, high
    stop = start
    while stop < high and index.entries[stop].longitude <= box.east:
        stop += 1
    return start, stop
