"""Tracks that start from two fast pairs, of nights a few days apart.

Chance gives so many fast pairs that one alone is seldom worth following. But carry two of one object to the time
halfway between them, and they meet, whatever its distance and acceleration. An index of those places finds the few that
do, and only they are ranged.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, as_int, kernel
from thor_stream.astro.constants import DEGREE
from thor_stream.astro.vectors import Vector, blend, cross, dot, minus, norm, put, widened
from thor_stream.fitting.records import ORBIT, Fitter
from thor_stream.linking.run import Run
from thor_stream.linking.search.pairs.fast import Listing, list_fast_pairs
from thor_stream.linking.search.pairs.leads import LEAD, Lookout, new_lookout, odds_of
from thor_stream.linking.search.pairs.ranging import ESTIMATE, update, viewpoint_of
from thor_stream.linking.search.pairs.tracklets import (
    INVERSE_DISTANCES,
    LAYER,
    PARTNER,
    Partners,
    Tracklet,
    describe_partner,
    lay_out_layers,
    start_in_layer,
    weigh_layers,
)
from thor_stream.linking.search.pairs.trials import Trial, hold_nights, new_trial, seed_from_trial, try_lead
from thor_stream.linking.search.pairs.visits import count_visits
from thor_stream.linking.sky_index import SkyIndex, box_around, count_runs, index_directions, run_in_box
from thor_stream.linking.tracks.arrays import TrackBuffer, Tracks, collect_tracks, has_room, joined, put_track
from thor_stream.linking.tracks.growth import StageInputs, new_workspace

# How far apart two pairs of one object may be. Most of it is Earth's spin, seen at a distance that is only guessed.
_MISS_SHARE, _MISS_RATE = 0.06, 0.03 * DEGREE  # halfway: a share of the way travelled, and so much more a day
_TURN_SHARE, _TURN_PER_DAY = 0.02, 0.025 * DEGREE  # in the rate across the track, likewise
_SPEEDING, _SPEEDING_PER_DAY = 0.15, 0.25  # in the logarithm of the rate
_SIGMAS, _WIDEST_MAG = 3.0, 1.0
_LEAST_LAYER_SHARE = 0.02
_HEADINGS = 12  # the index has a part for each, by the latitude of a pair's pole
_MOST_VISITS = 8  # with more in a night, an object has a tracklet that is sure enough alone
_MOST_ENTRIES = 1000  # that a pair looks through for one night
_GAP_POWER = 4  # chance meetings grow by this power of the days between two nights, and so do the pairs' least odds
_WORK = ("pair_looks", "pair_entries", "pair_meetings", "pair_trials", "skipped_swamped")
_MEETINGS, _TRIALS, _SWAMPED = range(2, len(_WORK))


class MeetingSearch(NamedTuple):
    partners: Partners
    most_pairs: int  # for each detection
    most_nights: int  # between two pairs
    least_odds: float  # of any step, once the two are joined


class _Arrivals(NamedTuple):
    """The later night's pairs, in the order of an index of where they were at the time of meeting."""

    pairs: np.ndarray
    places: SkyIndex
    night: int


class _Scratch(NamedTuple):
    partner: np.ndarray
    layers: np.ndarray
    estimates: np.ndarray  # as a layer starts it, and with the other pair
    lead: np.ndarray
    rows: np.ndarray
    trial: Trial
    orbits: np.ndarray


@kernel
def _place_of(pair: Record, days: float) -> Vector:
    direction, angle = widened(pair.direction), pair.rate * days
    return blend(math.cos(angle), direction, math.sin(angle), cross(widened(pair.pole), direction))


