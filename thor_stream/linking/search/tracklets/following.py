"""Follows an arc to other nights, by a depth-first search of its tree of hypotheses (Reid 1979, IEEE TAC 24, 843).

A hypothesis is the arc in one layer of distance, with some candidates taken. Its odds against chance rise or fall with
each. It is followed while those odds, over one plus the odds of the best hypothesis so far, are above the pass's
least. So a doubtful tracklet, or one in a crowded field, is followed only a little way. A hypothesis with detections
enough is fitted, and a likely one with too few is kept as an arc, for a later night to extend.
"""

import math
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, as_int, kernel
from thor_stream.astro.vectors import norm
from thor_stream.fitting.initial import seed_from_ranges
from thor_stream.fitting.members import add_member, same_exposure
from thor_stream.fitting.outliers import fit
from thor_stream.fitting.records import Fitter
from thor_stream.linking.arcs import ANY_LAYER, ARC, MOST_IN_ARC
from thor_stream.linking.search.budget import STEPS_PER_FIT, STEPS_PER_ORBIT, STEPS_PER_TRIAL, earn, price_of
from thor_stream.linking.search.regions import zeros
from thor_stream.linking.search.tracklets import layers as prior
from thor_stream.linking.search.tracklets import ranging
from thor_stream.linking.search.tracklets.candidates import (
    CANDIDATE,
    Lookout,
    Seeker,
    Sky,
    aim,
    find_candidates,
    new_nights,
)
from thor_stream.linking.search.tracklets.pairing import likeliest
from thor_stream.linking.tracks.arrays import (
    BY_PAIR,
    TrackBuffer,
    Tracks,
    collect_tracks,
    has_room,
    put_track,
    stacked,
)
from thor_stream.linking.tracks.growth import Grower, StageInputs, claim, finish, grow, new_workspace

# A level of the search: the hypothesis that has taken so many candidates.
_LEVEL = np.dtype(
    [
        ("row", "i8"),  # the last that it took
        ("night", "i8"),
        ("found", "i8"),  # its own candidates
        ("above", "f8"),  # the best odds on the way to it
        ("below", "f8"),  # and among the hypotheses that came of it
    ]
)
_DEEPEST, _MOST_CANDIDATES, _MOST_NEARBY = 24, 256, 4096
_ODDS_TO_FIT = (0.03, 3.0, 1000.0)  # with enough detections for an orbit; with fewer, on three nights; and on two
_SURE_ODDS = 1000.0  # to fit without looking further
_LEAST_GAIN = 0.1  # candidates that lower the odds by more would be dropped from the orbit
_MOST_RIVALRY = 100.0  # odds; even a sure hypothesis may hold another object's tracklet
_NEAR_GAMMA = 3.0  # per au
_ODDS_TO_KEEP = 8.0  # times the pass's least
_REMEMBERED = 2**16  # sets of rows: each is met again from its other candidates, layers and tracklets


class Following(NamedTuple):
    least_odds: float
    most_trials: int  # for each arc
    max_days: float  # from a tracklet to its first candidate
    farthest_au: float = math.inf  # from the Sun


class _Tree(NamedTuple):
    layers: np.ndarray
    roots: np.ndarray  # an estimate for each layer
    levels: np.ndarray
    estimates: np.ndarray  # for each level
    candidates: np.ndarray  # likewise
    met: np.ndarray  # digests of the latest sets of rows that were fitted or kept, each at its own remainder
    kept: np.ndarray  # arcs
    filled: np.ndarray  # their number


class _Shop(NamedTuple):
    """Where a hypothesis becomes an orbit."""

    fitter: Fitter
    grower: Grower
    buffer: TrackBuffer


@kernel
def _plant(lookout: Lookout, seeker: Seeker, arc: Record, rule: Following, least_odds: float, tree: _Tree) -> int:
    """Start an estimate in each layer that could have odds enough, with the arc's other nights. Returns the best."""
    observations, anchor, layers, best = lookout.observations, seeker.anchor, tree.layers[0], 0
    end, is_longer = ranging.sighting_of(anchor, observations[arc.rows[1]]), arc.count > arc.size
    rate = math.sqrt(end.x**2 + end.y**2) / abs(end.days)
    variance = ranging.variance_of(observations[arc.rows[0]], rate) + ranging.variance_of(
        observations[arc.rows[1]], rate
    )
    prior.lay_out_layers(anchor, rule.farthest_au, layers)
    scale = arc.probability / prior.weigh_layers(end, variance, layers)
    for k in range(prior.LAYERS):
        root, layers.odds[k] = tree.roots[k], layers.odds[k] * scale
        root.odds = 0.0
        if k == arc.layer or (
            arc.layer == ANY_LAYER and (k >= prior.FIRST_NEAR if is_longer else layers.odds[k] >= least_odds)
        ):
            prior.start_in_layer(root, anchor, end, variance, layers, k, prior.MOST_WIDENING if is_longer else 1.0)
        for row in arc.rows[arc.size : arc.count]:
            root.odds = ranging.odds_with(root, anchor, seeker.v_mag, observations[row]) if root.odds > 0 else 0.0
            if root.odds > 0:
                ranging.update(root, anchor, observations[row])
        best = k if root.odds > tree.roots[best].odds else best
    return best


