"""Detections that lie close together in one exposure: one measurement under two ids, or two objects that cross."""

import numpy as np

from thor_stream.astro.proximity import stable_order
from thor_stream.fitting.members import SAME_EXPOSURE_DAYS
from thor_stream.linking.tracks.arrays import Tracks, keep_members, owners_of

_MOST_NEIGHBOURS = 50  # in latitude; it bounds the work in a ruined exposure


def exposures_of(observations: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A number for each row's exposure."""
    times, sites = observations["mjd_tdb"][rows], observations["site"][rows]
    order, numbers = np.lexsort([times, sites]), np.empty(len(rows), np.int64)
    gap, moved = np.diff(times[order], prepend=-np.inf), np.diff(sites[order], prepend=-1)
    numbers[order] = np.cumsum((gap > SAME_EXPOSURE_DAYS) | (moved != 0))
    return numbers


def separations(observations: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    return np.linalg.norm(observations["direction"][pairs[:, 0]] - observations["direction"][pairs[:, 1]], axis=1)


def close_pairs(observations: np.ndarray, rows: np.ndarray, radius: float) -> np.ndarray:
    """(n, 2): rows of one exposure within a radius. Sorted by exposure and latitude, such rows are all but adjacent."""
    place = 4.0 * exposures_of(observations, rows) + observations["direction"][rows, 2]
    order = stable_order(place)
    place, rows = np.append(place[order], np.inf), rows[order]
    first, found = np.arange(len(rows)), [np.empty((0, 2), np.int64)]
    for ahead in range(1, _MOST_NEIGHBOURS + 1):
        first = first[place[first + ahead] - place[first] <= radius]
        if len(first) == 0:
            break
        pairs = np.column_stack([rows[first], rows[first + ahead]])
        found.append(pairs[separations(observations, pairs) <= radius])
    return np.vstack(found)


def one_for_each_exposure(observations: np.ndarray, tracks: Tracks) -> Tracks:
    """Growth never takes two detections of one exposure, but a seed can hold two that lie close together."""
    times, sites = (observations[name][tracks.members["row"]] for name in ("mjd_tdb", "site"))
    again = (np.diff(times) < SAME_EXPOSURE_DAYS) & (np.diff(sites) == 0) & (np.diff(owners_of(tracks)) == 0)
    return keep_members(tracks, np.append(True, ~again)) if again.any() else tracks
