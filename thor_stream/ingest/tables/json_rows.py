"""JSON: a list of records, one record a line, or the answers of the MPC's and JPL's services."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import pandas as pd

from thor_stream.errors import InputError
from thor_stream.ingest import limits
from thor_stream.ingest.tables.ades_xml import ades_xml_rows
from thor_stream.ingest.tables.json_stream import Record, json_objects
from thor_stream.ingest.tables.mpc import obs80_rows
from thor_stream.ingest.tables.names import Vocabulary
from thor_stream.ingest.tables.reading import Reading, Rows, chunks_of

_OBSERVATIONS = ("ADES_DF", "XML", "OBS80", "OBS_DF")  # the forms of the MPC's answer, the fullest first
_LONGEST_NAME = 100


def json_chunks(path: Path, vocabulary: Vocabulary, reading: Reading, chunk_rows: int) -> Iterator[pd.DataFrame]:
    reading.counted_in = "record"
    return chunks_of(_rows(path, vocabulary, reading), chunk_rows, reading)


def _rows(path: Path, vocabulary: Vocabulary, reading: Reading) -> Rows:
    known: dict[str, bool] = {}
    for number, record in enumerate(_all_records(path, vocabulary, reading), start=1):
        if not record.keys() <= known.keys():
            limits.check_columns(path, len(known.keys() | record.keys()))
            known |= {name: vocabulary.knows(name) for name in record}
            reading.names = list(known)
        yield number, {name: str(cell) for name, cell in record.items() if known[name] and cell is not None}


def _all_records(path: Path, vocabulary: Vocabulary, reading: Reading) -> Iterator[Mapping]:
    for value in json_objects(path):
        if value.keys().isdisjoint(_OBSERVATIONS):
            if "mpc_orb" in value and not value["mpc_orb"]:
                raise InputError(f"{path}: the MPC's answer holds no orbit. Check the designation, and ask again.")
            yield from _records(value)
        else:
            yield from ({**row, "reported": "true"} for row in _observations(value, vocabulary, reading))


def _observations(answer: Record, vocabulary: Vocabulary, reading: Reading) -> Iterator[Mapping]:
    """The MPC's Observations API answers in each form that was asked for, and with null in the others."""
    form = next((form for form in _OBSERVATIONS if answer.get(form)), None)
    if form is None:
        raise InputError(f"{reading.source}: the MPC's answer holds no observation. Check the name, and ask again.")
    content = answer[form]
    if form.endswith("_DF") and not (isinstance(content, list) and all(isinstance(row, dict) for row in content)):
        raise InputError(f"{reading.source}: {form} is not a list of records. Save the MPC's answer as it came.")
    if form == "ADES_DF":
        return iter(content)
    if form == "XML":
        return (row for _, row in ades_xml_rows([str(content)], vocabulary, reading))
    lines = [str(row.get("obs80")) for row in content] if form == "OBS_DF" else str(content).splitlines()
    # The MPC's database keeps both lines of a record in one value.
    halves = (half for line in lines for half in ([line[:80], line[80:].lstrip("\n")] if line[159:] else [line]))
    return (row for _, row in obs80_rows(halves, reading))


def _records(value: Record) -> Iterator[Record]:
    try:
        if "fields" in value and "data" in value:  # a query of JPL's Small-Body Database
            yield from (dict(zip(value["fields"], row, strict=True)) for row in value["data"])
        elif inner := value.get("mpc_orb"):
            yield from (record for each in ([inner] if isinstance(inner, dict) else inner) for record in _records(each))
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
        flat |= (
            _flat(cell, f"{prefix}{name}.")
            if isinstance(cell, dict) and len(prefix) < _LONGEST_NAME
            else {prefix + name: cell}
        )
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
        "G": orbit.get("magnitude_data", {}).get("G"),
        **dict(zip(solution["coefficient_names"][:6], solution["coefficient_values"])),
    }
