"""Observations in the Minor Planet Center's 80-column format, laid out under the names of ADES."""

import re
from collections.abc import Iterable, Iterator
from datetime import date
from functools import lru_cache
from pathlib import Path

import pandas as pd

from thor_stream.astro.dates import mjd_of
from thor_stream.ingest import limits
from thor_stream.ingest.catalogs.designations import is_comet, is_provisional, unpack_designation
from thor_stream.ingest.tables import raw
from thor_stream.ingest.tables.context import Context, with_obs80_header
from thor_stream.ingest.tables.reading import Reading, Rows, chunks_of
from thor_stream.ingest.text import open_text

_DATED = re.compile(r".{15}(\d{4}) (\d\d) (\d\d)\.\d")
_LIKE_A_RECORD = re.compile(r".{15}\d{4} |.*\d{4} \d\d \d\d\.")
_HEADER_LINE = re.compile(r"(COD|CON|OBS|MEA|TEL|NET|BND|COM|NUM|ACK|AC2)\b|\s*#|-+ end -+|[\s\x1a]*$")
_NAMES = ["mjd_utc", "ra", "dec", "mag", "band", "stn"]

# Column 15 gives the kind of record. Some kinds go on in a second line, marked in lower case.
_SECOND_LINES = "svwrqt"
_MODES = {"P": "PHO", "e": "ENC", "C": "CCD", "c": "CCD", "B": "CMO", "M": "MIC", "H": "PMT", "N": "NOR", "n": "VID"}

# Column 72, which the MPC fills in, by ADES's names. Older catalogues are left unnamed.
_STAR_CATALOGS = {"a": "USNOA1", "b": "USNOSA1", "c": "USNOA2", "d": "USNOSA2", "o": "USNOB1", "v": "NOMAD"}
_STAR_CATALOGS |= {"e": "UCAC1", "r": "UCAC2", "u": "UCAC3", "q": "UCAC4", "Y": "UCAC5", "S": "URAT1", "t": "PPMXL"}
_STAR_CATALOGS |= {"U": "Gaia1", "V": "Gaia2", "W": "Gaia3", "X": "Gaia3E", "Z": "ATLAS2", "L": "2MASS", "g": "Tyc2"}
_STAR_CATALOGS |= {"1": "PS1_DR1", "2": "PS1_DR2", "w": "CMC14", "Q": "CMC15", "N": "SDSS7", "R": "SSTRC4"}


def is_obs80(lines: Iterable[str]) -> bool:
    return any(_DATED.match(line) and len(line.rstrip()) == 80 and line[77:80].isalnum() for line in lines)


def obs80_chunks(path: Path, reading: Reading, chunk_rows: int) -> Iterator[pd.DataFrame]:
    reading.counted_in, reading.names = "line", _NAMES
    with open_text(path) as file:
        yield from chunks_of(obs80_rows(file, reading), chunk_rows, reading, _NAMES)


def obs80_rows(lines: Iterable[str], reading: Reading) -> Rows:
    first, number, cells = "", 0, Context()
    for later_number, line, context in _records(lines, reading):
        if line[14] not in _SECOND_LINES:
            if first:
                yield number, cells
            first, number, cells = line, later_number, _cells(line, context)
        elif first and (first[14].lower(), first[15:32], first[77:80]) == (line[14], line[15:32], line[77:80]):
            cells |= _location(line)
    if first:
        yield number, cells


def _records(lines: Iterable[str], reading: Reading) -> Iterator[tuple[int, str, Context]]:
    """The lines that are positions, or second lines, each with its number and what the headers above it say."""
    context, records = Context(), 0
    for number, line in enumerate(lines, start=1):
        if dated := _DATED.match(line):
            records += 1
        else:
            limits.check_idle_lines(reading.source, number, records)
        if not dated and _HEADER_LINE.match(line):
            context = with_obs80_header(context, line)
        elif not _LIKE_A_RECORD.match(line):
            reading.count("Lines that are neither a record nor a header, passed over", 1)
        elif dated and line[14] in raw.UNUSABLE_RECORDS:
            reading.count(raw.UNUSABLE_RECORDS[line[14]], 1)
        elif dated and dated[1] < "1900":
            reading.count(raw.TOO_EARLY, line[14] not in _SECOND_LINES)
        elif not dated or len(line.rstrip()) != 80:
            reading.fault(number, "not an 80-column record, with the date in column 16 and the site in 78 to 80.")
        elif _day(line[15:25]) is None:
            reading.fault(number, f"{line[15:25]} is not a date. Write the year, month and day.")
        else:
            yield number, line, context


@lru_cache(maxsize=4096)
def _day(written: str) -> str | None:
    try:
        return str(mjd_of(date(*map(int, written.split()))))
    except ValueError:
        return None


def _cells(line: str, context: Context) -> Context:
    is_published = bool(line[72:77].strip())
    return {
        **context,
        **_names(line[:12]),
        "mjd_utc": f"{_day(line[15:25])}{line[25:32].rstrip()}",
        "ra": line[32:44],
        "dec": line[44:56],
        "mag": line[65:70],
        "band": line[70].strip() or context.get("band", ""),
        "stn": line[77:80],
        "disc": line[12],
        "notes": line[13] if line[13].isalpha() and not is_published else "",  # The MPC puts program codes there too.
        "mode": _MODES.get(line[14], ""),
        "astCat": _STAR_CATALOGS.get(line[71], ""),
        "ref": line[72:77],
    }


@lru_cache(maxsize=4096)
def _names(columns: str) -> Context:
    """Columns 1 to 5 hold a number, or a comet's kind. Columns 6 to 12 hold a provisional or the observer's name."""
    number, name = columns[:5].strip(), columns[5:].strip()
    if re.fullmatch(r"\d{4}[PDI]", number):
        is_fragment = re.fullmatch("[a-z]{1,2}", name)
        return {"permID": number.lstrip("0") + (f"-{name.upper()}" if is_fragment else "")}
    if len(number) == 1 and columns[4] == number and is_comet(comet := _unpacked(number + name)):
        return {"provID": comet}
    names = Context()
    if len(number) == 5 and (unpacked := _unpacked(number)).isdigit():
        names["permID"] = unpacked
    elif number:  # A name of the observer's that starts too early, or a natural satellite's.
        return {"trkSub": "".join(columns.split())}
    if len(name) == 7 and is_provisional(unpacked := _unpacked(name)):
        return names | {"provID": unpacked}
    return names | {"trkSub": name}


def _unpacked(packed: str) -> str:
    try:
        return unpack_designation(packed)
    except ValueError:
        return ""


def _location(line: str) -> Context:
    """A roving observer's longitude, latitude and height, or a spacecraft's geocentric vector in km (1) or au (2)."""
    if line[14] in "vw":
        system, parts = "WGS84", [line[34:44], line[45:55], line[56:61]]
    else:
        system = {"1": "ICRF_KM", "2": "ICRF_AU"}.get(line[32], f"unit {line[32]}")
        parts = [line[34:46], line[46:58], line[58:70]]
    return {"sys": system, "ctr": "399"} | {f"pos{i}": part.replace(" ", "") for i, part in enumerate(parts, start=1)}
