"""Joins tracklets of two nights that may be one near object, each too doubtful to follow alone.

Over a few days a near object moves past the Earth on a straight line. Let it have the directions n1 and n2, T days
apart, at distances of 1 / gamma and k / gamma. Tracklets with angular velocities w1 and w2, seen from sites whose
velocities about the geocentre are s1 and s2, then satisfy

    w1 + gamma s1 = k (n2 - c n1) / T        k w2 + gamma s2 = (c n2 - n1) / T        where c = n1 . n2

Those are four equations, linear in k and gamma. A steady acceleration across the sight line cancels in their sum, and
the Sun's tide bounds their difference. The candidates come from an index of where each tracklet would be halfway
between the nights, and of its heading there.
"""

import math

import numpy as np

from thor_stream.astro.compiled import Record, kernel
from thor_stream.astro.constants import DEGREE
from thor_stream.astro.motion.planets import EARTH, SUN, Planets, body_velocity
from thor_stream.astro.vectors import (
    Vector,
    blend,
    dot,
    minus,
    norm,
    put,
    scale,
    step,
    tangent_axes,
    unit,
    vector,
    widened,
)
from thor_stream.linking.search.budget import STEPS_PER_ENTRY, STEPS_PER_LOOK, counts_of, earn, new_work, price_of
from thor_stream.linking.search.tracklets.ranging import variance_of
from thor_stream.linking.sky_index import ENTRY, SkyIndex, box_around, count_runs, index_entries, run_in_box

# A tracklet's place and motion (Milani et al. 2004, CeMDA 90, 57), in radians and days.
ATTRIBUTABLE = np.dtype(
    [
        ("mjd_tdb", "f8"),
        *((name, "f4", 3) for name in ("direction", "velocity", "spin")),  # n, w less gamma s, and s
        *((name, "f4") for name in ("rate", "rate_sigma", "v_mag", "odds")),
        ("arc", "i4"),
    ]
)

MOST_NIGHTS = 7  # between two tracklets; over more, the Sun bends the line too far
_SLOWEST, _SLOW_GAMMA, _SLOW = (
    0.00015,
    30.0,
    0.005,
)  # au/day across: a site's own, or within 0.03 au 8 km/s
_TIDE = 0.035 * DEGREE  # a day squared: the Sun's is at most 1.5 times the square of the Earth's mean motion
_MISS_PER_DAY, _MISS_SHARE, _SPIN_SHARE = 0.004 * DEGREE, 0.01, 0.15  # what the line leaves out, from simulated flybys
_MOST_CHANGE, _OVERSHOOT = (
    2.2,
    0.12,
)  # the greatest k, and how far a steady rate overshoots the meeting with a usual one
_SIGMAS, _WIDEST_MAG = 3.0, 1.0
_HEADINGS = 24  # parts of the index
_MOST_MET = 4  # for each tracklet and night, on average


@kernel
def _describe(observations: np.ndarray, planets: Planets, arcs: np.ndarray, described: np.ndarray) -> None:
    for k in range(len(arcs)):
        own, a, b = described[k], observations[arcs[k].rows[0]], observations[arcs[k].rows[1]]
        per_day, own.mjd_tdb = 1 / (b.mjd_tdb - a.mjd_tdb), (a.mjd_tdb + b.mjd_tdb) / 2
        out = unit(step(vector(a.direction, 0), 1.0, vector(b.direction, 0)))
        velocity = scale(per_day, minus(vector(b.direction, 0), vector(a.direction, 0)))
        earth = minus(body_velocity(planets, EARTH, own.mjd_tdb), body_velocity(planets, SUN, own.mjd_tdb))
        spin = blend(per_day, minus(vector(b.observer, 0), vector(a.observer, 0)), -1.0, earth)
        put(own.direction, 0, out)
        put(own.velocity, 0, velocity)
        put(own.spin, 0, step(spin, -dot(spin, out), out))
        own.rate, own.v_mag, own.odds = (
            norm(velocity),
            (a.v_mag + b.v_mag) / 2,
            arcs[k].probability * arcs[k].near_share,
        )
        own.rate_sigma = math.sqrt(variance_of(a, norm(velocity)) + variance_of(b, norm(velocity))) * abs(per_day)


