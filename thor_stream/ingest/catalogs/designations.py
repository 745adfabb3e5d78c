"""The Minor Planet Center's designations and packed dates."""

import re
from datetime import date
from functools import lru_cache

from thor_stream.astro.dates import mjd_of

_DATE = re.compile(r"[I-L][0-9]{2}[1-9A-C][1-9A-V]")
_PACKED = re.compile(r"[A-Za-z]\d{4}|0\d{4}|~\w{4}|[I-L]\d\d[A-Y]\w\d[A-Z]|_\w[A-Y]\w{4}|(PLS|T[123]S)\d{4}", re.ASCII)
_COMET = re.compile(r"\d+[PDI](-[A-Z]+)?(?![A-Za-z])|[ACDIPX]/-?\d+ [A-Z]+\d*(-[A-Z]+\d*)?")
_PROVISIONAL = re.compile(r"\(?(\d{4}|A[89]\d\d)[\s_]?([A-Z]{2}\d*|P-L|T-[123])\b")
_NUMBERED = re.compile(r"\(?([1-9]\d*)\)?(\s+\W?\w.*)?")


def unpack_designation(packed: str) -> str:
    """`G3693` is 163693, and `K08SJ6O` is 2008 SO196."""
    import mpc_designation

    try:
        return mpc_designation.unpack(packed)
    except (mpc_designation.MPCDesignationError, ValueError):
        raise ValueError(f"{packed!r} is not a packed designation") from None


def designation_in(name: str) -> str:
    """The MPC's form of what others write: `433 Eros (A898 PA)`, `(2024 AB1)`, `2010_TU149` or `1P/Halley`.

    Any other name stays as it is.
    """
    if found := _COMET.match(name):
        return found[0]
    if found := _PROVISIONAL.match(name):
        return f"{found[1]} {found[2]}"
    if found := _NUMBERED.fullmatch(name):
        return found[1]
    try:
        return unpack_designation(name) if _PACKED.fullmatch(name) else name
    except ValueError:
        return name


def spelt_out(typed: str) -> str:
    """A designation that a person has typed packed, or in lower case."""
    try:
        return unpack_designation(typed)
    except ValueError:
        return designation_in(typed.upper())


def is_provisional(designation: str) -> bool:
    return bool(_PROVISIONAL.fullmatch(designation))


def is_comet(designation: str) -> bool:
    return bool(_COMET.match(designation))


@lru_cache(maxsize=4096)
def unpack_date(packed: str) -> float:
    """The MJD of a packed date: `K205V` is 2020 May 31."""
    if not _DATE.fullmatch(packed):
        raise ValueError(f"{packed!r} is not a packed date")
    return mjd_of_date(int(packed[0], 36) * 100 + int(packed[1:3]), int(packed[3], 36), int(packed[4], 36))


def mjd_of_date(year: int, month: int, day: float) -> float:
    try:
        return mjd_of(date(year, month, int(day))) + day % 1.0
    except (ValueError, OverflowError):
        raise ValueError(f"{year}-{month}-{day:g} is not a date") from None
