"""The state of one table's reading: where its faults lie, and the notes on how it was understood."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from thor_stream.errors import InputError


@dataclass
class Reading:
    """Raw rows travel as DataFrames whose index is each row's line, or its row number where there are no lines."""

    source: str
    skip_bad_rows: bool = False
    counted_in: str = "row"
    header_line: int | None = None
    names: list[str] = field(default_factory=list)
    """Every column of the table, also those that are not read."""
    units: dict[str, str] = field(default_factory=dict)
    """The units and time scales that the file itself declares, by column."""
    bad_rows: set[Any] = field(default_factory=set)
    """Rows of the current chunk that are to be left out."""
    _notes: dict[str, int | None] = field(default_factory=dict)
    _first_fault: str = ""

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
        if not self.skip_bad_rows:
            more = f" ({rows - 1:,} more like it; --skip-bad-rows leaves such rows out.)" if rows > 1 else ""
            raise InputError(f"{self.place(row)}: {cause}{more}")
        self._first_fault = self._first_fault or f"{self.counted_in} {row}: {cause}"
        self.count(f"Bad rows left out (such as {self._first_fault})", rows)

    def refuse(self, cells: pd.Series, bad: Any, cause: Callable[[str], str]) -> None:
        """Treat the rows marked `bad` as faults. `cause` words the first, given its value."""
        bad = np.asarray(bad, dtype=bool)
        if bad.any() and self.bad_rows:
            bad = bad & ~cells.index.isin(self.bad_rows)
        if bad.any():
            first = int(bad.argmax())
            self.fault(cells.index[first], cause(_shown(cells.iloc[first])), int(bad.sum()))
            self.bad_rows.update(cells.index[bad])


def _shown(value: object) -> str:
    if isinstance(value, str):
        return repr(value[:60]) if value.strip() else "empty"
    return "empty" if pd.isna(value) is True else str(value)[:60]
