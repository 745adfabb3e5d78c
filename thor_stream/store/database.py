"""Opening a store, and its transactions. Nothing here imports pandas, so that `status` starts quickly."""

import json
import os
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from thor_stream.errors import ThorStreamError
from thor_stream.store import migrations
from thor_stream.store.locks import take_ownership, write_lock

if TYPE_CHECKING:
    import pandas as pd
    import sqlite_utils

Parameters = Sequence[Any] | Mapping[str, Any]

_WAL_LIMIT_BYTES = 32 * 2**20
_CACHE_KIB = 64 * 2**10


class StoreError(ThorStreamError):
    """The file cannot serve as a store."""


class StoreWriteError(StoreError):
    """The disk refused a transaction. Nothing of it was kept, and it can be tried again."""


class Store:
    """One connection to a store, for one thread at a time. Get it from open_store or own_store."""

    def __init__(self, path: Path, connection: sqlite3.Connection, writable: bool) -> None:
        self.path = path
        self.connection = connection
        self.writable = writable
        self._ownership: int | None = None
        self._writing = False

    @cached_property
    def db(self) -> "sqlite_utils.Database":
        """The same connection through sqlite-utils. Before version 4 its write methods commit, so only read."""
        import sqlite_utils

        return sqlite_utils.Database(self.connection, execute_plugins=False)

    def execute(self, sql: str, parameters: Parameters = ()) -> sqlite3.Cursor:
        return self.connection.execute(sql, parameters)

    def executemany(self, sql: str, rows: Iterable[Parameters]) -> sqlite3.Cursor:
        return self.connection.executemany(sql, rows)

    def scalar(self, sql: str, parameters: Parameters = ()) -> Any:
        """The first column of the first row, or None."""
        row = self.execute(sql, parameters).fetchone()
        return None if row is None else row[0]

    def records(self, sql: str, parameters: Parameters = ()) -> list[dict[str, Any]]:
        cursor = self.execute(sql, parameters)
        names = [column[0] for column in cursor.description]
        return [dict(zip(names, row)) for row in cursor]

    def frame(self, sql: str, parameters: Parameters = ()) -> "pd.DataFrame":
        """A query's result as columns. Those of the core tables keep their types when empty or all NULL.

        Detections, which are rows with an obs_id and an observatory, come with their moving observers' positions.
        """
        from thor_stream.store.frames import to_frame
        from thor_stream.store.observers import with_observers

        table = to_frame(self.execute(sql, parameters))
        return with_observers(self.connection, table) if {"obs_id", "observatory"} <= set(table) else table

    def get_meta(self, key: str, default: Any = None) -> Any:
        value = self.scalar("SELECT value FROM meta WHERE key = ?", [key])
        return default if value is None else json.loads(value)

    def set_meta(self, key: str, value: Any) -> None:
        with self.transaction():
            self.execute("INSERT OR REPLACE INTO meta VALUES (?, ?)", [key, json.dumps(value)])

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Write all or nothing. Inside another transaction, it becomes part of that one."""
        if self._writing:
            yield
            return
        with _explained(self.path), write_lock(self.path):
            self.execute("BEGIN IMMEDIATE")
            self._writing = True
            try:
                yield
                self.execute("COMMIT")
            finally:
                self._writing = False
                if self.connection.in_transaction:
                    self.execute("ROLLBACK")

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """Let several reads see the same state. Keep it short: the write-ahead log grows meanwhile."""
        if self.connection.in_transaction:
            yield
            return
        self.execute("BEGIN")
        try:
            yield
        finally:
            if self.connection.in_transaction:
                self.execute("ROLLBACK")

    def close(self) -> None:
        if self.writable:
            with suppress(OSError), write_lock(self.path):  # The last connection checkpoints as it closes.
                self.connection.close()
        self.connection.close()
        if self._ownership is not None:
            os.close(self._ownership)
            self._ownership = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open_store(path: str | Path, *, write: bool = False, create: bool = False) -> Store:
    """Open a store to read it, or for brief writes. Both are safe while another process owns it."""
    location = Path(path).expanduser().resolve()
    with _explained(location):
        version = _inspect(location, create)
        if version < migrations.latest_version():
            own_store(location, "upgrade").close()
        return _connect(location, write or create)


def own_store(path: str | Path, command: str) -> Store:
    """Open or create a store as its one long-lived writer. `command` is what a second writer is told."""
    location = Path(path).expanduser().resolve()
    with _explained(location):
        _inspect(location, create=True)
        location.parent.mkdir(parents=True, exist_ok=True)
        ownership = take_ownership(location, command)
        try:
            store = _connect(location, writable=True)
        except BaseException:
            os.close(ownership)
            raise
        store._ownership = ownership
        try:
            _upgrade(store)
        except BaseException:
            store.close()
            raise
        return store


def now_iso() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def _upgrade(store: Store) -> None:
    with write_lock(store.path):
        store.execute("PRAGMA journal_mode = WAL")
    if migrations.version_of(store.connection) < migrations.latest_version():
        with store.transaction():
            migrations.migrate(store.connection)


def _connect(path: Path, writable: bool) -> Store:
    options = "mode=rwc" if writable else "mode=ro"
    if not writable and not os.access(path.parent, os.W_OK) and not Path(f"{path}-wal").exists():
        options += "&immutable=1"  # SQLite could not make the log's index there, as on a read-only backup volume.
    connection = sqlite3.connect(
        f"{path.as_uri()}?{options}", uri=True, isolation_level=None, timeout=60, check_same_thread=False
    )
    try:
        connection.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")
        if writable:
            connection.execute("PRAGMA synchronous = FULL")
            connection.execute(f"PRAGMA journal_size_limit = {_WAL_LIMIT_BYTES}")
    except BaseException:
        connection.close()
        raise
    return Store(path, connection, writable)


def _inspect(path: Path, create: bool) -> int:
    """The store's version, found without changing the file; 0 if it has yet to be made."""
    if path.is_dir():
        raise StoreError(f"{path} is a folder, and a store is one file. Try --store {path / 'survey.sqlite'}.")
    if not path.exists():
        if create:
            return 0
        raise StoreError(f"There is no store at {path}. Check --store, or make one with `thor-stream replay`.")
    if create and Path(f"{path}-journal").exists():
        _recover(path)
    with _connect(path, writable=False) as store, store.snapshot():
        application = store.scalar("PRAGMA application_id")
        version = migrations.version_of(store.connection)
        blank = not store.scalar("SELECT count(*) FROM sqlite_master")
    if blank and not version and not application:
        if create:
            return 0
        raise StoreError(f"{path} is empty, not yet a store. Fill it with `thor-stream replay`.")
    if application != migrations.APPLICATION_ID:
        raise StoreError(f"{path} is another program's SQLite database, not a store. Give another --store.")
    if version > migrations.latest_version():
        raise StoreError(
            f"{path} was written by a newer version of thor-stream (store version {version}; this one reads up to "
            f"{migrations.latest_version()}). Upgrade thor-stream."
        )
    return version


