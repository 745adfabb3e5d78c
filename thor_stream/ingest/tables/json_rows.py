"""JSON: a list of records, one record a line, or the answers of the MPC's and JPL's services."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from thor_stream.errors import InputError
from thor_stream.ingest.tables.names import Vocabulary
from thor_stream.ingest.tables.reading import Reading, Rows, chunks_of
from thor_stream.ingest.text import open_text

_READ_CHARACTERS = 1 << 20
_BETWEEN = re.compile(r"[\s,\[\]]*")
_LISTS = ("ADES_DF", "mpc_orb")  # where the MPC's services put their observations and orbits

Record = dict[str, Any]


def json_chunks(path: Path, vocabulary: Vocabulary, reading: Reading, chunk_rows: int) -> Iterator[pd.DataFrame]:
    reading.counted_in = "record"
    return chunks_of(_rows(path, vocabulary, reading), chunk_rows)


def _rows(path: Path, vocabulary: Vocabulary, reading: Reading) -> Rows:
    known: dict[str, bool] = {}
    for number, record in enumerate((record for value in _objects(path) for record in _records(value)), start=1):
        if not record.keys() <= known.keys():
            known |= {name: vocabulary.knows(name) for name in record}
            reading.names = list(known)
        yield number, {name: str(cell) for name, cell in record.items() if known[name] and cell is not None}


def _objects(path: Path) -> Iterator[Record]:
    """The outermost objects, one at a time: the MPC's list of orbits is too large to hold. Numbers stay text."""
    decoder, text, at = json.JSONDecoder(parse_float=str, parse_int=str), "", 0
    with open_text(path) as file:
        is_list, closed = False, False
        while True:
            between = _BETWEEN.match(text, at)[0]  # type: ignore[index]
            is_list, closed, at = is_list or "[" in between, closed or "]" in between, at + len(between)
            try:
                value, at = decoder.raw_decode(text, at)
            except (json.JSONDecodeError, RecursionError) as error:
                if more := file.read(max(_READ_CHARACTERS, len(text) - at)):
                    text, at = text[at:] + more, 0
                    continue
                if at == len(text) and closed == is_list:
                    return
                cause = getattr(error, "msg", "it is nested too deeply")
                raise InputError(f"{path}: the JSON is cut off or damaged ({cause}). Save it again.") from None
            if not isinstance(value, dict):
                raise InputError(f"{path}: this JSON is not a list of records with named fields. Save it as CSV.")
            yield value


def _records(value: Record) -> Iterator[Record]:
    try:
        if "fields" in value and "data" in value:  # a query of JPL's Small-Body Database
            yield from (dict(zip(value["fields"], row, strict=True)) for row in value["data"])
        elif inner := next((value[name] for name in _LISTS if value.get(name)), None):
            yield from (record for each in inner for record in _records(each))
        elif "orbit" in value and "object" in value:
            yield _small_body(value)
        elif "epoch_data" in value:
            yield _mpc_orb(value)
        else:
            yield _flat(value)
    except (KeyError, TypeError, ValueError, AttributeError):  # It only looked like one of those.
        yield _flat(value)


def _flat(value: Record, prefix: str = "") -> Record:
    if not prefix and dict not in map(type, value.values()):
        return value
    flat: Record = {}
    for name, cell in value.items():
        flat |= _flat(cell, f"{prefix}{name}.") if isinstance(cell, dict) else {prefix + name: cell}
    return flat


def _small_body(answer: Record) -> Record:
    """One object of JPL's Small-Body Database."""
    listed = [*answer["orbit"]["elements"], *(entry for entry in answer.get("phys_par", ()) if entry["name"] == "H")]
    named = {"full_name": answer["object"]["fullname"], "epoch": answer["orbit"]["epoch"]}
    return named | {entry["name"]: entry["value"] for entry in listed}


def _mpc_orb(orbit: Record) -> Record:
    """The MPC's mpc_orb.json, which has a state, cometary elements or both."""
    names, solution = orbit["designation_data"], orbit.get("CAR") or orbit["COM"]
    return {
        "designation": names.get("permid") or names["unpacked_primary_provisional_designation"],
        "epoch": orbit["epoch_data"]["epoch"],
        "frame": orbit.get("system_data", {}).get("refsys"),
        "H": orbit.get("magnitude_data", {}).get("H"),
        **dict(zip(solution["coefficient_names"][:6], solution["coefficient_values"])),
    }
