"""Columns of numbers, angles, times and ids, however they are typed."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from thor_stream.astro.constants import MJD_ZERO_JD
from thor_stream.errors import InputError
from thor_stream.ingest.tables.reading import TEXT, Reading
from thor_stream.ingest.text import UNDECODED

_LEAST_JD = 1_500_000  # As an MJD it is the year 5965, and as a JD 607 BC.

_BLANKS = ["", "nan", "null", "none", "na", "n/a", "#n/a", "<na>", "-", "--", "\u2013", "\u2014", "\\n"]
_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_GAPS = " '\u00a0\u202f\u2019"
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_GROUPED_DAY = rf"(\d\d|\d[,.{_GAPS}]\d{{3}})[,.{_GAPS}]\d{{3}}"  # 60,600 and 2.460.600 can only be whole days
_SEXAGESIMAL = re.compile(
    r"^(?P<sign>[+-]?)\s*(?P<whole>\d{1,3})\s*(?P<mark>[:hd°º\s])\s*(?P<minutes>\d{1,2}(?:\.\d*)?)"
    r"(?:\s*[:m'\u2032\u2019\s]\s*(?P<seconds>\d{1,2}(?:\.\d*)?)?\s*(?:s|''|[\"\u2033\u201d])?)?$"
)
_ISO = r"\d{4}-\d\d-\d\d[T ]\d\d?:\d\d(:\d\d(\.\d+)?)? ?(Z|[+-]\d\d(:?\d\d)?)?"


def as_text(cells: pd.Series) -> pd.Series:
    """Trimmed text, in which every way of writing "no value" is empty."""
    text = pc.utf8_trim_whitespace(pa.array(cells.astype(TEXT), pa.large_string()).fill_null(""))
    text = pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(_BLANKS, text.type)), pa.scalar("", text.type), text)
    return pd.Series(pd.arrays.ArrowStringArray(text), index=cells.index, name=cells.name)


def distinct_text(cells: pd.Series) -> tuple[np.ndarray, list[str]]:
    """For a column of few values: each cell's place in the list of them."""
    which, distinct = pd.factorize(cells, use_na_sentinel=False)
    return which, list(as_text(pd.Series(distinct)))


def is_among(cells: pd.Series, *wanted: str) -> np.ndarray:
    """Which cells hold one of these words, which are in capitals, in any case."""
    which, distinct = distinct_text(cells)
    return np.array([text.upper() in wanted for text in distinct], dtype=bool)[which]


def as_words(cells: pd.Series, reading: Reading) -> pd.Series:
    """Text that is kept as it is, and so must have been decoded whole."""
    text = as_text(cells)
    reading.refuse(
        cells,
        text.str.contains(f"[{UNDECODED}\\x00-\\x1f]"),
        lambda value: f"{cells.name} is {value}, which is not plain UTF-8 or UTF-16 text. Save the file as UTF-8.",
    )
    # macOS stores an accent apart from its letter.
    return text.str.normalize("NFC").astype(TEXT) if text.str.contains("[\u0300-\u036f]").any() else text


def _is_numeric(cells: pd.Series) -> bool:
    return types.is_numeric_dtype(cells) and not types.is_bool_dtype(cells)


