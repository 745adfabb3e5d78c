"""Where observatories are, relative to the Sun."""

from functools import lru_cache
from typing import NamedTuple

import erfa
import numpy as np
from numpy.typing import ArrayLike

from thor_stream.astro.constants import EARTH_RADIUS, EARTH_SPIN, MJD_ZERO_JD
from thor_stream.astro.frames import to_ecliptic
from thor_stream.astro.motion.planets import EARTH, SUN, barycentric_states
from thor_stream.astro.sites import site
from thor_stream.astro.time import utc_to_tdb, utc_to_ut1


class Observers(NamedTuple):
    mjd_tdb: np.ndarray
    states: np.ndarray
    sun_velocity: np.ndarray  # about the barycentre


def locate_observers(observatory: ArrayLike, mjd_utc: ArrayLike) -> Observers:
    """One row for each time. `observatory` is one MPC code, or one for each time."""
    times = np.atleast_1d(np.asarray(mjd_utc, dtype=float))
    codes = np.broadcast_to(np.asarray(observatory, dtype=str), times.shape)
    found = Observers(np.empty(len(times)), np.empty((len(times), 6)), np.empty((len(times), 3)))
    for code in np.unique(codes):
        rows = np.flatnonzero(codes == code)
        distinct, which = np.unique(times[rows], return_inverse=True)
        mjd_tdb = utc_to_tdb(distinct)
        sun = barycentric_states(SUN, mjd_tdb)
        states = barycentric_states(EARTH, mjd_tdb) - sun + _geocentric_states(str(code), distinct)
        found.mjd_tdb[rows], found.states[rows], found.sun_velocity[rows] = (
            mjd_tdb[which],
            states[which],
            sun[which, 3:],
        )
    return found


def observer_states(observatory: ArrayLike, mjd_utc: ArrayLike) -> np.ndarray:
    return locate_observers(observatory, mjd_utc).states


def earth_states(mjd_tdb: np.ndarray) -> np.ndarray:
    """Of the geocentre, at times that are already in TDB."""
    return barycentric_states(EARTH, mjd_tdb) - barycentric_states(SUN, mjd_tdb)


@lru_cache(maxsize=2**14)
def _precession_on(day: float) -> np.ndarray:
    """Kept, since every run asks again for each day of its archive."""
    return erfa.c2i06a(MJD_ZERO_JD, day)


def _geocentric_states(code: str, mjd_utc: np.ndarray) -> np.ndarray:
    """Polar motion, and precession within a day, move a site by metres and are left out."""
    place = site(code)
    angle = erfa.era00(MJD_ZERO_JD, utc_to_ut1(mjd_utc)) + np.radians(place.longitude_deg)
    x, y = place.rho_cos_latitude * np.cos(angle), place.rho_cos_latitude * np.sin(angle)
    position = np.stack([x, y, np.full_like(x, place.rho_sin_latitude)], axis=-1)
    velocity = EARTH_SPIN * np.stack([-y, x, np.zeros_like(x)], axis=-1)
    days, which = np.unique(np.round(mjd_utc), return_inverse=True)
    precession = np.array([_precession_on(day) for day in days.tolist()])[which]
    return EARTH_RADIUS * np.hstack([to_ecliptic(np.einsum("nji,nj->ni", precession, v)) for v in (position, velocity)])
