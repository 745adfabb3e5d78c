"""How many small bodies there are, by orbit and absolute magnitude: the prior of every short arc.

Each kind of body is a mixture of components, with numbers

    f(x, e, i) ~ e sin i exp(-[(x - x0)^2 / sx^2 + (e - e0)^2 / se^2 + (i - i0)^2 / si^2] / 2)

where x is ln q, or ln a in the belt and at Jupiter. The three angles are uniform. Delaunay's variables are canonical,
so the number in a unit volume of position and velocity is

    F = f(a, e, i) / (4 pi^3 GM^(3/2) a^(1/2) e sin i)

and the number in a unit of H multiplies it. Comets add an even floor, so that no orbit is impossible.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import as_int, kernel
from thor_stream.astro.constants import GM_SUN
from thor_stream.astro.vectors import Vector, cross, dot

NEAR_EARTH_Q_AU = 1.3
KINDS = ("near-Earth", "belt", "Trojan", "distant")
NEAR_EARTH, BELT, TROJAN, DISTANT = range(len(KINDS))
COMET = len(KINDS)

# Share, exp(x0) in au, sx, e0, se, i0 and si in degrees. benchmarks/population.py fits the first two kinds to 29,215
# near-Earth asteroids of JPL's Small-Body Database and 13,833 others. The last two are broad outlines.
_COMPONENTS = {
    NEAR_EARTH: (
        (0.1840, 1.031, 0.127, 0.144, 0.148, 7.8, 10.2),
        (0.1501, 1.136, 0.149, 0.460, 0.056, 1.8, 4.6),
        (0.1452, 0.940, 0.124, 0.179, 0.158, -13.5, 6.7),
        (0.1346, 0.944, 0.111, 0.569, 0.050, -32.6, 10.3),
        (0.0949, 0.688, 0.204, 0.342, 0.096, -100.7, 25.9),
        (0.0771, 0.582, 0.342, 0.596, 0.104, -48.5, 29.0),
        (0.0768, 1.407, 0.361, 0.317, 0.139, 21.4, 14.8),
        (0.0587, 0.646, 0.191, 0.666, 0.063, -22.0, 9.5),
        (0.0534, 1.156, 0.167, 0.551, 0.054, 13.4, 9.0),
        (0.0253, 0.312, 0.372, 0.818, 0.061, -175.5, 43.7),
    ),
    BELT: (
        (0.1698, 2.247, 0.025, 0.115, 0.057, 3.7, 2.0),
        (0.1122, 2.691, 0.038, 0.073, 0.075, 4.6, 4.2),
        (0.0913, 2.397, 0.025, 0.144, 0.053, -4.1, 6.1),
        (0.0869, 2.625, 0.025, 0.154, 0.035, 12.9, 1.5),
        (0.0826, 3.023, 0.025, 0.063, 0.036, 10.2, 1.5),
        (0.0622, 2.361, 0.028, 0.070, 0.047, 5.9, 1.6),
        (0.0584, 2.594, 0.025, 0.092, 0.049, 14.0, 1.5),
        (0.0504, 3.120, 0.025, 0.159, 0.060, 10.5, 6.2),
        (0.0501, 3.167, 0.025, 0.029, 0.058, 11.3, 6.6),
        (0.0426, 2.613, 0.063, 0.229, 0.045, 8.8, 4.0),
        (0.0367, 3.141, 0.025, 0.145, 0.035, -0.1, 1.7),
        (0.0352, 2.862, 0.025, 0.028, 0.037, 1.3, 1.5),
        (0.0331, 3.080, 0.230, -0.200, 0.170, -58.8, 20.5),
        (0.0330, 2.348, 0.025, 0.224, 0.058, 23.4, 1.6),
        (0.0299, 2.692, 0.036, -0.245, 0.208, 13.6, 9.7),
        (0.0255, 1.919, 0.025, 0.058, 0.039, 21.9, 2.9),
    ),
    TROJAN: ((1.0, 5.2, 0.025, 0.0, 0.07, 0.0, 12.0),),
    DISTANT: (
        (0.30, 41.0, 0.10, 0.0, 0.08, 0.0, 3.0),
        (0.68, 36.0, 0.15, 0.0, 0.30, 0.0, 15.0),
        (0.02, 14.0, 0.45, 0.0, 0.30, 0.0, 15.0),
    ),
}

# Bodies in a magnitude of H, as round figures that are joined by power laws. The near-Earth ones give 920 to H 17.75
# (Tricarico 2017) and 800,000 to H 25 (Granvik et al. 2018); beyond, some tens of metre-sized impacts a year.
_PER_MAGNITUDE: dict[int, dict[float, float]] = {
    NEAR_EARTH: {10: 0.3, 15: 70, 17.75: 750, 22: 2e4, 25: 8e5, 28: 6e7, 33: 2e10, 40: 2e13},
    BELT: {3: 0.5, 9: 200, 12: 3e3, 15: 9e4, 17: 4.5e5, 18: 8e5, 22: 1e7, 40: 7e11},
    TROJAN: {7: 1, 10: 150, 14: 6e3, 18: 2.4e5, 40: 1e12},
    DISTANT: {-1: 1, 3: 15, 6: 3e3, 9: 1.2e5, 15: 5e6, 40: 5e11},
    # In an au^3 (au/day)^3: at any time, a few within 3 au of the Sun to H 16.
    COMET: {0: 0.1, 16: 1500, 40: 1e9},
}
_FIRST_H, _H_STEP, _H_BINS = -2.0, 0.05, 840
# Visitors from other stars are rarer than comets by this factor, and their excess speeds spread by 35 km/s.
_VISITOR_SHARE, _VISITOR_SPEED = 1e-3, 0.02

# The table's axes run evenly in q / (q + 1.3 au), which puts an edge at the near-Earth limit, in e and in sin(i / 2).
_Q_BINS, _E_BINS, _I_BINS = 192, 40, 80


class Population(NamedTuple):
    density: np.ndarray  # F, of one body of each kind, by q, e and i
    kind: np.ndarray  # the commonest, by q and e
    per_magnitude: np.ndarray  # by H and kind, with the comets last


def _cells() -> tuple[np.ndarray, ...]:
    """The centres and widths of the table's cells in q, e and i."""
    q, e, i = ((np.arange(bins) + 0.5) / bins for bins in (_Q_BINS, _E_BINS, _I_BINS))
    q_width, i_width = NEAR_EARTH_Q_AU / (1 - q) ** 2 / _Q_BINS, 2 / np.sqrt(1 - i * i) / _I_BINS
    return (NEAR_EARTH_Q_AU * q / (1 - q))[:, None], q_width[:, None], e, 2 * np.arcsin(i), i_width


