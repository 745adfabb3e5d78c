"""Attribution on arrival. It is provisional: the nightly run looks at the same detections again, and refits."""

import math

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from thor_stream.astro.compiled import kernel
from thor_stream.astro.constants import ARCSEC, EARTH_RADIUS
from thor_stream.astro.ephemeris import sight_lines
from thor_stream.astro.frames import normalized
from thor_stream.astro.motion.propagation import propagate_variationals
from thor_stream.astro.observers import earth_states
from thor_stream.linking.pool import mag_frequencies, to_observations
from thor_stream.linking.settings import LinkSettings
from thor_stream.linking.tracks.earlier import to_records
from thor_stream.linking.tracks.matching import Gate, log_odds_of

_SLOT_DAYS = 0.5  # one prediction serves the detections within half of this
_KEPT_SLOTS = 4
_ASSUMED_DENSITY_PER_DEG2 = 20.0  # an exposure's alerts arrive in pieces, so its own density is not yet known
_MIN_ODDS = 1000.0


@kernel
def _fill_odds(
    variationals: np.ndarray,
    h_mag: np.ndarray,
    mjd_tdb: float,
    observations: np.ndarray,
    gate: Gate,
    pairs: np.ndarray,
    odds: np.ndarray,
) -> None:
    for k in range(len(pairs)):
        observation, orbit = observations[pairs[k, 0]], pairs[k, 1]
        odds[k] = log_odds_of(variationals[orbit], observation.mjd_tdb - mjd_tdb, h_mag[orbit], observation, gate)


class _Slot:
    """Every orbit at one time, in trees by how far from there its detections could be."""

    def __init__(self, orbits: np.ndarray, mjd_tdb: float, settings: LinkSettings) -> None:
        self.mjd_tdb, self.variationals = mjd_tdb, np.empty((len(orbits), 7, 6))
        n_body = orbits["n_body"] | (np.abs(orbits["epoch"] - mjd_tdb) > settings.fit.n_body_arc_days)
        for model in (False, True):
            chosen = orbits[n_body == model]
            self.variationals[n_body == model] = propagate_variationals(
                chosen["variational"], chosen["epoch"], [mjd_tdb], model, chosen["non_gravitational"]
            )[:, 0]
        earth = earth_states(np.array([mjd_tdb]))
        lines = sight_lines(self.variationals[:, 0], np.repeat(earth, len(orbits), axis=0))
        distance, sky = np.linalg.norm(lines, axis=1), normalized(lines)
        sigma = np.linalg.norm(np.cross(self.variationals[:, 1:, :3], sky[:, None]), axis=(1, 2)) / distance
        speed = np.linalg.norm(np.cross(self.variationals[:, 0, 3:] - earth[:, 3:], sky), axis=1)
        reach = 5 * sigma + (0.6 * _SLOT_DAYS * speed + EARTH_RADIUS) / distance + 10 * ARCSEC
        usable = np.flatnonzero(sigma <= settings.attribution.max_uncertainty_arcsec * ARCSEC)
        octave = np.ceil(np.log2(reach[usable]))
        self.groups = [(2.0**each, usable[octave == each]) for each in np.unique(octave)]
        self.trees = [cKDTree(sky[members]) for _, members in self.groups]

    def pairs(self, sky: np.ndarray) -> np.ndarray:
        """Rows of a direction and an orbit that could be there."""
        arrivals, pairs = cKDTree(sky), [np.empty((0, 2), np.int64)]
        for (reach, members), tree in zip(self.groups, self.trees):
            near = arrivals.sparse_distance_matrix(tree, reach, output_type="ndarray")
            pairs.append(np.column_stack([near["i"], members[near["j"]]]))
        return np.vstack(pairs)


class Attributor:
    """Matches arriving detections to a fixed set of orbits. Make a new one when the orbits change."""

    def __init__(self, orbits: pd.DataFrame, settings: LinkSettings) -> None:
        active = orbits[~orbits["dormant"].astype(bool)] if "dormant" in orbits else orbits
        self._ids, self._orbits, self._settings = active["orbit_id"].to_numpy(np.int64), to_records(active), settings
        self._h_mag = np.ascontiguousarray(self._orbits["h_mag"])
        self._gate = Gate(5.0, math.log(max(settings.attribution.min_odds, _MIN_ODDS)), 0.001, math.inf)
        self._slots: dict[int, _Slot] = {}

    def _slot(self, number: int) -> _Slot:
        slot = self._slots.pop(number, None) or _Slot(self._orbits, (number + 0.5) * _SLOT_DAYS, self._settings)
        self._slots = {**dict(list(self._slots.items())[1 - _KEPT_SLOTS :]), number: slot}
        return slot

    def match(self, detections: pd.DataFrame) -> np.ndarray:
        """The id of each detection's orbit, or 0. Within one call an orbit takes one detection of each exposure."""
        ids = np.zeros(len(detections), np.int64)
        if len(ids) == 0 or len(self._ids) == 0:
            return ids
        described = detections.assign(density_per_deg2=_ASSUMED_DENSITY_PER_DEG2)
        observations = to_observations(described, mag_frequencies(detections.iloc[:0]))
        slots = np.floor(observations["mjd_tdb"] / _SLOT_DAYS).astype(int)
        for number in np.unique(slots):
            rows, slot = np.flatnonzero(slots == number), self._slot(int(number))
            pairs = slot.pairs(observations["direction"][rows])
            pairs[:, 0], odds = rows[pairs[:, 0]], np.empty(len(pairs))
            _fill_odds(slot.variationals, self._h_mag, slot.mjd_tdb, observations, self._gate, pairs, odds)
            row, orbit = pairs[np.argsort(-odds, kind="stable")[: np.sum(odds >= self._gate.min_log_odds)]].T
            best = pd.DataFrame({"row": row, "orbit": orbit, "time": observations["mjd_tdb"][row]})
            best = best.drop_duplicates("row").drop_duplicates(["orbit", "time"])
            ids[best["row"]] = self._ids[best["orbit"]]
        return ids
