"""Three-vectors as tuples, which compiled code keeps in registers."""

import math

import numpy as np

from thor_stream.astro.compiled import kernel

Vector = tuple[float, float, float]


@kernel
def vector(values: np.ndarray, start: int) -> Vector:
    return values[start], values[start + 1], values[start + 2]


@kernel
def widened(values: np.ndarray) -> Vector:
    """A vector that is stored in single precision."""
    return np.float64(values[0]), np.float64(values[1]), np.float64(values[2])


@kernel
def put(values: np.ndarray, start: int, a: Vector) -> None:
    values[start], values[start + 1], values[start + 2] = a


@kernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def norm(a: Vector) -> float:
    return math.sqrt(dot(a, a))


@kernel
def scale(factor: float, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]


@kernel
def unit(a: Vector) -> Vector:
    return scale(1 / norm(a), a)


@kernel
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@kernel
def step(a: Vector, factor: float, b: Vector) -> Vector:
    """a + factor * b"""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@kernel
def blend(f: float, a: Vector, g: float, b: Vector) -> Vector:
    """f * a + g * b"""
    return f * a[0] + g * b[0], f * a[1] + g * b[1], f * a[2] + g * b[2]


@kernel
def tangent_axes(direction: Vector) -> tuple[Vector, Vector]:
    """Unit vectors towards ecliptic east and north. At the poles any perpendicular pair serves."""
    across = math.sqrt(direction[0] ** 2 + direction[1] ** 2)
    east = (-direction[1] / across, direction[0] / across, 0.0) if across > 1e-12 else (0.0, 1.0, 0.0)
    return east, cross(direction, east)
