"""Reads a file of orbits, in whichever format its content shows. The log says how it was understood."""

import logging
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import pandas as pd

from thor_stream.astro.photometry import BRIGHTNESS_COLUMNS
from thor_stream.columns import ORBIT_COLUMNS, STATE_COLUMNS
from thor_stream.errors import InputError
from thor_stream.ingest.catalogs.fixed_width import fixed_width_chunks, holds_orbits
from thor_stream.ingest.catalogs.horizons import horizons_table, is_horizons
from thor_stream.ingest.catalogs.orbit_names import ORBIT_NAMES
from thor_stream.ingest.catalogs.orbit_tables import RawOrbits, to_orbits
from thor_stream.ingest.tables import formats
from thor_stream.ingest.tables.delimited import find_header
from thor_stream.ingest.tables.mpc import is_obs80
from thor_stream.ingest.tables.names import Vocabulary
from thor_stream.ingest.tables.reading import Reading
from thor_stream.ingest.text import rereadable

log = logging.getLogger(__name__)

ENTRY_COLUMNS = ("designation", "is_comet", "h_mag", "mjd_tdb", *STATE_COLUMNS)
_CHUNK_ROWS = 50_000
_VOCABULARY = Vocabulary(ORBIT_NAMES)

OnBadLine = Callable[[str], None]
"""Called with a message that names a line and what is wrong with it."""


def read_orbits(path: Path | str) -> pd.DataFrame:
    """The first eight of ORBIT_COLUMNS, any others that the file has, and `designation`. A bad row is an error."""
    return _whole(_chunks(Path(path), Reading(str(path))))


def normalise_orbits(table: pd.DataFrame) -> pd.DataFrame:
    """A DataFrame of orbits, under the rules for files."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"Orbits must be a pandas DataFrame, not {type(table).__name__}.")
    reading = Reading("The table of orbits")
    orbits = _whole(_converted(formats.frame_chunks(table, _VOCABULARY, reading), reading))
    if len(orbits) < len(table):
        log.warning("%s: %s", reading.source, reading.notes[-1])
    return orbits


def read_catalog(path: Path, on_bad_line: OnBadLine) -> Iterator[pd.DataFrame]:
    """The file's orbits in chunks of ENTRY_COLUMNS. A bad row is reported, and left out."""
    for orbits in _chunks(path, Reading(str(path), on_fault=on_bad_line)):
        if (unnamed := orbits["designation"] == "").any():
            # A bare number would read as a numbered asteroid.
            names = orbits["orbit_id"].astype(str).str.replace(r"^(\d+)$", r"orbit-\1", regex=True)
            orbits = orbits.assign(designation=orbits["designation"].mask(unnamed, names))
        if len(orbits):
            yield orbits.reindex(columns=list(ENTRY_COLUMNS)).reset_index(drop=True)


def _chunks(path: Path, reading: Reading) -> Iterator[pd.DataFrame]:
    with rereadable(path):
        yield from _in_its_format(path, reading)


def _in_its_format(path: Path, reading: Reading) -> Iterator[pd.DataFrame]:
    opening = formats.opening_lines(path)
    if not "".join(opening).strip():
        raise InputError(f"{path} is empty, and so holds no orbit. Check the path.")
    if is_obs80(opening):
        raise InputError(f"{path} holds observations, not orbits. `thor-stream link` finds orbits in them.")
    if is_horizons(opening):
        yield from _converted(formats.frame_chunks(horizons_table(path, reading), _VOCABULARY, reading), reading)
    elif _has_fixed_width(opening):
        yield from fixed_width_chunks(path, opening, reading)
    else:
        yield from _converted(formats.raw_chunks(path, _VOCABULARY, reading, _CHUNK_ROWS), reading)
    log.info("%s: %s", path.name, " ".join(reading.notes))


def _has_fixed_width(opening: list[str]) -> bool:
    """Text with no header is taken for such lines even if none can be read, so that each is told its fault."""
    text = "".join(opening)
    if holds_orbits(opening):
        return True
    if text.startswith(("PAR1", "SIMPLE  =")) or not formats.is_delimited(opening):
        return False
    header = find_header(opening, _VOCABULARY)
    return not (header and header.known >= 3) and text.count("\x00") < 8 and text.count(",") < 6


def _converted(chunks: Iterable[pd.DataFrame], reading: Reading) -> Iterator[pd.DataFrame]:
    rows_before = 0
    for rows in chunks:
        if len(rows) or not rows_before:
            yield to_orbits(RawOrbits(rows, _VOCABULARY, reading), rows_before)
        rows_before += len(rows)


def _whole(chunks: Iterable[pd.DataFrame]) -> pd.DataFrame:
    parts = list(chunks)
    parts = [part for part in parts if len(part)] or parts[:1] or [pd.DataFrame(columns=list(ORBIT_COLUMNS[:8]))]
    if len({part["orbit_id"].dtype.kind for part in parts}) > 1:
        parts = [part.astype({"orbit_id": str}) for part in parts]
    orbits = pd.concat(parts, ignore_index=True)
    return orbits[[name for name in (*ORBIT_COLUMNS, *BRIGHTNESS_COLUMNS, "designation") if name in orbits]]
