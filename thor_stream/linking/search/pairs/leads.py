"""Leads: detections on other nights that may belong to a tracklet, with their odds against chance."""

import math
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, as_int, kernel
from thor_stream.astro.vectors import dot, minus, step, vector, widened
from thor_stream.fitting.odds import log_brightness_odds
from thor_stream.linking.search.pairs.ranging import (
    NEARNESS,
    Forecast,
    Sight,
    Viewpoint,
    box_for,
    forecast,
    in_view,
    sight_at,
    variance_of,
)
from thor_stream.linking.search.pairs.tracklets import Tracklet
from thor_stream.linking.sky_index import SkyIndex, count_runs, run_in_box

LEAD = np.dtype([("row", "i4"), ("night", "i2"), ("layer", "i2"), ("odds", "f8")])  # `night` is its place in the index

_GATE_CHI2 = 3.6**2
_DETECTED = 0.4  # the chance that an object is in any one exposure that might hold it
_SPARE_CHI2 = 2.0  # for a lead whose brightness or empty exposure raises its odds
_WIDEST, _FARTHEST = 0.08, 1.5  # of a box, and of its middle from the anchor, on the tangent plane
_NUDGE_DAYS = 0.01
_RIVALS = 16  # in a full list, for each new lead's place
_CLOSING_SPEED = 0.01  # au a day: it makes a near object's rate change within a night


class Lookout(NamedTuple):
    """What is needed to look for a tracklet's object on any night."""

    observations: np.ndarray
    sky: SkyIndex
    claimed: np.ndarray
    density: np.ndarray  # of each night's exposures
    work: np.ndarray


def new_lookout(observations: np.ndarray, sky: SkyIndex, counters: int) -> Lookout:
    claimed, work = np.zeros(len(observations), bool), np.zeros(counters, np.int64)
    return Lookout(observations, sky, claimed, np.exp(sky.nights["log_density"]), work)


class _Path(NamedTuple):
    middle: Forecast
    rate_x: float
    rate_y: float


LOOKS, ENTRIES = range(2)  # places in `work`


@kernel
def _chi2(expected: Forecast, x: float, y: float) -> float:
    return (expected.yy * x * x - 2 * expected.xy * x * y + expected.xx * y * y) / _determinant(expected)


@kernel
def _determinant(expected: Forecast) -> float:
    return expected.xx * expected.yy - expected.xy**2


@kernel
def odds_of(estimate: Record, view: Viewpoint, v_mag: float, observation: Record) -> float:
    observer = in_view(view, minus(vector(observation.observer, 0), view.origin))
    sight = sight_at(estimate, view, observation.mjd_tdb - view.mjd_tdb, observer)
    seen = in_view(view, vector(observation.direction, 0))
    x, y = seen[0] / seen[2], seen[1] / seen[2]
    expected = forecast(estimate, sight, x, y, variance_of(observation, estimate.sky_rate) + view.sigma**2)
    chi2 = _chi2(expected, x - expected.x, y - expected.y)
    if not chi2 <= _GATE_CHI2:
        return 0.0
    log_odds = log_brightness_odds(observation, v_mag + 2.5 * math.log10(dot(sight.line, sight.line)))
    density = math.exp(log_odds - chi2 / 2 - observation.log_density) / (
        2 * math.pi * math.sqrt(_determinant(expected))
    )
    return estimate.odds * _DETECTED * density


@kernel
def _through_night(
    estimate: Record, view: Viewpoint, about: Record, days: float, sight: Sight, sharp: Forecast
) -> _Path:
    """An ellipse that moves at a steady rate, and holds the forecast for any time and observer of a night."""
    observer = in_view(view, minus(vector(about.observer, 0), view.origin))
    observer = step(observer, _NUDGE_DAYS, in_view(view, vector(about.observer_velocity, 0)))
    later, half = sight_at(estimate, view, days + _NUDGE_DAYS, observer).line, about.half_days
    rate_x, rate_y = (later[0] / later[2] - sharp.x) / _NUDGE_DAYS, (later[1] / later[2] - sharp.y) / _NUDGE_DAYS
    nearness = abs(estimate.mean[NEARNESS]) + 2 * math.sqrt(estimate.covariance[NEARNESS, NEARNESS])
    bend = _CLOSING_SPEED * nearness * math.sqrt(rate_x**2 + rate_y**2) * half**2
    stray = about.observer_stray * nearness / sight.line[2] + bend
    # The ellipse grows and turns by about this share through the night.
    change = half / max(abs(days), 2 * half + 1e-9)
    floor = about.sigma**2 + (about.sigma_days * estimate.sky_rate) ** 2 + (stray / 2) ** 2
    floor, growth = floor + (change / 3) ** 2 * (sharp.xx + sharp.yy), (1 + 2 * change) ** 2
    wide = Forecast(sharp.x, sharp.y, growth * sharp.xx + floor, growth * sharp.yy + floor, growth * sharp.xy)
    return _Path(wide, rate_x, rate_y)


