"""Tells a table's format by its content, and yields its rows before any value is interpreted."""

import io
import warnings
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from thor_stream.errors import InputError
from thor_stream.ingest.tables import mpc
from thor_stream.ingest.tables.delimited import SEPARATORS, find_header, text_chunks
from thor_stream.ingest.tables.names import DETECTION_NAMES, Vocabulary, key_of
from thor_stream.ingest.tables.reading import Reading
from thor_stream.ingest.text import compression_of, encoding_of, open_bytes, open_text

_SUFFIXES = (".csv", ".tsv", ".parquet", ".pq", ".fits", ".fit", ".ecsv", ".psv", ".obs")
HEADER_WITHIN_LINES = 300
LONGEST_LINE = 100_000
_FORMATS = "CSV, TSV, space-separated text, Parquet, FITS, ECSV, ADES or MPC 80-column"


def raw_chunks(path: Path, vocabulary: Vocabulary, reading: Reading, chunk_rows: int) -> Iterator[pd.DataFrame]:
    """At least one DataFrame of the columns that the vocabulary knows, indexed by line or row."""
    with open_bytes(path) as file:
        start = file.read(512)
    if start.startswith(b"PAR1"):
        reading.note("Format: Parquet.")
        return _parquet_chunks(path, vocabulary, reading, chunk_rows)
    if start.startswith(b"SIMPLE  ="):
        reading.note("Format: FITS.")
        return _astropy_chunks(_astropy_table(path, "fits"), vocabulary, reading, chunk_rows)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a spreadsheet or a zip archive. Save or unpack the table as CSV.")
    if start.startswith(b"Obj\x01") or start[257:262] == b"ustar":
        raise InputError(f"{path} holds alert packets, not a table. Use `thor-stream replay` for those.")
    return _from_text(path, vocabulary, reading, chunk_rows)


def is_table(path: Path, columns: Mapping[str, str] | None = None) -> bool:
    """Whether a file in a folder is meant as a table of detections: by its name, or by a time and a position in it."""
    if path.name.lower().removesuffix(".gz").endswith(_SUFFIXES):
        return True
    try:
        return len(next(raw_chunks(path, Vocabulary(DETECTION_NAMES, columns), Reading(str(path)), 1)).columns) >= 3
    except InputError:
        return False


def _from_text(path: Path, vocabulary: Vocabulary, reading: Reading, chunk_rows: int) -> Iterator[pd.DataFrame]:
    with open_text(path) as file:
        lines = list(islice(iter(lambda: file.readline(LONGEST_LINE), ""), HEADER_WITHIN_LINES))
    opening = "".join(lines).lstrip()
    if not opening:
        raise InputError(f"{path} is empty. A table needs a header, and a row for each entry.")
    coding = encoding_of(path).removesuffix("-sig").upper()
    coding = ", ".join(filter(None, [coding, compression_of(path)]))
    if opening.startswith("# %ECSV"):
        reading.note(f"Format: ECSV ({coding}).")
        return _astropy_chunks(_astropy_table(path, "ascii.ecsv"), vocabulary, reading, chunk_rows)
    if opening.startswith("<") and "<ades" in opening:
        reading.note(f"Format: ADES XML ({coding}).")
        return mpc.ades_xml_chunks(path, reading, chunk_rows)
    if mpc.is_obs80(lines):
        reading.note(f"Format: MPC 80-column ({coding}).")
        return mpc.obs80_chunks(path, reading, chunk_rows)
    header = find_header(lines, vocabulary)
    if header is None or "\x00" in "".join(header.names) or opening.startswith(("<", "{", "[")):
        raise InputError(f"{path} is not a table that can be read. Use {_FORMATS}.")
    kind = "ADES PSV" if opening.startswith("# version") else f"text separated by {SEPARATORS[header.separator]}"
    reading.note(f"Format: {kind} ({coding}), with the header on line {header.line}.")
    return text_chunks(path, header, vocabulary, reading, chunk_rows)


