"""The odds that a linkage is one object.

Its evidence is the chance that some orbit passes through its detections as closely as they are measured, over the
chance that unrelated detections lie just there. Chance linkages need odd orbits, which the prior here makes rare.
"""

import math
from typing import NamedTuple

from thor_stream.astro.compiled import Record, kernel
from thor_stream.astro.constants import DEGREE, GM_SUN
from thor_stream.astro.vectors import Vector, cross, dot, minus, norm, scale, unit, vector
from thor_stream.fitting.correction import prograde
from thor_stream.fitting.records import Fitter

_REAL_SHARE = 0.3  # of unlinked detections, those taken to be moving objects
_USUAL_RATE = 0.25 * DEGREE  # per day
# A tracklet's object is seldom seen again in just these few exposures and no others. With this allowance, scrambled
# ZTF nights give about as many orbits of significance zero as the real nights give true ones.
_SEEN_AGAIN_DECADES = 3.0


class _Motions(NamedTuple):
    """Normal spreads of velocity, in units of the circular speed, and of the tilt of its part around the Sun."""

    radial_sigma: float
    speed: float
    speed_sigma: float
    tilt_sigma: float


# A rough sketch of the Solar System. The main belt's eccentricities are near 0.15 and its inclinations near 8 degrees,
# with a tail to 20; objects are seen most often near perihelion, so a little faster than the circular speed.
_FLAT, _TILTED = _Motions(0.11, 1.03, 0.07, 0.14), _Motions(0.11, 1.03, 0.07, 0.35)
_TILTED_SHARE = 0.3
_ECCENTRIC = _Motions(0.35, 1.05, 0.2, 0.4)  # near-Earth objects, Centaurs and short-period comets
_RANDOM_SIGMA = 0.8  # long-period comets, which move in any direction at about the speed of escape
_BELT_AU, _BELT_LOG_SIGMA = 2.45, 0.2
_PER_LOG_DISTANCE = 1 / math.log(100 / 0.02)  # the rest are spread evenly from 0.02 to 100 au
# The shares of all objects.
_BELT_ROUND, _BELT_ECCENTRIC, _OTHER_ROUND, _OTHER_ECCENTRIC, _COMETS = 0.9, 0.02, 0.04, 0.035, 0.005
_COMETS_BEYOND_AU = 5.0  # among the many asteroids nearer in, they are a far smaller share


@kernel
def _normal(value: float, mean: float, sigma: float) -> float:
    return math.exp(-(((value - mean) / sigma) ** 2) / 2) / (sigma * math.sqrt(2 * math.pi))


@kernel
def _motion_density(motions: _Motions, radial: float, speed: float, tilt: float) -> float:
    in_plane = _normal(radial, 0.0, motions.radial_sigma) * _normal(speed, motions.speed, motions.speed_sigma)
    return in_plane * _normal(tilt, 0.0, motions.tilt_sigma)


@kernel
def population_density(position: Vector, velocity: Vector, distance: float) -> float:
    """The share of objects along a sight line, per unit of log distance and of velocity cubed."""
    r = norm(position)
    circular, outward, ahead = math.sqrt(GM_SUN / r), unit(position), prograde(position)
    relative = scale(1 / circular, velocity)
    out, along, up = dot(relative, outward), dot(relative, ahead), dot(relative, cross(outward, ahead))
    speed, tilt = math.sqrt(along**2 + up**2), math.atan2(up, along)
    flat, tilted = _motion_density(_FLAT, out, speed, tilt), _motion_density(_TILTED, out, speed, tilt)
    rounded, eccentric = flat + _TILTED_SHARE * (tilted - flat), _motion_density(_ECCENTRIC, out, speed, tilt)
    random = _normal(out, 0.0, _RANDOM_SIGMA) * _normal(along, 0.0, _RANDOM_SIGMA) * _normal(up, 0.0, _RANDOM_SIGMA)
    in_belt = _normal(math.log(r), math.log(_BELT_AU), _BELT_LOG_SIGMA) * min(distance / r, 1.0)
    comets = _COMETS * min(r / _COMETS_BEYOND_AU, 1.0) ** 3 * random
    belt = in_belt * (_BELT_ROUND * rounded + _BELT_ECCENTRIC * eccentric)
    return (belt + _PER_LOG_DISTANCE * (_OTHER_ROUND * rounded + _OTHER_ECCENTRIC * eccentric + comets)) / circular**3


