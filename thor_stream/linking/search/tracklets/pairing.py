"""Makes tracklets: detections on one line through a night, with the probability that they are one object.

Tracklets that share a detection are rivals. One with odds o, whose ends are in tracklets of total odds A and B, has the
probability o / (1 + A + B - o). That is Fitzgerald's (1986) approximation to joint probabilistic data association.
"""

import math
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, as_int, kernel
from thor_stream.astro.constants import EARTH_RADIUS, EARTH_SPIN
from thor_stream.fitting.members import SAME_EXPOSURE_DAYS, same_exposure
from thor_stream.fitting.odds import brightness_odds
from thor_stream.linking.arcs import ANY_LAYER, ARC, MOST_IN_TRACKLET
from thor_stream.linking.search.budget import STEPS_PER_ENTRY, STEPS_PER_LOOK, STEPS_PER_PARTNER, earn, price_of
from thor_stream.linking.search.regions import zeros
from thor_stream.linking.search.tracklets.layers import (
    FIRST_NEAR,
    LAYERING,
    lay_out_layers,
    sum_of_layers,
    weigh_layers,
)
from thor_stream.linking.search.tracklets.ranging import Anchor, anchor_at, sighting_of, variance_of
from thor_stream.linking.sky_index import ZONES, SkyIndex, entries_within

PARTNER = np.dtype(
    [
        ("row", "i8"),
        ("days", "f8"),  # from the anchor
        ("x", "f8"),  # east and north of it, on the tangent plane
        ("y", "f8"),
        ("variance", "f8"),  # the sum of its own and the anchor's
        ("per_density", "f8"),  # the area of sky that holds one stranger as like in brightness
        ("odds", "f8"),  # zero once it is spent
        ("near_share", "f8"),
    ]
)

_WIDEST = 0.3  # radians from an anchor to its partner; the tangent plane serves no further
_MOST_NEARBY, _MOST_PARTNERS, _MOST_VISITS = 4096, 256, 16
_LINE_CHI2, _LEAST_ODDS_TO_JOIN = 4.0**2, 30.0  # for a third detection to be on a pair's line
_WIDEST_TURN = 0.05  # radians; a quick test that leaves room for 5 sigma
_DOUBT = 10.0  # a third detection may raise a pair's odds from this far below the least
_UNSEEN_POWER = 1.5  # a tracklet's odds fall by this power of the visits that there are for each two of its own
_MOST_RIVALRY = 100.0  # odds; even a sure tracklet may have a wrong member


class Pairing(NamedTuple):
    """Which pairs are made."""

    nights_apart: tuple[int, int]  # the fewest and the most
    max_rate: float  # radians a day
    strangers: float  # partners are sought as far out as an exposure holds this many
    most_pairs: int  # for each anchor
    least_odds: float
    farthest_au: float = math.inf  # from the Sun


class Pairer(NamedTuple):
    """One task's scratch space."""

    observations: np.ndarray
    sky: SkyIndex
    is_anchor: np.ndarray  # by row, in this run
    claimed: np.ndarray
    rivalry: np.ndarray  # for each row, the odds of the tracklets that end there
    tracklet_of: np.ndarray  # for each row, a number that it shares with the others of a longer tracklet
    nearby: np.ndarray
    visits: np.ndarray
    partners: np.ndarray
    layers: np.ndarray


def new_pairer(observations: np.ndarray, sky: SkyIndex, is_anchor: np.ndarray, claimed: np.ndarray) -> Pairer:
    by_row = zeros(len(is_anchor), np.float32), zeros(len(is_anchor), np.int32)
    lists = np.empty(_MOST_NEARBY, np.int32), np.empty(_MOST_VISITS), np.empty(_MOST_PARTNERS, PARTNER)
    return Pairer(observations, sky, is_anchor, claimed, *by_row, *lists, np.empty(1, LAYERING))


