"""Finds the directions that lie within arcseconds of each other, among millions, by sorting."""

import numpy as np

_ZONE_STRIDE = 4.0  # more than the range of a coordinate, so that zones do not overlap in a key
_NARROWEST_ZONE = 1e-6  # radians; it keeps keys precise to a milliarcsecond
_KEY_PRECISION = 1e-8
_POINTS_AT_ONCE = 500_000


def stable_order(keys: np.ndarray) -> np.ndarray:
    """As a stable argsort, in a fraction of the time where few keys are equal."""
    order = np.argsort(keys)
    same = np.diff(keys[order]) == 0
    if same.any():
        tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
        order[tied] = order[tied][np.lexsort([order[tied], keys[order[tied]]])]
    return order


def _sorted_keys(directions: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Keys that run along thin zones of latitude, in order, and the row of each."""
    keys = np.floor(directions[:, 2] / max(radius, _NARROWEST_ZONE)) * _ZONE_STRIDE + directions[:, 0]
    order = stable_order(keys)
    return keys[order], order


def close_pairs(these: np.ndarray, those: np.ndarray, radius: float, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows of `these` and of `those` whose unit vectors are within a chord. A row is no neighbour of itself.

    In a crowd, a row is compared with `most` others in each of three zones, which bounds the work.
    """
    keys, order = _sorted_keys(those, radius)
    own_keys, own_order = (keys, order) if these is those else _sorted_keys(these, radius)
    reach, keys, found = radius + _KEY_PRECISION, np.append(keys, np.inf), [np.empty((2, 0), np.int64)]
    for start in range(0, len(these), _POINTS_AT_ONCE):
        own = own_keys[start : start + _POINTS_AT_ONCE]
        for shift in (0.0, _ZONE_STRIDE) if these is those else (-_ZONE_STRIDE, 0.0, _ZONE_STRIDE):
            places = np.arange(len(own))
            others = start + 1 + places if these is those and not shift else np.searchsorted(keys, own + shift - reach)
            for _ in range(most):
                near = np.flatnonzero(keys[others] <= own[places] + shift + reach)
                if len(near) == 0:
                    break
                places, others = places[near], others[near]
                pairs = np.stack([own_order[start + places], order[others]])
                found.append(pairs[:, np.linalg.norm(these[pairs[0]] - those[pairs[1]], axis=1) <= radius])
                others = others + 1
    pairs = np.hstack(found)
    first, second = np.hstack([pairs, pairs[::-1]]) if these is those else pairs
    return first, second
