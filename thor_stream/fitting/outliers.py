"""Outlier rejection. Each member is judged by the orbit that the others give, so it cannot vouch for itself."""

import math

from thor_stream.astro.compiled import Record, kernel
from thor_stream.astro.photometry import dimming
from thor_stream.astro.vectors import minus, vector
from thor_stream.fitting.correction import WEAK_PRIOR, correct
from thor_stream.fitting.least_squares import along_variation
from thor_stream.fitting.members import remove_member
from thor_stream.fitting.odds import log_brightness_odds, log_chance, log_likelihood
from thor_stream.fitting.records import Fitter

_MAG_VARIANCE = 0.1  # a magnitude this far, squared, from the mean has half the weight
# A member's odds are halved at this gap from the others, and fall with its square, down to this factor.
_ISOLATED_DAYS, _MOST_ISOLATION = 7.0, 100.0


@kernel
def measure_brightness(fitter: Fitter, orbit: Record) -> None:
    """Set each member's absolute magnitude, and the orbit's as a mean that discounts those far from it."""
    for k in range(orbit.count):
        observation, position = fitter.observations[fitter.members[k].row], vector(fitter.variationals[k, 0], 0)
        fitter.members[k].h_mag = observation.v_mag
        if not math.isnan(observation.v_mag):
            fitter.members[k].h_mag -= dimming(position, minus(position, vector(observation.observer, 0)))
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
def _log_isolation(fitter: Fitter, orbit: Record, k: int) -> float:
    """Over a long gap an orbit has had many chances to meet a stranger, and its object may have faded."""
    before = fitter.times[k] - fitter.times[k - 1] if k > 0 else math.inf
    after = fitter.times[k + 1] - fitter.times[k] if k + 1 < orbit.count else math.inf
    return math.log(min(1 + (min(before, after) / _ISOLATED_DAYS) ** 2, _MOST_ISOLATION))


@kernel
def judge_members(fitter: Fitter, orbit: Record) -> None:
    """Set each member's surprise and odds from the last fit, by the leave-one-out identity of least squares."""
    algebra = fitter.algebra[0]
    measure_brightness(fitter, orbit)
    for k in range(orbit.count):
        member = fitter.members[k]
        observation = fitter.observations[member.row]
        ee, nn, en = 1.0, 1.0, 0.0  # the identity, less the member's leverage
        for variation in range(6):
            east = along_variation(algebra, variation, fitter.partials[k, 0])
            north = along_variation(algebra, variation, fitter.partials[k, 1])
            ee, nn, en = ee - east * east, nn - north * north, en - east * north
        ee, nn = max(ee, 0.0) + 1e-7, max(nn, 0.0) + 1e-7
        determinant = max(ee * nn - en * en, 1e-14)
        east, north = member.residual_east, member.residual_north
        member.surprise = max((nn * east * east - 2 * en * east * north + ee * north * north) / determinant, 0.0)
        member.log_odds = log_likelihood(member.surprise) + math.log(determinant) / 2 - log_chance(observation, member)
        member.log_odds += log_brightness_odds(observation, observation.v_mag + orbit.h_mag - member.h_mag)
        member.log_odds -= _log_isolation(fitter, orbit, k)


@kernel
def most_surprising(fitter: Fitter, orbit: Record) -> Record:
    worst = fitter.members[0]
    for k in range(1, orbit.count):
        if fitter.members[k].surprise > worst.surprise:
            worst = fitter.members[k]
    return worst


@kernel
def fit(fitter: Fitter, orbit: Record, near_mjd: float, fewest: int) -> bool:
    """Correct an orbit, dropping its worst member until all fit. Fails rather than keep fewer than `fewest`."""
    limits = fitter.limits
    while correct(fitter, orbit, near_mjd, WEAK_PRIOR):
        judge_members(fitter, orbit)
        worst = most_surprising(fitter, orbit)
        freedom = max(2 * orbit.count - 6, 1)
        if orbit.chi2 <= limits.max_reduced_chi2 * freedom and worst.surprise <= limits.outlier_chi2:
            return True
        if orbit.count <= fewest:
            break
        remove_member(fitter, orbit, worst.row)
    return False


@kernel
def fewest_to_keep(fitter: Fitter, orbit: Record) -> int:
    """The paper's contamination limit. Three members would fit any orbit."""
    return max(orbit.count - int(fitter.limits.max_contamination * orbit.count + 1e-9), 4)
