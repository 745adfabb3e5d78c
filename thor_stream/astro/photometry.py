"""Asteroid brightness, in the H, G system (Bowell et al. 1989), and a comet's."""

from typing import Any

import numpy as np
import pandas as pd
from numba.extending import register_jitable

from thor_stream.astro.compiled import kernel
from thor_stream.astro.vectors import Vector, dot, norm

SLOPE_G = 0.15
BRIGHTNESS_COLUMNS = ("slope_g", "comet_m1", "comet_k1")
"""What a file of orbits may give besides h_mag: G, and a comet's M1 and K1."""


def phase_angles(position: np.ndarray, line: np.ndarray) -> np.ndarray:
    """The angle at the object between the Sun and the observer, from its position and the sight line to it."""
    return np.arctan2(np.linalg.norm(np.cross(position, line), axis=-1), np.sum(position * line, axis=-1))


@register_jitable
def _v_minus_h(distances: Any, cos_phase: Any, slope: Any) -> Any:
    """For arrays or, in kernels, single values. `distances` is the product of those from the Sun and the observer."""
    log_half_tangent = np.log(np.maximum(1 - cos_phase, 1e-12) / np.maximum(1 + cos_phase, 0.01)) / 2
    steep, shallow = np.exp(-3.33 * np.exp(0.63 * log_half_tangent)), np.exp(-1.87 * np.exp(1.22 * log_half_tangent))
    return 2.5 * np.log10(distances * distances / ((1 - slope) * steep + slope * shallow))


def v_minus_h(position: np.ndarray, line: np.ndarray, slope: Any = SLOPE_G) -> np.ndarray:
    distances = np.linalg.norm(position, axis=-1) * np.linalg.norm(line, axis=-1)
    return _v_minus_h(distances, np.sum(position * line, axis=-1) / distances, slope)


def apparent_mag(orbits: pd.DataFrame, position: np.ndarray, line: np.ndarray) -> np.ndarray:
    """Each orbit has the same number of consecutive rows. NaN for one that gives no brightness.

    A comet's total magnitude is M1 + 5 log10(distance) + K1 log10(distance from the Sun).
    """
    given = orbits.reindex(columns=["h_mag", *BRIGHTNESS_COLUMNS]).to_numpy(float)
    h_mag, slope, m1, k1 = np.repeat(given, len(line) // max(len(orbits), 1), axis=0).T
    comet = m1 + 5 * np.log10(np.linalg.norm(line, axis=-1)) + k1 * np.log10(np.linalg.norm(position, axis=-1))
    with np.errstate(invalid="ignore"):  # A negative G gives no light at all at the largest phase angles.
        return np.where(np.isnan(comet), h_mag + v_minus_h(position, line, np.nan_to_num(slope, nan=SLOPE_G)), comet)


@kernel
def dimming(position: Vector, line: Vector) -> float:
    """V minus H for one object."""
    distances = norm(position) * norm(line)
    return _v_minus_h(distances, dot(position, line) / distances, SLOPE_G)
