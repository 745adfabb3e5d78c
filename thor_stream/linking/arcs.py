"""Short arcs: the tracklets, and what other nights have added to them, that are kept from one run to the next."""

from collections.abc import Iterable, Iterator

import numpy as np

from thor_stream.astro.compiled import kernel

MOST_IN_TRACKLET, MOST_IN_ARC = 4, 6  # a pair and a pair are the longest arc that a default orbit does not outgrow
ANY_LAYER = -1

ARC = np.dtype(
    [
        ("rows", "i4", MOST_IN_ARC),  # the tracklet's two ends, its other members, and then those of other nights
        ("probability", "f4"),  # that the tracklet alone is one object
        ("near_share", "f4"),  # of that, the part in which the object is within about 0.7 au
        ("size", "i1"),  # of the tracklet
        ("count", "i1"),  # of the rows
        ("layer", "i1"),  # of distance, where other nights have chosen one
    ],
    align=True,
)
_WRAP = 2**31 - 1  # between runs a row is its detection's arrival, less any multiple of 2^31


@kernel
def _renumber(arcs: np.ndarray, numbers: np.ndarray, first: int, kept: np.ndarray) -> int:
    count = 0
    for k in range(len(arcs)):
        kept[count], arc, whole = arcs[k], kept[count], True
        for place in range(arc.count):
            row = (arc.rows[place] - first) & _WRAP
            arc.rows[place] = numbers[row] if row < len(numbers) else -1
            whole &= arc.rows[place] >= 0
        count += whole
    return count


def _renumbered(arcs: np.ndarray, numbers: np.ndarray, first: int = 0) -> np.ndarray:
    """An arc is left out if one of its rows has no number, or a negative one."""
    kept = np.empty(len(arcs), ARC)
    return kept[: _renumber(arcs, numbers.astype(np.int32, copy=False), first, kept)] if len(arcs) else kept


def among(arcs: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The arcs whose rows are all in a mask."""
    return _renumbered(arcs, np.where(allowed, np.arange(len(allowed), dtype=np.int32), -1)) if len(arcs) else arcs


def by_arrival(arcs: np.ndarray, arrivals: np.ndarray) -> np.ndarray:
    """Arcs as they are kept between runs, given each row's arrival, or zero."""
    return _renumbered(arcs, np.where(arrivals > 0, arrivals & _WRAP, -1))


def _numbers(rows: np.ndarray, arrivals: np.ndarray) -> tuple[np.ndarray, int]:
    """A table of the rows by arrival, and the arrival that it starts from."""
    rows, arrivals = rows[arrivals > 0], arrivals[arrivals > 0]
    first = int(arrivals.min()) if len(rows) else 0
    numbers = np.full(arrivals.max(initial=0) - first + 2, -1, np.int32)
    numbers[arrivals - first] = rows
    return numbers, first


def by_row(parts: Iterable[np.ndarray], rows: np.ndarray, arrivals: np.ndarray) -> Iterator[np.ndarray]:
    """Of each part, the kept arcs that lie wholly among some rows, whose arrivals are given."""
    numbers, first = _numbers(rows, arrivals)
    return (_renumbered(arcs, numbers, first) for arcs in parts)


def first_rows(arcs: np.ndarray, arrivals: np.ndarray) -> np.ndarray:
    """The place among some arrivals of each kept arc's first detection, or -1."""
    numbers, first = _numbers(np.arange(len(arrivals)), arrivals)
    return numbers[np.minimum((arcs["rows"][:, 0].astype(np.int64) - first) & _WRAP, len(numbers) - 1)]
