"""Everything about an orbit that the report and `show` tell, as plain values."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from thor_stream.astro.ephemeris import ephemeris
from thor_stream.astro.motion.elements import states_to_elements
from thor_stream.astro.sites import night_end_mjd_utc
from thor_stream.columns import COVARIANCE_COLUMNS, ELEMENT_COLUMNS, STATE_COLUMNS
from thor_stream.output.candidates import Graded

NIGHTS_AHEAD = (1, 2, 3, 5, 7)

# Columns, with the decimals that are kept of each; None for text and counts.
_ORBIT = dict.fromkeys(
    ("orbit_id", "trk_sub", "grade", "reasons", "candidate", "review", "designation", "state", "orbit_class", "model")
)
_ORBIT |= dict.fromkeys(("possible_near_earth", "possible_hyperbolic", "n_obs", "n_separated", "n_nights", "n_sent"))
_ORBIT_NUMBERS = {"mjd_tdb": 6, "arc_days": 2, "h_mag": 2, "mag_scatter": 2, "rms_arcsec": 3, "significance": 1}
_OBSERVATION = {"mjd_utc": 6, "ra_deg": 6, "dec_deg": 6, "residual_ra_arcsec": 3, "residual_dec_arcsec": 3, "mag": 2}
_OBSERVATION_TEXT = ("obs_id", "band", "observatory", "linked_by", "known_name", "stationary", "sent")
_POINTING = {"mjd_utc": 5, "ra_deg": 6, "dec_deg": 6, "v_mag": 1, "elongation_deg": 0, "sigma_major_arcsec": 1}
_POINTING |= {"sigma_minor_arcsec": 1, "position_angle_deg": 0, "ra_rate_arcsec_min": 3, "dec_rate_arcsec_min": 3}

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


def describe(graded: Graded, decisions: Mapping[int, Mapping[str, Any]], last_night: int) -> Iterator[dict[str, Any]]:
    """One dictionary for each orbit, with `elements`, and with `observations` and `pointing` as columns.

    Pointing is for local midnight of the nights after `last_night`, from the site of the last observation.
    """
    orbits = graded.orbits.assign(**_angle_sigmas(graded.orbits))
    linkages = graded.linkages[graded.linkages["orbit_id"].isin(orbits["orbit_id"])]
    sites = linkages.groupby("orbit_id")["observatory"].last()
    observations = _by_orbit(
        linkages.assign(obs_id=linkages["obs_id"].astype(str)),  # JavaScript would round a 19-digit number
        _OBSERVATION | {"mag_err": 2, "sigma_ra_arcsec": 3, "sigma_dec_arcsec": 3} | dict.fromkeys(_OBSERVATION_TEXT),
    )
    pointing = _by_orbit(_pointing(orbits, sites, last_night), _POINTING)
    columns = plain_columns(orbits, _ORBIT | _ORBIT_NUMBERS)
    elements = _elements(orbits)
    for row, orbit_id in enumerate(columns["orbit_id"]):
        yield {name: column[row] for name, column in columns.items()} | {
            "note": decisions.get(orbit_id, {}).get("note", ""),
            "observatory": sites.get(orbit_id),
            "elements": {label: column[row] for label, column in elements.items()},
            "observations": observations.get(orbit_id),
            "pointing": pointing.get(orbit_id),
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


def with_uncertainty(value: float, sigma: float) -> str:
    """A value to as many decimals as two digits of its standard error justify."""
    if not np.isfinite(value):
        return "unknown"
    if not 0 < sigma < np.inf:
        return f"{value:.4f}"
    places = min(max(1 - int(np.floor(np.log10(sigma))), 0), 9)
    return f"{value:.{places}f} ± {sigma:.{places}f}"


def _elements(orbits: pd.DataFrame) -> dict[str, list[str]]:
    return {
        label: list(map(with_uncertainty, orbits[name].tolist(), orbits[sigma].tolist()))
        for name, (label, sigma) in _ELEMENTS.items()
    }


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
    parts = []
    for code, own in orbits.groupby(orbits["orbit_id"].map(sites)):
        midnights = np.array([night_end_mjd_utc(last_night + ahead, str(code)) - 0.5 for ahead in NIGHTS_AHEAD])
        parts.append(ephemeris(own, str(code), midnights))
    if not parts:
        return pd.DataFrame(columns=["orbit_id", *_POINTING])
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
