"""Threads tracklets that share detections into a night's whole arcs, which may curve.

The search's tracklets are short and straight. A close object's path bends with the observer's own turning, so its night
comes as several pairs, and only together do they show how close it is. Two steps that meet at a detection are threaded
if their motions agree: once within the errors, and once more allowing for a bend.
"""

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from thor_stream.astro.constants import ARCSEC, DEGREE, EARTH_RADIUS, EARTH_SPIN
from thor_stream.astro.frames import directions

_SIGMAS = 4.5
# The most that a path bends is that of a body at this distance, which closes at this speed.
_NEAREST_AU, _CLOSING_AU_DAY = 0.001, 0.015
_STRANGERS = 0.01  # a bend is tried while chance would put no more detections so near the line
_MOST_MEETING = 6  # steps at one detection that are compared with each other


def thread(detections: pd.DataFrame, owners: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The longer arcs, as a number and a row for each member. `detections` has density_per_deg2."""
    times = detections["mjd_utc"].to_numpy(float)
    order = np.lexsort((times[rows], owners))
    owners, rows = owners[order], rows[order]
    follows = np.flatnonzero(owners[1:] == owners[:-1])
    starts, ends, whose = rows[follows], rows[follows + 1], owners[follows]
    first, second, is_straight = _meetings(detections, starts, ends)
    count, found = owners.max(initial=0) + 1, []
    for turn, joins in enumerate((is_straight, np.ones_like(is_straight))):
        ones, others = whose[first[joins]], whose[second[joins]]
        groups = connected_components(coo_array((np.ones(len(ones)), (ones, others)), (count, count)), directed=False)[
            1
        ]
        is_threaded = np.isin(groups, groups[ones[ones != others]])[owners]
        members = pd.DataFrame({"group": groups[owners[is_threaded]] + turn * count, "row": rows[is_threaded]})
        members = members.drop_duplicates()
        # An object is in one place at a time.
        members = members[~members.assign(time=times[members["row"]]).duplicated(["group", "time"], keep=False)]
        found.append(members[members.groupby("group")["row"].transform("size") > 2].to_numpy(np.int64))
    return np.concatenate(found)[:, 0], np.concatenate(found)[:, 1]


def _meetings(detections: pd.DataFrame, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, ...]:
    """Pairs of steps that share a detection and agree, and whether they do so with no bend."""
    times, sites = detections["mjd_utc"].to_numpy(float), pd.factorize(detections["observatory"])[0]
    steps = np.flatnonzero(sites[starts] == sites[ends])
    at, other, step = np.append(starts[steps], ends[steps]), np.append(ends[steps], starts[steps]), np.tile(steps, 2)
    order = np.lexsort((np.abs(times[other] - times[at]), at))
    at, other, step = at[order], other[order], step[order]
    gaps = range(1, _MOST_MEETING)
    places = [np.flatnonzero((at[gap:] == at[:-gap]) & (times[other[gap:]] != times[other[:-gap]])) for gap in gaps]
    a, b = np.concatenate(places), np.concatenate([place + gap for place, gap in zip(places, gaps)])

    trios = np.column_stack([at[a], other[a], other[b]])
    trios = np.take_along_axis(trios, np.argsort(times[trios], axis=1), axis=1)
    sky = directions(*(detections[name].to_numpy(float)[trios] for name in ("ra_deg", "dec_deg")))
    before, after = np.diff(times[trios], axis=1).T
    share, chord = before / (before + after), sky[:, 2] - sky[:, 0]
    line = sky[:, 0] + share[:, None] * chord
    off_line = np.linalg.norm(np.cross(line, sky[:, 1]), axis=1)
    sigmas = detections["sigma_ra_arcsec"].to_numpy(float)[trios] * ARCSEC
    noise = _SIGMAS * np.sqrt(sigmas[:, 1] ** 2 + (sigmas[:, 0] * (1 - share)) ** 2 + (sigmas[:, 2] * share) ** 2)
    rate = np.linalg.norm(chord, axis=1) / (before + after)
    bend = (EARTH_RADIUS * EARTH_SPIN**2 + 2 * rate * _CLOSING_AU_DAY) / _NEAREST_AU * before * after / 2
    density = detections["density_per_deg2"].to_numpy(float)[trios].min(axis=1) / DEGREE**2
    agree = off_line < noise + np.minimum(bend, np.sqrt(_STRANGERS / (np.pi * density)) * np.minimum(share, 1 - share))
    return step[a[agree]], step[b[agree]], (off_line < noise)[agree]