@kernel
def _range_both(lookout: Lookout, tracklet: Tracklet, other: Record, rule: Partners, scratch: _Scratch) -> float:
    """Leave on trial the estimate of the layer that best joins two pairs, with its lead. Returns their odds."""
    observations, view, partner, best = lookout.observations, tracklet.viewpoint, scratch.partner[0], 0.0
    describe_partner(partner, view, observations[tracklet.rows[0]], observations[tracklet.rows[1]])
    lay_out_layers(view, rule, scratch.layers)
    total, joint = weigh_layers(partner, scratch.layers), scratch.estimates[1]
    for number in range(len(scratch.layers)):
        if scratch.layers[number].odds < _LEAST_LAYER_SHARE * total:
            continue
        start_in_layer(scratch.estimates[0], view, partner, scratch.layers, number)
        lead_odds = odds_of(scratch.estimates[0], view, tracklet.v_mag, observations[other.rows[0]])
        if lead_odds > 0:
            scratch.estimates[1] = scratch.estimates[0]
            update(joint, view, observations[other.rows[0]])
            joint.odds = lead_odds
            odds = odds_of(joint, view, tracklet.v_mag, observations[other.rows[1]])
            if odds > best:
                best, scratch.trial.estimates[0], scratch.lead[0].odds = odds, scratch.estimates[0], lead_odds
    return best


@kernel
def _try_meeting(
    fitter: Fitter, lookout: Lookout, pair: Record, other: Record, night: int, search: MeetingSearch, scratch: _Scratch
) -> bool:
    """Whether the orbit in hand is now worth a fit. `night` is that of the other pair."""
    scratch.rows[0], scratch.rows[1], anchor = pair.rows[0], pair.rows[1], lookout.observations[pair.rows[0]]
    v_mag, lead, orbit = np.float64(pair.v_mag), scratch.lead[0], scratch.orbits[0]
    tracklet = Tracklet(viewpoint_of(anchor), scratch.rows, as_int(anchor.night), v_mag, True, search.least_odds)
    if lookout.claimed[pair.rows[0]] or lookout.claimed[other.rows[0]]:
        return False
    lookout.work[_MEETINGS] += 1
    if _range_both(lookout, tracklet, other, search.partners, scratch) < search.least_odds:
        return False
    lookout.work[_TRIALS] += 1
    lead.row, lead.night = other.rows[0], night
    hold_nights(lookout, tracklet, scratch.trial)
    if not try_lead(fitter, orbit, lookout, tracklet, lead, scratch.trial):
        return False
    seed_from_trial(fitter, orbit, tracklet, as_int(lead.row), scratch.trial)
    lookout.claimed[pair.rows[0]] = lookout.claimed[other.rows[0]] = True  # a long tracklet holds many pairs
    return True


@kernel
def _move_alike(pair: Record, other: Record, days: float, turn: float) -> bool:
    apart = minus(widened(pair.pole), widened(other.pole))
    if dot(apart, apart) > (turn + _SIGMAS * other.rate_sigma / pair.rate) ** 2:
        return False
    noise = _SIGMAS * (pair.rate_sigma + other.rate_sigma)
    fastest = min(pair.rate, other.rate) * math.exp(_SPEEDING + _SPEEDING_PER_DAY * days) + noise
    return max(pair.rate, other.rate) <= fastest and not abs(pair.v_mag - other.v_mag) > _WIDEST_MAG


@kernel
def _heading(pole_z: float) -> int:
    return int(min(max((pole_z + 1) * (_HEADINGS / 2), 0.0), _HEADINGS - 1.0))


@kernel
def _carry(pairs: np.ndarray, days: float, places: np.ndarray, headings: np.ndarray) -> None:
    for k in range(len(pairs)):
        put(places[k], 0, _place_of(pairs[k], days))
        headings[k] = _heading(np.float64(pairs[k].pole[2]))


@kernel
def _meet_one(
    fitter: Fitter,
    lookout: Lookout,
    pair: Record,
    days: float,
    later: _Arrivals,
    search: MeetingSearch,
    scratch: _Scratch,
) -> bool:
    """Whether any of the later pairs gives a seed with this one, which is `days` from the time of meeting."""
    place, gap, noise = _place_of(pair, days), 2 * days, _SIGMAS * pair.rate_sigma
    miss = gap * (_MISS_SHARE * pair.rate + _MISS_RATE + noise)
    turn = _TURN_SHARE + (_TURN_PER_DAY * gap + noise) / pair.rate
    box, looked = box_around(place, miss, miss), 0
    for heading in range(_heading(pair.pole[2] - turn), _heading(pair.pole[2] + turn) + 1):
        for run in range(count_runs(box)):
            start, stop = run_in_box(later.places, heading, box, run)
            looked += stop - start
            if looked > _MOST_ENTRIES:
                lookout.work[_SWAMPED] += 1
                return False
            for k in range(start, stop):
                if (
                    _move_alike(pair, later.pairs[k], gap, turn)
                    and norm(minus(widened(later.places.entries[k].direction), place)) <= miss
                    and _try_meeting(fitter, lookout, pair, later.pairs[k], later.night, search, scratch)
                ):
                    return True
    return False


