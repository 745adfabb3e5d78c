"""The ledger of batches: writing them, marking them as sent, taking that back, and writing them again."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from thor_stream.errors import InputError
from thor_stream.files import guard_output, not_ours
from thor_stream.output.mpc import holdings, writers
from thor_stream.output.mpc.submission import KEYWORDS, Batch, counted
from thor_stream.output.tables import atomic_file
from thor_stream.service.desk.changes import Change, changing
from thor_stream.service.desk.opening import Desk
from thor_stream.service.mpc.adoption import adopt, identified, read_file
from thor_stream.service.mpc.offers import Draft, Export, sender_for
from thor_stream.store import orbits, standings, submissions
from thor_stream.store.database import Store

_OUR_MARK = re.compile(rb"objectDetection.{1,2}thor-stream|\nACK [A-Z ]*thor-stream|Linked by thor-stream")
_MOST_FILES = 10_000


def list_batches(desk: Desk, only: int | None = None) -> list[dict[str, Any]]:
    """batch_id, state (written, sent, accepted or refused), file, format, keyword, n_obs, n_objects, times, detail."""
    return submissions.read_batches(desk.store) if only is None else [submissions.read_batch(desk.store, only)]


def enter(desk: Desk, export: Export) -> list[int]:
    """Put the drafts in the ledger and write no file. Returns their batch ids."""
    with desk.store.transaction():
        return [
            _enter(desk.store, draft, ".".join(filter(None, ["batch", draft.tag, draft.form])))
            for draft in export.drafts
        ]


def _enter(store: Store, draft: Draft, file: str) -> int:
    return submissions.add_batch(store, draft.content, draft.members, file, draft.form, draft.keyword)


def write(desk: Desk, export: Export, out: Path, singles_out: Path | None = None, mark: bool = False) -> list[str]:
    """Write the drafts at `out` and beside it, and enter them unless the store is read-only. Says what was done.

    An earlier batch under one of these names is moved aside, so that it is neither lost nor sent as if it were new.
    """
    store, planned, stale, said = desk.store, dict[Path, Draft](), [], []
    for first, is_singles in ((out, False), (singles_out, True)):
        if first is not None:
            drafts = [draft for draft in export.drafts if draft.is_singles == is_singles]
            planned |= {_beside(first, draft.tag if number else ""): draft for number, draft in enumerate(drafts)}
            stale += [path for path in _family(first) if path not in planned and _is_ours(path)]
            said += [] if drafts else [f"Nothing to submit, so {first} was not written."]
    for path in planned:
        guard(store, [path])
    with changing(desk, "mark-sent") if store.writable else nullcontext(Change("")) as change:
        for path in dict.fromkeys([*stale, *planned]):
            if path.is_file() and (path not in planned or _is_worth_keeping(store, path, planned[path].content)):
                said.append(f"The batch that was in {path} is now {_set_aside(path)}.")
        batch_ids = []
        for path, draft in planned.items():
            batch_ids += [_enter(store, draft, str(path.resolve()))] if store.writable else []
            with atomic_file(path) as file:
                file.write(draft.content)
            said += [f"Wrote {draft.words} to {path}{f', as batch {batch_ids[-1]}' if batch_ids else ''}."]
            said += [f"  {draft.advice}"] if draft.advice else []
        if mark and batch_ids:
            marked = sum(mark_within(desk, change, batch_id) for batch_id in batch_ids)
            said.append(f"Marked {counted(marked, 'observation')} as sent.")
    if planned and not mark:
        files = " ".join(map(str, planned))
        said.append(f"Nothing was sent. Once you have submitted: thor-stream mark-sent {files} --store {store.path}")
    return said


def guard(store: Store, paths: Iterable[Path | None], reads: Iterable[Path | None] = ()) -> None:
    """Only a batch of ours may be replaced, and no two of the files may share a place."""
    places: set[Path] = set()
    for path in filter(None, paths):
        guard_output(path, reads=[store.path, *reads])
        if path.is_file() and path.stat().st_size and not _is_ours(path):
            raise not_ours(path)
        if places & (family := {_beside(path, tag).resolve() for tag in KEYWORDS.values()}):
            raise InputError(f"{path} is given twice, and one file would overwrite the other. Choose another name.")
        places |= family


def _beside(out: Path, tag: str) -> Path:
    return out.with_name(f"{out.stem}.{tag}{out.suffix}") if tag else out


def _family(out: Path) -> Iterator[Path]:
    yield from (_beside(out, tag) for tag in KEYWORDS.values())
    yield from itertools.takewhile(Path.exists, (_beside(out, str(number)) for number in range(2, _MOST_FILES)))


def _is_ours(path: Path) -> bool:
    if not path.is_file() or Path(f"{path}-wal").exists():  # Opening a store's file would drop our locks on it.
        return False
    with open(path, "rb") as file:
        return bool(_OUR_MARK.search(file.read(2**16)))


def _is_worth_keeping(store: Store, path: Path, new: bytes) -> bool:
    """Unless it is the same file, or one that the ledger has and that was never marked."""
    content = path.read_bytes()
    known = submissions.batch_with(store, content)
    return content not in (b"", new) and not (known and known["state"] == "written")


def _set_aside(path: Path) -> Path:
    places = (path.with_name(f"{path.name}.previous{f'.{n}' if n > 1 else ''}") for n in itertools.count(1))
    return path.replace(next(place for place in places if not place.exists()))


def batch_file(desk: Desk, batch_id: int, submitter: str | None = None, form: str = "psv") -> tuple[str, bytes]:
    """A batch's name and bytes, as first written. One that release 1 or 2 marked is made again, in `form`."""
    store = desk.store
    batch, content = submissions.read_batch(store, batch_id), submissions.content_of(store, batch_id)
    if content is not None:
        return Path(batch["file"]).name, content
    members = submissions.members_of(store, batch_id)
    rows = orbits.read_linkages(store, submissions.holders_of(store, members["obs_id"]))
    rows = rows.assign(trk_sub=rows["obs_id"].map(dict(zip(members["obs_id"], members["trk_sub"])))).dropna(
        subset="trk_sub"
    )
    if len(rows) < len(members):
        raise InputError(
            f"Batch {batch_id} is from before the ledger kept files, and {len(members) - len(rows):,} of its "
            "observations are in no orbit now. It cannot be written again as it was."
        )
    rows = holdings.with_provenance(store, rows).assign(discovery=False)
    sender = sender_for(desk, list(rows["observatory"].unique()), submitter, None)
    return f"batch-{batch_id}.{form}", writers.submission_text(Batch("", rows), sender, form)


