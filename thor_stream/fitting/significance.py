"""The odds that a linkage is one object.

Its evidence is the chance that some orbit passes through its detections as closely as they are measured, over the
chance that unrelated detections lie just there. Chance linkages need odd orbits, which the prior here makes rare.
"""

import math

from thor_stream.astro.compiled import Record, kernel
from thor_stream.astro.constants import DEGREE, GM_SUN
from thor_stream.astro.vectors import Vector, cross, dot, minus, norm, scale, unit, vector
from thor_stream.fitting.correction import prograde
from thor_stream.fitting.odds import log_brightness_odds, log_chance, log_likelihood
from thor_stream.fitting.records import Fitter

_REAL_SHARE = 0.3  # of unlinked detections, those taken to be moving objects
_USUAL_RATE = 0.25 * DEGREE  # per day
# A tracklet's object is seldom seen again in just these few exposures and no others. With this allowance, scrambled
# ZTF nights give about as many orbits of significance zero as the real nights give true ones.
_SEEN_AGAIN_DECADES = 3.0


@kernel
def _normal(value: float, mean: float, sigma: float) -> float:
    return math.exp(-(((value - mean) / sigma) ** 2) / 2) / (sigma * math.sqrt(2 * math.pi))


@kernel
def _population_density(position: Vector, velocity: Vector, distance: float) -> float:
    """The share of objects along a sight line, per unit of log distance and of velocity cubed.

    It is a rough sketch of the Solar System: a main belt, and a thin spread at all distances that is part cold,
    part eccentric and part random in direction.
    """
    r = norm(position)
    circular, outward, ahead = math.sqrt(GM_SUN / r), unit(position), prograde(position)
    relative = scale(1 / circular, velocity)
    out, along, up = dot(relative, outward), dot(relative, ahead), dot(relative, cross(outward, ahead))
    speed, tilt = math.sqrt(along**2 + up**2), math.atan2(up, along)
    tilts = 0.7 * _normal(tilt, 0.0, 0.14) + 0.3 * _normal(tilt, 0.0, 0.35)
    cold = _normal(out, 0.0, 0.11) * _normal(speed, 1.03, 0.07) * tilts
    warm = _normal(out, 0.0, 0.35) * _normal(speed, 1.05, 0.2) * _normal(tilt, 0.0, 0.4)
    hot = _normal(out, 0.0, 0.8) * _normal(along, 0.0, 0.8) * _normal(up, 0.0, 0.8)
    belt = _normal(math.log(r), math.log(2.45), 0.2) * min(distance / r, 1.0)
    everywhere = 1 / math.log(100 / 0.02)
    comets = 0.005 * min(r / 5, 1.0) ** 3  # among the many asteroids nearer in, they are a far smaller share
    return (belt * (0.9 * cold + 0.02 * warm) + everywhere * (0.04 * cold + 0.035 * warm + comets * hot)) / circular**3


@kernel
def _log_members_odds(fitter: Fitter, orbit: Record, first: int, stop: int) -> float:
    """The odds of a run of members, given the orbit. The first magnitude only sets the object's brightness."""
    total, magnitudes, brightness = 0.0, 0, 0.0
    for k in range(first, stop):
        member = fitter.members[k]
        observation = fitter.observations[member.row]
        total += log_likelihood(member.residual_east**2 + member.residual_north**2) - log_chance(observation)
        if not math.isnan(observation.v_mag):
            magnitudes += 1
            brightness += log_brightness_odds(observation, observation.v_mag + orbit.h_mag - member.h_mag)
    return total + (brightness * (magnitudes - 1) / magnitudes if magnitudes else 0.0)


@kernel
def _log_tracklet_evidence(fitter: Fitter, orbit: Record, first: int, stop: int) -> float:
    """The evidence of one night's members alone, as a straight line at any rate, per object per steradian."""
    earliest, latest = fitter.observations[fitter.members[first].row], fitter.observations[fitter.members[stop - 1].row]
    weights = moment = inertia = 0.0
    for k in range(first, stop):
        observation = fitter.observations[fitter.members[k].row]
        weight, days = 1 / (observation.sigma_east * observation.sigma_north), observation.mjd_tdb - earliest.mjd_tdb
        weights, moment, inertia = weights + weight, moment + weight * days, inertia + weight * days * days
    moved = norm(minus(vector(latest.direction, 0), vector(earliest.direction, 0)))
    rate = moved / max(latest.mjd_tdb - earliest.mjd_tdb, 1e-6)
    rate_density = 3 / (math.pi * _USUAL_RATE**2 * (1 + (rate / _USUAL_RATE) ** 2) ** 2)
    # A pair too close in time to measure a rate allows every rate, and no more than that.
    rates_allowed = min(rate_density * 2 * math.pi * weights / max(weights * inertia - moment**2, 1e-30), 1.0)
    return math.log(rates_allowed * 2 * math.pi / weights) + _log_members_odds(fitter, orbit, first, stop)


@kernel
def weigh(fitter: Fitter, orbit: Record) -> None:
    """Set the evidence and significance of a fitted orbit.

    Its rival takes each night on its own, as the likelier of two: chance, or a tracklet of some other object.
    """
    log_objects = math.inf
    for k in range(orbit.count):
        log_objects = min(log_objects, fitter.observations[fitter.members[k].row].log_density + math.log(_REAL_SHARE))
    density = _population_density(vector(orbit.variational[0], 0), vector(orbit.variational[0], 3), orbit.distance)
    log_prior = log_objects + math.log(density * orbit.distance**3 + 1e-300)
    orbit.log_evidence = log_prior + orbit.log_volume + _log_members_odds(fitter, orbit, 0, orbit.count)
    rival, first, has_tracklet = 0.0, 0, False
    for stop in range(1, orbit.count + 1):
        night = fitter.observations[fitter.members[first].row].night
        if stop == orbit.count or fitter.observations[fitter.members[stop].row].night != night:
            if stop - first > 1:
                rival += max(log_objects + _log_tracklet_evidence(fitter, orbit, first, stop), 0.0)
                has_tracklet = True
            first = stop
    orbit.significance = (orbit.log_evidence - rival) / math.log(10) - has_tracklet * _SEEN_AGAIN_DECADES
