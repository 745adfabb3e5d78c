"""Writes tables, in the format that the file's name asks for. A file appears whole or not at all."""

import gzip
import os
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from thor_stream.errors import InputError
from thor_stream.files import guard_output, not_ours, replacing

TABLE_ENDINGS = (".csv", ".csv.gz", ".tsv", ".tsv.gz", ".parquet", ".pq")
_CHUNK_ROWS = 100_000  # so that a large table is not copied whole
_FORMULA = r"^\s*[=+@-]"
_HARMLESS = r"^(-\d+|[+-]\d\d[ :]\d\d[ :]\d\d(\.\d+)?)$"  # a negative id, or a declination
# Columns that tell our orbits, linkages, ephemerides and leads from a user's own table, whichever options wrote them.
_OUR_TABLES = (
    {"orbit_id", "n_nights", "significance"},
    {"orbit_id", "obs_id", "residual_ra_arcsec", "linked_by"},
    {"orbit_id", "sun_distance_au", "elongation_deg"},
    {"lead_id", "p_real", "p_near_earth"},
    {"lead_id", "obs_id", "sigma_ra_arcsec"},
    {"lead_id", "orbit_id", "mjd_tdb"},
)


def table_ending(path: Path | str) -> str:
    """The ending that selects the format. Call it before long work, to fail early."""
    ending = next((ending for ending in TABLE_ENDINGS if str(path).lower().endswith(ending)), None)
    if ending is None:
        raise InputError(f"{path}: the name does not say which format to write. End it in .csv, .tsv or .parquet.")
    return ending


@contextmanager
def atomic_file(path: Path | str, marks: Iterable[bytes] = ()) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once it is complete and on disk. `marks` are for `guard_output`."""
    guard_output(path, marks=marks)
    with replacing(Path(path)) as partial, open(partial, "wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def guard_table(path: Path | str, *, reads: Iterable[Path | str | None] = (), columns: Iterable[str] = ()) -> None:
    """`guard_output` for a table. A file is ours to replace if it has just these `columns`, or is one of our tables."""
    guard_output(path, reads=reads)
    ending = table_ending(path)
    if os.path.isfile(path) and os.path.getsize(path):
        names = _column_names(Path(path), ending)
        if not names or (names != list(columns) and not any(set(names) >= marks for marks in _OUR_TABLES)):
            raise not_ours(path)


def _column_names(path: Path, ending: str) -> list[str]:
    try:
        if ending in (".parquet", ".pq"):
            return pyarrow.parquet.read_schema(path).names
        with gzip.open(path) if ending.endswith(".gz") else open(path, "rb") as file:
            return re.split("[,\t]", file.readline(100_000).decode().rstrip("\r\n"))
    except (OSError, EOFError, ValueError, zlib.error, pa.ArrowException):
        return []


def write_table(table: pd.DataFrame, path: Path | str) -> None:
    """Write CSV, TSV (either may end in .gz) or Parquet. Floats keep every digit, and NaN is an empty cell."""
    starts = range(0, max(len(table), 1), _CHUNK_ROWS)
    write_table_chunks((table.iloc[start : start + _CHUNK_ROWS] for start in starts), path)


def write_table_chunks(chunks: Iterable[pd.DataFrame], path: Path | str) -> int:
    """Write one or more chunks with the same columns and types as one table, and count its rows."""
    ending = table_ending(path)
    tables: Iterator[pa.Table] = map(_to_arrow, chunks)
    first = next(tables)
    guard_table(path, columns=first.column_names)
    tables = chain([first], tables)
    with atomic_file(path) as file:
        if ending in (".parquet", ".pq"):
            return _write_parquet(tables, file)
        separator = "\t" if ending.startswith(".tsv") else ","
        if not ending.endswith(".gz"):
            return _write_text(tables, file, separator)
        with gzip.GzipFile("", "wb", compresslevel=4, fileobj=file, mtime=0) as packed:
            return _write_text(tables, packed, separator)


def _to_arrow(table: pd.DataFrame) -> pa.Table:
    # A column of objects may mix numbered orbits with named ones.
    mixed = {name: "string" for name, kind in table.dtypes.items() if kind in (object, "category")}
    return pa.Table.from_pandas(table.astype(mixed), preserve_index=False).replace_schema_metadata()


def _write_parquet(tables: Iterator[pa.Table], file: BinaryIO) -> int:
    first, rows = next(tables), 0
    with pyarrow.parquet.ParquetWriter(file, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table.cast(first.schema))
            rows += len(table)
    return rows


def _write_text(tables: Iterator[pa.Table], file: Any, separator: str) -> int:
    first, rows = next(tables), 0
    file.write(f"{separator.join(first.column_names)}\n".encode())
    for table in chain([first], tables):
        needs_quotes = False
        for i, column in enumerate(table.columns):
            if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
                distinct = column.unique()
                if pc.any(pc.match_substring_regex(distinct, _FORMULA)).as_py():
                    table = table.set_column(i, table.column_names[i], _never_a_formula(column))
                needs_quotes |= bool(pc.any(pc.match_substring_regex(distinct, f'["\r\n{separator}]')).as_py())
        style = "needed" if needs_quotes else "none"
        options = pyarrow.csv.WriteOptions(include_header=False, delimiter=separator, quoting_style=style)
        pyarrow.csv.write_csv(table, file, options)
        rows += len(table)
    return rows


def _never_a_formula(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Spreadsheets run a cell that starts with one of these signs, unless an apostrophe comes first."""
    risky = pc.and_not(pc.match_substring_regex(column, _FORMULA), pc.match_substring_regex(column, _HARMLESS))
    return pc.if_else(risky, pc.replace_substring_regex(column, r"(?s)^(.*)$", r"'\1", max_replacements=1), column)
