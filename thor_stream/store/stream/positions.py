"""How far each file and each Kafka partition has been read. Write these with the detections that they cover."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from thor_stream.store.database import Store, now_iso

_POSITION = "topic, partition, next_offset, last_digest, last_offset, topic_id, read_before"
_GAP = "found_at, stream, topic, partition, cause, expected_offset, resumed_offset"


class FileProgress(NamedTuple):
    packets: int = 0
    complete: bool = False


def file_progress(store: Store, fingerprint: str) -> FileProgress:
    row = store.execute("SELECT packets, complete FROM sources WHERE fingerprint = ?", [fingerprint]).fetchone()
    return FileProgress(row[0], bool(row[1])) if row else FileProgress()


def set_file_progress(store: Store, fingerprint: str, name: str, progress: FileProgress) -> None:
    store.execute("INSERT OR REPLACE INTO sources VALUES (?, ?, ?, ?)", [fingerprint, name, *progress])


def read_offsets(store: Store, stream: str) -> list[tuple]:
    """Rows of _POSITION."""
    return store.execute(f"SELECT {_POSITION} FROM offsets WHERE stream = ?", [stream]).fetchall()


def set_offsets(store: Store, stream: str, rows: Iterable[tuple]) -> None:
    sql = f"INSERT OR REPLACE INTO offsets (stream, {_POSITION}) VALUES (?, ?, ?, ?, ?, ?, ?, ?)"
    store.executemany(sql, [(stream, *row) for row in rows])


def forget_partitions(store: Store, stream: str, partitions: Iterable[tuple[str, int]]) -> None:
    sql = "DELETE FROM offsets WHERE stream = ? AND topic = ? AND partition = ?"
    store.executemany(sql, [(stream, *partition) for partition in partitions])


def served_streams(store: Store) -> dict[str, dict[str, Any]]:
    """The observatory and first_topic_mjd of each stream that a daemon has read."""
    return {row.pop("stream"): row for row in store.records("SELECT * FROM stream_plans")}


def set_plan(store: Store, stream: str, observatory: str, first_topic_mjd: int | None) -> None:
    store.execute("INSERT OR REPLACE INTO stream_plans VALUES (?, ?, ?)", [stream, observatory, first_topic_mjd])


def rename_stream(store: Store, old: str, new: str) -> None:
    for table in ("offsets", "stream_plans"):
        store.execute(f"UPDATE {table} SET stream = ? WHERE stream = ?", [new, old])


def add_gaps(store: Store, stream: str, rows: Iterable[tuple[str, int, str, int, int]]) -> None:
    """Rows of topic, partition, cause, expected offset and resumed offset."""
    sql = f"INSERT INTO gaps ({_GAP}) VALUES (?, ?, ?, ?, ?, ?, ?)"
    store.executemany(sql, [(now_iso(), stream, *row) for row in rows])


def count_gaps(store: Store) -> dict[str, int]:
    """By stream."""
    return dict(store.execute("SELECT stream, count(*) FROM gaps GROUP BY stream").fetchall())


def latest_gaps(store: Store, limit: int) -> list[dict[str, Any]]:
    return store.records(f"SELECT {_GAP} FROM gaps ORDER BY id DESC LIMIT ?", [limit])
