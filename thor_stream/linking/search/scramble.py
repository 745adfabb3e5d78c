"""Measures the false-link rate: the same search, over detections whose nights no longer belong together."""

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from thor_stream.astro.constants import DEGREE
from thor_stream.astro.frames import directions, sky_angles
from thor_stream.linking.pool import Pool
from thor_stream.linking.run import Run
from thor_stream.linking.search.passes import search
from thor_stream.linking.sky_index import SkyIndex, without
from thor_stream.linking.tracks.arrays import Tracks, joined
from thor_stream.linking.tracks.rivals import secure_rows

SIGNIFICANCE_STEPS = range(-4, 6)


def scrambled(detections: pd.DataFrame, nights: np.ndarray, seed: int) -> pd.DataFrame:
    """Deal out the dates afresh, and turn each night's sky by a few arcminutes so that no order of them is right.

    Within a night all stays as it was: pairs, clumps and the cadence.
    """
    random = np.random.default_rng(seed)
    dates, which = np.unique(nights, return_inverse=True)
    turns = Rotation.from_rotvec(random.normal(0, 0.1 * DEGREE, (len(dates), 3))).as_matrix()
    sky = directions(detections["ra_deg"].to_numpy(), detections["dec_deg"].to_numpy())
    ra_deg, dec_deg = sky_angles(np.einsum("nij,nj->ni", turns[which], sky))
    mjd_utc = detections["mjd_utc"] + (random.permutation(dates) - dates)[which]
    return detections.assign(mjd_utc=mjd_utc, ra_deg=ra_deg, dec_deg=dec_deg)


def count_chance_orbits(
    run: Run, tracks: Tracks, index: SkyIndex, unfit: np.ndarray, test_orbits: pd.DataFrame | None
) -> None:
    """Count what chance gives in the rows that are left: at the threshold, and from each whole significance up."""
    left = without(index, run.pool.mask(np.concatenate([unfit, secure_rows(tracks)])))
    with run.stage("scrambled_search"):
        run.counts.update(_chance_orbits(run, np.sort(left.entries["row"]), test_orbits))


def _chance_orbits(run: Run, rows: np.ndarray, test_orbits: pd.DataFrame | None, seed: int = 0) -> dict[str, int]:
    threshold = run.settings.orbit.min_significance
    orbit = run.settings.orbit.model_copy(update={"min_significance": min(threshold, SIGNIFICANCE_STEPS[0])})
    detections = scrambled(
        run.pool.detections.iloc[rows].drop(columns="density_per_deg2"), run.pool.observations["night"][rows], seed
    )
    settings = run.settings.model_copy(update={"orbit": orbit})
    trial = Run(Pool(detections, run.runner.workers, run.pool.site_errors), settings, run.runner, run.progress)
    index = trial.index(np.arange(len(rows)))
    significance = search(trial, joined([]), index, rows[:0], tuple, test_orbits)[0].orbits["significance"]
    by_step = {f"chance_orbits_from_{step}": int((significance >= step).sum()) for step in SIGNIFICANCE_STEPS}
    return {"chance_orbits": int((significance >= threshold).sum()), **by_step}
