"""Finds detections that cannot have been made: their times are in the wrong zone, or their site is another.

With the Earth's rotation angle ERA, a site's east longitude L and latitude B, the zenith is the unit vector at right
ascension ERA + L and declination B. The pole's precession is left out, which costs half a degree a century. The Sun
is that of the Astronomical Almanac's formula of low precision (section C), turned back to the equinox of J2000.
"""

import erfa
import numpy as np
import pandas as pd

from thor_stream.astro.constants import MJD_ZERO_JD
from thor_stream.astro.frames import directions, to_ecliptic
from thor_stream.astro.sites import is_moving, site

ADVICE = "Are the times in UTC, and not a local time zone? Is the site's code right?"

# From 5 km up the horizon dips by 2.3 degrees, and refraction adds 0.6. The Sun must be up for certain.
_LOWEST_DEG, _HIGHEST_SUN_DEG = -3.0, 0.0
_J2000_MJD = 51544.5


def is_unobservable(detections: pd.DataFrame) -> np.ndarray:
    """Which were made in daylight or below the horizon. The geocentre and moving sites have neither."""
    return np.logical_or(*_in_daylight_and_below(detections))


def count_unobservable(orbit_ids: pd.Series, linkages: pd.DataFrame) -> dict[str, np.ndarray]:
    """Each orbit's n_unobservable, and its n_daylight, which are among them."""
    in_daylight, is_below = _in_daylight_and_below(linkages)
    return {
        name: linkages["orbit_id"][applies].value_counts().reindex(orbit_ids, fill_value=0).to_numpy(float)
        for name, applies in (("n_unobservable", in_daylight | is_below), ("n_daylight", in_daylight))
    }


def _in_daylight_and_below(detections: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    if "observatory" not in detections or not len(detections):
        return np.zeros(len(detections), bool), np.zeros(len(detections), bool)
    which, codes = pd.factorize(detections["observatory"])
    longitude, latitude = np.array([_place(code) for code in codes])[which].T
    mjd_utc = detections["mjd_utc"].to_numpy(float)
    angle = erfa.era00(MJD_ZERO_JD, mjd_utc) + longitude
    zenith = to_ecliptic(
        np.column_stack([np.cos(latitude) * np.cos(angle), np.cos(latitude) * np.sin(angle), np.sin(latitude)])
    )
    anomaly = np.radians(357.528 + 0.9856003 * (mjd_utc - _J2000_MJD))
    sun = anomaly + np.radians(282.932 + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    sun_height = zenith[:, 0] * np.cos(sun) + zenith[:, 1] * np.sin(sun)
    height = np.sum(zenith * directions(detections["ra_deg"], detections["dec_deg"]), axis=1)
    return sun_height > np.sin(np.radians(_HIGHEST_SUN_DEG)), height < np.sin(np.radians(_LOWEST_DEG))


def _place(code: str) -> tuple[float, float]:
    """Longitude and geocentric latitude in radians, or NaN."""
    if is_moving(code) or not ((place := site(code)).rho_cos_latitude or place.rho_sin_latitude):
        return np.nan, np.nan
    return np.radians(place.longitude_deg), np.arctan2(place.rho_sin_latitude, place.rho_cos_latitude)
