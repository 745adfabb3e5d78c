"""The sky of a site on the ground: altitudes, the Sun and the Moon. Altitudes are geometric, with no refraction."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from thor_stream.astro.frames import directions, normalized, to_ecliptic, to_equatorial
from thor_stream.astro.motion.planets import MOON, heliocentric_states
from thor_stream.astro.observers import earth_states, locate_observers
from thor_stream.astro.sites import site

_FLATTENING = 1 / 298.257


class Sky(NamedTuple):
    """A row for each time."""

    mjd_utc: np.ndarray
    mjd_tdb: np.ndarray
    place: np.ndarray
    zenith: np.ndarray
    """NaN at the geocentre."""
    sun_altitude_deg: np.ndarray
    moon: np.ndarray
    """Its direction."""

    def at(self, rows: np.ndarray) -> "Sky":
        return Sky(*(field[rows] for field in self))


def has_horizon(observatory: str) -> bool:
    place = site(observatory)
    return bool(place.rho_cos_latitude or place.rho_sin_latitude)


def sky_at(observatory: str, mjd_utc: ArrayLike) -> Sky:
    observers = locate_observers(observatory, mjd_utc)
    place = observers.states[:, :3]
    upward = to_equatorial(place - earth_states(observers.mjd_tdb)[:, :3]) / [1, 1, (1 - _FLATTENING) ** 2]
    zenith = normalized(to_ecliptic(upward)) if has_horizon(observatory) else np.full_like(upward, np.nan)
    moon = normalized(heliocentric_states(MOON, observers.mjd_tdb)[:, :3] - place)
    return Sky(np.asarray(mjd_utc, float), observers.mjd_tdb, place, zenith, altitude_deg(-place, zenith), moon)


def altitude_deg(lines: np.ndarray, zenith: np.ndarray) -> np.ndarray:
    sine = np.einsum("...i,...i->...", lines, zenith) / np.sqrt(np.einsum("...i,...i->...", lines, lines))
    return np.degrees(np.arcsin(sine.clip(-1, 1)))


def circumstances(sky: Sky, ra_deg: ArrayLike, dec_deg: ArrayLike) -> dict[str, np.ndarray]:
    """Row by row. `moon_deg` is the distance from the Moon, and `moon_lit` the lit share of its disc."""
    towards = directions(ra_deg, dec_deg)
    return {
        "altitude_deg": altitude_deg(towards, sky.zenith),
        "sun_altitude_deg": sky.sun_altitude_deg,
        "moon_deg": 90 - altitude_deg(towards, sky.moon),
        "moon_altitude_deg": altitude_deg(sky.moon, sky.zenith),
        "moon_lit": (1 + np.einsum("ni,ni->n", normalized(sky.place), sky.moon)) / 2,
    }
