"""Time scales and Earth's rotation, from the IERS tables that come with astropy.

An MJD in UTC is the clock's reading over 86,400 s, as surveys and the MPC write it, also on a day with a leap second.
astropy's own stretches that day, so its `Time` is not used here.
"""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from functools import cache, lru_cache
from pathlib import Path

import astropy_iers_data
import erfa
import numpy as np
from numpy.typing import ArrayLike

from thor_stream.astro.constants import DAY_S, MJD_ZERO_JD
from thor_stream.astro.dates import mjd_of

SCALES = ("utc", "tai", "tt", "tdb")

_TT_MINUS_TAI_S = 32.184
_MONTHS = "JanFebMarAprMayJunJulAugSepOctNovDec"
_FIRST_UTC_MJD = 36934  # 1960
# Before UTC, times are in UT. TT minus UT in seconds, from Meeus, Astronomical Algorithms, 2nd edition, chapter 10:
# each decade from 1620, and each second year from 1900 to 1960.
_DELTA_T_YEARS = np.concatenate([np.arange(1620, 1900, 10), np.arange(1900, 1961, 2)])
_DELTA_T_S = (
    *(121, 82, 60, 46, 35, 24, 14, 9, 7, 9, 10, 10, 11, 12, 14, 15, 16, 16),
    *(13.1, 12.0, 11.6, 7.1, 5.4, 6.8, 7.7, 1.4, -5.5, -6.0),
    *(-2.8, -0.1, 2.6, 5.3, 7.7, 10.4, 13.3, 16.0, 18.2, 20.2, 21.2, 22.4, 23.5, 23.8, 24.3),
    *(24.0, 23.9, 23.9, 23.7, 24.0, 24.3, 25.3, 26.2, 27.3, 28.2, 29.1, 30.0, 30.7, 31.4, 32.2, 33.1),
)
_CONFIGURATION = threading.RLock()


@contextmanager
def offline() -> Iterator[None]:
    """Keep astropy off the network, and content with old tables, without changing it for the host program."""
    from astropy.utils import iers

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


@cache
def leap_seconds() -> np.ndarray:
    """Two rows: the MJD of each change since 1972, and TAI minus UTC from then on."""
    return np.loadtxt(astropy_iers_data.IERS_LEAP_SECOND_FILE, usecols=(0, 4), unpack=True)


@cache
def _leap_seconds_expiry() -> date:
    found = re.search(
        r"expires on +(\d+) (\w{3})\w* (\d{4})", Path(astropy_iers_data.IERS_LEAP_SECOND_FILE).read_text()
    )
    return date(int(found[3]), _MONTHS.index(found[2]) // 3 + 1, int(found[1])) if found else date.max


def leap_second_warning(last_mjd_utc: float) -> str | None:
    """What to tell the user, if observations go on past the end of the table."""
    if last_mjd_utc <= mjd_of(expiry := _leap_seconds_expiry()):
        return None
    return (
        f"The table of leap seconds ends on {expiry}, before these observations, so their times may be a second out. "
        "Run `pip install --upgrade astropy-iers-data`."
    )


def _tai_minus_utc_s(mjd_utc: np.ndarray) -> np.ndarray:
    days, seconds = leap_seconds()
    offset = seconds[np.searchsorted(days, mjd_utc, side="right") - 1]
    if (early := mjd_utc < _FIRST_UTC_MJD).any():
        offset[early] = np.interp(erfa.epj(MJD_ZERO_JD, mjd_utc[early]), _DELTA_T_YEARS, _DELTA_T_S) - _TT_MINUS_TAI_S
    if (drifting := (mjd_utc >= _FIRST_UTC_MJD) & (mjd_utc < days[0])).any():
        offset[drifting] = erfa.dat(*erfa.jd2cal(MJD_ZERO_JD, mjd_utc[drifting]))
    return offset


@lru_cache(maxsize=2**16)
def _tdb_minus_tt_on(day: float) -> float:
    return float(erfa.dtdb(MJD_ZERO_JD, day, 0.0, 0.0, 0.0, 0.0))


def _tdb_minus_tt_s(mjd: np.ndarray) -> np.ndarray:
    """The series has 800 terms. A line between whole days is within 0.1 microseconds of it."""
    days = np.union1d(np.floor(mjd), np.floor(mjd) + 1)
    return np.interp(mjd, days, [_tdb_minus_tt_on(day) for day in days.tolist()])


def _minus_tai_s(mjd: np.ndarray, scale: str) -> np.ndarray:
    """How far a scale is ahead of TAI, at times in that scale."""
    if scale == "utc":
        return -_tai_minus_utc_s(mjd)
    if scale == "tdb":
        return _TT_MINUS_TAI_S + _tdb_minus_tt_s(mjd)
    return np.full(len(mjd), {"tai": 0.0, "tt": _TT_MINUS_TAI_S}[scale])


def convert(mjd: ArrayLike, source: str, target: str) -> np.ndarray:
    """From one of SCALES to another."""
    times = np.asarray(mjd, dtype=float)
    if source == target or times.size == 0:
        return times.copy()
    distinct, which = np.unique(times, return_inverse=True)
    behind_s = _minus_tai_s(distinct, source)
    ahead_s = _minus_tai_s(distinct - behind_s / DAY_S, target)
    if target == "utc":  # A leap second may lie between the two readings.
        ahead_s = _minus_tai_s(distinct + (ahead_s - behind_s) / DAY_S, target)
    return (distinct + (ahead_s - behind_s) / DAY_S)[which.reshape(times.shape)]


def utc_to_tdb(mjd_utc: ArrayLike) -> np.ndarray:
    return convert(mjd_utc, "utc", "tdb")


def to_utc(mjd: ArrayLike, scale: str) -> np.ndarray:
    return convert(mjd, scale.lower(), "utc")


@cache
def _ut1_minus_tai_s() -> tuple[np.ndarray, np.ndarray]:
    """Day by day since 1973, from columns 8 to 15 and 59 to 68 of Bulletin A. Unlike UT1 minus UTC, it has no steps."""
    lines = [line for line in Path(astropy_iers_data.IERS_A_FILE).read_bytes().splitlines() if line[58:68].strip()]
    days = np.array([float(line[7:15]) for line in lines])
    return days, np.array([float(line[58:68]) for line in lines]) - _tai_minus_utc_s(days)


def utc_to_ut1(mjd_utc: np.ndarray) -> np.ndarray:
    """After the table its last value stands, which is within two seconds. Before it, clocks were kept near UT1."""
    days, ut1_minus_tai_s = _ut1_minus_tai_s()
    within = np.clip(np.ravel(mjd_utc), days[0], days[-1])
    offset_s = np.interp(within, days, ut1_minus_tai_s) + _tai_minus_utc_s(within)
    offset_s[np.ravel(mjd_utc) < days[0]] = 0.0
    return mjd_utc + offset_s.reshape(np.shape(mjd_utc)) / DAY_S
