"""A table's times as the middle of each exposure, in UTC."""

import numpy as np

from thor_stream.astro.constants import DAY_S
from thor_stream.astro.time import SCALES, leap_second_warning, to_utc
from thor_stream.errors import InputError
from thor_stream.ingest.tables import values
from thor_stream.ingest.tables.names import words_of
from thor_stream.ingest.tables.raw import TOO_EARLY, RawDetections

_FIRST_MJD, _LAST_MJD = 15020, 124593  # the years 1900 and 2200
_HAS_TIME_OF_DAY = "time of day"


def mid_exposure_mjd_utc(raw: RawDetections) -> np.ndarray:
    times = _read(raw)
    scale, why = _scale(raw, times.zoned)
    raw.reading.note(f"Times are {times.form}, in {scale.upper()} ({why}).")
    usable = (times.mjd >= _FIRST_MJD) & (times.mjd <= _LAST_MJD)
    if warning := leap_second_warning(times.mjd[usable].max(initial=0)):
        raw.reading.note(warning)
    return to_utc(np.where(usable, times.mjd, _LAST_MJD), scale) + _half_exposure_days(raw)


def _read(raw: RawDetections) -> values.Times:
    cells, reading = raw.cells("time"), raw.reading
    if {"bjd", "hjd", "bmjd", "hmjd"} & set(words_of(str(cells.name))):
        raise InputError(
            f"{reading.header}: {cells.name} is the time at the Sun or the barycentre, up to 8 minutes from that at "
            "the telescope. Give the time of the exposure."
        )
    if "date" in raw.columns and values.as_text(cells[:1]).str.match(r"\d\d?:\d\d").any():
        cells = (values.as_text(raw.cells("date")) + "T" + values.as_text(cells)).rename(f"date and {cells.name}")
    times = values.times(cells, reading)
    if raw.keys["time"].endswith("days") and "nanos" in raw.columns:
        times = values.Times(times.mjd + raw.numbers("nanos") / (1e9 * DAY_S), "days and nanoseconds", False, False)
    values.require(cells, times.mjd, reading)
    if times.form == "ISO 8601":  # A date cannot be some other number.
        reading.pass_over(cells, times.mjd < _FIRST_MJD, TOO_EARLY)
    outside = (times.mjd < _FIRST_MJD) | (times.mjd > _LAST_MJD)
    reading.refuse(
        cells,
        outside,
        lambda value: f"{cells.name} is {value}, which is no MJD or JD of the years 1900 to 2200. Is it the time?",
    )
    is_whole = times.whole or (reading.is_of_many_files and (times.mjd % 0.5 == 0).any())
    if is_whole and _HAS_TIME_OF_DAY not in reading.decided and raw.settings.exposure_start is not False:
        raise InputError(
            f"{reading.header}: {cells.name} holds only whole days, so the time of day is lost. Export it with six "
            "decimals or more. If these truly are the middles of the exposures, say so with --mid-exposure."
        )
    if len(cells):
        reading.decided.add(_HAS_TIME_OF_DAY)
    return times


def _scale(raw: RawDetections, zoned: bool) -> tuple[str, str]:
    name, declared = raw.columns["time"]
    asked = raw.settings.time_scale
    if zoned and declared not in ("", "utc"):
        raise InputError(f"{raw.reading.header}: {name} is in {declared.upper()}, but has UTC time zones. Remove one.")
    declared = "utc" if zoned else declared
    if declared and declared not in SCALES:
        raise InputError(f"{raw.reading.header}: {name} is in {declared.upper()}. Convert it to UTC, TAI, TT or TDB.")
    if asked and declared and asked != declared:
        # Both options together are a deliberate override of a name; a time zone or a file's metadata is not a name.
        if "time" in raw.settings.columns and not zoned and name not in raw.reading.units:
            return asked, "as set, against the column's name"
        raise InputError(
            f"{raw.reading.header}: {name} says that it is in {declared.upper()}, but the time scale is set to "
            f"{asked}. Leave out --time-scale or, if the table is wrong, correct it."
        )
    if declared:
        return declared, "as the table says"
    return (asked, "as set") if asked else ("utc", "assumed; --time-scale changes it")


def _half_exposure_days(raw: RawDetections) -> np.ndarray | float:
    name, settings, reading = raw.columns["time"].name, raw.settings, raw.reading
    by_name = raw.keys["time"] in raw.producer.starts or "start" in words_of(name)
    if not (by_name if settings.exposure_start is None else settings.exposure_start):
        reading.note("Times are taken as mid-exposure: half an exposure was NOT added (--exposure-start adds it).")
        return 0.0
    seconds = raw.numbers("exposure")
    given = (seconds > 0) & (seconds < DAY_S)
    length = raw.columns["exposure"].name if given.any() else f"{settings.exposure_seconds:g} s"
    whose = f"{raw.producer.name} {name}".strip()
    why = f"{whose} marks its start; --mid-exposure overrides" if by_name else "times mark its start"
    reading.note(f"Half an exposure (half of {length}) WAS added to each time ({why}).")
    if given.any():
        reading.count(f"Rows with no exposure time, taken as {settings.exposure_seconds:g} s", (~given).sum())
    return np.where(given, seconds, settings.exposure_seconds) / 2 / DAY_S
