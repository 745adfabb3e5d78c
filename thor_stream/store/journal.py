"""The record of what people changed, with what it takes to undo each change."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

from thor_stream.store.database import Store, now_iso

_FIELDS = "change_id, made_at, action, summary, note, undone_at"


def record(
    store: Store, action: str, summary: str, note: str, subjects: Iterable[int | str], steps: Sequence[Any]
) -> int:
    texts = [text.encode(errors="replace").decode() for text in (summary, note)]  # arguments may not be text
    sql = "INSERT INTO changes (made_at, action, summary, note, steps) VALUES (?, ?, ?, ?, ?)"
    change_id = store.execute(sql, [now_iso(), action, *texts, json.dumps(steps)]).lastrowid or 0
    store.executemany("INSERT INTO change_subjects VALUES (?, ?)", [(each, change_id) for each in set(subjects)])
    return change_id


def read(store: Store, change_id: int) -> dict[str, Any] | None:
    """One change, with its `steps`."""
    sql = f"SELECT {_FIELDS}, steps FROM changes WHERE change_id = ?"
    rows = store.records(sql, [change_id]) if abs(change_id) < 2**63 else []
    return rows[0] | {"steps": json.loads(rows[0]["steps"])} if rows else None


def history(store: Store, subject: int | str | None = None, last: int | None = None) -> list[dict[str, Any]]:
    """From old to new: all changes, or those of a lead, or of an orbit and the orbits that were merged into it."""
    own = (
        "WHERE change_id IN (SELECT change_id FROM change_subjects WHERE subject IN "
        "(SELECT :subject UNION SELECT orbit_id FROM orbits WHERE merged_into = :subject))"
    )
    sql = f"SELECT {_FIELDS} FROM changes {'' if subject is None else own} ORDER BY change_id DESC LIMIT :last"
    return store.records(sql, {"subject": subject, "last": -1 if last is None else last})[::-1]


def mark_undone(store: Store, change_id: int) -> None:
    store.execute("UPDATE changes SET undone_at = ? WHERE change_id = ?", [now_iso(), change_id])


def lead_decisions(store: Store) -> dict[str, str]:
    """`accepted` or `rejected`, for each lead about which a decision stands. Text sorts after numbers."""
    rows = store.execute(
        "SELECT subject, action || 'ed' FROM change_subjects JOIN changes USING (change_id) "
        "WHERE subject >= '' AND action IN ('accept', 'reject') AND undone_at IS NULL ORDER BY change_id"
    )
    return dict(rows.fetchall())
