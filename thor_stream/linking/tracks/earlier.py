"""The orbits of earlier nights: which of them tonight touches, and what becomes of their ids."""

import numpy as np
import pandas as pd

from thor_stream.astro.constants import ARCSEC
from thor_stream.astro.motion.covariance import non_gravitational_terms, orbit_variationals
from thor_stream.fitting.records import MEMBER, ORBIT
from thor_stream.linking.parallel import batches_of
from thor_stream.linking.pool import standard_order
from thor_stream.linking.results import History
from thor_stream.linking.run import Run
from thor_stream.linking.sky_index import SkyIndex
from thor_stream.linking.tracks.arrays import Tracks, joined, owners_of, stacked, starts_of
from thor_stream.linking.tracks.growth import SECURE_SIGNIFICANCE
from thor_stream.linking.tracks.lookout import look_ahead
from thor_stream.linking.tracks.partners import APPEARANCE, GATE, appearances_of, likely_pairs

_HEIR_SHARE = 0.6  # a track that holds this much of an earlier orbit is that orbit
_BATCH = 250
# A track's epoch lies up to this far back, and a dormant orbit this uncertain at both ends can find nothing between.
_EPOCH_LAG_DAYS, _HOPELESS = 20.0, 3 * GATE.widest


def to_records(orbits: pd.DataFrame) -> np.ndarray:
    records = np.zeros(len(orbits), ORBIT)
    records["epoch"], records["variational"] = orbits["mjd_tdb"].to_numpy(float), orbit_variationals(orbits)
    records["h_mag"], records["n_body"] = orbits["h_mag"].to_numpy(float), orbits["model"].eq("n-body").to_numpy(bool)
    records["nearest"] = np.where(records["n_body"], 1e-9, np.inf)  # so the next fit starts with the same forces
    records["non_gravitational"], records["non_gravitational_sigma"] = non_gravitational_terms(orbits)
    records["extra_variance"] = (np.nan_to_num(orbits["extra_sigma_arcsec"].to_numpy(float)) * ARCSEC) ** 2
    return records


def arcs_of(run: Run, tracks: Tracks) -> np.ndarray:
    """In days, of tracks that have members."""
    times, starts = run.pool.detections["mjd_utc"].to_numpy(float)[tracks.members["row"]], starts_of(tracks)[:-1]
    return np.maximum.reduceat(times, starts) - np.minimum.reduceat(times, starts)


