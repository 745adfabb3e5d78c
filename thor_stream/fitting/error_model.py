"""The error of an observation of a given object: its site's, the object's own, and a part along its track.

    C = diag(sigma_east^2, sigma_north^2) + sigma_extra^2 I + (sigma_t^2 + sigma_trail^2 / |w|^2) w w'

where w is the object's rate on the sky and sigma_t the error of the time.
"""

import math
from typing import NamedTuple

from thor_stream.astro.compiled import Record, kernel
from thor_stream.astro.constants import DEGREE, GM_SUN
from thor_stream.astro.vectors import Vector, cross, dot, norm, step, vector

# Earth's mean orbit, J2000 (Standish 1992): its eccentricity as a vector towards perihelion.
_EARTH_E, _EARTH_PERIHELION = 0.01671, 102.94 * DEGREE
_EARTH_E_X, _EARTH_E_Y = _EARTH_E * math.cos(_EARTH_PERIHELION), _EARTH_E * math.sin(_EARTH_PERIHELION)
_EARTH_SPEED = math.sqrt(GM_SUN / (1 - _EARTH_E**2))


class Ellipse(NamedTuple):
    """A covariance on the sky, in square radians."""

    ee: float
    nn: float
    en: float


@kernel
def relative_to_earth(velocity: Vector, observer: Vector) -> Vector:
    """From the hodograph of a Kepler orbit. It lacks the spin, 0.4 km/s, which is too little to matter to an error."""
    per_r = 1 / norm(observer)
    return step(velocity, _EARTH_SPEED, (observer[1] * per_r + _EARTH_E_Y, -observer[0] * per_r - _EARTH_E_X, 0.0))


@kernel
def error_ellipse(observation: Record, orbit: Record, velocity: Vector, distance: float) -> Ellipse:
    """A wrong time, or a centroid that slips along a trail, moves an object along its track and not across it."""
    relative, east = relative_to_earth(velocity, vector(observation.observer, 0)), vector(observation.east, 0)
    x, y = dot(relative, east), dot(relative, cross(vector(observation.direction, 0), east))
    along = (max(observation.sigma_days, orbit.least_sigma_days) / distance) ** 2
    if observation.sigma_trail > 0:
        along += observation.sigma_trail**2 / (x * x + y * y + 1e-30)
    return Ellipse(
        observation.sigma_east**2 + orbit.extra_variance + along * x * x,
        observation.sigma_north**2 + orbit.extra_variance + along * y * y,
        along * x * y,
    )


@kernel
def set_member_errors(member: Record, errors: Ellipse) -> None:
    """Keep the ellipse as its Cholesky factor, which turns an offset on the sky into two independent sigmas."""
    sigma_east = math.sqrt(errors.ee)
    shear = errors.en / sigma_east
    member.sigma_east, member.shear, member.sigma_north = sigma_east, shear, math.sqrt(errors.nn - shear * shear)
