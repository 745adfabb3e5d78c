"""Orbits in columns of fixed width: MPCORB.DAT, the MPC's comet file, and Lowell's astorb.dat."""

import math
import re
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from thor_stream.astro.motion.elements import cometary_to_states, keplerian_to_states
from thor_stream.columns import STATE_COLUMNS
from thor_stream.ingest import limits
from thor_stream.ingest.catalogs.designations import designation_in, mjd_of_date, unpack_date, unpack_designation
from thor_stream.ingest.tables.reading import Reading
from thor_stream.ingest.text import open_text

EPOCH_RANGE_MJD = (-94_000, 270_000)  # about 1600 to 2600
_CHUNK_LINES = 50_000
_COMET_LINE = re.compile(r"[ 0-9]{4}[ACDIPX].{7}  [- 0-9]{4} [ 0-9]{2} ")
_OUR_NAME = re.compile(r"[a-z][a-z0-9]{6} ")  # a trkSub, which `export orbits` writes for want of a designation
_ASTORB_LINE = re.compile(r"[ 0-9]{6}.{98,99} ([0-9]{8}) ")

Elements = tuple[str, float, float, float, float, float, float, float, float, float]
"""Designation, H, slope, epoch, and the six arguments of keplerian_to_states or cometary_to_states."""


def holds_orbits(lines: list[str]) -> bool:
    return any(map(_is_orbit, lines))


def fixed_width_chunks(path: Path, opening: list[str], reading: Reading) -> Iterator[pd.DataFrame]:
    """Chunks of orbit_id, designation, is_comet, mjd_tdb, the state and brightness. `opening` is the first lines."""
    reading.counted_in, orbits = "line", 0
    with open_text(path) as file:
        lines = islice(enumerate(file, 1), _header_length(opening), None)
        while chunk := list(islice(lines, _CHUNK_LINES)):
            for entries in _entries(chunk, reading):
                orbits += len(entries)
                yield entries
            limits.check_idle_lines(path, chunk[-1][0], orbits)
    reading.note("Elements are heliocentric, in the ecliptic of J2000, with epochs in TT, as the format lays down.")


def _parser(line: str) -> Callable[[str], Elements]:
    return _comet if _COMET_LINE.match(line) else _astorb if _ASTORB_LINE.match(line) else _mpcorb


def _is_orbit(line: str) -> bool:
    try:
        _parser(line)(line)
    except ValueError:
        return False
    return True


def _header_length(opening: list[str]) -> int:
    """The lines up to a rule of dashes, unless an orbit comes first."""
    for number, line in enumerate(opening, 1):
        if line.startswith("-" * 10):
            return number
        if _is_orbit(line):
            break
    return 0


def _entries(lines: list[tuple[int, str]], reading: Reading) -> Iterator[pd.DataFrame]:
    parsed: dict[Callable[[str], Elements], list[Elements]] = {_mpcorb: [], _astorb: [], _comet: []}
    for number, line in lines:
        try:
            if line.strip(" \t\n\x1a"):
                parser = _parser(line)
                parsed[parser].append(parser(line))
        except ValueError as error:
            reading.fault(number, f"{error}.")
    for (parser, rows), form in zip(parsed.items(), ("MPCORB", "Lowell's astorb", "the MPC's comet file")):
        if rows:
            reading.note(f"Format: {form}.")
            names, h_mag, slopes, epochs, *elements = zip(*rows)
            entries = pd.DataFrame({"orbit_id": names, "designation": names, "is_comet": parser is _comet})
            entries["mjd_tdb"] = epochs  # TT, which is within 2 ms of TDB
            if parser is _comet:  # The MPC's slope is that of the brightness with distance: K1 is 2.5 times it.
                entries = entries.assign(h_mag=math.nan, comet_m1=h_mag, comet_k1=2.5 * np.array(slopes))
            else:
                entries = entries.assign(h_mag=h_mag, slope_g=slopes)
            to_states = cometary_to_states if parser is _comet else keplerian_to_states
            entries[list(STATE_COLUMNS)] = to_states(*(np.array(column) for column in elements))
            yield entries


