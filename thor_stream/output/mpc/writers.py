"""The formats of a submission, by name and by a file's ending."""

from collections.abc import Callable, Iterator
from pathlib import Path

from thor_stream.errors import InputError
from thor_stream.output.mpc import rules
from thor_stream.output.mpc.ades import psv_lines, xml_lines
from thor_stream.output.mpc.blocks import blocks_of, has_mag
from thor_stream.output.mpc.obs80 import obs80_lines
from thor_stream.output.mpc.senders import Sender
from thor_stream.output.mpc.submission import Batch, counted

_WRITERS: dict[str, Callable[[Batch, Sender], Iterator[str]]] = {
    "psv": psv_lines,
    "xml": xml_lines,
    "obs80": obs80_lines,
}
_ENDINGS = {".psv": "psv", ".xml": "xml", ".obs80": "obs80", ".obs": "obs80", ".mpc": "obs80", ".txt": "obs80"}


def format_of(path: Path, otherwise: str = "") -> str:
    if not (form := _ENDINGS.get(path.suffix.lower(), otherwise)):
        raise InputError(f"{path}: the name does not say which format to write. End it in .psv, .xml or .obs80.")
    return form


def _check(batch: Batch, sender: Sender, form: str) -> None:
    """Refuse what the MPC would refuse, naming every such value at once."""
    faults = []
    for block in blocks_of(batch.rows, sender):
        used = {field: set(block.codes(field)) for field in ("mode", "astCat", "photCat", "notes")}
        bands = block.rows["band"][has_mag(block.rows)].unique()
        faults += [
            f"  [ades.sites.{block.site}] {fault}"
            for fault in rules.unlisted(block.header, used, bands, form == "obs80")
        ]
    if faults:
        raise InputError(
            "The MPC would reject this batch, so nothing was written. Correct these under [ades], or under the "
            "site's own table, in the file given with --config or --consumer:\n"
            + "\n".join(dict.fromkeys(faults))
            + "\n"
            'If the MPC has added a value since our lists were made, name it: allow_unlisted = ["VALUE"].'
        )


def submission_text(batch: Batch, sender: Sender, form: str) -> bytes:
    """With no submitter, it is plain astrometry: no header, and no check against the MPC's lists."""
    if form not in _WRITERS:
        raise InputError(f"{form!r} is not a format for observations. Choose psv, xml or obs80.")
    if sender.submitter:
        _check(batch, sender, form)
    return "".join(f"{line}\n" for line in _WRITERS[form](batch, sender)).encode()


def doubts(batch: Batch, sender: Sender, form: str) -> Iterator[str]:
    """A sentence for each thing that the MPC takes, but which delays a batch or needs the sender's eye."""
    people, is_obs80, bandless = {sender.submitter}, form == "obs80", 0
    for block in blocks_of(batch.rows, sender):
        site, header, rows = block
        people |= {*map(rules.spaced, header.observers), *sender.measurers(header)}
        bandless += (has_mag(rows) & (rows["band"] == "")).sum() * ("" not in header.bands)
        if "UNK" in block.codes("astCat"):
            yield f"The star catalogue of {site} is given as unknown. Name it with ades.astrometric_catalog."
        if is_obs80 and not rules.design_of(header):
            yield f"{header.telescope_design!r} is not one of the MPC's kinds of telescope, such as reflector."
        if is_obs80 and not header.observers:
            yield f"The measurers are also named as the observers at {site}. Name others with ades.observers."
        if site == rules.RUBIN:
            yield (
                f"Rubin reports its own astrometry from {site} to the MPC, which may therefore have these positions. "
                "Write to Rubin's contact on the MPC's SARC committee before you submit. "
                f"Note Z is not listed for {site}, so it is left off."
            )
        elif site in rules.SITES_WITH_NOTE_Z:
            yield f"Unless you are of the survey at {site}, write to its contact on the MPC's SARC committee first."
    if bandless:
        yield f'Left out {counted(bandless, "magnitude")} with no band. Under [ades], bands."" = "V" would give one.'
    for name in sorted(people):
        if not rules.is_initials_and_surname(name):
            yield f"{name!r} is not initials and a surname, as in Y. Name, so the MPC will handle the batch by hand."
    if is_obs80 and not sender.email:
        yield "There is no e-mail address, so the MPC takes this batch only by e-mail. --email adds one, for cURL."
