"""The state of one table's reading: where its faults lie, and the notes on how it was understood."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from thor_stream.errors import InputError
from thor_stream.ingest import limits

TEXT = "string[pyarrow]"
CHUNK_CHARACTERS = 2**25  # A chunk of very long rows has fewer of them.

Rows = Iterator[tuple[int, Mapping[str, str]]]
"""Each row's line or number, and its cells by name."""


@dataclass
class Reading:
    """Raw rows travel as DataFrames whose index is each row's line, or its row number where there are no lines."""

    source: str
    skip_bad_rows: bool = False
    on_fault: Callable[[str], None] | None = None
    """Told of each unusable row, which is then left out."""
    skip_advice: str = ""
    """How the caller's user can go on past such rows."""
    is_of_many_files: bool = False
    """The rows of small files, read as one. After any fault they are read again one by one."""
    counted_in: str = "row"
    header_line: int | None = None
    names: list[str] = field(default_factory=list)
    """Every column of the table, also those that are not read."""
    units: dict[str, str] = field(default_factory=dict)
    """The units and time scales that the file itself declares, by column."""
    frame: str = ""
    """The frame of its coordinates, if it declares one."""
    decided: set[str] = field(default_factory=set)
    """What earlier chunks have shown of the whole table."""
    bad_rows: set[Any] = field(default_factory=set)
    """Rows of the current chunk that are to be left out."""
    examples: dict[str, str] = field(default_factory=dict)
    """The first case of each thing that is counted with an example."""
    _notes: dict[str, int | None] = field(default_factory=dict)

    def place(self, row: object = None) -> str:
        return self.source if row is None else f"{self.source}, {self.counted_in} {row}"

    @property
    def header(self) -> str:
        return self.place(self.header_line)

    def note(self, text: str) -> None:
        self._notes.setdefault(text)

    def count(self, text: str, rows: int) -> None:
        if rows:
            self._notes[text] = (self._notes.get(text) or 0) + int(rows)

    @property
    def notes(self) -> list[str]:
        return [text if rows is None else f"{text}: {rows:,}." for text, rows in self._notes.items()]

    def fault(self, row: object, cause: str, rows: int = 1) -> None:
        """Stop at an unusable row, or count it if the user asked to go on."""
        if self.on_fault:
            return self.on_fault(f"{self.place(row)}: {cause}")
        if not self.skip_bad_rows:
            more = f" ({rows - 1:,} more like it{self.skip_advice}.)" if rows > 1 else ""
            raise InputError(f"{self.place(row)}: {cause}{more}")
        example = self.examples.setdefault("fault", f"{self.counted_in} {row}: {cause}")
        self.count(f"Bad rows left out (such as {example})", rows)

    def good_rows(self, table: Any) -> Any:
        return table[~table.index.isin(self.bad_rows)] if self.bad_rows else table

    def pass_over(self, cells: pd.Series, unusable: np.ndarray, reason: str) -> None:
        """Leave out rows that are sound, but of no use."""
        self.count(reason, unusable.sum())
        self.bad_rows.update(cells.index[unusable])

    def refuse(self, cells: pd.Series, bad: Any, cause: Callable[[str], str]) -> None:
        """Treat the rows marked `bad` as faults. `cause` words the first, given its value."""
        bad = np.asarray(bad, dtype=bool)
        if bad.any() and self.bad_rows:
            bad = bad & ~cells.index.isin(self.bad_rows)
        if bad.any():
            for row in np.flatnonzero(bad) if self.on_fault else [bad.argmax()]:
                self.fault(cells.index[row], cause(_shown(cells.iloc[row])), int(bad.sum()))
            self.bad_rows.update(cells.index[bad])


def chunks_of(rows: Rows, chunk_rows: int, reading: Reading, names: Sequence[str] = ()) -> Iterator[pd.DataFrame]:
    """At least one DataFrame of text. It has the columns `names`, and any others that its rows have."""
    while True:
        chunk, characters = {}, 0
        for number, row in islice(rows, chunk_rows):
            chunk[number], size = row, sum(map(len, row.values()))
            if size > limits.CELL_CHARACTERS:
                for name, cell in row.items():
                    limits.check_cell(reading.place(number), name, len(cell))
            if (characters := characters + size) > CHUNK_CHARACTERS:
                break
        present = dict.fromkeys(chain(names, *chunk.values()))
        limits.check_columns(reading.source, len(present), limits.READ_COLUMNS)
        cells = {name: pd.array([row.get(name) for row in chunk.values()], dtype=TEXT) for name in present}
        yield pd.DataFrame(cells, index=pd.Index(list(chunk), dtype="int64"))
        if len(chunk) < chunk_rows and characters <= CHUNK_CHARACTERS:
            return


def _shown(value: object) -> str:
    if isinstance(value, str):
        return repr(value[:60]) if value.strip() else "empty"
    return "empty" if pd.isna(value) is True else str(value)[:60]