def attributables_of(observations: np.ndarray, planets: Planets, arcs: np.ndarray, places: np.ndarray) -> np.ndarray:
    described = np.empty(len(places), ATTRIBUTABLE)
    _describe(observations, planets, np.take(arcs, places), described)
    described["arc"] = places
    return described


@kernel
def _most_gamma(tracklet: Record) -> float:
    return min(tracklet.rate / _SLOWEST, _SLOW_GAMMA + tracklet.rate / _SLOW)


@kernel
def _carried(tracklet: Record, mjd_tdb: float) -> tuple[Vector, Vector]:
    """Its direction and angular velocity at a time, at a steady rate and at half of the greatest parallax."""
    velocity = step(widened(tracklet.velocity), _most_gamma(tracklet) / 2, widened(tracklet.spin))
    out, rate = widened(tracklet.direction), norm(velocity) + 1e-12
    sine, cosine = math.sin(rate * (mjd_tdb - tracklet.mjd_tdb)), math.cos(rate * (mjd_tdb - tracklet.mjd_tdb))
    return blend(cosine, out, sine / rate, velocity), blend(cosine, velocity, -sine * rate, out)


@kernel
def _heading(direction: Vector, velocity: Vector) -> float:
    """In parts of the index."""
    east, north = tangent_axes(direction)
    return (math.atan2(dot(velocity, north), dot(velocity, east)) / (2 * math.pi) + 0.5) * _HEADINGS


@kernel
def _enter(tracklets: np.ndarray, mjd_tdb: float, entries: np.ndarray, headings: np.ndarray) -> None:
    for k in range(len(tracklets)):
        direction, velocity = _carried(tracklets[k], mjd_tdb)
        put(entries[k].direction, 0, direction)
        entries[k].row, entries[k].days = k, tracklets[k].rate  # the rate, which is wanted first
        headings[k] = int(_heading(direction, velocity)) % _HEADINGS


def _index_halfway(tracklets: np.ndarray, mjd_tdb: float) -> SkyIndex:
    """Its nights are headings, of which it says nothing."""
    entries, headings = np.empty(len(tracklets), ENTRY), np.empty(len(tracklets), np.int8)
    _enter(tracklets, mjd_tdb, entries, headings)
    entries = np.take(entries, np.argsort(headings, kind="stable"))
    starts = np.append(0, np.cumsum(np.bincount(headings, minlength=_HEADINGS)))
    return index_entries(entries, starts)


@kernel
def _inner(x: tuple[Vector, Vector], y: tuple[Vector, Vector], weight: float) -> float:
    return dot(x[0], y[0]) + weight * dot(x[1], y[1])


@kernel
def on_one_line(a: Record, b: Record) -> bool:
    """Solves for k and gamma by least squares. Each term is held as its parts in the sum and in the difference."""
    n1, n2, w1, w2 = widened(a.direction), widened(b.direction), widened(a.velocity), widened(b.velocity)
    days, c, s1, s2 = b.mjd_tdb - a.mjd_tdb, dot(n1, n2), widened(a.spin), widened(b.spin)
    ahead, behind = blend(1 / days, n2, -c / days, n1), blend(c / days, n2, -1 / days, n1)
    known, by_k = (minus(w1, behind), step(w1, 1.0, behind)), (minus(w2, ahead), blend(-1.0, w2, -1.0, ahead))
    by_gamma, noise = (step(s1, 1.0, s2), minus(s1, s2)), _SIGMAS * (a.rate_sigma + b.rate_sigma)
    allowed = noise + 2 * (_MISS_PER_DAY * abs(days) + _MISS_SHARE * a.rate)
    weight = (allowed / (allowed + _TIDE * abs(days))) ** 2
    kk, kg, gg = _inner(by_k, by_k, weight), _inner(by_k, by_gamma, weight), _inner(by_gamma, by_gamma, weight)
    for_k, for_gamma = -_inner(known, by_k, weight), -_inner(known, by_gamma, weight)
    gamma = min(max((kk * for_gamma - kg * for_k) / (kk * gg - kg * kg + 1e-300), 0.0), _most_gamma(a))
    k = min(max((for_k - kg * gamma) / kk, 1 / _MOST_CHANGE), _MOST_CHANGE)
    miss = step(step(known[0], k, by_k[0]), gamma, by_gamma[0]), step(step(known[1], k, by_k[1]), gamma, by_gamma[1])
    fits = _inner(miss, miss, weight) <= (allowed + _SPIN_SHARE * gamma * norm(by_gamma[0])) ** 2
    return fits and not abs(b.v_mag - a.v_mag - 4.34 * (k - 1) / (k + 1)) > _WIDEST_MAG  # that is 5 log10 k