def _shares(kind: int) -> np.ndarray:
    """The part of a kind that lies in each cell."""
    q, q_width, e, i, i_width = _cells()
    size = q / (1 - e) if kind in (BELT, TROJAN) else q
    allowed = (q < NEAR_EARTH_Q_AU) == (kind == NEAR_EARTH)
    share, centre, sx, e0, se, i0, si = np.array(_COMPONENTS[kind]).T[..., None, None]
    plane = allowed * q_width / q * e * np.exp(-((np.log(size / centre) / sx) ** 2 + ((e - e0) / se) ** 2) / 2)
    tilt = (i_width * np.sin(i) * np.exp(-(((np.degrees(i) - i0) / si) ** 2) / 2))[:, 0]
    plane *= share / plane.sum(axis=(1, 2), keepdims=True)
    return np.tensordot(plane, tilt / tilt.sum(axis=1, keepdims=True), (0, 0))


@cache
def population() -> Population:
    q, q_width, e, i, i_width = _cells()
    volume = (4 * np.pi**3 * GM_SUN**1.5 * np.sqrt(q) * q_width * e / (1 - e) ** 1.5 / _E_BINS)[..., None]
    shares = np.array([_shares(kind) for kind in range(len(KINDS))])
    kind = shares.sum(axis=3).argmax(axis=0)
    kind[(kind == NEAR_EARTH) & (q > NEAR_EARTH_Q_AU)] = BELT
    density = np.take_along_axis(shares, kind[None, :, :, None], 0)[0] / (volume * np.sin(i) * i_width)
    h_mag = _FIRST_H + _H_STEP * (np.arange(_H_BINS) + 0.5)
    laws = [np.interp(h_mag, list(law), np.log(list(law.values())), left=-30) for law in _PER_MAGNITUDE.values()]
    return Population(density.astype(np.float32), kind.astype(np.uint8), np.exp(np.column_stack(laws)))


@kernel
def magnitude_row(h_mag: float) -> int:
    """The row of `per_magnitude`."""
    return int(min(max((h_mag - _FIRST_H) / _H_STEP, 0.0), _H_BINS - 1.0))


@kernel
def bodies_at(model: Population, position: Vector, per_r: float, velocity: Vector, h_row: int) -> tuple[float, int]:
    """Bodies in an au^3 (au/day)^3 and a magnitude of H, and their kind. `per_r` is 1 / |position|."""
    momentum = cross(position, velocity)
    h2, per_a = dot(momentum, momentum), 2 * per_r - dot(velocity, velocity) * (1 / GM_SUN)
    semi_latus = h2 * (1 / GM_SUN)
    e = math.sqrt(max(1 - semi_latus * per_a, 0.0))
    along_q, comets = semi_latus / (semi_latus + NEAR_EARTH_Q_AU * (1 + e)), model.per_magnitude[h_row, COMET]
    if not (e < 1 and 0 < along_q < 1):
        visitors = _VISITOR_SHARE * math.exp(min(per_a, 0.0) * GM_SUN / (2 * _VISITOR_SPEED**2))
        return comets * visitors, NEAR_EARTH if along_q < 0.5 else BELT
    half_sine = math.sqrt(max(0.5 - 0.5 * momentum[2] / math.sqrt(h2), 0.0))
    row, column = int(along_q * _Q_BINS), int(e * _E_BINS)
    kind = as_int(model.kind[row, column])
    density = model.density[row, column, min(int(half_sine * _I_BINS), _I_BINS - 1)]
    return density * model.per_magnitude[h_row, kind] + comets, kind


def per_magnitude(kind: int, h_mag: np.ndarray) -> np.ndarray:
    return population().per_magnitude[((h_mag - _FIRST_H) / _H_STEP).clip(0, _H_BINS - 1).astype(int), kind]


def draw_elements(kind: int, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The q, e and i, in radians, of bodies of a kind."""
    shares = _shares(kind)
    cells = np.searchsorted(np.cumsum(shares) / shares.sum(), rng.random(count))
    q, e, i = ((index + rng.random(count)) / n for index, n in zip(np.unravel_index(cells, shares.shape), shares.shape))
    return NEAR_EARTH_Q_AU * q / (1 - q), e, 2 * np.arcsin(i)