def _parse_numbers(cells: pd.Series, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's value or NaN, and which cells hold something that is not a number."""
    if _is_numeric(cells):
        return cells.to_numpy(dtype=float, na_value=np.nan, copy=True), np.zeros(len(cells), dtype=bool)
    try:
        return _floats(cells.astype(TEXT)), np.zeros(len(cells), dtype=bool)
    except pa.ArrowInvalid:
        text = plain_digits(as_text(cells), reading)
    good = text.str.fullmatch(_NUMBER).to_numpy(dtype=bool)
    return _floats(text.where(good)), ~good & (text != "").to_numpy(dtype=bool)


def _floats(text: pd.Series) -> np.ndarray:
    # Arrow rounds correctly, so text gives the very floats that were written; pandas' own parser does not.
    return np.array(pc.cast(pa.array(text), pa.float64()).to_numpy(zero_copy_only=False))


def plain_digits(text: pd.Series, reading: Reading) -> pd.Series:
    """Undo typeset minus signs, full-width digits, digit groups and decimal commas.

    A lone comma is always a decimal mark: of what we read only times and observers' positions reach a thousand,
    and a time needs its fraction.
    """
    text = text.str.replace("^[\u2212\u2013]", "-", regex=True)
    if text.str.contains("[\uff10-\uff19]").any():
        text = text.astype(object).str.translate(_FULL_WIDTH).astype(TEXT)
    for group, point in ((f"[,{_GAPS}]", r"\."), (f"[.{_GAPS}]", ",")):
        grouped = text.str.fullmatch(rf"[+-]?\d{{1,3}}({group}\d{{3}})+{point}\d+")
        if grouped.any():
            text = text.mask(grouped, text.str.replace(group, "", regex=True))
    if text.str.contains(r"\d,\d").any():
        reading.note("Commas in numbers are decimal marks.")
        text = text.str.replace(",", ".", regex=False)
    return text


def numbers(cells: pd.Series, reading: Reading) -> np.ndarray:
    """Floats, with NaN for an empty cell."""
    values, unread = _parse_numbers(cells, reading)
    reading.refuse(cells, unread, lambda value: f"{cells.name} is {value}, which is not a number. Correct it.")
    return values


def require(cells: pd.Series, values: np.ndarray, reading: Reading) -> None:
    reading.refuse(
        cells, ~np.isfinite(values), lambda value: f"{cells.name} is {value}. Give its value, or remove the row."
    )


def degrees(cells: pd.Series, unit: str, reading: Reading, *, is_ra: bool) -> np.ndarray:
    """An angle from decimal or sexagesimal cells. Sexagesimal right ascension is in hours unless marked `d`."""
    per_unit = {"": 1.0, "deg": 1.0, "rad": 180 / np.pi, "hours": 15.0, "hourangle": 15.0, "h": 15.0}.get(unit)
    if per_unit is None:
        raise InputError(f"{reading.header}: {cells.name} is in {unit!r}. Give it in deg, rad or hourangle.")
    values, unread = _parse_numbers(cells, reading)
    values *= per_unit
    if unit != "deg" and not unread.all():
        reading.note(f"{cells.name} is in decimal {'degrees' if per_unit == 1 else unit}.")
    if unread.any():
        values[unread] = _sexagesimal(cells[unread], reading, is_ra)
    require(cells, values, reading)
    return values


def _sexagesimal(cells: pd.Series, reading: Reading, is_ra: bool) -> np.ndarray:
    parts = plain_digits(as_text(cells).str.slice(0, 100), reading).astype(object).str.lower().str.extract(_SEXAGESIMAL)
    whole, minutes = parts["whole"].astype(float), parts["minutes"].astype(float)
    seconds = parts["seconds"].astype(float).fillna(0)
    in_hours = (parts["mark"] == "h") | (is_ra & ~parts["mark"].isin(["d", "°", "º"]))
    reading.refuse(
        cells,
        # Rounding leaves 60.0 seconds in many tables.
        whole.isna() | (minutes >= 60) | (seconds > 60),
        lambda value: f"{cells.name} is {value}, which is not an angle. Write it like 187.2541 or 12:29:00.98.",
    )
    reading.refuse(
        cells,
        in_hours & ((whole >= 24) | (not is_ra)),
        lambda value: f"{cells.name} is {value}, which cannot be in hours. Write degrees like 187d15m14.7s.",
    )
    reading.note(f"{cells.name} is in sexagesimal {'hours' if in_hours.any() else 'degrees'}.")
    size = (whole + minutes / 60 + seconds / 3600) * np.where(in_hours, 15, 1)
    return np.where(parts["sign"] == "-", -size, size)


class Times(NamedTuple):
    mjd: np.ndarray  # in the column's own scale; NaN for an empty cell
    form: str
    zoned: bool  # whether they carry a time zone
    whole: bool  # whether they are numbers, and none has a fraction or is written to six decimals


def times(cells: pd.Series, reading: Reading) -> Times:
    whole = False
    if types.is_datetime64_any_dtype(cells):
        values, form, zoned = _from_stamps(pd.to_datetime(cells, utc=True)), "timestamps", cells.dt.tz is not None
    else:
        if cells.dtype == np.float32:
            raise InputError(f"{reading.header}: {cells.name} is a 32-bit float, minutes coarse. Export it in 64 bits.")
        values, unread = _parse_numbers(cells, reading)
        if not _is_numeric(cells) and (unread | (values < 1000)).any():
            grouped = as_text(cells).str.fullmatch(_GROUPED_DAY).to_numpy(dtype=bool)
            values[grouped] = _floats(as_text(cells[grouped]).str.replace(r"\D", "", regex=True))
            unread = unread & ~grouped
        whole = not unread.any() and np.isfinite(values).any() and not (values > np.floor(values)).any()
        whole = whole and (_is_numeric(cells) or not as_text(cells).str.contains(r"[.,]\d{6}").all())
        is_jd = values > _LEAST_JD
        values[is_jd] -= MJD_ZERO_JD
        form, zoned = "JD" if is_jd.any() else "MJD", False
        if unread.any():
            values[unread], zoned = _from_iso(cells[unread], reading)
            form = "ISO 8601"
    return Times(values, form, zoned, bool(whole))


def _from_iso(cells: pd.Series, reading: Reading) -> tuple[np.ndarray, bool]:
    text = as_text(cells).str.upper().str.replace(",", ".", regex=False).str.replace(r" ?(UTC?|GMT)$", "Z", regex=True)
    text = text.str.replace(r"^(\d{4})/(\d\d)/", r"\1-\2-", regex=True)
    leap = text.str.contains("23:59:60").to_numpy(dtype=bool)
    text = text.str.replace("23:59:60", "23:59:59", regex=False)
    stamps = pd.to_datetime(text.where(text.str.fullmatch(_ISO)), format="ISO8601", utc=True, errors="coerce")
    reading.refuse(
        cells,
        stamps.isna(),
        lambda value: (
            f"{cells.name} is {value}, which is not an MJD, a JD or a year-first date with its time of day. "
            "Write it like 2020-09-15T07:12:00.0Z."
        ),
    )
    zoned = text.str.contains(r"(?:Z|:[\d.]+ ?[+-][\d:]+)$").any()
    return _from_stamps(stamps) + leap / 86400, bool(zoned)


def _from_stamps(stamps: pd.Series) -> np.ndarray:
    # Counted from 1970, since nanoseconds from 1858 overflow.
    days = (stamps - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
    return days.to_numpy(dtype=float, na_value=np.nan) + 40587


def identifiers(cells: pd.Series, reading: Reading) -> pd.Series:
    """int64 if every id is a plain integer that fits, and otherwise text, empty where there is none."""
    if types.is_signed_integer_dtype(cells) and not cells.hasnans:
        return cells.astype(np.int64)
    if types.is_string_dtype(cells) and not cells.hasnans:
        with suppress(pa.ArrowException):
            written = pa.array(cells, pa.large_string())
            read = pc.cast(written, pa.int64())
            if pc.all(pc.equal(pc.cast(read, pa.large_string()), written), min_count=0).as_py():
                return pd.Series(read.to_numpy(), index=cells.index)
    lost = "so its last digits are lost. Export the column as integers or text."
    if types.is_float_dtype(cells):
        exact_below = 2.0 ** (24 if cells.dtype == np.float32 else 53)
        reading.refuse(cells, cells.abs() >= exact_below, lambda value: f"{cells.name} is the float {value}, {lost}")
    text = as_words(cells, reading)
    reading.refuse(
        cells,
        text.str.fullmatch(r"\d[.,]\d+[eE]\+?\d\d"),
        lambda value: f"{cells.name} is {value}: it was rounded, as spreadsheets do, {lost}",
    )
    # Our own CSV files put an apostrophe before text that a spreadsheet would run as a formula.
    text = text.str.replace(r"^'([=+@-])", r"\1", regex=True)
    if text.str.fullmatch(r"(0|-?[1-9]\d{0,18})([.,]0)?").all():
        try:
            digits = pa.array(text.str.replace(r"[.,]0$", "", regex=True))
            return pd.Series(pc.cast(digits, pa.int64()).to_numpy(), index=cells.index)
        except pa.ArrowInvalid:
            pass  # beyond 63 bits
    return text
