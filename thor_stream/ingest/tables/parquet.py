"""Parquet, whose records within records are laid flat: `coordinates.time.days`."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from thor_stream.errors import InputError
from thor_stream.ingest import limits
from thor_stream.ingest.tables.names import Vocabulary, key_of
from thor_stream.ingest.tables.reading import Reading
from thor_stream.ingest.text import bounded_blocks, compression_of, rereadable

_ALERT_RECORDS = ("candidate.", "diaSource.")
_MATRIX = "covariance.values"  # adam_core's list of 36 numbers, which is given the names that layup uses
_MATRIX_NAMES = [f"cov_{row}_{column}" for row in range(6) for column in range(6)]
# A null would otherwise turn a column of 19-digit ids into floats.
_TYPES = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
_TYPES |= dict.fromkeys((pa.string(), pa.large_string()), pd.StringDtype("pyarrow"))
_TEXTS = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())
_DELTA_BATCH_BYTES = 2**29


def parquet_chunks(path: Path, vocabulary: Vocabulary, reading: Reading, chunk_rows: int) -> Iterator[pd.DataFrame]:
    try:
        with _plain_file(path) as source, pq.ParquetFile(source, pre_buffer=False) as file:
            limits.check_columns(path, len(file.schema))
            empty = _flat(file.schema_arrow.empty_table())
            _read_metadata(file.schema_arrow.metadata or {}, reading)
            # Brokers keep an alert's source as a record, and repeat some of its fields outside it.
            inner = {key_of(name) for name in empty.column_names if name.startswith(_ALERT_RECORDS)}
            reading.names = [n for n in empty.column_names if n.startswith(_ALERT_RECORDS) or key_of(n) not in inner]
            wanted = [name for name in reading.names if vocabulary.knows(name) or key_of(name) == key_of(_MATRIX)]
            if not file.metadata.num_rows or not wanted:
                yield _frame(empty.select(wanted), 0, vocabulary)
                return
            done = 0
            for batch in _bounded_batches(path, source, file, wanted, chunk_rows):
                yield _frame(batch, done, vocabulary)
                done += len(batch)
    except (pa.ArrowException, OSError, KeyError) as error:
        raise InputError(f"{path}: the Parquet file is cut off or damaged ({error}). Copy it again.") from None


@contextmanager
def _plain_file(path: Path) -> Iterator[str]:
    with rereadable(path) as place:
        if not compression_of(path):
            yield place
            return
        with tempfile.NamedTemporaryFile(prefix="thor-stream-") as unpacked:
            unpacked.writelines(bounded_blocks(path))
            unpacked.flush()
            yield unpacked.name


def _bounded_batches(
    path: Path, source: str, file: pq.ParquetFile, wanted: list[str], chunk_rows: int
) -> Iterator[pa.Table]:
    """Parquet stores a repeated value once, so what the rows would take is measured before they are spelled out."""
    leaves = [file.schema.column(i).path for i in range(len(file.schema))]
    read = [i for i, leaf in enumerate(leaves) if leaf in wanted or leaf.partition(".list.")[0] in wanted]
    parts = [file.metadata.row_group(group).column(i) for group in range(file.num_row_groups) for i in read]
    size_bytes, packed_bytes = (
        sum(part.total_uncompressed_size + 8 * part.num_values for part in parts),
        os.path.getsize(source),
    )
    limits.check_expansion(path, size_bytes, packed_bytes)
    texts = [part for part in parts if part.physical_type == "BYTE_ARRAY"]
    delta = [part for part in texts if any(encoding.startswith("DELTA") for encoding in part.encodings)]
    if delta:  # Arrow cannot keep these as dictionaries. No value is longer than its column.
        chunk_rows = max(1, min(chunk_rows, _DELTA_BATCH_BYTES // max(part.total_uncompressed_size for part in delta)))
    kept = {part.path_in_schema for part in texts} - {part.path_in_schema for part in delta}
    with pq.ParquetFile(source, metadata=file.metadata, pre_buffer=False, read_dictionary=list(kept)) as reader:
        for batch in reader.iter_batches(chunk_rows, columns=wanted, use_threads=False):
            table = _flat(pa.Table.from_batches([batch]))
            for i, (name, cells) in enumerate(zip(table.column_names, table.columns)):
                if pa.types.is_dictionary(cells.type) and cells.type.value_type in _TEXTS:
                    coded = cells.combine_chunks()
                    lengths = pc.binary_length(coded.dictionary).take(coded.indices)
                    limits.check_cell(path, name, pc.max(lengths).as_py() or 0)
                    size_bytes += pc.sum(lengths).as_py() or 0
                    limits.check_expansion(path, size_bytes, packed_bytes)
                    table = table.set_column(i, name, coded.dictionary_decode())
            yield table


def _read_metadata(metadata: dict[bytes, bytes], reading: Reading) -> None:
    """THOR and adam_core keep a time's scale, and the frame, beside the columns."""
    for key, value in metadata.items():
        name = key.decode(errors="replace")
        if name.endswith(".scale"):
            reading.units[name.removesuffix("scale") + "days"] = value.decode(errors="replace").lower()
        elif key_of(name) == "frame":
            reading.frame = value.decode(errors="replace").lower()


def _flat(table: pa.Table) -> pa.Table:
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return table


def _frame(table: pa.Table, rows_before: int, vocabulary: Vocabulary) -> pd.DataFrame:
    matrices = [name for name in table.column_names if key_of(name) == key_of(_MATRIX)]
    frame = table.drop_columns(matrices).to_pandas(ignore_metadata=True, types_mapper=_TYPES.get, use_threads=False)
    if matrices and len(table):
        lists = table[matrices[0]]
        whole = pc.equal(pc.list_value_length(lists), len(_MATRIX_NAMES)).fill_null(False)
        elements = np.full((len(table), len(_MATRIX_NAMES)), np.nan)
        elements[whole.to_numpy()] = pc.list_flatten(lists.filter(whole)).to_numpy().reshape(-1, len(_MATRIX_NAMES))
        frame = frame.assign(
            **{name: cells for name, cells in zip(_MATRIX_NAMES, elements.T) if vocabulary.knows(name)}
        )
    return frame.set_axis(pd.RangeIndex(rows_before + 1, rows_before + 1 + len(frame)))
