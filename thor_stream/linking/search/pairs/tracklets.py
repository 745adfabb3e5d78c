"""Tracklets: detections on one line through a night, with the odds that they are one object at each distance."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, kernel
from thor_stream.astro.constants import DEGREE, EARTH_RADIUS, GM_SUN
from thor_stream.astro.vectors import dot, minus, norm, scale, step, vector
from thor_stream.fitting.correction import prograde
from thor_stream.fitting.members import same_exposure
from thor_stream.fitting.odds import log_brightness_odds
from thor_stream.linking.search.pairs.ranging import Viewpoint, in_view, start, variance_of
from thor_stream.linking.sky_index import SkyIndex, box_around, count_runs, run_in_box

# Layers are evenly spaced in the logarithm of distance, but for the farthest: out there little depends on it.
_EDGES_PER_AU = np.array([0.004, 0.02, 0.08, *np.geomspace(0.25, 128, 10)])
INVERSE_DISTANCES = np.array([(far + near) / 2 for far, near in pairwise(_EDGES_PER_AU)])
INVERSE_DISTANCE_SIGMAS = np.diff(_EDGES_PER_AU) / math.sqrt(12)

# A sketch of what moves, as shares of all unlinked detections. It only decides where effort goes.
_BELT_AU, _BELT_LOG_WIDTH = 2.5, 0.3
_COLD_SHARE, _HOT_SHARE = 0.002, 0.002  # of each layer, at any distance
_COLD_SPEED, _HOT_SPEED = 0.15, 0.6  # off a circular orbit, in units of the circular speed
_COLD_SIGMA, _HOT_SIGMA = 0.12, 0.3  # of that speed along the sight line
# That speed has a long tail, and is all that an impactor has. A likely tracklet can afford to look further out in it.
_ODDS_TO_WIDEN, _MOST_WIDENING = 0.005, 4.0  # its variance
_NEAR_AU = 0.05  # nearer layers hold fewer objects
# Above this rate, per day, objects grow rare as its fourth power. The shares of all and of near ones bound that.
_FAST_RATE, _FAST_SHARE, _NEAR_SHARE = 0.7 * DEGREE, 0.05, 0.002
_WIDEST = 0.3  # radians from an anchor to its partner

_LINE_SIGMAS = 4.0
_LEAST_ODDS_TO_JOIN = 30.0

LAYER = np.dtype(
    [
        ("distance", "f8"),
        ("circular", "f8"),  # the speed there
        ("usual", "f8", 3),  # the velocity of an ordinary orbit, in the anchor's view
        ("cold_share", "f8"),
        ("hot_share", "f8"),
        ("odds", "f8"),  # that the tracklet in hand is an object in this layer, and not chance
    ]
)
PARTNER = np.dtype(
    [
        ("row", "i8"),
        ("days", "f8"),  # since the anchor
        ("x", "f8"),  # east and north of it, on the tangent plane
        ("y", "f8"),
        ("sigma", "f8"),
        ("observer", "f8", 3),  # in the anchor's view
        ("per_density", "f8"),  # the area of sky that holds one stranger as like in brightness
        ("odds", "f8"),  # zero once it is spent
    ]
)


class Partners(NamedTuple):
    """Which later detections may pair with an anchor."""

    fewest_nights: int  # after the anchor's
    most_nights: int
    max_rate: float  # radians a day
    least_odds: float
    farthest_au: float  # from the Sun
    belt_share: float  # of each layer at the belt's middle


class Tracklet(NamedTuple):
    viewpoint: Viewpoint
    rows: np.ndarray  # the anchor's first
    night: int
    v_mag: float
    fresh: bool
    least_odds: float  # of any step that follows it


@kernel
def lay_out_layers(view: Viewpoint, rule: Partners, layers: np.ndarray) -> None:
    """What depends on the anchor alone."""
    for k in range(len(layers)):
        layer = layers[k]
        layer.distance = 1 / INVERSE_DISTANCES[k]
        position = step(view.origin, layer.distance, view.out)
        r = norm(position)
        layer.circular = math.sqrt(GM_SUN / r)
        layer.usual[0], layer.usual[1], layer.usual[2] = in_view(view, scale(layer.circular, prograde(position)))
        off_belt = (r - _BELT_AU) / (r + _BELT_AU) * 2 / _BELT_LOG_WIDTH
        share = layer.distance / (layer.distance + _NEAR_AU) * (r < rule.farthest_au)
        layer.cold_share = share * (_COLD_SHARE + rule.belt_share / (1 + off_belt**2 / 4) ** 4)
        layer.hot_share = share * _HOT_SHARE


@kernel
def weigh_layers(partner: Record, layers: np.ndarray) -> float:
    """Set each layer's odds for a pair, and return their sum. The densities have long tails, and need no exp."""
    per_day, total = 1 / partner.days, 0.0
    rate2 = (partner.x**2 + partner.y**2) * per_day**2
    for k in range(len(layers)):
        layer = layers[k]
        east = (layer.distance * partner.x + partner.observer[0]) * per_day - layer.usual[0]
        north = (layer.distance * partner.y + partner.observer[1]) * per_day - layer.usual[1]
        odd = east * east + north * north
        # Neither the distance within the layer nor the rate is known exactly.
        blur = (rate2 * (INVERSE_DISTANCE_SIGMAS[k] * layer.distance) ** 2 + 2 * (partner.sigma * per_day) ** 2) * (
            layer.distance**2
        )
        cold, hot = 2 * ((_COLD_SPEED * layer.circular) ** 2 + blur), (_HOT_SPEED * layer.circular) ** 2 + blur
        density = layer.cold_share * 2 * cold**2 / (cold + odd) ** 3
        density += layer.hot_share * 2 * hot**2 / (hot + odd) ** 3
        layer.odds = density / math.pi * (layer.distance * per_day) ** 2 * partner.per_density
        total += layer.odds
    return total


