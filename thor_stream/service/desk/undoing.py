"""Takes a change back, step by step from its last."""

from collections.abc import Callable
from typing import Any

from thor_stream.errors import InputError
from thor_stream.service.desk import adding, decisions, precovery, reversing
from thor_stream.service.desk.changes import Change, changing
from thor_stream.service.desk.opening import Desk
from thor_stream.service.mpc import batches, replies
from thor_stream.store import journal

# Each reverses one kind of step, says so in the change that it is given, or raises InputError with the reason why not.
UNDOERS: dict[str, Callable[[Desk, Change, Any], None]] = {
    "journal": lambda *_: None,  # the record is all that there is of it
    "accept": decisions.undo_accept,
    "reject": decisions.undo_reject,
    "edit": reversing.reverse,
    "lead": adding.undo_lead,
    "reported": adding.undo_reported,
    "name": precovery.undo_name,
    "mark-sent": batches.undo_mark,
    "unmark-sent": batches.undo_unmark,
    "mpc-answers": replies.undo_answers,
    "mpc-verdict": replies.undo_verdict,
}


def undo(desk: Desk, change_id: int | None = None, dry_run: bool = False) -> Change:
    """Undo a change, by default the latest that stands. What runs have added since is kept."""
    with changing(desk, "undo", dry_run=dry_run) as change:
        if change_id is None:
            standing = [row["change_id"] for row in journal.history(desk.store) if not row["undone_at"]]
            if not standing:
                raise InputError(f"{desk.store.path} has no change to undo.")
            change_id = standing[-1]
        if (made := journal.read(desk.store, change_id)) is None:
            raise InputError(f"{desk.store.path} has no change {change_id}. `thor-stream history` lists them.")
        if made["undone_at"]:
            raise InputError(f"Change {change_id} was undone at {made['undone_at']}. To have it back, make it again.")
        change.said.append(f"Change {change_id} ({made['action']}) is undone.")
        for kind, step in reversed(made["steps"]):
            UNDOERS[kind](desk, change, step)
        journal.mark_undone(desk.store, change_id)
    return change
