"""Asteroid brightness, in the H, G system (Bowell et al. 1989)."""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from thor_stream.astro.compiled import kernel
from thor_stream.astro.vectors import Vector, dot, norm

SLOPE_G = 0.15


def phase_angles(position: np.ndarray, line: np.ndarray) -> np.ndarray:
    """The angle at the object between the Sun and the observer, from its position and the sight line to it."""
    return np.arctan2(np.linalg.norm(np.cross(position, line), axis=-1), np.sum(position * line, axis=-1))


@register_jitable
def _v_minus_h(distances: Any, cos_phase: Any) -> Any:
    """For arrays or, in kernels, single values. `distances` is the product of those from the Sun and the observer."""
    log_half_tangent = np.log(np.maximum(1 - cos_phase, 1e-12) / np.maximum(1 + cos_phase, 0.01)) / 2
    steep, shallow = np.exp(-3.33 * np.exp(0.63 * log_half_tangent)), np.exp(-1.87 * np.exp(1.22 * log_half_tangent))
    return 2.5 * np.log10(distances * distances / ((1 - SLOPE_G) * steep + SLOPE_G * shallow))


def v_minus_h(position: np.ndarray, line: np.ndarray) -> np.ndarray:
    distances = np.linalg.norm(position, axis=-1) * np.linalg.norm(line, axis=-1)
    return _v_minus_h(distances, np.sum(position * line, axis=-1) / distances)


@kernel
def dimming(position: Vector, line: Vector) -> float:
    """V minus H for one object."""
    distances = norm(position) * norm(line)
    return _v_minus_h(distances, dot(position, line) / distances)
