"""How common an orbit is: the objects in a steradian, a unit of log distance and a unit of velocity cubed.

    density = s F(x, v, H) d^3 / f(V)  +  s' n N(v; 0, (0.8 v_c)^2 I) / ln(100 / 0.02)

F is the model of `astro.population`, in a magnitude of H. It is divided by the share f of detections in a magnitude
of V, since chance must give that brightness too. The second term lets the unexpected be found: it is a share of the
detections n, spread evenly from 0.02 to 100 au, and moving in any direction at about the circular speed v_c.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from thor_stream.astro.compiled import Record, kernel
from thor_stream.astro.constants import GM_SUN
from thor_stream.astro.population import NEAR_EARTH, bodies_at, magnitude_row
from thor_stream.astro.vectors import Vector, dot, norm, step, vector
from thor_stream.fitting.correction import GAMMA
from thor_stream.fitting.records import Fitter

# s. It leaves the impure orbits of two Rubin cones at the significance that vetting's thresholds were set for.
# Doubling it adds 0.3 to every significance.
_UNLINKED_SHARE = 0.035
_NEAR_EARTH_FACTOR = 10.0  # on s, for these are seldom catalogued. From 1 to 15, those cones gain one impure orbit.
_ODD_SHARE, _ODD_SPEED = 0.0015, 0.8  # s', and the spread that gives long-period comets their speed of escape
_ODD_BEYOND_AU = 5.0  # among the many asteroids nearer in, s' falls as the cube of the distance from the Sun
_PER_LOG_DISTANCE = 1 / math.log(100 / 0.02)
_USUAL_V_MAG, _USUAL_MAG_FREQUENCY = 22.0, 0.4  # where there are no magnitudes: between ZTF's depth and Rubin's

# Evenly spread normal deviates, in opposite pairs: the Kronecker sequence of the roots of the first primes.
_HALF = ndtri((np.arange(1, 33)[:, None] * np.sqrt([2, 3, 5, 7, 11, 13])) % 1)
_DEVIATES = np.vstack([np.zeros(6), _HALF, -_HALF])


class Scene(NamedTuple):
    """What the density needs of an arc, whatever its orbit."""

    v_mag: float  # at zero phase
    per_mag_frequency: float
    detections: float  # per steradian


@kernel
def least_log_density(fitter: Fitter, orbit: Record) -> float:
    """Of detections, per steradian, in the emptiest of the members' exposures."""
    least = math.inf
    for k in range(orbit.count):
        least = min(least, fitter.observations[fitter.members[k].row].log_density)
    return least


@kernel
def scene_of(fitter: Fitter, orbit: Record) -> Scene:
    frequency, count, detections = 0.0, 0, math.exp(least_log_density(fitter, orbit))
    for k in range(orbit.count):
        if not math.isnan(fitter.members[k].h_mag):
            frequency, count = frequency + fitter.observations[fitter.members[k].row].mag_frequency, count + 1
    if count == 0:
        return Scene(_USUAL_V_MAG, 1 / _USUAL_MAG_FREQUENCY, detections)
    v_mag = orbit.h_mag + 5 * math.log10(orbit.distance * norm(vector(orbit.variational[0], 0)))
    return Scene(v_mag, count / frequency, detections)


@kernel
def density_at(fitter: Fitter, scene: Scene, position: Vector, velocity: Vector, distance: float) -> float:
    r = norm(position)
    h_row = magnitude_row(scene.v_mag - 5 / math.log(10) * math.log(r * distance))
    bodies, kind = bodies_at(fitter.population, position, 1 / r, velocity, h_row)
    known = bodies * distance**3 * scene.per_mag_frequency * (_NEAR_EARTH_FACTOR if kind == NEAR_EARTH else 1.0)
    per_variance = r / (_ODD_SPEED**2 * GM_SUN)
    odd = math.exp(-dot(velocity, velocity) * per_variance / 2) * math.sqrt((per_variance / (2 * math.pi)) ** 3)
    odd *= _PER_LOG_DISTANCE * min(r / _ODD_BEYOND_AU, 1.0) ** 3 * scene.detections
    return _UNLINKED_SHARE * known + _ODD_SHARE * odd + 1e-300


@kernel
def mean_density(fitter: Fitter, orbit: Record, scene: Scene, spread: Record) -> float:
    """Over a normal spread of orbits, whose `step` and `inverse_root` are given in sigmas of the last fit."""
    total, whole = 1e-300, fitter.algebra[0]
    for deviates in _DEVIATES:
        moved, sped, gamma = (0.0, 0.0, 0.0), (0.0, 0.0, 0.0), 1.0  # the last as a share of the fit's
        for k in range(6):
            sigmas = spread.step[k]
            for j in range(k, 6):
                sigmas += deviates[j] * spread.inverse_root[j, k]
            variation = orbit.variational[k + 1]
            moved, sped = step(moved, sigmas, vector(variation, 0)), step(sped, sigmas, vector(variation, 3))
            gamma += sigmas * whole.inverse_root[k, GAMMA] * (k >= GAMMA)
        if gamma > 0.05:  # the fit is linear in the inverse distance
            position = step(vector(orbit.variational[0], 0), 1 / gamma, moved)
            velocity = step(vector(orbit.variational[0], 3), 1 / gamma, sped)
            total += density_at(fitter, scene, position, velocity, orbit.distance / gamma) / gamma**4
    return total / len(_DEVIATES)


@kernel
def fitted_density(fitter: Fitter, orbit: Record, scene: Scene) -> float:
    """The mean over the orbits that the last fit allows."""
    spread = fitter.algebra[1]
    for i in range(6):
        spread.step[i] = 0.0
        for j in range(i + 1):
            spread.inverse_root[i, j] = i == j
    return mean_density(fitter, orbit, scene, spread)
