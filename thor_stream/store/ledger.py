"""The record of nightly runs and of operators' actions, and what it says is still owed."""

import json
import time
from collections.abc import Mapping
from typing import Any

from thor_stream.store.database import Store, now_iso
from thor_stream.store.stream.counts import IN_POOL
from thor_stream.store.stream.strays import stray_nights

_FAILURES_KEPT = 200
NOT_SKIPPED = "night NOT IN (SELECT night FROM skipped_nights)"


def linked_night(store: Store) -> int | None:
    """The window's last night: the latest that has been linked."""
    return store.scalar("SELECT max(night) FROM runs WHERE status = 'done'")


def unlinked_nights(store: Store) -> list[int]:
    """The nights after the window that have detections, in order, but for skipped ones and those of stray alerts."""
    sql = f"SELECT DISTINCT night FROM alert_counts WHERE outcome = 'accepted' AND night > ? AND {NOT_SKIPPED}"
    return sorted({night for (night,) in store.execute(sql, [linked_night(store) or 0])} - set(stray_nights(store)))


def earliest_late_night(store: Store) -> int | None:
    """The first night of the window with detections that came after the last run had read it."""
    return store.scalar(
        "SELECT min(detections.night) FROM detections, "
        "(SELECT night, last_arrival FROM runs WHERE status = 'done' ORDER BY run_id DESC LIMIT 1) AS run "
        "WHERE fresh AND arrival > run.last_arrival AND detections.night <= run.night AND "
        f"detections.night > run.night - ? AND detections.{NOT_SKIPPED}",
        [store.get_meta("window_nights", 1)],
    )


def record_run(
    store: Store,
    night: int,
    started_at: str,
    settings: Mapping[str, Any],
    *,
    last_arrival: int | None = None,
    counts: Mapping[str, int] | None = None,
    seconds: Mapping[str, float] | None = None,
    error: str | None = None,
) -> None:
    from importlib.metadata import version

    documents = [
        settings,
        {name: int(count) for name, count in (counts or {}).items()},
        {name: round(float(value), 3) for name, value in (seconds or {}).items()},
    ]
    status = "done" if error is None else "failed"
    with store.transaction():
        store.execute(
            "INSERT INTO runs (night, status, started_at, finished_at, last_arrival, version, error, "
            "settings, counts, seconds) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            [night, status, started_at, now_iso(), last_arrival, version("thor-stream"), error]
            + [json.dumps(document) for document in documents],
        )
        if error is not None:  # A run that fails for weeks must not fill the disk.
            store.execute(
                "DELETE FROM runs WHERE run_id IN "
                "(SELECT run_id FROM runs WHERE status = 'failed' ORDER BY run_id DESC LIMIT -1 OFFSET ?)",
                [_FAILURES_KEPT],
            )


def read_runs(store: Store, *, status: str | None = "done", last: int | None = None) -> list[dict[str, Any]]:
    """Runs from old to new, with settings, counts and seconds as dictionaries. Late alerts can repeat a night."""
    runs = store.records(
        "SELECT * FROM runs WHERE status = coalesce(?, status) ORDER BY run_id DESC LIMIT ?",
        [status, -1 if last is None else last],
    )
    return [run | {key: json.loads(run[key]) for key in ("settings", "counts", "seconds")} for run in reversed(runs)]


def kept_settings(store: Store) -> dict[str, Any] | None:
    """The settings that the store was given, by dotted name. None for one that has only its runs' records of them."""
    return store.get_meta("settings")


def keep_settings(store: Store, by_name: Mapping[str, Any]) -> None:
    store.set_meta("settings", by_name)


def revision(store: Store) -> int:
    """A number that changes whenever orbits, rejections or the catalogue do."""
    return store.get_meta("revision", 0)


def invalidate_runs(store: Store) -> None:
    """Make a run in flight start again, because something that it read has changed."""
    with store.transaction():
        store.set_meta("revision", revision(store) + 1)


def count_runs(store: Store, status: str) -> int:
    return store.scalar("SELECT count(*) FROM runs WHERE status = ?", [status])


def request_run(store: Store) -> None:
    """Ask the daemon to link now, whatever the clock says."""
    store.set_meta("run_request", time.time())


def run_request(store: Store) -> float | None:
    """The Unix time of a request that has not been served."""
    return store.get_meta("run_request")


def clear_run_request(store: Store, served: float | None) -> None:
    """A request made since stays."""
    with store.transaction():
        if served is not None and run_request(store) == served:
            store.set_meta("run_request", None)


def record_action(
    store: Store, action: str, subject: str, *, stream: str | None = None, outcome: str | None = None
) -> None:
    """Note what an operator did. Without an outcome it is a request, which waits for the daemon."""
    now = now_iso()
    with store.transaction():
        store.execute(
            "INSERT INTO actions (asked_at, action, subject, stream, done_at, outcome) VALUES (?, ?, ?, ?, ?, ?)",
            [now, action, subject, stream, None if outcome is None else now, outcome],
        )


def waiting_actions(store: Store, stream: str) -> list[int]:
    sql = "SELECT action_id FROM actions WHERE done_at IS NULL AND stream = ?"
    return [action_id for (action_id,) in store.execute(sql, [stream])]


def finish_actions(store: Store, outcomes: Mapping[int, str]) -> None:
    sql = "UPDATE actions SET done_at = ?, outcome = ? WHERE action_id = ?"
    store.executemany(sql, [(now_iso(), outcome, action_id) for action_id, outcome in outcomes.items()])


def read_actions(store: Store, last: int | None = None) -> list[dict[str, Any]]:
    """From old to new."""
    return store.records("SELECT * FROM actions ORDER BY action_id DESC LIMIT ?", [-1 if last is None else last])[::-1]


def skipped_nights(store: Store) -> list[int]:
    return [night for (night,) in store.execute("SELECT night FROM skipped_nights ORDER BY night")]


def set_skipped(store: Store, night: int, skipped: bool) -> None:
    """A night that is taken back is new to the next run."""
    with store.transaction():
        if skipped:
            store.execute("INSERT OR IGNORE INTO skipped_nights VALUES (?)", [night])
        else:
            store.execute("DELETE FROM skipped_nights WHERE night = ?", [night])
            store.execute(f"UPDATE detections SET fresh = 1 WHERE {IN_POOL} AND night = ?", [night])
        invalidate_runs(store)
