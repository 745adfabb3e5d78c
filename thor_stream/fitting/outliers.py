"""Outlier rejection. Each member is judged by the orbit that the others give, so it cannot vouch for itself.

With r its residual in sigmas and H its 2 x 2 block of the hat matrix, leaving it out of the fit would give it

    chi^2 = r' (I - H)^-1 r        and a covariance of (I - H)^-1

so no second fit is needed. This is the test of Carpino, Milani and Chesley (2003, Icarus 166, 248).
"""

import math

from thor_stream.astro.compiled import Record, as_int, kernel
from thor_stream.astro.photometry import dimming
from thor_stream.astro.vectors import minus, vector
from thor_stream.fitting.correction import WEAK_PRIOR, correct, is_settled
from thor_stream.fitting.least_squares import along_variation
from thor_stream.fitting.members import LONG_ARC_MEMBERS, keep_member
from thor_stream.fitting.odds import log_brightness_odds, log_likelihood
from thor_stream.fitting.records import Fitter

_MAG_VARIANCE = 0.1  # a magnitude 0.3 from the mean, which rotation seldom passes, has half the weight
_STEADY_DAYS_PER_AU = 0.1  # in this time 20 km/s changes a distance by 0.1%, and V - H by under 0.01 mag
_DROPPED_TOGETHER = 0.25  # of the worst chi-square: one outlier cannot lend so much of its own to a good member
# Odds fall with the square of a longer gap to the other members, up to a limit. In rubin-cone a shorter gap tells
# nothing of which members are wrong. At twice this, mpc-month gets wrong ones three weeks off.
_ISOLATED_DAYS, _MOST_ISOLATION = 7.0, 100.0


@kernel
def _measure_brightness(fitter: Fitter, orbit: Record) -> None:
    """Set each member's absolute magnitude, and the orbit's as a mean that discounts those far from it."""
    v_minus_h, since = 0.0, -math.inf
    for k in range(orbit.count):
        observation, position = fitter.observations[fitter.members[k].row], vector(fitter.variationals[k, 0], 0)
        if observation.mjd_tdb - since > _STEADY_DAYS_PER_AU * orbit.nearest and not math.isnan(observation.v_mag):
            v_minus_h, since = dimming(position, minus(position, vector(observation.observer, 0))), observation.mjd_tdb
        fitter.members[k].h_mag = observation.v_mag - v_minus_h
    orbit.h_mag = 0.0
    for attempt in range(3):
        total = weights = 0.0
        for k in range(orbit.count):
            h_mag = fitter.members[k].h_mag
            if not math.isnan(h_mag):
                weight = 1 / (_MAG_VARIANCE + (h_mag - orbit.h_mag) ** 2) if attempt else 1.0
                total, weights = total + weight * h_mag, weights + weight
        orbit.h_mag = total / weights


@kernel
def isolation(fitter: Fitter, orbit: Record, first: int, stop: int) -> float:
    """Of a run of members. Over a long gap an orbit has had many chances to meet a stranger, and may have faded."""
    before = fitter.times[first] - fitter.times[first - 1] if first > 0 else math.inf
    after = fitter.times[stop] - fitter.times[stop - 1] if stop < orbit.count else math.inf
    return min(max((min(before, after) / _ISOLATED_DAYS) ** 2, 1.0), _MOST_ISOLATION)


@kernel
def _measure_surprises(fitter: Fitter, orbit: Record) -> float:
    """Set each member's leave-one-out chi-square, and return the greatest."""
    algebra, worst = fitter.algebra[0], 0.0
    for k in range(orbit.count):
        member = fitter.members[k]
        ee, nn, en = 1.0, 1.0, 0.0  # I - H
        for variation in range(6):
            east = along_variation(algebra, variation, fitter.partials[k, 0])
            north = along_variation(algebra, variation, fitter.partials[k, 1])
            ee, nn, en = ee - east * east, nn - north * north, en - east * north
        ee, nn = max(ee, 0.0) + 1e-7, max(nn, 0.0) + 1e-7
        fitter.terms[k].redundancy = determinant = max(ee * nn - en * en, 1e-14)
        east, north = member.residual_east, member.residual_north
        member.surprise = max((nn * east * east - 2 * en * east * north + ee * north * north) / determinant, 0.0)
        worst = max(worst, member.surprise)
    return worst


