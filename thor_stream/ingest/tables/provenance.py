"""What rows say of themselves besides the measurement: their names, their observers, and who has reported them."""

import re
import unicodedata

import numpy as np
import pandas as pd

from thor_stream.columns import ADES_ROW_FIELDS, CONTEXT_FIELDS
from thor_stream.ingest.catalogs.designations import designation_in, is_comet, is_provisional
from thor_stream.ingest.tables import values
from thor_stream.ingest.tables.raw import RawDetections
from thor_stream.ingest.tables.reading import TEXT
from thor_stream.ingest.text import UNDECODED

# In a table that is not ADES, names such as `notes`, `mode` and `ref` may mean anything.
_IN_ANY_TABLE = ("permID", "provID", "trkSub", "trkID", "astCat", "photCat", "rmsCorr", "rmsTime", *CONTEXT_FIELDS)
_LOCATION = ("sys", "ctr", "pos1", "pos2", "pos3", "vel1", "vel2", "vel3")
_NUMBERS = {
    *_LOCATION[1:],
    "rmsTime",
    "uncTime",
    "rmsCorr",
    "photAp",
    "logSNR",
    "seeing",
    "exposure",
    "rmsFit",
    "aperture",
}
_FROM_THE_MPC = ("obsID", "trkID", "ref")
_PERMANENT = re.compile(r"\d+([PDI](-[A-Z]+)?)?")

Fields = dict[str, np.ndarray]


def provenance_of(raw: RawDetections) -> Fields:
    """Those of PROVENANCE_COLUMNS that any row fills. A designation also names a known object, as an alert does."""
    wanted = (*ADES_ROW_FIELDS, *CONTEXT_FIELDS) if raw.is_ades else _IN_ANY_TABLE + _LOCATION * ("pos1" in raw.columns)
    roles = {name: {"exp": "exposure"}.get(name, name) for name in wanted}
    if raw.is_ades and "obs_id" in raw.columns:
        roles |= {
            name: "obs_id" for name in ("obsID", "obsSubID") if name.lower() == raw.columns["obs_id"].name.lower()
        }
    fields = {name: _text(raw, role) for name, role in roles.items() if role in raw.columns}
    for name, cells in _designations(raw).items():
        fields[name] = np.where(fields[name] == "", cells, fields[name]) if name in fields else cells
    for name in fields.keys() & ("observers", "measurers"):
        which, lists = pd.factorize(fields[name])
        fields[name] = np.array([_as_list(people) for people in lists], object)[which]
    fields = {name: cells for name, cells in fields.items() if cells.any()}

    reported = raw.is_true("reported") | (raw.settings.reported or raw.is_from_astroquery)
    for name in fields.keys() & _FROM_THE_MPC:
        reported |= fields[name] != ""
    raw.reading.count("Rows that the Minor Planet Center has already, which are not sent again", reported.sum())
    if fields.keys() & ("permID", "provID"):
        known = _first_filled([fields[name] for name in ("permID", "provID") if name in fields], len(raw.rows))
        raw.reading.count("Rows whose designation makes them a known object's", (known != "").sum())
        fields |= {
            "known_name": np.where(known == "", np.array(None), known),
            "known_distance_arcsec": np.where(known == "", np.nan, 0.0),
        }
    return fields | ({"reported": reported} if reported.any() else {})


def object_names(raw: RawDetections, fields: Fields) -> np.ndarray:
    """What the table calls each row's object. An orbit's or a lead's id comes first, and then the MPC's names."""
    ranked = [fields[name] for name in ("permID", "provID", "trkSub") if name in fields]
    if "name" in raw.columns:
        is_first = "name" in raw.mapped or raw.keys["name"] in ("orbitid", "leadid")
        own = _text(raw, "name", whole_numbers=True)
        own[(own == "0") & (raw.keys["name"] == "ssobjectid")] = ""  # Rubin's mark for none
        ranked.insert(0 if is_first else len(ranked), own)
    return _first_filled(ranked, len(raw.rows))


def _first_filled(ranked: list[np.ndarray], length: int) -> np.ndarray:
    names = np.full(length, "", object)
    for cells in reversed(ranked):
        names = np.where(cells == "", names, cells)
    return names


def _text(raw: RawDetections, role: str, whole_numbers: bool = False) -> np.ndarray:
    which, distinct = values.distinct_text(raw.cells(role))
    if role in _NUMBERS:
        distinct = list(values.plain_digits(pd.Series(distinct, dtype=TEXT), raw.reading))
    elif not ((joined := "".join(distinct)).isascii() and joined.isprintable()):
        if UNDECODED in joined:
            raw.reading.note(f"Values of {role} that are not UTF-8 or UTF-16 are left out. Save the file as UTF-8.")
        distinct = ["" if UNDECODED in text else _on_one_line(text) for text in distinct]
    if whole_numbers or role in ("permID", "number", "ctr", "nStars"):  # A column with gaps becomes floats.
        distinct = [text[:-2] if re.fullmatch(r"\d+\.0", text) else text for text in distinct]
    return np.array(distinct, object)[which]


def _on_one_line(text: str) -> str:
    return unicodedata.normalize("NFC", re.sub(r"[\x00-\x1f\x7f\xa0]+", " ", text)).strip()


def _as_list(people: str) -> str:
    return people if "|" in people else "|".join(filter(None, map(str.strip, re.split("[,;]", people))))


def _designations(raw: RawDetections) -> Fields:
    """A column of designations in any spelling, sorted into ADES's three kinds of name."""
    if "designation" not in raw.columns:
        return {}
    which, written = pd.factorize(_text(raw, "designation", whole_numbers=True))
    names = np.array([designation_in(name) for name in written], object)
    kinds = np.array([_kind_of(name) for name in names], object)
    fields = {kind: np.where(kinds == kind, names, "")[which] for kind in set(kinds)}
    if raw.is_from_astroquery and "number" in raw.columns:
        numbers = _text(raw, "number")
        fields["permID"] = np.where(numbers == "", fields.get("permID", ""), numbers)
    return fields


def _kind_of(name: str) -> str:
    if _PERMANENT.fullmatch(name):
        return "permID"
    return "provID" if is_provisional(name) or is_comet(name) else "trkSub"
