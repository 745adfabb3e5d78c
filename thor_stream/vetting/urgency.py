"""The order in which a person should look at orbits: by what is at stake, and by how soon the object is lost."""

from enum import IntEnum

import numpy as np
import pandas as pd

from thor_stream.vetting.classes import NEAR_EARTH_Q_AU

_UNUSUAL_CLASSES = ("hyperbolic", "comet-like", "Centaur", "trans-Neptunian")


class Urgency(IntEnum):
    IMPACT = 0
    NEAR_EARTH = 1
    UNUSUAL = 2
    CANDIDATE = 3
    DOUBTFUL = 4
    KNOWN = 5
    REJECTED = 6

    @property
    def words(self) -> str:
        return ("possible impact", "near-Earth", "unusual", "candidate", "doubtful", "known", "rejected")[self]


def urgency_of(orbits: pd.DataFrame) -> dict[str, np.ndarray]:
    """Of graded orbits with `candidate` and `review`: `urgency`, and `priority`, which orders those of one urgency.

    A possible impact comes first whatever its grade, the likeliest before the others. Otherwise the latest seen leads,
    but an orbit that is near-Earth only within its uncertainty follows those whose best fit is.
    """
    candidate, impact = orbits["candidate"].to_numpy(bool), orbits["possible_impact"].to_numpy(bool)
    rules = {
        Urgency.REJECTED: orbits["review"] == "rejected",
        Urgency.IMPACT: impact,
        Urgency.KNOWN: orbits["grade"] == "K",
        Urgency.DOUBTFUL: ~candidate,
        Urgency.NEAR_EARTH: orbits["possible_near_earth"],
        Urgency.UNUSUAL: orbits["possible_active"] | orbits["orbit_class"].isin(_UNUSUAL_CLASSES),
    }
    urgency = np.select([np.asarray(rule, bool) for rule in rules.values()], list(rules), Urgency.CANDIDATE)
    first = np.where(urgency == Urgency.IMPACT, orbits["impact_probability"], orbits["last_mjd_utc"])
    first = np.where((urgency == Urgency.NEAR_EARTH) & (orbits["q_au"] >= NEAR_EARTH_Q_AU), -orbits["q_au"], first)
    return {"urgency": urgency, "priority": -np.nan_to_num(first.astype(float))}
