"""How crowded each detection's exposure is around it, and which detections coincide with others."""

import math

import numpy as np
import pandas as pd

from thor_stream.astro.compiled import kernel
from thor_stream.astro.constants import ARCSEC, DEGREE
from thor_stream.astro.frames import directions
from thor_stream.astro.sites import night_of
from thor_stream.astro.vectors import vector
from thor_stream.fitting.members import SAME_EXPOSURE_DAYS, same_exposure
from thor_stream.linking.parallel import Threads, batches_of
from thor_stream.linking.settings import SearchSettings
from thor_stream.linking.sky_index import SkyIndex, box_around, entries_in_cone

NEIGHBOURS = 5
# The fifth neighbour gives a density that chance puts this far above the usual once in 200, and whose median is low.
CLUMP_FACTOR, _MEDIAN_SHARE = 4.0, 0.856
_FARTHEST_NEIGHBOUR = 3 * DEGREE  # the radius of the widest surveys' fields
_NEVER_CROWDED_PER_DEG2 = 200  # the main belt alone gives Rubin this many
_MOST_COINCIDENT = 24  # for a detection: enough to see past one night's visits
_ROWS_AT_ONCE = 100_000


def by_site(detections: pd.DataFrame) -> list[tuple[str, np.ndarray]]:
    which, codes = pd.factorize(detections["observatory"])
    return [(str(code), np.flatnonzero(which == number)) for number, code in enumerate(codes)]


def number_exposures(detections: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each detection's exposure, as a number, and its night."""
    times = detections["mjd_utc"].to_numpy(float)
    exposure, night, first = np.empty(len(times), np.int32), np.empty(len(times), np.int32), 0
    for code, rows in by_site(detections):
        which, distinct = pd.factorize(times[rows], sort=True)
        numbers = first + np.cumsum(np.diff(distinct, prepend=-np.inf) > SAME_EXPOSURE_DAYS)
        exposure[rows], night[rows], first = numbers[which], night_of(distinct, code)[which], numbers[-1]
    return exposure, night


@kernel
def _fill_reach(points: np.ndarray, nearest: np.ndarray, reach: np.ndarray) -> None:
    """Points are sorted by their last coordinate, so each looks either way only until that alone is too far."""
    for k in range(len(points)):
        x, y, z = vector(points[k], 0)
        nearest[:] = farthest = _FARTHEST_NEIGHBOUR**2
        below, above, going = k - 1, k + 1, True
        while going:
            going = False
            for other in (below, above):
                if 0 <= other < len(points) and (points[other, 2] - z) ** 2 < farthest:
                    square = (points[other, 0] - x) ** 2 + (points[other, 1] - y) ** 2 + (points[other, 2] - z) ** 2
                    farthest, going = _insert(nearest, square) if square < farthest else farthest, True
            below, above = below - 1, above + 1
        reach[k] = math.sqrt(farthest)


@kernel
def _insert(ascending: np.ndarray, value: float) -> float:
    """Returns the greatest that is left."""
    for place in range(NEIGHBOURS):
        ascending[place], value = min(ascending[place], value), max(ascending[place], value)
    return ascending[NEIGHBOURS - 1]


def _night_density(table: tuple[np.ndarray, np.ndarray, np.ndarray], rows: np.ndarray) -> np.ndarray:
    ra_deg, dec_deg, exposure = (column[rows] for column in table)
    sky, reach = directions(ra_deg, dec_deg), np.empty(len(rows))
    points = sky.copy()
    points[:, 2] += 4.0 * (exposure - exposure.min())
    order = np.argsort(points[:, 2])
    _fill_reach(np.take(points, order, axis=0), np.empty(NEIGHBOURS), reach)
    density = np.empty(len(rows))
    density[order] = (NEIGHBOURS - 1) / (np.pi * (np.maximum(reach, ARCSEC) / DEGREE) ** 2)
    usual = pd.Series(density).groupby(exposure).transform("median").to_numpy() / _MEDIAN_SHARE
    density = np.where(density > CLUMP_FACTOR * usual, density, usual)
    # Where no two detections share a time there are no neighbours, so a tenth of the night's count sets a floor.
    square, _ = pd.factorize((np.floor(sky / DEGREE) @ [1.0, 128, 128**2]).astype(np.int64))
    return np.maximum(density, np.bincount(square)[square] / 10)


def exposure_density(detections: pd.DataFrame, workers: int = 1) -> np.ndarray:
    """Detections per square degree in each one's exposure, or around it where its fifth neighbour shows a clump."""
    exposure, night = number_exposures(detections)
    table = detections["ra_deg"].to_numpy(float), detections["dec_deg"].to_numpy(float), exposure
    order, density = np.argsort(night, kind="stable"), np.empty(len(night))
    nights = np.split(order, np.flatnonzero(np.diff(night[order])) + 1) if len(night) else []
    for rows, values in zip(nights, Threads(workers).map(_night_density, table, nights)):
        density[rows] = values
    return density


def find_crowded(density: np.ndarray, exposure: np.ndarray, settings: SearchSettings) -> np.ndarray:
    """Detections in clumps and ruined exposures. Each exposure has one vote on what is usual, however full it is."""
    sample = slice(None, None, 1 + len(density) // (4 * _ROWS_AT_ONCE))
    usual = pd.Series(density[sample]).groupby(exposure[sample]).median().median()
    return density > min(max(settings.crowded_factor * usual, _NEVER_CROWDED_PER_DEG2), settings.crowded_per_deg2)


@kernel
def _list_coincident(
    index: SkyIndex, observations: np.ndarray, rows: np.ndarray, radius: float, again: bool, found: np.ndarray
) -> None:
    """Fill a row of `found` for each of the rows, with places in the index and then with their rows."""
    for k in range(len(rows)):
        seen, others, count = observations[rows[k]], found[k], 0
        centre = vector(seen.direction, 0)
        box = box_around(centre, radius, radius)
        for night in range(len(index.nights)):
            if (seen.night != index.nights[night].night) == again:
                count = entries_in_cone(index, night, centre, radius, box, others, count)
        for place in range(_MOST_COINCIDENT):
            row = index.entries[others[place]].row if place < count else rows[k]
            others[place] = row if row != rows[k] and (again or same_exposure(seen, observations[row])) else -1


def find_coincident(
    index: SkyIndex, observations: np.ndarray, rows: np.ndarray, radius: float, on_other_nights: bool
) -> np.ndarray:
    """(n, 2): one of the rows, and an indexed one within a radius, of another night or else of the same exposure."""
    pairs = [np.empty((0, 2), np.int64)]
    for part in batches_of(rows.astype(np.int64), _ROWS_AT_ONCE):
        found = np.empty((len(part), _MOST_COINCIDENT), np.int32)
        _list_coincident(index, observations, part, radius, on_other_nights, found)
        places = np.flatnonzero(found >= 0)
        pairs.append(np.column_stack([part[places // _MOST_COINCIDENT], found.ravel()[places]]))
    return np.vstack(pairs)
