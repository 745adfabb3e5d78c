"""Orbits as the one-line records of MPCORB.DAT, which planetarium programs, Find_Orb and Skyfield read."""

from collections.abc import Mapping
from typing import Any

import mpc_designation
import numpy as np
import pandas as pd

from thor_stream.astro.constants import GM_SUN
from thor_stream.astro.dates import date_of

MARK = b" thor-strm "
"""In the columns of the computer's name."""
_DIGITS = "0123456789ABCDEFGHIJKLMNOPQRSTUV"
_LARGEST_A_AU, _LARGEST_E = 999.0, 0.9999999


def has_line(orbits: pd.DataFrame) -> pd.Series:
    """The format holds only ellipses."""
    return orbits["a_au"].between(0, _LARGEST_A_AU) & (orbits["e"] < _LARGEST_E)


def lines(orbits: pd.DataFrame) -> bytes:
    """Of graded orbits whose epochs are whole MJDs. One that has no designation goes under its trkSub."""
    return "".join(map(_line, orbits.to_dict("records"))).encode("ascii", "replace")


def _line(orbit: Mapping[str, Any]) -> str:
    epoch, first, last = (date_of(orbit[name]) for name in ("mjd_tdb", "first_mjd_utc", "last_mjd_utc"))
    designation = orbit["designation"] if isinstance(orbit["designation"], str) else ""
    name = f"({designation})" if designation.isdigit() else designation or orbit["trk_sub"]
    h_mag = "" if np.isnan(orbit["h_mag"]) else f"{orbit['h_mag']:.2f}"
    angles = [round(orbit[name], 5) % 360 for name in ("mean_anomaly_deg", "peri_deg", "node_deg", "i_deg")]
    is_long = orbit["arc_days"] > 365  # The MPC counts oppositions, which we leave blank for such an arc.
    arc = f"    {first.year}-{last.year}" if is_long else f"  1 {orbit['arc_days']:4.0f} days"
    return (
        f"{_packed(designation) or orbit['trk_sub'][:7]:7} {h_mag:>5}  0.15 "
        f"{_DIGITS[epoch.year // 100]}{epoch.year % 100:02}{_DIGITS[epoch.month]}{_DIGITS[epoch.day]} "
        f"{'  '.join(f'{angle:9.5f}' for angle in angles)}  {orbit['e']:9.7f} "
        f"{np.degrees(np.sqrt(GM_SUN / orbit['a_au'] ** 3)):11.8f} {orbit['a_au']:11.7f}{'':14}"
        f"{orbit['n_obs']:5d} {arc} {min(orbit['rms_arcsec'], 9.99):4.2f}{'':8}{MARK.decode()} 0000 "
        f"{name[:28]:28}{last:%Y%m%d}\n"
    )


def _packed(designation: str) -> str:
    try:
        packed = mpc_designation.pack(designation) if designation else ""
    except (mpc_designation.MPCDesignationError, ValueError):
        return ""
    return packed if len(packed) <= 7 else ""
