"""Cuts detections into patches of sky: the tasks of a search."""

from typing import NamedTuple

import numpy as np

from thor_stream.astro.constants import DEGREE

_MAX_RADIUS = 8 * DEGREE
_MAX_ROWS = 5000
_MAX_DAYS = 16.0


class Patch(NamedTuple):
    rows: np.ndarray  # the latest night first, and within a night in order of time
    centre: np.ndarray
    radius: float
    first_mjd_tdb: float
    last_mjd_tdb: float


def cut_into_patches(observations: np.ndarray, rows: np.ndarray) -> list[Patch]:
    """Halve along the longest axis until each part is small. With vectors, no place on the sky is special."""
    patches = []
    waiting = [(rows, observations["direction"][rows].T.copy(), observations["mjd_tdb"][rows])] if len(rows) else []
    while waiting:
        part, sky, times = waiting.pop()
        low, high = sky.min(axis=1), sky.max(axis=1)
        centre = (low + high) / max(np.linalg.norm(low + high), 1e-9)
        radius = float(np.arccos(np.clip(centre @ sky, -1, 1).min()))
        if radius > _MAX_RADIUS:
            axis = np.argmax(high - low)
            first_half = sky[axis] < (low[axis] + high[axis]) / 2
        elif np.ptp(times) > _MAX_DAYS:
            first_half = times < (times.min() + times.max()) / 2
        elif len(part) > _MAX_ROWS:
            first_half = np.zeros(len(part), bool)
            first_half[np.argsort(sky[np.argmax(high - low)], kind="stable")[: len(part) // 2]] = True
        else:
            order = np.lexsort([part, times, -observations["night"][part]])
            patches.append(Patch(part[order], centre, radius, times.min(), times.max()))
            continue
        waiting += [(part[half], sky[:, half], times[half]) for half in (first_half, ~first_half)]
    # The largest go first, so that no worker is left with one at the end.
    return sorted(patches, key=lambda patch: -len(patch.rows))
