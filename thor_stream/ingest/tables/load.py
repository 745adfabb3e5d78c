"""Reads tables of detections, as people have them."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.columns import ERROR_HINTS, OBSERVER_COLUMNS, PROVENANCE_FIELDS
from thor_stream.errors import InputError
from thor_stream.ingest.tables.detections import to_detections
from thor_stream.ingest.tables.formats import CHUNK_ROWS, frame_chunks, raw_chunks
from thor_stream.ingest.tables.ids import with_ids
from thor_stream.ingest.tables.names import DETECTION_NAMES, LOOSE_IDS, OBJECT_NAMES, Vocabulary
from thor_stream.ingest.tables.raw import RawDetections
from thor_stream.ingest.tables.reading import TEXT, Reading
from thor_stream.ingest.tables.settings import TableSettings

_SMALL_FILE_BYTES = 2**18
_LEAST_ROWS = 200  # that a file counts as, so that not too many wait at once
_TEXTS = ("obs_id", "observatory", "band", "name", "known_name", *PROVENANCE_FIELDS)
_ABSENT = {**ERROR_HINTS, **dict.fromkeys((*OBSERVER_COLUMNS, "known_distance_arcsec"), np.nan), "reported": False}
_NO_ROWS = pd.DataFrame(columns=["mjd_utc", "ra_deg", "dec_deg", "observatory"], dtype=TEXT)


class DetectionTable(NamedTuple):
    detections: pd.DataFrame
    """DETECTION_COLUMNS and sigma_assumed, in the table's order. Where a row fills them, also trail_arcsec,
    OBSERVER_COLUMNS, PROVENANCE_COLUMNS, known_name and known_distance_arcsec."""
    notes: list[str]
    """Sentences that say how the table was read."""


class _SmallFile(NamedTuple):
    path: Path
    reading: Reading
    rows: pd.DataFrame


def read_detections(
    path: Path | str, settings: TableSettings | None = None, *, named: bool = False, number_rows: bool = True
) -> DetectionTable:
    """A whole file of detections, in any supported format.

    `named` adds the column `name`: what the file calls each row's object, or empty. Rows without an id are numbered
    from 1 or, without `number_rows`, get an id from their content, which is the same in every file.
    """
    reader = _Reader(str(path), settings, named)
    return reader.whole(raw_chunks(Path(path), reader.vocabulary, reader.reading, CHUNK_ROWS), number_rows)


def read_detection_chunks(
    path: Path | str, settings: TableSettings | None = None, chunk_rows: int = CHUNK_ROWS
) -> Iterator[DetectionTable]:
    """A file of any length, in at least one chunk. Each chunk's notes cover the file so far, and the last's all of it.

    Ids are checked for repeats, and typed as int64 or text, within each chunk only. Rows without an id get one
    from their content, so that it is the same in every run and differs between files.
    """
    reader = _Reader(str(path), settings)
    chunks = reader.converted(raw_chunks(Path(path), reader.vocabulary, reader.reading, chunk_rows))
    chunk = next(chunks)
    for later in chunks:
        yield reader.finished(chunk, number_rows=False)
        chunk = later
    yield reader.finished(chunk, number_rows=False)


def read_many(paths: Iterable[Path], settings: TableSettings) -> Iterator[tuple[Path, DetectionTable]]:
    """The chunks of many files, each with its file. Ids are as `read_detection_chunks` gives them, but may repeat.

    Converting a chunk costs as much for ten rows as for ten thousand. So small files with the same columns are
    converted together, and come under the name of the first.
    """
    waiting: dict[str, list[_SmallFile]] = {}
    rows = 0
    for path in paths:
        reader = _Reader(str(path), settings)
        is_small = path.is_file() and path.stat().st_size <= _SMALL_FILE_BYTES
        chunks = list(islice(raw_chunks(path, reader.vocabulary, reader.reading, CHUNK_ROWS), 2 * is_small))
        if len(chunks) != 1:
            yield from ((path, chunk) for chunk in read_detection_chunks(path, settings))
            continue
        kind = repr((reader.reading.names, list(chunks[0]), reader.reading.units, reader.reading.frame))
        kind += "" if reader.reading.counted_in == "line" else repr(chunks[0].dtypes.tolist())
        waiting.setdefault(kind, []).append(_SmallFile(path, reader.reading, chunks[0]))
        if (rows := rows + max(len(chunks[0]), _LEAST_ROWS)) >= CHUNK_ROWS:
            yield from (chunk for files in waiting.values() for chunk in _together(files, settings))
            waiting, rows = {}, 0
    for files in waiting.values():
        yield from _together(files, settings)


def _together(files: list[_SmallFile], settings: TableSettings) -> Iterator[tuple[Path, DetectionTable]]:
    joint, first = _Reader("", settings), files[0].reading
    joint.reading = Reading("", is_of_many_files=True, names=first.names, units=first.units, frame=first.frame)
    with suppress(InputError):
        if len(files) > 1:
            (table,) = joint.converted([pd.concat([file.rows for file in files], ignore_index=True)])
            table, notes = joint.finished(table, number_rows=False)
            yield from (
                (file.path, DetectionTable(table.iloc[:0], file.reading.notes))
                for file in files[1:]
                if file.reading.notes != first.notes
            )
            yield files[0].path, DetectionTable(table, first.notes + notes)
            return
    yield from ((file.path, chunk) for file in files for chunk in read_detection_chunks(file.path, settings))


def normalise_detections(
    table: pd.DataFrame, settings: TableSettings | None = None, *, named: bool = False, number_rows: bool = True
) -> DetectionTable:
    """A DataFrame of detections, under the rules for files. Errors count its rows from 0, as `iloc` does."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"Detections must be a pandas DataFrame, not {type(table).__name__}.")
    reader = _Reader("The table of detections", settings, named)
    return reader.whole(frame_chunks(table, reader.vocabulary, reader.reading), number_rows)


