"""The record of what people changed, with what it takes to undo each change."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from thor_stream.store.database import Store, now_iso

HISTORY_COLUMNS = ("change_id", "made_at", "action", "summary", "note", "undone_at")
_FIELDS = ", ".join(HISTORY_COLUMNS)


@contextmanager
def savepoint(store: Store) -> Iterator[None]:
    """Within a transaction: an error takes back what was written here, and only that."""
    store.execute("SAVEPOINT trial")
    try:
        yield
    except Exception:
        store.execute("ROLLBACK TO trial")
        raise
    finally:
        store.execute("RELEASE trial")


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
    """From old to new: all changes, or those of a lead, or of an orbit and the orbits and leads that it was."""
    own = (
        "WHERE change_id IN (SELECT change_id FROM change_subjects WHERE subject IN "
        "(SELECT :subject UNION SELECT orbit_id FROM orbits WHERE merged_into = :subject UNION "
        "SELECT subject FROM change_subjects JOIN leads ON lead = CAST(substr(subject, 2) AS INTEGER) "
        "WHERE subject >= '' AND state = 'orbit' AND became = CAST(:subject AS TEXT)))"
    )
    sql = f"SELECT {_FIELDS} FROM changes {'' if subject is None else own} ORDER BY change_id DESC LIMIT :last"
    return store.records(sql, {"subject": subject, "last": -1 if last is None else last})[::-1]


def steps_after(store: Store, kind: str, step: Any) -> list[tuple[int, Any]]:
    """The steps of one kind, each with its change_id, of the standing changes later than the one with this step."""
    later: list[tuple[int, Any]] = []
    for change_id, text in store.execute(
        "SELECT change_id, steps FROM changes WHERE undone_at IS NULL ORDER BY 1 DESC"
    ):
        steps = [each for its_kind, each in json.loads(text) if its_kind == kind]
        if json.dumps(step) in map(json.dumps, steps):
            break
        later += [(change_id, each) for each in steps]
    return later


def vouched_for(store: Store) -> set[int]:
    """The orbits that a person has accepted or corrected."""
    rows = store.execute(
        "SELECT coalesce(merged_into, orbit_id) FROM changes JOIN change_subjects USING (change_id) "
        "JOIN orbits ON orbit_id = subject WHERE undone_at IS NULL "
        "AND action IN ('accept', 'add', 'adopt', 'drop', 'pin', 'merge', 'split')"
    )
    return {orbit_id for (orbit_id,) in rows}


def mark_undone(store: Store, change_id: int) -> None:
    store.execute("UPDATE changes SET undone_at = ? WHERE change_id = ?", [now_iso(), change_id])


def lead_decisions(store: Store) -> dict[str, str]:
    """`accepted` or `rejected`, for each lead about which a decision stands. Text sorts after numbers."""
    rows = store.execute(
        "SELECT subject, action || 'ed' FROM change_subjects JOIN changes USING (change_id) "
        "WHERE subject >= '' AND action IN ('accept', 'reject') AND undone_at IS NULL ORDER BY change_id"
    )
    return dict(rows.fetchall())
