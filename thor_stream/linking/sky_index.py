"""The spatial index of detections: for each night, zones of ecliptic latitude, each sorted by longitude.

This is the zones algorithm of Gray, Nieto-Santisteban and Szalay (2006, MSR-TR-2006-52). Longitude is kept as a
pseudo-angle from -2 to 2, which has the same order and needs no arctangent.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, as_int, kernel
from thor_stream.astro.vectors import Vector, blend, dot, minus, norm, put, scale, step, vector, widened
from thor_stream.fitting.members import count_apart

ZONES = 512  # equal steps in the sine of latitude
_SAMPLE, _BINS, _BINS_PER_E_FOLD = 8192, 256, 10  # they give a night's typical values to 10%
_PER_SQUARE, _MOST_MERGED = 3.0, 16  # zones merge until a square as wide holds this many; a search then costs as much
_SHORTEST_DAYS = 1e-4  # two sites may observe at one instant
_PLACE_BITS, _LONGITUDE_BITS = 27, 27  # of a sorting key, below the zone

# One night's detections, from any number of sites.
_NIGHT = np.dtype(
    [
        ("first_row", "i8"),  # the earliest and the latest, which place the observer
        ("last_row", "i8"),
        ("night", "i8"),
        ("sigma", "f8"),  # the largest error but for a few
        ("sigma_days", "f8"),  # the largest error of timing
        ("sigma_trail", "f8"),  # the largest error along a trail
        ("log_density", "f8"),  # the median
        ("half_days", "f8"),
        ("may_count_twice", "?"),  # for an orbit that has both of its ends
        ("observer", "f8", 3),  # at the middle of a steady path that stands for all of its observers
        ("observer_velocity", "f8", 3),
        ("observer_stray", "f8"),  # the farthest that any of them is from that path
    ],
    align=True,
)
ENTRY = np.dtype([("longitude", "f4"), ("direction", "f4", 3), ("days", "f4"), ("row", "i4")])


class SkyIndex(NamedTuple):
    nights: np.ndarray
    mjd_tdb: np.ndarray  # the middle of each night, ascending; an entry's `days` count from it
    spans: np.ndarray  # by night and zone, the first entry and the one after the last
    entries: np.ndarray
    merged: np.ndarray  # by night, how many zones are taken as one, less one. The first of them has their span.


class Box(NamedTuple):
    first_zone: int
    last_zone: int
    west: float  # exceeds `east` where the box spans longitude 180 degrees
    east: float


def index_sky(observations: np.ndarray, rows: np.ndarray) -> SkyIndex:
    night = observations["night"][rows]
    if (np.diff(night) < 0).any():
        order = np.argsort(night, kind="stable")
        rows, night = rows[order], night[order]
    starts = np.append(np.flatnonzero(np.diff(night, prepend=night[:1] - 1)), len(rows))
    nights, mjd_tdb, entries = np.zeros(len(starts) - 1, _NIGHT), np.empty(len(starts) - 1), np.empty(len(rows), ENTRY)
    _enter_nights(observations, rows.astype(np.int64), starts, nights, mjd_tdb, entries)
    return redescribed(index_entries(entries, starts)._replace(nights=nights, mjd_tdb=mjd_tdb), observations)


@kernel
def _enter_nights(
    observations: np.ndarray,
    rows: np.ndarray,
    starts: np.ndarray,
    nights: np.ndarray,
    mjd_tdb: np.ndarray,
    entries: np.ndarray,
) -> None:
    for number in range(len(nights)):
        about, own = nights[number], rows[starts[number] : starts[number + 1]]
        mjd_tdb[number] = _span_night(about, observations, own)
        for k in range(len(own)):
            seen, entry = observations[own[k]], entries[starts[number] + k]
            put(entry.direction, 0, vector(seen.direction, 0))
            entry.days, entry.row = seen.mjd_tdb - mjd_tdb[number], own[k]
            steady = step(vector(about.observer, 0), seen.mjd_tdb - mjd_tdb[number], vector(about.observer_velocity, 0))
            about.observer_stray = max(about.observer_stray, norm(minus(vector(seen.observer, 0), steady)))


@kernel
def _span_night(about: Record, observations: np.ndarray, rows: np.ndarray) -> float:
    """Find a night's ends, and return its middle."""
    about.first_row = about.last_row = rows[0]
    for row in rows:
        if observations[row].mjd_tdb < observations[about.first_row].mjd_tdb:
            about.first_row = row
        if observations[row].mjd_tdb > observations[about.last_row].mjd_tdb:
            about.last_row = row
    first, last = observations[about.first_row], observations[about.last_row]
    start, end, days = vector(first.observer, 0), vector(last.observer, 0), last.mjd_tdb - first.mjd_tdb
    about.night, about.half_days, about.may_count_twice = first.night, days / 2, count_apart(first, last)
    put(about.observer, 0, blend(0.5, start, 0.5, end))
    put(about.observer_velocity, 0, scale(1 / max(days, _SHORTEST_DAYS), minus(end, start)))
    return (first.mjd_tdb + last.mjd_tdb) / 2


