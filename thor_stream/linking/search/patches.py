"""Cuts detections into patches of sky: the tasks of a search."""

from typing import NamedTuple

import numpy as np

from thor_stream.astro.constants import DEGREE

MAX_RADIUS = 8 * DEGREE
_MAX_ROWS = 5000
_MAX_DAYS = 16.0
_CUT_WEIGHTS = np.array(
    [1.0, 1.0, 2.5]
)  # most objects move along the ecliptic, so fewer cross a cut that runs that way


class Patch(NamedTuple):
    rows: np.ndarray  # the latest night first, and within a night in order of time
    centre: np.ndarray
    radius: float
    first_mjd_tdb: float
    last_mjd_tdb: float


def cut_into_patches(
    observations: np.ndarray,
    rows: np.ndarray,
    most_rows: int = _MAX_ROWS,
    max_radius: float = MAX_RADIUS,
    max_days: float = _MAX_DAYS,
) -> list[Patch]:
    """Halve along the longest axis until each part is small. With vectors, no place on the sky is special."""
    patches = []
    waiting = [(rows, observations["direction"][rows].T.copy(), observations["mjd_tdb"][rows])] if len(rows) else []
    while waiting:
        part, sky, times = waiting.pop()
        low, high = sky.min(axis=1), sky.max(axis=1)
        centre = (low + high) / max(np.linalg.norm(low + high), 1e-9)
        radius = float(np.arccos(np.clip(centre @ sky, -1, 1).min()))
        if radius > max_radius:
            axis = np.argmax(high - low)
            first_half = sky[axis] < (low[axis] + high[axis]) / 2
        elif np.ptp(times) > max_days:
            first_half = times < (times.min() + times.max()) / 2
        elif len(part) > most_rows:
            first_half = np.zeros(len(part), bool)
            along = sky[np.argmax((high - low) * _CUT_WEIGHTS)]
            first_half[np.argpartition(along, len(part) // 2)[: len(part) // 2]] = True
        else:
            order = np.lexsort([part, times, -observations["night"][part]])
            patches.append(Patch(part[order], centre, radius, times.min(), times.max()))
            continue
        waiting += [(part[half], np.compress(half, sky, axis=1), times[half]) for half in (first_half, ~first_half)]
    # The largest go first, so that no worker is left with one at the end.
    return sorted(patches, key=lambda patch: -len(patch.rows))
