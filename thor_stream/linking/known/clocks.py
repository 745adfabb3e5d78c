"""Measures a site's clock by the catalogue: on a night when it is late, every object lags by that much of its motion.

A new orbit cannot show this, for it bends to fit the night.
"""

import numpy as np
import pandas as pd

from thor_stream.astro.site_errors import ClockOffset

_FEWEST_OBJECTS = 5
_AGREEING_SHARE = 0.5  # detections that lie near an object by chance agree on no offset
_GATE_SIGMAS = 4.0
_SIGMA_PER_MEDIAN_DEVIATION = 1.4826
_WIDEST_SCATTER_ARCSEC = 0.3  # of catalogue orbits that are fit to tell the time, beyond the detections' own errors
_BIAS_ARCSEC = 0.05  # a star catalogue or a model of forces can shift all objects alike by this much
# No orbit, nor any number of them, tells the time better: two-year-old ones put ZTF's clock 1 to 5 s early.
_ORBIT_SECONDS = 2.0


def measure_clocks(pairs: pd.DataFrame) -> list[ClockOffset]:
    """A row for each object and a detection near it: observatory, night, mjd_utc, object, and in arcsec and seconds
    `along` and `across` its track, `rate` and `sigma`.
    """
    pairs = pairs.assign(offset=np.hypot(pairs.along, pairs.across)).sort_values("offset", kind="stable")
    nearest = pairs.drop_duplicates(["object", "exposure"])
    # An orbit's own error is the same all night, so each object counts once.
    objects = nearest.groupby(["observatory", "night", "object"])[["along", "across", "rate", "sigma"]].mean()
    return [
        ClockOffset(str(code), int(night), *measured)
        for (code, night), own in objects.groupby(["observatory", "night"])
        if len(own) >= _FEWEST_OBJECTS and (measured := _measure(*own.to_numpy().T))
    ]


def _measure(
    along: np.ndarray, across: np.ndarray, rate: np.ndarray, sigma: np.ndarray
) -> tuple[float, float, int] | None:
    """Least squares in the offset and a bias common to all, over the objects that agree with the median offset."""
    widest = np.hypot(sigma, _WIDEST_SCATTER_ARCSEC)
    on_track = np.abs(across) <= _GATE_SIGMAS * widest
    if on_track.sum() < _FEWEST_OBJECTS:
        return None
    left = along + rate * np.median(-along[on_track] / rate[on_track])
    scatter = _SIGMA_PER_MEDIAN_DEVIATION * np.median(np.abs(left[on_track]))
    errors = np.hypot(np.clip(scatter, sigma, widest), _ORBIT_SECONDS * rate)
    agreeing = on_track & (np.abs(left) <= _GATE_SIGMAS * errors)
    if agreeing.sum() < max(_FEWEST_OBJECTS, _AGREEING_SHARE * len(along)):
        return None
    partials = (np.column_stack([-rate, np.ones(len(rate))]) / errors[:, None])[agreeing]
    covariance = np.linalg.inv(partials.T @ partials + np.diag([0, _BIAS_ARCSEC**-2]))
    seconds = covariance[0] @ partials.T @ (along / errors)[agreeing]
    sigma_seconds = np.sqrt(covariance[0, 0] + _ORBIT_SECONDS**2)
    return round(float(seconds), 2), round(float(sigma_seconds), 2), int(agreeing.sum())
