"""A spatial index of detections: for each night, bands of ecliptic latitude sorted by longitude."""

import math
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import as_int, kernel
from thor_stream.astro.vectors import Vector

BANDS = 512  # equal steps in the sine of latitude
_SHORTEST_DAYS = 1e-4  # two sites may observe at one instant

# One night's detections, from any number of sites.
SITE_NIGHT = np.dtype(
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
    site_nights: np.ndarray
    mjd_tdb: np.ndarray  # the middle of each site-night, ascending; an entry's `days` count from it
    band_starts: np.ndarray  # site-night, band
    entries: np.ndarray


class Box(NamedTuple):
    first_band: int
    last_band: int
    west: float  # exceeds `east` where the box spans longitude 180 degrees
    east: float


def index_sky(observations: np.ndarray, rows: np.ndarray, fresh: np.ndarray) -> SkyIndex:
    """Index the given rows. `fresh` is a mask over all the observations."""
    night = observations["night"][rows]
    order = np.argsort(night, kind="stable")
    groups = np.split(rows[order], np.flatnonzero(np.diff(night[order])) + 1) if len(rows) else []
    site_nights, middles = np.zeros(len(groups), SITE_NIGHT), np.empty(len(groups))
    entries, band_starts = np.empty(len(rows), ENTRY), np.empty((len(groups), BANDS + 1), np.int32)
    start = 0
    for number, group in enumerate(groups):
        own = np.take(observations, group)
        middles[number] = (own["mjd_tdb"].min() + own["mjd_tdb"].max()) / 2
        _describe_night(site_nights[number], own, group, fresh)
        direction = own["direction"]
        longitude = np.arctan2(direction[:, 1], direction[:, 0]).astype(np.float32)
        band = np.clip(((direction[:, 2] + 1) * (BANDS / 2)).astype(np.int64), 0, BANDS - 1)
        by_place = np.argsort(band * 8.0 + longitude, kind="stable")
        filled = entries[start : start + len(group)]
        filled["longitude"], filled["direction"] = longitude[by_place], direction[by_place]
        filled["days"], filled["row"] = own["mjd_tdb"][by_place] - middles[number], group[by_place]
        band_starts[number] = start + np.searchsorted(band[by_place], np.arange(BANDS + 1))
        start += len(group)
    return SkyIndex(site_nights, middles, band_starts, entries)


def without(index: SkyIndex, taken: np.ndarray) -> SkyIndex:
    """The index less the rows in a mask."""
    kept = ~taken[index.entries["row"]]
    kept_before = np.concatenate([[0], np.cumsum(kept)]).astype(np.int32)
    return index._replace(band_starts=kept_before[index.band_starts], entries=np.compress(kept, index.entries))


def _describe_night(night: np.void, own: np.ndarray, rows: np.ndarray, fresh: np.ndarray) -> None:
    times, observers, count = own["mjd_tdb"], own["observer"], len(own)
    first, last = times.argmin(), times.argmax()
    night["first_row"], night["last_row"], night["night"] = rows[first], rows[last], own["night"][0]
    sigmas, nearly_all = np.maximum(own["sigma_east"], own["sigma_north"]), count * 999 // 1000
    night["sigma"] = np.partition(sigmas, nearly_all)[nearly_all]
    night["sigma_days"] = own["sigma_days"].max()
    night["log_density"] = np.partition(own["log_density"], count // 2)[count // 2]
    night["half_days"], night["fresh"] = (times[last] - times[first]) / 2, fresh[rows].any()
    night["observer"] = (observers[first] + observers[last]) / 2
    night["observer_velocity"] = (observers[last] - observers[first]) / max(2 * night["half_days"], _SHORTEST_DAYS)
    days = times - times[first] - night["half_days"]
    stray = observers - night["observer"] - days[:, None] * night["observer_velocity"]
    night["observer_stray"] = math.sqrt(np.einsum("ni,ni->n", stray, stray).max())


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
def run_in_box(index: SkyIndex, site_night: int, box: Box, run: int) -> tuple[int, int]:
    bands = box.last_band - box.first_band + 1
    band = box.first_band + (run if run < bands else run - bands)
    low, high = as_int(index.band_starts[site_night, band]), as_int(index.band_starts[site_night, band + 1])
    if run >= bands:
        return low, _first_from(index.entries, low, high, box.east)
    start = _first_from(index.entries, low, high, box.west)
    if box.west > box.east:
        return start, high
    stop = start
    while stop < high and index.entries[stop].longitude <= box.east:
        stop += 1
    return start, stop
