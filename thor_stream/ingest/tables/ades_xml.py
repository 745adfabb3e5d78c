"""Observations in ADES XML."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd

from thor_stream.errors import InputError
from thor_stream.ingest.tables import raw
from thor_stream.ingest.tables.context import Context, ades_context
from thor_stream.ingest.tables.names import Vocabulary
from thor_stream.ingest.tables.reading import Reading, Rows, chunks_of
from thor_stream.ingest.text import open_text

_UNUSABLE_ELEMENTS = {"radar": raw.RADAR, "occultation": raw.OCCULTATION, "offset": raw.OFFSET}


def ades_xml_chunks(path: Path, vocabulary: Vocabulary, reading: Reading, chunk_rows: int) -> Iterator[pd.DataFrame]:
    reading.counted_in = "observation"
    return chunks_of(_optical_elements(path, vocabulary, reading), chunk_rows, ["obsTime", "ra", "dec", "stn"])


def _optical_elements(path: Path, vocabulary: Vocabulary, reading: Reading) -> Rows:
    number, context = 0, Context()
    with open_text(path) as file:
        try:
            for _, element in ElementTree.iterparse(file):
                element.tag = tag = element.tag.rpartition("}")[2]
                if tag == "obsContext":
                    entries = ((section, entry) for section in element for entry in section)
                    context = ades_context((part.tag, entry.tag, (entry.text or "").strip()) for part, entry in entries)
                elif tag == "obsBlock":
                    context = {}
                elif tag == "optical" or tag in _UNUSABLE_ELEMENTS:
                    number += 1
                    if tag == "optical":
                        yield number, context | {cell.tag: cell.text for cell in element if vocabulary.knows(cell.tag)}
                    else:
                        reading.count(_UNUSABLE_ELEMENTS[tag], 1)
                    element.clear()
        except ElementTree.ParseError as error:
            raise InputError(f"{path}, line {error.position[0]}: broken XML ({error}). Export it again.") from None
