"""Tells a table's format by its content, and yields its rows before any value is interpreted."""

import io
import os
import re
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path

import pandas as pd

from thor_stream.errors import InputError
from thor_stream.ingest import limits
from thor_stream.ingest.tables.ades_xml import ades_xml_chunks
from thor_stream.ingest.tables.annotated import annotated_chunks
from thor_stream.ingest.tables.delimited import SEPARATORS, find_header, text_chunks
from thor_stream.ingest.tables.json_rows import json_chunks
from thor_stream.ingest.tables.mpc import is_obs80, obs80_chunks
from thor_stream.ingest.tables.names import DETECTION_NAMES, Vocabulary
from thor_stream.ingest.tables.parquet import parquet_chunks
from thor_stream.ingest.tables.reading import Reading
from thor_stream.ingest.text import compression_of, encoding_of, long_line, open_bytes, open_text, rereadable

CHUNK_ROWS = 100_000
_HEADER_WITHIN_LINES = 300
_FORMATS = "CSV, TSV, space-separated text, Parquet, FITS, VOTable, ECSV, IPAC, JSON, ADES or MPC 80-column"
_SUFFIXES = (".csv", ".tsv", ".parquet", ".pq", ".fits", ".fit", ".ecsv", ".psv", ".obs", ".obs80", ".vot")
_NOT_READ = {
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"): "is a spreadsheet or a zip archive. Save or unpack the table as CSV",
    (b"\x28\xb5\x2f\xfd",): "is compressed with zstd. Unpack it first, or use gzip, bzip2 or xz",
    (b"\x89HDF",): "is HDF5, which is not read. Save the table as CSV or Parquet",
    (b"SQLite format 3",): "is a database, and not a table. Save the table as CSV or Parquet",
    (b"Obj\x01",): "holds alert packets, not a table. Use `thor-stream replay` for those",
}
_IPAC = re.compile(r"^\|\s*(double|float|real|int|long|char)\s*\|", re.MULTILINE)
_JSON = re.compile(r'[\[\s]*\{\s*"|\[\s*\]\s*$')


def raw_chunks(path: Path, vocabulary: Vocabulary, reading: Reading, chunk_rows: int) -> Iterator[pd.DataFrame]:
    """At least one DataFrame of the columns that the vocabulary knows, indexed by line or row."""
    with rereadable(path) as place:
        is_short = os.path.getsize(place) <= limits.CELL_CHARACTERS and not compression_of(path)
        for rows in _chunks_by_format(path, vocabulary, reading, chunk_rows):
            if not is_short:
                _check_cells(rows, reading)
            yield rows


def _check_cells(rows: pd.DataFrame, reading: Reading) -> None:
    for name, cells in rows.items():
        if isinstance(cells.array, pd.arrays.ArrowStringArray) and cells.array.nbytes > limits.CELL_CHARACTERS:
            lengths = cells.str.len().fillna(0)
            limits.check_cell(reading.place(lengths.idxmax()), name, lengths.max())


def _chunks_by_format(path: Path, vocabulary: Vocabulary, reading: Reading, chunk_rows: int) -> Iterator[pd.DataFrame]:
    with open_bytes(path) as file:
        start = file.read(512)
    if start.startswith(b"PAR1"):
        reading.note("Format: Parquet.")
        return parquet_chunks(path, vocabulary, reading, chunk_rows)
    if start.startswith(b"SIMPLE  ="):
        reading.note("Format: FITS.")
        return annotated_chunks(path, "fits", vocabulary, reading, chunk_rows)
    for marks, cause in _NOT_READ.items():
        if start.startswith(marks) or (b"Obj\x01" in marks and start[257:262] == b"ustar"):
            raise InputError(f"{path} {cause}.")
    return _from_text(path, vocabulary, reading, chunk_rows)


