"""When orbits pass closest to the Earth, or hit it. See `kepler` for variational states."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.constants import AU_KM
from thor_stream.astro.motion.covariance import non_gravitational_terms
from thor_stream.astro.motion.elements import perihelion_distances
from thor_stream.astro.motion.moid import earth_moid_au
from thor_stream.astro.motion.planets import EARTH, heliocentric_states
from thor_stream.astro.motion.propagation import propagate_variationals
from thor_stream.astro.motion.strikes import GM_EARTH, HILL_RADIUS_AU, IMPACT_RADIUS, Strikes, find_strikes
from thor_stream.columns import STATE_COLUMNS

CLOSE_AU = 0.05  # the MOID within which an asteroid counts as potentially hazardous

# A passing object's distance has one minimum in many days. One that circles the Earth needs finer samples.
_SAMPLE_DAYS, _CIRCLING_SAMPLE_DAYS, _SAMPLES_PER_LEG = 2.0, 0.125, 256
_ZOOM, _ZOOMS = 16, 5  # from two days to a sixth of a second
_ORBITS_PER_CHUNK = 200
_LOST_AU = 0.5  # with a position this uncertain, nothing can be said of an encounter
_LOWEST_SAFE_PERIHELION_AU = 1.02 + CLOSE_AU

_TWO_BODY_SAMPLE_DAYS, _TWO_BODY_SAMPLES_PER_LEG = 32.0, 16
_SECANT_STEPS = 2


class Passes(NamedTuple):
    """Moments of least distance, or of impact, by orbit and then by time."""

    orbit: np.ndarray
    mjd_tdb: np.ndarray
    geocentric: np.ndarray
    """Variational states."""
    hits: np.ndarray


def impact_times(orbits: pd.DataFrame, until_mjd_tdb: float) -> np.ndarray:
    return impacts_of(orbits, until_mjd_tdb).mjd_tdb


def impacts_of(orbits: pd.DataFrame, until_mjd_tdb: float) -> Strikes:
    """When each best-fit orbit hits the Earth or the Moon, between its epoch and `until`."""
    states, epochs = orbits[list(STATE_COLUMNS)].to_numpy(float), orbits["mjd_tdb"].to_numpy(float)
    rows = np.flatnonzero((perihelion_distances(states) < _LOWEST_SAFE_PERIHELION_AU) & (epochs < until_mjd_tdb))
    rows = rows[earth_moid_au(states[rows], epochs[rows]) < CLOSE_AU]
    strikes = Strikes(np.full(len(orbits), np.inf), np.zeros(len(orbits), bool))
    if len(rows):
        jets, _ = non_gravitational_terms(orbits.iloc[rows])
        strikes.mjd_tdb[rows], strikes.on_moon[rows] = find_strikes(states[rows], epochs[rows], until_mjd_tdb, jets)
    return strikes


def n_body_passes(starts: np.ndarray, epochs: np.ndarray, until: np.ndarray, jets: np.ndarray) -> Passes:
    """Every pass from each epoch until its `until`, its impact, or the time when its variations say it is lost."""
    brackets = [(np.empty(0, np.intp), np.empty(0), np.empty(0), starts[:0])]
    for first in range(0, len(starts), _ORBITS_PER_CHUNK):
        rows = np.arange(first, min(first + _ORBITS_PER_CHUNK, len(starts)))
        now, states = epochs[rows], starts[rows]
        while len(rows):
            step = np.where(circles_earth(geocentric(states[:, 0], now)), _CIRCLING_SAMPLE_DAYS, _SAMPLE_DAYS)
            samples = np.clip(np.max((until[rows] - now) / step) + 1, 1, _SAMPLES_PER_LEG).astype(int)
            times = np.minimum(now[:, None] + step[:, None] * np.arange(samples + 1), until[rows, None])
            carried = propagate_variationals(states, now, times, jets=jets[rows])
            passed = _has_passed(geocentric(carried[:, :, 0], times))
            own, sample = np.nonzero(~passed[:, :-1] & passed[:, 1:])
            brackets.append((rows[own], times[own, sample], times[own, sample + 1], carried[own, sample]))
            now, states = times[:, -1], carried[:, -1]
            is_lost = np.isnan(states[:, 0, 0]) | (np.sum(states[:, 1:, :3] ** 2, axis=(1, 2)) > _LOST_AU**2)
            going = (now < until[rows]) & ~is_lost
            rows, now, states = rows[going], now[going], states[going]
    orbit, before, after, states = map(np.concatenate, zip(*brackets))
    return _up_to_impact(_zoom(orbit, before, after, states, jets[orbit]))


def next_two_body_pass(starts: np.ndarray, epochs: np.ndarray, after: np.ndarray, until: np.ndarray) -> Passes:
    """The first pass of each orbit that has one. It leaves out the planets, so it suits orbits that keep far away."""
    spans, rates = np.full((2, len(starts), 2), np.nan)
    rows, now = np.arange(len(starts)), np.ceil(after)
    while len(rows):
        times = now[rows, None] + _TWO_BODY_SAMPLE_DAYS * np.arange(_TWO_BODY_SAMPLES_PER_LEG + 1)
        rate = _two_body_recession(starts[rows], epochs[rows], times)
        turns = (rate[:, :-1] < 0) & (rate[:, 1:] >= 0)
        found = np.flatnonzero(turns.any(axis=1))
        ends = found[:, None], turns[found].argmax(axis=1)[:, None] + np.arange(2)
        spans[rows[found]], rates[rows[found]], now[rows] = times[ends], rate[ends], times[:, -1]
        rows = rows[np.isnan(spans[rows, 0]) & (now[rows] < until[rows])]
    rows = np.flatnonzero(np.isfinite(spans[:, 0]))
    starts, epochs, spans, rates = starts[rows], epochs[rows], spans[rows], rates[rows]
    for _ in range(_SECANT_STEPS):
        times = _zero_between(spans, rates)
        rate = _two_body_recession(starts, epochs, times[:, None])[:, 0]
        side = np.arange(len(rows)), (rate >= 0).astype(np.intp)
        spans[side], rates[side] = times, rate
    times = _zero_between(spans, rates)
    states = propagate_variationals(starts, epochs, times[:, None], n_body=False)[:, 0]
    states[:, 0] = geocentric(states[:, 0], times)
    return Passes(rows, times, states, np.zeros(len(rows), dtype=bool))


def geocentric(states: np.ndarray, mjd_tdb: np.ndarray) -> np.ndarray:
    return states - heliocentric_states(EARTH, mjd_tdb)


def excess_speed_squared(relative: np.ndarray) -> np.ndarray:
    """Of geocentric states, once they have climbed away from the Earth. It is negative if they cannot."""
    return np.sum(relative[:, 3:] ** 2, axis=1) - 2 * GM_EARTH / np.linalg.norm(relative[:, :3], axis=1)


def circles_earth(relative: np.ndarray) -> np.ndarray:
    return (excess_speed_squared(relative) < 0) & (np.linalg.norm(relative[:, :3], axis=1) < HILL_RADIUS_AU)


def _recession(relative: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", relative[..., :3], relative[..., 3:])


def _two_body_recession(starts: np.ndarray, epochs: np.ndarray, times: np.ndarray) -> np.ndarray:
    return _recession(geocentric(propagate_variationals(starts[:, :1], epochs, times, n_body=False)[:, :, 0], times))


def _zero_between(spans: np.ndarray, rates: np.ndarray) -> np.ndarray:
    return spans[:, 0] + (spans[:, 1] - spans[:, 0]) * rates[:, 0] / (rates[:, 0] - rates[:, 1])


def _has_passed(relative: np.ndarray) -> np.ndarray:
    """An integration that ends inside the Earth leaves NaN, which counts too."""
    outside = np.einsum("...i,...i->...", relative[..., :3], relative[..., :3]) > IMPACT_RADIUS**2
    return ~(outside & (_recession(relative) < 0))


def _zoom(orbit: np.ndarray, before: np.ndarray, after: np.ndarray, states: np.ndarray, jets: np.ndarray) -> Passes:
    """Narrow each span down to the last moment at which its object is still outside the Earth and coming nearer."""
    rows, beyond = np.arange(len(orbit)), states[:, 0]
    for _ in range(_ZOOMS):
        times = np.linspace(before, after, _ZOOM + 1, axis=1)
        carried = propagate_variationals(states, before, times, jets=jets)
        relative = geocentric(carried[:, :, 0], times)
        passed = _has_passed(relative[:, 1:])
        passed[:, -1] = True
        last = passed.argmax(axis=1)
        before, after = times[rows, last], times[rows, last + 1]
        states, beyond = carried[rows, last], relative[rows, last + 1]
    states[:, 0] = geocentric(states[:, 0], before)
    kept = np.flatnonzero(np.isfinite(beyond[:, 0]))
    kept = kept[np.lexsort((before[kept], orbit[kept]))]
    # The margin is far more than the rounding of a time, and far less than the air's depth.
    hits = np.linalg.norm(beyond[kept, :3], axis=1) < IMPACT_RADIUS + 1 / AU_KM
    return Passes(orbit[kept], before[kept], states[kept], hits)


def _up_to_impact(passes: Passes) -> Passes:
    hits_before = np.cumsum(passes.hits) - passes.hits
    kept = hits_before == hits_before[np.searchsorted(passes.orbit, passes.orbit)]
    return Passes(*(field[kept] for field in passes))
