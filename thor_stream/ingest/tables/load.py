"""Reads tables of detections and of orbits, as people have them."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.columns import ORBIT_COLUMNS, STATE_COLUMNS
from thor_stream.errors import InputError
from thor_stream.ingest.tables import values
from thor_stream.ingest.tables.detections import RawDetections, to_detections, to_utc_scale
from thor_stream.ingest.tables.formats import raw_chunks
from thor_stream.ingest.tables.names import DETECTION_NAMES, ORBIT_NAMES, Vocabulary, listed
from thor_stream.ingest.tables.reading import Reading
from thor_stream.ingest.tables.settings import TableSettings

CHUNK_ROWS = 100_000


class DetectionTable(NamedTuple):
    detections: pd.DataFrame
    """DETECTION_COLUMNS and nothing else, in the table's order."""
    notes: list[str]
    """Sentences that say how the table was read."""


def read_detections(path: Path | str, settings: TableSettings | None = None) -> DetectionTable:
    """A whole file of detections, in any supported format."""
    settings = settings or TableSettings()
    vocabulary = Vocabulary(DETECTION_NAMES, settings.columns)
    reading = Reading(str(path), settings.skip_bad_rows)
    rows = _whole(Path(path), vocabulary, reading)
    detections = to_detections(RawDetections(rows, vocabulary, settings, reading), number_rows=True)
    return DetectionTable(detections.reset_index(drop=True), reading.notes)


def read_detection_chunks(
    path: Path | str, settings: TableSettings | None = None, chunk_rows: int = CHUNK_ROWS
) -> Iterator[DetectionTable]:
    """A file of any length, in at least one chunk. Each chunk's notes cover the file so far.

    Ids are checked for repeats, and typed as int64 or text, within each chunk only. Rows without an id get one
    from their content, so that it is the same in every run and differs between files.
    """
    settings = settings or TableSettings()
    vocabulary = Vocabulary(DETECTION_NAMES, settings.columns)
    reading = Reading(str(path), settings.skip_bad_rows)
    for rows in raw_chunks(Path(path), vocabulary, reading, chunk_rows):
        detections = to_detections(RawDetections(rows, vocabulary, settings, reading), number_rows=False)
        yield DetectionTable(detections.reset_index(drop=True), reading.notes)


def normalise_detections(table: pd.DataFrame, settings: TableSettings | None = None) -> DetectionTable:
    """A DataFrame of detections, under the rules for files. Errors count its rows from 0, as `iloc` does."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"Detections must be a pandas DataFrame, not {type(table).__name__}.")
    settings = settings or TableSettings()
    vocabulary = Vocabulary(DETECTION_NAMES, settings.columns)
    reading = Reading("The table of detections", settings.skip_bad_rows)
    detections = to_detections(
        RawDetections(_plain(table, vocabulary), vocabulary, settings, reading), number_rows=True
    )
    return DetectionTable(detections.reset_index(drop=True), reading.notes)


def read_orbits(path: Path | str) -> pd.DataFrame:
    """A file of orbits: the first eight of ORBIT_COLUMNS, and whichever of the others and `designation` it has."""
    reading = Reading(str(path))
    return _to_orbits(_whole(Path(path), Vocabulary(ORBIT_NAMES), reading), reading)


def normalise_orbits(table: pd.DataFrame) -> pd.DataFrame:
    """A DataFrame of orbits, under the rules for files."""
    rows = _plain(table, Vocabulary(ORBIT_NAMES))
    return _to_orbits(rows, Reading("The table of orbits", names=list(rows.columns)))


def _plain(table: pd.DataFrame, vocabulary: Vocabulary) -> pd.DataFrame:
    named_index = table.index.name not in table.columns and vocabulary.knows(table.index.name)
    return table.reset_index(drop=not named_index).rename(columns=str)


def _whole(path: Path, vocabulary: Vocabulary, reading: Reading) -> pd.DataFrame:
    chunks = []
    for chunk in raw_chunks(path, vocabulary, reading, CHUNK_ROWS):
        if not chunk.columns.is_unique:
            twice = chunk.columns[chunk.columns.duplicated()][0]
            raise InputError(f"{reading.header}: two columns are named {twice!r}. Rename one of them.")
        chunks.append(chunk)
    return pd.concat([chunk for chunk in chunks if len(chunk)] or chunks[:1])


def _to_orbits(rows: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    found = Vocabulary(ORBIT_NAMES).find(rows.columns, reading.header)
    if missing := [name for name in ORBIT_COLUMNS[:8] if name not in found]:
        raise InputError(
            f"{reading.header}: no column {listed(missing)} among: {listed(reading.names)}. Orbits need "
            f"{listed(ORBIT_COLUMNS[:8])}: heliocentric, ecliptic J2000, in au and au/day."
        )
    cells = {role: rows[column.name] for role, column in found.items()}
    orbits = {"orbit_id": _orbit_ids(cells["orbit_id"], reading)}
    orbits["mjd_tdb"] = _to_tdb(values.mjd(cells["mjd_tdb"], reading)[0], found["mjd_tdb"].unit)
    for name in (*ORBIT_COLUMNS[2:], "designation"):
        if name in cells:
            is_text = name in ("model", "designation")
            orbits[name] = values.as_text(cells[name]).astype(str) if is_text else values.numbers(cells[name], reading)
    for name in STATE_COLUMNS:
        values.require(cells[name], orbits[name], reading)
    table = pd.DataFrame(orbits, index=rows.index)
    _check_states(table, reading)
    return table.reset_index(drop=True)


def _orbit_ids(cells: pd.Series, reading: Reading) -> pd.Series:
    ids = values.identifiers(cells, reading)
    if ids.dtype != np.int64:
        ids = ids.astype(str)
        reading.refuse(cells, ids == "", lambda _: f"{cells.name} is empty. Give each orbit a name or number.")
    return ids


def _to_tdb(mjd: np.ndarray, scale: str) -> np.ndarray:
    if scale == "tdb":
        return mjd
    from thor_stream.astro.time import utc_to_tdb

    return utc_to_tdb(to_utc_scale(mjd, scale))


def _check_states(orbits: pd.DataFrame, reading: Reading) -> None:
    """Catch the usual slip: kilometres, or kilometres a second."""
    distance = pd.Series(np.linalg.norm(orbits[["x", "y", "z"]], axis=1), index=orbits.index)
    speed = pd.Series(np.linalg.norm(orbits[["vx", "vy", "vz"]], axis=1), index=orbits.index)
    reading.refuse(
        distance,
        (distance < 1e-3) | (distance > 1e5),
        lambda value: f"x, y and z put the object {value} au from the Sun. They must be heliocentric, in au.",
    )
    reading.refuse(
        speed,
        (speed == 0) | (speed > 0.5),
        lambda value: f"vx, vy and vz give a speed of {value} au/day. They must be in au/day, not km/s.",
    )
