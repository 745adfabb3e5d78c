"""Between state vectors and heliocentric osculating elements."""

import numpy as np
from numpy.typing import ArrayLike

from thor_stream.astro.constants import GM_SUN
from thor_stream.astro.frames import normalized
from thor_stream.astro.motion.propagation import propagate


def eccentricity_vectors(states: np.ndarray) -> np.ndarray:
    position, velocity = states[..., :3], states[..., 3:]
    return np.cross(velocity, np.cross(position, velocity)) / GM_SUN - normalized(position)


def perihelion_distances(states: np.ndarray) -> np.ndarray:
    semi_latus = np.sum(np.cross(states[..., :3], states[..., 3:]) ** 2, axis=-1) / GM_SUN
    return semi_latus / (1 + np.linalg.norm(eccentricity_vectors(states), axis=-1))


def states_to_elements(states: ArrayLike) -> np.ndarray:
    """Rows of a, e, i, node, argument of perihelion, mean anomaly and q, in au and degrees.

    A hyperbolic orbit has a negative a, and a signed mean anomaly.
    """
    rows = np.reshape(np.asarray(states, dtype=float), (-1, 6))
    position, velocity = rows[:, :3], rows[:, 3:]
    r, momentum = np.linalg.norm(position, axis=1), np.cross(position, velocity)
    h = np.linalg.norm(momentum, axis=1)
    e = np.linalg.norm(eccentricity_vectors(rows), axis=1)
    inclination = np.arctan2(np.hypot(momentum[:, 0], momentum[:, 1]), momentum[:, 2])
    node = np.arctan2(momentum[:, 0], -momentum[:, 1])
    to_node = np.stack([np.cos(node), np.sin(node), np.zeros_like(node)], axis=1)
    radial = np.sum(position * velocity, axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        a = 1 / (2 / r - np.sum(velocity**2, axis=1) / GM_SUN)
        ahead = np.cross(momentum / h[:, None], to_node)
        latitude = np.arctan2(np.sum(position * ahead, axis=1), np.sum(position * to_node, axis=1))
        true_anomaly = np.arctan2(radial * h / (r * GM_SUN), h**2 / (r * GM_SUN) - 1)
        e_sin = radial / np.sqrt(GM_SUN * np.abs(a))
        eccentric = np.arctan2(np.sqrt(np.abs(1 - e**2)) * np.sin(true_anomaly), e + np.cos(true_anomaly))
        mean_anomaly = np.where(a > 0, (eccentric - e_sin) % (2 * np.pi), e_sin - np.arcsinh(e_sin / e))
    angles = np.degrees([inclination, node % (2 * np.pi), (latitude - true_anomaly) % (2 * np.pi), mean_anomaly])
    return np.column_stack([a, e, *angles, h**2 / GM_SUN / (1 + e)])


def cometary_to_states(
    q_au: ArrayLike,
    e: ArrayLike,
    i_deg: ArrayLike,
    node_deg: ArrayLike,
    peri_deg: ArrayLike,
    days_since_perihelion: ArrayLike,
) -> np.ndarray:
    columns = (q_au, e, np.radians(i_deg), np.radians(node_deg), np.radians(peri_deg), days_since_perihelion)
    q, eccentricity, i, node, peri, days = np.broadcast_arrays(*(np.atleast_1d(column) for column in columns))
    to_node = np.stack([np.cos(node), np.sin(node), np.zeros_like(node)])
    ahead = np.stack([-np.sin(node) * np.cos(i), np.cos(node) * np.cos(i), np.sin(i)])
    position = q * (np.cos(peri) * to_node + np.sin(peri) * ahead)
    velocity = np.sqrt(GM_SUN * (1 + eccentricity) / q) * (np.cos(peri) * ahead - np.sin(peri) * to_node)
    return propagate(np.vstack([position, velocity]).T, 0.0, days[:, None], n_body=False)[:, 0]


def keplerian_to_states(
    a_au: ArrayLike,
    e: ArrayLike,
    i_deg: ArrayLike,
    node_deg: ArrayLike,
    peri_deg: ArrayLike,
    mean_anomaly_deg: ArrayLike,
) -> np.ndarray:
    a, anomaly = np.asarray(a_au, dtype=float), np.asarray(mean_anomaly_deg, dtype=float)
    anomaly = np.where(a > 0, (anomaly + 180) % 360 - 180, anomaly)
    days = np.radians(anomaly) * np.sqrt(np.abs(a) ** 3 / GM_SUN)
    return cometary_to_states(a * (1 - np.asarray(e)), e, i_deg, node_deg, peri_deg, days)
