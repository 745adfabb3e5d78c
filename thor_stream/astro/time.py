"""Time scales and Earth's rotation, from astropy's bundled tables."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import erfa
import numpy as np
from astropy.time import Time
from astropy.utils import iers
from numpy.typing import ArrayLike

from thor_stream.astro.constants import DAY_S, MJD_ZERO_JD

_CONFIGURATION = threading.RLock()


@contextmanager
def offline() -> Iterator[None]:
    """Keep astropy off the network, and content with old tables, without changing it for the host program."""
    with (
        _CONFIGURATION,
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        warnings.catch_warnings(),
    ):
        # Dates past the last announced leap second are "dubious", and still right to a second.
        warnings.simplefilter("ignore", erfa.ErfaWarning)
        warnings.simplefilter("ignore", iers.IERSStaleWarning)
        yield


def _convert(mjd: ArrayLike, source: str, target: str) -> np.ndarray:
    times = np.asarray(mjd, dtype=float)
    if source == target or times.size == 0:
        return times.copy()
    distinct, which = np.unique(times, return_inverse=True)
    with offline():
        converted = getattr(Time(distinct, format="mjd", scale=source), target).mjd
    return converted[which.reshape(times.shape)]


def utc_to_tdb(mjd_utc: ArrayLike) -> np.ndarray:
    return _convert(mjd_utc, "utc", "tdb")


def to_utc(mjd: ArrayLike, scale: str) -> np.ndarray:
    """Convert from "utc", "tai", "tt" or "tdb"."""
    return _convert(mjd, scale.lower(), "utc")


def utc_to_ut1(mjd_utc: np.ndarray) -> np.ndarray:
    """Beyond the bundled table its last value stands, which is within two seconds by the definition of UTC."""
    with offline():
        offset, _ = iers.IERS_Auto.open().ut1_utc(MJD_ZERO_JD, mjd_utc, return_status=True)
    return mjd_utc + offset.to_value("s") / DAY_S
