"""The formats of a submission, by name and by a file's ending."""

from collections.abc import Callable, Iterator
from pathlib import Path

import pandas as pd

from thor_stream.errors import InputError
from thor_stream.output.mpc.ades import Sender, psv_lines, xml_lines
from thor_stream.output.mpc.obs80 import obs80_lines
from thor_stream.output.tables import atomic_file

_WRITERS: dict[str, Callable[[pd.DataFrame, Sender], Iterator[str]]] = {
    "psv": psv_lines,
    "xml": xml_lines,
    "obs80": obs80_lines,
}
_ENDINGS = {".psv": "psv", ".xml": "xml", ".obs80": "obs80", ".obs": "obs80", ".mpc": "obs80", ".txt": "obs80"}


def format_of(path: Path) -> str:
    if path.suffix.lower() not in _ENDINGS:
        raise InputError(f"{path}: the name does not say which format to write. End it in .psv, .xml or .obs80.")
    return _ENDINGS[path.suffix.lower()]


def write_submission(rows: pd.DataFrame, sender: Sender, path: Path, form: str) -> None:
    """`rows` are one or more linkages from the sender's site, with trk_sub."""
    with atomic_file(path) as file:
        file.writelines(f"{line}\n".encode() for line in _WRITERS[form](rows, sender))


def is_submission(path: Path) -> bool:
    """Whether a file begins as those that write_submission makes."""
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        start = file.read(200)
    return start.startswith((b"# version=2022", b"COD ")) or b'<ades version="2022">' in start
