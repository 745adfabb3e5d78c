"""Everything about an orbit that the report and `show` tell, as plain values."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from thor_stream.astro.motion.elements import states_to_elements
from thor_stream.astro.sites import ground_site
from thor_stream.columns import (
    ACCELERATION_COLUMNS,
    COVARIANCE_COLUMNS,
    ELEMENT_COLUMNS,
    NON_GRAVITATIONAL_COLUMNS,
    STATE_COLUMNS,
)
from thor_stream.output.candidates import Graded
from thor_stream.output.doubts import approach_words, impact_words
from thor_stream.output.pointing import pointing

# Each flag's column, its tag in the report's table, and its words.
FLAGS = {
    "possible_impact": ("impact?", "possible impact"),
    "possible_near_earth": ("near-Earth?", "possibly near-Earth"),
    "possible_hyperbolic": ("hyperbolic?", "possibly hyperbolic"),
    "possible_artificial": ("artificial?", "possibly artificial"),
    "possible_active": ("active?", "possibly active"),
    "too_bright": ("bright", "too bright to be unknown"),
}

# Columns, with the decimals that are kept of each; None for text and counts.
_ORBIT = dict.fromkeys(
    ("orbit_id", "trk_sub", "grade", "reasons", "candidate", "review", "designation", "state", "orbit_class", "model")
)
_ORBIT |= dict.fromkeys(
    (
        *FLAGS,
        "n_obs",
        "n_separated",
        "n_nights",
        "n_sent",
        "standing",
        "standing_words",
        "held",
        "follows",
        "same_object_as",
    )
)
_ORBIT_NUMBERS = {"mjd_tdb": 8, "arc_days": 2, "h_mag": 2, "mag_scatter": 2, "rms_arcsec": 3, "significance": 1}
_ORBIT_NUMBERS |= {"reduced_chi2": 2, "extra_sigma_arcsec": 2, "moid_au": 6, "impact_probability": 6}
_ORBIT_NUMBERS |= dict.fromkeys(("approach_mjd_utc", "sigma_approach_days", "impact_mjd_utc", "sigma_impact_days"), 5)
_ORBIT_NUMBERS |= {"approach_au": 8, "sigma_approach_au": 9, "p_near_earth": 4}
_OBSERVATION = {"mjd_utc": 6, "ra_deg": 6, "dec_deg": 6, "residual_ra_arcsec": 3, "residual_dec_arcsec": 3, "mag": 2}
_OBSERVATION_TEXT = ("obs_id", "band", "observatory", "linked_by", "known_name", "stationary", "sent")
_POINTING = {"mjd_utc": 6, "ra_deg": 6, "dec_deg": 6, "v_mag": 1, "elongation_deg": 0, "sigma_major_arcsec": 3}
_POINTING |= {"sigma_minor_arcsec": 3, "position_angle_deg": 0, "ra_rate_arcsec_min": 3, "dec_rate_arcsec_min": 3}
_POINTING |= {"altitude_deg": 0, "moon_deg": 0}

# Each element's label and its column of uncertainty, if it has one.
_ELEMENTS = {
    "a_au": ("a (au)", "sigma_a_au"),
    "e": ("e", "sigma_e"),
    "i_deg": ("i (deg)", "sigma_i_deg"),
    "q_au": ("q (au)", "sigma_q_au"),
    "node_deg": ("node (deg)", "sigma_node_deg"),
    "peri_deg": ("peri (deg)", "sigma_peri_deg"),
    "mean_anomaly_deg": ("M (deg)", "sigma_mean_anomaly_deg"),
}

# In full, since `elements` holds them only as text.
_NUMBERS = (*_ELEMENTS, *(sigma for _, sigma in _ELEMENTS.values()), *STATE_COLUMNS, *NON_GRAVITATIONAL_COLUMNS)


def describe(
    graded: Graded, decisions: Mapping[int, Mapping[str, Any]], last_night: int, observatory: str | None = None
) -> Iterator[dict[str, Any]]:
    """One dictionary for each orbit, with `elements`, and with `observations` and `pointing` as columns.

    Pointing is for the nights after `last_night`, from `observatory` or else the site of the last observation.
    """
    orbits = graded.orbits.assign(**_angle_sigmas(graded.orbits))
    linkages = graded.linkages[graded.linkages["orbit_id"].isin(orbits["orbit_id"])]
    sites = linkages.groupby("orbit_id")["observatory"].last().map(ground_site)
    if observatory:
        sites = pd.Series(observatory, index=sites.index)
    observations = _by_orbit(
        linkages.assign(obs_id=linkages["obs_id"].astype(str)),  # JavaScript would round a 19-digit number
        _OBSERVATION | {"mag_err": 2, "sigma_ra_arcsec": 3, "sigma_dec_arcsec": 3} | dict.fromkeys(_OBSERVATION_TEXT),
    )
    ahead = _by_orbit(_pointing(orbits, sites, last_night), _POINTING | {"remark": None})
    columns = plain_columns(orbits, _ORBIT | _ORBIT_NUMBERS)
    elements = _elements(orbits)
    numbers = {name: _finite(orbits[name]) for name in _NUMBERS}
    for row, orbit_id in enumerate(columns["orbit_id"]):
        facts = {name: column[row] for name, column in columns.items()}
        yield facts | {
            "flags": [words for name, (_, words) in FLAGS.items() if facts[name]],
            "approach": approach_words(facts),
            "impact": impact_words(facts) if facts["possible_impact"] else "",
            "note": decisions.get(orbit_id, {}).get("note", ""),
            "observatory": sites.get(orbit_id),
            "elements": {label: column[row] for label, column in elements.items() if column[row]},
            **{name: column[row] for name, column in numbers.items()},
            "observations": observations.get(orbit_id),
            "pointing": ahead.get(orbit_id),
        }


def plain_columns(table: pd.DataFrame, decimals: Mapping[str, int | None]) -> dict[str, list[Any]]:
    """Lists that JSON can hold: rounded, and with None for what is missing or infinite."""
    columns = {}
    for name, places in decimals.items():
        if places is None:
            columns[name] = table[name].to_numpy(dtype=object, na_value=None).tolist()
        else:
            values = table[name].to_numpy(dtype=float)
            rounded = values.round(places).astype(object)
            rounded[~np.isfinite(values)] = None
            columns[name] = rounded.tolist()
    return columns


def _finite(column: pd.Series) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in column.to_numpy(float).tolist()]


def with_uncertainty(value: float, sigma: float) -> str:
    """A value to as many decimals as two digits of its standard error justify."""
    if not math.isfinite(value):
        return "unknown"
    if not 0 < sigma < np.inf:
        return f"{value:.4f}"
    places = min(max(1 - math.floor(math.log10(sigma)), 0), 9)
    return f"{value:.{places}f} ± {sigma:.{places}f}"


def _elements(orbits: pd.DataFrame) -> dict[str, list[str]]:
    """A comet's non-gravitational terms are empty for other orbits."""
    elements = {
        label: list(map(with_uncertainty, orbits[name].tolist(), orbits[sigma].tolist()))
        for name, (label, sigma) in _ELEMENTS.items()
    }
    for number, name in enumerate(ACCELERATION_COLUMNS, 1):
        terms = zip(orbits[name].tolist(), orbits[f"sigma_{name}"].tolist())
        elements[f"A{number} (au/d²)"] = [
            "" if math.isnan(term) else f"{term:.2e} ± {sigma:.1e}" for term, sigma in terms
        ]
    return elements