@kernel
def _meet_one(
    a: Record, later: np.ndarray, index: SkyIndex, mjd_tdb: float, work: Record, couples: np.ndarray, count: int
) -> int:
    (place, velocity), days = _carried(a, mjd_tdb), 2 * abs(mjd_tdb - a.mjd_tdb)
    parallax, noise = _most_gamma(a) / 2 * norm(widened(a.spin)), _SIGMAS * a.rate_sigma
    place = unit(step(place, math.copysign(_OVERSHOOT * days / 2, a.mjd_tdb - mjd_tdb), velocity))
    reach = days * (parallax + noise + _MISS_PER_DAY * days + (_MISS_SHARE + _OVERSHOOT / 2) * a.rate)
    box, heading = box_around(place, reach, reach), _heading(place, velocity)
    turn = (parallax / 2 + noise + _TIDE * days) / norm(velocity) + reach * abs(place[2]) / (1.001 - place[2] ** 2)
    turn = min(turn / (2 * math.pi), 0.499 - 0.5 / _HEADINGS) * _HEADINGS
    for part in range(math.floor(heading - turn), math.floor(heading + turn) + 1):
        for run in range(count_runs(box)):
            start, stop = run_in_box(index, part % _HEADINGS, box, run)
            work.balance -= STEPS_PER_LOOK / 4 + STEPS_PER_ENTRY * (stop - start)
            for entry in index.entries[start:stop]:
                apart = minus(widened(entry.direction), place)
                if (dot(apart, apart) <= reach**2) & (_MOST_CHANGE**-2 < entry.days / a.rate < _MOST_CHANGE**2):
                    work.balance -= 1
                    if on_one_line(a, later[entry.row]) and count < len(couples):
                        couples[count, 0], couples[count, 1], count = a.arc, later[entry.row].arc, count + 1
    return count


@kernel
def _meet_each(
    these: np.ndarray,
    those: np.ndarray,
    index: SkyIndex,
    mjd_tdb: float,
    least: float,
    work: Record,
    couples: np.ndarray,
) -> int:
    count = 0
    for tracklet in these:
        earn(work, work.allowance)
        if tracklet.odds < least * price_of(work) or count == len(couples):
            work.skipped_swamped += 1
            continue
        before, count = count, _meet_one(tracklet, those, index, mjd_tdb, work, couples, count)
        work.pair_meetings, work.balance = work.pair_meetings + count - before, work.balance - 100 * (count - before)
    return count


def meet(allowance: float, task: tuple[np.ndarray, np.ndarray, float]) -> tuple[np.ndarray, dict[str, int]]:
    """(n, 2): the arcs of one night's attributables and another's that meet. The task ends with their least odds."""
    these, those, least_odds = task
    if len(these) == 0 or len(those) == 0:
        return np.empty((0, 2), np.int32), {}
    halfway, work = (these["mjd_tdb"].mean() + those["mjd_tdb"].mean()) / 2, new_work(allowance, len(these))
    couples = np.empty((_MOST_MET * len(these) + 1000, 2), np.int32)
    count = _meet_each(these, those, _index_halfway(those, halfway), halfway, least_odds, work[0], couples)
    return couples[:count].copy(), counts_of(work)