def _recover(path: Path) -> None:
    """Roll back the journal of a process that was killed while it made the file, which a reader may not do."""
    with _connect(path, writable=True) as store:
        store.scalar("SELECT count(*) FROM sqlite_master")


def explain(path: Path | str, error: sqlite3.Error) -> StoreError | None:
    """Put a fault of the file or the disk into words. None for any other, which is a bug."""
    name = getattr(error, "sqlite_errorname", "")
    if name.startswith(("SQLITE_FULL", "SQLITE_IOERR")):
        return StoreWriteError(f"Cannot write to {path}: {error}. Free some disk space; what was committed is intact.")
    if name.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
        return StoreWriteError(f"{path} is locked by another program. Close that program and try again.")
    if name.startswith("SQLITE_NOTADB"):
        return StoreError(f"{path} is not a store: it is no SQLite file. Give another --store.")
    if name.startswith("SQLITE_CORRUPT"):
        return StoreError(f"{path} is damaged: {error}. Restore it from a backup.")
    if name.startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_PERM")):
        return StoreError(f"Cannot use {path}: {error}. Check the permissions of the file and of its folder.")
    return None


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        explanation = explain(path, error)
        if explanation is None:
            raise
        raise explanation from error
    except OSError as error:
        raise StoreWriteError(
            f"Cannot use {error.filename or path}: {error.strerror}. Check the path, its permissions and the disk."
        ) from error
