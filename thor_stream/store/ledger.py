"""The record of nightly runs, and what it says is still owed."""

import json
import time
from collections.abc import Mapping
from typing import Any

from thor_stream.store.database import Store, now_iso

_FAILURES_KEPT = 200


def linked_night(store: Store) -> int | None:
    """The window's last night: the latest that has been linked."""
    return store.scalar("SELECT night FROM runs WHERE status = 'done' ORDER BY run_id DESC LIMIT 1")


def unlinked_nights(store: Store) -> list[int]:
    """The nights after the window that have detections, in order."""
    sql = "SELECT DISTINCT night FROM alert_counts WHERE outcome = 'accepted' AND night > ? ORDER BY night"
    return [night for (night,) in store.execute(sql, [linked_night(store) or 0])]


def earliest_late_night(store: Store) -> int | None:
    """The first night of the window with detections that came after the last run had read it."""
    return store.scalar(
        "SELECT min(detections.night) FROM detections, "
        "(SELECT night, last_arrival FROM runs WHERE status = 'done' ORDER BY run_id DESC LIMIT 1) AS run "
        "WHERE fresh AND arrival > run.last_arrival AND detections.night <= run.night AND "
        "detections.night > run.night - ?",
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
