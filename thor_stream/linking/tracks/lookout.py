"""Carries stored orbits to the fresh detections. Most are far from all of them, which two-body motion shows cheaply."""

import math

import numpy as np

from thor_stream.astro.compiled import Record, kernel
from thor_stream.astro.constants import GM_SUN
from thor_stream.astro.motion.kepler import kepler_variational
from thor_stream.astro.vectors import cross, dot, minus, norm, vector
from thor_stream.fitting.records import Fitter
from thor_stream.linking.sky_index import box_around, count_runs, run_in_box
from thor_stream.linking.tracks.growth import Grower, StageInputs, new_workspace
from thor_stream.linking.tracks.matching import Swath, find_matches, swath_of

# Between these distances from the Sun an orbit meets neither Earth nor Jupiter, and is never pulled harder than this.
_CALM_AU, _GREATEST_PULL = (1.3, 3.9), 3.2e-7  # au/day^2
_WIDEST_BOX = 0.15  # radians; the tangent plane serves no further


@kernel
def _is_calm(orbit: Record) -> bool:
    position, velocity = vector(orbit.variational[0], 0), vector(orbit.variational[0], 3)
    momentum = cross(position, velocity)
    per_a, latus = 2 / norm(position) - dot(velocity, velocity) / GM_SUN, dot(momentum, momentum) / GM_SUN
    e = math.sqrt(max(1 - latus * per_a, 0.0))
    return _CALM_AU[0] * (1 + e) < latus < _CALM_AU[1] * (1 - e) and orbit.non_gravitational_sigma[0] == 0


@kernel
def _swath_on(fitter: Fitter, grower: Grower, orbit: Record, night: int) -> Swath:
    half = grower.sky.nights[night].half_days
    return swath_of(orbit, fitter.variationals[night], grower.sky, night, 0.0, half, grower.attribute)


@kernel
def _may_match(fitter: Fitter, grower: Grower, orbit: Record) -> bool:
    """Whether any detection lies near a calm orbit's two-body path, allowing for all that the planets could do."""
    sky = grower.sky
    for night in range(len(sky.nights) - 1, -1, -1):
        about, days = sky.nights[night], sky.mjd_tdb[night] - orbit.epoch
        kepler_variational(orbit.variational, days, fitter.variationals[night])
        path = _swath_on(fitter, grower, orbit, night)
        distance = norm(minus(vector(fitter.variationals[night, 0], 0), vector(about.observer, 0)))
        pad = _GREATEST_PULL * days**2 / 2 / distance
        width = path.half_width + abs(path.rate_east) * path.half_days + pad
        height = path.half_height + abs(path.rate_north) * path.half_days + pad
        if not max(width, height) < _WIDEST_BOX:
            return True
        box = box_around(path.centre, width, height)
        for run in range(count_runs(box)):
            start, stop = run_in_box(sky, night, box, run)
            if stop > start:
                return True
    return False


@kernel
def _look_ahead(fitter: Fitter, grower: Grower, orbits: np.ndarray, touched: np.ndarray, lost: np.ndarray) -> None:
    for k in range(len(orbits)):
        if not _is_calm(orbits[k]) or _may_match(fitter, grower, orbits[k]):
            touched[k] = find_matches(fitter, orbits[k], grower.sky, grower.attribute, grower.matches) > 0
        ellipse = _swath_on(fitter, grower, orbits[k], len(grower.sky.nights) - 1).ellipse
        lost[k] = not ellipse.ee + ellipse.nn <= grower.attribute.widest**2


def look_ahead(inputs: StageInputs, orbits: np.ndarray) -> np.ndarray:
    """Two masks: the orbits that match something in the index, and those too uncertain to by its last night."""
    fitter, grower, _ = new_workspace(inputs)
    masks = np.zeros((2, len(orbits)), bool)
    _look_ahead(fitter, grower, orbits, masks[0], masks[1])
    return masks
