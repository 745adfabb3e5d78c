"""Attribution on arrival. It is provisional: the nightly run looks at the same detections again, and refits."""

import math
from collections.abc import Callable, Iterable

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
_KEPT_SLOTS = 3  # a night may span two, and another site a third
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


def _placed(part: pd.DataFrame, mjd_tdb: float, settings: LinkSettings) -> tuple[np.ndarray, ...]:
    """Of the active orbits that are sure enough at a time: id, H, variational state, direction and reach."""
    active = part[~part["dormant"].to_numpy(bool)]
    orbits, variationals = to_records(active), np.empty((len(active), 7, 6))
    n_body = orbits["n_body"] | (np.abs(orbits["epoch"] - mjd_tdb) > settings.fit.n_body_arc_days)
    for model in (False, True):
        chosen = orbits[n_body == model]
        variationals[n_body == model] = propagate_variationals(
            chosen["variational"], chosen["epoch"], [mjd_tdb], model, chosen["non_gravitational"]
        )[:, 0]
    earth = earth_states(np.array([mjd_tdb]))
    lines = sight_lines(variationals[:, 0], np.repeat(earth, len(orbits), axis=0))
    distance, sky = np.linalg.norm(lines, axis=1), normalized(lines)
    sigma = np.linalg.norm(np.cross(variationals[:, 1:, :3], sky[:, None]), axis=(1, 2)) / distance
    speed = np.linalg.norm(np.cross(variationals[:, 0, 3:] - earth[:, 3:], sky), axis=1)
    reach = 5 * sigma + (0.6 * _SLOT_DAYS * speed + EARTH_RADIUS) / distance + 10 * ARCSEC
    usable = sigma <= settings.attribution.max_uncertainty_arcsec * ARCSEC
    return tuple(
        each[usable] for each in (active["orbit_id"].to_numpy(np.int64), orbits["h_mag"], variationals, sky, reach)
    )


class _Slot:
    """Every orbit at one time, in trees by how far from there its detections could be."""

    def __init__(self, parts: Iterable[pd.DataFrame], mjd_tdb: float, settings: LinkSettings) -> None:
        nothing = np.empty(0, np.int64), np.empty(0), np.empty((0, 7, 6)), np.empty((0, 3)), np.empty(0)
        placed = zip(nothing, *(_placed(part, mjd_tdb, settings) for part in parts))
        self.ids, self.h_mag, self.variationals, sky, reach = map(np.concatenate, placed)
        self.mjd_tdb, octave = mjd_tdb, np.ceil(np.log2(reach))
        self.groups = [(2.0**each, np.flatnonzero(octave == each)) for each in np.unique(octave)]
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

    def __init__(self, orbits: Callable[[], Iterable[pd.DataFrame]], settings: LinkSettings) -> None:
        """`orbits` gives FOLLOWED_COLUMNS and dormant, a part at a time. It is called for each half day."""
        self._orbits, self._settings = orbits, settings
        self._gate = Gate(5.0, math.log(max(settings.attribution.min_odds, _MIN_ODDS)), 0.001, math.inf)
        self._slots: dict[int, _Slot] = {}

    def _slot(self, number: int) -> _Slot:
        slot = self._slots.pop(number, None) or _Slot(self._orbits(), (number + 0.5) * _SLOT_DAYS, self._settings)
        self._slots = {**dict(list(self._slots.items())[1 - _KEPT_SLOTS :]), number: slot}
        return slot

    def match(self, detections: pd.DataFrame) -> np.ndarray:
        """The id of each detection's orbit, or 0. Within one call an orbit takes one detection of each exposure."""
        ids = np.zeros(len(detections), np.int64)
        if len(ids) == 0:
            return ids
        described = detections.assign(density_per_deg2=_ASSUMED_DENSITY_PER_DEG2)
        observations = to_observations(described, mag_frequencies(detections.iloc[:0]))
        slots = np.floor(observations["mjd_tdb"] / _SLOT_DAYS).astype(int)
        for number in np.unique(slots):
            rows, slot = np.flatnonzero(slots == number), self._slot(int(number))
            pairs = slot.pairs(observations["direction"][rows])
            pairs[:, 0], odds = rows[pairs[:, 0]], np.empty(len(pairs))
            _fill_odds(slot.variationals, slot.h_mag, slot.mjd_tdb, observations, self._gate, pairs, odds)
            row, orbit = pairs[np.argsort(-odds, kind="stable")[: np.sum(odds >= self._gate.min_log_odds)]].T
            best = pd.DataFrame({"row": row, "orbit": orbit, "time": observations["mjd_tdb"][row]})
            best = best.drop_duplicates("row").drop_duplicates(["orbit", "time"])
            ids[best["row"]] = slot.ids[best["orbit"]]
        return ids
