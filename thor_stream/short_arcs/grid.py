"""The integral over radial speed at one distance, which the quick and the full ranging share.

At a distance rho, the orbits that fit an arc lie along a line in velocity, v = v0 + w d, where w is the radial speed.
Along it chi^2 = c0 + 2 c1 w + c2 w^2. The errors' common scale is uncertain, and integrating over it leaves Student's
likelihood, (1 + chi^2 / nu)^(-(nu + m) / 2). A *node* holds that line, and the sum along it of likelihood times the
population's density.
"""

import math
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, kernel
from thor_stream.astro.constants import AU_KM, GM_SUN
from thor_stream.astro.motion.planets import Planets
from thor_stream.astro.motion.strikes import GM_EARTH, HILL_RADIUS_AU, is_aimed
from thor_stream.astro.population import KINDS, NEAR_EARTH, Population, bodies_at
from thor_stream.astro.vectors import Vector, dot, minus, norm, step, vector

IMPACT_DAYS = 30.0
FARTHEST_AU = 150.0
NEGLIGIBLE = 1e-5  # of the sum so far. Once a node holds less, nearer ones do too.
REACH_AU = 1.0  # nothing farther can arrive within IMPACT_DAYS

# What is summed: each kind, with the close near-Earth objects apart, since surveys lose most of them to their speed.
# Then the parts that are aimed at the Earth and bound to it, satellites, and two moments.
CLOSE, GROUPS, CLOSE_AU = len(KINDS), len(KINDS) + 1, 0.1
AIMED, BOUND, SATELLITE, LOG_DISTANCE, H_MAG, SUMS = range(GROUPS, GROUPS + 6)

NODE = np.dtype(
    [
        ("distance", "f8"),
        ("state", "f8", 6),  # at w = 0
        ("slope", "f8", 6),  # d
        ("errors", "f8", (4, 6)),  # independent one-sigma variations of the attributable
        ("chi2", "f8", 3),
        ("least_chi2", "f8"),  # between low and high
        ("low", "f8"),
        ("high", "f8"),
        ("h_mag", "f8"),
        ("h_row", "i8"),
        ("log_scale", "f8"),  # of the sums
        ("sums", "f8", SUMS),
    ],
    align=True,
)
RANGED = np.dtype(
    [
        ("log_evidence", "f8"),  # of the number of such arcs in a steradian for each position, and a magnitude
        ("shares", "f8", SUMS),  # the sums, over that of the groups
        ("chi2", "f8"),
    ],
    align=True,
)

SPEEDS = 10  # 3 km/s apart in the belt, whose radial speeds spread by 2 km/s. Twice as many change no benchmark.
_SIGMAS = 5.0
_FASTEST_VISITOR = 0.05  # au/day, far from the Sun
_NORMALS = np.random.default_rng(0).standard_normal((64, 2))
_NORMALS = np.hstack([_NORMALS, -_NORMALS]).reshape(-1, 2) / _NORMALS.std(axis=0)
# Spacecraft and rockets beyond the Moon's distance, in a magnitude of H from 26 to 34. They go as 1/r.
_SATELLITES, _MOON_AU = 1.0, 384_400 / AU_KM


class Scene(NamedTuple):
    model: Population
    planets: Planets


class Earth(NamedTuple):
    position: Vector
    velocity: Vector


@kernel
def chi2_at(node: Record, speed: float) -> float:
    return max(node.chi2[0] + speed * (2 * node.chi2[1] + speed * node.chi2[2]), 0.0)


@kernel
def likelihood(arc: Record, node: Record, speed: float) -> float:
    """Relative to the node's best."""
    if node.chi2[2] == 0:
        return 1.0
    ratio = (arc.error_freedom + node.least_chi2) / (arc.error_freedom + chi2_at(node, speed))
    return math.exp((arc.error_freedom + arc.freedom) / 2 * math.log(ratio))


@kernel
def error_scale(arc: Record, chi2: float) -> float:
    return math.sqrt((arc.error_freedom + chi2) / (arc.error_freedom + arc.freedom - 2))


@kernel
def _slower_than(node: Record, speed2: float) -> tuple[float, float]:
    velocity, slope = vector(node.state, 3), vector(node.slope, 3)
    centre = -dot(velocity, slope) / dot(slope, slope)
    room = centre * centre + (speed2 - dot(velocity, velocity)) / dot(slope, slope)
    return (centre - math.sqrt(room), centre + math.sqrt(room)) if room > 0 else (1.0, -1.0)


