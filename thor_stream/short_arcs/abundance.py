"""How common each kind of body is among a survey's leads, which the survey's own nights tell.

The population model counts all bodies. A lead is one that is unknown, was detected twice, and was not linked, and the
share w of such bodies differs a hundredfold between kinds, magnitudes and surveys. Its estimate is the number of
leads of a kind, summed as probabilities, over the number that the model puts in the sky that was seen twice.
Magnitudes are reckoned from each exposure's median, which follows its depth.
"""

from functools import cache

import numpy as np
import pandas as pd

from thor_stream.astro.constants import DEGREE
from thor_stream.astro.frames import directions
from thor_stream.astro.observers import observers_of
from thor_stream.astro.photometry import v_minus_h
from thor_stream.astro.population import NEAR_EARTH, draw_elements, per_magnitude
from thor_stream.short_arcs.grid import CLOSE, CLOSE_AU, GROUPS

MAG_STEP = 0.25
MAGS = np.arange(-5, 2.01, MAG_STEP)
NOMINAL = np.ones((len(MAGS), GROUPS))

_SMOOTHING = np.exp(-(((MAGS[:, None] - MAGS) / 0.3) ** 2) / 2)
_PRIOR_LEADS = 3.0  # what was believed before counts as this many
_PROBES = 500
_LOG_SUN_AU, _LATITUDES = np.linspace(np.log(0.3), np.log(120), 91), np.linspace(0, 1, 16) ** 2
_DISTANCES_AU = np.geomspace(0.002, 100, 70)


def mag_bins(relative_mags: np.ndarray) -> np.ndarray:
    return np.rint((np.nan_to_num(relative_mags) - MAGS[0]) / MAG_STEP).clip(0, len(MAGS) - 1).astype(np.intp)


@cache
def _space_density(kind: int) -> np.ndarray:
    """The part of a kind in an au^3, by distance from the Sun and the sine of the latitude."""
    rng, count = np.random.default_rng(0), 40_000
    (q, e, i), (anomaly, argument) = draw_elements(kind, count, rng), rng.uniform(0, np.pi, (2, count))
    dwell = 1 - e * np.cos(anomaly)  # the mean anomaly's rate by the eccentric
    places = np.log(q / (1 - e) * dwell), np.sin(i) * np.sin(argument)
    shares = np.histogram2d(*places, (_LOG_SUN_AU, _LATITUDES), weights=dwell)[0] / count
    return shares / (4 * np.pi / 3 * np.diff(np.exp(3 * _LOG_SUN_AU))[:, None] * np.diff(_LATITUDES))


def expected_numbers(detections: pd.DataFrame, areas_deg2: np.ndarray, median_v: np.ndarray) -> np.ndarray:
    """The model's bodies, by magnitude and kind, in the areas of sky for which the detections stand."""
    reached = np.cumsum(areas_deg2)
    probes = np.searchsorted(reached, reached[-1] * (np.arange(_PROBES) + 0.5) / _PROBES)
    rows, area = detections.iloc[probes], reached[-1] * DEGREE**2 / _PROBES
    lines = directions(rows["ra_deg"], rows["dec_deg"])[:, None] * _DISTANCES_AU[:, None]
    places = observers_of(rows).states[:, None, :3] + lines
    sun_au = np.linalg.norm(places, axis=2)
    cells = np.digitize(np.log(sun_au), _LOG_SUN_AU[1:-1]), np.digitize(abs(places[..., 2]) / sun_au, _LATITUDES[1:-1])
    volumes = area * _DISTANCES_AU**3 * np.log(_DISTANCES_AU[1] / _DISTANCES_AU[0])
    h_mag = (median_v[probes, None] - v_minus_h(places, lines)).ravel()
    levels = np.arange(-5, 45, MAG_STEP / 2)
    numbers = np.empty_like(NOMINAL)
    for group in range(GROUPS):
        kind = NEAR_EARTH if group == CLOSE else group
        own = volumes * _space_density(kind)[cells] * ((_DISTANCES_AU < CLOSE_AU) == (group == CLOSE))
        bodies = np.histogram(h_mag, levels, weights=own.ravel())[0]
        numbers[:, group] = per_magnitude(kind, MAGS[:, None] + levels[:-1] + MAG_STEP / 4) @ bodies * MAG_STEP
    return numbers


def estimate(found: np.ndarray, expected: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """w by magnitude and kind. Each factor is shrunk to the one before: for all, by magnitude, by kind, by both."""
    shares, near_found = prior, _SMOOTHING @ found
    for axis in (None, 1, 0):
        seen, due = (found, expected * shares) if axis != 1 else (near_found, _SMOOTHING @ (expected * shares))
        shares = shares * (seen.sum(axis, keepdims=True) + _PRIOR_LEADS) / (due.sum(axis, keepdims=True) + _PRIOR_LEADS)
    return shares * (near_found + 3 * _PRIOR_LEADS) / (_SMOOTHING @ (expected * shares) + 3 * _PRIOR_LEADS)
