"""Finds tracks that share their motion with a crowd, as bad pixels do while the pointing drifts.

Real objects in one field also move alike, but their rates are spread evenly at the scale of the errors. A crowd is
a spike: most of the tracks that move roughly like one of its members move exactly like it.
"""

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from thor_stream.astro.frames import directions

_FEWEST_OTHERS = 4
_FIELD_DEG = 10.0  # the widest cameras
_SAME_RATE_ARCSEC_DAY, _SAME_RATE_SHARE = 0.4, 0.002  # for position errors, and for the distortion of the field
_ROUGHLY = 10.0  # times that tolerance
_SPIKE_SHARE = 0.6
_WITHIN_DAYS = 30.0


def find_crowds(tracks: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """For each track, how many others are in its crowd, and the row of one of them. Zeros where there is no crowd."""
    sizes, others = np.zeros((2, len(tracks)), dtype=np.intp)
    names = ("seen_mjd_utc", "seen_ra_deg", "seen_dec_deg", "ra_rate_deg_day", "dec_rate_deg_day")
    values = tracks[list(names)].to_numpy(float)
    rows = np.flatnonzero(np.isfinite(values).all(axis=1))
    if len(rows) <= _FEWEST_OTHERS:
        return sizes, others
    mjd, ra_deg, dec_deg, ra_rate, dec_rate = values[rows].T
    place = np.column_stack([directions(ra_deg, dec_deg) / np.radians(_FIELD_DEG), mjd / _WITHIN_DAYS])
    # A drift of the mount turns the field about the pole. A drift within the camera slides it.
    for east_rate in (ra_rate, ra_rate * np.cos(np.radians(dec_deg))):
        motion = _in_tolerances(3600 * np.column_stack([east_rate, dec_rate]))
        members, size, other = _spikes(place, motion)
        sizes[rows[members]], others[rows[members]] = size, rows[other]
    return sizes, others


def _in_tolerances(rates_arcsec_day: np.ndarray) -> np.ndarray:
    """Rates, squeezed so that a difference of one is the tolerance, whatever the speed."""
    speed = np.maximum(np.linalg.norm(rates_arcsec_day, axis=1, keepdims=True), 1e-9)
    return rates_arcsec_day / speed * np.log1p(speed * _SAME_RATE_SHARE / _SAME_RATE_ARCSEC_DAY) / _SAME_RATE_SHARE


def _spikes(place: np.ndarray, motion: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    exact = _tree(np.hstack([place, motion]))
    distances, nearest = exact.query(exact.data, k=_FEWEST_OTHERS + 1, distance_upper_bound=1.0)
    rows = np.flatnonzero(np.isfinite(distances[:, -1]))
    if not len(rows):
        return rows, rows, rows
    rough = _tree(np.hstack([place, motion / _ROUGHLY]))
    alike, roughly_alike = (
        tree.query_ball_point(tree.data[rows], 1.0, return_length=True) - 1 for tree in (exact, rough)
    )
    is_spike = alike >= _SPIKE_SHARE * roughly_alike
    cores, sizes = rows[is_spike], alike[is_spike]
    if not len(cores):
        return cores, cores, cores
    # The errors put a few members of a crowd just outside it.
    distances, core = _tree(exact.data[cores]).query(exact.data, distance_upper_bound=2.0)
    rows = np.flatnonzero(np.isfinite(distances))
    other = cores[core[rows]]
    return rows, sizes[core[rows]], np.where(other == rows, nearest[rows, 1], other)


def _tree(points: np.ndarray) -> cKDTree:
    return cKDTree(points, balanced_tree=False)