def write_again(desk: Desk, batch_id: int, out: Path, submitter: str | None = None) -> list[str]:
    guard(desk.store, [out])
    form = submissions.read_batch(desk.store, batch_id)["format"]
    named = submissions.IDENTIFICATIONS if out.suffix.lower() == ".json" else writers.format_of(out, form or "psv")
    if form and named != form:
        raise InputError(f"Batch {batch_id} is written again as it was. End the name in .{form}.")
    _, content = batch_file(desk, batch_id, submitter, named)
    is_kept = out.is_file() and _is_worth_keeping(desk.store, out, content)
    said = [f"The batch that was in {out} is now {_set_aside(out)}."] if is_kept else []
    with atomic_file(out) as file:
        file.write(content)
    return [*said, f"Wrote batch {batch_id} to {out}."]


def mark_sent(desk: Desk, batches: Sequence[int | Path], note: str = "") -> Change:
    """Record batches as sent, by their ids or their files. A file from another store brings its names with it."""
    found = [(each, each if isinstance(each, int) else identified(desk.store, each)) for each in batches]
    with changing(desk, "mark-sent", note) as change:
        for each, batch in found:
            batch_id = batch if isinstance(batch, int) else adopt(desk, change, batch, Path(str(each)))
            mark_within(desk, change, batch_id, str(each) if isinstance(each, Path) else "")
    return change


def mark_within(desk: Desk, change: Change, batch_id: int, file: str = "") -> int:
    store = desk.store
    before = submissions.read_batch(store, batch_id)
    new, members = submissions.mark(store, batch_id), submissions.members_of(store, batch_id)
    if not before["marked_at"]:
        change.steps.append(("mark-sent", batch_id))
    title = f"{file}, batch {batch_id}" if file else f"Batch {batch_id}"
    change.said.append(
        f"{title}: marked {counted(new, 'observation')} as sent; {len(members) - new:,} had been before."
    )
    change.subjects |= set(submissions.holders_of(store, members["obs_id"]))
    return new


def unmark_sent(desk: Desk, batches: Sequence[int | Path], note: str = "") -> Change:
    """Take marks back, so that the next export offers these observations again."""
    with changing(desk, "mark-sent --undo", note) as change:
        for each in batches:
            batch_id = batch_named(desk.store, each)
            if not submissions.read_batch(desk.store, batch_id)["marked_at"]:
                raise InputError(f"Batch {batch_id} is not marked as sent, so there is nothing to undo.")
            undo_mark(desk, change, batch_id)
            change.steps.append(("unmark-sent", batch_id))
    return change


def undo_mark(desk: Desk, change: Change, batch_id: int) -> None:
    store = desk.store
    obs_ids = submissions.sent_by(store, batch_id)["obs_id"].tolist()
    if any(answer.standing != "refused" for answer in standings.read_answers(store, obs_ids).values()):
        raise InputError(
            f"A reply shows that the MPC has batch {batch_id}, and sending it again would make duplicates. If the "
            "reply was not for it, take that back first: `thor-stream history`, then `thor-stream undo`."
        )
    change.subjects |= set(submissions.holders_of(store, obs_ids))
    freed = submissions.unmark(store, batch_id)
    if submissions.read_batch(store, batch_id)["state"] == "accepted":
        submissions.set_verdict(store, batch_id, None)
        change.warnings.append(f"The MPC had accepted batch {batch_id}, so sending it again makes duplicates.")
    change.said.append(f"Batch {batch_id} is no longer marked as sent: {counted(freed, 'observation')} can go again.")


def undo_unmark(desk: Desk, change: Change, batch_id: int) -> None:
    mark_within(desk, change, batch_id)


def batch_named(store: Store, name: int | Path) -> int:
    """By its id, its file, or the file's name if that has gone or was marked by an earlier release."""
    if isinstance(name, int):
        return submissions.read_batch(store, name)["batch_id"]
    if name.is_file() and (known := submissions.batch_with(store, read_file(name))):
        return known["batch_id"]
    named = [batch for batch in submissions.read_batches(store) if batch["file"] == str(name.resolve())]
    if len(named := [batch for batch in named if not (name.is_file() and batch["written_at"])]) != 1:
        raise InputError(f"{name} is not one batch of {store.path}. Give its number from `thor-stream batches`.")
    return named[0]["batch_id"]
