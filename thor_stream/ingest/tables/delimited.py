"""Delimited text: CSV, TSV, space-separated columns and ADES PSV."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from thor_stream.errors import InputError
from thor_stream.ingest import limits
from thor_stream.ingest.tables.context import PsvContext
from thor_stream.ingest.tables.names import Vocabulary, tidy_unit, unit_in_name
from thor_stream.ingest.tables.reading import CHUNK_CHARACTERS, TEXT, Reading
from thor_stream.ingest.text import open_text

SEPARATORS = {",": "commas", "\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces"}

_LONGEST_CELL_LINES = 1000
_LINES_THAT_SHOW_IDS = 300
_MOST_MARKS = 10 * limits.COLUMNS  # Spaces that align columns come in runs.
_UNITS = ("deg", "rad", "hours", "arcsec", "mas", "mag", "au", "au/d", "km", "km/s")
_BLANK = re.compile(r"[\s,;|\"`=+:\x1a\x00-]*$|-+ end -+\s*$")  # empty rows, rules, and Astrometrica's last line
_MARKED = re.compile(r'\s*"?([#!])( *)')
_NUMERIC = re.compile(r"\s*[+\u2212-]?\.?\d")
_SPACED_TIME = re.compile(r"(\d{4}-\d\d-\d\d) (\d\d:)")
_SPACED_POSITION = re.compile(
    r"(?<!\S)(\d\d?) (\d\d) (\d\d(?:\.\d*)?) ([+\u2212-]?\d\d?) (\d\d) (\d\d(?:\.\d*)?)(?!\S)"
)


class Header(NamedTuple):
    line: int
    separator: str
    names: list[str]
    known: int  # how many of the names are recognised


def find_header(lines: list[str], vocabulary: Vocabulary) -> Header | None:
    """The first line of known names that has a row below it, or else the one with most. Above it is a title."""
    candidates = []
    for number, line in enumerate(lines, start=1):
        spaced = line.strip().replace("\t", "\t ")
        headers = [
            _header_of(number, line, mark, vocabulary) for mark in SEPARATORS if 0 < spaced.count(mark) < _MOST_MARKS
        ]
        if not (header := max(headers, key=_likeness, default=None)):
            continue
        # A header may be commented out, but a comment that lists the columns yields to a real header below it.
        is_real = header.known >= 3 and not line.lstrip().startswith("#")
        below = next((later for later in lines[number:] if not _BLANK.match(later)), "")
        if header.known >= 3 and _is_like_a_row(below, header):
            return header
        candidates.append((is_real, _likeness(header), -number, header))
    return max(candidates)[-1] if candidates else None


def _likeness(header: Header) -> tuple[int, bool, int]:
    """Tabs that leave gaps among the names only align the columns, as spaces would."""
    return header.known, all(header.names[1:]), len(header.names) * header.known


def _is_like_a_row(line: str, header: Header) -> bool:
    try:
        cells = _split(line.rstrip("\n"), header.separator)
    except csv.Error:
        return False
    numeric = sum(bool(_NUMERIC.match(cell)) for cell in cells)
    return len(cells) >= len(header.names) and numeric >= 3 and not line.startswith("# ")


def _header_of(number: int, line: str, separator: str, vocabulary: Vocabulary) -> Header:
    try:
        names = [name.strip() for name in _split(line.lstrip("#!\ufeff ").rstrip("\n"), separator)]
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


def text_chunks(
    path: Path, header: Header, vocabulary: Vocabulary, reading: Reading, chunk_rows: int
) -> Iterator[pd.DataFrame]:
    """The recognised columns as text, indexed by line."""
    reading.counted_in, reading.header_line, reading.names = "line", header.line, header.names
    limits.check_columns(reading.header, len(header.names))
    limits.check_columns(reading.header, header.known, limits.READ_COLUMNS)
    parser, first, rows = _Parser(header, vocabulary, reading), header.line + 1, 0
    with open_text(path) as file:
        for line in islice(file, header.line):
            parser.context.take(line)
        parser.context.start_block()
        while True:
            lines = _next_lines(file, chunk_rows)
            text = "".join(lines)
            if text.count('"') % 2:  # The block may end inside a cell.
                room = limits.LINE_BYTES
                for line in islice(file, _LONGEST_CELL_LINES):
                    lines.append(line)
                    if line.count('"') % 2 or (room := room - len(line)) < 0:
                        break
                text = "".join(lines)
            if not lines and first > header.line + 1:
                return
            if first == header.line + 1:
                parser.learn_ids(lines[:_LINES_THAT_SHOW_IDS])
                if lines and _takes_units(lines[0], header, vocabulary, reading):
                    lines[0] = "\n"
                    text = "".join(lines)
            plain = _plain_frame(text, len(lines), first, parser.header, vocabulary)
            for frame in parser.frames(lines, first) if plain is None else [parser.in_context(plain)]:
                rows += len(frame)
                yield frame
            first += len(lines) or 1
            limits.check_idle_lines(path, first, rows)


def _next_lines(file: Iterator[str], most: int) -> list[str]:
    lines, room = list[str](), CHUNK_CHARACTERS
    while room > 0 and (more := list(islice(file, min(most - len(lines), 64)))):
        lines += more
        room -= sum(map(len, more))
    return lines


def _takes_units(line: str, header: Header, vocabulary: Vocabulary, reading: Reading) -> bool:
    """Notes the units, if the line below the header gives them, as THOR's and VizieR's tables do."""
    try:
        cells = _split(line.rstrip("\n"), header.separator)
    except csv.Error:
        return False
    units = [tidy_unit(cell) for cell in cells]
    if len(cells) != len(header.names) or any(map(_NUMERIC.match, cells)) or sum(unit in _UNITS for unit in units) < 2:
        return False
    for name, cell, unit in zip(header.names, cells, units):
        if declared := unit if vocabulary.scale_in(name) is None else unit_in_name(cell, "time"):
            reading.units[name] = declared
    reading.note(f"Line {header.line + 1} gives the units.")
    return True


def _plain_frame(text: str, rows: int, first: int, header: Header, vocabulary: Vocabulary) -> pd.DataFrame | None:
    """Arrow's quick reading of lines that are each one row of the header's width. Anything else gives None."""
    separator = header.separator
    if not text or (f'{separator} "' in text if separator != " " else "  " in text or "\t" in text):
        return None
    if _header_of(first, text[: text.find("\n")], separator, vocabulary).known >= 3:
        return None
    wanted = {str(i): name for i, name in enumerate(header.names) if vocabulary.knows(name)}
    read = list(dict.fromkeys(["0", *wanted]))
    if not wanted:
        return None
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text.encode()),
            pyarrow.csv.ReadOptions(column_names=list(map(str, range(len(header.names)))), use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=separator, quote_char=separator != "|" and '"'),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(read, pa.large_string()),
                include_columns=read,
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return None
    opening = table["0"]
    if len(table) != rows or opening.null_count or not pc.all(pc.match_substring_regex(opening, r"^ *-?\w")).as_py():
        return None
    if pc.any(pc.equal(pc.ascii_trim_whitespace(opening), header.names[0])).as_py():
        return None
    cells = {name: pd.arrays.ArrowStringArray(table[i]) for i, name in wanted.items()}
    if len(cells) < len(wanted):  # Two columns have one name.
        return None
    return pd.DataFrame(cells, index=pd.RangeIndex(first, first + rows), copy=False)


class _Parser:
    """Reads lines one by one, among which may be comments, rules, later headers and rows of the wrong width."""

    def __init__(self, header: Header, vocabulary: Vocabulary, reading: Reading) -> None:
        self.header, self.vocabulary, self.reading = header, vocabulary, reading
        self._id_marks = ""  # the comment marks with which an id in the first column may start
        self._row_start = 0  # the line on which the row being parsed began; 0 between rows
        self._last = 0
        self._after_gap = False
        self.context = PsvContext()

    def in_context(self, rows: pd.DataFrame) -> pd.DataFrame:
        cells = {name: cell for name, cell in self.context.cells.items() if name not in rows}
        return rows.assign(**cells) if cells else rows

    def learn_ids(self, lines: list[str]) -> None:
        """Among ids that are numbers, `#1003,...` is a row that was commented out. Among others it is a row."""
        if self.header.names and self.vocabulary.is_id(self.header.names[0]):
            ids = [found[0] for line in lines if (found := re.match(r'\s*"?\w[^,;|\s"]*', line))]
            self._id_marks = "!" if ids and all(text.strip('" \t').isdigit() for text in ids) else "#!"

    def frames(self, lines: list[str], first: int) -> Iterator[pd.DataFrame]:
        """One frame, and another after each later header, as in ADES blocks or files joined end to end."""
        rows: dict[int, list[str]] = {}
        self._last, self._after_gap = first - 1, True
        try:
            for row in _reader(self._data(lines), self.header.separator):
                number, self._row_start = self._row_start, 0
                if later := self._later_header(row, number):
                    yield self.in_context(_frame(rows, self.header.names, self.vocabulary))
                    self.context.start_block()
                    rows, self.header = {}, later
                    continue
                if self._last > number:
                    _check_quotes(row, number, self.header, self.reading)
                if len(row) == len(self.header.names) or _mend(row, number, self.header, self.reading):
                    rows[number] = row
        except csv.Error as error:
            place = self.reading.place(self._row_start)
            if self._last == self._row_start and "field limit" in str(error):
                raise limits.over_limit(
                    place, f"a value is longer than {csv.field_size_limit():,} characters"
                ) from None
            raise InputError(f"{place}: {error}. Is a quotation mark left open?") from None
        yield self.in_context(_frame(rows, self.header.names, self.vocabulary))

    def _later_header(self, row: list[str], number: int) -> Header | None:
        after_gap, self._after_gap = self._after_gap, False
        if not after_gap and not (row[0].strip("\ufeff ") == self.header.names[0] and self.header.names[0]):
            return None
        later = _header_of(number, self.header.separator.join(row), self.header.separator, self.vocabulary)
        return later if later.known >= 3 and not any(name[:1].isdigit() for name in later.names) else None

    def _data(self, lines: list[str]) -> Iterator[str]:
        for line in lines:
            self._last += 1
            if not self._row_start:
                if not line[0].isalnum() and (_BLANK.match(line) or self._is_comment(line)):
                    self._after_gap = True
                    self.context.take(line)
                    continue
                self._row_start = self._last
            yield " ".join(line.split()) if self.header.separator == " " else line

    def _is_comment(self, line: str) -> bool:
        if not (marked := _MARKED.match(line)):
            return False
        if not _is_like_a_row(line.lstrip().replace(marked[1] + marked[2], "", 1), self.header):
            return True
        if marked[1] in self._id_marks and not marked[2]:
            self.reading.count("Rows whose id starts with # or !, used (a space after # makes a comment)", 1)
            return False
        self.reading.count("Rows that are commented out, left out", 1)
        return True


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


def _frame(rows: dict[int, list[str]], names: list[str], vocabulary: Vocabulary) -> pd.DataFrame:
    wanted = [i for i, name in enumerate(names) if vocabulary.knows(name)]
    cells = {i: pd.array([row[i] for row in rows.values()], dtype=TEXT) for i in wanted}
    return pd.DataFrame(cells, index=pd.Index(list(rows), dtype="int64")).set_axis([names[i] for i in wanted], axis=1)
