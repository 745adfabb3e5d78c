"""An orbit for each name in a table of observations."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.site_errors import SiteErrors
from thor_stream.columns import LINKAGE_COLUMNS, ORBIT_COLUMNS, with_observer_columns
from thor_stream.determination.arcs import Arc, Solution, observations_of
from thor_stream.determination.describe import orbit_row, residual_columns
from thor_stream.determination.initial import Determined, Errors, determine, distance_sigma
from thor_stream.linking.crowding import exposure_density
from thor_stream.linking.results import Progress
from thor_stream.linking.run import fit_limits
from thor_stream.linking.settings import LinkSettings

# Where a table gives no errors: before 1890, before 1950, before 1995 and since. They are only where each site's start
# from, and its own scatter then corrects them. The last is the largest scatter of the real arcs in the tests.
_ERAS_MJD, _ERA_SIGMAS_ARCSEC = (11_368, 33_282, 49_718), np.array([10.0, 5.0, 2.0, 0.7])
_INDEPENDENT_IN_A_NIGHT = 4  # one site's further observations of a night share their errors (Vereš et al. 2017)
_LOOSE_DISTANCE = 0.1  # the relative error beyond which the covariance is only a guide


class NamedOrbits(NamedTuple):
    orbits: pd.DataFrame
    """ORBIT_COLUMNS with the name as orbit_id, and n_outliers and `remark`."""
    linkages: pd.DataFrame
    """LINKAGE_COLUMNS and `outlier`: every observation of those orbits."""
    unfitted: pd.DataFrame
    """The name, n_obs and `reason` of each of the others."""


def fit_named(
    table: pd.DataFrame, settings: LinkSettings, guess_errors: bool = True, progress: Progress | None = None
) -> NamedOrbits:
    """`table` has a column `name`. With `guess_errors`, assumed errors give way to those usual for their time."""
    order = np.lexsort([table["ra_deg"], table["mjd_utc"], pd.factorize(table["name"])[0]])
    table = table.iloc[order].reset_index(drop=True)
    assumed, times = table["sigma_assumed"].to_numpy(bool), table["mjd_utc"].to_numpy(float)
    for name in ("sigma_ra_arcsec", "sigma_dec_arcsec") if guess_errors else ():
        table[name] = np.where(assumed, _ERA_SIGMAS_ARCSEC[np.searchsorted(_ERAS_MJD, times)], table[name])
    table["density_per_deg2"] = exposure_density(table) if len(table) else 0.0
    observations, limits = observations_of(table), fit_limits(settings)._replace(n_body_arc_days=0.0)
    groups = table.groupby("name", sort=False).indices
    orbits, unfitted = list[dict[str, Any]](), list[tuple[str, int, str]]()
    residuals = {name: np.zeros(len(table)) for name in ("residual_ra_arcsec", "residual_dec_arcsec", "outlier")}
    for done, (name, rows) in enumerate(groups.items()):
        if progress:
            progress("Fitting", done, len(groups))
        arc = Arc(observations[rows], limits)
        found = determine(arc, Errors(arc, assumed[rows], settings.errors.learn))
        if found.solution is None or _why_not(arc, found):
            unfitted.append((name, len(rows), _why_not(arc, found)))
            continue
        own = residual_columns(arc, found.solution)
        for column, values in residuals.items():
            values[rows] = own[column]
        more = {"orbit_id": name, "n_outliers": int(own["outlier"].sum()), "remark": _remark(arc, found)}
        orbits.append(
            orbit_row(found.solution, times[rows], _widening(arc, found.solution, settings.errors.learn)) | more
        )
    if progress:
        progress("Fitting", len(groups), len(groups))
    linkages = table.assign(**residuals, orbit_id=table["name"], linked_by="name").astype({"outlier": bool})
    linkages = linkages[linkages["name"].isin([row["orbit_id"] for row in orbits])].reset_index(drop=True)
    return NamedOrbits(
        pd.DataFrame(orbits, columns=[*ORBIT_COLUMNS, "n_outliers", "remark"]).astype({"same_object_as": "Int64"}),
        linkages.reindex(columns=[*with_observer_columns(LINKAGE_COLUMNS, table), "outlier"]),
        pd.DataFrame(unfitted, columns=["name", "n_obs", "reason"]),
    )


def _why_not(arc: Arc, found: Determined) -> str:
    solution, count, distinct = found.solution, len(arc.times), len(np.unique(arc.times))
    if distinct < 3:
        return f"An orbit needs positions at three times, and it has {distinct}."
    one_night = "One night does not fix its distance. `thor-stream leads --as-named` judges such arcs."
    if np.ptp(arc.observations["night"]) == 0 and not (solution and found.fits and not _is_loose(arc, solution)):
        return one_night
    if solution is None:
        return "No fit converges. It may be more than one object, or have a wrong time or site."
    if found.fits:
        return "Only one night's positions fit together." if solution.nights < 2 and _is_loose(arc, solution) else ""
    misses = residual_columns(arc, solution)
    arcsec = np.hypot(misses["residual_ra_arcsec"], misses["residual_dec_arcsec"])
    words = f"The best orbit holds {len(solution.rows)} of {count} positions"
    words += f", to {np.median(arcsec[solution.rows]):.2f} arcsec"
    if len(solution.rows) < count:
        words += f", and misses the rest by a median of {np.median(arcsec[misses['outlier']]):,.1f} arcsec"
    return f"{words}. It may be more than one object, or have a wrong time or site."


def _is_loose(arc: Arc, solution: Solution) -> bool:
    return distance_sigma(solution, arc) > _LOOSE_DISTANCE * solution.orbit["distance"][0]


def _remark(arc: Arc, found: Determined) -> str:
    assert found.solution is not None
    if len(found.solution.rows) == 3:
        return "Three positions fit some orbit whether or not they are one object."
    if _is_loose(arc, found.solution):
        return "The arc hardly fixes the distance, so this is a likely orbit among many, and its covariance a guide."
    if found.rival_au is not None:
        return f"An orbit at a distance of {found.rival_au:.3g} au fits about as well."
    return ""


def _widening(arc: Arc, solution: Solution, is_learned: bool) -> float:
    """Of the covariance: for the errors that a site's night shares, and for those learned from few residuals."""
    seen = arc.observations[solution.rows]
    _, nightly = np.unique(np.column_stack([seen["site"], seen["night"]]), axis=0, return_counts=True)
    _, by_site = np.unique(seen["site"], return_counts=True)
    tails = np.average(
        [SiteErrors("", False, detections=count * is_learned).widening for count in by_site], weights=by_site
    )
    return float(tails * np.sqrt(nightly.sum() / np.minimum(nightly, _INDEPENDENT_IN_A_NIGHT).sum()))