def _parquet_chunks(path: Path, vocabulary: Vocabulary, reading: Reading, chunk_rows: int) -> Iterator[pd.DataFrame]:
    source: Any = path
    if compression_of(path):
        with open_bytes(path) as packed:
            source = io.BytesIO(packed.read())
    try:
        with pq.ParquetFile(source) as file:
            # Brokers keep ZTF's `candidate` as a nested column, and repeat `candid` outside it.
            empty = file.schema_arrow.empty_table().flatten()
            nested = {key_of(name) for name in empty.column_names if name.startswith("candidate.")}
            reading.names = [n for n in empty.column_names if n.startswith("candidate.") or key_of(n) not in nested]
            wanted = [name for name in reading.names if vocabulary.knows(name)]
            if not file.metadata.num_rows or not wanted:
                yield _from_arrow(empty.select(wanted), 0)
                return
            done = 0
            for batch in file.iter_batches(chunk_rows, columns=wanted):
                yield _from_arrow(pa.Table.from_batches([batch]).flatten(), done)
                done += len(batch)
    except (pa.ArrowException, OSError, KeyError) as error:
        raise InputError(f"{path}: the Parquet file is cut off or damaged ({error}). Copy it again.") from None


def _from_arrow(table: pa.Table, rows_before: int) -> pd.DataFrame:
    # A null would otherwise turn a column of 19-digit ids into floats.
    kinds = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    frame = table.to_pandas(ignore_metadata=True, types_mapper=kinds.get)
    return frame.set_axis(pd.RangeIndex(rows_before + 1, rows_before + 1 + len(frame)))


def _astropy_table(path: Path, form: str) -> Any:
    from astropy.table import Table

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if form == "fits":
                return Table.read(path, format=form, memmap=not compression_of(path), astropy_native=True)
            with open_text(path) as file:
                return Table.read([line.rstrip("\n") for line in file if line.strip()], format=form)
    except InputError:
        raise
    except Exception as error:  # astropy lets errors of many kinds through
        raise InputError(f"{path}: no table could be read from it ({error}). Export it again.") from None


def _astropy_chunks(table: Any, vocabulary: Vocabulary, reading: Reading, chunk_rows: int) -> Iterator[pd.DataFrame]:
    columns = _plain_columns(table, reading)
    reading.names = list(columns)
    for first in range(0, max(len(table), 1), chunk_rows):
        rows = slice(first, min(first + chunk_rows, len(table)))
        chunk = {name: _series(column[rows]) for name, column in columns.items() if vocabulary.knows(name)}
        yield pd.DataFrame(chunk, index=range(rows.stop - first)).set_axis(pd.RangeIndex(first + 1, rows.stop + 1))


def _plain_columns(table: Any, reading: Reading) -> dict[str, Any]:
    """One-dimensional columns, with astropy's times and coordinates taken apart and all units recorded."""
    from astropy.coordinates import SkyCoord
    from astropy.time import Time

    columns = {}
    for name, column in table.columns.items():
        if isinstance(column, Time):
            columns[name], reading.units[name] = column.mjd, column.scale
        elif isinstance(column, SkyCoord):
            columns["ra_deg"], columns["dec_deg"] = column.icrs.ra.deg, column.icrs.dec.deg
        elif np.ndim(column) == 1:
            columns[name] = column
            if key_of(name) in DETECTION_NAMES["time"]:
                if not DETECTION_NAMES["time"][key_of(name)] and "TIMESYS" in table.meta:
                    reading.units[name] = str(table.meta["TIMESYS"]).strip().lower()
            elif getattr(column, "unit", None):
                reading.units[name] = str(column.unit).lower().replace("degrees", "deg").replace("degree", "deg")
    return columns


def _series(column: Any) -> pd.Series:
    values = np.asarray(column)
    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8", "replace")
    series = pd.Series(values.astype(values.dtype.newbyteorder("=")))
    missing = np.asarray(getattr(column, "mask", False))
    if not missing.any():
        return series
    return (series.convert_dtypes() if values.dtype.kind in "iu" else series).mask(missing)