class _Reader:
    def __init__(self, source: str, settings: TableSettings | None, named: bool = False) -> None:
        self.settings = settings or TableSettings()
        self.vocabulary = Vocabulary({**DETECTION_NAMES, **(OBJECT_NAMES if named else {})}, self.settings.columns)
        advice = "; --skip-bad-rows leaves such rows out"
        self.reading = Reading(source, self.settings.skip_bad_rows, skip_advice=advice)
        self._loose_id = ""

    def converted(self, chunks: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        """At least one chunk. One with no usable row is passed over, for it may lack columns, as radar's does."""
        rows_before, blank, any_usable = 0, _NO_ROWS, False
        for rows in chunks:
            raw = RawDetections(rows, self.vocabulary, self.settings, self.reading)
            raw.order += rows_before
            rows_before += len(rows)
            raw.keep_positions()
            if len(raw.rows):
                any_usable = True
                if raw.keys.get("obs_id") in LOOSE_IDS and "obs_id" not in raw.mapped:
                    self._loose_id = raw.columns["obs_id"].name
                yield to_detections(raw)
            blank = _NO_ROWS if rows_before else rows
        if not any_usable:
            settings = self.settings.model_copy(update={"columns": {}}) if rows_before else self.settings
            reading = Reading(self.reading.source) if rows_before else self.reading
            vocabulary = Vocabulary(self.vocabulary.known, settings.columns)
            yield to_detections(RawDetections(blank, vocabulary, settings, reading))

    def whole(self, chunks: Iterable[pd.DataFrame], number_rows: bool) -> DetectionTable:
        return self.finished(_with_one_name_each(_joined(self.converted(chunks))), number_rows=number_rows)

    def finished(self, table: pd.DataFrame, *, number_rows: bool) -> DetectionTable:
        table = with_ids(table, self.reading, self._loose_id, number_rows=number_rows)
        table.index = pd.RangeIndex(len(table))
        return DetectionTable(table, self.reading.notes)


def _joined(chunks: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Numbers go into arrays that grow in place, so that a large table is never in memory twice."""
    numbers: dict[str, np.ndarray] = {}
    texts: dict[str, list[pd.Series]] = {}
    names: dict[str, None] = {}
    length = 0
    for chunk in chunks:
        names |= dict.fromkeys(chunk.columns)
        for name, cells in chunk.assign(place=chunk.index).items():
            if name in _TEXTS:
                parts = texts.setdefault(name, [_no_text(name, length)] if length else [])
                parts.append(cells.copy() if cells.dtype == np.int64 else cells)
                continue
            if name not in numbers:
                numbers[name] = np.full(length, _ABSENT.get(name, 0), dtype=cells.dtype)
            numbers[name].resize(length + len(chunk), refcheck=False)
            numbers[name][length:] = cells.to_numpy()
        length += len(chunk)
        for name in numbers.keys() & _ABSENT.keys() - set(chunk.columns):
            numbers[name] = np.append(numbers[name], np.full(len(chunk), _ABSENT[name]))
        for name in texts.keys() - set(chunk.columns):
            texts[name].append(_no_text(name, len(chunk)))
    if len({part.dtype == np.int64 for part in texts["obs_id"]}) > 1:
        texts["obs_id"] = [part.astype(TEXT) for part in texts["obs_id"]]
    columns = numbers | {name: pd.concat(texts.pop(name), ignore_index=True).array for name in list(texts)}
    return pd.DataFrame({name: columns[name] for name in names}, index=pd.Index(numbers["place"]), copy=False)


def _no_text(name: str, length: int) -> pd.Series:
    return pd.Series(None if name == "known_name" else "", index=range(length), dtype=TEXT)


def _with_one_name_each(table: pd.DataFrame) -> pd.DataFrame:
    """Rows under a provisional designation take the object's number, if another row gives both."""
    if not {"name", "permID", "provID"} <= set(table):
        return table
    both = table[(table["name"] == table["permID"]) & (table["permID"] != "") & (table["provID"] != "")]
    numbers = table["name"].map(dict(zip(both["provID"], both["permID"]))).astype(TEXT)
    return table.assign(name=numbers.fillna(table["name"]))
