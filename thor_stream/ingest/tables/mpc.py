"""Observations in the Minor Planet Center's 80-column format, and in ADES XML."""

import re
from collections.abc import Iterable, Iterator
from datetime import date
from itertools import islice
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd

from thor_stream.astro.dates import mjd_of
from thor_stream.errors import InputError
from thor_stream.ingest.tables.reading import Reading
from thor_stream.ingest.tables.values import TEXT
from thor_stream.ingest.text import open_text

_RECORD = re.compile(r".{15}(\d{4}) (\d\d) (\d\d)(\.\d+) *\d\d \d\d")
_HEADER_LINE = re.compile(r"(COD|CON|OBS|MEA|TEL|NET|BND|COM|NUM|ACK|AC2)\b|\s*#|[\s\x1a]*$")
_OBS80_NAMES = ["mjd_utc", "ra", "dec", "mag", "band", "stn"]
_XML_NAMES = ["obsSubID", "obsTime", "ra", "dec", "rmsRA", "rmsDec", "mag", "rmsMag", "band", "stn"]

# Column 15 of records that are not J2000 positions from a fixed site.
_UNUSABLE = {"S": "from a spacecraft", "V": "from a roving observer", "R": "by radar", "O": "as an offset"}

Rows = Iterator[tuple[int, list[str]]]


def is_obs80(lines: Iterable[str]) -> bool:
    return any(_RECORD.match(line) and len(line.rstrip()) == 80 for line in lines)


def obs80_chunks(path: Path, reading: Reading, chunk_rows: int) -> Iterator[pd.DataFrame]:
    reading.counted_in = "line"
    return _chunks(_obs80_rows(path, reading), _OBS80_NAMES, reading, chunk_rows)


def _obs80_rows(path: Path, reading: Reading) -> Rows:
    begun = False
    with open_text(path) as file:
        for number, line in enumerate(file, start=1):
            record = _RECORD.match(line)
            if not record and (_HEADER_LINE.match(line) or not (begun or re.search(r"\d{4} \d\d \d\d\.", line))):
                continue
            begun = True
            if line[14:15].upper() in _UNUSABLE:
                how = _UNUSABLE[line[14].upper()]
                reading.fault(number, f"this was measured {how}. Remove it: only positions from fixed sites work.")
            elif not record or len(line.rstrip()) != 80:
                reading.fault(number, "not an 80-column record, with the date in column 16 and the site in 78 to 80.")
            else:
                try:
                    day = mjd_of(date(*map(int, record.groups()[:3])))
                except ValueError:
                    reading.fault(number, f"{line[15:25]} is not a date. Write the year, month and day.")
                    continue
                yield number, [f"{day}{record[4]}", line[32:44], line[44:56], line[65:70], line[70], line[77:80]]


def ades_xml_chunks(path: Path, reading: Reading, chunk_rows: int) -> Iterator[pd.DataFrame]:
    reading.counted_in = "observation"
    return _chunks(enumerate(_optical_elements(path), start=1), _XML_NAMES, reading, chunk_rows)


def _optical_elements(path: Path) -> Iterator[list[str]]:
    with open_text(path) as file:
        try:
            for _, element in ElementTree.iterparse(file):
                if element.tag == "optical":
                    yield [element.findtext(name, "") for name in _XML_NAMES]
                    element.clear()
        except ElementTree.ParseError as error:
            raise InputError(f"{path}, line {error.position[0]}: broken XML ({error}). Export it again.") from None


def _chunks(rows: Rows, names: list[str], reading: Reading, chunk_rows: int) -> Iterator[pd.DataFrame]:
    reading.names = names
    while True:
        chunk = dict(islice(rows, chunk_rows))
        yield pd.DataFrame(list(chunk.values()), index=list(chunk), columns=names, dtype=TEXT)
        if len(chunk) < chunk_rows:
            return