@kernel
def log_members_odds(fitter: Fitter, first: int, stop: int, unknown_mags: int) -> float:
    """The odds of a run of members, given the orbit. An unknown brightness uses up one magnitude."""
    total, magnitudes, brightness = 0.0, 0, 0.0
    for k in range(first, stop):
        total += fitter.terms[k].log_position_odds
        brightness += fitter.terms[k].log_brightness_odds
        magnitudes += not math.isnan(fitter.members[k].h_mag)
    return total + (brightness * (magnitudes - unknown_mags) / magnitudes if magnitudes else 0.0)


@kernel
def _log_objects(fitter: Fitter, orbit: Record) -> float:
    """Per steradian, from the emptiest of the members' exposures."""
    least = math.inf
    for k in range(orbit.count):
        least = min(least, fitter.observations[fitter.members[k].row].log_density)
    return least + math.log(_REAL_SHARE)


@kernel
def log_tracklet_odds(fitter: Fitter, orbit: Record, first: int, stop: int) -> float:
    """The odds that one night's members alone are some object, on a straight line at any rate, and not chance."""
    earliest, latest = fitter.observations[fitter.members[first].row], fitter.observations[fitter.members[stop - 1].row]
    weights = moment = inertia = 0.0
    for k in range(first, stop):
        member = fitter.members[k]
        weight = 1 / (member.sigma_east * member.sigma_north)
        days = fitter.observations[member.row].mjd_tdb - earliest.mjd_tdb
        weights, moment, inertia = weights + weight, moment + weight * days, inertia + weight * days * days
    moved = norm(minus(vector(latest.direction, 0), vector(earliest.direction, 0)))
    rate = moved / max(latest.mjd_tdb - earliest.mjd_tdb, 1e-6)
    rate_density = 3 / (math.pi * _USUAL_RATE**2 * (1 + (rate / _USUAL_RATE) ** 2) ** 2)
    # A pair too close in time to measure a rate allows every rate, and no more than that.
    rates_allowed = min(rate_density * 2 * math.pi * weights / max(weights * inertia - moment**2, 1e-30), 1.0)
    return (
        math.log(rates_allowed * 2 * math.pi / weights)
        + _log_objects(fitter, orbit)
        + log_members_odds(fitter, first, stop, 1)
    )


@kernel
def weigh(fitter: Fitter, orbit: Record) -> None:
    """Set the evidence and significance of a fitted orbit.

    Its rival takes each night on its own, as the likelier of two: chance, or a tracklet of some other object.
    """
    density = population_density(vector(orbit.variational[0], 0), vector(orbit.variational[0], 3), orbit.distance)
    log_prior = _log_objects(fitter, orbit) + math.log(density * orbit.distance**3 + 1e-300)
    orbit.log_evidence = log_prior + orbit.log_volume + log_members_odds(fitter, 0, orbit.count, 1)
    rival, first, has_tracklet = 0.0, 0, False
    for stop in range(1, orbit.count + 1):
        night = fitter.observations[fitter.members[first].row].night
        if stop == orbit.count or fitter.observations[fitter.members[stop].row].night != night:
            if stop - first > 1:
                rival += max(log_tracklet_odds(fitter, orbit, first, stop), 0.0)
                has_tracklet = True
            first = stop
    orbit.significance = (orbit.log_evidence - rival) / math.log(10) - has_tracklet * _SEEN_AGAIN_DECADES
