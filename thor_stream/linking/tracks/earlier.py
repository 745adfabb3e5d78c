"""The orbits of earlier nights: which of them tonight touches, and what becomes of their ids."""

import numpy as np
import pandas as pd

from thor_stream.astro.compiled import kernel
from thor_stream.astro.constants import ARCSEC
from thor_stream.astro.motion.covariance import non_gravitational_terms, orbit_variationals
from thor_stream.fitting.records import MEMBER, ORBIT, Fitter
from thor_stream.linking.parallel import batches_of
from thor_stream.linking.pool import in_standard_order
from thor_stream.linking.results import History
from thor_stream.linking.run import Run
from thor_stream.linking.tracks.arrays import Tracks, joined, owners_of
from thor_stream.linking.tracks.growth import SECURE_SIGNIFICANCE, Grower, StageInputs, new_workspace
from thor_stream.linking.tracks.matching import find_matches, sky_path_of

_HEIR_SHARE = 0.6  # a track that holds this much of an earlier orbit is that orbit
_BATCH = 2000


def to_records(orbits: pd.DataFrame) -> np.ndarray:
    records = np.zeros(len(orbits), ORBIT)
    records["epoch"], records["variational"] = orbits["mjd_tdb"].to_numpy(float), orbit_variationals(orbits)
    records["h_mag"], records["n_body"] = orbits["h_mag"].to_numpy(float), orbits["model"].eq("n-body").to_numpy(bool)
    records["nearest"] = np.where(records["n_body"], 1e-9, np.inf)  # so the next fit starts with the same forces
    records["non_gravitational"], records["non_gravitational_sigma"] = non_gravitational_terms(orbits)
    records["extra_variance"] = (np.nan_to_num(orbits["extra_sigma_arcsec"].to_numpy(float)) * ARCSEC) ** 2
    return records


@kernel
def _look_ahead(fitter: Fitter, grower: Grower, orbits: np.ndarray, touched: np.ndarray, lost: np.ndarray) -> None:
    last = len(grower.sky.site_nights) - 1
    first_row, last_row = grower.sky.site_nights[last].first_row, grower.sky.site_nights[last].last_row
    for k in range(len(orbits)):
        touched[k] = find_matches(fitter, orbits[k], grower.sky, grower.attribute, grower.matches) > 0
        path = sky_path_of(
            fitter.variationals[last], fitter.observations[first_row], fitter.observations[last_row], 0.0
        )
        lost[k] = not path.ellipse.ee + path.ellipse.nn <= grower.attribute.widest**2


def look_ahead(inputs: StageInputs, orbits: np.ndarray) -> np.ndarray:
    """Two masks: the orbits that match something in the index, and those too uncertain to by its last night."""
    fitter, grower, _ = new_workspace(inputs)
    masks = np.zeros((2, len(orbits)), bool)
    _look_ahead(fitter, grower, orbits, masks[0], masks[1])
    return masks


class Earlier:
    """Earlier orbits go by their place in `table`. Only those that tonight may change have their members fetched."""

    def __init__(self, run: Run, history: History) -> None:
        self.run, self.history = run, history
        self.table = history.orbits.sort_values("orbit_id", ignore_index=True)
        self.ids, self.records = self.table["orbit_id"].to_numpy(np.int64), to_records(self.table)
        self.dormant = self.table["dormant"].to_numpy(bool)
        self.fetched = np.zeros(len(self.ids), bool)
        self._rows, self._places = np.empty(0, np.int64), np.empty(0, np.int64)

    def look_ahead(self) -> tuple[np.ndarray, np.ndarray]:
        """Masks of the active orbits that match a fresh detection, and of those that have become too uncertain."""
        masks, active = np.zeros((2, len(self.ids)), bool), np.flatnonzero(~self.dormant)
        fresh = np.flatnonzero(self.run.pool.fresh)
        if len(fresh) and len(active):
            inputs = self.run.inputs(self.run.index(fresh), self.records["epoch"])
            batches = batches_of(self.records[active], _BATCH)
            masks[:, active] = np.hstack(self.run.map(look_ahead, inputs, batches))
        return masks[0], masks[1]

    def tentative(self, since_mjd_utc: float) -> np.ndarray:
        """A mask of the recent orbits that a better linkage of their detections might yet replace."""
        short = (self.table["n_obs"] <= self.run.settings.orbit.min_detections + 1) | (self.table["n_nights"] <= 3)
        weak = short | (self.table["significance"] < SECURE_SIGNIFICANCE)
        return (weak & (self.table["last_mjd_utc"] >= since_mjd_utc)).to_numpy(bool)

    def fetch(self, places: np.ndarray) -> Tracks:
        """Bring orbits' observations into the pool. The tracks are in the order of the ascending places."""
        if len(places) == 0:
            return joined([])
        linkages = in_standard_order(self.history.linkages_of(self.ids[places].tolist()))
        owners = np.searchsorted(self.ids, linkages["orbit_id"].to_numpy(np.int64))
        rows, order = self.run.pool.add(linkages), np.argsort(owners, kind="stable")
        self.fetched[places] = True
        self._rows, self._places = np.concatenate([self._rows, rows]), np.concatenate([self._places, owners])
        tracks = Tracks(self.records[places], np.zeros(len(rows), MEMBER))
        tracks.orbits["count"] = np.bincount(owners, minlength=len(self.ids))[places]
        tracks.members["row"] = rows[order]
        return tracks

    def rows_of(self, chosen: np.ndarray) -> np.ndarray:
        return self._rows[chosen[self._places]]

    def overlaps(self, tracks: Tracks) -> pd.DataFrame:
        """A row for each track and earlier orbit that share detections, the oldest orbit first.

        `heir` says that the track carries the orbit on, and `same` that it is the orbit unchanged.
        """
        place_of_row = np.full(len(self.run.pool.observations), -1)
        place_of_row[self._rows] = self._places
        places = place_of_row[tracks.members["row"]]
        count = len(tracks.orbits) + 1
        keys, shared = np.unique((places * count + owners_of(tracks))[places >= 0], return_counts=True)
        place, track = np.divmod(keys, count)
        size = np.bincount(self._places, minlength=len(self.ids))[place]
        same = (shared == size) & (shared == tracks.orbits["count"][track])
        return pd.DataFrame({"place": place, "track": track, "heir": shared >= _HEIR_SHARE * size, "same": same})

    def improved(self, tracks: Tracks) -> np.ndarray:
        """A mask of the tracks that are new, or whose arcs have grown by enough to look further back and ahead.

        Arcs are measured in steps of a fifth, so that slow growth is noticed too.
        """

        def steps(arc_days: np.ndarray) -> np.ndarray:
            return np.floor(np.log(np.maximum(arc_days, 0.1)) / np.log(1.2))

        times = pd.Series(self.run.pool.detections["mjd_utc"].to_numpy()[tracks.members["row"]]).groupby(
            owners_of(tracks)
        )
        now, overlaps = steps((times.max() - times.min()).to_numpy()), self.overlaps(tracks)
        heirs = overlaps[overlaps["heir"]]
        before = steps(self.table["arc_days"].to_numpy(float)[heirs["place"]])
        improved = np.ones(len(tracks.orbits), bool)
        improved[heirs["track"][before == now[heirs["track"]]]] = False
        return improved
