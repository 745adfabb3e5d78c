"""Finds tracks that keep company with another object: the debris of its subtraction, its ghost, or itself again.

A tree of positions and rates pairs each orbit with the few that move beside it. Those pairs alone are tested, by
holding the follower's detections against the leader's ephemeris. So a leader need not have been detected at all.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from thor_stream.astro.constants import ARCSEC, DEGREE
from thor_stream.astro.ephemeris import sky_positions
from thor_stream.astro.motion.encounters import geocentric
from thor_stream.astro.motion.propagation import propagate
from thor_stream.astro.photometry import v_minus_h
from thor_stream.vetting.members import Members, ranges

# A shadow stays this near a much brighter object, or within one image of any object.
_SHADOW_ARCSEC, _SHADOW_CONTRAST_MAG, _SAME_IMAGE_ARCSEC, _SHADOW_SHARE = 20.0, 1.5, 1.0, 0.8
# An offset is fixed if it scatters by no more than this many of the follower's residuals, and a share of its length.
_FIXED_SIGMAS, _LEAST_SIGMA_ARCSEC, _DISTORTION = 3.0, 0.1, 0.0005
# Beyond the first of these offsets a leader must be brighter, and beyond the second ever more so. That keeps the
# number of possible leaders small, and with it the chance that one happens to move alike.
_PEER_ARCSEC, _WIDE_ARCSEC, _LEAST_CONTRAST_MAG = 60.0, 500.0, 0.5

# The screen compares fitted orbits on one day. A false orbit's wrong parallax may move it by minutes of arc.
_EPOCH_STEP_DAYS = 6.0
_SCREEN_REACH, _SCREEN_NEAR = 1.25 * DEGREE, 300 * ARCSEC
_SCREEN_RATE, _SCREEN_SAME_RATE = 35 * ARCSEC, 6 * ARCSEC  # per day
_FAST_RATE = 0.25 * DEGREE  # above this, the tolerances grow with the rate
_LEADER_DAYS = 48.0  # from its epoch, over which two-body motion serves the screen
_LEADERS_PER_CHUNK = 200_000
_MOST_LEADERS = 8  # for each follower: the brightest


class Bodies(NamedTuple):
    states: np.ndarray
    mjd_tdb: np.ndarray
    h_mag: np.ndarray
    rank: np.ndarray
    """Of two that are equally bright, the higher leads. One of NaN never leads."""


class _View(NamedTuple):
    """From the geocentre."""

    direction: np.ndarray
    rate: np.ndarray
    v_mag: np.ndarray


def find_followers(
    bodies: Bodies, judged: np.ndarray, members: Members, rms_arcsec: np.ndarray
) -> list[tuple[int, int, str]]:
    """The follower, its leader and how it follows, in words that end where the leader's name goes.

    The first of `bodies` are the orbits of `members`, and `judged` are rows of those.
    """
    starts, stops = members.recent()
    judged = judged[starts[judged] < stops[judged]]
    first, last = members.mjd_utc[starts[judged]], members.mjd_utc[stops[judged] - 1]
    days = _EPOCH_STEP_DAYS * np.round(np.maximum((first + last) / 2, last - _EPOCH_STEP_DAYS) / _EPOCH_STEP_DAYS)
    pairs = [pair for day in np.unique(days) for pair in _screen(bodies, judged[days == day], day)]
    if not sum(len(follower) for follower, _, _ in pairs):
        return []
    follower, leader, contrast = map(np.concatenate, zip(*pairs))
    order = np.lexsort((-contrast, follower))
    order = order[np.arange(len(order)) - np.searchsorted(follower[order], follower[order]) < _MOST_LEADERS]
    follower, leader, contrast = follower[order], leader[order], contrast[order]

    rows, pair = ranges(starts[follower], stops[follower])
    offsets = _offsets_arcsec(bodies, leader[pair], members.linkages.iloc[rows])
    is_shadow, is_fixed, length = _judge(offsets, pair, contrast, rms_arcsec[follower])
    found = np.flatnonzero(is_shadow | is_fixed)
    found = found[np.unique(follower[found], return_index=True)[1]]
    return [(follower[k], leader[k], _worded(is_fixed[k], length[k], contrast[k])) for k in found]


def _worded(is_fixed: bool, length_arcsec: float, contrast_mag: float) -> str:
    place = f"keeps a fixed offset of {length_arcsec:.0f} arcsec from" if is_fixed and length_arcsec > 3 else "shadows"
    return f"{contrast_mag:.1f} mag fainter, it {place}" if contrast_mag >= _LEAST_CONTRAST_MAG else place


def _view(bodies: Bodies, rows: np.ndarray, day: float) -> _View:
    states = propagate(bodies.states[rows], bodies.mjd_tdb[rows], np.array([day]), n_body=False)[:, 0]
    relative = geocentric(states, np.array([day]))
    distance = np.linalg.norm(relative[:, :3], axis=1, keepdims=True)
    direction = relative[:, :3] / distance
    rate = _across(relative[:, 3:], direction) / distance
    speed = np.maximum(np.linalg.norm(rate, axis=1, keepdims=True) / _FAST_RATE, 1.0)
    v_mag = bodies.h_mag[rows] + v_minus_h(states[:, :3], relative[:, :3])
    return _View(direction, rate * (1 + np.log(speed)) / speed, v_mag)


def _across(vectors: np.ndarray, direction: np.ndarray) -> np.ndarray:
    return vectors - direction * np.einsum("ni,ni->n", vectors, direction)[:, None]


def _tree(view: _View) -> cKDTree:
    points = np.hstack([view.direction / _SCREEN_REACH, view.rate / _SCREEN_RATE])
    return cKDTree(np.nan_to_num(points), balanced_tree=False, compact_nodes=False)


def _screen(bodies: Bodies, followers: np.ndarray, day: float) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Followers, the leaders that move beside them, and how many magnitudes brighter those are."""
    behind = _view(bodies, followers, day)
    tree, pairs = _tree(behind), []
    possible = np.flatnonzero((np.abs(bodies.mjd_tdb - day) < _LEADER_DAYS) & ~np.isnan(bodies.rank))
    for start in range(0, len(possible), _LEADERS_PER_CHUNK):
        leaders = possible[start : start + _LEADERS_PER_CHUNK]
        ahead = _view(bodies, leaders, day)
        found = tree.sparse_distance_matrix(_tree(ahead), 1.0, output_type="ndarray")
        i, j = found["i"], found["j"]
        contrast = np.nan_to_num(behind.v_mag[i] - ahead.v_mag[j])
        outranks = (bodies.rank[leaders[j]] > bodies.rank[followers[i]]) & (contrast > -_LEAST_CONTRAST_MAG)
        leads = (contrast >= _LEAST_CONTRAST_MAG) | outranks
        i, j, contrast = i[leads], j[leads], contrast[leads]
        apart = np.linalg.norm(behind.direction[i] - ahead.direction[j], axis=1)
        drift = np.linalg.norm(_across(behind.rate[i] - ahead.rate[j], behind.direction[i]), axis=1)
        may_shadow = (apart < _SCREEN_NEAR) & (contrast >= _SHADOW_CONTRAST_MAG)
        may_be_fixed = (drift < _SCREEN_SAME_RATE) & (contrast >= _contrast_needed((apart - _SCREEN_NEAR) / ARCSEC))
        kept = may_shadow | may_be_fixed
        pairs.append((followers[i[kept]], leaders[j[kept]], contrast[kept]))
    return pairs