def frame_chunks(table: pd.DataFrame, vocabulary: Vocabulary, reading: Reading) -> Iterator[pd.DataFrame]:
    """A DataFrame as `raw_chunks` would give it. An index with a known name is one of its columns."""
    named_index = table.index.name not in table.columns and vocabulary.knows(table.index.name)
    for first in range(0, max(len(table), 1), CHUNK_ROWS):
        rows = table.iloc[first : first + CHUNK_ROWS].reset_index(drop=not named_index).rename(columns=str)
        reading.names = list(rows.columns)
        yield rows.set_axis(pd.RangeIndex(first, first + len(rows)))


def is_table(path: Path, columns: Mapping[str, str] | None = None) -> bool:
    """Whether a file in a folder is meant as a table of detections: by its name, or by a time and a position in it."""
    if re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower()).endswith(_SUFFIXES):
        return True
    vocabulary, reading = Vocabulary(DETECTION_NAMES, columns), Reading(str(path), skip_bad_rows=True)
    try:
        names = next(raw_chunks(path, vocabulary, reading, 1)).columns
        roles = vocabulary.find(names, reading.source).keys()
    except InputError:
        return False
    return roles >= {"time", "ra", "dec"} or roles >= {"time", "lon", "lat"}


def opening_lines(path: Path) -> list[str]:
    """The last may be cut short. JSON and XML can be one line of any length."""
    with open_text(path, by_lines=False) as file:
        return list(islice(io.StringIO(file.read(2 * limits.LINE_BYTES)), _HEADER_WITHIN_LINES))


def is_delimited(lines: list[str]) -> bool:
    """Whether text that opens so can only be a table with a header, or columns of fixed width."""
    opening = "".join(lines).lstrip()
    return not (opening.startswith(("<", "# %ECSV")) or _JSON.match(opening) or _IPAC.search(opening))


def _from_text(path: Path, vocabulary: Vocabulary, reading: Reading, chunk_rows: int) -> Iterator[pd.DataFrame]:
    lines = opening_lines(path)
    opening = "".join(lines).lstrip()
    if not opening and sum(map(len, lines)) <= limits.LINE_BYTES:
        raise InputError(f"{path} is empty. A table needs a header, and a row for each entry.")
    coding = encoding_of(path).removesuffix("-sig").upper()
    coding = ", ".join(filter(None, [coding, compression_of(path)]))
    for kind, form, applies in (
        ("ECSV", "ascii.ecsv", opening.startswith("# %ECSV")),
        ("VOTable", "votable", opening.startswith("<") and "VOTABLE" in opening),
        ("IPAC", "ascii.ipac", opening.startswith(("\\", "|")) and _IPAC.search(opening)),
    ):
        if applies:
            reading.note(f"Format: {kind} ({coding}).")
            return annotated_chunks(path, form, vocabulary, reading, chunk_rows)
    if opening.startswith("<") and re.search(r"<(\w+:)?ades", opening):
        reading.note(f"Format: ADES XML ({coding}).")
        return ades_xml_chunks(path, vocabulary, reading, chunk_rows)
    if _JSON.match(opening):
        reading.note(f"Format: JSON ({coding}).")
        return json_chunks(path, vocabulary, reading, chunk_rows)
    if max(map(len, lines)) > limits.LINE_BYTES:
        raise long_line(path)
    if is_obs80(lines):
        reading.note(f"Format: MPC 80-column ({coding}).")
        return obs80_chunks(path, reading, chunk_rows)
    limits.check_columns(path, max(line.count(mark) for line in lines[:1] for mark in ",\t|"))
    header = find_header(lines, vocabulary)
    if header is None or "\x00" in "".join(header.names) or (opening.startswith(("<", "{", "[")) and header.known < 3):
        raise InputError(f"{path} is not a table that can be read. Use {_FORMATS}.")
    kind = "ADES PSV" if opening.startswith("# version") else f"text separated by {SEPARATORS[header.separator]}"
    reading.note(f"Format: {kind} ({coding}), with the header on line {header.line}.")
    return text_chunks(path, header, vocabulary, reading, chunk_rows)
