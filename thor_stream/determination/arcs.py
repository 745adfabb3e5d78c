"""One object's observations, and least squares on any choice of them, by the kernels that linking uses."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.compiled import kernel
from thor_stream.astro.constants import ARCSEC
from thor_stream.astro.motion.covariance import non_gravitational_terms, orbit_variationals
from thor_stream.astro.motion.planets import planets_over
from thor_stream.astro.motion.propagation import propagate_variationals
from thor_stream.astro.site_errors import SiteErrors
from thor_stream.determination.offsets import Offsets, offsets
from thor_stream.fitting.correction import WEAK_PRIOR, correct
from thor_stream.fitting.initial import seed_by_gauss, seed_from_ranges
from thor_stream.fitting.members import count_nights
from thor_stream.fitting.nights import judge_nights
from thor_stream.fitting.non_gravitational import correct_accelerations
from thor_stream.fitting.outliers import judge_members
from thor_stream.fitting.records import ORBIT, FitLimits, Fitter, new_fitter
from thor_stream.fitting.significance import weigh
from thor_stream.linking.pool import mag_frequencies, to_observations, with_learned_errors

USUAL_DENSITY_PER_DEG2 = 10.0
"""Around an observation that comes without its exposure: about that of asteroids to V = 20 on the ecliptic."""
_USUAL_MAG_FREQUENCY = 0.3  # most of a survey's detections lie within three magnitudes of its limit
_MOST_ITERATIONS = 40  # a rough start takes more than a night's refit does
BY_GAUSS, AS_GIVEN = -1.0, 0.0


class Solution(NamedTuple):
    orbit: np.ndarray
    """One record of ORBIT."""
    members: np.ndarray
    nights: int

    @property
    def rows(self) -> np.ndarray:
        return self.members["row"]

    @property
    def chi2(self) -> float:
        return float(self.orbit["chi2"][0])

    @property
    def has_acceleration(self) -> bool:
        return bool(self.orbit["non_gravitational_sigma"][0, 0] > 0)

    @property
    def freedom(self) -> int:
        return max(2 * len(self.members) - (9 if self.has_acceleration else 6), 1)


def observations_of(table: pd.DataFrame, site_errors: Iterable[SiteErrors] = ()) -> np.ndarray:
    """Records of OBSERVATION, in the table's order, with the errors that have been learned of their sites."""
    density = table.reindex(columns=["density_per_deg2"])["density_per_deg2"].astype(float)
    table = with_learned_errors(table.assign(density_per_deg2=density.fillna(USUAL_DENSITY_PER_DEG2)), site_errors)
    return to_observations(table, np.full_like(mag_frequencies(table), _USUAL_MAG_FREQUENCY))


def records_of(orbits: pd.DataFrame) -> np.ndarray:
    """Records of ORBIT to start from. The table needs only a state and its epoch."""
    more = orbits.reindex(columns=["model", "extra_sigma_arcsec"])
    records = np.zeros(len(orbits), ORBIT)
    records["epoch"], records["variational"] = orbits["mjd_tdb"].to_numpy(float), orbit_variationals(orbits)
    records["n_body"] = (more["model"] != "two-body").to_numpy(bool)
    records["nearest"] = np.where(more["model"] == "n-body", 1e-9, np.inf)  # so the fit starts with the same forces
    records["non_gravitational"], records["non_gravitational_sigma"] = non_gravitational_terms(orbits)
    records["extra_variance"] = (np.nan_to_num(more["extra_sigma_arcsec"].to_numpy(float)) * ARCSEC) ** 2
    return records


@kernel
def _solve(fitter: Fitter, orbits: np.ndarray, start_au: float, near_mjd: float) -> int:
    """Returns the number of nights, or zero if the fit does not converge. It drops no member."""
    orbit = orbits[0]
    if start_au > 0:
        first, last = fitter.members[0].row, fitter.members[orbit.count - 1].row
        seed_from_ranges(orbit, fitter.observations[first], start_au, fitter.observations[last], start_au)
    elif start_au < 0 and not seed_by_gauss(fitter, orbit):
        return 0
    # The first fit chooses the forces and the errors by its start, and the second by the first's result.
    for _ in range(2):
        if not correct(fitter, orbit, near_mjd, WEAK_PRIOR):
            return 0
    nights = count_nights(fitter, orbit)
    judge_members(fitter, orbit)
    judge_nights(fitter, orbit, nights)
    weigh(fitter, orbit)
    return nights


class Arc:
    """Observations in order of time. A `row` is a place among them."""

    def __init__(self, observations: np.ndarray, limits: FitLimits, epochs: Iterable[float] = ()) -> None:
        """`epochs` are those of any orbits that fits will start from."""
        self.observations, self.times = observations, observations["mjd_tdb"]
        self.limits = limits._replace(max_iterations=_MOST_ITERATIONS, max_gauss_reduced_chi2=1e300)
        planets = planets_over(self.times, np.array(list(epochs), float))
        self._fitter = new_fitter(observations, planets, self.limits, len(observations))

    def start(self, rows: np.ndarray, distance_au: float) -> Solution | None:
        """A fit from nothing: from an assumed distance, or BY_GAUSS."""
        return self._solve(np.zeros(1, ORBIT), rows, distance_au)

    def fit(self, orbit: np.ndarray, rows: np.ndarray) -> Solution | None:
        """None if it does not converge. A comet's non-gravitational terms are fitted too."""
        solution = self._solve(orbit, rows, AS_GIVEN)
        for _ in range(3 if solution and solution.has_acceleration else 0):
            if solution is not None:
                solution = self._solve(
                    correct_accelerations(self.observations, solution.orbit, solution.members), rows, AS_GIVEN
                )
        if solution is not None and solution.has_acceleration:  # The kernel's covariance holds the terms fixed.
            return solution._replace(orbit=correct_accelerations(self.observations, solution.orbit, solution.members))
        return solution

    def offsets(self, orbit: np.ndarray, rows: np.ndarray) -> Offsets:
        (record,), times = orbit, self.times[rows]
        n_body = record["n_body"] or np.abs(times - record["epoch"]).max(initial=0) > self.limits.n_body_arc_days
        carried = propagate_variationals(
            orbit["variational"], orbit["epoch"], times, n_body, orbit["non_gravitational"]
        )
        return offsets(carried[0], self.observations[rows], float(record["extra_variance"]))

    def _solve(self, orbit: np.ndarray, rows: np.ndarray, start_au: float) -> Solution | None:
        rows, orbit = np.sort(rows), orbit.copy()
        if len(rows) < 3 or (first := self.times[rows[0]]) == (last := self.times[rows[-1]]):
            return None
        orbit["count"], self._fitter.members["row"][: len(rows)] = len(rows), rows
        # As in linking, a long arc's epoch is at its end, from where each new night is reached soonest.
        near_mjd = last if last - first > self.limits.n_body_arc_days > 0 else (first + last) / 2
        nights = _solve(self._fitter, orbit, start_au, float(near_mjd))
        return Solution(orbit, self._fitter.members[: len(rows)].copy(), nights) if nights else None