def _mpcorb(line: str) -> Elements:
    _need_length(line, 103)
    return (
        line[:7] if _OUR_NAME.match(line) else unpack_designation(line[:7].strip()),
        _field(line, 9, 13, "H", -5, 99.99) if line[8:13].strip() else math.nan,
        _optional(line, 15, 19),
        unpack_date(line[20:25]),
        _field(line, 93, 103, "the semi-major axis", 0.01, 1e5),
        _field(line, 71, 79, "the eccentricity", 0, 0.9999999),
        _field(line, 60, 68, "the inclination", 0, 180),
        _field(line, 49, 57, "the node", 0, 360),
        _field(line, 38, 46, "the argument of perihelion", 0, 360),
        _field(line, 27, 35, "the mean anomaly", 0, 360),
    )


def _comet(line: str) -> Elements:
    _need_length(line, 104)
    year, month = _field(line, 15, 18, "the year", 1, 9999), _field(line, 20, 21, "the month", 1, 12)
    perihelion_mjd = mjd_of_date(int(year), int(month), _field(line, 23, 29, "the day", 1, 32))
    epoch_mjd = perihelion_mjd
    if line[81:89].strip():
        year, month = _field(line, 82, 85, "the epoch's year", 1, 9999), _field(line, 86, 87, "its month", 1, 12)
        epoch_mjd = mjd_of_date(int(year), int(month), _field(line, 88, 89, "its day", 1, 31))
    if not EPOCH_RANGE_MJD[0] <= epoch_mjd <= EPOCH_RANGE_MJD[1]:
        raise ValueError("the epoch is outside the years 1600 to 2600")
    return (
        designation_in(line[102:158].strip()),
        _optional(line, 92, 95),
        _optional(line, 97, 100),
        epoch_mjd,
        _field(line, 31, 39, "the perihelion distance", 0.001, 1000),
        _field(line, 42, 49, "the eccentricity", 0, 100),
        _field(line, 72, 79, "the inclination", 0, 180),
        _field(line, 62, 69, "the node", 0, 360),
        _field(line, 52, 59, "the argument of perihelion", 0, 360),
        epoch_mjd - perihelion_mjd,
    )


def _astorb(line: str) -> Elements:
    """Its columns have moved by one between editions, so the elements are counted from the epoch's end."""
    epoch = _ASTORB_LINE.match(line)
    assert epoch
    end = epoch.end(1)
    _need_length(line, end + 67)
    return (
        line[:6].strip() or designation_in(line[6:25].strip()),
        _field(line, 42, 47, "H", -5, 99.99) if line[41:47].strip() else math.nan,
        _optional(line, 49, 54),
        mjd_of_date(int(epoch[1][:4]), int(epoch[1][4:6]), int(epoch[1][6:])),
        _field(line, end + 55, end + 67, "the semi-major axis", 0.01, 1e5),
        _field(line, end + 45, end + 54, "the eccentricity", 0, 0.99999999),
        _field(line, end + 34, end + 43, "the inclination", 0, 180),
        _field(line, end + 24, end + 33, "the node", 0, 360),
        _field(line, end + 13, end + 22, "the argument of perihelion", 0, 360),
        _field(line, end + 2, end + 11, "the mean anomaly", 0, 360),
    )


def _optional(line: str, first: int, last: int) -> float:
    """NaN where it is blank or no number, since the orbit is good without it."""
    try:
        return _field(line, first, last, "", -99, 99)
    except ValueError:
        return math.nan


def _need_length(line: str, length: int) -> None:
    if len(line.rstrip()) < length:
        raise ValueError(f"the line has {len(line.rstrip())} characters, and an orbit needs at least {length}")


def _field(line: str, first: int, last: int, name: str, low: float, high: float) -> float:
    """The number in columns `first` to `last`, which count from 1 as the MPC's do."""
    text = line[first - 1 : last]
    try:
        value = float(text)
    except ValueError:
        raise ValueError(f"{name} (columns {first} to {last}) is {text.strip()!r}, not a number") from None
    if not low <= value <= high:
        raise ValueError(f"{name} (columns {first} to {last}) is {text.strip()}, outside {low} to {high}")
    return value
