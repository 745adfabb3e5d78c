"""The orbits that fit an arc at one distance, by Gauss-Newton steps (Farnocchia, Chesley and Micheli 2015).

The five unknowns are the position across the middle sight line, the velocity across it, and the radial speed w. A
residual is the body's offset from an observed sight line, over its distance at the last step. The offset is linear in
the state but for gravity, so the steps converge from far off. Eliminating the first four unknowns leaves chi^2 as a
parabola in w, which is what a node holds.
"""

import math
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, kernel
from thor_stream.astro.constants import LIGHT_SPEED
from thor_stream.astro.motion.nbody import SCRATCH_SHAPE
from thor_stream.astro.motion.planets import Planets
from thor_stream.astro.motion.propagation import carry, sight_line
from thor_stream.astro.motion.strikes import GM_EARTH
from thor_stream.astro.vectors import dot, norm, put, step, tangent_axes, vector
from thor_stream.short_arcs.grid import Earth

_MOST_STEPS = 10
_SPEED_WEIGHT = 1 / 0.03**2  # holds w within 50 km/s where the arc does not. It is no part of the node's chi^2.
_NEGLIGIBLE = 0.1  # of an error, or of the misfit: the Earth's pull is left out while it moves a position by less


class Work(NamedTuple):
    start: np.ndarray  # the state, then a unit of each unknown
    times: np.ndarray
    carried: np.ndarray
    integrator: np.ndarray
    normal: np.ndarray  # of the five unknowns and the residual


def work_for(most_positions: int) -> Work:
    carried = np.zeros((most_positions, 6, 6))
    return Work(np.zeros((6, 6)), np.zeros(most_positions), carried, np.zeros(SCRATCH_SHAPE), np.zeros((7, 6)))


@kernel
def _gather(positions: np.ndarray, distance: float, is_first: bool, work: Work) -> bool:
    """Fill the normal matrix's lower triangle. False if the body is behind an observer."""
    normal, row = work.normal, work.normal[6]
    for i in range(6):
        normal[i, :] = 0.0
    for k in range(len(positions)):
        position, carried = positions[k], work.carried[k]
        line = sight_line(vector(carried[0], 0), vector(carried[0], 3), vector(position.observer, 0), 0.0)
        depth = distance if is_first else dot(line, vector(position.direction, 0))
        if not depth > 0:
            return False
        for axis in (vector(position.along, 0), vector(position.across, 0)):
            for i in range(5):
                moved = step(vector(carried[i + 1], 0), -depth / LIGHT_SPEED, vector(carried[i + 1], 3))
                row[i] = dot(moved, axis) / depth
            row[5] = dot(line, axis) / depth
            for i in range(6):
                for j in range(i + 1):
                    normal[i, j] += row[i] * row[j]
    return True


@kernel
def _eliminate(normal: np.ndarray) -> float:
    """Four columns of Cholesky's factorisation. Returns the logarithm of the root of their determinant."""
    product = 1.0
    for j in range(4):
        normal[j, j] = math.sqrt(normal[j, j])
        product *= normal[j, j]
        for i in range(j + 1, 6):
            normal[i, j] /= normal[j, j]
            for k in range(j + 1, i + 1):
                normal[i, k] -= normal[i, j] * normal[k, j]
    return math.log(product)


@kernel
def _add_solution(work: Work, right: np.ndarray, factor: float, state: np.ndarray) -> None:
    """Solve L^T p = right for the first four unknowns, and add `factor` times their effect to a state."""
    solved = work.normal[6]
    for j in range(3, -1, -1):
        solved[j] = right[j]
        for i in range(j + 1, 4):
            solved[j] -= work.normal[i, j] * solved[i]
        solved[j] /= work.normal[j, j]
        for i in range(6):
            state[i] += factor * solved[j] * work.start[j + 1, i]


@kernel
def _pull_in_errors(positions: np.ndarray, distance: float) -> float:
    middle = positions[len(positions) // 2]
    days = max(middle.mjd_tdb - positions[0].mjd_tdb, positions[len(positions) - 1].mjd_tdb - middle.mjd_tdb)
    return GM_EARTH * days**2 / (2 * distance**3) * norm(vector(middle.across, 0))


@kernel
def fit_node(planets: Planets, earth: Earth, positions: np.ndarray, node: Record, work: Work) -> bool:
    """Fill a node's line, errors, parabola and Laplace factor, for its distance. False if the steps go astray."""
    count, middle, start, normal = len(positions), positions[len(positions) // 2], work.start, work.normal
    sight = vector(middle.direction, 0)
    east, north = tangent_axes(sight)
    put(start[0], 0, step(vector(middle.observer, 0), node.distance, sight))
    put(start[0], 3, earth.velocity)
    for row, column, axis in ((1, 0, east), (2, 0, north), (3, 3, east), (4, 3, north), (5, 3, sight)):
        put(start[row], column, axis)
    for k in range(count):
        work.times[k] = positions[k].mjd_tdb

    pull, speed, n_body = _NEGLIGIBLE**-1 * _pull_in_errors(positions, node.distance), 0.0, False
    for number in range(_MOST_STEPS):
        carry(planets, n_body, start, middle.mjd_tdb, work.times[:count], work.carried[:count], work.integrator)
        if not _gather(positions, node.distance, number == 0, work):
            return False
        before = normal[5, 5]
        node.log_scale = -_eliminate(normal)
        curvature = max(normal[4, 4], 0.0) if count > 2 else 0.0
        change = -(normal[5, 4] + _SPEED_WEIGHT * speed) / (curvature + _SPEED_WEIGHT)
        after = normal[5, 5] + change * (2 * normal[5, 4] + change * curvature)
        if not math.isfinite(after + node.log_scale):
            return False
        for i in range(6):
            node.state[i], node.slope[i] = start[0, i], start[5, i]
        _add_solution(work, normal[5], -1.0, node.state)
        _add_solution(work, normal[4], -1.0, node.slope)
        for i in range(6):
            start[0, i] = node.state[i] + change * node.slope[i]
            node.state[i] -= speed * node.slope[i]
        node.chi2[0] = normal[5, 5] - speed * (2 * normal[5, 4] - speed * curvature)
        node.chi2[1], node.chi2[2] = normal[5, 4] - speed * curvature, curvature
        speed += change
        needs_earth = not n_body and pull**2 > 1 + after / count
        if number > 0 and not needs_earth and abs(before - after) < 1 + 0.05 * after:
            break
        n_body |= needs_earth

    for j in range(4):
        node.errors[j, :], normal[5, :] = 0.0, 0.0
        normal[5, j] = 1.0
        _add_solution(work, normal[5], 1.0, node.errors[j])
    return True
