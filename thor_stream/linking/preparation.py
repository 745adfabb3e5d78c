"""Finds the detections that are unfit to start an orbit, or that repeat another."""

import numpy as np
import pandas as pd

from thor_stream.astro.constants import ARCSEC
from thor_stream.linking.crowding import find_coincident, find_crowded
from thor_stream.linking.run import Run
from thor_stream.linking.sky_index import SkyIndex

_UNRESOLVED = 0.2 * ARCSEC  # no survey on the ground tells two sources this close apart


def _unchecked(run: Run, index: SkyIndex) -> np.ndarray:
    """Of two detections that coincide, the later one was marked when it was fresh, and finds the other again."""
    rows = index.entries["row"]  # in this order, one search follows the last through the index
    return rows[(run.pool.fresh[: run.pool.unlinked] | run.pool.coincident)[rows]]


def find_unfit(run: Run, index: SkyIndex) -> np.ndarray:
    """The rows that repeat in place on another night, as variable stars do, and those in clumps or ruined exposures."""
    pool, settings, stationary = run.pool, run.settings.search, run.pool.mask(np.empty(0, np.int64))
    if (radius := settings.stationary_arcsec * ARCSEC) and pool.unlinked:
        radius = float(
            np.clip(3 * np.median(pool.observations["sigma_east"][:: 1 + pool.unlinked // 10_000]), radius, 3 * radius)
        )
        pairs = find_coincident(index, pool.observations, _unchecked(run, index), radius, on_other_nights=True)
        stationary[pairs] = pool.coincident[pairs[:, 0]] = True
    crowded = find_crowded(pool.measured_density, pool.exposure, settings) & ~stationary
    run.counts.update(pool=pool.unlinked, fresh=int(pool.fresh.sum()), stationary=int(stationary.sum()))
    run.counts.update(set_aside_crowded=int(crowded.sum()))
    return np.flatnonzero(stationary | crowded)


def find_repeats(run: Run, index: SkyIndex) -> np.ndarray:
    """The unlinked rows that are another measured again. That which an orbit holds stands, or else the lowest id."""
    pool = run.pool
    rows = np.concatenate([_unchecked(run, index), np.arange(pool.unlinked, len(pool.observations))])
    pairs = find_coincident(index, pool.observations, rows, _UNRESOLVED, on_other_nights=False)
    rows, which = np.unique(pairs, return_inverse=True)
    ids, which = pool.detections["obs_id"].iloc[rows], which.reshape(-1, 2)
    ids = ids.to_numpy() if pd.api.types.is_integer_dtype(ids) else ids.to_numpy(str)
    rank = np.argsort(np.lexsort([ids, rows < pool.unlinked]))
    later = np.unique(np.where(rank[which[:, 0]] > rank[which[:, 1]], pairs[:, 0], pairs[:, 1]))
    pool.coincident[rows[rows < pool.unlinked]] = True
    run.counts["repeated_measurements"] = int(pool.fresh[later].sum())
    return later[later < pool.unlinked]