@kernel
def set_limits(arc: Record, node: Record, visitors: bool) -> bool:
    """The radial speeds that fit and are bound to the Sun (Milani et al. 2004), or failing those the unbound ones."""
    best, reach = 0.0, math.inf
    if node.chi2[2] > 0:
        best = -node.chi2[1] / node.chi2[2]
        reach = _SIGMAS * error_scale(arc, chi2_at(node, best)) / math.sqrt(node.chi2[2])
    escape2 = 2 * GM_SUN / norm(vector(node.state, 0))
    low, high = _slower_than(node, escape2)
    if visitors and min(high, best + reach) <= max(low, best - reach):
        low, high = _slower_than(node, escape2 + _FASTEST_VISITOR**2)
    node.low, node.high = max(low, best - reach), min(high, best + reach)
    node.least_chi2 = chi2_at(node, min(max(best, node.low), node.high))
    return node.low < node.high


@kernel
def density_at(
    scene: Scene, earth: Earth, position: Vector, per_r: float, velocity: Vector, node: Record
) -> tuple[float, int]:
    """Near the Earth, the density is that at the speed which the body had before it fell (Liouville's theorem)."""
    if node.distance < HILL_RADIUS_AU:
        motion = minus(velocity, earth.velocity)
        kept = 1 - 2 * GM_EARTH / (norm(minus(position, earth.position)) * dot(motion, motion))
        velocity = step(earth.velocity, math.sqrt(max(kept, 0.0)), motion)
    density, kind = bodies_at(scene.model, position, per_r, velocity, node.h_row)
    return density, CLOSE if kind == NEAR_EARTH and node.distance < CLOSE_AU else kind


@kernel
def _satellites(offset: Vector, node: Record, motion: Vector) -> float:
    """The density of spacecraft along the line, times its length among the speeds that are bound to the Earth."""
    distance, slope = norm(offset), vector(node.slope, 3)
    escape2, centre = 2 * GM_EARTH / distance, -dot(motion, slope) / dot(slope, slope)
    room = centre * centre + (escape2 - dot(motion, motion)) / dot(slope, slope)
    if not (room > 0 and distance < HILL_RADIUS_AU and 26 < node.h_mag < 34):
        return 0.0
    length = min(centre + math.sqrt(room), node.high) - max(centre - math.sqrt(room), node.low)
    in_space = _SATELLITES * _MOON_AU / (4 * math.pi * distance**4)
    return max(length, 0.0) * in_space / (4 / 3 * math.pi * escape2**1.5)


@kernel
def sum_node(scene: Scene, earth: Earth, arc: Record, node: Record, number: int) -> None:
    """The midpoint rule, shifted from node to node. The rate's error is sampled along the way."""
    position, slope, width = vector(node.state, 0), vector(node.slope, 3), (node.high - node.low) / SPEEDS
    per_r, offset, scale = 1 / norm(position), minus(position, earth.position), error_scale(arc, node.least_chi2)
    shift, total = (0.5 + 0.618034 * number) % 1.0, 0.0
    for k in range(SPEEDS):
        speed, normals = node.low + (k + shift) * width, _NORMALS[(number * SPEEDS + k) % len(_NORMALS)]
        velocity = step(vector(node.state, 3), speed, slope)
        velocity = step(velocity, scale * normals[0], vector(node.errors[2], 3))
        velocity = step(velocity, scale * normals[1], vector(node.errors[3], 3))
        density, kind = density_at(scene, earth, position, per_r, velocity, node)
        weight = density * likelihood(arc, node, speed) * width
        node.sums[kind] += weight
        total += weight
        motion = minus(velocity, earth.velocity)
        if node.distance < REACH_AU and is_aimed(offset, motion, IMPACT_DAYS):
            node.sums[AIMED] += weight
            if node.distance < HILL_RADIUS_AU and dot(motion, motion) * norm(offset) < 2 * GM_EARTH:
                node.sums[BOUND] += weight
    if node.distance < 2 * HILL_RADIUS_AU:
        motion = minus(vector(node.state, 3), earth.velocity)
        node.sums[SATELLITE] = _satellites(offset, node, motion) * likelihood(arc, node, -dot(motion, slope))
    node.sums[LOG_DISTANCE], node.sums[H_MAG] = total * math.log(node.distance), total * node.h_mag


@kernel
def total_of(sums: np.ndarray) -> float:
    total = 0.0
    for kind in range(GROUPS):
        total += sums[kind]
    return total


@kernel
def conclude(arc: Record, ranged: Record, log_scale: float) -> None:
    """Turn the sums that have been gathered in `shares` into shares."""
    total = total_of(ranged.shares)
    ranged.log_evidence = arc.log_scale + log_scale + math.log(total)
    for k in range(SUMS):
        ranged.shares[k] /= total
