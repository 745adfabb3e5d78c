"""How far each file and each Kafka partition has been read. Write these with the detections that they cover."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from thor_stream.store.database import Store, now_iso


class FileProgress(NamedTuple):
    packets: int = 0
    complete: bool = False


def file_progress(store: Store, fingerprint: str) -> FileProgress:
    row = store.execute("SELECT packets, complete FROM sources WHERE fingerprint = ?", [fingerprint]).fetchone()
    return FileProgress(row[0], bool(row[1])) if row else FileProgress()


def set_file_progress(store: Store, fingerprint: str, name: str, progress: FileProgress) -> None:
    store.execute("INSERT OR REPLACE INTO sources VALUES (?, ?, ?, ?)", [fingerprint, name, *progress])


def read_offsets(store: Store) -> list[tuple[str, int, int, str | None]]:
    """Rows of topic, partition, next offset, and the digest of the message before it."""
    return [tuple(row.values()) for row in store.db["offsets"].rows]


def set_offsets(store: Store, rows: Iterable[tuple[str, int, int, str | None]]) -> None:
    store.executemany("INSERT OR REPLACE INTO offsets VALUES (?, ?, ?, ?)", rows)


def forget_topics(store: Store, topics: Iterable[str]) -> None:
    store.executemany("DELETE FROM offsets WHERE topic = ?", [[topic] for topic in topics])


def add_gaps(store: Store, rows: Iterable[tuple[str, int, str, int, int]]) -> None:
    """Rows of topic, partition, cause, expected offset and resumed offset."""
    store.executemany(
        "INSERT INTO gaps (found_at, topic, partition, cause, expected_offset, resumed_offset) "
        "VALUES (?, ?, ?, ?, ?, ?)",
        [(now_iso(), *row) for row in rows],
    )


def count_gaps(store: Store) -> int:
    return store.scalar("SELECT count(*) FROM gaps")


def latest_gaps(store: Store, limit: int) -> list[dict[str, Any]]:
    columns = "found_at, topic, partition, cause, expected_offset, resumed_offset"
    return store.records(f"SELECT {columns} FROM gaps ORDER BY id DESC LIMIT ?", [limit])
