"""Vectors and osculating elements as JPL Horizons prints them, labelled or as CSV, also inside its API's JSON.

The header gives the centre, the units and the frame. Of each target's table the first row is taken.
"""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd

from thor_stream.astro.constants import AU_KM, DAY_S, MJD_ZERO_JD
from thor_stream.astro.frames import to_ecliptic
from thor_stream.astro.motion.planets import EARTH, MOON, SUN, barycentric_states
from thor_stream.astro.time import convert
from thor_stream.columns import STATE_COLUMNS
from thor_stream.errors import InputError
from thor_stream.ingest import limits
from thor_stream.ingest.tables.reading import Reading
from thor_stream.ingest.text import whole_text

_HEADER_CHARACTERS = 20_000
_CENTRES = {"10": SUN, "0": None, "399": EARTH, "301": MOON}
_UNITS = {"AU-D": (1.0, 1.0), "KM-D": (1 / AU_KM, 1 / AU_KM), "KM-S": (1 / AU_KM, DAY_S / AU_KM)}  # to au and au/day
_SCALES = {"JDTDB": "tdb", "JDCT": "tdb", "JDTT": "tt", "JDUT": "utc"}
_ELEMENTS = {"EC": "e", "QR": "q_au", "IN": "i_deg", "OM": "node_deg", "W": "peri_deg", "Tp": "tp_jd"}
_LABELLED = re.compile(r"\b([A-Za-z]\w?) ?= ?\s{0,9}([-+]?[\d.]{1,30}(?:E[-+]?\d{1,3})?)")


def is_horizons(opening: list[str]) -> bool:
    return any(line.startswith("$$SOE") or "\\n$$SOE" in line or "Target body name:" in line for line in opening)


def horizons_table(path: Path, reading: Reading) -> pd.DataFrame:
    """A row for each target, under names that a table of orbits may have."""
    text = whole_text(path, limits.RECORD_CHARACTERS)
    if text.lstrip().startswith("{"):
        try:
            text = str(json.loads(text)["result"])
        except (ValueError, KeyError, RecursionError):
            raise InputError(f"{path}: this is not a whole answer of Horizons' API. Save it again.") from None
    *tables, rest = text.split("$$EOE")
    if not tables or "$$SOE" in rest:
        raise InputError(f"{path}: Horizons' table is cut off, or missing: it lies between $$SOE and $$EOE.")
    reading.note("Format: JPL Horizons, with the centre, units and frame of its header. Each first row is taken.")
    rows = [_orbit(*table.partition("$$SOE")[::2], path) for table in tables]
    if len({"x" in row for row in rows}) > 1:
        raise InputError(f"{path} has both vectors and elements. Put each kind in a file of its own.")
    return pd.DataFrame(rows)


def _orbit(header: str, table: str, path: Path) -> dict[str, object]:
    header = header[-_HEADER_CHARACTERS:]

    def said(label: str) -> str:
        found = re.findall(rf"^{label}\s*:([^{{\n]*)", header, re.MULTILINE)
        return found[-1].strip() if found else ""

    def refuse(what: str, remedy: str) -> InputError:
        return InputError(f"{path}: {what}. Ask Horizons for {remedy}.")

    kind, units = said("Output type"), said("Output units").split(",")[0].upper()
    if not kind.startswith("GEOMETRIC") or units not in _UNITS:
        raise refuse(f"this table is {kind or 'an ephemeris'}, and no orbit", "geometric vectors or elements")
    centre = next(iter(re.findall(r"\((\d+)\)", said("Center body name"))), "")
    allowed = _CENTRES if "cartesian" in kind else ("10", "0")
    if centre not in allowed or said("Center-site name") not in ("", "BODY CENTER"):
        raise refuse(f"the centre is {said('Center body name')}, {said('Center-site name')}", "the Sun's, 500@10")
    frame = f"{said('Reference frame')} {said('Coordinate syste?m')}"
    if not re.search("ICRF|J2000", frame) or re.search("B1950|FK4|Body|of Date", frame, re.IGNORECASE):
        raise refuse(f"the frame is {frame.strip() or 'not given'}", "the ecliptic of J2000")

    (length, speed), is_ecliptic = _UNITS[units], "ecliptic" in frame.lower()
    physical = dict(_LABELLED.findall(header.rpartition("Target body name")[2]))
    brightness = {
        name: physical[key] for name, key in (("H", "H"), ("G", "G"), ("M1", "M1"), ("K1", "k1")) if key in physical
    }
    row: dict[str, object] = {"targetname": said("Target body name"), **brightness}
    try:
        scale, cells = _first_row(header, table)
        epoch = convert(np.array([float(cells[scale]) - MJD_ZERO_JD]), _SCALES[scale], "tdb")
        if "cartesian" not in kind:
            row |= {name: float(cells[key]) * (length if key == "QR" else 1) for key, name in _ELEMENTS.items()}
            row |= {"frame": "ECLIPTIC" if is_ecliptic else "ICRF", "origin": "SUN" if centre == "10" else "SSB"}
            return row | {"mjd_tdb": epoch[0]}
        vectors = np.array([float(cells[name.upper()]) for name in STATE_COLUMNS]).reshape(2, 3) * [[length], [speed]]
    except (KeyError, ValueError, IndexError):
        raise refuse("its first row lacks a time, or a whole state or orbit", "position and velocity") from None
    state, body = (vectors if is_ecliptic else to_ecliptic(vectors)).ravel(), _CENTRES[centre]
    state += (0.0 if body is None else barycentric_states(body, epoch)[0]) - barycentric_states(SUN, epoch)[0]
    return row | dict(zip(STATE_COLUMNS, state)) | {"mjd_tdb": epoch[0], "frame": "ECLIPTIC", "origin": "SUN"}


def _first_row(header: str, table: str) -> tuple[str, dict[str, str]]:
    """The name of the column of times, and the cells by name."""
    names = [name.strip() for name in re.findall(r"^ *JD(?:TDB|CT|TT|UT)\b.*", header, re.MULTILINE)[-1].split(",")]
    first, *others = table.strip()[:_HEADER_CHARACTERS].splitlines()
    if len(names) > 1:
        return names[0], dict(zip(names, first.split(",")))
    labelled = dict(reversed(_LABELLED.findall("\n".join(others[:4]))))
    return names[0].split()[0], labelled | {names[0].split()[0]: first.split()[0]}