@kernel
def likeliest(items: np.ndarray, count: int) -> int:
    """The place of the item with the highest odds; -1 if all are spent, which odds of zero mark."""
    best, best_odds = -1, 0.0
    for place in range(count):
        if items[place].odds > best_odds:
            best, best_odds = place, items[place].odds
    return best


@kernel
def _count_visits(pairer: Pairer, nearby: int) -> int:
    """The exposures that cover a place, as the detections near it show. An object is in most of them."""
    count = 0
    for place in pairer.nearby[:nearby]:
        days, is_new = pairer.sky.entries[place].days, count < _MOST_VISITS
        for k in range(count):
            is_new &= abs(days - pairer.visits[k]) > SAME_EXPOSURE_DAYS
        if is_new:
            pairer.visits[count], count = days, count + 1
    return count


@kernel
def _weigh_partner(partner: Record, anchor: Anchor, seen: Record, other: Record, layers: Record) -> None:
    end = sighting_of(anchor, other)
    rate = math.sqrt(end.x**2 + end.y**2) / abs(end.days)
    partner.days, partner.x, partner.y = end.days, end.x, end.y
    partner.variance = variance_of(seen, rate) + variance_of(other, rate)
    partner.per_density = brightness_odds(other, np.float64(seen.v_mag)) * math.exp(-other.log_density)
    total = weigh_layers(end, partner.variance, layers)
    partner.odds, partner.near_share = total * partner.per_density, sum_of_layers(layers, FIRST_NEAR) / total


@kernel
def _find_partners(pairer: Pairer, row: int, rule: Pairing, strangers: float, work: Record) -> tuple[int, int]:
    """List the detections that may pair with an anchor. Returns their number, and that of the visits.

    Of two anchors the later takes the other, so each pair is made once.
    """
    seen, sky, found, visits = pairer.observations[row], pairer.sky, 0, 1
    anchor, layers, weighed = anchor_at(seen), pairer.layers[0], 0
    for night in range(len(sky.nights)):
        about, since = sky.nights[night], sky.mjd_tdb[night] - seen.mjd_tdb
        if not rule.nights_apart[0] <= abs(about.night - seen.night) <= rule.nights_apart[1]:
            continue
        # A clump around the anchor says nothing of the sky where its partner lies.
        density, noise = math.exp(min(seen.log_density, about.log_density + 1)), 6 * about.sigma
        reach = min(math.sqrt(strangers / (math.pi * density)), rule.max_rate * (abs(since) + about.half_days), _WIDEST)
        nearby = entries_within(sky, night, anchor.out, reach + noise, pairer.nearby, 0)
        visits = _count_visits(pairer, nearby) if about.night == seen.night else visits
        work.balance -= (
            STEPS_PER_LOOK * (1 + reach * ZONES / 2 / (1 + sky.merged[night])) + 2 * STEPS_PER_ENTRY * nearby
        )
        for place in pairer.nearby[:nearby]:
            entry = sky.entries[place]
            days, other = entry.days + since, as_int(entry.row)
            if abs(days) < 1e-6 or (days > 0 and pairer.is_anchor[other]) or pairer.claimed[other]:
                continue
            apart2 = 0.0
            for axis in range(3):
                apart2 += (entry.direction[axis] - seen.direction[axis]) ** 2
            if apart2 > (rule.max_rate * abs(days) + noise) ** 2 or same_exposure(seen, pairer.observations[other]):
                continue
            if found == len(pairer.partners):
                work.set_aside_pairs += about.night == seen.night
                return found, visits
            if weighed == 0:
                lay_out_layers(anchor, rule.farthest_au, layers)
            partner, weighed = pairer.partners[found], weighed + 1
            _weigh_partner(partner, anchor, seen, pairer.observations[other], layers)
            partner.row = other
            found += (
                partner.odds >= rule.least_odds / _DOUBT
                and not 0 < pairer.tracklet_of[row] == pairer.tracklet_of[other]
            )
            work.pair_partners, work.balance = work.pair_partners + 1, work.balance - STEPS_PER_PARTNER
    return found, visits


