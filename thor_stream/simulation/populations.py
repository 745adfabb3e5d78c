"""Random orbits of the Solar System's populations, placed along given sight lines."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from thor_stream.astro.constants import GM_SUN
from thor_stream.errors import InputError

MAX_DRAWS = 2000


class Shapes(NamedTuple):
    """The size, shape and tilt of orbits, and how far from the Sun each object now is."""

    q_au: np.ndarray
    e: np.ndarray
    i_deg: np.ndarray
    sun_distance_au: np.ndarray


def _bound(random: np.random.Generator, a_au: np.ndarray, e: np.ndarray, i_deg: np.ndarray) -> Shapes:
    mean_anomaly = random.uniform(0, 2 * np.pi, len(a_au))
    eccentric_anomaly = np.full(len(a_au), np.pi)
    for _ in range(12):  # Newton's method on Kepler's equation converges from pi for every e < 1.
        error = eccentric_anomaly - e * np.sin(eccentric_anomaly) - mean_anomaly
        eccentric_anomaly -= error / (1 - e * np.cos(eccentric_anomaly))
    return Shapes(a_au * (1 - e), e, i_deg, a_au * (1 - e * np.cos(eccentric_anomaly)))


def _main_belt(random: np.random.Generator, n: int) -> Shapes:
    e = np.minimum(random.rayleigh(0.11, n), 0.33)
    return _bound(random, random.uniform(2.15, 3.25, n), e, np.minimum(random.rayleigh(7, n), 32))


def _near_earth(random: np.random.Generator, n: int) -> Shapes:
    q_au = random.uniform(0.6, 1.3, n)
    a_au = np.maximum(random.uniform(0.9, 2.6, n), 1.05 * q_au)
    return _bound(random, a_au, 1 - q_au / a_au, np.minimum(random.rayleigh(11, n), 60))


def _trojan(random: np.random.Generator, n: int) -> Shapes:
    return _bound(random, random.uniform(5.1, 5.3, n), random.uniform(0, 0.15, n), random.uniform(0, 35, n))


def _centaur(random: np.random.Generator, n: int) -> Shapes:
    distance_au = np.exp(random.uniform(np.log(6), np.log(30), n))
    return _at_distance(random, distance_au, random.uniform(0.05, 0.6, n), random.uniform(0, 35, n))


def _trans_neptunian(random: np.random.Generator, n: int) -> Shapes:
    return _at_distance(random, random.uniform(30, 100, n), random.uniform(0, 0.6, n), random.uniform(0, 45, n))


def _retrograde(random: np.random.Generator, n: int) -> Shapes:
    distance_au = np.exp(random.uniform(np.log(5), np.log(100), n))
    return _at_distance(random, distance_au, random.uniform(0.1, 0.9, n), random.uniform(95, 175, n))


def _hyperbolic(random: np.random.Generator, n: int) -> Shapes:
    """Comets like C/2018 U1 (q = 5.0 au, i = 108 deg), which was found 8.7 au from the Sun."""
    q_au = random.uniform(4, 6, n)
    return Shapes(q_au, random.uniform(1.0001, 1.05, n), random.uniform(95, 120, n), q_au * random.uniform(1, 2, n))


def _at_distance(random: np.random.Generator, distance_au: np.ndarray, e: np.ndarray, i_deg: np.ndarray) -> Shapes:
    unit = _bound(random, np.ones(len(e)), e, i_deg)
    return Shapes(unit.q_au * distance_au / unit.sun_distance_au, e, i_deg, distance_au)


POPULATIONS: dict[str, Callable[[np.random.Generator, int], Shapes]] = {
    "main-belt": _main_belt,
    "near-earth": _near_earth,
    "trojan": _trojan,
    "centaur": _centaur,
    "trans-neptunian": _trans_neptunian,
    "retrograde": _retrograde,
    "hyperbolic": _hyperbolic,
}


def place(population: str, observer: np.ndarray, directions: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """One heliocentric state of the population on each sight line (ecliptic unit vectors) from `observer`."""
    if population not in POPULATIONS:
        raise InputError(f"Unknown population {population!r}. Choose from {', '.join(POPULATIONS)}.")
    nearest_au, farthest_au = (0.05, 1.0) if population == "near-earth" else (0.3, np.inf)
    states = np.empty((len(directions), 6))
    waiting = np.arange(len(directions))
    for _ in range(MAX_DRAWS):
        shapes = POPULATIONS[population](random, len(waiting))
        range_au = _range_au(observer, directions[waiting], shapes.sun_distance_au, random)
        placed = (range_au > nearest_au) & (range_au < farthest_au)
        positions = observer + range_au[placed, None] * directions[waiting[placed]]
        velocities = _velocities(positions, Shapes(*(column[placed] for column in shapes)), random)
        states[waiting[placed]] = np.hstack([positions, velocities])
        waiting = waiting[~placed]
        if not len(waiting):
            return states
    raise InputError(f"No {population} orbit crosses this field. Move the field away from the Sun.")


def _range_au(
    observer: np.ndarray, directions: np.ndarray, sun_distance_au: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Distance to the sphere about the Sun: either root where there are two, and NaN where there is none."""
    along = directions @ observer
    with np.errstate(invalid="ignore"):
        half_chord = np.sqrt(along**2 + sun_distance_au**2 - observer @ observer)
    near = (-along - half_chord > 0) & (random.random(len(along)) < 0.5)
    return -along + np.where(near, -half_chord, half_chord)


def _velocities(positions: np.ndarray, shapes: Shapes, random: np.random.Generator) -> np.ndarray:
    """Velocities that give the shapes. An orbit too flat to reach its latitude is tilted until it does."""
    distance_au = shapes.sun_distance_au
    outward = positions / distance_au[:, None]
    east = np.cross([0.0, 0.0, 1.0], outward)
    cos_latitude = np.linalg.norm(east, axis=1)
    east /= cos_latitude[:, None]
    north = np.cross(outward, east)

    transverse = np.sqrt(GM_SUN * shapes.q_au * (1 + shapes.e)) / distance_au
    speed_squared = GM_SUN * (2 / distance_au - (1 - shapes.e) / shapes.q_au)  # vis-viva
    radial = np.sqrt(np.maximum(speed_squared - transverse**2, 0)) * random.choice([-1, 1], len(positions))
    cos_i = np.cos(np.radians(shapes.i_deg))
    eastward = np.where(np.abs(cos_i) < cos_latitude, cos_i / cos_latitude, cos_i)  # Clairaut's relation
    northward = np.sqrt(1 - eastward**2) * random.choice([-1, 1], len(positions))
    return radial[:, None] * outward + transverse[:, None] * (eastward[:, None] * east + northward[:, None] * north)
