"""Unpacks the Minor Planet Center's packed designations and dates."""

import re
import string
from datetime import date
from functools import lru_cache

from thor_stream.astro.dates import mjd_of

_BASE_62 = string.digits + string.ascii_uppercase + string.ascii_lowercase
_LETTERS = "ABCDEFGHJKLMNOPQRSTUVWXYZ"  # no I
_SURVEYS = {"PLS": "P-L", "T1S": "T-1", "T2S": "T-2", "T3S": "T-3"}
_FIRST_TILDE_NUMBER = 620_000
_FIRST_EXTENDED_ORDER = 15_500  # counted from 0: cycle 620, letter A

_NUMBER = re.compile(r"[0-9A-Za-z][0-9]{4}")
_TILDE_NUMBER = re.compile(r"~[0-9A-Za-z]{4}")
_PROVISIONAL = re.compile(r"[I-L][0-9]{2}[A-Y][0-9A-Za-z][0-9][A-Z]")
_EXTENDED = re.compile(r"_[0-9A-Za-z][A-Y][0-9A-Za-z]{4}")
_SURVEY = re.compile(r"(PLS|T[123]S)[0-9]{4}")
_DATE = re.compile(r"[I-L][0-9]{2}[1-9A-C][1-9A-V]")


def unpack_designation(packed: str) -> str:
    """`G3693` is 163693, and `K08SJ6O` is 2008 SO196."""
    if _NUMBER.fullmatch(packed):
        return str(_base_62(packed[0]) * 10_000 + int(packed[1:]))
    if _TILDE_NUMBER.fullmatch(packed):
        return str(_FIRST_TILDE_NUMBER + _base_62(packed[1:]))
    if _PROVISIONAL.fullmatch(packed):
        cycle = _base_62(packed[4]) * 10 + int(packed[5])
        return f"{_base_62(packed[0])}{packed[1:3]} {packed[3]}{packed[6]}{cycle or ''}"
    if _EXTENDED.fullmatch(packed):
        cycle, letter = divmod(_FIRST_EXTENDED_ORDER + _base_62(packed[3:]), len(_LETTERS))
        return f"{2000 + _base_62(packed[1])} {packed[2]}{_LETTERS[letter]}{cycle}"
    if _SURVEY.fullmatch(packed):
        return f"{packed[3:]} {_SURVEYS[packed[:3]]}"
    raise ValueError(f"{packed!r} is not a packed designation")


@lru_cache(maxsize=4096)
def unpack_date(packed: str) -> float:
    """The MJD of a packed date: `K205V` is 2020 May 31."""
    if not _DATE.fullmatch(packed):
        raise ValueError(f"{packed!r} is not a packed date")
    return mjd_of_date(_base_62(packed[0]) * 100 + int(packed[1:3]), _base_62(packed[3]), _base_62(packed[4]))


def mjd_of_date(year: int, month: int, day: float) -> float:
    try:
        return mjd_of(date(year, month, int(day))) + day % 1.0
    except (ValueError, OverflowError):
        raise ValueError(f"{year}-{month}-{day:g} is not a date") from None


def _base_62(digits: str) -> int:
    value = 0
    for digit in digits:
        value = value * 62 + _BASE_62.index(digit)
    return value
