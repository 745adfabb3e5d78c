"""Two-body motion in universal variables, for any eccentricity (Danby 1988, section 6.9).

A *variational state* is an array of rows of six: a state, then any number of small variations of it. Propagation
carries the variations along to first order. They give a fit its partials, and a prediction its uncertainty.
"""

import math
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import kernel
from thor_stream.astro.constants import GM_SUN
from thor_stream.astro.vectors import Vector, blend, dot, norm, put, step, vector


class Arc(NamedTuple):
    """A solution of Kepler's equation. `g0` to `g5` are the functions s^n c_n(beta s^2)."""

    r0: float
    sigma: float  # r0 . v0
    beta: float  # GM / a
    s: float
    r: float
    g0: float
    g1: float
    g2: float
    g3: float
    g4: float
    g5: float


@kernel
def _stumpff_4_5(z: float) -> tuple[float, float]:
    """A series for a quartered argument, then the quadrupling formulas."""
    quarterings = 0
    while abs(z) > 0.1 and quarterings < 60:
        z *= 0.25
        quarterings += 1
    c4 = 1 / 24 - z * (1 / 720 - z * (1 / 40320 - z * (1 / 3628800 - z * (1 / 479001600 - z * (1 / 87178291200)))))
    c5 = 1 / 120 - z * (1 / 5040 - z * (1 / 362880 - z * (1 / 39916800 - z * (1 / 6227020800))))
    for _ in range(quarterings):
        c2, c3 = 1 / 2 - z * c4, 1 / 6 - z * c5
        c4, c5 = c3 * (2 - z * c3) / 8, (c5 + c4 + c3 * c2) / 16
        z *= 4
    return c4, c5


@kernel
def _arc_at(r0: float, sigma: float, beta: float, s: float) -> Arc:
    s2 = s * s
    c4, c5 = _stumpff_4_5(beta * s2)
    g4, g5 = s2 * s2 * c4, s2 * s2 * s * c5
    g2, g3 = s2 / 2 - beta * g4, s2 * s * (1 / 6) - beta * g5
    g0, g1 = 1 - beta * g2, s - beta * g3
    return Arc(r0, sigma, beta, s, r0 * g0 + sigma * g1 + GM_SUN * g2, g0, g1, g2, g3, g4, g5)


@kernel
def _first_guess(r0: float, sigma: float, beta: float, days: float) -> float:
    s = days / r0
    if (abs(beta) + GM_SUN / r0) * s * s < 0.25:
        drift = sigma * s / r0
        return s * (1 - drift / 2 + drift * drift / 2 - (GM_SUN / r0 - beta) * s * s * (1 / 6))
    if beta > 0 and beta**3 * days**2 > GM_SUN**2:
        return days * beta / GM_SUN
    return math.copysign(min(abs(s), (6 * abs(days) / GM_SUN) ** (1 / 3), 5 / math.sqrt(abs(beta))), days)


@kernel
def solve_kepler(position: Vector, velocity: Vector, days: float) -> Arc:
    """Halley's method, kept inside a bracket: time rises steadily with s."""
    r0, sigma = norm(position), dot(position, velocity)
    beta = 2 * GM_SUN / r0 - dot(velocity, velocity)
    low, high = (0.0, math.inf) if days >= 0 else (-math.inf, 0.0)
    arc = _arc_at(r0, sigma, beta, _first_guess(r0, sigma, beta, days))
    for _ in range(100):
        late = r0 * arc.g1 + sigma * arc.g2 + GM_SUN * arc.g3 - days
        if not abs(late) > 1e-13 * (abs(days) + 1):
            break
        low, high = (low, arc.s) if late > 0 else (arc.s, high)
        r_slope = sigma * arc.g0 + (GM_SUN - beta * r0) * arc.g1
        s = arc.s - late * arc.r / (arc.r * arc.r - late * r_slope / 2)
        if not low < s < high or abs(s) > 2 * abs(arc.s):
            s = (low + high) / 2 if math.isfinite(low + high) else 2 * arc.s
        arc = _arc_at(r0, sigma, beta, s)
    return arc


@kernel
def lagrange_coefficients(arc: Arc, days: float) -> tuple[float, float, float, float]:
    """f, g and their rates."""
    pull0, pull = GM_SUN / arc.r0, GM_SUN / arc.r
    return 1 - pull0 * arc.g2, days - GM_SUN * arc.g3, -pull0 * arc.g1 / arc.r, 1 - pull * arc.g2


@kernel
def kepler_state(position: Vector, velocity: Vector, days: float) -> tuple[Vector, Vector]:
    f, g, f_rate, g_rate = lagrange_coefficients(solve_kepler(position, velocity, days), days)
    return blend(f, position, g, velocity), blend(f_rate, position, g_rate, velocity)


@kernel
def kepler_variational(start: np.ndarray, days: float, end: np.ndarray) -> None:
    position, velocity = vector(start[0], 0), vector(start[0], 3)
    arc = solve_kepler(position, velocity, days)
    f, g, f_rate, g_rate = lagrange_coefficients(arc, days)
    put(end[0], 0, blend(f, position, g, velocity))
    put(end[0], 3, blend(f_rate, position, g_rate, velocity))
    per_r0, per_r = 1 / arc.r0, 1 / arc.r
    # The derivative of g_n by beta is (n g_(n+2) - s g_(n+1)) / 2.
    g1_beta, g2_beta = (arc.g3 - arc.s * arc.g2) / 2, (2 * arc.g4 - arc.s * arc.g3) / 2
    g0_beta, g3_beta = -arc.s * arc.g1 / 2, (3 * arc.g5 - arc.s * arc.g4) / 2
    time_beta = arc.r0 * g1_beta + arc.sigma * g2_beta + GM_SUN * g3_beta
    for row in range(1, len(start)):
        d_position, d_velocity = vector(start[row], 0), vector(start[row], 3)
        d_r0 = dot(position, d_position) * per_r0
        d_sigma = dot(position, d_velocity) + dot(velocity, d_position)
        d_beta = -2 * (GM_SUN * per_r0 * per_r0 * d_r0 + dot(velocity, d_velocity))
        d_s = -(arc.g1 * d_r0 + arc.g2 * d_sigma + time_beta * d_beta) * per_r
        d_g0, d_g1 = g0_beta * d_beta - arc.beta * arc.g1 * d_s, g1_beta * d_beta + arc.g0 * d_s
        d_g2, d_g3 = g2_beta * d_beta + arc.g1 * d_s, g3_beta * d_beta + arc.g2 * d_s
        d_r = arc.g0 * d_r0 + arc.g1 * d_sigma + arc.r0 * d_g0 + arc.sigma * d_g1 + GM_SUN * d_g2
        d_f, d_g = GM_SUN * per_r0 * (arc.g2 * d_r0 * per_r0 - d_g2), -GM_SUN * d_g3
        d_f_rate = -GM_SUN * per_r0 * per_r * (d_g1 - arc.g1 * (d_r * per_r + d_r0 * per_r0))
        d_g_rate = GM_SUN * per_r * (arc.g2 * d_r * per_r - d_g2)
        put(end[row], 0, step(blend(f, d_position, g, d_velocity), 1.0, blend(d_f, position, d_g, velocity)))
        carried = blend(f_rate, d_position, g_rate, d_velocity)
        put(end[row], 3, step(carried, 1.0, blend(d_f_rate, position, d_g_rate, velocity)))