class Earlier:
    """Goes through the stored orbits once, a part at a time, and keeps only those that tonight may change.

    Of the others it keeps the appearance, by which a track of tonight can find them.
    """

    def __init__(self, run: Run, history: History) -> None:
        self.run, self.history = run, history
        self.lost = np.empty(0, np.int64)
        """The ids of the active orbits that have become too uncertain."""
        self._ids, self._appearances = np.empty(0, np.int64), np.empty(0, APPEARANCE)
        self._dormant_in_reach = np.empty(0, np.int64)
        self._arc_days = pd.Series(index=np.empty(0, np.int64), dtype=float)  # of each orbit that has been fetched
        self._rows, self._owners = np.empty(0, np.int64), np.empty(0, np.int64)

    def reopen(self, since_mjd_utc: float) -> tuple[Tracks, np.ndarray]:
        """The orbits that match a fresh detection or are tentative, and the pool rows of the tentative ones."""
        fresh, kept, tentative_ids, ids, appearances = None, [], [], [self._ids], [self._appearances]
        for part in self.history.orbits(None):
            fresh = fresh or self.run.index(np.flatnonzero(self.run.pool.fresh))
            records, tentative = to_records(part), self._are_tentative(part, since_mjd_utc)
            wanted = self._look_ahead(part, records, fresh) | tentative
            kept.append((part.loc[wanted, ["orbit_id", "arc_days"]], records[wanted]))
            tentative_ids.append(part["orbit_id"].to_numpy(np.int64)[tentative])
            ids.append(part["orbit_id"].to_numpy(np.int64)[~wanted])
            appearances.append(appearances_of(np.compress(~wanted, records)))
        self._ids, self._appearances = np.concatenate(ids), stacked(appearances, APPEARANCE)
        tracks = self._with_members(kept)
        return tracks, self._rows[np.isin(self._owners, np.concatenate([ids[0], *tentative_ids]))]

    def _look_ahead(self, part: pd.DataFrame, records: np.ndarray, fresh: SkyIndex) -> np.ndarray:
        """A mask of the active orbits that match a fresh detection."""
        ids, dormant = part["orbit_id"].to_numpy(np.int64), part["dormant"].to_numpy(bool)
        masks, asleep, last = np.zeros((2, len(ids)), bool), records[dormant], self.run.pool.span[1]
        if len(fresh.entries) and not dormant.all():
            inputs = self.run.inputs(fresh, records["epoch"])
            masks[:, ~dormant] = np.hstack(self.run.map(look_ahead, inputs, batches_of(records[~dormant], _BATCH)))
        sigmas = [appearances_of(asleep, mjd)["sigmas"][:, 0] for mjd in (last - _EPOCH_LAG_DAYS, last)]
        in_reach = (np.fmin(*sigmas) < _HOPELESS) | (asleep["epoch"] > last - _EPOCH_LAG_DAYS)
        self._dormant_in_reach = np.concatenate([self._dormant_in_reach, ids[dormant][in_reach]])
        self.lost = np.concatenate([self.lost, ids[masks[1]]])
        return masks[0]

    def _are_tentative(self, part: pd.DataFrame, since_mjd_utc: float) -> np.ndarray:
        """A mask of the recent orbits that a better linkage of their detections might yet replace."""
        return ((part["significance"] < SECURE_SIGNIFICANCE) & (part["last_mjd_utc"] >= since_mjd_utc)).to_numpy(bool)

    def partners_of(self, seekers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows of a seeker's place and the id of an orbit that has not been fetched.

        In the first table the seeker predicts that orbit, and in the second a dormant orbit predicts the seeker.
        """
        predicted, predicting = likely_pairs(self.run, seekers, self._appearances), [np.empty((0, 2), np.int64)]
        predicted[:, 1] = self._ids[predicted[:, 1]]
        if len(dormant := np.setdiff1d(self._dormant_in_reach, self._arc_days.index)):
            targets = appearances_of(seekers)
            for part in self.history.orbits(dormant):
                place, seeker = likely_pairs(self.run, to_records(part), targets).T
                predicting.append(np.column_stack([seeker, part["orbit_id"].to_numpy(np.int64)[place]]))
        return predicted, np.vstack(predicting)

    def fetch(self, ids: np.ndarray) -> Tracks:
        """Bring orbits' observations into the pool. The tracks are in the order of the ascending ids."""
        parts = self.history.orbits(ids) if len(ids) else ()
        return self._with_members([(part[["orbit_id", "arc_days"]], to_records(part)) for part in parts])

    def _with_members(self, parts: list[tuple[pd.DataFrame, np.ndarray]]) -> Tracks:
        if not any(len(records) for _, records in parts):
            return joined([])
        ids, arc_days = (np.concatenate([part[name] for part, _ in parts]) for name in ("orbit_id", "arc_days"))
        linkages = self.history.linkages_of(ids := ids.astype(np.int64))
        linkages = linkages.take(standard_order(linkages))
        rows, owners = self.run.pool.add(linkages), linkages["orbit_id"].to_numpy(np.int64)
        self._arc_days = pd.Series(np.append(self._arc_days, arc_days), np.append(self._arc_days.index, ids), float)
        self._rows, self._owners = np.concatenate([self._rows, rows]), np.concatenate([self._owners, owners])
        tracks = Tracks(stacked([records for _, records in parts], ORBIT), np.zeros(len(rows), MEMBER))
        tracks.orbits["count"] = np.bincount(np.searchsorted(ids, owners), minlength=len(ids))
        tracks.members["row"] = rows[np.argsort(owners, kind="stable")]
        return tracks

    def overlaps(self, tracks: Tracks) -> pd.DataFrame:
        """A row for each track and earlier orbit_id that share detections, the oldest orbit first.

        `heir` says that the track carries the orbit on, and `same` that it is the orbit unchanged.
        """
        owner_of_row = np.zeros(len(self.run.pool.observations), np.int64)
        owner_of_row[self._rows] = self._owners
        owners = owner_of_row[tracks.members["row"]]
        count = len(tracks.orbits) + 1
        keys, shared = np.unique((owners * count + owners_of(tracks))[owners > 0], return_counts=True)
        orbit_id, track = np.divmod(keys, count)
        ids, sizes = np.unique(self._owners, return_counts=True)
        size = sizes[np.searchsorted(ids, orbit_id)]
        same = (shared == size) & (shared == tracks.orbits["count"][track])
        return pd.DataFrame({"orbit_id": orbit_id, "track": track, "heir": shared >= _HEIR_SHARE * size, "same": same})

    def improved(self, tracks: Tracks) -> np.ndarray:
        """A mask of the tracks that are new, or whose arcs have grown by enough to look further back and ahead.

        Arcs are measured in steps of a fifth, so that slow growth is noticed too.
        """

        def steps(arc_days: np.ndarray) -> np.ndarray:
            return np.floor(np.log(np.maximum(arc_days, 0.1)) / np.log(1.2))

        now, overlaps = steps(arcs_of(self.run, tracks)), self.overlaps(tracks)
        orbit_id, track = (overlaps[name].to_numpy()[overlaps["heir"].to_numpy()] for name in ("orbit_id", "track"))
        before = steps(self._arc_days.to_numpy()[self._arc_days.index.get_indexer(orbit_id)])
        improved = np.ones(len(tracks.orbits), bool)
        improved[track[before == now[track]]] = False
        return improved
