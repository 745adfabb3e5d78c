"""Judges each night of a short arc by the orbit that the other nights give.

The members of a tracklet vouch for each other, though together they may be another object that moves alike. And where
a night alone fixes the distance, a stranger can be fitted too, but as a rule only by an odd orbit. So a night's odds
are multiplied by the mean prior of the orbits that all nights allow, over that of those that the others allow.
"""

import math

import numpy as np

from thor_stream.astro.compiled import Record, kernel
from thor_stream.fitting.least_squares import add_equation, along_variation, clear, log_volume, solve
from thor_stream.fitting.odds import log_likelihood
from thor_stream.fitting.outliers import isolation
from thor_stream.fitting.prior import fitted_density, mean_density, scene_of
from thor_stream.fitting.records import Fitter
from thor_stream.fitting.significance import log_members_odds, log_tracklet_odds

DECISIVE_NIGHTS = 5  # with more, no one night decides the orbit
_DECISIVE = math.log(10)  # a night that shrinks the orbit's region by less does not change what kind of orbit it is
_BEYOND_DOUBT = math.log(1e6)  # no prior is likely to bring such odds down to those of a secure member
_MOST_GAIN = 40.0  # so few samples cannot vouch for more. At 8, a fifth more of the marginal orbits are lost.
_CROWDED_RATES = 10.0  # an ordinary asteroid shares its rate with this many times as many as a broad spread would give


@kernel
def _leave_out(fitter: Fitter, first: int, stop: int, rest: Record) -> float:
    """Solve for the orbit without a run of members, in sigmas of the whole fit. Returns the fall in chi-square."""
    clear(rest)
    for k in range(first, stop):
        for axis in range(2):
            for variation in range(6):
                rest.partials[variation] = along_variation(fitter.algebra[0], variation, fitter.partials[k, axis])
            member = fitter.members[k]
            add_equation(rest, rest.partials, -np.float64(member.residual_north if axis else member.residual_east))
    for i in range(6):
        for j in range(i + 1):
            rest.normal[i, j] = (1 + 1e-9) * (i == j) - rest.normal[i, j]
    return solve(rest)


@kernel
def judge_nights(fitter: Fitter, orbit: Record, nights: int) -> None:
    """Correct the members' odds from the last fit. None of a tracklet's has better odds than its night."""
    if nights > DECISIVE_NIGHTS:
        return
    scene, rest, first, common = scene_of(fitter, orbit), fitter.algebra[1], 0, 0.0
    for stop in range(1, orbit.count + 1):
        night = fitter.observations[fitter.members[first].row].night
        if stop < orbit.count and fitter.observations[fitter.members[stop].row].night == night:
            continue
        fall = _leave_out(fitter, first, stop, rest)
        log_widening, log_gain = log_volume(rest) - 3 * math.log(2 * math.pi), 0.0
        log_odds: float = np.float64(fitter.members[first].log_odds)
        if stop - first > 1:
            log_odds = log_members_odds(fitter, first, stop, 0) + log_likelihood(fall) - log_likelihood(0.0)
            log_odds -= log_widening + max(
                log_tracklet_odds(fitter, orbit, first, stop) + math.log(_CROWDED_RATES), 0.0
            )
            log_odds -= math.log(isolation(fitter, orbit, first, stop))
        if log_widening > _DECISIVE and log_odds < _BEYOND_DOUBT:
            without = mean_density(fitter, orbit, scene, rest)
            common = common if common > 0 else fitted_density(fitter, orbit, scene)
            log_gain = math.log(min(common / without, _MOST_GAIN))
        for k in range(first, stop if math.isfinite(fall) else first):
            member = fitter.members[k]
            member.log_odds = log_odds + log_gain if stop - first == 1 else min(member.log_odds, log_odds + log_gain)
        first = stop
