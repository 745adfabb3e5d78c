"""Tracks that start from a pair of detections, as a rule of one night.

A pair fixes a position and a rate. Each layer of distance then says where on other nights the object could be, and
each detection there narrows that down. Every step has its odds of being right, and none is taken whose odds are below
the pass's least. So effort follows yield: a doubtful pair, or one in a crowded field, is followed only a little way.
"""

from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, as_int, kernel
from thor_stream.fitting.outliers import fit
from thor_stream.fitting.records import Fitter
from thor_stream.linking.search.pairs.leads import ENTRIES, LEAD, LOOKS, Lookout, find_leads, likeliest, new_lookout
from thor_stream.linking.search.pairs.ranging import ESTIMATE, Viewpoint, viewpoint_of
from thor_stream.linking.search.pairs.tracklets import (
    INVERSE_DISTANCES,
    LAYER,
    PARTNER,
    Partners,
    Tracklet,
    find_partners,
    lay_out_layers,
    odds_on_line,
    start_in_layer,
    weigh_layers,
)
from thor_stream.linking.search.pairs.trials import Trial, hold_nights, new_trial, seed_from_trial, try_lead
from thor_stream.linking.search.pairs.visits import count_visits
from thor_stream.linking.search.regions import Region, in_pool_rows
from thor_stream.linking.tracks.arrays import TrackBuffer, Tracks, collect_tracks, has_room, put_track
from thor_stream.linking.tracks.growth import Grower, claim, finish, grow, new_workspace

_MOST_PARTNERS, _MOST_LEADS, _MOST_IN_TRACKLET = 256, 512, 8
_MOST_STALE_PAIRS = 2  # for a detection: they are followed again every night
_UNSEEN_POWER = 1.5  # a tracklet's odds fall by this power of the visits that there are for each two of its own
_MOST_EXPLAINED = 100.0  # odds; even a sure tracklet may have a wrong member
_REMEMBERED = 2**16  # sets of rows: each is met again from its other leads, layers and tracklets
_RETRY = 0.5  # a lead that failed in one layer is less likely to serve in the next
_DOUBT = 10.0  # a third detection on its line may raise a pair's odds from this far below the least

# Each anchor adds its allowance to a balance, and its work is taken off. A debt raises the least odds until paid.
_ENTRIES_PER_LOOK, _LOOKS_PER_FIT = 30, 100  # that cost as much
_MOST_CREDIT, _DEBT_PER_DECADE = 3000, 200  # in allowances

_DONE = ("pair_looks", "pair_entries", "pair_partners", "pairs", "pair_trials", "pair_fits")
_WORK = (*_DONE, "skipped_pairs", "skipped_swamped", "skipped_weak_leads", "set_aside_pairs")
_PARTNERS, _PAIRS, _TRIALS, _FITS, _SKIPPED, _SWAMPED, _THRIFTY, _SET_ASIDE = range(2, len(_WORK))


class PairSearch(NamedTuple):
    partners: Partners
    least_odds: float  # of any step
    stale_factor: float  # raises that for a pair which earlier runs have tried
    most_pairs: int  # for each detection
    most_trials: int  # for each pair
    max_days: float  # from a pair to its leads
    allowance: float  # of looks for each anchor


class _Scratch(NamedTuple):
    fresh: np.ndarray
    tracklet_of: np.ndarray  # for each row, a number that it shares with the others of a tracklet that was followed
    visits: np.ndarray  # for each row
    explained: np.ndarray  # for each row, the odds of the likeliest tracklet that has held it
    partners: np.ndarray
    layers: np.ndarray
    tracklet: np.ndarray  # the rows of the one in hand
    estimates: np.ndarray  # one for each layer
    leads: np.ndarray
    trial: Trial
    fitted: np.ndarray  # digests of the latest sets of rows whose fit converged, each at its own remainder
    balance: np.ndarray  # one number, in allowances


@kernel
def _gather_tracklet(anchor: int, place: int, found: int, scratch: _Scratch) -> tuple[int, int, float]:
    """Join to a pair the partners on its line. Returns their number in all, the last of them, and the odds gained."""
    partners, last, gain, size = scratch.partners, place, 1.0, 2
    scratch.tracklet[0], scratch.tracklet[1], partners[place].odds = anchor, partners[place].row, 0.0
    for other in range(found):
        odds = odds_on_line(partners[last], partners[other]) if other != place else 0.0
        if odds > 0:
            partners[other].odds, gain = 0.0, min(gain * odds, 1e12)
            last = other if partners[other].days > partners[last].days else last
            scratch.tracklet_of[partners[other].row] = scratch.tracklet_of[partners[place].row] = anchor + 1
            size = min(size + 1, len(scratch.tracklet))
            scratch.tracklet[size - 1] = partners[other].row
    return size, last, gain


