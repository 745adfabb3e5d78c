"""Reads catalogues of known orbits: MPCORB.DAT, the MPC's comet file, and our own exports."""

import math
import re
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd

from thor_stream.astro.motion.elements import cometary_to_states, keplerian_to_states
from thor_stream.columns import STATE_COLUMNS
from thor_stream.ingest.catalogs.designations import mjd_of_date, unpack_date, unpack_designation
from thor_stream.ingest.tables.load import read_orbits
from thor_stream.ingest.text import open_bytes, open_text

ENTRY_COLUMNS = ("designation", "is_comet", "h_mag", "mjd_tdb", *STATE_COLUMNS)
CHUNK_LINES = 50_000
_HEADER_LINES = 200  # MPCORB.DAT's header has about 40.
_COMET_LINE = re.compile(r"[ 0-9]{4}[ACDIPX].{7}  [ 0-9]{4} [ 0-9]{2} ")

_EPOCH_RANGE_MJD = (-94_000, 270_000)  # about 1600 to 2600

OnBadLine = Callable[[str], None]
"""Called with a message that names a line and what is wrong with it."""

Elements = tuple[str, float, float, float, float, float, float, float, float]
"""Designation, H, epoch, and the six arguments of keplerian_to_states or cometary_to_states."""


def read_catalog(path: Path, on_bad_line: OnBadLine) -> Iterator[pd.DataFrame]:
    """Yield the file's orbits in chunks of ENTRY_COLUMNS. The format is told from the content, and gzip is undone."""
    with open_bytes(path) as raw:
        is_parquet = raw.read(4) == b"PAR1"
    with open_text(path) as file:
        opening = [] if is_parquet else list(islice(file, _HEADER_LINES))
        if is_parquet or any("orbit_id" in line.lower() for line in opening):
            yield _own_entries(path)
            return
        lines = islice(enumerate(chain(opening, file), 1), _header_length(opening), None)
        while chunk := list(islice(lines, CHUNK_LINES)):
            yield from _mpc_entries(path, chunk, on_bad_line)


def _own_entries(path: Path) -> pd.DataFrame:
    orbits = read_orbits(path)
    # A bare number would read as a numbered asteroid.
    names = orbits.orbit_id.astype(str).str.replace(r"^(\d+)$", r"orbit-\1", regex=True)
    if "designation" in orbits:
        names = orbits.designation.where(orbits.designation.fillna("") != "", names)
    return orbits.assign(designation=names, is_comet=False).reindex(columns=list(ENTRY_COLUMNS))


def _header_length(opening: list[str]) -> int:
    """The lines up to a rule of dashes, unless an orbit comes first."""
    for number, line in enumerate(opening, 1):
        if line.startswith("-" * 10):
            return number
        try:
            _comet(line) if _COMET_LINE.match(line) else _asteroid(line)
        except ValueError:
            continue
        break
    return 0


def _mpc_entries(path: Path, lines: list[tuple[int, str]], on_bad_line: OnBadLine) -> Iterator[pd.DataFrame]:
    asteroids: list[Elements] = []
    comets: list[Elements] = []
    for number, line in lines:
        try:
            if _COMET_LINE.match(line):
                comets.append(_comet(line))
            elif line.strip():
                asteroids.append(_asteroid(line))
        except ValueError as error:
            on_bad_line(f"{path}, line {number}: {error}.")
    for rows, to_states in ((asteroids, keplerian_to_states), (comets, cometary_to_states)):
        if rows:
            designations, h_mag, epochs, *elements = zip(*rows)
            entries = pd.DataFrame({"designation": designations, "is_comet": rows is comets, "h_mag": h_mag})
            entries["mjd_tdb"] = epochs  # TT, which is within 2 ms of TDB
            entries[list(STATE_COLUMNS)] = to_states(*(np.array(column) for column in elements))
            yield entries


def _asteroid(line: str) -> Elements:
    _need_length(line, 103)
    return (
        unpack_designation(line[:7].strip()),
        _field(line, 9, 13, "H", -5, 99.99) if line[8:13].strip() else math.nan,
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
    if not _EPOCH_RANGE_MJD[0] <= epoch_mjd <= _EPOCH_RANGE_MJD[1]:
        raise ValueError("the epoch is outside the years 1600 to 2600")
    return (
        _comet_designation(line[102:158].strip()),
        math.nan,  # A comet's magnitude follows another law.
        epoch_mjd,
        _field(line, 31, 39, "the perihelion distance", 0.001, 1000),
        _field(line, 42, 49, "the eccentricity", 0, 100),
        _field(line, 72, 79, "the inclination", 0, 180),
        _field(line, 62, 69, "the node", 0, 360),
        _field(line, 52, 59, "the argument of perihelion", 0, 360),
        epoch_mjd - perihelion_mjd,
    )


def _comet_designation(name: str) -> str:
    """`1P/Halley` is 1P, and `C/1995 O1 (Hale-Bopp)` is C/1995 O1."""
    if not name:
        raise ValueError("columns 103 to 158 hold no designation")
    return name.split("/")[0] if name[0].isdigit() else name.split(" (")[0]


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
