"""Test orbits chosen from a catalogue, as in section 2.2 of Moeyens et al. (2021)."""

import numpy as np
import pandas as pd

from thor_stream.astro.ephemeris import sky_positions
from thor_stream.astro.motion.elements import states_to_elements
from thor_stream.astro.motion.propagation import propagate
from thor_stream.astro.time import utc_to_tdb
from thor_stream.columns import ELEMENT_COLUMNS, STATE_COLUMNS

PATCH_DEG = 15
# The Kirkwood gaps, and one bin for the outer Solar System.
A_EDGES_AU = (1.7, 2.06, 2.5, 2.82, 2.95, 3.27, 5.0, 50.0)
# The innermost bin, which holds the Hungarias, is split by eccentricity.
HUNGARIA_E_EDGES = (0.0, 0.1, 0.2, 0.4)
MAX_E = 0.5


def choose_test_orbits(catalog: pd.DataFrame, pool: pd.DataFrame) -> pd.DataFrame:
    """Up to nine orbits for each patch of sky that holds a detection: the most average object of each bin.

    `catalog` has mjd_tdb and the state. Objects are placed at the middle of the pool's time span by two-body motion,
    which is ample for a trial orbit. Returns the first eight orbit columns.
    """
    states, epochs = catalog[list(STATE_COLUMNS)].to_numpy(copy=True), catalog.mjd_tdb.to_numpy(copy=True)
    objects = pd.DataFrame(states_to_elements(states), columns=list(ELEMENT_COLUMNS))[["a_au", "e", "i_deg"]]
    objects["bin"] = _bins(objects.a_au.to_numpy(), objects.e.to_numpy())
    objects = objects[objects.bin >= 0]

    mjd_utc = (pool.mjd_utc.min() + pool.mjd_utc.max()) / 2
    times = np.full(len(objects), mjd_utc)
    objects["patch"] = _patches(
        *sky_positions(states[objects.index], epochs[objects.index], times, "500", n_body=False)
    )
    objects = objects[objects.patch.isin(np.unique(_patches(pool.ra_deg.to_numpy(), pool.dec_deg.to_numpy())))]

    chosen = _most_average(objects)
    epoch = utc_to_tdb(np.array([mjd_utc]))
    moved = propagate(states[chosen], epochs[chosen], epoch, n_body=False)[:, 0]
    orbits = pd.DataFrame({"orbit_id": np.arange(1, len(chosen) + 1), "mjd_tdb": epoch[0]})
    orbits[list(STATE_COLUMNS)] = moved
    return orbits


def _bins(a_au: np.ndarray, e: np.ndarray) -> np.ndarray:
    """Bins 0 to 8, outwards from the Sun; -1 for an orbit in none."""
    by_a = np.digitize(a_au, A_EDGES_AU) - 1
    hungaria_bins = len(HUNGARIA_E_EDGES) - 1
    bins = np.where(by_a == 0, np.digitize(e, HUNGARIA_E_EDGES) - 1, by_a + hungaria_bins - 1)
    usable = (by_a >= 0) & (by_a < len(A_EDGES_AU) - 1) & (e < np.where(by_a == 0, HUNGARIA_E_EDGES[-1], MAX_E))
    return np.where(usable, bins, -1)


def _patches(ra_deg: np.ndarray, dec_deg: np.ndarray) -> np.ndarray:
    row = np.minimum((dec_deg + 90) // PATCH_DEG, 180 // PATCH_DEG - 1)
    return row * (360 // PATCH_DEG) + (ra_deg % 360) // PATCH_DEG


def _most_average(objects: pd.DataFrame) -> np.ndarray:
    """The row, in each bin of each patch, whose e and i lie nearest to the medians there."""
    groups = objects.groupby(["bin", "patch"])[["e", "i_deg"]]
    spread = groups.transform("std").replace(0, np.nan)
    oddness = (((objects[["e", "i_deg"]] - groups.transform("median")) / spread) ** 2).sum(axis=1)
    return oddness.groupby([objects.bin, objects.patch]).idxmin().to_numpy(dtype=np.int64)
