"""Candidates: the detections of other nights that an estimate could take, with the odds that each would leave it."""

import math
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, as_int, kernel
from thor_stream.astro.vectors import Vector, blend, minus, step, unit, vector, widened
from thor_stream.linking.search.budget import STEPS_PER_ENTRY, STEPS_PER_LOOK
from thor_stream.linking.search.tracklets.ranging import (
    GAMMA,
    GATE_CHI2,
    Anchor,
    Estimate,
    Forecast,
    forecast,
    loaded,
    odds_with,
    on_axes,
    sight_at,
)
from thor_stream.linking.sky_index import SkyIndex, box_around, count_runs, run_in_box

CANDIDATE = np.dtype([("row", "i4"), ("night", "i2"), ("layer", "i2"), ("odds", "f8")])  # `night` is the index's

LANES = 8  # nights that are forecast at once, by vector instructions
_KNOWN = ("days", "half_days", "ox", "oy", "oz", "vx", "vy", "vz", "stray", "sigma", "sigma_days", "density")
_FORECAST = ("x", "y", "xx", "yy", "xy", "rate_x", "rate_y", "peak_odds", "reach", "sx", "sy", "sz")
NIGHTS = np.dtype([(name, "f8", LANES) for name in (*_KNOWN, *_FORECAST)])

_SPARE_CHI2 = 2.0  # for a candidate whose brightness or empty exposure raises its odds
_WIDEST, _FARTHEST = 0.08, 1.5  # of a box, and of its middle from the anchor, on the tangent plane
_NUDGE_DAYS = 0.01
_CLOSING_SPEED = 0.01  # au a day, or 17 km/s: it makes a near object's rate change within a night
_STRAYING = (0.7, 1.0, 1.4)  # of a steady path; what strays further from a survey's fields is found from its other end
_RIVALS = 16  # in a full list, for each new candidate's place
_CELLS = 128  # along each axis of the cube about the unit sphere, so a cell is 0.9 degrees wide


class Sky(NamedTuple):
    """An index, and the nights that have anything within half a cell of each cell: a bit for each, modulo 16.

    A survey sees a given place on few of its nights, and this spares a look at the others.
    """

    indexed: SkyIndex
    coverage: np.ndarray


class Seeker(NamedTuple):
    """What is known of the arc in hand."""

    anchor: Anchor
    v_mag: float
    nights: np.ndarray  # of NIGHTS
    held: np.ndarray  # for each night, the detections that the arc has. With two, it takes no more.


@kernel
def _cell(x: float) -> int:
    return int(min(max((x + 1) * (_CELLS / 2), 0.0), _CELLS - 1.0))


@kernel
def _cover(index: SkyIndex, coverage: np.ndarray) -> None:
    half = 1 / _CELLS
    for night in range(len(index.nights)):
        marked = (-1, -1, -1)
        for entry in index.entries[index.spans[night, 0, 0] : index.spans[night, -1, 1]]:
            x, y, z = widened(entry.direction)
            corner = (_cell(x - half), _cell(y - half), _cell(z - half))
            if corner != marked:
                marked = corner
                for k in range(8):
                    place = corner[0] + (k & 1), corner[1] + (k >> 1 & 1), corner[2] + (k >> 2)
                    coverage[place] |= 1 << night % 16


def coverage_of(index: SkyIndex) -> np.ndarray:
    coverage = np.zeros((_CELLS + 1,) * 3, np.uint16)
    _cover(index, coverage)
    return coverage


