"""Fits one stored orbit to the observations that a person, or a person's ruling, gives it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.constants import ARCSEC
from thor_stream.columns import ORBIT_COLUMNS
from thor_stream.determination.arcs import USUAL_DENSITY_PER_DEG2, Arc, Solution, observations_of, records_of
from thor_stream.determination.describe import orbit_row, residual_columns
from thor_stream.determination.growth import extend
from thor_stream.determination.initial import Errors, determine
from thor_stream.determination.screening import offsets_from
from thor_stream.errors import InputError
from thor_stream.linking.run import fit_limits
from thor_stream.linking.settings import LinkSettings
from thor_stream.store.database import Store
from thor_stream.store.site_errors import read_learned_errors


class Fit(NamedTuple):
    orbit: pd.DataFrame
    """One row of ORBIT_COLUMNS, whose orbit_id is not set."""
    rows: pd.DataFrame
    """All that it was given, in order of time, with residuals, `sigmas` and `outlier`."""

    @property
    def members(self) -> pd.DataFrame:
        return self.rows[~self.rows["outlier"]]

    @property
    def missed(self) -> pd.DataFrame:
        return self.rows[self.rows["outlier"]]

    def __getattr__(self, name: str) -> float:
        """A column of the orbit."""
        if name not in ORBIT_COLUMNS:
            raise AttributeError(name)
        return self.orbit[name].iloc[0]


class Refitter:
    """With a store's settings, and the errors that it has learned of each site. It only reads."""

    def __init__(self, store: Store, settings: LinkSettings) -> None:
        self.site_errors = read_learned_errors(store) if settings.errors.learn else ()
        self.limits = fit_limits(settings)

    def fit(self, start: pd.DataFrame | None, held: pd.DataFrame, offered: pd.DataFrame | None = None) -> Fit | None:
        """To all that is `held`, however ill it fits, and to those of the `offered` that do. None if it diverges.

        `start` is one orbit, of which the state and epoch are enough.
        """
        table = joined(held.assign(outlier=False), *([] if offered is None else [offered.assign(outlier=True)]))
        table = table.sort_values(["mjd_utc", "ra_deg"], ignore_index=True)
        density = table.reindex(columns=["density_per_deg2"])["density_per_deg2"].astype(float)
        table["density_per_deg2"] = density.fillna(USUAL_DENSITY_PER_DEG2)
        observations, rows = observations_of(table, self.site_errors), np.flatnonzero(~table["outlier"])
        arc = Arc(observations, self.limits, () if start is None else start["mjd_tdb"])
        solution = None if start is None else arc.fit(records_of(start), rows)
        if solution is None or solution.chi2 > self.limits.max_reduced_chi2 * solution.freedom:
            found = [each for each in (solution, self._afresh(arc, rows)) if each is not None]
            if (solution := min(found, key=lambda each: each.chi2, default=None)) is None:
                return None
        solution = extend(arc, solution, np.arange(len(table)), self.limits.outlier_chi2)
        orbit = orbit_row(solution, table["mjd_utc"].to_numpy(), self._widening(table.iloc[solution.rows]))
        orbits = pd.DataFrame([orbit], columns=list(ORBIT_COLUMNS)).astype({"same_object_as": "Int64"})
        return Fit(orbits, table.assign(**residual_columns(arc, solution)))

    def with_follow_up(self, orbit: pd.DataFrame, members: pd.DataFrame, new: pd.DataFrame) -> tuple[Fit, pd.DataFrame]:
        """The fit with those of the new rows that suit it, and the others with their residuals.

        One with a member's id is another measurement of it. If that does not fit, the member stays as it was.
        """
        is_again = new["obs_id"].isin(members["obs_id"].tolist())
        again, held = new[is_again], members
        while len(again):
            trial = joined(members[~members["obs_id"].isin(again["obs_id"].tolist())], again)
            fit = self.fit(orbit, trial)
            own = again.assign(sigmas=np.inf) if fit is None else fit.rows
            worst = own[own["obs_id"].isin(again["obs_id"].tolist())].nlargest(1, "sigmas")
            if worst["sigmas"].iloc[0] ** 2 <= self.limits.outlier_chi2:
                held = trial
                break
            again = again[~again["obs_id"].isin(worst["obs_id"].tolist())]
        if (fit := self.fit(orbit, held, new[~is_again])) is None:
            raise InputError("The orbit no longer fits its own observations. `drop` those at fault.")
        refused = new[is_again & ~new["obs_id"].isin(again["obs_id"].tolist())]
        if len(refused):
            missed = offsets_from(records_of(fit.orbit), observations_of(refused, self.site_errors), 0.0)
            east, north = missed.residuals.T / ARCSEC
            refused = refused.assign(residual_ra_arcsec=east, residual_dec_arcsec=north, sigmas=np.sqrt(missed.chi2))
        return fit, joined(fit.missed, refused)

    def is_good(self, fit: Fit | None) -> bool:
        """Whether a run would keep every member."""
        if fit is None:
            return False
        is_close = fit.reduced_chi2 <= self.limits.max_reduced_chi2
        return bool(is_close and fit.members["sigmas"].max() ** 2 <= self.limits.outlier_chi2)

    def is_an_orbit(self, fit: Fit | None) -> bool:
        """Whether a run would have kept it as a new orbit."""
        limits = self.limits
        if fit is None or fit.n_obs < limits.min_detections or fit.n_nights < limits.min_nights:
            return False
        return self.is_good(fit) and fit.significance >= limits.min_significance

    def _afresh(self, arc: Arc, rows: np.ndarray) -> Solution | None:
        if len(rows) < 3:
            return None
        own = Arc(arc.observations[rows], self.limits)
        found = determine(own, Errors(own, np.zeros(len(rows), bool), learn=False)).solution
        return None if found is None else arc.fit(found.orbit, rows)

    def _widening(self, members: pd.DataFrame) -> float:
        by_site = {(site.observatory, site.sigma_assumed): site.widening for site in self.site_errors}
        assumed = members.reindex(columns=["sigma_assumed"])["sigma_assumed"] == 1
        return float(np.mean([by_site.get(key, 1.0) for key in zip(members["observatory"], assumed)]))


def joined(*tables: pd.DataFrame) -> pd.DataFrame:
    """Observations end to end. Ids stay as they are, whether numbers or text, and an empty table decides no type."""
    filled = [table for table in tables if len(table)] or list(tables[:1])
    if len({table["obs_id"].dtype for table in filled}) > 1:
        filled = [table.astype({"obs_id": object}) for table in filled]
    return pd.concat(filled, ignore_index=True)
