"""Grows an orbit: match, add, refit, until nothing more fits. Every kind of seed, and attribution, ends here."""

import math
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, as_int, kernel
from thor_stream.astro.motion.planets import Planets
from thor_stream.astro.vectors import dot, vector
from thor_stream.fitting.members import LONG_ARC_MEMBERS, count_nights, is_enough, keep_member, order_members
from thor_stream.fitting.nights import DECISIVE_NIGHTS, judge_nights
from thor_stream.fitting.outliers import fewest_to_keep, fit_finally, weigh_members
from thor_stream.fitting.records import ORBIT, FitLimits, Fitter, new_fitter
from thor_stream.fitting.significance import weigh
from thor_stream.linking.sky_index import SkyIndex
from thor_stream.linking.tracks.arrays import TrackBuffer, Tracks, collect_tracks, has_room, new_track_buffer, put_track
from thor_stream.linking.tracks.matching import MATCH, Gate, find_matches

_SURE_LOG_ODDS = math.log(1e4)  # matches this good are added together, without a refit between them
_MOST_REFUSALS = 3  # matches running that spoil the fit; the weaker ones after them would too
_MOST_ROUNDS = 60  # each adds at least one member, and usually all that are left
_ROOM_TO_GROW = 2**16  # members that one call can add. Room that is never written to takes no memory.
# Three nights fit many orbits: one night could be another object's that moves alike. More than this tests an orbit.
# One that is not tested is no more significant than the odds of its weakest member.
UNTESTED_NIGHTS, UNTESTED_MEMBERS = 3, 8
_LN_10 = math.log(10)

# A track this significant takes its sure members out of the search. Scrambled nights of lsst-dense give none.
SECURE_SIGNIFICANCE = 5.0
SECURE_LOG_ODDS = math.log(1e3)  # in two Rubin cones, under 1% of short arcs with such odds hold a wrong member


class StageInputs(NamedTuple):
    """What every task of a stage reads."""

    observations: np.ndarray
    planets: Planets
    limits: FitLimits
    sky: SkyIndex  # of the detections that may be taken
    explore: Gate  # while a track is too short to be an orbit
    attribute: Gate  # from then on


class Grower(NamedTuple):
    """One thread's scratch space for growing orbits."""

    sky: SkyIndex
    explore: Gate
    attribute: Gate
    orbits: np.ndarray  # the one in hand, and its state before the last addition
    matches: np.ndarray
    rows_before: np.ndarray
    refused: np.ndarray


def new_workspace(inputs: StageInputs, longest_track: int = 0) -> tuple[Fitter, Grower, TrackBuffer]:
    capacity = max(longest_track + min(len(inputs.sky.entries), _ROOM_TO_GROW), len(inputs.sky.nights))
    scratch = np.empty(2 * capacity, MATCH), np.empty(capacity, np.int32), np.empty(_MOST_ROUNDS, np.int32)
    grower = Grower(inputs.sky, inputs.explore, inputs.attribute, np.zeros(2, ORBIT), *scratch)
    return new_fitter(inputs.observations, inputs.planets, inputs.limits, capacity), grower, new_track_buffer(capacity)


@kernel
def _is_among(row: int, rows: np.ndarray, count: int) -> bool:
    for k in range(count):
        if rows[k] == row:
            return True
    return False


@kernel
def _best_match(grower: Grower, found: int, refusals: int) -> int:
    """The place of the match with the highest odds, or -1. Those that were refused before lose their odds."""
    best, best_odds = -1, -math.inf
    for place in range(found):
        match = grower.matches[place]
        if _is_among(match.row, grower.refused, refusals):
            match.log_odds, match.pinned = -math.inf, False
        if match.log_odds > best_odds:
            best, best_odds = place, match.log_odds
    return best


@kernel
def _add_matches(fitter: Fitter, grower: Grower, found: int, best: int, alone: bool) -> None:
    """Add the best match and, unless it must go `alone`, all that need no refit between them."""
    orbit = grower.orbits[0]
    for place in range(found):
        match = grower.matches[place]
        is_safe = match.log_odds >= (fitter.limits.min_log_odds if match.pinned else _SURE_LOG_ODDS)
        if (place == best or (is_safe and not alone)) and orbit.count < len(fitter.members):
            member, orbit.count = fitter.members[orbit.count], orbit.count + 1
            member.row, member.log_odds = match.row, match.log_odds
    order_members(fitter, orbit)


