"""What a night's pool says of the sky around a detection: how many strangers it holds, and how often it was seen."""

import numpy as np
import pandas as pd
from scipy.special import gammaln

from thor_stream.astro.constants import DEGREE
from thor_stream.astro.frames import directions
from thor_stream.astro.sites import night_of
from thor_stream.short_arcs.arcs import Arcs
from thor_stream.short_arcs.judging import ONE_NIGHT_DAYS

_IN_A_CELL, _WIDEST_CELL_DEG = 8, 12.0  # detections of an exposure, so that few cells that it covers are empty
_SCATTER = 0.7  # in the logarithm of a density from the fifth neighbour: a little over one sigma
_UNMEASURED_PER_DEG2 = 0.15
_MOST_VISITS = 8
# The chance of a given further night, and that it has just one given exposure: for rubin-cone's near-Earth objects.
_FURTHER_NIGHT, _LONE = 0.1, 0.1


def surroundings(detections: pd.DataFrame, exposures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The density of its exposure around each detection, in a square degree, and the night's exposures of that place.

    A density from a few neighbours is noisy, so it counts only as far as it differs from its exposure's by more.
    """
    local = np.log(detections["density_per_deg2"].to_numpy(float))
    usual = pd.Series(local).groupby(exposures).transform("median").to_numpy()
    density = np.exp(local - (local - usual).clip(-_SCATTER, _SCATTER))

    nights = pd.factorize(night_of(detections["mjd_utc"].to_numpy(float), detections["observatory"].to_numpy()))[0]
    sides = np.sqrt(_IN_A_CELL / np.exp(pd.Series(usual).groupby(nights).median().to_numpy()))
    sky = directions(detections["ra_deg"], detections["dec_deg"])
    cubes, visits = sky / (np.minimum(sides, _WIDEST_CELL_DEG)[nights, None] * DEGREE), []
    for shift in (0.0, 0.5):  # A cell on the edge of an exposure counts it for all, and two grids seldom both do.
        places = nights * 1000 + pd.factorize(detections["observatory"])[0]
        for axis in np.floor(cubes + shift).astype(np.int64).T:
            places = pd.factorize(places * 2**24 + axis)[0]
        is_first = ~pd.Series(places * (exposures.max(initial=0) + 1) + exposures).duplicated().to_numpy()
        visits.append(np.bincount(places, is_first)[places])
    # Where the fifth neighbour is beyond the search's reach, its density is only an upper limit.
    cells = pd.factorize(places * (exposures.max(initial=0) + 1) + exposures)[0]
    counted = np.bincount(cells)[cells] / _WIDEST_CELL_DEG**2
    return np.where(density < _UNMEASURED_PER_DEG2, np.minimum(density, counted), density), np.minimum(*visits)


class Attendance:
    """The chance that an object is detected in just an arc's n exposures, of the K that cover it.

    It is P(n | K) / C(K, n), and P(n | K) is learned from the arcs. Without it, two strangers in four exposures would
    pass for a pair as easily as among two.
    """

    def __init__(self, arcs: Arcs, visits: np.ndarray) -> None:
        covering, seen = np.zeros(len(arcs.arcs)), arcs.arcs["count"]
        if len(seen):
            covering = np.maximum(np.minimum.reduceat(visits[arcs.rows], arcs.arcs["first"]), seen)
        self._log_ways = gammaln(covering + 1) - gammaln(seen + 1) - gammaln(covering - seen + 1)
        # The search tries every night, and most of an object's nights give no detection or give a pair.
        owners, begins = arcs.owners, np.diff(arcs.positions["mjd_tdb"], prepend=-np.inf) > ONE_NIGHT_DAYS
        begins[arcs.arcs["first"]] = True
        further, lone = np.bincount(owners, begins) - 1, np.bincount(owners, begins & np.roll(begins, -1))
        self._log_ways -= further * np.log(_FURTHER_NIGHT) + lone * np.log(_LONE)
        self._rows = np.minimum(covering, _MOST_VISITS).astype(np.intp)
        self._columns = np.rint(seen * self._rows / covering).clip(min=2).astype(np.intp)

    def log_chances(self, p_real: np.ndarray) -> np.ndarray:
        counts = np.tril(np.ones((_MOST_VISITS + 1,) * 2)) * (np.arange(_MOST_VISITS + 1) >= 2)
        np.add.at(counts, (self._rows, self._columns), p_real)
        return np.log(counts[self._rows, self._columns] / counts.sum(axis=1)[self._rows]) - self._log_ways