@kernel
def _meet_from(
    fitter: Fitter,
    lookout: Lookout,
    pairs: np.ndarray,
    days: float,
    later: _Arrivals,
    search: MeetingSearch,
    scratch: _Scratch,
    buffer: TrackBuffer,
) -> int:
    """Returns how many of the pairs there was room for."""
    for number in range(len(pairs)):
        if not has_room(buffer, fitter):
            return number
        if _meet_one(fitter, lookout, pairs[number], days, later, search, scratch):
            put_track(buffer, fitter, scratch.orbits[0])
    return len(pairs)


def _least_odds(search: MeetingSearch, gap_days: float) -> float:
    """Of a pair."""
    return search.partners.least_odds * float(max(gap_days, 1)) ** _GAP_POWER


def _arrivals(pairs: np.ndarray, days: float, night: int) -> _Arrivals:
    directions, headings = np.empty((len(pairs), 3)), np.empty(len(pairs), np.int64)
    _carry(pairs, days, directions, headings)
    places = index_directions(directions, headings, _HEADINGS)
    return _Arrivals(np.take(pairs, places.entries["row"]), places, night)


def meet(
    shared: tuple[StageInputs, MeetingSearch, dict[int, np.ndarray]], nights: list[int]
) -> tuple[Tracks, dict[str, int]]:
    """Seeds, yet to be fitted, from the pairs of two of the index's nights, and counts of the work done."""
    inputs, search, pairs = shared
    gap = float(np.ptp(inputs.sky.mjd_tdb[nights]))
    least_odds = _least_odds(search, gap)
    earlier, later = (np.compress(pairs[night]["odds"] >= least_odds, pairs[night]) for night in nights)
    arrivals = _arrivals(later, -gap / 2, nights[1])
    fitter, _, buffer = new_workspace(inputs)
    lookout = new_lookout(inputs.observations, inputs.sky, len(_WORK))
    scratch = _Scratch(
        partner=np.empty(1, PARTNER),
        layers=np.empty(len(INVERSE_DISTANCES), LAYER),
        estimates=np.empty(2, ESTIMATE),
        lead=np.zeros(1, LEAD),
        rows=np.empty(2, np.int64),
        trial=new_trial(len(inputs.sky.nights)),
        orbits=np.zeros(1, ORBIT),
    )

    def meet_from(first: int) -> int:
        return first + _meet_from(fitter, lookout, earlier[first:], gap / 2, arrivals, search, scratch, buffer)

    return collect_tracks(buffer, len(earlier), meet_from), dict(zip(_WORK, lookout.work.tolist()))


def search_meetings(run: Run, search: MeetingSearch, index: SkyIndex, fresh_nights: np.ndarray) -> Tracks:
    """The tracks with two fast pairs in an index, of which one is from a fresh night."""
    dates, inputs = index.nights["night"], run.inputs(index)
    gaps, fresh = dates - dates[:, None], np.isin(dates, fresh_nights)
    may_meet = (gaps != 0) & (abs(gaps) <= search.most_nights) & (fresh | fresh[:, None])
    couples = np.argwhere(may_meet & (gaps > 0)).tolist()
    shortest = {night: abs(gaps[night, others]).min() for night, others in enumerate(may_meet) if others.any()}
    tasks = [(night, search.partners._replace(least_odds=_least_odds(search, gap))) for night, gap in shortest.items()]
    often_seen = count_visits(index, len(inputs.observations)) > _MOST_VISITS
    listing = Listing(inputs.observations, inputs.planets, index, search.most_pairs, often_seen)
    pairs = dict(zip(shortest, run.map(list_fast_pairs, listing, tasks)))
    results = run.map(meet, (inputs, search, pairs), [[a, b] for a, b in couples if len(pairs[a]) and len(pairs[b])])
    run.counts.update(sum((Counter(work) for _, work in results), Counter(fast_pairs=sum(map(len, pairs.values())))))
    return run.extend(joined(seeds for seeds, _ in results), index)
