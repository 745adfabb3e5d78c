"""The minimum orbit intersection distance: how near an orbit comes to the Earth's, wherever the two bodies are."""

from typing import NamedTuple

import numpy as np

from thor_stream.astro.constants import GM_SUN
from thor_stream.astro.frames import normalized
from thor_stream.astro.motion.elements import eccentricity_vectors
from thor_stream.astro.motion.planets import BODY_GM, EARTH, MOON, heliocentric_states

_EARTH_APHELION_AU = 1.02
_SAMPLES = 48  # along the part of an orbit where the minimum can lie
_NARROWINGS = 4  # each is fourfold, and a parabola finishes
_ORBITS_PER_CHUNK = 2000  # so that the samples stay in the processor's cache


class _Conics(NamedTuple):
    """Orbits in the frame of the Earth's, whose perihelion is on the x axis. Each field is (n, 1) or (3, n, 1)."""

    semi_latus_au: np.ndarray
    e: np.ndarray
    to_perihelion: np.ndarray
    ahead: np.ndarray
    earth_semi_latus_au: np.ndarray
    earth_e: np.ndarray


def earth_moid_au(states: np.ndarray, mjd_tdb: np.ndarray) -> np.ndarray:
    """Between each osculating orbit and that of the Earth-Moon barycentre at the same epoch."""
    moid = np.empty(len(states))
    with np.errstate(all="ignore"):
        for start in range(0, len(states), _ORBITS_PER_CHUNK):
            chunk = slice(start, start + _ORBITS_PER_CHUNK)
            moid[chunk] = _least_distance(_conics(states[chunk], mjd_tdb[chunk]))
    return moid


def _shape(states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The semi-latus rectum, the eccentricity, and axes towards perihelion, ahead of it and along the pole."""
    momentum, towards = np.cross(states[:, :3], states[:, 3:]), eccentricity_vectors(states)
    e = np.linalg.norm(towards, axis=1, keepdims=True)
    x, z = normalized(np.where(e > 1e-9, towards, states[:, :3])), normalized(momentum)
    return np.sum(momentum**2, axis=1, keepdims=True) / GM_SUN, e, np.stack([x, np.cross(z, x), z], axis=1)


def _conics(states: np.ndarray, mjd_tdb: np.ndarray) -> _Conics:
    days, which = np.unique(np.round(mjd_tdb), return_inverse=True)
    weighted = sum(BODY_GM[body] * heliocentric_states(body, days) for body in (EARTH, MOON))
    earth_semi_latus, earth_e, frame = _shape(np.asarray(weighted) / (BODY_GM[EARTH] + BODY_GM[MOON]))
    semi_latus, e, axes = _shape(states)
    to_perihelion, ahead = np.moveaxis(axes[:, :2] @ np.swapaxes(frame[which], 1, 2), 0, -1).copy()[..., None]
    return _Conics(semi_latus, e, to_perihelion, ahead, earth_semi_latus[which], earth_e[which])


def _squared_distances(conics: _Conics, true_anomaly: np.ndarray) -> np.ndarray:
    """From points of each orbit to the Earth's ellipse, which is so nearly a circle that its tangent will do."""
    cos, sin = np.cos(true_anomaly), np.sin(true_anomaly)
    r = conics.semi_latus_au / (1 + conics.e * cos)
    x, y, z = conics.to_perihelion * (r * cos) + conics.ahead * (r * sin)
    rho = np.sqrt(x * x + y * y)
    across = rho * (1 - conics.earth_semi_latus_au / (rho + conics.earth_e * x))
    return across * across * (1 - (conics.earth_e * y) ** 2 / rho**3 * np.minimum(rho, 1) ** 3) + z * z


def _least_distance(conics: _Conics) -> np.ndarray:
    # No point further from the Sun than this can beat perihelion.
    reach = _EARTH_APHELION_AU + np.hypot(conics.semi_latus_au / (1 + conics.e), _EARTH_APHELION_AU)
    widest = np.arccos(np.clip((conics.semi_latus_au / reach - 1) / conics.e, -1, 1))
    anomalies = widest * np.linspace(-1, 1, _SAMPLES)
    squares = _squared_distances(conics, anomalies)
    padded = np.pad(squares, ((0, 0), (1, 1)), constant_values=np.inf)
    rows, samples = np.nonzero((squares <= padded[:, :-2]) & (squares <= padded[:, 2:]))

    own = _Conics(*(field[..., rows, :] for field in conics))
    best, step = anomalies[rows, samples][:, None], 2 * widest[rows] / (_SAMPLES - 1)
    for _ in range(_NARROWINGS):
        step = step / 4
        best = best + step * (_squared_distances(own, best + step * np.arange(-3, 4)).argmin(axis=1)[:, None] - 3)
    left, middle, right = _squared_distances(own, best + step * np.arange(-1, 2)).T
    shift = np.nan_to_num((left - right) / (2 * (left - 2 * middle + right))).clip(-1, 1)
    least = np.full(len(squares), np.nan)
    np.fmin.at(least, rows, np.fmin(middle, _squared_distances(own, best + step * shift[:, None])[:, 0]))
    return np.sqrt(least)