def new_nights(index: SkyIndex) -> np.ndarray:
    """Lanes past the last night are left with no density, and so with no odds."""
    nights, about = np.zeros(-(-len(index.nights) // LANES), NIGHTS), index.nights
    known = {name: about[name] for name in ("half_days", "sigma", "sigma_days")}
    for name, values in (known | {"stray": about["observer_stray"], "density": np.exp(about["log_density"])}).items():
        nights[name] = np.pad(values, (0, -len(values) % LANES), constant_values=np.nan).reshape(-1, LANES)
    return nights


@kernel
def aim(index: SkyIndex, anchor: Anchor, nights: np.ndarray) -> None:
    """Put each night's time and observer on the anchor's axes."""
    for night in range(len(index.nights)):
        about, lanes, k = index.nights[night], nights[night // LANES], night % LANES
        lanes.days[k] = index.mjd_tdb[night] - anchor.mjd_tdb
        lanes.ox[k], lanes.oy[k], lanes.oz[k] = on_axes(anchor, minus(vector(about.observer, 0), anchor.origin))
        lanes.vx[k], lanes.vy[k], lanes.vz[k] = on_axes(anchor, vector(about.observer_velocity, 0))


@kernel
def _forecast_nights(estimate: Estimate, anchor: Anchor, sky_rate: float, lanes: Record) -> None:
    """For each night, an ellipse that moves at a steady rate, and holds the forecast for any time and observer."""
    gamma = abs(estimate.state[GAMMA]) + 2 * math.sqrt(estimate.covariance[GAMMA][GAMMA])
    for k in range(LANES):
        days, half, observer = lanes.days[k], lanes.half_days[k], (lanes.ox[k], lanes.oy[k], lanes.oz[k])
        sight = sight_at(estimate, anchor, days, observer)
        per_depth = 1 / sight.line[2]
        sharp = forecast(estimate, sight, sight.line[0] * per_depth, sight.line[1] * per_depth, anchor.sigma**2)
        observer = step(observer, _NUDGE_DAYS, (lanes.vx[k], lanes.vy[k], lanes.vz[k]))
        x, y, z = minus(sight_at(estimate, anchor, days + _NUDGE_DAYS, observer).line, sight.line)
        rate_x, rate_y = (x - sharp.x * z) * per_depth / _NUDGE_DAYS, (y - sharp.y * z) * per_depth / _NUDGE_DAYS
        travel = (abs(rate_x) + abs(rate_y)) * half
        stray = gamma * (lanes.stray[k] * per_depth + _CLOSING_SPEED * travel * half)
        change = half / max(abs(days), 2 * half + 1e-9)  # the share by which the ellipse grows and turns
        floor = lanes.sigma[k] ** 2 + (lanes.sigma_days[k] * sky_rate) ** 2 + 0.25 * stray * stray
        floor, growth = floor + change * change * (1 / 9) * (sharp.xx + sharp.yy), (1 + 2 * change) ** 2
        xx, yy = growth * sharp.xx + floor, growth * sharp.yy + floor
        lanes.x[k], lanes.y[k], lanes.rate_x[k], lanes.rate_y[k] = sharp.x, sharp.y, rate_x, rate_y
        lanes.xx[k], lanes.yy[k], lanes.xy[k] = xx, yy, growth * sharp.xy
        lanes.peak_odds[k] = 1 / (2 * math.pi * lanes.density[k] * math.sqrt(sharp.xx * sharp.yy - sharp.xy**2))
        lanes.reach[k] = math.sqrt(GATE_CHI2 * (xx + yy)) + travel
        centre = unit(step(blend(sharp.x, anchor.east, sharp.y, anchor.north), 1.0, anchor.out))
        lanes.sx[k], lanes.sy[k], lanes.sz[k] = centre


@kernel
def keep(candidates: np.ndarray, found: int, row: int, night: int, layer: int, odds: float) -> int:
    """When the list is full, a candidate replaces the weakest of a few."""
    place = found
    if found == len(candidates):
        first = place = row % (found // _RIVALS) * _RIVALS
        for other in range(first + 1, first + _RIVALS):
            place = other if candidates[other].odds < candidates[place].odds else place
    if place == found or candidates[place].odds < odds:
        kept = candidates[place]
        kept.row, kept.night, kept.layer, kept.odds = row, night, layer, odds
    return min(found + 1, len(candidates))


@kernel
def _entries_in_ellipse(
    index: SkyIndex, night: int, anchor: Anchor, lanes: Record, most_chi2: float, places: np.ndarray, work: Record
) -> int:
    k, found = night % LANES, 0
    centre: Vector = (lanes.sx[k], lanes.sy[k], lanes.sz[k])
    path, rate_x, rate_y = (
        Forecast(lanes.x[k], lanes.y[k], lanes.xx[k], lanes.yy[k], lanes.xy[k]),
        lanes.rate_x[k],
        lanes.rate_y[k],
    )
    width = min(math.sqrt(most_chi2 * path.xx) + abs(rate_x) * lanes.half_days[k], _WIDEST)
    height = min(math.sqrt(most_chi2 * path.yy) + abs(rate_y) * lanes.half_days[k], _WIDEST)
    # The tangent plane's axes turn from east and north as they leave the anchor.
    turn = min(abs(path.x) * max(abs(centre[2]), abs(anchor.out[2])) / math.sqrt(1.0000001 - centre[2] ** 2), 1.0)
    box, limit = (
        box_around(centre, width + turn * height, height + turn * width),
        most_chi2 * (path.xx * path.yy - path.xy**2),
    )
    for run in range(count_runs(box)):
        start, stop = run_in_box(index, night, box, run)
        work.pair_entries, work.balance = (
            work.pair_entries + stop - start,
            work.balance - STEPS_PER_ENTRY * (stop - start),
        )
        for number in range(start, min(stop, start + len(places) - found)):
            entry = index.entries[np.uint64(number)]
            x, y, z = on_axes(anchor, widened(entry.direction))
            x, y = x - (path.x + rate_x * entry.days) * z, y - (path.y + rate_y * entry.days) * z
            places[np.uint64(found)] = entry.row
            found += path.yy * x * x - 2 * path.xy * x * y + path.xx * y * y <= limit * z * z
    return found


class Lookout(NamedTuple):
    """One task's means of looking."""

    observations: np.ndarray
    claimed: np.ndarray
    rows: np.ndarray  # scratch
    work: np.ndarray


@kernel
def find_candidates(
    lookout: Lookout, sky: Sky, seeker: Seeker, record: Record, least_odds: float, candidates: np.ndarray, found: int
) -> int:
    """Add to those found the candidates that would leave an estimate with enough odds. Returns their number."""
    estimate, work = loaded(record), lookout.work[0]
    forecast_until = 0
    for night in range(len(sky.indexed.nights)):
        lanes, k = seeker.nights[night // LANES], night % LANES
        if seeker.held[night] >= 2 or sky.indexed.spans[night, 0, 0] == sky.indexed.spans[night, -1, 1]:
            continue
        if night >= forecast_until:
            forecast_until = night - k + LANES
            _forecast_nights(estimate, seeker.anchor, record.sky_rate, lanes)
            work.balance -= STEPS_PER_LOOK / 2
        margin = record.odds * lanes.peak_odds[k] / least_odds
        if not (margin > 1 and abs(lanes.x[k]) + abs(lanes.y[k]) < _FARTHEST):
            continue
        seen = sky.coverage[_cell(lanes.sx[k]), _cell(lanes.sy[k]), _cell(lanes.sz[k])] >> night % 16 & 1
        if not seen and lanes.reach[k] < 1 / _CELLS:
            continue
        work.pair_looks, work.balance = work.pair_looks + 1, work.balance - STEPS_PER_LOOK
        # Only the part of the ellipse where a candidate could have enough odds is searched.
        most_chi2 = min(2 * math.log(margin) + _SPARE_CHI2, GATE_CHI2)
        inside = _entries_in_ellipse(sky.indexed, night, seeker.anchor, lanes, most_chi2, lookout.rows, work)
        work.balance -= inside * STEPS_PER_LOOK / 2
        for row in lookout.rows[:inside]:
            if not lookout.claimed[row]:
                odds = odds_with(record, seeker.anchor, seeker.v_mag, lookout.observations[row])
                found = keep(candidates, found, as_int(row), night, record.layer, odds) if odds >= least_odds else found
    return found


@kernel
def mark_in_reach(observations: np.ndarray, sky: Sky, arcs: np.ndarray, in_reach: np.ndarray) -> None:
    """Mark the arcs whose steady path, on any night, passes near something that the index holds."""
    for night in range(len(sky.indexed.nights)):
        for number in range(len(arcs) if sky.indexed.spans[night, 0, 0] < sky.indexed.spans[night, -1, 1] else 0):
            arc = arcs[number]
            a, b = observations[arc.rows[0]], observations[arc.rows[arc.count - 1 if arc.count > arc.size else 1]]
            days, moved = sky.indexed.mjd_tdb[night] - a.mjd_tdb, minus(vector(b.direction, 0), vector(a.direction, 0))
            for share in _STRAYING:
                x, y, z = unit(step(vector(a.direction, 0), share * days / (b.mjd_tdb - a.mjd_tdb), moved))
                in_reach[number] |= sky.coverage[_cell(x), _cell(y), _cell(z)] >> night % 16 & 1
