"""Grows an orbit: match, add, refit, until nothing more fits. Every kind of seed, and attribution, ends here."""

import math
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, as_int, kernel
from thor_stream.astro.motion.planets import Planets
from thor_stream.fitting.members import add_member, count_nights, holds_exposure, is_enough, remove_member
from thor_stream.fitting.nights import DECISIVE_NIGHTS, judge_nights
from thor_stream.fitting.outliers import fewest_to_keep, fit
from thor_stream.fitting.records import ORBIT, FitLimits, Fitter, new_fitter
from thor_stream.fitting.significance import weigh
from thor_stream.linking.sky_index import SkyIndex
from thor_stream.linking.tracks.arrays import TrackBuffer, Tracks, collect_tracks, has_room, new_track_buffer, put_track
from thor_stream.linking.tracks.matching import MATCH, Gate, best_match, find_matches

_SURE_LOG_ODDS = math.log(1e4)  # matches this good are added together, without a refit between them
_MOST_REFUSALS = 3  # matches running that spoil the fit; the weaker ones after them would too
_MOST_ROUNDS = 60  # each adds at least one member, and usually all that are left
_ROOM_TO_GROW = 1024  # members that one call can add
# Three nights fit many orbits: one night could be another object's that moves alike. More than this tests an orbit.
# One that is not tested is no more significant than the odds of its weakest member.
UNTESTED_NIGHTS, UNTESTED_MEMBERS = 3, 8
_LN_10 = math.log(10)

# A track this significant takes its sure members out of the search.
SECURE_SIGNIFICANCE = 5.0
SECURE_LOG_ODDS = math.log(1e3)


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
    added: np.ndarray
    refused: np.ndarray


def new_workspace(inputs: StageInputs, longest_track: int = 0) -> tuple[Fitter, Grower, TrackBuffer]:
    capacity = max(longest_track + _ROOM_TO_GROW, len(inputs.sky.nights))
    added, refused = np.empty(_ROOM_TO_GROW, np.int32), np.empty(_MOST_ROUNDS, np.int32)
    matches = np.empty(capacity + _ROOM_TO_GROW, MATCH)
    grower = Grower(inputs.sky, inputs.explore, inputs.attribute, np.zeros(2, ORBIT), matches, added, refused)
    return new_fitter(inputs.observations, inputs.planets, inputs.limits, capacity), grower, new_track_buffer(capacity)


@kernel
def _is_among(row: int, rows: np.ndarray, count: int) -> bool:
    for k in range(count):
        if rows[k] == row:
            return True
    return False


@kernel
def _add_best(fitter: Fitter, grower: Grower, found: int, refusals: int, alone: bool) -> int:
    """Add the best match, and all sure ones unless it must go `alone`. One for each exposure."""
    orbit, added = grower.orbits[0], 0
    while orbit.count < len(fitter.members) and added < len(grower.added):
        place = best_match(grower.matches, found)
        if place < 0 or (added > 0 and (alone or grower.matches[place].log_odds < _SURE_LOG_ODDS)):
            break
        row = as_int(grower.matches[place].row)
        grower.matches[place].log_odds = -math.inf
        if not holds_exposure(fitter, orbit, row) and not _is_among(row, grower.refused, refusals):
            add_member(fitter, orbit, row)
            grower.added[added] = row
            added += 1
    return added


@kernel
def grow(fitter: Fitter, grower: Grower) -> None:
    """Add to the fitted orbit in hand whatever the index holds of the same object."""
    orbit, refusals, failures, alone = grower.orbits[0], 0, 0, False
    for _ in range(_MOST_ROUNDS):
        gate = grower.attribute if is_enough(fitter, orbit) else grower.explore
        found = find_matches(fitter, orbit, grower.sky, gate, grower.matches)
        grower.orbits[1] = orbit
        added = _add_best(fitter, grower, found, refusals, alone)
        if added == 0:
            return
        if fit(fitter, orbit, orbit.epoch, orbit.count):
            failures = 0
            continue
        for k in range(added):
            remove_member(fitter, orbit, grower.added[k])
        grower.orbits[0] = grower.orbits[1]
        alone = True
        if added == 1:
            grower.refused[refusals] = grower.added[0]
            refusals, failures = refusals + 1, failures + 1
            if failures == _MOST_REFUSALS:
                return


@kernel
def _weakest(fitter: Fitter, orbit: Record) -> Record:
    weakest = fitter.members[0]
    for k in range(1, orbit.count):
        if fitter.members[k].log_odds < weakest.log_odds:
            weakest = fitter.members[k]
    return weakest


@kernel
def finish(fitter: Fitter, orbit: Record) -> bool:
    """Fit at the final epoch, drop members that could be chance, and say whether an orbit is left."""
    while is_enough(fitter, orbit):
        first = fitter.observations[fitter.members[0].row].mjd_tdb
        last = fitter.observations[fitter.members[orbit.count - 1].row].mjd_tdb
        # A long arc is integrated to each new night, so its epoch is kept at its end.
        epoch = last if last - first > fitter.limits.n_body_arc_days else (first + last) / 2
        if not fit(fitter, orbit, epoch, fitter.limits.min_detections):
            return False
        nights, limits = count_nights(fitter, orbit), fitter.limits
        judge_nights(fitter, orbit, nights)
        weakest, tested = _weakest(fitter, orbit), nights > UNTESTED_NIGHTS or orbit.count > UNTESTED_MEMBERS
        if weakest.log_odds >= limits.min_log_odds and (tested or weakest.log_odds >= limits.min_significance * _LN_10):
            weigh(fitter, orbit)
            sure = weakest.log_odds >= SECURE_LOG_ODDS or nights > DECISIVE_NIGHTS
            orbit.secure = tested and sure and orbit.significance >= SECURE_SIGNIFICANCE
            return is_enough(fitter, orbit) and orbit.significance >= limits.min_significance
        remove_member(fitter, orbit, weakest.row)
    return False


@kernel
def claim(fitter: Fitter, orbit: Record, claimed: np.ndarray) -> bool:
    """Mark a secure track's members, so that this task does not find it again from each of them."""
    if not orbit.secure:
        return False
    for k in range(orbit.count):
        claimed[fitter.members[k].row] |= fitter.members[k].log_odds >= SECURE_LOG_ODDS
    return True


@kernel
def _extend_from(fitter: Fitter, grower: Grower, tracks: Tracks, first: int, buffer: TrackBuffer) -> int:
    orbit, start = grower.orbits[0], 0
    for number in range(len(tracks.orbits)):
        count = tracks.orbits[number].count
        if number >= first:
            if not has_room(buffer, fitter):
                return number
            grower.orbits[0] = tracks.orbits[number]
            orbit.count = 0
            for k in range(start, start + count):
                add_member(fitter, orbit, tracks.members[k].row)
            fitted = count >= 3 and fit(fitter, orbit, orbit.epoch, fewest_to_keep(fitter, orbit))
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
