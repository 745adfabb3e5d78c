"""The formats of a submission, by name and by a file's ending."""

from collections.abc import Callable, Iterator
from pathlib import Path

from thor_stream.errors import InputError
from thor_stream.output.mpc import rules
from thor_stream.output.mpc.ades import psv_lines, xml_lines
from thor_stream.output.mpc.obs80 import obs80_lines
from thor_stream.output.mpc.senders import Sender
from thor_stream.output.mpc.submission import KEYWORDS, Batch, has_mag

_WRITERS: dict[str, Callable[[Batch, Sender], Iterator[str]]] = {
    "psv": psv_lines,
    "xml": xml_lines,
    "obs80": obs80_lines,
}
_ENDINGS = {".psv": "psv", ".xml": "xml", ".obs80": "obs80", ".obs": "obs80", ".mpc": "obs80", ".txt": "obs80"}


def format_of(path: Path) -> str:
    if path.suffix.lower() not in _ENDINGS:
        raise InputError(f"{path}: the name does not say which format to write. End it in .psv, .xml or .obs80.")
    return _ENDINGS[path.suffix.lower()]


def paths_beside(out: Path) -> dict[str, Path]:
    """By keyword, where a batch goes when another kind has `out` itself: `batch.neo.psv` beside `batch.psv`."""
    return {word: out.with_name(f"{out.stem}.{tag}{out.suffix}") if tag else out for word, tag in KEYWORDS.items()}


def _check(batch: Batch, sender: Sender, form: str) -> None:
    """Refuse what the MPC would refuse, naming every such value at once."""
    faults = [
        f"  [ades.sites.{site}] {fault}"
        for site, rows in batch.by_site()
        for fault in rules.unlisted(sender.headers[site], rows["band"][has_mag(rows)].unique(), form == "obs80")
    ]
    if faults:
        raise InputError(
            "The MPC would reject this batch, so nothing was written. Correct these under [ades], or under the "
            "site's own table, in the file given with --config or --consumer:\n" + "\n".join(faults) + "\n"
            'If the MPC has added a value since our lists were made, name it: allow_unlisted = ["VALUE"].'
        )


def submission_text(batch: Batch, sender: Sender, form: str) -> bytes:
    _check(batch, sender, form)
    return "".join(f"{line}\n" for line in _WRITERS[form](batch, sender)).encode()


def is_submission(path: Path) -> bool:
    """Whether a file begins as a submission_text does."""
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        start = file.read(200)
    return start.startswith((b"# version=2022", b"COD ")) or b'<ades version="2022">' in start
