"""Test orbits through same-night pairs.

A pair fixes a position and a rate. Each layer of distance then makes it a test orbit with a covariance, which says
where on other nights the object could be. A detection there gives a full orbit to grow. Every linkage of five
detections on fewer than five nights holds a pair, so this search spares the Hough transform its costliest case.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, as_int, kernel
from thor_stream.astro.constants import DEGREE, GM_SUN
from thor_stream.astro.vectors import dot, minus, norm, step, vector
from thor_stream.fitting.correction import Prior, correct
from thor_stream.fitting.initial import seed_from_ranges
from thor_stream.fitting.members import add_member, same_exposure
from thor_stream.fitting.odds import log_brightness_odds
from thor_stream.fitting.outliers import measure_brightness
from thor_stream.fitting.records import ORBIT, Fitter
from thor_stream.linking.sky_index import SkyIndex, box_around, count_runs, run_in_box
from thor_stream.linking.tracks.arrays import BY_PAIR, TrackBuffer, Tracks, collect_tracks, has_room, put_track
from thor_stream.linking.tracks.growth import Grower, StageInputs, claim, finish, grow, new_workspace
from thor_stream.linking.tracks.matching import MATCH, Gate, best_match, match_site_night, predict

_SHORT_GAP_DAYS = 0.01  # a shorter gap measures the rate poorly
_MOST_PRIOR_CHI2 = 14.0  # a retrograde parabolic orbit gives about 9
_MOST_LEAD_CHI2 = 40.0
_LOG_RETRY = 2.0  # a lead that failed in one layer is less likely to serve in the next
_LEAD_GATE = Gate(sigmas=3.7, min_log_odds=-7.0, slack=0.03, widest=0.1)  # a pair predicts poorly, so it is wide
_MOST_DOUBT = 30.0
_WORK = ("pairs", "pair_trials", "skipped_pairs", "set_aside_pairs")
_PAIRS, _TRIALS, _SKIPPED, _SET_ASIDE = range(4)


class PairSearch(NamedTuple):
    layers: np.ndarray  # the inverse distance of each, its sigma, and the log of its weight
    max_rate: float  # radians a day
    most_partners: int  # for each detection
    most_trials: int  # for each pair
    max_days: float  # from a pair to its leads
    gate: Gate
    full_effort_chance: float = math.inf  # a pair that chance gives more often than this gets less work


class PairPass(NamedTuple):
    nearest_au: float
    max_rate_deg_day: float
    partners: int  # for each detection
    trials: int  # for each pair


def pair_search(plan: PairPass, max_days: float, effort: float = 1.0) -> PairSearch:
    """Layers are evenly spaced in the logarithm of distance, but for the farthest: out there little depends on it."""
    inner = np.geomspace(0.25, 1 / plan.nearest_au, round(math.log(4 / plan.nearest_au) / math.log(1.9)) + 1)
    far, near = np.transpose(list(pairwise([0.004, 0.02, 0.08, *inner])))
    in_belt = (near > 0.3) & (far < 1.2)
    layers = np.column_stack([(far + near) / 2, (near - far) / 4, np.where(in_belt, 0.0, -2.0)])
    return PairSearch(
        layers, plan.max_rate_deg_day * DEGREE, plan.partners, math.ceil(plan.trials * effort), max_days, _LEAD_GATE
    )


class _Scratch(NamedTuple):
    fresh: np.ndarray
    claimed: np.ndarray
    partners: np.ndarray
    seeds: np.ndarray  # one orbit for each layer
    leads: np.ndarray  # matches on other nights, tagged with their layers
    work: np.ndarray


@kernel
def _find_partners(fitter: Fitter, index: SkyIndex, row: int, search: PairSearch, scratch: _Scratch) -> int:
    """Later detections of the same night that are within reach. The nearer, the likelier to be the same object."""
    anchor, found = fitter.observations[row], 0
    direction = vector(anchor.direction, 0)
    for site_night in range(len(index.site_nights)):
        last = fitter.observations[index.site_nights[site_night].last_row]
        if index.site_nights[site_night].night != anchor.night or last.mjd_tdb <= anchor.mjd_tdb:
            continue
        noise = 6 * index.site_nights[site_night].sigma
        reach = search.max_rate * (last.mjd_tdb - anchor.mjd_tdb) + noise
        box = box_around(direction, reach, reach)
        for run in range(count_runs(box)):
            start, stop = run_in_box(index, site_night, box, run)
            for number in range(start, stop):
                entry = index.entries[number]
                days = entry.days + (index.mjd_tdb[site_night] - anchor.mjd_tdb)
                offset = minus(vector(entry.direction, 0), direction)
                if days < 1e-6 or dot(offset, offset) > (search.max_rate * days + noise) ** 2:
                    continue
                if scratch.claimed[entry.row] or same_exposure(anchor, fitter.observations[entry.row]):
                    continue
                if found == len(scratch.partners):
                    scratch.work[_SET_ASIDE] += 1
                    continue
                scratch.partners[found].row = entry.row
                scratch.partners[found].log_odds = -(norm(offset) + noise) * max(1.0, (_SHORT_GAP_DAYS / days) ** 2)
                found += 1
    return found


@kernel
def _could_move_so(a: Record, b: Record, layer: np.ndarray) -> bool:
    """Whether the pair's speed across the sky is within twice the circular speed anywhere in a layer."""
    days, out = b.mjd_tdb - a.mjd_tdb, vector(a.direction, 0)
    carried = minus(vector(b.observer, 0), vector(a.observer, 0))
    carried = step(carried, -dot(carried, out), out)
    moved = minus(vector(b.direction, 0), out)
    nearest, farthest = 1 / (layer[0] + 2 * layer[1]), 1 / (layer[0] - 2 * layer[1])
    distance = min(max(-dot(carried, moved) / (dot(moved, moved) + 1e-30), nearest), farthest)
    across = norm(step(carried, distance, moved)) - 5 * distance * (a.sigma_east + b.sigma_east)
    return across <= 2 * days * math.sqrt(GM_SUN / norm(step(vector(a.observer, 0), nearest, out)))