@kernel
def _hold(lookout: Lookout, sky: Sky, seeker: Seeker, arc: Record, max_days: float) -> int:
    """Count the arc's detections on each night, and return its nights. Those over `max_days` away are closed."""
    nights = 0
    for night in range(len(sky.indexed.nights)):
        held = 0
        for row in arc.rows[: arc.count]:
            held += lookout.observations[row].night == sky.indexed.nights[night].night
        nights += held > 0
        seeker.held[night] = held + 2 * (abs(sky.indexed.mjd_tdb[night] - seeker.anchor.mjd_tdb) > max_days)
    return nights


@kernel
def _row_of(arc: Record, tree: _Tree, number: int) -> int:
    """Of a hypothesis: the arc's rows come first, and then one for each level."""
    return as_int(arc.rows[number]) if number < arc.count else tree.levels[number - arc.count + 1].row


@kernel
def _is_new(arc: Record, tree: _Tree, count: int, remember: bool) -> bool:
    digest = 0
    for number in range(count):
        digest += (_row_of(arc, tree, number) + 1) * 2_654_435_761 % 1_000_000_007 * (_row_of(arc, tree, number) + 7)
    is_new, place = tree.met[digest % _REMEMBERED] != digest, digest % _REMEMBERED
    tree.met[place] = digest if remember else tree.met[place]
    return is_new


@kernel
def _fit(shop: _Shop, lookout: Lookout, seeker: Seeker, arc: Record, tree: _Tree, level: int) -> bool:
    """Fit and grow a hypothesis. Returns whether it gave an orbit."""
    fitter, orbit, work, estimate = shop.fitter, shop.grower.orbits[0], lookout.work[0], tree.estimates[level]
    work.pair_fits, work.balance, orbit.count = work.pair_fits + 1, work.balance - STEPS_PER_FIT, 0
    for number in range(arc.count + level):
        add_member(fitter, orbit, _row_of(arc, tree, number))
    other = lookout.observations[_row_of(arc, tree, as_int(arc.size))]
    at, distance = ranging.sighting_of(seeker.anchor, other), 1 / max(estimate.state[ranging.GAMMA], prior.LEAST_GAMMA)
    line = ranging.sight_at(ranging.loaded(estimate), seeker.anchor, at.days, at.observer).line
    seed_from_ranges(orbit, lookout.observations[arc.rows[0]], distance, other, distance * norm(line))
    orbit.seeded_by = BY_PAIR
    if not fit(fitter, orbit, orbit.epoch, max(orbit.count - 2, 4)):
        return False
    _is_new(arc, tree, arc.count + level, True)
    grow(fitter, shop.grower)
    if not finish(fitter, orbit):
        return False
    put_track(shop.buffer, fitter, orbit)
    if claim(fitter, orbit, lookout.claimed):
        earn(work, STEPS_PER_ORBIT)
    return True


@kernel
def _keep(arc: Record, tree: _Tree, level: int) -> None:
    tree.kept[tree.filled[0]] = arc
    kept, tree.filled[0] = tree.kept[tree.filled[0]], tree.filled[0] + 1
    kept.count, kept.layer = min(arc.count + level, MOST_IN_ARC), tree.estimates[level].layer
    for number in range(kept.count):
        kept.rows[number] = _row_of(arc, tree, number)


