"""Between the equatorial sky that telescopes report and the ecliptic vectors used everywhere else."""

import numpy as np
from numpy.typing import ArrayLike

from thor_stream.astro.constants import LIGHT_SPEED, OBLIQUITY

_COS, _SIN = np.cos(OBLIQUITY), np.sin(OBLIQUITY)


def to_ecliptic(vectors: np.ndarray) -> np.ndarray:
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.stack([x, _COS * y + _SIN * z, _COS * z - _SIN * y], axis=-1)


def to_equatorial(vectors: np.ndarray) -> np.ndarray:
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.stack([x, _COS * y - _SIN * z, _COS * z + _SIN * y], axis=-1)


def normalized(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def directions(ra_deg: ArrayLike, dec_deg: ArrayLike) -> np.ndarray:
    ra, dec = np.radians(ra_deg), np.radians(dec_deg)
    return to_ecliptic(np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1))


def east_axes(ra_deg: ArrayLike) -> np.ndarray:
    """Unit vectors towards greater right ascension."""
    ra = np.radians(ra_deg)
    return to_ecliptic(np.stack([-np.sin(ra), np.cos(ra), np.zeros_like(ra)], axis=-1))


def sky_angles(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Right ascension in [0, 360) and declination, in degrees."""
    x, y, z = np.moveaxis(to_equatorial(vectors), -1, 0)
    # The second remainder catches a tiny negative angle, which the first rounds to 360.
    return np.degrees(np.arctan2(y, x)) % 360 % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def seen_from_moving_frame(unit_vectors: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Aberration, to first order.

    Astrometric positions are barycentric and orbits are heliocentric. The Sun's velocity puts 8 mas between the two.
    """
    return normalized(unit_vectors + velocity / LIGHT_SPEED)
