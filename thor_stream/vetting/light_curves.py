"""Tells an outburst, which is one step in a steady light curve, from magnitudes that do not belong together."""

import numpy as np
import pandas as pd

from thor_stream.astro.bands import v_minus_band
from thor_stream.astro.motion.encounters import CLOSE_AU, geocentric
from thor_stream.astro.motion.propagation import propagate
from thor_stream.astro.photometry import v_minus_h
from thor_stream.columns import STATE_COLUMNS
from thor_stream.vetting.members import Members, medians

_LEAST_RANGE_MAG = 1.0  # a light curve within this is not looked at
_FEWEST_STEPS = 3  # from night to night, for their median to see past one
_SIGMA_PER_MEDIAN_STEP = 1.4826 / np.sqrt(2)


def measure_light_curves(orbits: pd.DataFrame, members: Members, moid_au: np.ndarray) -> dict[str, np.ndarray]:
    """The columns night_scatter_mag and outburst_mag."""
    n_orbits, mag = len(orbits), members.column("mag")
    brightest, faintest = np.full((2, n_orbits), np.nan)
    np.fmin.at(brightest, members.owner, mag)
    np.fmax.at(faintest, members.owner, mag)
    varies = (faintest - brightest >= _LEAST_RANGE_MAG) | (orbits["mag_scatter"].to_numpy(float) > _LEAST_RANGE_MAG / 2)
    rows = np.flatnonzero(varies[members.owner] & np.isfinite(mag))
    night_scatter, outburst = np.full((2, n_orbits), np.nan)
    if len(rows):
        owner = members.owner[rows]
        v_mag = mag[rows] + v_minus_band(members.linkages["band"].iloc[rows])
        h_mag = v_mag - _dimming(orbits, owner, members.mjd_utc[rows], moid_au < CLOSE_AU)
        night_scatter, outburst = _steps(h_mag, owner, members.night[rows], n_orbits)
    return {"night_scatter_mag": night_scatter, "outburst_mag": outburst}


def _dimming(orbits: pd.DataFrame, owner: np.ndarray, mjd: np.ndarray, needs_planets: np.ndarray) -> np.ndarray:
    """V minus H from the geocentre, which is good to a tenth of a magnitude outside the geostationary ring."""
    starts, epochs = orbits[list(STATE_COLUMNS)].to_numpy(float), orbits["mjd_tdb"].to_numpy(float)
    states = np.empty((len(owner), 6))
    for n_body in (False, True):
        rows = np.flatnonzero(needs_planets[owner] == n_body)
        states[rows] = propagate(starts[owner[rows]], epochs[owner[rows]], mjd[rows, None], n_body)[:, 0]
    return v_minus_h(states[:, :3], geocentric(states, mjd)[:, :3])


def _steps(h_mag: np.ndarray, owner: np.ndarray, night: np.ndarray, n_orbits: int) -> tuple[np.ndarray, np.ndarray]:
    """The usual step from night to night, and the greatest rise that lasts. A star in the way lasts one night."""
    _, firsts, which = np.unique(night, return_index=True, return_inverse=True)
    levels, owner = np.bincount(which, h_mag) / np.bincount(which), owner[firsts]
    faintest, outburst = np.maximum.reduceat(h_mag, firsts), np.full(n_orbits, np.nan)
    rises = np.minimum(levels[:-3], levels[1:-2]) - np.maximum(faintest[2:-1], faintest[3:])
    is_own = owner[:-3] == owner[3:]
    np.fmax.at(outburst, owner[3:][is_own], rises[is_own])

    is_own = owner[1:] == owner[:-1]
    steps, owner = np.abs(np.diff(levels))[is_own], owner[1:][is_own]
    is_judged = np.bincount(owner, minlength=n_orbits) >= _FEWEST_STEPS
    return np.where(is_judged, _SIGMA_PER_MEDIAN_STEP * medians(steps, owner, n_orbits), np.nan), outburst
