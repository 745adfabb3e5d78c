"""Fits orbits to detections that are already known to belong together, with no search."""

import numpy as np
import pandas as pd

from thor_stream.astro.compiled import kernel
from thor_stream.astro.motion.elements import states_to_elements
from thor_stream.astro.motion.planets import planets_over
from thor_stream.fitting.initial import seed_by_gauss
from thor_stream.fitting.members import add_member
from thor_stream.fitting.outliers import fewest_to_keep, fit
from thor_stream.fitting.records import ORBIT, Fitter, new_fitter
from thor_stream.linking.pool import mag_frequencies, to_observations
from thor_stream.linking.run import fit_limits
from thor_stream.linking.settings import LinkSettings


def semi_major_axes(named: pd.DataFrame) -> dict[str, float]:
    """In au, for each known_name among the detections; NaN where they fit no orbit."""
    if named.empty:
        return {}
    named = named.sort_values(["known_name", "mjd_utc", "ra_deg"])
    counts = named.groupby("known_name", sort=False).size()
    # The density only weighs a linkage against chance, which is not in question here.
    observations = to_observations(named.assign(density_per_deg2=1.0), mag_frequencies(named))
    limits = fit_limits(LinkSettings())._replace(max_gauss_reduced_chi2=1e300)
    fitter = new_fitter(observations, planets_over(observations["mjd_tdb"]), limits, int(counts.max()))
    orbits, fitted = np.zeros(len(counts), ORBIT), np.zeros(len(counts), bool)
    _fit_each(fitter, np.cumsum(counts.to_numpy()), orbits, fitted)
    a_au = np.full(len(counts), np.nan)
    a_au[fitted] = states_to_elements(orbits["variational"][fitted, 0])[:, 0]
    return dict(zip(counts.index, a_au.tolist()))


@kernel
def _fit_each(fitter: Fitter, ends: np.ndarray, orbits: np.ndarray, fitted: np.ndarray) -> None:
    first = 0
    for number in range(len(ends)):
        orbit, end = orbits[number], ends[number]
        for row in range(first, end):
            add_member(fitter, orbit, row)
        halfway = (fitter.observations[first].mjd_tdb + fitter.observations[end - 1].mjd_tdb) / 2
        fitted[number] = seed_by_gauss(fitter, orbit) and fit(fitter, orbit, halfway, fewest_to_keep(fitter, orbit))
        first = end