def _angle_sigmas(orbits: pd.DataFrame) -> dict[str, np.ndarray]:
    """Standard errors of the three angles for which orbits keep none, through a numerical Jacobian."""
    states = orbits[list(STATE_COLUMNS)].to_numpy(dtype=float)
    covariance = np.zeros((len(orbits), 6, 6))
    rows, columns = np.tril_indices(6)
    covariance[:, rows, columns] = covariance[:, columns, rows] = orbits[list(COVARIANCE_COLUMNS)].to_numpy(dtype=float)
    jacobian = np.empty((len(orbits), 3, 6))
    for axis, step in enumerate([1e-7] * 3 + [1e-9] * 3):
        nudge = np.eye(6)[axis] * step
        change = states_to_elements(states + nudge)[:, 3:6] - states_to_elements(states - nudge)[:, 3:6]
        jacobian[:, :, axis] = ((change + 180) % 360 - 180) / (2 * step)
    sigmas = np.sqrt(np.abs(np.einsum("nij,njk,nik->ni", jacobian, covariance, jacobian))).clip(max=180)
    return {f"sigma_{name}": sigmas[:, i] for i, name in enumerate(ELEMENT_COLUMNS[3:6])}


def _pointing(orbits: pd.DataFrame, sites: pd.Series, last_night: int) -> pd.DataFrame:
    parts = [pointing(own, str(code), last_night) for code, own in orbits.groupby(orbits["orbit_id"].map(sites))]
    if not parts:
        return pd.DataFrame(columns=["orbit_id", "remark", *_POINTING])
    table = pd.concat(parts, ignore_index=True)
    return table.assign(**{f"{axis}_rate_arcsec_min": table[f"{axis}_rate_deg_day"] * 2.5 for axis in ("ra", "dec")})


def _by_orbit(table: pd.DataFrame, decimals: Mapping[str, int | None]) -> dict[int, dict[str, list[Any]]]:
    """Split a table in which each orbit's rows stand together."""
    columns = plain_columns(table, decimals)
    orbit_ids, starts, counts = np.unique(table["orbit_id"].to_numpy(), return_index=True, return_counts=True)
    return {
        orbit_id: {name: column[start : start + count] for name, column in columns.items()}
        for orbit_id, start, count in zip(orbit_ids.tolist(), starts.tolist(), counts.tolist())
    }