@kernel
def start_in_layer(estimate: Record, view: Viewpoint, partner: Record, layers: np.ndarray, number: int) -> None:
    """The layers must have been weighed for that partner."""
    layer = layers[number]
    hot_variance = _HOT_SIGMA**2 * min(max(layer.odds / _ODDS_TO_WIDEN, 1.0), _MOST_WIDENING)
    mixed = layer.cold_share * _COLD_SIGMA**2 + layer.hot_share * hot_variance
    speed_sigma = layer.circular * math.sqrt(mixed / (layer.cold_share + layer.hot_share))
    nearness = (INVERSE_DISTANCES[number], INVERSE_DISTANCE_SIGMAS[number], layer.usual[2], speed_sigma)
    start(estimate, view, partner, nearness)
    estimate.layer, estimate.odds = number, layer.odds


@kernel
def most_odds(partner: Record) -> float:
    """A bound on the odds of a fast pair, at a small share of the cost of weighing its layers."""
    return _FAST_SHARE * (_FAST_RATE * partner.days / (partner.x**2 + partner.y**2)) ** 2 * partner.per_density


@kernel
def _reach(days: float, density: float, rule: Partners) -> float:
    """The square of the separation past which a pair's odds are sure to be too low."""
    near_only = rule.farthest_au < _BELT_AU
    reach = _FAST_RATE * days * math.sqrt((_NEAR_SHARE if near_only else _FAST_SHARE) / (rule.least_odds * density))
    # Near objects are no commoner at low rates, so if fast ones are swamped then all are.
    return 0.0 if near_only and reach < (_FAST_RATE * days) ** 2 else min(reach, (rule.max_rate * days) ** 2)


@kernel
def describe_partner(partner: Record, view: Viewpoint, anchor: Record, other: Record) -> None:
    x, y, z = in_view(view, vector(other.direction, 0))
    partner.days, partner.x, partner.y = other.mjd_tdb - anchor.mjd_tdb, x / z, y / z
    rate = math.sqrt(partner.x**2 + partner.y**2) / partner.days
    partner.sigma = math.sqrt((variance_of(anchor, rate) + variance_of(other, rate)) / 2)
    moved = in_view(view, minus(vector(other.observer, 0), view.origin))
    partner.observer[0], partner.observer[1], partner.observer[2] = moved
    partner.per_density = math.exp(log_brightness_odds(other, np.float64(anchor.v_mag)) - other.log_density)


@kernel
def find_partners(
    observations: np.ndarray,
    index: SkyIndex,
    anchor: Record,
    view: Viewpoint,
    rule: Partners,
    stale_factor: float,
    claimed: np.ndarray,
    partners: np.ndarray,
) -> int:
    """List the later detections within reach, and return how many there are. Those past the list's end are left out.

    `stale_factor` raises the least odds on a night that has nothing fresh.
    """
    found = 0
    for night in range(len(index.nights)):
        about = index.nights[night]
        if not rule.fewest_nights <= about.night - anchor.night <= rule.most_nights:
            continue
        longest = observations[about.last_row].mjd_tdb - anchor.mjd_tdb
        factor = 1.0 if about.fresh else stale_factor
        if longest <= 0 or math.isinf(factor):
            continue
        density = factor * math.exp((about.log_density + anchor.log_density) / 2)
        noise, since = 6 * about.sigma, index.mjd_tdb[night] - anchor.mjd_tdb
        widest = min(math.sqrt(_reach(longest, density, rule)) + noise, _WIDEST)
        box = box_around(view.out, widest, widest)
        for run in range(count_runs(box)):
            first, stop = run_in_box(index, night, box, run)
            for number in range(first, stop):
                entry = index.entries[number]
                days, offset = entry.days + since, minus(vector(entry.direction, 0), view.out)
                if days < 1e-6 or dot(offset, offset) > min(_reach(days, density, rule) + noise**2, widest**2):
                    continue
                if not claimed[entry.row] and not same_exposure(anchor, observations[entry.row]):
                    if found < len(partners):
                        partners[found].row = entry.row
                        describe_partner(partners[found], view, anchor, observations[entry.row])
                    found += 1
    return found


@kernel
def odds_on_line(end: Record, other: Record) -> float:
    """The odds that one partner is on the line from the anchor through another, and not there by chance."""
    share = other.days / end.days
    # Earth's rotation bends a night's path. This is how much, for an object 1 au away.
    bend = EARTH_RADIUS * 10 * other.days * (other.days - end.days)
    variance = other.sigma**2 + end.sigma**2 * (share**2 + (1 - share) ** 2) + bend**2
    chi2 = ((other.x - share * end.x) ** 2 + (other.y - share * end.y) ** 2) / variance
    odds = math.exp(-chi2 / 2) / (2 * math.pi * variance) * other.per_density if chi2 < _LINE_SIGMAS**2 else 0.0
    return odds if odds >= _LEAST_ODDS_TO_JOIN and abs(other.days - end.days) > 1e-6 else 0.0