@kernel
def _take(lookout: Lookout, seeker: Seeker, tree: _Tree, level: int, candidate: Record) -> None:
    """Go down a level. The candidate is spent at the levels above, but in other layers that are about as likely."""
    parent, child, estimate = tree.levels[level - 1], tree.levels[level], tree.estimates[level]
    tree.estimates[level] = tree.roots[candidate.layer] if level == 1 else tree.estimates[level - 1]
    child.row, child.night, child.above, child.below = (
        candidate.row,
        candidate.night,
        max(parent.above, estimate.odds),
        0,
    )
    estimate.odds, child.found = candidate.odds, 0
    ranging.update(estimate, seeker.anchor, lookout.observations[child.row])
    for above in range(level):
        spent = math.inf if above else tree.estimates[1].odds * _LEAST_GAIN
        for other in tree.candidates[above, : tree.levels[above].found]:
            if other.row == child.row and (other.layer == estimate.layer or other.odds < spent):
                other.odds = 0.0


@kernel
def _is_enough(shop: _Shop, count: int, nights: int) -> bool:
    return count >= shop.fitter.limits.min_detections and nights >= shop.fitter.limits.min_nights


@kernel
def _shares_an_exposure(lookout: Lookout, arc: Record, tree: _Tree, count: int, row: int) -> bool:
    for number in range(count):
        if same_exposure(lookout.observations[_row_of(arc, tree, number)], lookout.observations[row]):
            return True
    return False


@kernel
def _may_gain_a_night(sky: Sky, seeker: Seeker, estimate: Record) -> bool:
    """An orbit's own growth reaches past an encounter that the series miss, and to the far end of a long night."""
    may = estimate.state[ranging.GAMMA] > _NEAR_GAMMA
    for night in range(len(sky.indexed.nights)):
        may |= seeker.held[night] > 0 and sky.indexed.nights[night].may_count_twice
    return may


@kernel
def _conclude(
    shop: _Shop,
    lookout: Lookout,
    sky: Sky,
    seeker: Seeker,
    arc: Record,
    tree: _Tree,
    level: int,
    nights: int,
    least_odds: float,
) -> None:
    """Fit or keep a hypothesis that has no candidate left, unless a better one came before or after it."""
    here, odds, count = tree.levels[level], tree.estimates[level].odds, arc.count + level
    if odds <= here.below or odds < _LEAST_GAIN * here.above or not _is_new(arc, tree, count, False):
        return
    is_enough, may_gain = _is_enough(shop, count, nights), _may_gain_a_night(sky, seeker, tree.estimates[level])
    least = (
        _ODDS_TO_FIT[0] if is_enough else _ODDS_TO_FIT[1] if nights > 2 else _ODDS_TO_FIT[2] if may_gain else math.inf
    )
    is_due = odds >= least and count > arc.size + 1 and has_room(shop.buffer, shop.fitter)
    if is_due and _fit(shop, lookout, seeker, arc, tree, level):
        return
    # One that falls just short of an orbit is tried again, as later orbits thin the pool and so raise its odds.
    least = _ODDS_TO_FIT[1] if is_enough else _ODDS_TO_KEEP * least_odds
    if odds >= least and (level > 0 or arc.layer == ANY_LAYER) and tree.filled[0] < len(tree.kept):
        _is_new(arc, tree, count, True)
        _keep(arc, tree, level)


@kernel
def _follow(
    shop: _Shop, lookout: Lookout, first: Sky, sky: Sky, seeker: Seeker, arc: Record, rule: Following, tree: _Tree
) -> None:
    """The arc's own candidates are sought in `first`, and all later ones in `sky`."""
    work, root = lookout.work[0], tree.levels[0]
    least_odds = rule.least_odds * price_of(work)
    work.skipped_weak_leads += least_odds > rule.least_odds
    tree.estimates[0] = tree.roots[_plant(lookout, seeker, arc, rule, least_odds, tree)]
    work.balance -= 2 * STEPS_PER_TRIAL
    if tree.estimates[0].odds < least_odds:
        return
    work.pairs, root.found, root.above, root.below = work.pairs + 1, 0, 0.0, 0.0
    aim(sky.indexed, seeker.anchor, seeker.nights)
    _hold(lookout, sky, seeker, arc, rule.max_days)
    rivalry = tree.estimates[0].odds if arc.count > arc.size else 0.0
    for estimate in tree.roots:
        if estimate.odds >= max(least_odds, _LEAST_GAIN * rivalry):
            least = least_odds * (1 + rivalry)
            root.found = find_candidates(lookout, first, seeker, estimate, least, tree.candidates[0], root.found)
    level, trials, nights = 0, 0, _hold(lookout, sky, seeker, arc, math.inf)
    while level >= 0 and not lookout.claimed[arc.rows[0]]:
        here, candidates = tree.levels[level], tree.candidates[level]
        place = likeliest(candidates, here.found)
        if (
            place >= 0
            and candidates[place].odds >= least_odds * (1 + min(rivalry, _MOST_RIVALRY))
            and trials < rule.most_trials
        ):
            candidate, count = candidates[place], arc.count + level
            if lookout.claimed[candidate.row] or _shares_an_exposure(lookout, arc, tree, count, as_int(candidate.row)):
                candidate.odds = 0.0
                continue
            level, trials, work.balance = level + 1, trials + 1, work.balance - STEPS_PER_TRIAL
            _take(lookout, seeker, tree, level, candidate)
            here, estimate = tree.levels[level], tree.estimates[level]
            nights, rivalry = nights + (seeker.held[here.night] == 0), max(rivalry, estimate.odds)
            seeker.held[here.night] += 1
            if level < _DEEPEST and not (estimate.odds >= _SURE_ODDS and _is_enough(shop, count + 1, nights)):
                least = least_odds * (1 + max(estimate.odds, min(rivalry, _MOST_RIVALRY)))
                here.found = find_candidates(lookout, sky, seeker, estimate, least, tree.candidates[level], 0)
            continue
        if level > 0 or (
            arc.count > arc.size and (arc.layer == ANY_LAYER or _is_enough(shop, as_int(arc.count), nights))
        ):
            _conclude(shop, lookout, sky, seeker, arc, tree, level, nights, least_odds)
        if level > 0:
            tree.levels[level - 1].below = max(tree.levels[level - 1].below, here.below, tree.estimates[level].odds)
            seeker.held[here.night] -= 1
            nights -= seeker.held[here.night] == 0
        level -= 1
    work.pair_trials, work.skipped_pairs = work.pair_trials + trials, work.skipped_pairs + (trials == rule.most_trials)