@kernel
def _against_rivals(odds: float, size: int, end: int, scratch: _Scratch) -> float:
    """The odds of the tracklet in hand, less for the visits that missed it and for other tracklets of its ends."""
    anchor = scratch.tracklet[0]
    odds *= min((2 * (size - 1) / scratch.visits[anchor]) ** _UNSEEN_POWER, 1.0)
    rivals = (1 + scratch.explained[anchor]) * (1 + scratch.explained[end])
    for row in scratch.tracklet[:size]:
        scratch.explained[row] = min(max(scratch.explained[row], odds), _MOST_EXPLAINED)
    return odds / rivals


@kernel
def _list_leads(lookout: Lookout, tracklet: Tracklet, end: Record, search: PairSearch, scratch: _Scratch) -> int:
    """Start an estimate in each likely layer, and find its leads. An old tracklet has already met the old ones."""
    found, nights = 0, lookout.sky.nights
    hold_nights(lookout, tracklet, scratch.trial)
    for number in range(len(scratch.layers)):
        if scratch.layers[number].odds < tracklet.least_odds:
            continue
        estimate = scratch.estimates[number]
        start_in_layer(estimate, tracklet.viewpoint, end, scratch.layers, number)
        for night in range(len(nights)):
            if (
                not scratch.trial.held[night]
                and abs(nights[night].night - tracklet.night) <= search.max_days
                and (tracklet.fresh or nights[night].fresh)
            ):
                found = find_leads(lookout, tracklet, estimate, night, tracklet.least_odds, scratch.leads, found)
    return found


@kernel
def _digest(fitter: Fitter, orbit: Record) -> int:
    digest = 0
    for member in fitter.members[: orbit.count]:
        digest = (digest * 1_000_003 + member.row + 1) % 4_000_000_000_039
    return digest


@kernel
def _discount(leads: np.ndarray, found: int, row: int, factor: float) -> None:
    for place in range(found):
        if leads[place].row == row:
            leads[place].odds *= factor


@kernel
def _follow(
    fitter: Fitter,
    grower: Grower,
    lookout: Lookout,
    tracklet: Tracklet,
    found: int,
    search: PairSearch,
    scratch: _Scratch,
    buffer: TrackBuffer,
) -> None:
    """Try each lead, the likeliest first, until one gives a secure orbit."""
    orbit = grower.orbits[0]
    for _ in range(search.most_trials):
        place = likeliest(scratch.leads, found)
        if place < 0:
            return
        if not has_room(buffer, fitter):
            break
        lookout.work[_TRIALS] += 1
        lead, row = scratch.leads[place], as_int(scratch.leads[place].row)
        scratch.trial.estimates[0] = scratch.estimates[lead.layer]
        promising = try_lead(fitter, orbit, lookout, tracklet, lead, scratch.trial)
        lead.odds = 0.0
        _discount(scratch.leads, found, row, _RETRY)
        digest = _digest(fitter, orbit)
        if not promising or scratch.fitted[digest % _REMEMBERED] == digest:
            continue
        lookout.work[_FITS] += 1
        seed_from_trial(fitter, orbit, tracklet, row, scratch.trial)
        if not fit(fitter, orbit, orbit.epoch, max(orbit.count - 2, 4)):
            continue
        scratch.fitted[digest % _REMEMBERED] = digest
        grow(fitter, grower)
        if finish(fitter, orbit):
            put_track(buffer, fitter, orbit)
            if claim(fitter, orbit, lookout.claimed):
                return
            for k in range(orbit.count):
                _discount(scratch.leads, found, as_int(fitter.members[k].row), 0.0)
    lookout.work[_SKIPPED] += likeliest(scratch.leads, found) >= 0


@kernel
def _weigh_partners(lookout: Lookout, row: int, view: Viewpoint, search: PairSearch, scratch: _Scratch) -> int:
    anchor, factor = lookout.observations[row], 1.0 if scratch.fresh[row] else search.stale_factor
    found = find_partners(
        lookout.observations, lookout.sky, anchor, view, search.partners, factor, lookout.claimed, scratch.partners
    )
    lookout.work[_SWAMPED if search.partners.fewest_nights else _SET_ASIDE] += found > len(scratch.partners)
    lookout.work[_PARTNERS] += found
    found = min(found, len(scratch.partners))
    if found:
        lay_out_layers(view, search.partners, scratch.layers)
    for partner in scratch.partners[:found]:
        followed = scratch.tracklet_of[row] > 0 and scratch.tracklet_of[row] == scratch.tracklet_of[partner.row]
        partner.odds = 0.0 if followed else weigh_layers(partner, scratch.layers)
    return found