def redescribed(index: SkyIndex, observations: np.ndarray) -> SkyIndex:
    """The index with each night's errors and density as they now are."""
    index = index._replace(nights=index.nights.copy())
    _describe_nights(index, observations, np.empty((2, _BINS), np.int64))
    return index


@kernel
def _describe_nights(index: SkyIndex, observations: np.ndarray, counts: np.ndarray) -> None:
    """Quantiles come from histograms of the logarithms, of a sample."""
    for night in range(len(index.nights)):
        about, entries = index.nights[night], index.entries[index.spans[night, 0, 0] : index.spans[night, -1, 1]]
        if len(entries) == 0:
            continue
        counts[:], about.sigma_days, about.sigma_trail, sample = 0, 0.0, 0.0, entries[:: 1 + len(entries) // _SAMPLE]
        for entry in entries:
            about.sigma_days = max(about.sigma_days, observations[entry.row].sigma_days)
            about.sigma_trail = max(about.sigma_trail, observations[entry.row].sigma_trail)
        for entry in sample:
            seen = observations[entry.row]
            counts[0, _bin_of(-math.log(max(seen.sigma_east, seen.sigma_north)))] += 1
            counts[1, _bin_of(np.float64(seen.log_density))] += 1
        about.sigma = math.exp(-_quantile(counts[0], len(sample) // 1000))
        about.log_density = _quantile(counts[1], len(sample) // 2) + 0.5 / _BINS_PER_E_FOLD


@kernel
def _bin_of(logarithm: float) -> int:
    return int(min(max(logarithm * _BINS_PER_E_FOLD, 0.0), _BINS - 1.0))


@kernel
def _quantile(counts: np.ndarray, rank: int) -> float:
    """The lower edge of the bin that holds a rank."""
    place, below = 0, counts[0]
    while below <= rank:
        place, below = place + 1, below + counts[place + 1]
    return place / _BINS_PER_E_FOLD


def index_entries(entries: np.ndarray, starts: np.ndarray) -> SkyIndex:
    """Sort each run of entries in place, by their directions. The runs are the nights of an index, as yet unknown."""
    keys, counts = np.empty(len(entries), np.int64), np.zeros((len(starts) - 1, ZONES), np.int32)
    merged = np.empty(len(counts), np.int64)
    _choose_zones(entries, starts, np.zeros((32, 128), np.int64), merged)
    _fill_keys(entries, starts, merged, keys, counts)
    for first, stop in pairwise(starts.tolist()):
        entries[first:stop] = np.take(entries[first:stop], np.sort(keys[first:stop]) & (2**_PLACE_BITS - 1))
    stops = np.cumsum(counts, dtype=np.int32).reshape(counts.shape)
    return SkyIndex(np.empty(0, _NIGHT), np.empty(0), np.stack([stops - counts, stops], axis=-1), entries, merged)


@kernel
def _choose_zones(entries: np.ndarray, starts: np.ndarray, cells: np.ndarray, merged: np.ndarray) -> None:
    """The density is the mean number of others that share an entry's cell of a coarse grid."""
    for run in range(len(merged)):
        cells[:], others, zones = 0, 0, 1
        for entry in entries[starts[run] : starts[run + 1]]:
            x, y, z = widened(entry.direction)
            cell = _zone_of(z) * cells.shape[0] // ZONES, int((_pseudo_angle(x, y) + 2) / 4.001 * cells.shape[1])
            others, cells[cell] = others + cells[cell], cells[cell] + 1
        density = 2 * others / max(starts[run + 1] - starts[run], 1) * cells.size / (4 * math.pi)
        while zones < _MOST_MERGED and density * (2 * zones / ZONES) ** 2 < _PER_SQUARE:
            zones *= 2
        merged[run] = zones - 1


@kernel
def _fill_keys(
    entries: np.ndarray, starts: np.ndarray, merged: np.ndarray, keys: np.ndarray, counts: np.ndarray
) -> None:
    steps = 2.0**_LONGITUDE_BITS / 4.001
    for run in range(len(counts)):
        for number in range(starts[run], starts[run + 1]):
            x, y, z = widened(entries[number].direction)
            zone, along = _zone_of(z) & ~merged[run], int((_pseudo_angle(x, y) + 2) * steps)
            entries[number].longitude = along / steps - 2
            keys[number] = (((zone << _LONGITUDE_BITS) + along) << _PLACE_BITS) + number - starts[run]
            counts[run, zone] += 1


def without(index: SkyIndex, taken: np.ndarray) -> SkyIndex:
    """The index less the rows in a mask."""
    kept = ~taken[index.entries["row"]]
    kept_before = np.zeros(len(kept) + 1, np.int32)
    np.cumsum(kept, out=kept_before[1:])
    return index._replace(spans=kept_before[index.spans], entries=np.compress(kept, index.entries))


@kernel
def _pseudo_angle(x: float, y: float) -> float:
    share = y / (abs(x) + abs(y) + 1e-300)
    return share if x >= 0 else math.copysign(2.0, y) - share


@kernel
def _zone_of(z: float) -> int:
    return int(min(max((z + 1) * (ZONES / 2), 0.0), ZONES - 1.0))


@kernel
def box_around(centre: Vector, half_width: float, half_height: float) -> Box:
    """A box that holds a rectangle of the sky, whose sides run east and north."""
    x, y, z = centre
    cos_latitude = math.sqrt(max(1 - z * z, 0.0))
    rise = half_height * cos_latitude + abs(z) * (half_width**2 + half_height**2) / 2 + 1e-7
    from_axis = cos_latitude - abs(z) * half_height - half_height**2 / 2
    if not half_width < from_axis:
        return Box(_zone_of(z - rise), _zone_of(z + rise), -3.0, 3.0)
    sine = half_width / from_axis + 1e-6
    cosine = 1 - sine * sine  # a little too small, which widens the box
    west = _pseudo_angle(x * cosine + y * sine, y * cosine - x * sine)
    east = _pseudo_angle(x * cosine - y * sine, y * cosine + x * sine)
    return Box(_zone_of(z - rise), _zone_of(z + rise), west, east)


@kernel
def first_from(entries: np.ndarray, low: int, high: int, longitude: float) -> int:
    """A binary search with no branch, since the processor could not foretell one."""
    length, sought = high - low, np.float32(longitude)
    while length > 1:
        half = length >> 1
        low += half & -as_int(entries[np.uint64(low + half - 1)].longitude < sought)
        length -= half
    return low + (length == 1 and entries[np.uint64(low)].longitude < sought)


@kernel
def count_runs(box: Box) -> int:
    """A box's entries lie in one run for each zone, or two where it spans longitude 180 degrees."""
    return (box.last_zone - box.first_zone + 1) * (2 if box.west > box.east else 1)


@kernel
def run_in_box(index: SkyIndex, night: int, box: Box, run: int) -> tuple[int, int]:
    zones = box.last_zone - box.first_zone + 1
    fine = box.first_zone + (run if run < zones else run - zones)
    zone = fine & ~index.merged[night]
    if zone != fine and fine != box.first_zone:
        return 0, 0
    low, high = as_int(index.spans[night, zone, 0]), as_int(index.spans[night, zone, 1])
    if run >= zones:
        return low, first_from(index.entries, low, high, box.east)
    start = first_from(index.entries, low, high, box.west)
    if box.west > box.east:
        return start, high
    stop = start
    while stop < high and index.entries[np.uint64(stop)].longitude <= box.east:
        stop += 1
    return start, stop


@kernel
def entries_within(index: SkyIndex, night: int, centre: Vector, radius: float, places: np.ndarray, found: int) -> int:
    """Add to a list the places of one night's entries within an angle of a direction, as far as it has room."""
    return entries_in_cone(index, night, centre, radius, box_around(centre, radius, radius), places, found)


@kernel
def entries_in_cone(
    index: SkyIndex, night: int, centre: Vector, radius: float, box: Box, places: np.ndarray, found: int
) -> int:
    """The same, where one box serves for many nights."""
    chord2 = (radius * (1 - radius * radius / 24)) ** 2
    for run in range(count_runs(box)):
        start, stop = run_in_box(index, night, box, run)
        for number in range(start, min(stop, start + 16 * len(places))):  # that bounds the work in a crowd
            offset = minus(widened(index.entries[np.uint64(number)].direction), centre)
            if found < len(places):
                places[np.uint64(found)] = number
                found += dot(offset, offset) <= chord2
    return found
