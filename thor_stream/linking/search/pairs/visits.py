"""How many exposures of its night cover each detection, as its neighbours show.

An object is in most of them. So where there are many, a bare pair is likelier to be chance.
"""

import numpy as np

from thor_stream.astro.compiled import kernel
from thor_stream.astro.constants import DEGREE
from thor_stream.fitting.members import SAME_EXPOSURE_DAYS
from thor_stream.linking.sky_index import SkyIndex

_NEIGHBOURS, _WIDEST = 16, 1.5 * DEGREE  # that share one count


@kernel
def _count_visits(index: SkyIndex, seen: np.ndarray, visits: np.ndarray) -> None:
    entries = index.entries
    for starts in index.band_starts:
        for band in range(len(starts) - 1):
            first = stop = np.int64(starts[band])
            while first < starts[band + 1]:
                count, last = 0, min(first + _NEIGHBOURS, starts[band + 1])
                while stop < last and entries[stop].longitude - entries[first].longitude < _WIDEST:
                    is_new = True
                    for k in range(count):
                        is_new &= abs(entries[stop].days - seen[k]) > SAME_EXPOSURE_DAYS
                    seen[count] = entries[stop].days
                    count, stop = count + is_new, stop + 1
                for number in range(first, stop):
                    visits[entries[number].row] = count
                first = stop


def count_visits(index: SkyIndex, rows: int) -> np.ndarray:
    """By row. It is too low where detections are sparse, and never over _NEIGHBOURS."""
    visits = np.ones(rows, np.uint8)
    _count_visits(index, np.empty(_NEIGHBOURS), visits)
    return visits