@kernel
def _search_anchor(
    fitter: Fitter,
    grower: Grower,
    lookout: Lookout,
    row: int,
    search: PairSearch,
    scratch: _Scratch,
    buffer: TrackBuffer,
) -> None:
    anchor = fitter.observations[row]
    view = viewpoint_of(anchor)
    found, pairs = _weigh_partners(lookout, row, view, search, scratch), 0
    thrift = 10 ** (max(-scratch.balance[0], 0.0) / _DEBT_PER_DECADE)
    lookout.work[_THRIFTY] += thrift > 1
    while not lookout.claimed[row]:
        place = likeliest(scratch.partners, found)
        if place < 0 or scratch.partners[place].odds < search.partners.least_odds / _DOUBT:
            return
        if pairs == search.most_pairs:
            lookout.work[_SKIPPED] += 1
            return
        odds = scratch.partners[place].odds
        size, last, gain = _gather_tracklet(row, place, found, scratch)
        end = scratch.partners[last]
        fresh = scratch.fresh[row] or scratch.fresh[end.row]
        least_odds = search.least_odds * thrift * (1.0 if fresh else search.stale_factor)
        odds = _against_rivals(odds * gain, size, as_int(end.row), scratch)
        if odds < least_odds or (pairs >= _MOST_STALE_PAIRS and not fresh):
            continue
        # As shares of all that the tracklet could be, chance included.
        share = odds / (1 + odds) / weigh_layers(end, scratch.layers)
        for layer in scratch.layers:
            layer.odds *= share
        v_mag = (np.float64(anchor.v_mag) + fitter.observations[end.row].v_mag) / 2
        tracklet = Tracklet(view, scratch.tracklet[:size], as_int(anchor.night), v_mag, fresh, least_odds)
        pairs, lookout.work[_PAIRS] = pairs + 1, lookout.work[_PAIRS] + 1
        leads = _list_leads(lookout, tracklet, end, search, scratch)
        _follow(fitter, grower, lookout, tracklet, leads, search, scratch, buffer)


@kernel
def _cost(work: np.ndarray) -> float:
    return work[LOOKS] + work[ENTRIES] / _ENTRIES_PER_LOOK + work[_FITS] * _LOOKS_PER_FIT


@kernel
def _search_from(
    fitter: Fitter,
    grower: Grower,
    lookout: Lookout,
    anchors: np.ndarray,
    search: PairSearch,
    scratch: _Scratch,
    buffer: TrackBuffer,
) -> int:
    """Returns how many of the anchors there was room for."""
    for number in range(len(anchors)):
        if 2 * buffer.filled[0] > len(buffer.orbits) or 4 * buffer.filled[1] > len(buffer.members):
            return number
        if not lookout.claimed[anchors[number]]:
            before = _cost(lookout.work)
            _search_anchor(fitter, grower, lookout, anchors[number], search, scratch, buffer)
            spent = min((_cost(lookout.work) - before) / search.allowance, _DEBT_PER_DECADE / 2)
            scratch.balance[0] = min(scratch.balance[0] + 1 - spent, _MOST_CREDIT)
    return len(anchors)


def search_pairs(search: PairSearch, region: Region) -> tuple[Tracks, dict[str, int]]:
    """The tracks that start from pairs whose earlier detection is among the anchors, and counts of the work done."""
    inputs, rows = region.inputs, len(region.fresh)
    fitter, grower, buffer = new_workspace(inputs)
    lookout = new_lookout(inputs.observations, inputs.sky, len(_WORK))
    scratch = _Scratch(
        fresh=region.fresh,
        tracklet_of=np.zeros(rows, np.int32),
        visits=count_visits(inputs.sky, rows),
        explained=np.zeros(rows, np.float32),
        partners=np.empty(_MOST_PARTNERS, PARTNER),
        layers=np.empty(len(INVERSE_DISTANCES), LAYER),
        tracklet=np.empty(_MOST_IN_TRACKLET, np.int64),
        estimates=np.empty(len(INVERSE_DISTANCES), ESTIMATE),
        leads=np.empty(_MOST_LEADS, LEAD),
        trial=new_trial(len(inputs.sky.nights)),
        fitted=np.zeros(_REMEMBERED, np.int64),
        balance=np.full(1, float(_MOST_CREDIT)),
    )

    def search_from(first: int) -> int:
        return first + _search_from(fitter, grower, lookout, region.anchors[first:], search, scratch, buffer)

    tracks = collect_tracks(buffer, len(region.anchors), search_from)
    return in_pool_rows(tracks, region), dict(zip(_WORK, lookout.work.tolist()))
