"""Observations in ADES XML, as a stream: nothing is held but the observation at hand and its block's context."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from xml.parsers import expat

import pandas as pd

from thor_stream.errors import InputError
from thor_stream.ingest import limits
from thor_stream.ingest.tables import raw
from thor_stream.ingest.tables.context import Context, ades_context
from thor_stream.ingest.tables.names import Vocabulary
from thor_stream.ingest.tables.reading import Reading, Rows, chunks_of
from thor_stream.ingest.text import open_text

_UNUSABLE_ELEMENTS = {"radar": raw.RADAR, "occultation": raw.OCCULTATION, "offset": raw.OFFSET}
_READ_CHARACTERS = 2**18
_MOST_ELEMENTS = 100_000  # between two observations; each has about 30


def ades_xml_chunks(path: Path, vocabulary: Vocabulary, reading: Reading, chunk_rows: int) -> Iterator[pd.DataFrame]:
    reading.counted_in = "observation"
    with open_text(path, by_lines=False) as file:
        rows = ades_xml_rows(iter(lambda: file.read(_READ_CHARACTERS), ""), vocabulary, reading)
        yield from chunks_of(rows, chunk_rows, reading, ["obsTime", "ra", "dec", "stn"])


def ades_xml_rows(blocks: Iterable[str], vocabulary: Vocabulary, reading: Reading) -> Rows:
    document, since_last = _Document(vocabulary, reading), 0
    try:
        for block in blocks:
            before = document.observations
            document.parser.Parse(block)
            since_last = since_last + len(block) if document.observations == before else 0
            if since_last > limits.RECORD_CHARACTERS:
                raise document.over_limit(f"it runs for {limits.RECORD_CHARACTERS:,} characters without an observation")
            yield from document.rows
            document.rows.clear()
        document.parser.Parse("", True)
    except expat.ExpatError as error:
        raise InputError(f"{reading.source}, line {error.lineno}: broken XML ({error}). Export it again.") from None
    yield from document.rows


class _Document:
    def __init__(self, vocabulary: Vocabulary, reading: Reading) -> None:
        self.rows: list[tuple[int, Context]] = []
        self.observations = self._elements = 0
        self._knows, self._reading = vocabulary.knows, reading
        self._open = ["", ""]
        self._text: list[str] = []
        self._entries: list[tuple[str, str, str]] = []
        self._cells, self._context = Context(), Context()
        self.parser = parser = expat.ParserCreate()
        parser.buffer_text, parser.CharacterDataHandler = True, self._text.append
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.EntityDeclHandler = self._refuse_entity

    def over_limit(self, cause: str) -> InputError:
        return limits.over_limit(f"{self._reading.source}, line {self.parser.CurrentLineNumber}", cause)

    def _refuse_entity(self, *_: object) -> None:
        raise InputError(f"{self._reading.source} declares XML entities, which ADES has none of. Export it again.")

    def _start(self, name: str, _: object) -> None:
        self._open.append(name.rpartition(":")[2])
        self._text.clear()
        self._elements += 1
        if len(self._open) > limits.NESTING + 2:
            raise self.over_limit(f"its elements nest more than {limits.NESTING} deep")
        if self._elements > _MOST_ELEMENTS:
            raise self.over_limit(f"it runs for {_MOST_ELEMENTS:,} elements without an observation")

    def _end(self, _: str) -> None:
        tag = self._open.pop()
        if self._open[-1] == "optical":
            if self._knows(tag):
                self._cells[tag] = "".join(self._text)
        elif tag == "optical" or tag in _UNUSABLE_ELEMENTS:
            self.observations, self._elements = self.observations + 1, 0
            if tag == "optical":
                self.rows.append((self.observations, self._context | self._cells))
                self._cells = {}
            else:
                self._reading.count(_UNUSABLE_ELEMENTS[tag], 1)
        elif self._open[-2] == "obsContext":
            self._entries.append((self._open[-1], tag, "".join(self._text).strip()))
        elif tag in ("obsContext", "obsBlock"):
            self._context, self._entries = ades_context(self._entries), []
        elif tag.endswith("Residual"):
            self._elements = 0
