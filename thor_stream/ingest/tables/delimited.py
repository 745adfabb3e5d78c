"""Delimited text: CSV, TSV, space-separated columns and ADES PSV."""

import csv
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from thor_stream.errors import InputError
from thor_stream.ingest.tables.names import Vocabulary
from thor_stream.ingest.tables.reading import Reading
from thor_stream.ingest.tables.values import TEXT
from thor_stream.ingest.text import open_text

SEPARATORS = {",": "commas", "\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces"}

_NO_DATA = re.compile(r"[\s,;|\"`=+:\x1a\x00-]*$|\s*\"?[#!]")  # blank rows, rules and comments
_SPACED_TIME = re.compile(r"(\d{4}-\d\d-\d\d) (\d\d:)")
_SPACED_POSITION = re.compile(
    r"(?<!\S)(\d\d?) (\d\d) (\d\d(?:\.\d*)?) ([+\u2212-]?\d\d?) (\d\d) (\d\d(?:\.\d*)?)(?!\S)"
)


class Header(NamedTuple):
    line: int
    separator: str
    names: list[str]
    known: int  # how many of the names are recognised


def find_header(lines: Iterable[str], vocabulary: Vocabulary) -> Header | None:
    """The line and separator that give the most known names. Whatever stands above it is a title."""
    candidates = [
        (_header_of(number, line, separator, vocabulary), line.lstrip().startswith("#"))
        for number, line in enumerate(lines, start=1)
        for separator in SEPARATORS
        if separator in line.strip()
    ]
    # A header may be commented out, but a comment that lists the columns yields to a real header below it.
    real = [header for header, commented in candidates if not commented and header.known >= 3]
    if real:
        return next(header for header in real if _is_like(header, max(real, key=lambda header: header.known)))
    return max((header for header, _ in candidates), key=lambda h: (h.known, len(h.names) * h.known), default=None)


def _is_like(header: Header, best: Header) -> bool:
    """ADES may have several blocks, each with its own columns."""
    return header is best or (header.separator == best.separator == "|" and header.line < best.line)


def _header_of(number: int, line: str, separator: str, vocabulary: Vocabulary) -> Header:
    try:
        names = [name.strip() for name in _split(line.lstrip("#\ufeff ").rstrip("\n"), separator)]
    except csv.Error:
        names = []
    while names and not names[-1]:
        names.pop()
    return Header(number, separator, names, sum(map(vocabulary.knows, names)))


def _split(line: str, separator: str) -> list[str]:
    return next(_reader([" ".join(line.split()) if separator == " " else line], separator), [])


def _reader(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    quoting = csv.QUOTE_NONE if separator == "|" else csv.QUOTE_MINIMAL
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, quoting=quoting)  # type: ignore[arg-type]


class _Lines:
    """Feeds the CSV parser the lines that hold data, and keeps their numbers."""

    def __init__(self, file: Iterable[str], header: Header) -> None:
        self.file, self.header = file, header
        self.row_start = 0  # the line on which the row being parsed began; 0 between rows
        self.last = 0
        self.after_gap = False

    def __iter__(self) -> Iterator[str]:
        spaced = self.header.separator == " "
        for line in self.file:
            self.last += 1
            if self.last <= self.header.line:
                continue
            if not self.row_start:
                if not line[0].isalnum() and _NO_DATA.match(line):
                    self.after_gap = True
                    continue
                self.row_start = self.last
            yield " ".join(line.split()) if spaced else line


def text_chunks(
    path: Path, header: Header, vocabulary: Vocabulary, reading: Reading, chunk_rows: int
) -> Iterator[pd.DataFrame]:
    """The recognised columns as text, indexed by line."""
    reading.counted_in, reading.header_line, reading.names = "line", header.line, header.names
    rows: list[list[str]] = []
    numbers: list[int] = []
    for number, row in _rows(path, header, vocabulary, reading):
        if isinstance(row, Header) or len(rows) == chunk_rows:
            yield _frame(rows, numbers, header.names, vocabulary)
            rows, numbers = [], []
        if isinstance(row, Header):
            header = row
        else:
            rows.append(row)
            numbers.append(number)
    yield _frame(rows, numbers, header.names, vocabulary)


def _rows(
    path: Path, header: Header, vocabulary: Vocabulary, reading: Reading
) -> Iterator[tuple[int, list[str] | Header]]:
    """Rows of the header's width, and any later header, as in ADES blocks or files joined end to end."""
    with open_text(path) as file:
        lines = _Lines(file, header)
        try:
            for row in _reader(lines, header.separator):
                number, lines.row_start = lines.row_start, 0
                after_gap, lines.after_gap = lines.after_gap, False
                if after_gap or (row[0].strip("\ufeff ") == header.names[0] and header.names[0]):
                    later = _header_of(number, header.separator.join(row), header.separator, vocabulary)
                    if later.known >= 3:
                        header = later
                        yield number, header
                        continue
                if lines.last > number:
                    _check_quotes(row, number, header, reading)
                if len(row) == len(header.names) or _mend(row, number, header, reading):
                    yield number, row
        except csv.Error as error:
            raise InputError(f"{reading.place(lines.row_start)}: {error}. Is a quotation mark left open?") from None


def _check_quotes(row: list[str], number: int, header: Header, reading: Reading) -> None:
    """A cell may span lines, but one that has swallowed whole rows began with a stray quotation mark."""
    least = len(header.names) - 1
    if header.separator == " " or any(
        line.count(header.separator) >= least for cell in row for line in cell.split("\n")[1:]
    ):
        raise InputError(f"{reading.place(number)}: a quotation mark is opened and not closed. Remove or close it.")


def _mend(row: list[str], number: int, header: Header, reading: Reading) -> bool:
    """Fit a row to the header where that is beyond doubt. A short row may have lost any of its cells."""
    width = len(header.names)
    if header.separator == " " and len(row) > width:
        joined = _SPACED_TIME.sub(r"\1T\2", " ".join(row))
        row[:] = _SPACED_POSITION.sub(r"\1:\2:\3 \4:\5:\6", joined).split()
    while len(row) > width and not row[-1].strip():
        row.pop()
    if len(row) == width:
        return True
    hint = "Is it cut off, or not a row of the table? A line that starts with # is skipped."
    if len(row) > width:
        hint = "Put quotation marks around any value that holds the separator, such as a decimal comma."
    reading.fault(number, f"the header on line {header.line} has {width} columns, but this row has {len(row)}. {hint}")
    return False


def _frame(rows: list[list[str]], numbers: list[int], names: list[str], vocabulary: Vocabulary) -> pd.DataFrame:
    wanted = [i for i, name in enumerate(names) if vocabulary.knows(name)]
    frame = pd.DataFrame({i: pd.array([row[i] for row in rows], dtype=TEXT) for i in wanted}, index=numbers)
    return frame.set_axis([names[i] for i in wanted], axis="columns")