@kernel
def _start_pair(fitter: Fitter, orbit: Record, first: int, second: int) -> None:
    orbit.count, orbit.seeded_by = 0, BY_PAIR
    add_member(fitter, orbit, first)
    add_member(fitter, orbit, second)


@kernel
def _seed_layer(fitter: Fitter, orbit: Record, first: int, second: int, layer: np.ndarray) -> bool:
    a, b = fitter.observations[first], fitter.observations[second]
    if not _could_move_so(a, b, layer):
        return False
    _start_pair(fitter, orbit, first, second)
    seed_from_ranges(orbit, a, 1 / layer[0], b, 1 / layer[0])
    if not correct(fitter, orbit, a.mjd_tdb, Prior(layer[0], layer[1], 0.8, 0.35)):
        return False
    measure_brightness(fitter, orbit)
    return orbit.prior_chi2 + orbit.chi2 <= _MOST_PRIOR_CHI2


@kernel
def _find_leads(fitter: Fitter, index: SkyIndex, first: int, second: int, search: PairSearch, scratch: _Scratch) -> int:
    """Detections on other nights that fit the pair in some layer. An old pair has already met the old ones."""
    night, found = fitter.observations[first].night, 0
    is_fresh = scratch.fresh[first] or scratch.fresh[second]
    for layer in range(len(search.layers)):
        seed = scratch.seeds[layer]
        if not _seed_layer(fitter, seed, first, second, search.layers[layer]):
            continue
        for site_night in range(len(index.site_nights)):
            about = index.site_nights[site_night]
            if 0 < abs(about.night - night) <= search.max_days and (is_fresh or about.fresh):
                predict(fitter, seed, index, site_night, site_night + 1)
                found = match_site_night(fitter, seed.h_mag, index, site_night, search.gate, scratch.leads, found)
        for place in range(found):
            lead = scratch.leads[place]
            if lead.tag < 0:
                lead.tag, lead.log_odds = layer, lead.log_odds - seed.prior_chi2 / 2 + search.layers[layer, 2]
                if scratch.claimed[lead.row] or not (is_fresh or scratch.fresh[lead.row]):
                    lead.log_odds = -math.inf
    return found


@kernel
def _discount(leads: np.ndarray, found: int, row: int, log_factor: float) -> None:
    for place in range(found):
        if leads[place].row == row:
            leads[place].log_odds -= log_factor


