"""Which of some observations are one orbit's, by a Kalman filter on the orbit's one-sigma variations.

The unknowns x, in sigmas, start as N(0, P = I). An observation has the innovation r - J x, of covariance
S = J P J' + R. Its odds are the normal density N(r - J x; S) over the density of other things that could be there.
Taking it gives K = P J' S^-1, x += K (r - J x) and P -= K J P. Observations are taken best first.
"""

from typing import NamedTuple

import numpy as np

from thor_stream.astro.constants import DEGREE
from thor_stream.determination.offsets import Offsets
from thor_stream.fitting.members import SAME_EXPOSURE_DAYS

GATE_CHI2 = 25.0  # five sigma, since real errors have tails
_FIRST_TRIES, _LEAST_FIRST_ODDS = 8, 1e-3  # in a wide ellipse the first is a guess, which the next must confirm
# Other objects' rates r have the density peak / (1 + (r / usual)^2)^2, as in fitting.significance and fitting.nights.
_USUAL_RATE = 0.25 * DEGREE
_PEAK_RATE_DENSITY = 30 / (np.pi * _USUAL_RATE**2)
_MAG_SIGMA, _WRONG_MAG_SHARE = 0.6, 0.05  # of a magnitude from another telescope and phase, against a rough H


class Match(NamedTuple):
    rows: np.ndarray
    log_odds: float
    """That they are the orbit's object, and not chance or another object's tracklets."""


def best_match(offsets: Offsets, observations: np.ndarray, h_mag: float) -> Match:
    """At most one observation of each exposure. `log_density` is that of whatever else they could be."""
    miss = (observations["v_mag"] - h_mag - offsets.dimming) / _MAG_SIGMA
    alike = np.exp(-(miss**2) / 2) / (np.sqrt(2 * np.pi) * _MAG_SIGMA * observations["mag_frequency"])
    brightness = np.nan_to_num(np.log(_WRONG_MAG_SHARE + (1 - _WRONG_MAG_SHARE) * alike))
    odds = _log_density(offsets) - observations["log_density"] + brightness
    firsts = [row for row in np.argsort(-odds)[:_FIRST_TRIES] if odds[row] > np.log(_LEAST_FIRST_ODDS)]
    best = Match(np.empty(0, np.int64), -np.inf)
    for first in firsts:
        if first not in best.rows:
            best = max(best, _followed(offsets, observations, brightness, first), key=lambda each: each.log_odds)
    return best


def _log_density(offsets: Offsets) -> np.ndarray:
    """Minus infinity outside the gate."""
    chi2 = offsets.chi2
    with np.errstate(invalid="ignore"):
        density = -chi2 / 2 - np.log(2 * np.pi * np.sqrt(np.linalg.det(offsets.covariance)))
    return np.where(chi2 <= GATE_CHI2, density, -np.inf)


def _followed(offsets: Offsets, seen: np.ndarray, brightness: np.ndarray, row: int) -> Match:
    free, taken, total = np.ones(len(seen), bool), list[int](), 0.0
    density = _log_density(offsets)
    while True:
        total += _evidence(seen, taken, row, density[row], brightness[row], np.hypot(*offsets.rates[row]))
        taken.append(row)
        free &= (np.abs(seen["mjd_tdb"] - seen["mjd_tdb"][row]) >= SAME_EXPOSURE_DAYS) | (
            seen["site"] != seen["site"][row]
        )
        offsets = _updated(offsets, row)
        density = _log_density(offsets)
        odds = np.where(free, density - seen["log_density"] + brightness, -np.inf)
        if odds[row := int(odds.argmax())] <= 0:
            return Match(np.sort(taken), float(total))


def _evidence(
    seen: np.ndarray, taken: list[int], row: int, log_density: float, brightness: float, rate: float
) -> float:
    """A night's second observation could be another object's second too, and its third then shows nothing more."""
    gaps = np.abs(seen["mjd_tdb"][taken] - seen["mjd_tdb"][row])[seen["night"][taken] == seen["night"][row]]
    if not len(gaps):
        return log_density - seen["log_density"][row] + brightness
    tracklet = np.log(_PEAK_RATE_DENSITY / ((1 + (rate / _USUAL_RATE) ** 2) * max(gaps[0], SAME_EXPOSURE_DAYS)) ** 2)
    return max(log_density - np.logaddexp(seen["log_density"][row], tracklet), 0.0) if len(gaps) == 1 else 0.0


def _updated(offsets: Offsets, row: int) -> Offsets:
    """In square-root form: the partials become those of the variations that are left."""
    partials, noise = offsets.partials[row], offsets.noise[row]
    gain = partials.T @ np.linalg.inv(partials @ partials.T + noise)
    variances, axes = np.linalg.eigh(np.eye(len(gain)) - gain @ partials)
    return offsets._replace(
        residuals=offsets.residuals - offsets.partials @ (gain @ offsets.residuals[row]),
        partials=offsets.partials @ (axes * np.sqrt(variances.clip(0))),
    )
