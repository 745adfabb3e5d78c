"""Ranging in a few microseconds, of an arc that is taken to be straight: enough for most pairs of a night.

The body moves evenly from the first sight line u1 to the last u2 (as in Virtanen et al. 2001), at distances
rho -+ w dt / 2. Then d^3r d^3v = rho^4 d(rho) dw d^2u1 d^2u2 / dt^2, and no fit is needed. Positions in between count
only by how well a great circle holds them.
"""

import math

import numpy as np

from thor_stream.astro.compiled import Record, kernel
from thor_stream.astro.motion.planets import EARTH
from thor_stream.astro.motion.strikes import body_state
from thor_stream.astro.photometry import dimming
from thor_stream.astro.population import magnitude_row
from thor_stream.astro.vectors import blend, dot, minus, norm, put, scale, step, unit, vector
from thor_stream.short_arcs.grid import (
    FARTHEST_AU,
    NEGLIGIBLE,
    SUMS,
    Earth,
    Scene,
    conclude,
    set_limits,
    sum_node,
    total_of,
)

# Steps in ln(rho). The belt's bodies of one rate spread over 10% in distance, and near-Earth ones over a factor.
_FINE_STEP, _COARSE_STEP, _FINE_FROM_AU = 0.11, 0.45, 0.75


@kernel
def _fit_line(positions: np.ndarray, is_along: bool) -> tuple[float, float, float]:
    """Even motion along one axis: chi^2, the normal matrix's determinant, and the rate's error."""
    first, last = positions[0], positions[len(positions) - 1]
    days, start = last.mjd_tdb - first.mjd_tdb, vector(first.direction, 0)
    chord = minus(vector(last.direction, 0), start)
    s0 = s1 = s2 = x0 = x1 = xx = 0.0
    for position in positions:
        axis = vector(position.along, 0) if is_along else vector(position.across, 0)
        t, weight = position.mjd_tdb - first.mjd_tdb, dot(axis, axis)
        x = -dot(step(start, t / days, chord), axis) / math.sqrt(weight)
        s0, s1, s2 = s0 + weight, s1 + weight * t, s2 + weight * t * t
        x0, x1, xx = x0 + weight * x, x1 + weight * x * t, xx + weight * x * x
    determinant = s0 * s2 - s1 * s1
    chi2 = xx - (s2 * x0 * x0 - 2 * s1 * x0 * x1 + s0 * x1 * x1) / determinant
    return max(chi2, 0.0), determinant, math.sqrt(s0 / determinant)


@kernel
def _range_straight(
    scene: Scene, arc: Record, positions: np.ndarray, fineness: int, node: Record, ranged: Record
) -> None:
    first, last = positions[0], positions[len(positions) - 1]
    days, ends = last.mjd_tdb - first.mjd_tdb, (vector(first.direction, 0), vector(last.direction, 0))
    sight, rate = blend(0.5, ends[0], 0.5, ends[1]), blend(-1 / days, ends[0], 1 / days, ends[1])
    observer = blend(0.5, vector(first.observer, 0), 0.5, vector(last.observer, 0))
    moving = blend(-1 / days, vector(first.observer, 0), 1 / days, vector(last.observer, 0))
    earth = Earth(*body_state(scene.planets, EARTH, first.mjd_tdb + days / 2))
    along, across = _fit_line(positions, True), _fit_line(positions, False)
    errors = scale(along[2], unit(vector(first.along, 0))), scale(across[2], unit(vector(first.across, 0)))
    put(node.slope, 3, sight)

    number = 0
    for spacing in (_FINE_STEP / fineness, -_COARSE_STEP / fineness):
        distance = _FINE_FROM_AU * math.exp(-spacing / 2)
        while arc.nearest_au < distance < FARTHEST_AU:
            distance, number = distance * math.exp(spacing), number + 1
            node.distance, position = distance, step(observer, distance, sight)
            put(node.state, 0, position)
            put(node.state, 3, step(moving, distance, rate))
            if set_limits(arc, node, False):
                node.h_mag = arc.v_mag - dimming(position, scale(distance, sight))
                node.h_row, node.sums[:] = magnitude_row(node.h_mag), 0.0
                put(node.errors[2], 3, scale(distance, errors[0]))
                put(node.errors[3], 3, scale(distance, errors[1]))
                sum_node(scene, earth, arc, node, number)
                volume = distance**5 * abs(spacing)
                for k in range(SUMS):
                    ranged.shares[k] += node.sums[k] * volume
                if spacing < 0 and total_of(node.sums) * volume < NEGLIGIBLE * total_of(ranged.shares):
                    break
            elif spacing > 0 and distance * norm(rate) > 3 * norm(moving):
                break

    ranged.chi2 = along[0] + across[0]
    misfit = (arc.error_freedom + arc.freedom) / 2 * math.log1p(ranged.chi2 / arc.error_freedom)
    conclude(arc, ranged, -misfit - math.log(along[1] * across[1]) / 2)


@kernel
def range_straight(
    scene: Scene, arcs: np.ndarray, positions: np.ndarray, fineness: int, nodes: np.ndarray, ranged: np.ndarray
) -> None:
    """At a `fineness` of 1 the evidence is good to 40%. `nodes` is one blank node, and `ranged` starts as zeros."""
    for k in range(len(arcs)):
        own = positions[arcs[k].first : arcs[k].first + arcs[k].count]
        _range_straight(scene, arcs[k], own, fineness, nodes[0], ranged[k])
