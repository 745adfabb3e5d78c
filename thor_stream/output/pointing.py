"""When and where to point a telescope: each orbit's best moment of each of the next nights, at one site."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.ephemeris import ephemeris
from thor_stream.astro.frames import directions, normalized, to_ecliptic, to_equatorial
from thor_stream.astro.motion.covariance import non_gravitational_terms
from thor_stream.astro.motion.encounters import impact_times
from thor_stream.astro.motion.planets import MOON, heliocentric_states
from thor_stream.astro.motion.propagation import propagate_variationals
from thor_stream.astro.observers import earth_states, locate_observers
from thor_stream.astro.sites import night_end_mjd_utc, site
from thor_stream.columns import STATE_COLUMNS

NIGHTS_AHEAD = (1, 2, 3, 5, 7)
LOWEST_ALTITUDE_DEG = 15.0  # four air masses, which twilight surveys work down to
TWILIGHT_DEG, _DARK_DEG = -12.0, -18.0  # of the Sun
_GOOD_ALTITUDE_DEG = 30.0  # an object that stands this high in the dark is not put off until twilight
_MOMENTS_PER_DAY = 144
_FLATTENING = 1 / 298.257


class _Sky(NamedTuple):
    """A site's midnights, and its moments between twilights."""

    night: np.ndarray
    """An index into NIGHTS_AHEAD."""
    mjd_utc: np.ndarray
    mjd_tdb: np.ndarray
    place: np.ndarray
    zenith: np.ndarray
    """NaN at the geocentre."""
    sun_altitude_deg: np.ndarray
    moon: np.ndarray


def pointing(orbits: pd.DataFrame, observatory: str, last_night: int) -> pd.DataFrame:
    """The ephemeris on NIGHTS_AHEAD, with altitude_deg, moon_deg and a `remark` on each row that has no position."""
    sky = _sky(observatory, last_night)
    states, epochs = orbits[list(STATE_COLUMNS)].to_numpy(float), orbits["mjd_tdb"].to_numpy(float)
    paths = propagate_variationals(states[:, None], epochs, sky.mjd_tdb, jets=non_gravitational_terms(orbits)[0])
    altitude = _altitude_deg(paths[:, :, 0, :3] - sky.place, sky.zenith)
    is_gone = sky.mjd_tdb >= impact_times(orbits, sky.mjd_tdb[-1])[:, None]
    is_hidden = is_gone | (altitude < LOWEST_ALTITUDE_DEG) | (sky.sun_altitude_deg > TWILIGHT_DEG)
    is_good = (altitude >= _GOOD_ALTITUDE_DEG) & (sky.sun_altitude_deg <= _DARK_DEG)
    merit = np.where(is_hidden, -1, np.nan_to_num(altitude) + 90 * is_good)
    nights = [np.flatnonzero(sky.night == night) for night in range(len(NIGHTS_AHEAD))]
    best = np.column_stack([moments[merit[:, moments].argmax(axis=1)] for moments in nights])

    table = ephemeris(orbits, observatory, sky.mjd_utc[best])
    chosen = np.repeat(np.arange(len(orbits)), len(nights)), best.ravel()
    to_moon = np.sum(directions(table["ra_deg"], table["dec_deg"]) * sky.moon[best.ravel()], axis=1)
    table = table.assign(altitude_deg=altitude[chosen], moon_deg=np.degrees(np.arccos(to_moon.clip(-1, 1))))
    kept = ["orbit_id", "mjd_utc", "observatory", "elongation_deg"]
    table.loc[is_hidden[chosen], table.columns.drop(kept)] = np.nan
    return table.assign(remark=np.select([is_gone[chosen], is_hidden[chosen]], ["after impact", "not observable"], ""))


@lru_cache(maxsize=16)
def _sky(observatory: str, last_night: int) -> _Sky:
    place = site(observatory)
    has_horizon = bool(place.rho_cos_latitude or place.rho_sin_latitude)
    offsets = (
        np.arange(-_MOMENTS_PER_DAY // 2, _MOMENTS_PER_DAY // 2) / _MOMENTS_PER_DAY if has_horizon else np.zeros(1)
    )
    midnights = np.array([night_end_mjd_utc(last_night + ahead, observatory) - 0.5 for ahead in NIGHTS_AHEAD])
    mjd_utc = np.round((midnights[:, None] + offsets).ravel() * 1440) / 1440
    observers = locate_observers(observatory, mjd_utc)
    position = observers.states[:, :3]
    upward = to_equatorial(position - earth_states(observers.mjd_tdb)[:, :3]) / [1, 1, (1 - _FLATTENING) ** 2]
    zenith = normalized(to_ecliptic(upward)) if has_horizon else np.full_like(upward, np.nan)
    sun_altitude = _altitude_deg(-position, zenith)
    moon = normalized(heliocentric_states(MOON, observers.mjd_tdb)[:, :3] - position)
    night = np.repeat(np.arange(len(midnights)), len(offsets))
    kept = (sun_altitude <= TWILIGHT_DEG) | (np.tile(offsets, len(midnights)) == 0)
    return _Sky(*(field[kept] for field in (night, mjd_utc, observers.mjd_tdb, position, zenith, sun_altitude, moon)))


def _altitude_deg(lines: np.ndarray, zenith: np.ndarray) -> np.ndarray:
    sine = np.einsum("...i,...i->...", lines, zenith) / np.sqrt(np.einsum("...i,...i->...", lines, lines))
    return np.degrees(np.arcsin(sine.clip(-1, 1)))
