"""When and where to point a telescope: each orbit's best moment of some nights, at one site."""

from functools import lru_cache

import numpy as np
import pandas as pd

from thor_stream.astro.ephemeris import ephemeris
from thor_stream.astro.horizon import Sky, altitude_deg, circumstances, has_horizon, sky_at
from thor_stream.astro.motion.covariance import non_gravitational_terms
from thor_stream.astro.motion.encounters import impact_times
from thor_stream.astro.motion.propagation import propagate_variationals
from thor_stream.astro.sites import night_end_mjd_utc
from thor_stream.columns import STATE_COLUMNS

NIGHTS_AHEAD = (1, 2, 3, 5, 7)
LOWEST_ALTITUDE_DEG = 15.0  # four air masses, which twilight surveys work down to
TWILIGHT_DEG, _DARK_DEG = -12.0, -18.0  # of the Sun
_GOOD_ALTITUDE_DEG = 30.0  # an object that stands this high in the dark is not put off until twilight
_MOMENTS_PER_DAY = 144


def pointing(orbits: pd.DataFrame, observatory: str, last_night: int) -> pd.DataFrame:
    """As `best_moments`, on NIGHTS_AHEAD."""
    return best_moments(orbits, observatory, tuple(last_night + ahead for ahead in NIGHTS_AHEAD))


def best_moments(
    orbits: pd.DataFrame, observatory: str, nights: tuple[int, ...], lowest_deg: float = LOWEST_ALTITUDE_DEG
) -> pd.DataFrame:
    """The ephemeris and its circumstances, a row for each orbit and night. One that has no position has a `remark`.

    `up_from_mjd_utc` and `up_until_mjd_utc` are the first and last moments at which it can be observed, to ten minutes.
    """
    sky, night = night_sky(observatory, nights)
    states, epochs = orbits[list(STATE_COLUMNS)].to_numpy(float), orbits["mjd_tdb"].to_numpy(float)
    paths = propagate_variationals(states[:, None], epochs, sky.mjd_tdb, jets=non_gravitational_terms(orbits)[0])
    altitude = altitude_deg(paths[:, :, 0, :3] - sky.place, sky.zenith)
    is_gone = sky.mjd_tdb >= impact_times(orbits, sky.mjd_tdb[-1])[:, None]
    best, first, last, is_hidden = choose_moments(sky, night, altitude, is_gone, lowest_deg)

    table, moments = ephemeris(orbits, observatory, sky.mjd_utc[best]), best.ravel()
    table = table.assign(
        **circumstances(sky.at(moments), table["ra_deg"], table["dec_deg"]),
        up_from_mjd_utc=sky.mjd_utc[first.ravel()],
        up_until_mjd_utc=sky.mjd_utc[last.ravel()],
    )
    kept = ["orbit_id", "mjd_utc", "observatory", "elongation_deg"]
    table.loc[is_hidden.ravel(), table.columns.drop(kept)] = np.nan
    gone = np.take_along_axis(is_gone, best, axis=1).ravel()
    return table.assign(remark=np.select([gone, is_hidden.ravel()], ["after impact", "not observable"], ""))


def choose_moments(
    sky: Sky, night: np.ndarray, altitude: np.ndarray, is_gone: np.ndarray, lowest_deg: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """From (objects, moments) to (objects, nights): the best, first and last moments, and whether there is none."""
    is_hidden = is_gone | (altitude < lowest_deg) | (sky.sun_altitude_deg > TWILIGHT_DEG)
    is_good = (altitude >= _GOOD_ALTITUDE_DEG) & (sky.sun_altitude_deg <= _DARK_DEG)
    merit = np.where(is_hidden, -np.inf, np.nan_to_num(altitude) + 90 * is_good)
    nights = [np.flatnonzero(night == each) for each in np.unique(night)]
    best = np.column_stack([own[merit[:, own].argmax(axis=1)] for own in nights])
    first = np.column_stack([own[is_hidden[:, own].argmin(axis=1)] for own in nights])
    last = np.column_stack([own[::-1][is_hidden[:, own[::-1]].argmin(axis=1)] for own in nights])
    return best, first, last, np.take_along_axis(is_hidden, best, axis=1)


@lru_cache(maxsize=16)
def night_sky(observatory: str, nights: tuple[int, ...]) -> tuple[Sky, np.ndarray]:
    """A site's midnights and its moments between twilights, and the night of each."""
    offsets = np.arange(_MOMENTS_PER_DAY) / _MOMENTS_PER_DAY - 0.5 if has_horizon(observatory) else np.zeros(1)
    midnights = np.array([night_end_mjd_utc(night, observatory) - 0.5 for night in nights])
    sky = sky_at(observatory, np.round((midnights[:, None] + offsets).ravel() * 1440) / 1440)
    kept = (sky.sun_altitude_deg <= TWILIGHT_DEG) | (np.tile(offsets, len(nights)) == 0)
    return sky.at(kept), np.repeat(nights, len(offsets))[kept]
