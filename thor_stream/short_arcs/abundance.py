"""How common each kind of body is among a survey's leads, which the survey's own nights tell.

The population model counts all bodies. A lead is one that is unknown, was detected twice, and was not linked, and the
share w of such bodies differs a hundredfold between kinds, magnitudes and surveys. Its estimate is the number of
leads of a kind, summed as probabilities, over the number that the model puts in the sky that was seen twice.
Magnitudes are reckoned from each exposure's median, which follows its depth.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from thor_stream.astro.constants import DEGREE
from thor_stream.astro.frames import directions
from thor_stream.astro.observers import observers_of
from thor_stream.astro.photometry import v_minus_h
from thor_stream.astro.population import NEAR_EARTH, draw_elements, per_magnitude
from thor_stream.short_arcs.grid import CLOSE, CLOSE_AU, GROUPS

MAG_STEP = 0.25
MAGS = np.arange(-5, 2.01, MAG_STEP)
IS_FAR = ~np.isin(np.arange(GROUPS), [NEAR_EARTH, CLOSE])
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


class Expected(NamedTuple):
    numbers: np.ndarray
    """The model's bodies, by magnitude and group."""
    by_exposure: np.ndarray
    """The share of those that are no near-Earth objects, as bright as an exposure's median, that falls to each."""


def expected_in(
    detections: pd.DataFrame, areas_deg2: np.ndarray, median_v: np.ndarray, exposures: np.ndarray
) -> Expected:
    """In the areas of sky for which the detections stand."""
    reached = np.cumsum(areas_deg2)
    probes = np.searchsorted(reached, reached[-1] * (np.arange(_PROBES) + 0.5) / _PROBES)
    rows, area = detections.iloc[probes], reached[-1] * DEGREE**2 / _PROBES
    sky = directions(rows["ra_deg"], rows["dec_deg"])
    lines = sky[:, None] * _DISTANCES_AU[:, None]
    places = observers_of(rows).states[:, None, :3] + lines
    sun_au = np.linalg.norm(places, axis=2)
    cells = np.digitize(np.log(sun_au), _LOG_SUN_AU[1:-1]), np.digitize(abs(places[..., 2]) / sun_au, _LATITUDES[1:-1])
    volumes = area * _DISTANCES_AU**3 * np.log(_DISTANCES_AU[1] / _DISTANCES_AU[0])
    h_mag = (median_v[probes, None] - v_minus_h(places, lines)).ravel()
    levels = np.arange(-5, 45, MAG_STEP / 2)
    numbers, by_probe = np.empty_like(NOMINAL), np.zeros(_PROBES)
    for group in range(GROUPS):
        kind = NEAR_EARTH if group == CLOSE else group
        own = volumes * _space_density(kind)[cells] * ((_DISTANCES_AU < CLOSE_AU) == (group == CLOSE))
        bodies = np.histogram(h_mag, levels, weights=own.ravel())[0]
        numbers[:, group] = per_magnitude(kind, MAGS[:, None] + levels[:-1] + MAG_STEP / 4) @ bodies * MAG_STEP
        if kind != NEAR_EARTH:
            by_probe += np.sum(own * per_magnitude(kind, h_mag).reshape(own.shape), axis=1)
    firsts = detections.iloc[np.unique(exposures, return_index=True)[1]]
    nearest = cKDTree(sky).query(directions(firsts["ra_deg"], firsts["dec_deg"]), 4)[1]
    by_exposure = np.bincount(exposures, areas_deg2) * by_probe[nearest].mean(axis=1)
    return Expected(numbers, by_exposure / (by_exposure.sum() + 1e-300))


def local_factors(found: np.ndarray, expected: Expected) -> np.ndarray:
    """On w, for each exposure. Where three nights overlap nearly all of the belt is linked, and elsewhere none."""
    return (found + _PRIOR_LEADS) / (found.sum() * expected.by_exposure + _PRIOR_LEADS)


def estimate(found: np.ndarray, expected: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """w by magnitude and group: the prior, corrected as a whole, then by magnitude, by group, and by both."""

    def ratio(seen: np.ndarray, due: np.ndarray, weight: float = _PRIOR_LEADS) -> np.ndarray:
        return (seen + weight) / (due + weight)

    due = np.sum(expected * prior, axis=1)
    by_mag = ratio(found.sum(), due.sum())
    by_mag = by_mag * ratio(_SMOOTHING @ found.sum(axis=1), _SMOOTHING @ due * by_mag)
    # The belt's bright bodies are known. A bright near-Earth object is just a closer one, and as likely to be new.
    undetected = np.maximum.accumulate(by_mag[::-1])[::-1] / by_mag.max()
    shares = prior * np.where(IS_FAR, by_mag[:, None], undetected[:, None])
    shares *= ratio(found.sum(axis=0), np.sum(expected * shares, axis=0))
    return shares * ratio(_SMOOTHING @ found, _SMOOTHING @ (expected * shares), 3 * _PRIOR_LEADS)
