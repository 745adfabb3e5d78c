"""The detections that a pass starts from, when earlier runs have searched all but the fresh ones."""

import math

import numpy as np
from scipy.ndimage import maximum_filter

from thor_stream.astro.constants import DEGREE
from thor_stream.linking.pool import Pool
from thor_stream.linking.search.pairs.following import PairSearch
from thor_stream.linking.search.patches import cut_into_patches

_USUAL_SKY_RATE = 0.5 * DEGREE
_LARGE_POOL = 100_000  # in a smaller one every old pair is cheap to follow, however far
_BULK_SHARE = 0.002  # of a night
_CELL, _CELLS_IN_REACH = 1.5 * DEGREE, 3  # a fortnight of the main belt's motion


def _in_bulk(pool: Pool, rows: np.ndarray) -> np.ndarray:
    """A mask of the fresh rows that are reason to start from others.

    Each run of a large pool unlinks a few old detections all over the sky, which must not reopen the whole window.
    """
    fresh, nights = pool.fresh[rows], pool.observations["night"][rows]
    if len(rows) < _LARGE_POOL:
        return fresh
    nights -= nights.min()
    return fresh & (np.bincount(nights, fresh) >= _BULK_SHARE * np.bincount(nights))[nights]


def fresh_nights(pool: Pool, rows: np.ndarray) -> np.ndarray:
    return np.unique(pool.observations["night"][rows[_in_bulk(pool, rows)]])


def hough_anchors(pool: Pool, rows: np.ndarray) -> np.ndarray:
    """The detections that could end a track that has something fresh in it.

    Those are the fresh ones themselves, and later ones near a fresh one that came late or was unlinked again.
    """
    observations, fresh = pool.observations, pool.fresh[rows]
    nights = observations["night"][rows]
    late = rows[_in_bulk(pool, rows) & (nights < nights[~fresh].max(initial=-(2**31)))]
    chosen = [rows[fresh]]
    for patch in cut_into_patches(observations, rows[~fresh]) if len(late) else []:
        away = np.arccos(np.clip(observations["direction"][late] @ patch.centre, -1, 1))
        near = late[away < patch.radius + _USUAL_SKY_RATE * (patch.last_mjd_tdb - observations["mjd_tdb"][late])]
        if len(near):
            chosen.append(patch.rows[observations["night"][patch.rows] > observations["night"][near].min()])
    return np.sort(np.concatenate(chosen))


def pair_anchors(pool: Pool, rows: np.ndarray, search: PairSearch) -> np.ndarray:
    """The detections whose pairs could be fresh, or could lead to something that is."""
    fresh, bulk = pool.fresh[rows], _in_bulk(pool, rows)
    if not bulk.any():
        return rows[fresh]
    if math.isinf(search.stale_factor):
        night = pool.observations["night"][rows]
        return rows[fresh | (night >= night[bulk].min() - search.partners.most_nights)]
    if len(rows) < _LARGE_POOL or fresh.all():
        return rows
    cells = tuple(((pool.observations["direction"][rows, axis] + 1) / _CELL).astype(np.int16) for axis in range(3))
    seen = np.zeros((math.ceil(2 / _CELL) + 1,) * 3, bool)
    seen[tuple(cell[bulk] for cell in cells)] = True
    return rows[fresh | maximum_filter(seen, 2 * _CELLS_IN_REACH + 1)[cells]]
