"""A solution as a row of orbits and its observations' residuals, with the meanings that linking gives them."""

from typing import Any

import numpy as np

from thor_stream.astro.constants import ARCSEC
from thor_stream.astro.motion.covariance import packed_covariances
from thor_stream.astro.motion.elements import states_to_elements
from thor_stream.columns import COVARIANCE_COLUMNS, ELEMENT_COLUMNS, NON_GRAVITATIONAL_COLUMNS, STATE_COLUMNS
from thor_stream.determination.arcs import Arc, Solution
from thor_stream.fitting.linearised import sky_residuals
from thor_stream.linking.tracks.growth import UNTESTED_MEMBERS, UNTESTED_NIGHTS

_SIGMA_PER_MEDIAN_DEVIATION = 1.4826
_USUAL_RESIDUALS = 4  # a short arc's chi-square is mostly luck, so this many of ordinary size are counted with it
_NUDGE = 1e-3


def state_columns(variationals: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of states, elements and their errors, from variational states."""
    states = variationals[:, :1] + _NUDGE * variationals * (np.arange(variationals.shape[1]) > 0)[:, None]
    elements = states_to_elements(states.reshape(-1, 6)).reshape(*states.shape[:2], len(ELEMENT_COLUMNS))
    sigmas = dict(zip(ELEMENT_COLUMNS, np.linalg.norm(elements[:, 1:] - elements[:, :1], axis=1).T / _NUDGE))
    return {
        **dict(zip(STATE_COLUMNS, variationals[:, 0].T)),
        **dict(zip(ELEMENT_COLUMNS, elements[:, 0].T)),
        **{f"sigma_{name}": sigmas[name] for name in ("a_au", "e", "i_deg", "q_au")},
        **dict(zip(COVARIANCE_COLUMNS, packed_covariances(variationals).T)),
    }


def orbit_row(solution: Solution, mjd_utc: np.ndarray, widening: float = 1.0) -> dict[str, Any]:
    """ORBIT_COLUMNS but orbit_id and same_object_as. The covariance is widened by the misfit, or by `widening`."""
    (orbit,), members, times = solution.orbit, solution.members, mjd_utc[solution.rows]
    widening = max(widening, np.sqrt((solution.chi2 + _USUAL_RESIDUALS) / (solution.freedom + _USUAL_RESIDUALS)))
    variational = orbit["variational"] * np.array([1.0, *[widening] * 6])[:, None]
    deviations = np.abs(members["h_mag"][np.isfinite(members["h_mag"])] - orbit["h_mag"])
    is_untested = solution.nights <= UNTESTED_NIGHTS and len(members) <= UNTESTED_MEMBERS
    terms = [*orbit["non_gravitational"], *(widening * orbit["non_gravitational_sigma"].astype(float))]
    return {
        "mjd_tdb": orbit["epoch"],
        **{name: column[0] for name, column in state_columns(variational[None]).items()},
        "h_mag": orbit["h_mag"],
        "mag_scatter": _SIGMA_PER_MEDIAN_DEVIATION * float(np.median(deviations)) if len(deviations) else np.nan,
        "n_obs": len(members),
        "n_nights": solution.nights,
        "first_mjd_utc": times.min(),
        "last_mjd_utc": times.max(),
        "arc_days": np.ptp(times),
        "reduced_chi2": solution.chi2 / solution.freedom,
        "rms_arcsec": np.sqrt(np.mean(sky_residuals(members) ** 2)) / ARCSEC,
        "significance": min(orbit["significance"], members["log_odds"].min() / np.log(10) if is_untested else np.inf),
        "model": "n-body" if orbit["n_body"] else "two-body",
        "extra_sigma_arcsec": np.sqrt(float(orbit["extra_variance"])) / ARCSEC,
        **dict(zip(NON_GRAVITATIONAL_COLUMNS, terms if solution.has_acceleration else [np.nan] * 6)),
    }


def residual_columns(arc: Arc, solution: Solution) -> dict[str, np.ndarray]:
    """For every row of the arc. `sigmas` is its distance from the orbit that the other members give."""
    outlier = ~np.isin(np.arange(len(arc.times)), solution.rows)
    residuals, chi2 = np.empty((len(outlier), 2)), np.empty(len(outlier))
    residuals[solution.rows], chi2[solution.rows] = sky_residuals(solution.members), solution.members["surprise"]
    if outlier.any():
        missed = arc.offsets(solution.orbit, np.flatnonzero(outlier))
        residuals[outlier], chi2[outlier] = missed.residuals, missed.chi2
    east, north = residuals.T / ARCSEC
    return {"residual_ra_arcsec": east, "residual_dec_arcsec": north, "sigmas": np.sqrt(chi2), "outlier": outlier}
