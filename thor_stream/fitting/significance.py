"""The odds that a linkage is one object.

Its evidence is the chance that some orbit passes through its detections as closely as they are measured, over the
chance that unrelated detections lie just there. By Laplace's approximation,

    evidence = density(orbit) d^3  x  (2 pi)^3 sqrt(det G)  x  product of the members' odds

with the density of `prior`, the odds of `odds`, and G the covariance of the fit's unknowns. Chance linkages need odd
orbits, which the prior makes rare.
"""

import math

from thor_stream.astro.compiled import Record, kernel
from thor_stream.astro.constants import DEGREE
from thor_stream.astro.vectors import minus, norm, vector
from thor_stream.fitting.prior import density_at, fitted_density, least_log_density, scene_of
from thor_stream.fitting.records import Fitter

_REAL_SHARE = 0.3  # of unlinked detections, those taken to be moving objects
_USUAL_RATE = 0.25 * DEGREE  # per day
# A tracklet's object is seldom seen again in just these few exposures and no others. With this allowance, scrambled
# ZTF nights give about as many orbits of significance zero as the real nights give true ones.
_SEEN_AGAIN_DECADES = 3.0
_BEYOND_DOUBT = 8.0  # a significance above which the prior at the best orbit serves for its mean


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
        math.log(_REAL_SHARE * rates_allowed * 2 * math.pi / weights)
        + least_log_density(fitter, orbit)
        + log_members_odds(fitter, first, stop, 1)
    )


@kernel
def weigh(fitter: Fitter, orbit: Record) -> None:
    """Set the evidence and significance of a fitted orbit.

    Its rival takes each night on its own, as the likelier of two: chance, or a tracklet of some other object.
    """
    rival, first, has_tracklet = 0.0, 0, False
    for stop in range(1, orbit.count + 1):
        night = fitter.observations[fitter.members[first].row].night
        if stop == orbit.count or fitter.observations[fitter.members[stop].row].night != night:
            if stop - first > 1:
                rival += max(log_tracklet_odds(fitter, orbit, first, stop), 0.0)
                has_tracklet = True
            first = stop
    rival += has_tracklet * _SEEN_AGAIN_DECADES * math.log(10)
    scene, state = scene_of(fitter, orbit), orbit.variational[0]
    log_fit = 3 * math.log(orbit.distance) + orbit.log_volume + log_members_odds(fitter, 0, orbit.count, 1)
    log_prior = math.log(density_at(fitter, scene, vector(state, 0), vector(state, 3), orbit.distance))
    if log_prior + log_fit - rival < _BEYOND_DOUBT * math.log(10):
        log_prior = math.log(fitted_density(fitter, orbit, scene))
    orbit.log_evidence, orbit.significance = log_prior + log_fit, (log_prior + log_fit - rival) / math.log(10)
