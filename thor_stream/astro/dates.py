"""Between calendar dates and whole Modified Julian Dates. It imports nothing heavy."""

from datetime import date, timedelta

_MJD_ZERO = date(1858, 11, 17)


def date_of(mjd: int) -> date:
    return _MJD_ZERO + timedelta(days=int(mjd))


def mjd_of(day: date) -> int:
    return (day - _MJD_ZERO).days