@kernel
def _follow_each(
    shop: _Shop, lookout: Lookout, first: Sky, sky: Sky, seeker: Seeker, arcs: np.ndarray, rule: Following, tree: _Tree
) -> int:
    """Returns how many of the arcs there was room for."""
    buffer = shop.buffer
    for number in range(len(arcs)):
        arc = arcs[number]
        if (
            max(
                2 * buffer.filled[0] / len(buffer.orbits),
                4 * buffer.filled[1] / len(buffer.members),
                2 * tree.filled[0] / len(tree.kept),
            )
            > 1
        ):
            return number
        if not (lookout.claimed[arc.rows[0]] or lookout.claimed[arc.rows[1]]):
            seen = lookout.observations[arc.rows[0]]
            v_mag = (np.float64(seen.v_mag) + lookout.observations[arc.rows[1]].v_mag) / 2
            own = Seeker(ranging.anchor_at(seen), v_mag, seeker.nights, seeker.held)
            _follow(shop, lookout, first, sky, own, arc, rule, tree)
    return len(arcs)


class Follower:
    """One task's search. `kept` gathers the arcs that it has lengthened."""

    def __init__(self, inputs: StageInputs, sky: Sky, rule: Following, work: np.ndarray) -> None:
        observations, nights = inputs.observations, len(inputs.sky.nights)
        self.sky, self.rule, self.kept = sky, rule, [np.empty(0, ARC)]
        self.lookout = Lookout(observations, zeros(len(observations), bool), np.empty(_MOST_NEARBY, np.int32), work)
        self._shop = _Shop(*new_workspace(inputs))
        self._seeker = Seeker(
            ranging.anchor_at(observations[0]), 0.0, new_nights(sky.indexed), np.empty(nights, np.int64)
        )
        self._tree = _Tree(
            layers=np.empty(1, prior.LAYERING),
            roots=np.zeros(prior.LAYERS, ranging.ESTIMATE),
            levels=np.zeros(_DEEPEST + 1, _LEVEL),
            estimates=np.empty(_DEEPEST + 1, ranging.ESTIMATE),
            candidates=np.empty((_DEEPEST + 1, _MOST_CANDIDATES), CANDIDATE),
            met=zeros(_REMEMBERED, np.int64),
            kept=np.empty(2**14, ARC),
            filled=np.zeros(1, np.int64),
        )

    def follow(self, arcs: np.ndarray, first: Sky) -> Tracks:
        """`first` holds the detections that the arcs have yet to meet."""
        shop, tree = self._shop, self._tree

        def follow_from(done: int) -> int:
            tree.filled[0] = 0
            done += _follow_each(shop, self.lookout, first, self.sky, self._seeker, arcs[done:], self.rule, tree)
            self.kept.append(stacked([tree.kept[: tree.filled[0]]], ARC))
            return done

        return collect_tracks(shop.buffer, len(arcs), follow_from)
