"""The fast pairs of one night, each as a steady motion along a great circle, seen from the Earth's centre."""

import math
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, as_int, kernel
from thor_stream.astro.constants import DEGREE
from thor_stream.astro.motion.planets import EARTH, SUN, Planets, body_velocity
from thor_stream.astro.vectors import blend, cross, minus, norm, put, step, unit, vector
from thor_stream.linking.search.pairs.leads import likeliest
from thor_stream.linking.search.pairs.ranging import Viewpoint, in_view, viewpoint_of
from thor_stream.linking.search.pairs.tracklets import PARTNER, Partners, find_partners, most_odds
from thor_stream.linking.sky_index import SkyIndex
from thor_stream.linking.tracks.arrays import stacked

FAST_PAIR = np.dtype(
    [
        ("pole", "f4", 3),  # of its great circle
        ("rate", "f4"),  # radians a day
        ("rate_sigma", "f4"),
        ("direction", "f4", 3),  # at the middle of the night
        ("v_mag", "f4"),
        ("odds", "f4"),
        ("rows", "i4", 2),
    ]
)

_SLOWEST = 0.5 * DEGREE  # a day; slower pairs have odds enough to be followed alone
_USUAL_SPEED = 0.005  # au a day across the sight line. It gives a rate a distance, and so its share of Earth's spin.
_MOST_PARTNERS, _AT_ONCE = 256, 65_536


class Listing(NamedTuple):
    observations: np.ndarray
    planets: Planets
    sky: SkyIndex
    most_pairs: int  # for each detection
    left_out: np.ndarray  # a mask of rows


@kernel
def _describe(pair: Record, view: Viewpoint, partner: Record, planets: Planets, since: float) -> None:
    """`since` is the anchor's time, from the middle of its night."""
    per_day, middle = 1 / partner.days, view.mjd_tdb + partner.days / 2
    earth_velocity = minus(body_velocity(planets, EARTH, middle), body_velocity(planets, SUN, middle))
    spin = blend(per_day, vector(partner.observer, 0), -1.0, in_view(view, earth_velocity))
    nearness = math.sqrt(partner.x**2 + partner.y**2) * per_day / _USUAL_SPEED
    east, north = partner.x * per_day + nearness * spin[0], partner.y * per_day + nearness * spin[1]
    velocity = blend(east, view.east, north, view.north)
    put(pair.pole, 0, unit(cross(view.out, velocity)))
    put(pair.direction, 0, unit(step(view.out, -since, velocity)))
    pair.rate, pair.rate_sigma, pair.odds = norm(velocity), math.sqrt(2) * partner.sigma * per_day, partner.odds


@kernel
def _list_from(
    listing: Listing, night: int, rule: Partners, first: int, partners: np.ndarray, pairs: np.ndarray
) -> tuple[int, int]:
    """Returns the entry of the index to go on from, and the number of pairs."""
    observations, sky, count = listing.observations, listing.sky, 0
    for number in range(first, sky.band_starts[night, -1]):
        if count + listing.most_pairs > len(pairs):
            return number, count
        row = as_int(sky.entries[number].row)
        if listing.left_out[row]:
            continue
        anchor = observations[row]
        view, since = viewpoint_of(anchor), anchor.mjd_tdb - sky.mjd_tdb[night]
        found = min(
            find_partners(observations, sky, anchor, view, rule, 1.0, listing.left_out, partners), len(partners)
        )
        for partner in partners[:found]:
            is_fast = partner.x**2 + partner.y**2 > (_SLOWEST * partner.days) ** 2
            partner.odds = most_odds(partner) if is_fast else 0.0
        for _ in range(listing.most_pairs):
            place = likeliest(partners, found)
            if place < 0 or partners[place].odds < rule.least_odds:
                break
            pair, partner = pairs[count], partners[place]
            _describe(pair, view, partner, listing.planets, since)
            pair.rows[0], pair.rows[1] = row, partner.row
            pair.v_mag = (anchor.v_mag + observations[partner.row].v_mag) / 2
            partner.odds, count = 0.0, count + 1
    return as_int(sky.band_starts[night, -1]), count


def list_fast_pairs(listing: Listing, task: tuple[int, Partners]) -> np.ndarray:
    """The task names a night by its place in the index."""
    night, rule = task
    first, stop = listing.sky.band_starts[night, [0, -1]].tolist()
    partners, parts = np.empty(_MOST_PARTNERS, PARTNER), []
    while first < stop:
        pairs = np.empty(min(listing.most_pairs * (stop - first), _AT_ONCE), FAST_PAIR)
        first, count = _list_from(listing, night, rule, first, partners, pairs)
        parts.append(pairs[:count])
    return stacked(parts, FAST_PAIR)
