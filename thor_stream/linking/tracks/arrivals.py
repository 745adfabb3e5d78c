"""Attribution on arrival. It is provisional: the nightly run looks at the same detections again, and refits."""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np
import pandas as pd

from thor_stream.astro.constants import ARCSEC
from thor_stream.astro.motion.propagation import propagate_variationals
from thor_stream.astro.observers import earth_states
from thor_stream.fitting.records import ORBIT
from thor_stream.linking.crowding import number_exposures
from thor_stream.linking.pool import mag_frequencies, to_observations
from thor_stream.linking.run import stage_inputs
from thor_stream.linking.settings import LinkSettings
from thor_stream.linking.sky_index import index_sky
from thor_stream.linking.tracks.arrays import stacked
from thor_stream.linking.tracks.earlier import to_records
from thor_stream.linking.tracks.placed import all_matches, cones, near_any

_SLOT_DAYS = 0.5  # one placing serves the detections within half of this
_KEPT_SLOTS = 3  # a night may span two, and another site a third
_ASSUMED_DENSITY_PER_DEG2 = 20.0  # an exposure's alerts arrive in pieces, so its own density is not yet known
_SIGMAS, _MIN_ODDS = 5.0, 1000.0  # stricter than the nightly run, since no fit checks the match
_MEASUREMENT_SLACK = 300 * ARCSEC  # five sigma along a trail of five arcminutes


class Attributor:
    """Matches arriving detections to a fixed set of orbits. Make a new one when the orbits change."""

    def __init__(self, orbits: Callable[[], Iterable[pd.DataFrame]], settings: LinkSettings) -> None:
        """`orbits` gives FOLLOWED_COLUMNS and dormant, a part at a time. It is called for each half day."""
        self._settings = settings
        self._placed = lru_cache(_KEPT_SLOTS)(lambda slot: _place(orbits(), (slot + 0.5) * _SLOT_DAYS, settings))

    def match(self, detections: pd.DataFrame) -> np.ndarray:
        """The id of each detection's orbit, or 0. Within one call an orbit takes one detection of each exposure."""
        ids = np.zeros(len(detections), np.int64)
        if len(ids) == 0:
            return ids
        described = detections.assign(density_per_deg2=_ASSUMED_DENSITY_PER_DEG2)
        observations = to_observations(described, mag_frequencies(detections.iloc[:0]))
        slots, exposures = np.floor(observations["mjd_tdb"] / _SLOT_DAYS).astype(int), number_exposures(detections)[0]
        log_odds = math.log(max(self._settings.attribution.min_odds, _MIN_ODDS))
        for slot in np.unique(slots).tolist():
            index = index_sky(observations, np.flatnonzero(slots == slot))
            inputs = stage_inputs(observations, index, self._settings, np.array([slot, slot + 1]) * _SLOT_DAYS)
            inputs = inputs._replace(attribute=inputs.attribute._replace(sigmas=_SIGMAS, min_log_odds=log_odds))
            orbit_ids, orbits, reach = self._placed(slot)
            near = near_any(index, reach, _MEASUREMENT_SLACK)
            pairs = all_matches(inputs, np.take(orbits, near))
            pairs = pairs[np.argsort(-pairs["log_odds"], kind="stable")]
            best = pd.DataFrame({"row": pairs["row"], "orbit": pairs["orbit"], "exposure": exposures[pairs["row"]]})
            best = best.drop_duplicates("row").drop_duplicates(["orbit", "exposure"])
            ids[best["row"]] = orbit_ids[near[best["orbit"]]]
        return ids


def _place(parts: Iterable[pd.DataFrame], mjd_tdb: float, settings: LinkSettings) -> tuple[np.ndarray, ...]:
    """The ids, records and cones of the active orbits that are sure enough at a time."""
    earth, placed = earth_states(np.array([mjd_tdb])), [(np.empty(0, np.int64), np.empty(0, ORBIT), np.empty((0, 4)))]
    for part in parts:
        active = part[~part["dormant"].to_numpy(bool)]
        orbits = to_records(active)
        n_body = orbits["n_body"] | (np.abs(orbits["epoch"] - mjd_tdb) > settings.fit.n_body_arc_days)
        for model in (False, True):
            own = orbits[n_body == model]
            carried = propagate_variationals(
                own["variational"], own["epoch"], [mjd_tdb], model, own["non_gravitational"]
            )
            orbits["variational"][n_body == model] = carried[:, 0]
        states, variations = orbits["variational"][:, 0], orbits["variational"][:, 1:, :3]
        reach, distance = cones(states, earth, _SLOT_DAYS / 2), np.linalg.norm((states - earth)[:, :3], axis=1)
        sigma = np.linalg.norm(np.cross(variations, reach[:, None, :3]), axis=(1, 2)) / distance
        reach[:, 3] += _SIGMAS * sigma
        orbits["epoch"], orbits["n_body"] = mjd_tdb, distance < settings.fit.n_body_distance_au
        sure = sigma <= settings.attribution.max_uncertainty_arcsec * ARCSEC
        placed.append((active["orbit_id"].to_numpy(np.int64)[sure], orbits[sure], reach[sure]))
    ids, records, reaches = zip(*placed)
    return np.concatenate(ids), stacked(records, ORBIT), np.concatenate(reaches)