@kernel
def _scaled_to_pair(search: PairSearch, a: Record, b: Record) -> PairSearch:
    """The search cut down for a doubtful pair. At high rates nearly every detection has some partner by chance."""
    offset = minus(vector(a.direction, 0), vector(b.direction, 0))
    chance = math.exp(b.log_density - log_brightness_odds(b, a.v_mag)) * math.pi * dot(offset, offset)
    doubt, gate = max(chance / search.full_effort_chance, 1.0), search.gate
    stricter = Gate(gate.sigmas, gate.min_log_odds + 2 * math.log(doubt), gate.slack, gate.widest)
    trials = int(search.most_trials / doubt) if doubt < _MOST_DOUBT else 0
    return PairSearch(search.layers, search.max_rate, search.most_partners, trials, search.max_days, stricter, math.inf)


@kernel
def _follow_pair(
    fitter: Fitter, grower: Grower, first: int, second: int, search: PairSearch, scratch: _Scratch, buffer: TrackBuffer
) -> None:
    """Grow an orbit from each lead, the likeliest first, until one is secure."""
    orbit, search = grower.orbits[0], _scaled_to_pair(search, fitter.observations[first], fitter.observations[second])
    if search.most_trials == 0:
        scratch.work[_SKIPPED] += 1
        return
    found = _find_leads(fitter, grower.sky, first, second, search, scratch)
    for _ in range(search.most_trials):
        place = best_match(scratch.leads, found)
        if place < 0:
            return
        if not has_room(buffer, fitter):
            break
        scratch.work[_TRIALS] += 1
        lead = scratch.leads[place]
        lead.log_odds = -math.inf
        _discount(scratch.leads, found, as_int(lead.row), _LOG_RETRY)
        grower.orbits[0] = scratch.seeds[lead.tag]
        _start_pair(fitter, orbit, first, second)
        add_member(fitter, orbit, as_int(lead.row))
        # Three detections hardly fix the distance, so the layer still holds it, though more loosely.
        prior = Prior(search.layers[lead.tag, 0], 2 * search.layers[lead.tag, 1], 0.8, 0.8)
        if not correct(fitter, orbit, orbit.epoch, prior) or orbit.chi2 + orbit.prior_chi2 > _MOST_LEAD_CHI2:
            continue
        measure_brightness(fitter, orbit)
        grow(fitter, grower)
        if finish(fitter, orbit):
            put_track(buffer, fitter, orbit)
            if claim(fitter, orbit, scratch.claimed):
                return
            for k in range(orbit.count):
                _discount(scratch.leads, found, as_int(fitter.members[k].row), math.inf)
    scratch.work[_SKIPPED] += best_match(scratch.leads, found) >= 0


@kernel
def _search_from(
    fitter: Fitter,
    grower: Grower,
    anchors: np.ndarray,
    first: int,
    search: PairSearch,
    scratch: _Scratch,
    buffer: TrackBuffer,
) -> int:
    for number in range(first, len(anchors)):
        row = as_int(anchors[number])
        if 2 * buffer.filled[0] > len(buffer.orbits) or 4 * buffer.filled[1] > len(buffer.members):
            return number
        found = 0 if scratch.claimed[row] else _find_partners(fitter, grower.sky, row, search, scratch)
        for _ in range(min(found, search.most_partners)):
            partner = scratch.partners[best_match(scratch.partners, found)]
            partner.log_odds = -math.inf
            scratch.work[_PAIRS] += 1
            _follow_pair(fitter, grower, row, as_int(partner.row), search, scratch, buffer)
            if scratch.claimed[row]:
                break
        else:
            scratch.work[_SKIPPED] += max(found - search.most_partners, 0)
    return len(anchors)


def search_pairs(
    shared: tuple[StageInputs, np.ndarray, PairSearch], anchors: np.ndarray
) -> tuple[Tracks, dict[str, int]]:
    """The tracks that start from pairs whose earlier detection is among the anchors, and counts of the work done."""
    inputs, fresh, search = shared
    fitter, grower, buffer = new_workspace(inputs)
    claimed, seeds = np.zeros(len(inputs.observations), bool), np.zeros(len(search.layers), ORBIT)
    scratch = _Scratch(fresh, claimed, np.empty(1024, MATCH), seeds, np.empty(1024, MATCH), np.zeros(4, np.int64))
    tracks = collect_tracks(
        buffer, len(anchors), lambda n: _search_from(fitter, grower, anchors, n, search, scratch, buffer)
    )
    return tracks, dict(zip(_WORK, scratch.work.tolist()))
