"""Systematic ranging (Farnocchia, Chesley and Micheli 2015), on a grid of distances that adapts to the arc.

The evidence for an arc is the integral of population density times likelihood over all states. Four dimensions are
Gaussian (`fits`), the radial speed is summed (`grid`), and the distance is the trapezium rule here. A coarse grid is
halved around its best fit until the parabola there is resolved, and then wherever an interval holds much of the sum.
So the same steps serve a pair, whose distance is free, and an impactor's last hours, which fix it to kilometres.
"""

import math
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, kernel
from thor_stream.astro.motion.planets import EARTH
from thor_stream.astro.motion.strikes import body_state
from thor_stream.astro.photometry import dimming
from thor_stream.astro.population import magnitude_row
from thor_stream.astro.vectors import minus, norm, scale, vector
from thor_stream.short_arcs.fits import Work, fit_node, work_for
from thor_stream.short_arcs.grid import (
    FARTHEST_AU,
    NEGLIGIBLE,
    NODE,
    SUMS,
    Earth,
    Scene,
    chi2_at,
    conclude,
    density_at,
    error_scale,
    likelihood,
    set_limits,
    sum_node,
    total_of,
)

_MOST_NODES = 200
# Factors between the first distances. Beyond the belt only 10% either way is bound to the Sun.
_OUTWARD, _INWARD, _START_AU = 1.25, 1.7, 0.6
_TOO_FAST = 0.08  # au/day across the sight line, which is beyond any visitor's speed
_HOPELESS, _GAUSS_ROOTS_AU = 100.0, 0.1  # chi^2 over the best; and the distance within which it has one minimum


class Grid(NamedTuple):
    nodes: np.ndarray
    order: np.ndarray  # of the nodes, by distance
    weights: np.ndarray  # of each node, in a unit of distance
    work: Work


def grid_for(most_positions: int) -> Grid:
    nodes, order = np.zeros(_MOST_NODES, NODE), np.zeros(_MOST_NODES, np.int64)
    return Grid(nodes, order, np.zeros(_MOST_NODES), work_for(most_positions))


