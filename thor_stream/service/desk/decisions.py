"""A person's judgement of an orbit or a lead: accept it, reject it, or write a note."""

from collections.abc import Iterable
from typing import Any

from thor_stream.errors import InputError
from thor_stream.service import leads
from thor_stream.service.desk.changes import Change, changing
from thor_stream.service.desk.corrections import merge_within
from thor_stream.service.desk.names import resolve, resolve_to_change, title_of
from thor_stream.service.desk.opening import Desk
from thor_stream.service.desk.precovery import catch_up
from thor_stream.store import journal, orbits, review, submissions
from thor_stream.store.leads import keep


def accept(desk: Desk, name: int | str, note: str = "") -> Change:
    """Make an orbit a candidate whatever its grade, or mark a lead as looked at and worth following."""
    with changing(desk, "accept", note) as change:
        subject = resolve_to_change(desk, name)
        if isinstance(subject, int):
            earlier = review.decisions(desk.store).get(subject)
            review.accept(desk.store, subject, note)
            change.steps.append(("accept", {"orbit_id": subject, "earlier": earlier and earlier["note"]}))
        _say(desk, change, subject, "is accepted")
    return change


def reject(desk: Desk, name: int | str, note: str = "") -> Change:
    """Withdraw an orbit and bar that linkage, or take a lead off the lists."""
    with changing(desk, "reject", note) as change:
        subject = resolve_to_change(desk, name)
        earlier = review.decisions(desk.store).get(subject) if isinstance(subject, int) else None
        if (earlier or {}).get("decision", journal.lead_decisions(desk.store).get(str(subject))) == "rejected":
            change.said.append(f"{title_of(subject)} is rejected already.")
            return change
        if isinstance(subject, int):
            for sent_as in submissions.sent_names(desk.store, [subject]).values():
                change.warnings.append(f"It was marked as sent under {sent_as}: tell the MPC.")
            review.reject(desk.store, subject, note)
            leads.follow_detections(desk.store, review.rejected_members(desk.store, subject)["obs_id"])
            change.steps.append(("reject", {"orbit_id": subject, "earlier": earlier and earlier["note"]}))
        _say(desk, change, subject, "is rejected")
    return change


def note(desk: Desk, name: int | str, text: str) -> Change:
    if not text.strip():
        raise InputError("The note is empty. Give some text.")
    with changing(desk, "note", text) as change:
        _say(desk, change, resolve(desk, name), "has a new note")
    return change


def standing_decisions(desk: Desk, names: Iterable[int | str], action: str) -> list[int]:
    """The ids of the changes that accepted, or that rejected, each of these and still stand, the latest first."""
    change_ids: set[int] = set()
    for name in names:
        subject = resolve_to_change(desk, name)
        rows = [row for row in journal.history(desk.store, subject) if row["action"] == action and not row["undone_at"]]
        if not rows:
            raise InputError(f"{title_of(subject)} was not {action}ed, so there is nothing to undo.")
        change_ids |= {row["change_id"] for row in rows}
    return sorted(change_ids, reverse=True)


def undo_accept(desk: Desk, change: Change, step: dict[str, Any]) -> None:
    orbit_id = orbits.resolve(desk.store, step["orbit_id"])
    review.undo_accept(desk.store, orbit_id)
    if step.get("earlier") is not None:
        review.accept(desk.store, orbit_id, step["earlier"])
    else:
        change.said.append(f"Orbit {orbit_id} stands on its grade again.")
    change.subjects.add(orbit_id)


def undo_reject(desk: Desk, change: Change, step: dict[str, Any]) -> None:
    """The orbit comes back, and takes in what has been seen of its object meanwhile."""
    orbit_id = step["orbit_id"]
    members, holders = review.undo_reject(desk.store, orbit_id)
    if step.get("earlier") is not None:
        review.accept(desk.store, orbit_id, step["earlier"])
    change.subjects.add(orbit_id)
    change.said.append(f"Orbit {orbit_id} is back.")
    for holder in holders:
        try:
            orbit_id = merge_within(desk, change, orbit_id, holder)
        except InputError:
            words = f"Orbit {orbit_id} cannot come back while orbit {holder} holds some of its detections."
            raise InputError(f"{words} They are not one object: `drop` those there first.") from None
    leads.follow_detections(desk.store, members["obs_id"])
    catch_up(desk, change, orbit_id)


def _say(desk: Desk, change: Change, subject: int | str, words: str) -> None:
    change.subjects.add(subject)
    change.said.append(f"{title_of(subject)} {words}.")
    if isinstance(subject, str):
        keep(desk.store, int(subject[1:]))
    if not change.steps:
        change.steps.append(("journal", None))