@kernel
def _is_near(path: _Path, view: Viewpoint, entry: Record, most_chi2: float) -> bool:
    x, y, z = in_view(view, widened(entry.direction))
    off_x, off_y = (
        x - (path.middle.x + path.rate_x * entry.days) * z,
        y - (path.middle.y + path.rate_y * entry.days) * z,
    )
    ellipse = path.middle
    spread = ellipse.yy * off_x * off_x - 2 * ellipse.xy * off_x * off_y + ellipse.xx * off_y * off_y
    return spread <= most_chi2 * _determinant(ellipse) * z * z


@kernel
def _keep(leads: np.ndarray, found: int, row: int, night: int, layer: int, odds: float) -> int:
    """When the list is full, a lead replaces the weakest of a few."""
    place = found
    if found == len(leads):
        first = place = row % (found // _RIVALS) * _RIVALS
        for other in range(first + 1, first + _RIVALS):
            place = other if leads[other].odds < leads[place].odds else place
    if place == found or leads[place].odds < odds:
        leads[place].row, leads[place].night, leads[place].layer, leads[place].odds = row, night, layer, odds
    return min(found + 1, len(leads))


@kernel
def find_leads(
    lookout: Lookout, tracklet: Tracklet, estimate: Record, night: int, least_odds: float, leads: np.ndarray, found: int
) -> int:
    """Add to those found one night's leads that would leave the estimate with enough odds. Returns their number."""
    index, view = lookout.sky, tracklet.viewpoint
    about, days = index.nights[night], index.mjd_tdb[night] - view.mjd_tdb
    sight = sight_at(estimate, view, days, in_view(view, minus(vector(about.observer, 0), view.origin)))
    sharp = forecast(estimate, sight, sight.line[0] / sight.line[2], sight.line[1] / sight.line[2], view.sigma**2)
    # Only the part of the ellipse where a lead could have enough odds is searched.
    margin = estimate.odds / (2 * math.pi * math.sqrt(_determinant(sharp)) * lookout.density[night] * least_odds)
    lookout.work[LOOKS] += 1
    if not (margin > 1 and abs(sharp.x) + abs(sharp.y) < _FARTHEST):
        return found
    most_chi2 = min(2 * math.log(margin) + _SPARE_CHI2, _GATE_CHI2)
    path = _through_night(estimate, view, about, days, sight, sharp)
    width = min(math.sqrt(most_chi2 * path.middle.xx) + abs(path.rate_x) * about.half_days, _WIDEST)
    height = min(math.sqrt(most_chi2 * path.middle.yy) + abs(path.rate_y) * about.half_days, _WIDEST)
    box = box_for(view, sharp.x, sharp.y, width, height)
    for run in range(count_runs(box)):
        start, stop = run_in_box(index, night, box, run)
        lookout.work[ENTRIES] += stop - start
        for number in range(start, stop):
            entry = index.entries[number]
            if _is_near(path, view, entry, most_chi2) and not lookout.claimed[entry.row]:
                odds = odds_of(estimate, view, tracklet.v_mag, lookout.observations[entry.row])
                if odds >= least_odds:
                    found = _keep(leads, found, as_int(entry.row), night, as_int(estimate.layer), odds)
    return found


@kernel
def likeliest(items: np.ndarray, count: int) -> int:
    """The place of the lead or partner with the highest odds; -1 if all are spent, which odds of zero mark."""
    best, best_odds = -1, 0.0
    for place in range(count):
        if items[place].odds > best_odds:
            best, best_odds = place, items[place].odds
    return best
