"""The record of what was sent to the Minor Planet Center."""

from collections.abc import Iterable

import pandas as pd

from thor_stream.store.database import Store, now_iso
from thor_stream.store.dataframes import as_json, to_rows


def mark_sent(store: Store, rows: pd.DataFrame, file: str) -> int:
    """Record obs_id, orbit_id and trk_sub, and return how many had not been sent before."""
    with store.transaction():
        entry = [now_iso(), file.encode(errors="replace").decode()]
        submission_id = store.execute("INSERT INTO submissions (marked_at, file) VALUES (?, ?)", entry).lastrowid
        added = store.executemany(
            "INSERT OR IGNORE INTO sent_detections (obs_id, orbit_id, trk_sub, submission_id) VALUES (?, ?, ?, ?)",
            to_rows(rows.assign(submission_id=submission_id), ["obs_id", "orbit_id", "trk_sub", "submission_id"]),
        ).rowcount
        if added <= 0:
            store.execute("DELETE FROM submissions WHERE submission_id = ?", [submission_id])
        return max(added, 0)


def sent_names(store: Store, orbit_ids: Iterable[int] | None = None) -> dict[int, str]:
    """The trkSub under which each orbit, or one merged into it, was first sent. Of all orbits, or the given ones."""
    listed = "IN (SELECT value FROM json_each(?1))"
    which = f"WHERE orbit_id {listed} OR orbit_id IN (SELECT orbit_id FROM orbits WHERE merged_into {listed})"
    rows = store.execute(
        "SELECT coalesce(merged_into, orbit_id), trk_sub FROM (SELECT orbit_id, trk_sub, min(submission_id) AS first "
        f"FROM sent_detections {'' if orbit_ids is None else which} GROUP BY orbit_id, trk_sub) "
        "JOIN orbits USING (orbit_id) ORDER BY merged_into IS NULL, first DESC, orbit_id DESC",
        [] if orbit_ids is None else [as_json(orbit_ids)],
    )
    return dict(rows.fetchall())


def first_orbit_night(store: Store) -> int:
    """The night that gave the store its first orbit. It never changes, since no orbit's row is ever deleted."""
    return store.scalar("SELECT created_night FROM orbits ORDER BY orbit_id LIMIT 1") or 0