@kernel
def _add_node(scene: Scene, earth: Earth, arc: Record, own: np.ndarray, grid: Grid, count: int, distance: float) -> int:
    node, place = grid.nodes[count], count
    while place > 0 and grid.nodes[grid.order[place - 1]].distance > distance:
        grid.order[place], place = grid.order[place - 1], place - 1
    grid.order[place], node.distance, node.sums[:] = count, distance, 0.0
    if not fit_node(scene.planets, earth, own, node, grid.work):
        node.least_chi2, node.log_scale, node.state[:] = math.inf, -math.inf, 0.0
    elif set_limits(arc, node, True):
        line = scale(distance, vector(own[len(own) // 2].direction, 0))
        node.h_mag = arc.v_mag - dimming(vector(node.state, 0), line)
        node.h_row = magnitude_row(node.h_mag)
        node.log_scale -= (arc.error_freedom + arc.freedom) / 2 * math.log1p(node.least_chi2 / arc.error_freedom)
        sum_node(scene, earth, arc, node, count)
    else:
        # Its fit still shows the way to a narrow minimum nearby.
        best = -node.chi2[1] / node.chi2[2] if node.chi2[2] > 0 else 0.0
        node.least_chi2, node.log_scale = chi2_at(node, min(max(best, -_TOO_FAST), _TOO_FAST)), -math.inf
    return count + 1


@kernel
def _log_mass(node: Record) -> float:
    return node.log_scale + math.log(total_of(node.sums) * node.distance)


@kernel
def _first_nodes(scene: Scene, earth: Earth, arc: Record, own: np.ndarray, grid: Grid) -> int:
    """Outwards while any speed is possible, then inwards while a nearer node could matter."""
    count, distance, best, most = 0, _START_AU, math.inf, -math.inf
    while distance < FARTHEST_AU:
        count, node = _add_node(scene, earth, arc, own, grid, count, distance), grid.nodes[count]
        best, most, distance = min(best, node.least_chi2), max(most, _log_mass(node)), distance * _OUTWARD
        if norm(minus(vector(node.state, 3), earth.velocity)) > _TOO_FAST:
            break
    distance, before = _START_AU, math.inf
    while distance > arc.nearest_au:
        distance /= _INWARD
        count, node = _add_node(scene, earth, arc, own, grid, count, distance), grid.nodes[count]
        is_hopeless = _HOPELESS * (best + arc.error_freedom) < before and best < _HOPELESS * arc.error_freedom
        is_light = -math.inf < _log_mass(node) < most + math.log(NEGLIGIBLE)
        if distance < _GAUSS_ROOTS_AU and node.least_chi2 > before - 0.01 and (is_hopeless or is_light):
            break
        best, most, before = min(best, node.least_chi2), max(most, _log_mass(node)), node.least_chi2
    return count


@kernel
def _beside_best_fit(arc: Record, grid: Grid, count: int) -> int:
    """The interval to halve so that the least chi^2 is resolved, or -1."""
    nodes, order, best = grid.nodes, grid.order, 0
    for place in range(count):
        if nodes[order[place]].least_chi2 < nodes[order[best]].least_chi2:
            best = place
    centre, chosen, widest = nodes[order[best]], -1, 1e-7
    resolved = centre.least_chi2 + 4 * error_scale(arc, centre.least_chi2) ** 2
    for place in (best - 1, best + 1):
        if 0 <= place < count and nodes[order[place]].least_chi2 > resolved:
            width = abs(nodes[order[place]].distance / centre.distance - 1)
            if width > widest:
                chosen, widest = min(place, best), width
    return chosen


@kernel
def _weigh(grid: Grid, count: int) -> float:
    """Set the weights, and return the logarithm of their unit."""
    unit = -math.inf
    for k in range(count):
        unit = max(unit, grid.nodes[k].log_scale)
    for k in range(count):
        grid.weights[k] = total_of(grid.nodes[k].sums) * math.exp(grid.nodes[k].log_scale - unit)
    return unit


@kernel
def _heaviest(grid: Grid, count: int, share: float) -> int:
    """The interval that could hold the most, or -1 if none could hold that share of the sum."""
    chosen, most, total = -1, 0.0, 0.0
    for place in range(count - 1):
        near, far = grid.order[place], grid.order[place + 1]
        width = grid.nodes[far].distance - grid.nodes[near].distance
        total += width * (grid.weights[near] + grid.weights[far]) / 2
        if width * max(grid.weights[near], grid.weights[far]) > most:
            chosen, most = place, width * max(grid.weights[near], grid.weights[far])
    return chosen if most > share * total else -1


@kernel
def _span(grid: Grid, count: int, place: int) -> tuple[float, float]:
    """From a node, half way to each neighbour."""
    nodes, order = grid.nodes, grid.order
    here = nodes[order[place]].distance
    return (here - nodes[order[max(place - 1, 0)]].distance) / 2, (
        nodes[order[min(place + 1, count - 1)]].distance - here
    ) / 2


@kernel
def _range(scene: Scene, earth: Earth, arc: Record, own: np.ndarray, share: float, grid: Grid, ranged: Record) -> int:
    count = _first_nodes(scene, earth, arc, own, grid)
    while count < _MOST_NODES:
        place = _beside_best_fit(arc, grid, count)
        if place < 0:
            _weigh(grid, count)
            place = _heaviest(grid, count, share)
        if place < 0:
            break
        between = math.sqrt(grid.nodes[grid.order[place]].distance * grid.nodes[grid.order[place + 1]].distance)
        count = _add_node(scene, earth, arc, own, grid, count, between)

    unit, ranged.chi2 = _weigh(grid, count), math.inf
    for place in range(count):
        node, (inward, outward) = grid.nodes[grid.order[place]], _span(grid, count, place)
        if node.log_scale > -math.inf:
            ranged.chi2 = min(ranged.chi2, node.least_chi2)
            for k in range(SUMS):
                ranged.shares[k] += node.sums[k] * math.exp(node.log_scale - unit) * (inward + outward)
    conclude(arc, ranged, unit)
    return count


@kernel
def _propose(
    scene: Scene, earth: Earth, arc: Record, grid: Grid, count: int, draws: np.ndarray, out: np.ndarray
) -> None:
    """Weighted states, spread over the nodes by their weights. Between nodes, states are interpolated."""
    total = 0.0
    for place in range(count):
        total += grid.weights[grid.order[place]] * sum(_span(grid, count, place))
    place, reached = -1, 0.0
    for row in range(len(draws)):
        while reached < total * (row + 0.5) / len(draws) and place < count - 1:
            place += 1
            reached += grid.weights[grid.order[place]] * sum(_span(grid, count, place))
        node, draw, (inward, outward) = grid.nodes[grid.order[max(place, 0)]], draws[row], _span(grid, count, place)
        offset = draw[0] * (inward + outward) - inward
        other = grid.nodes[grid.order[min(max(place + (1 if offset > 0 else -1), 0), count - 1)]]
        part = offset / (other.distance - node.distance) if other.log_scale > -math.inf and offset != 0 else 0.0
        speed, others = node.low + draw[1] * (node.high - node.low), other.low + draw[1] * (other.high - other.low)
        spread = error_scale(arc, chi2_at(node, speed))
        for i in range(6):
            here = node.state[i] + speed * node.slope[i]
            out[row, i] = here + part * (other.state[i] + others * other.slope[i] - here) if part else here
            for j in range(4):
                out[row, i] += spread * draw[2 + j] * node.errors[j, i]
        position = vector(out[row], 0)
        density, kind = density_at(scene, earth, position, 1 / norm(position), vector(out[row], 3), node)
        out[row, 6] = density * likelihood(arc, node, speed) * (node.high - node.low) / total_of(node.sums)
        out[row, 7], out[row, 8] = kind, node.h_mag


@kernel
def range_fully(
    scene: Scene,
    arcs: np.ndarray,
    positions: np.ndarray,
    share: float,
    grid: Grid,
    ranged: np.ndarray,
    draws: np.ndarray,
    proposals: np.ndarray,
) -> None:
    """No interval of distance will hold more than `share`. `ranged` starts as zeros.

    Each row of `draws` is two uniform and four normal numbers, and gives a row of the arc's `proposals`: a state, its
    weight, its kind and its H. There may be none.
    """
    for k in range(len(arcs)):
        own = positions[arcs[k].first : arcs[k].first + arcs[k].count]
        earth = Earth(*body_state(scene.planets, EARTH, own[len(own) // 2].mjd_tdb))
        count = _range(scene, earth, arcs[k], own, share, grid, ranged[k])
        if math.isfinite(ranged[k].log_evidence):
            _propose(scene, earth, arcs[k], grid, count, draws, proposals[k])