@kernel
def weigh_members(fitter: Fitter, orbit: Record) -> None:
    """Set each member's odds (see `odds`), after `fit`."""
    for k in range(orbit.count):
        member, terms = fitter.members[k], fitter.terms[k]
        observation, per_area = fitter.observations[member.row], 1.0 / member.sigma_east / member.sigma_north
        terms.log_brightness_odds = log_brightness_odds(observation, observation.v_mag + orbit.h_mag - member.h_mag)
        chi2 = member.residual_east**2 + member.residual_north**2
        terms.log_position_odds = log_likelihood(1.0 * chi2, per_area) - observation.log_density
        per_area *= math.sqrt(terms.redundancy) / isolation(fitter, orbit, k, k + 1)
        log_odds = log_likelihood(1.0 * member.surprise, per_area) - observation.log_density
        member.log_odds = log_odds + terms.log_brightness_odds


@kernel
def judge_members(fitter: Fitter, orbit: Record) -> None:
    """Set each member's surprise, brightness and odds, after `correct`."""
    _measure_surprises(fitter, orbit)
    _measure_brightness(fitter, orbit)
    weigh_members(fitter, orbit)


@kernel
def _drop_outliers(fitter: Fitter, orbit: Record, worst: float, fewest: int) -> None:
    """In a short arc one outlier makes the others look bad too, so only the worst goes."""
    bar, spare, count = worst, 1, orbit.count
    if count > LONG_ARC_MEMBERS:
        limit = fitter.limits.outlier_chi2
        bar, spare = max(_DROPPED_TOGETHER * worst, limit if worst > limit else worst / 2), count - fewest
    orbit.count = 0
    for k in range(count):
        if fitter.members[k].surprise < bar or k - orbit.count == spare:
            keep_member(fitter, orbit, k)


@kernel
def fit(fitter: Fitter, orbit: Record, near_mjd: float, fewest: int) -> bool:
    """Correct an orbit, dropping its worst members until all fit. Fails rather than keep fewer than `fewest`."""
    limits = fitter.limits
    while correct(fitter, orbit, near_mjd, WEAK_PRIOR):
        worst = _measure_surprises(fitter, orbit)
        if orbit.chi2 <= limits.max_reduced_chi2 * max(2 * orbit.count - 6, 1) and worst <= limits.outlier_chi2:
            _measure_brightness(fitter, orbit)
            return True
        if orbit.count <= fewest:
            break
        _drop_outliers(fitter, orbit, worst, fewest)
    fitter.algebra[0].settled_chi2 = math.nan
    return False


@kernel
def fit_finally(fitter: Fitter, orbit: Record, fewest: int) -> bool:
    """As `fit`, at the epoch that the orbit will keep, unless the last `fit` was just that."""
    first = fitter.observations[fitter.members[0].row].mjd_tdb
    last = fitter.observations[fitter.members[orbit.count - 1].row].mjd_tdb
    # A long arc is integrated to each new night, so its epoch is at its end.
    epoch = last if last - first > fitter.limits.n_body_arc_days else (first + last) / 2
    return is_settled(fitter, orbit, epoch) or fit(fitter, orbit, epoch, as_int(fewest))


@kernel
def fewest_to_keep(fitter: Fitter, orbit: Record) -> int:
    """The contamination limit of Moeyens et al. (2021). Three members would fit any orbit."""
    return max(orbit.count - int(fitter.limits.max_contamination * orbit.count + 1e-9), 4)
