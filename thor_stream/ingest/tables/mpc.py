"""Observations in the Minor Planet Center's 80-column format, and in ADES XML."""

import re
from collections.abc import Iterable, Iterator
from datetime import date
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd

from thor_stream.astro.dates import mjd_of
from thor_stream.errors import InputError
from thor_stream.ingest.tables import raw
from thor_stream.ingest.tables.reading import Reading, Rows, chunks_of
from thor_stream.ingest.text import open_text

_DATED = re.compile(r".{15}(\d{4}) (\d\d) (\d\d)\.\d")
_LIKE_A_RECORD = re.compile(r".{15}\d{4} |.*\d{4} \d\d \d\d\.")
_HEADER_LINE = re.compile(r"(COD|CON|OBS|MEA|TEL|NET|BND|COM|NUM|ACK|AC2)\b|\s*#|-+ end -+|[\s\x1a]*$")
_OBS80_NAMES = ["mjd_utc", "ra", "dec", "mag", "band", "stn"]
_XML_NAMES = ["obsID", "obsSubID", "obsTime", "ra", "dec", "rmsRA", "rmsDec", "mag", "rmsMag", "band", "stn"]
_XML_NAMES += ["mode", "sys", "deprecated"]

# Column 15 of records that are not positions from a fixed site. Some go on in a second line, marked in lower case.
_UNUSABLE = {"X": raw.DELETED, "x": raw.DELETED, "E": raw.OCCULTATION, "O": raw.OFFSET, "R": raw.RADAR, "Q": raw.RADAR}
_UNUSABLE |= dict.fromkeys("SVW", raw.MOVING)
_SECOND_LINES = ("s", "v", "w", "r", "q", "t")
_UNUSABLE_ELEMENTS = {"radar": raw.RADAR, "occultation": raw.OCCULTATION, "offset": raw.OFFSET}


def is_obs80(lines: Iterable[str]) -> bool:
    return any(_DATED.match(line) and len(line.rstrip()) == 80 and line[77:80].isalnum() for line in lines)


def obs80_chunks(path: Path, reading: Reading, chunk_rows: int) -> Iterator[pd.DataFrame]:
    reading.counted_in, reading.names = "line", _OBS80_NAMES
    return chunks_of(_obs80_rows(path, reading), chunk_rows, _OBS80_NAMES)


def _obs80_rows(path: Path, reading: Reading) -> Rows:
    usual_band = ""
    with open_text(path) as file:
        for number, line in enumerate(file, start=1):
            dated = _DATED.match(line)
            if not dated and _HEADER_LINE.match(line):
                usual_band = {"BND": line[4:5], "COD": ""}.get(line[:3], usual_band)
            elif not _LIKE_A_RECORD.match(line):
                reading.count("Lines that are neither a record nor a header, passed over", 1)
            elif dated and line[14] in _UNUSABLE:
                reading.count(_UNUSABLE[line[14]], 1)
            elif dated and dated[1] < "1900":
                reading.count(raw.TOO_EARLY, line[14] not in _SECOND_LINES)
            elif not dated or len(line.rstrip()) != 80:
                reading.fault(number, "not an 80-column record, with the date in column 16 and the site in 78 to 80.")
            elif line[14] not in _SECOND_LINES:
                try:
                    mjd = f"{mjd_of(date(*map(int, dated.groups())))}{line[25:32].rstrip()}"
                except ValueError:
                    reading.fault(number, f"{line[15:25]} is not a date. Write the year, month and day.")
                    continue
                cells = [mjd, line[32:44], line[44:56], line[65:70], line[70].strip() or usual_band, line[77:80]]
                yield number, dict(zip(_OBS80_NAMES, cells))


def ades_xml_chunks(path: Path, reading: Reading, chunk_rows: int) -> Iterator[pd.DataFrame]:
    reading.counted_in = "observation"
    return chunks_of(_optical_elements(path, reading), chunk_rows, ["obsTime", "ra", "dec", "stn"])


def _optical_elements(path: Path, reading: Reading) -> Rows:
    number = 0
    with open_text(path) as file:
        try:
            for _, element in ElementTree.iterparse(file):
                element.tag = tag = element.tag.rpartition("}")[2]
                if tag == "optical" or tag in _UNUSABLE_ELEMENTS:
                    number += 1
                    if tag == "optical":
                        yield number, {field.tag: field.text for field in element if field.tag in _XML_NAMES}
                    else:
                        reading.count(_UNUSABLE_ELEMENTS[tag], 1)
                    element.clear()
        except ElementTree.ParseError as error:
            raise InputError(f"{path}, line {error.position[0]}: broken XML ({error}). Export it again.") from None
