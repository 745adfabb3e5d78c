"""Where observatories are, relative to the Sun."""

from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import erfa
import numpy as np
from numpy.typing import ArrayLike

from thor_stream.astro.constants import AU_KM, EARTH_RADIUS, EARTH_SPIN, MJD_ZERO_JD
from thor_stream.astro.frames import to_ecliptic, to_equatorial
from thor_stream.astro.motion.planets import EARTH, MOON, SUN, barycentric_states
from thor_stream.astro.sites import is_moving, site
from thor_stream.astro.time import utc_to_tdb, utc_to_ut1
from thor_stream.columns import OBSERVER_COLUMNS

if TYPE_CHECKING:
    import pandas as pd

CENTRES = {399: EARTH, 301: MOON, 10: SUN, 0: None}
"""The bodies from which a spacecraft's position may be given, by NAIF id. The last is the barycentre."""


class Observers(NamedTuple):
    mjd_tdb: np.ndarray
    states: np.ndarray
    sun_velocity: np.ndarray  # about the barycentre


def observers_of(detections: "pd.DataFrame") -> Observers:
    """One row for each detection, from its observatory and mjd_utc, and its OBSERVER_COLUMNS if the table has them."""
    return locate_observers(detections["observatory"], detections["mjd_utc"], observer_km(detections))


def observer_km(detections: "pd.DataFrame") -> np.ndarray | None:
    """The OBSERVER_COLUMNS as an array, for `locate_observers`. None if the table has only fixed sites."""
    return detections[list(OBSERVER_COLUMNS)].to_numpy(float) if OBSERVER_COLUMNS[0] in detections else None


def locate_observers(observatory: ArrayLike, mjd_utc: ArrayLike, geocentric_km: np.ndarray | None = None) -> Observers:
    """One row for each time. `observatory` is one MPC code, or one for each time.

    A moving site's rows need `geocentric_km`. Their velocity is the geocentre's, since few records give another.
    """
    times = np.atleast_1d(np.asarray(mjd_utc, dtype=float))
    found = Observers(np.empty(len(times)), np.empty((len(times), 6)), np.empty((len(times), 3)))
    for code, rows in _by_site(observatory, len(times)):
        own_km = geocentric_km[rows] if geocentric_km is not None and is_moving(code) else None
        is_placed = own_km is not None and np.isfinite(own_km).all()
        distinct, which = _distinct(times[rows])
        mjd_tdb = utc_to_tdb(distinct)
        sun = barycentric_states(SUN, mjd_tdb)
        states = barycentric_states(EARTH, mjd_tdb) - sun + (0.0 if is_placed else _geocentric_states(code, distinct))
        found.mjd_tdb[rows], found.states[rows], found.sun_velocity[rows] = (
            mjd_tdb[which],
            states[which],
            sun[which, 3:],
        )
        if own_km is not None:
            found.states[rows, :3] += to_ecliptic(own_km / AU_KM)
    return found


def _by_site(observatory: ArrayLike, size: int) -> list[tuple[str, np.ndarray | slice]]:
    names = np.asarray(observatory)
    if not size:
        return []
    if (names == names.flat[0]).all():  # One site is usual, and sorting text is slow.
        return [(str(names.flat[0]), slice(None))]
    codes, which = np.unique(names.astype(str), return_inverse=True)
    return [(str(code), np.flatnonzero(which == number)) for number, code in enumerate(codes)]


def _distinct(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As np.unique with its inverse, but quick when the rows of an exposure come together."""
    opens = np.diff(times, prepend=np.nan) != 0
    distinct, which = np.unique(times[opens], return_inverse=True)
    return distinct, which[np.cumsum(opens) - 1]


def observer_states(observatory: ArrayLike, mjd_utc: ArrayLike) -> np.ndarray:
    return locate_observers(observatory, mjd_utc).states


def earth_states(mjd_tdb: np.ndarray) -> np.ndarray:
    """Of the geocentre, at times that are already in TDB."""
    return barycentric_states(EARTH, mjd_tdb) - barycentric_states(SUN, mjd_tdb)


@lru_cache(maxsize=2**14)
def _precession_on(day: float) -> np.ndarray:
    """Kept, since every run asks again for each day of its archive."""
    return erfa.c2i06a(MJD_ZERO_JD, day)


def centre_km(naif_id: int, mjd_utc: np.ndarray) -> np.ndarray:
    """One of CENTRES, from the geocentre, on the ICRF's axes."""
    mjd_tdb, body = utc_to_tdb(mjd_utc), CENTRES[naif_id]
    states = (0.0 if body is None else barycentric_states(body, mjd_tdb)) - barycentric_states(EARTH, mjd_tdb)
    return to_equatorial(states[:, :3]) * AU_KM


def from_earth_fixed(vectors: np.ndarray, mjd_utc: np.ndarray) -> np.ndarray:
    """Turn vectors from the rotating Earth's axes to the ICRF's. The times go with the last axis but one.

    Polar motion, and precession within a day, move a site by metres and are left out.
    """
    angle = erfa.era00(MJD_ZERO_JD, utc_to_ut1(mjd_utc))
    cos, sin, (x, y, z) = np.cos(angle), np.sin(angle), np.moveaxis(vectors, -1, 0)
    turned = np.stack(np.broadcast_arrays(cos * x - sin * y, sin * x + cos * y, z), axis=-1)
    days, which = np.unique(np.round(mjd_utc), return_inverse=True)
    precession = np.array([_precession_on(day) for day in days.tolist()])[which]
    return np.einsum("nji,...nj->...ni", precession, turned)


def _geocentric_states(code: str, mjd_utc: np.ndarray) -> np.ndarray:
    place = site(code)
    longitude = np.radians(place.longitude_deg)
    x, y = place.rho_cos_latitude * np.cos(longitude), place.rho_cos_latitude * np.sin(longitude)
    fixed = np.array([[[x, y, place.rho_sin_latitude]], [[-EARTH_SPIN * y, EARTH_SPIN * x, 0.0]]])
    return EARTH_RADIUS * np.hstack(list(to_ecliptic(from_earth_fixed(fixed, mjd_utc))))
