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
from thor_stream.astro.observers import observer_km
from thor_stream.astro.photometry import v_minus_h
from thor_stream.vetting.members import Members, ranges

# A shadow stays this near a much brighter object, or within one image of any object.
_SHADOW_ARCSEC, _SHADOW_CONTRAST_MAG, _SAME_IMAGE_ARCSEC, _SHADOW_SHARE = 20.0, 1.5, 1.0, 0.8
# An offset is fixed if it scatters by no more than this many of the follower's residuals, and a share of its length.
_FIXED_SIGMAS, _LEAST_SIGMA_ARCSEC, _DISTORTION = 3.0, 0.1, 0.0005
# Any leader may be this near. One that is brighter may be further off, the more so the brighter it is.
_PEER_ARCSEC, _WIDE_ARCSEC, _WIDEST_ARCSEC, _LEAST_CONTRAST_MAG = 60.0, 500.0, 3600.0, 0.5
_USUAL_ALIKE = 4  # in the main belt. Distant objects all move nearly alike, so among them the offset must be shorter.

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
    """Of two that are equally bright, the higher leads. A catalogue object's is infinite. One of NaN never leads."""


class _Pairs(NamedTuple):
    follower: np.ndarray
    leader: np.ndarray
    contrast_mag: np.ndarray
    """How much brighter the leader is."""
    alike: np.ndarray
    """How many objects near the follower have about its rate."""

    def only(self, chosen: np.ndarray) -> "_Pairs":
        return _Pairs(*(field[chosen] for field in self))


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
    screened = [_screen(bodies, judged[days == day], day) for day in np.unique(days)]
    if not sum(len(pairs.follower) for pairs in screened):
        return []
    pairs = _Pairs(*map(np.concatenate, zip(*screened)))
    order = np.lexsort((-pairs.contrast_mag, pairs.follower))
    ranked = pairs.follower[order]
    pairs = pairs.only(order[np.arange(len(order)) - np.searchsorted(ranked, ranked) < _MOST_LEADERS])

    rows, pair = ranges(starts[pairs.follower], stops[pairs.follower])
    offsets = _offsets_arcsec(bodies, pairs.leader[pair], members.linkages.iloc[rows])
    is_shadow, is_fixed, length = _judge(pairs, offsets, pair, rms_arcsec[pairs.follower])
    found = np.flatnonzero(is_shadow | is_fixed)
    found = found[np.unique(pairs.follower[found], return_index=True)[1]]
    measured = np.where(np.isnan(bodies.h_mag[pairs.follower] + bodies.h_mag[pairs.leader]), 0.0, pairs.contrast_mag)
    return [(pairs.follower[k], pairs.leader[k], _worded(is_fixed[k], length[k], measured[k])) for k in found]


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
    return cKDTree(np.nan_to_num(points), balanced_tree=False)


def _screen(bodies: Bodies, followers: np.ndarray, day: float) -> _Pairs:
    behind = _view(bodies, followers, day)
    tree, alike, parts = _tree(behind), np.zeros(len(followers)), [(followers[:0], followers[:0], *np.empty((3, 0)))]
    possible = np.flatnonzero((np.abs(bodies.mjd_tdb - day) < _LEADER_DAYS) & ~np.isnan(bodies.rank))
    for start in range(0, len(possible), _LEADERS_PER_CHUNK):
        leaders = possible[start : start + _LEADERS_PER_CHUNK]
        ahead = _view(bodies, leaders, day)
        found = tree.sparse_distance_matrix(_tree(ahead), 1.0, output_type="ndarray")
        i, j = (found[side][followers[found["i"]] != leaders[found["j"]]] for side in "ij")
        apart = np.linalg.norm(behind.direction[i] - ahead.direction[j], axis=1)
        drift = np.linalg.norm(_across(behind.rate[i] - ahead.rate[j], behind.direction[i]), axis=1)
        alike += np.bincount(i[drift < _SCREEN_SAME_RATE], minlength=len(followers))
        # Without magnitudes a catalogue object is taken to be the brighter, since it was found first.
        contrast = behind.v_mag[i] - ahead.v_mag[j]
        contrast = np.where(np.isnan(contrast), _SHADOW_CONTRAST_MAG * np.isinf(bodies.rank[leaders[j]]), contrast)
        outranks = (bodies.rank[leaders[j]] > bodies.rank[followers[i]]) & (contrast > -_LEAST_CONTRAST_MAG)
        kept = ((contrast >= _LEAST_CONTRAST_MAG) | outranks) & ((apart < _SCREEN_NEAR) | (drift < _SCREEN_SAME_RATE))
        parts.append((i[kept], leaders[j[kept]], contrast[kept], apart[kept], drift[kept]))
    i, leader, contrast, apart, drift = map(np.concatenate, zip(*parts))
    pairs = _Pairs(followers[i], leader, contrast, alike[i])
    may_shadow = (apart < _SCREEN_NEAR) & (contrast >= _SHADOW_CONTRAST_MAG)
    may_be_fixed = (drift < _SCREEN_SAME_RATE) & ((apart - _SCREEN_NEAR) / ARCSEC <= _widest_offset_arcsec(pairs))
    return pairs.only(may_shadow | may_be_fixed)


def _widest_offset_arcsec(pairs: _Pairs) -> np.ndarray:
    """So short that few objects lie within it which are as bright as the leader and might move alike by chance."""
    by_contrast = _WIDE_ARCSEC * 10 ** (pairs.contrast_mag / 5) * (pairs.contrast_mag >= _LEAST_CONTRAST_MAG)
    by_company = _WIDEST_ARCSEC * _USUAL_ALIKE / np.maximum(pairs.alike, _USUAL_ALIKE)
    return np.maximum(np.minimum(by_contrast, by_company), _PEER_ARCSEC)


def _offsets_arcsec(bodies: Bodies, leader: np.ndarray, seen: pd.DataFrame) -> np.ndarray:
    """East and north from each leader to a detection, as one complex number."""
    when, where = seen["mjd_utc"].to_numpy(float), seen["observatory"].to_numpy()
    ra_deg, dec_deg = sky_positions(
        bodies.states[leader], bodies.mjd_tdb[leader], when, where, geocentric_km=observer_km(seen)
    )
    east = ((seen["ra_deg"].to_numpy(float) - ra_deg + 180) % 360 - 180) * np.cos(np.radians(dec_deg))
    return 3600 * (east + 1j * (seen["dec_deg"].to_numpy(float) - dec_deg))


def _judge(
    pairs: _Pairs, offsets: np.ndarray, pair: np.ndarray, rms_arcsec: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whether each pair is a shadow, whether its offset is fixed, and the length of its mean offset."""

    def means(values: np.ndarray) -> np.ndarray:
        return np.bincount(pair, values) / np.bincount(pair)

    reach = np.where(pairs.contrast_mag >= _SHADOW_CONTRAST_MAG, _SHADOW_ARCSEC, _SAME_IMAGE_ARCSEC)
    mean = means(offsets.real) + 1j * means(offsets.imag)
    scatter, length = np.sqrt(means(np.abs(offsets - mean[pair]) ** 2) / 2), np.abs(mean)
    distortion = _DISTORTION * length * (pairs.alike <= _USUAL_ALIKE)
    allowed = _FIXED_SIGMAS * np.fmax(rms_arcsec, _LEAST_SIGMA_ARCSEC) + distortion
    is_fixed = (scatter <= allowed) & (length <= _widest_offset_arcsec(pairs))
    return means(np.abs(offsets) <= reach[pair]) >= _SHADOW_SHARE, is_fixed, length
