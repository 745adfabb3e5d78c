"""A consistent copy of a store, made while it is in use."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

from thor_stream.errors import InputError
from thor_stream.store.database import Store, StoreError, explain
from thor_stream.store.locks import owner_of


def back_up(store: Store, target: Path, overwrite: bool = False) -> None:
    """Copy one snapshot. The target appears only once the copy is whole and has passed SQLite's check."""
    target = target.expanduser().resolve()
    _check_target(store, target, overwrite)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f"{target.name}.{os.getpid()}.partial")
    try:
        with closing(sqlite3.connect(partial)) as copy:
            store.connection.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")  # One file, that reading it leaves alone.
            verdict = copy.execute("PRAGMA quick_check(1)").fetchone()[0]
        if verdict != "ok":
            raise StoreError(f"{store.path} is damaged ({verdict}), so no backup was made. Restore an earlier one.")
        for suffix in ("-wal", "-shm"):  # An earlier file's log would be applied to the new one.
            Path(f"{target}{suffix}").unlink(missing_ok=True)
        partial.replace(target)
    except sqlite3.Error as error:
        raise explain(target, error) or error from None
    finally:
        partial.unlink(missing_ok=True)


def _check_target(store: Store, target: Path, overwrite: bool) -> None:
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give --out a file's name, such as {target / 'backup.sqlite'}.")
    if not target.exists():
        return
    if target.samefile(store.path) or str(target) in (f"{store.path}-wal", f"{store.path}-shm") or owner_of(target):
        raise InputError(f"{target} belongs to a store that is in use. Give another --out.")
    if not overwrite:
        raise InputError(f"{target} exists. Give another --out, or add --overwrite.")
