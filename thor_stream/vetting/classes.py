"""What kind of object an orbit describes."""

import numpy as np
import pandas as pd

from thor_stream.astro.motion.planets import JUPITER, heliocentric_states
from thor_stream.astro.population import NEAR_EARTH_Q_AU

_HILL_RADIUS_AU = {"Jupiter": 0.35, "Saturn": 0.44, "Uranus": 0.47, "Neptune": 0.77}
_NEAREST_MOON_AU = 4.5
# The census of small bodies is magnitude-limited, but a near-Earth object is too seldom well placed for that to hold.
_FAINTEST_COMPLETE_H, _COMPLETE_NEAR_EARTH_H = 17.5, 16.0
_ROUND_E, _SHORT_PERIOD_AU = 0.5, 5.5


def classify(orbits: pd.DataFrame) -> np.ndarray:
    """The dynamical class of each best-fit orbit. The first rule that holds decides."""
    a, e, i, q = (orbits[name].to_numpy(dtype=float) for name in ("a_au", "e", "i_deg", "q_au"))
    rules = {
        "hyperbolic": e >= 1,
        "Atira": 2 * a - q < 0.983,
        "Aten": a < 1,
        "Apollo": (q < 1.017) & (a < 5.5),
        "Amor": (q < NEAR_EARTH_Q_AU) & (a < 5.5),
        "Hungaria": (a > 1.78) & (a < 2) & (e < 0.18) & (i > 16) & (i < 34),
        "Mars-crosser": (q < 1.666) & (a < 3.2),
        "main-belt": (q >= 1.666) & (a < 3.7) & (i < 90),
        "Hilda": (a >= 3.7) & (a < 4.2) & (e < 0.35) & (i < 30),
        "Trojan": (a > 4.8) & (a < 5.5) & (e < 0.3) & (i < 60),
        "Centaur": (a >= 5.5) & (a < 30.1) & (q > 5.2),
        "trans-Neptunian": (a >= 30.1) & (q > 5.2),
        "comet-like": (e > 0.35) | (i > 60),
    }
    return np.select(list(rules.values()), list(rules), "other")


def is_too_bright(orbits: pd.DataFrame, complete_v_mag: float) -> np.ndarray:
    """Whether surveys have had every chance to find the object: at an average opposition it is bright enough.

    A comet or a visitor, which was far away until now, is never too bright.
    """
    a, e, q, h_mag = (orbits[name].to_numpy(dtype=float) for name in ("a_au", "e", "q_au", "h_mag"))
    with np.errstate(invalid="ignore", divide="ignore"):
        complete_h = np.minimum(complete_v_mag - 5 * np.log10(a * (a - 1)), _FAINTEST_COMPLETE_H)
    is_near = (q < NEAR_EARTH_Q_AU) & (e < 1) & (a < _SHORT_PERIOD_AU)
    return np.where(is_near, h_mag < _COMPLETE_NEAR_EARTH_H, (e < _ROUND_E) & (h_mag < complete_h))


def giant_planet_at(orbits: pd.DataFrame) -> np.ndarray:
    """The planet within whose Hill sphere each orbit lies at its epoch, or "". Surveys do not name moons."""
    position = orbits[["x", "y", "z"]].to_numpy(dtype=float)
    rows = np.flatnonzero(np.linalg.norm(position, axis=1) > _NEAREST_MOON_AU)
    days, host = np.round(orbits["mjd_tdb"].to_numpy(dtype=float)[rows]), np.full(len(orbits), "", dtype=object)
    for body, (name, radius_au) in enumerate(_HILL_RADIUS_AU.items() if len(rows) else (), JUPITER):
        host[rows[np.linalg.norm(position[rows] - heliocentric_states(body, days)[:, :3], axis=1) < radius_au]] = name
    return host