@kernel
def _odds_on_line(end: Record, other: Record) -> float:
    """The odds that one partner is on the line from the anchor through another, and not there by chance."""
    if (other.x * end.y - other.y * end.x) ** 2 > _WIDEST_TURN**2 * (other.x**2 + other.y**2 + 1e4 * other.variance) * (
        end.x**2 + end.y**2 + 1e4 * end.variance
    ):
        return 0.0
    share = other.days / end.days
    # The Earth's rotation bends a night's path. This is how much, for an object 2 au away.
    bend = EARTH_RADIUS * EARTH_SPIN**2 / 4 * other.days * (other.days - end.days)
    variance = (other.variance + end.variance * (share**2 + (1 - share) ** 2)) / 2 + bend**2
    chi2 = ((other.x - share * end.x) ** 2 + (other.y - share * end.y) ** 2) / variance
    odds = math.exp(-chi2 / 2) / (2 * math.pi * variance) * other.per_density if chi2 < _LINE_CHI2 else 0.0
    return odds if odds >= _LEAST_ODDS_TO_JOIN and abs(other.days - end.days) > 1e-6 else 0.0


@kernel
def _gather(pairer: Pairer, row: int, place: int, found: int, arc: Record) -> tuple[float, int]:
    """Make a tracklet of a pair and the partners on its line. Returns its odds, and how many detections it met."""
    partners, end, size = pairer.partners, pairer.partners[place], 2
    odds, end.odds, arc.rows[0], arc.rows[1], arc.near_share = end.odds, 0.0, row, end.row, end.near_share
    for other in range(found):
        gain = _odds_on_line(end, partners[other]) if other != place else 0.0
        if gain > 0:
            inner, partners[other].odds, odds = partners[other], 0.0, min(odds * gain, 1e12)
            if abs(inner.days) > abs(end.days):
                inner, end = end, inner
            pairer.tracklet_of[inner.row] = pairer.tracklet_of[end.row] = row + 1
            arc.rows[1], arc.rows[min(size, MOST_IN_TRACKLET - 1)], size = end.row, inner.row, size + 1
    arc.size = arc.count = min(size, MOST_IN_TRACKLET)
    arc.layer = ANY_LAYER
    return odds, size


@kernel
def _pair_up(pairer: Pairer, anchors: np.ndarray, rule: Pairing, work: Record, arcs: np.ndarray) -> int:
    """Until their rivals are known, the arcs hold their odds."""
    count = 0
    for row in anchors:
        earn(work, work.allowance)
        if pairer.claimed[row]:
            continue
        strangers = rule.strangers / price_of(work)
        if strangers < 1:
            work.skipped_swamped += 1
            continue
        (found, visits), first = _find_partners(pairer, as_int(row), rule, strangers, work), count
        for _ in range(found):
            place = likeliest(pairer.partners, found)
            if place < 0:
                break
            if count - first == rule.most_pairs:
                work.skipped_pairs += 1
                break
            odds, size = _gather(pairer, as_int(row), place, found, arcs[count])
            arcs[count].probability = odds = odds * min(2 * (size - 1) / visits, 1.0) ** _UNSEEN_POWER
            for member in arcs[count].rows[: arcs[count].size]:
                pairer.rivalry[member] += min(odds, _MOST_RIVALRY)
            count += odds >= rule.least_odds
    return count


def make_tracklets(pairer: Pairer, anchors: np.ndarray, rule: Pairing, work: np.ndarray) -> np.ndarray:
    """The anchors come the latest first."""
    arcs = np.zeros(len(anchors) * rule.most_pairs + 1, ARC)
    arcs = arcs[: _pair_up(pairer, anchors, rule, work[0], arcs)]
    odds = arcs["probability"]
    rivals = pairer.rivalry[arcs["rows"][:, :2]].sum(axis=1) - 2 * np.minimum(odds, _MOST_RIVALRY)
    arcs["probability"] = odds / (1 + odds + np.maximum(rivals, 0))
    return np.compress(arcs["probability"] >= rule.least_odds, arcs)