def _contrast_needed(offset_arcsec: np.ndarray) -> np.ndarray:
    wide = 5 * np.log10(np.maximum(offset_arcsec / _WIDE_ARCSEC, 1))
    return np.where(offset_arcsec > _PEER_ARCSEC, np.maximum(wide, _LEAST_CONTRAST_MAG), -np.inf)


def _offsets_arcsec(bodies: Bodies, leader: np.ndarray, seen: pd.DataFrame) -> np.ndarray:
    """East and north from each leader to a detection, as one complex number."""
    ra_deg, dec_deg = sky_positions(
        bodies.states[leader], bodies.mjd_tdb[leader], seen["mjd_utc"].to_numpy(float), seen["observatory"].to_numpy()
    )
    east = ((seen["ra_deg"].to_numpy(float) - ra_deg + 180) % 360 - 180) * np.cos(np.radians(dec_deg))
    return 3600 * (east + 1j * (seen["dec_deg"].to_numpy(float) - dec_deg))


def _judge(
    offsets: np.ndarray, pair: np.ndarray, contrast: np.ndarray, rms_arcsec: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whether each pair is a shadow, whether its offset is fixed, and the length of its mean offset."""

    def means(values: np.ndarray) -> np.ndarray:
        return np.bincount(pair, values) / np.bincount(pair)

    reach = np.where(contrast >= _SHADOW_CONTRAST_MAG, _SHADOW_ARCSEC, _SAME_IMAGE_ARCSEC)
    mean = means(offsets.real) + 1j * means(offsets.imag)
    scatter, length = np.sqrt(means(np.abs(offsets - mean[pair]) ** 2) / 2), np.abs(mean)
    allowed = _FIXED_SIGMAS * np.fmax(rms_arcsec, _LEAST_SIGMA_ARCSEC) + _DISTORTION * length
    is_fixed = (scatter <= allowed) & (contrast >= _contrast_needed(length))
    return means(np.abs(offsets) <= reach[pair]) >= _SHADOW_SHARE, is_fixed, length
