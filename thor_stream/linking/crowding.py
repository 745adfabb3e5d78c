"""How crowded each detection's exposure is around it, and which detections repeat in place."""

import math

import numpy as np
import pandas as pd

from thor_stream.astro.compiled import kernel
from thor_stream.astro.constants import ARCSEC, DEGREE
from thor_stream.astro.frames import directions
from thor_stream.astro.proximity import close_pairs
from thor_stream.astro.sites import night_of
from thor_stream.fitting.members import SAME_EXPOSURE_DAYS
from thor_stream.linking.parallel import Threads
from thor_stream.linking.settings import SearchSettings

NEIGHBOURS = 5
_FARTHEST_NEIGHBOUR = 3 * DEGREE
_NEVER_CROWDED_PER_DEG2 = 200
_WORTH_THREADS = 50_000  # detections
_MOST_REPEATS = 24  # enough to see past one night's visits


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
    last = len(nearest) - 1
    for k in range(len(points)):
        nearest[:] = _FARTHEST_NEIGHBOUR**2
        below, above = k - 1, k + 1
        while below >= 0 or above < len(points):
            for other in (below, above):
                if 0 <= other < len(points):
                    square = (points[other, 2] - points[k, 2]) ** 2
                    if square >= nearest[last]:
                        below, above = (-1, above) if other < k else (below, len(points))
                        continue
                    square += (points[other, 0] - points[k, 0]) ** 2 + (points[other, 1] - points[k, 1]) ** 2
                    if square < nearest[last]:
                        _insert(nearest, square)
            below, above = below - 1, above + 1
        reach[k] = math.sqrt(nearest[last])


@kernel
def _insert(ascending: np.ndarray, value: float) -> None:
    place = len(ascending) - 1
    while place > 0 and ascending[place - 1] > value:
        ascending[place], place = ascending[place - 1], place - 1
    ascending[place] = value


def _night_density(table: tuple[np.ndarray, np.ndarray, np.ndarray], rows: np.ndarray) -> np.ndarray:
    ra_deg, dec_deg, exposure = (column[rows] for column in table)
    sky, reach = directions(ra_deg, dec_deg), np.empty(len(rows))
    points = sky.copy()
    points[:, 2] += 4.0 * (exposure - exposure.min())
    order = np.argsort(points[:, 2])
    _fill_reach(np.take(points, order, axis=0), np.empty(NEIGHBOURS), reach)
    density = np.empty(len(rows))
    density[order] = (NEIGHBOURS - 1) / (np.pi * (np.maximum(reach, ARCSEC) / DEGREE) ** 2)
    # Where no two detections share a time there are no neighbours, so a tenth of the night's count sets a floor.
    x, y, z = np.floor(sky / DEGREE).T
    square, _ = pd.factorize((x + 128 * y + 128**2 * z).astype(np.int64))
    return np.maximum(density, np.bincount(square)[square] / 10)


def exposure_density(
    detections: pd.DataFrame, workers: int = 1, exposures: tuple[np.ndarray, np.ndarray] | None = None
) -> np.ndarray:
    """Detections per square degree around each one in its own exposure, from the distance of its fifth neighbour."""
    exposure, night = exposures or number_exposures(detections)
    table = detections["ra_deg"].to_numpy(float), detections["dec_deg"].to_numpy(float), exposure
    order, density = np.argsort(night, kind="stable"), np.empty(len(night))
    nights = np.split(order, np.flatnonzero(np.diff(night[order])) + 1) if len(night) else []
    threads = Threads(workers if len(night) > _WORTH_THREADS else 1)
    for rows, values in zip(nights, threads.map(_night_density, table, nights)):
        density[rows] = values
    return density


def find_stationary(observations: np.ndarray, radius_arcsec: float) -> np.ndarray:
    """Detections that repeat in place on another night: variable stars and flaws of the template."""
    stationary = np.zeros(len(observations), bool)
    if radius_arcsec and len(observations):
        sky, night = observations["direction"], observations["night"]
        reach = np.clip(3 * np.median(observations["sigma_east"]), radius_arcsec * ARCSEC, 3 * radius_arcsec * ARCSEC)
        rows, others = close_pairs(sky, sky, float(reach), _MOST_REPEATS)
        stationary[rows[night[rows] != night[others]]] = True
    return stationary


def find_crowded(density: np.ndarray, exposure: np.ndarray, settings: SearchSettings) -> np.ndarray:
    """Detections in clumps and ruined exposures. Each exposure has one vote on what is usual, however full it is."""
    usual = pd.Series(density).groupby(exposure).median().median()
    return density > min(max(settings.crowded_factor * usual, _NEVER_CROWDED_PER_DEG2), settings.crowded_per_deg2)
