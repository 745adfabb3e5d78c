"""Finds detections that cannot have been made: their times are in the wrong zone, or their site is another."""

import numpy as np
import pandas as pd

from thor_stream.astro.frames import directions
from thor_stream.astro.horizon import altitude_deg, sky_at
from thor_stream.astro.sites import is_moving

ADVICE = "Are the times in UTC, and not a local time zone? Is the site's code right?"

# From 5 km up the horizon dips by 2.3 degrees, and refraction adds 0.6. The Sun must be up for certain.
_LOWEST_DEG, _HIGHEST_SUN_DEG = -3.0, 0.0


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
    sun_deg, height_deg = np.full((2, len(detections)), np.nan)
    which, codes = pd.factorize(detections["observatory"]) if "observatory" in detections else (np.empty(0), ())
    for number, code in enumerate(codes):
        if not is_moving(code):
            own = detections[["mjd_utc", "ra_deg", "dec_deg"]].to_numpy(float)[rows := which == number]
            times, at = np.unique(np.round(own[:, 0], 3), return_inverse=True)  # within 0.2 degrees
            sky = sky_at(code, times)
            sun_deg[rows] = sky.sun_altitude_deg[at]
            height_deg[rows] = altitude_deg(directions(own[:, 1], own[:, 2]), sky.zenith[at])
    return sun_deg > _HIGHEST_SUN_DEG, height_deg < _LOWEST_DEG