@kernel
def grow(fitter: Fitter, grower: Grower) -> None:
    """Add to the fitted orbit in hand whatever the index holds of the same object."""
    orbit, refusals, failures, alone = grower.orbits[0], 0, 0, False
    for _ in range(_MOST_ROUNDS):
        gate, before = grower.attribute if is_enough(fitter, orbit) else grower.explore, as_int(orbit.count)
        found = find_matches(fitter, orbit, grower.sky, gate, grower.matches, before)
        best = _best_match(grower, found, refusals)
        if best < 0:
            return
        grower.orbits[1] = orbit
        for k in range(before):
            grower.rows_before[k] = fitter.members[k].row
        _add_matches(fitter, grower, found, best, alone)
        alone = orbit.count > before + 1
        if fit_finally(fitter, orbit, before + 1):
            failures, alone = 0, False
            continue
        grower.orbits[0] = grower.orbits[1]
        for k in range(before):
            fitter.members[k].row = grower.rows_before[k]
        if not alone:
            grower.refused[refusals] = grower.matches[best].row
            refusals, failures = refusals + 1, failures + 1
            if failures == _MOST_REFUSALS:
                return


@kernel
def _drop_weakest(fitter: Fitter, orbit: Record, weakest: float) -> None:
    """In a short arc only that one goes, for the others' odds may rise without it."""
    count, orbit.count = orbit.count, 0
    for k in range(count):
        log_odds = fitter.members[k].log_odds
        if log_odds > weakest and (count <= LONG_ARC_MEMBERS or log_odds >= fitter.limits.min_log_odds):
            keep_member(fitter, orbit, k)


@kernel
def _may_have_two_solutions(fitter: Fitter, nights: int) -> bool:
    """Three nights towards the Sun can fit two distances (Charlier 1910). The search must try the other."""
    seen = fitter.observations[fitter.members[0].row]
    return nights <= UNTESTED_NIGHTS and dot(vector(seen.observer, 0), vector(seen.direction, 0)) < 0


@kernel
def finish(fitter: Fitter, orbit: Record) -> bool:
    """Fit at the final epoch, drop members that could be chance, and say whether an orbit is left."""
    limits, orbit.secure = fitter.limits, False
    while is_enough(fitter, orbit) and fit_finally(fitter, orbit, limits.min_detections):
        nights, weakest = count_nights(fitter, orbit), math.inf
        weigh_members(fitter, orbit)
        judge_nights(fitter, orbit, nights)
        for k in range(orbit.count):
            weakest = min(weakest, fitter.members[k].log_odds)
        tested = nights > UNTESTED_NIGHTS or orbit.count > UNTESTED_MEMBERS
        if weakest >= limits.min_log_odds and (tested or weakest >= limits.min_significance * _LN_10):
            weigh(fitter, orbit)
            sure = weakest >= SECURE_LOG_ODDS or nights > DECISIVE_NIGHTS or orbit.count > LONG_ARC_MEMBERS
            sure = sure and not _may_have_two_solutions(fitter, nights)
            orbit.secure = tested and sure and orbit.significance >= SECURE_SIGNIFICANCE
            return is_enough(fitter, orbit) and orbit.significance >= limits.min_significance
        _drop_weakest(fitter, orbit, weakest)
    return False


@kernel
def claim(fitter: Fitter, orbit: Record, claimed: np.ndarray) -> bool:
    """After `finish`, mark a secure track's sure members, so that this task does not find it again from each of them.

    A long arc is too dear to find again, so all of its members are marked, even if it has too few nights for an orbit.
    """
    is_long = orbit.count > LONG_ARC_MEMBERS
    for k in range(orbit.count):
        claimed[fitter.members[k].row] |= is_long or (orbit.secure and fitter.members[k].log_odds >= SECURE_LOG_ODDS)
    return orbit.secure


@kernel
def _extend_from(fitter: Fitter, grower: Grower, tracks: Tracks, first: int, buffer: TrackBuffer) -> int:
    orbit, start = grower.orbits[0], 0
    for number in range(len(tracks.orbits)):
        count = tracks.orbits[number].count
        if number >= first:
            if not has_room(buffer, fitter):
                return number
            grower.orbits[0] = tracks.orbits[number]
            for k in range(count):
                fitter.members[k] = tracks.members[start + k]
            order_members(fitter, orbit)
            fitted = orbit.count >= 3 and fit_finally(fitter, orbit, fewest_to_keep(fitter, orbit))
            if fitted:
                grow(fitter, grower)
            if not (fitted and finish(fitter, orbit)):
                orbit.count = 0
            put_track(buffer, fitter, orbit)
        start += count
    return len(tracks.orbits)


def extend_tracks(inputs: StageInputs, tracks: Tracks) -> Tracks:
    """Refit and grow each track. One that is no longer an orbit keeps its place, with no members."""
    fitter, grower, buffer = new_workspace(inputs, int(tracks.orbits["count"].max(initial=0)))
    return collect_tracks(buffer, len(tracks.orbits), lambda first: _extend_from(fitter, grower, tracks, first, buffer))
