"""The formats that declare their units, as astropy reads them: FITS, VOTable, ECSV and IPAC."""

import io
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from thor_stream.astro.time import leap_seconds, offline
from thor_stream.errors import InputError
from thor_stream.ingest import limits
from thor_stream.ingest.tables.names import Vocabulary, tidy_unit
from thor_stream.ingest.tables.reading import Reading
from thor_stream.ingest.text import bounded_blocks, compression_of, open_bytes, open_text, rereadable

_LONGEST_STREAM_BYTES = 2**28  # of a VOTable's rows in base64, which are one element
_ARRAY_SIZE, _ROWS = re.compile(rb"""arraysize\s*=\s*["']([\dx]*)"""), re.compile(rb"""nrows\s*=\s*["'](\d+)""")


def annotated_chunks(
    path: Path, form: str, vocabulary: Vocabulary, reading: Reading, chunk_rows: int
) -> Iterator[pd.DataFrame]:
    _check_size(path, form)
    try:
        with offline():
            warnings.simplefilter("ignore")
            table = _votable(path, reading) if form == "votable" else _table(path, form)
            columns = _plain_columns(table, vocabulary, reading)
    except InputError:
        raise
    except Exception as error:  # astropy lets errors of many kinds through
        raise InputError(f"{path}: no table could be read from it ({error}). Export it again.") from None
    reading.names = list(columns)
    for name in filter(vocabulary.knows, columns):
        if (kind := np.asarray(columns[name][:0]).dtype).kind in "SU":
            limits.check_cell(path, name, kind.itemsize // (4 if kind.kind == "U" else 1))
    for first in range(0, max(len(table), 1), chunk_rows):
        rows = slice(first, min(first + chunk_rows, len(table)))
        chunk = {name: _series(column[rows]) for name, column in columns.items() if vocabulary.knows(name)}
        yield pd.DataFrame(chunk, index=range(rows.stop - first)).set_axis(pd.RangeIndex(first + 1, rows.stop + 1))


def _check_size(path: Path, form: str) -> None:
    """astropy holds a table whole, unless it can map a FITS file. So the file is measured first, as a stream."""
    if form == "fits" and not compression_of(path):
        return
    unbroken, longest = 0, limits.LINE_BYTES
    for block in bounded_blocks(path, by_lines=form.startswith("ascii")):
        if form == "votable":
            longest = _LONGEST_STREAM_BYTES if b"STREAM" in block else longest
            unbroken = len(block) - block.rfind(b"<") if b"<" in block else unbroken + len(block)
            if unbroken > longest:
                raise limits.over_limit(path, f"an element is longer than {longest:,} bytes", "Save it as Parquet")


def _check_declared_sizes(path: Path, content: bytes) -> None:
    """A VOTable's header says how much room to make for its rows, and astropy believes it."""
    if b"<!ENTITY" in content:
        raise InputError(f"{path} declares XML entities, which a VOTable has none of. Export it again.")
    limits.check_columns(path, content.count(b"<FIELD "))
    sizes = [math.prod(map(float, re.findall(rb"\d+", size))) for size in _ARRAY_SIZE.findall(content)]
    rows = max(content.count(b"<TR"), *map(float, _ROWS.findall(content)), 512)
    limits.check_expansion(path, rows * (8 + 4 * sum(sizes)), len(content))


def _table(path: Path, form: str) -> Any:
    from astropy.table import Table

    if form == "fits":
        with rereadable(path) as place:
            return Table.read(place, format=form, memmap=not compression_of(path), astropy_native=True)
    with open_text(path) as file:
        lines = [line.rstrip("\n") for line in file if line.strip()]
    # Each cell of a column gets the room of its longest.
    limits.check_expansion(
        path, 4 * len(lines) * max(len(line) for line in lines if line[0] not in "#\\"), sum(map(len, lines)) // 10
    )
    return Table.read(lines, format=form)


def _votable(path: Path, reading: Reading) -> Any:
    from astropy.io import votable

    with open_bytes(path) as file:
        content = file.read()
    if b"<STREAM" in content and any(b"href" in part.partition(b">")[0] for part in content.split(b"<STREAM")[1:]):
        raise InputError(f"{path} only points to its rows, and nothing is downloaded. Save it with the rows inside.")
    _check_declared_sizes(path, content)
    document = votable.parse(io.BytesIO(content), verify="ignore")
    first, *others = document.iter_tables()
    reading.count("Further tables in the file, passed over", len(others))
    if any(info.name == "QUERY_STATUS" and info.value == "OVERFLOW" for info in document.iter_info()):
        reading.note("The service cut this result short (OVERFLOW), so rows are missing.")
    table = first.to_table(use_names_over_ids=True)
    systems = {system.ID: system for system in document.iter_timesys()}
    for field in first.fields:
        if (system := systems.get(field.ref)) and system.timescale != "UNKNOWN":
            if system.refposition in ("BARYCENTER", "HELIOCENTER"):
                raise InputError(f"{path}: {field.name} is not the time at the telescope. Give that of the exposure.")
            reading.units[field.name] = system.timescale.lower()
            if isinstance(system.timeorigin, float):
                table[field.name] = table[field.name] + system.timeorigin
    return table


def _plain_columns(table: Any, vocabulary: Vocabulary, reading: Reading) -> dict[str, Any]:
    """One-dimensional columns, with astropy's times and coordinates taken apart and all units recorded."""
    from astropy.coordinates import SkyCoord
    from astropy.time import Time

    columns = {}
    for name, column in table.columns.items():
        if isinstance(column, Time):
            # The MJD of astropy's UTC is not the clock's on a day with a leap second.
            columns[name] = column.isot if column.scale == "utc" and _on_leap_day(column) else column.mjd
            reading.units[name] = column.scale
        elif isinstance(column, SkyCoord):
            columns["ra_deg"], columns["dec_deg"] = column.icrs.ra.deg, column.icrs.dec.deg
        elif np.ndim(column) == 1:
            columns[name] = column
            unit = tidy_unit(str(getattr(column, "unit", None)))
            if (scale := vocabulary.scale_in(name)) is not None:
                if not scale and "TIMESYS" in table.meta:
                    reading.units.setdefault(name, str(table.meta["TIMESYS"]).strip().lower())
            elif unit:
                reading.units[name] = unit
    return columns


def _on_leap_day(times: Any) -> bool:
    return bool(np.isin(np.floor(times.mjd) + 1, leap_seconds()[0]).any())


def _series(column: Any) -> pd.Series:
    values = np.asarray(column)
    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8", "replace")
    series = pd.Series(values.astype(values.dtype.newbyteorder("=")))
    missing = np.asarray(getattr(column, "mask", False))
    if not missing.any():
        return series
    return (series.convert_dtypes() if values.dtype.kind in "iu" else series).mask(missing)
