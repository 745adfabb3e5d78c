"""A consistent copy of a store, made while it is in use."""

import sqlite3
from contextlib import closing
from pathlib import Path

from thor_stream.errors import InputError
from thor_stream.files import guard_output, replacing
from thor_stream.store.database import Store, StoreError, explain
from thor_stream.store.locks import owner_of


def back_up(store: Store, target: Path, overwrite: bool = False) -> None:
    """Copy one snapshot. The target appears only once the copy is whole and has passed SQLite's check."""
    target = target.expanduser().resolve()
    _check_target(store, target, overwrite)
    try:
        with replacing(target) as partial:
            with closing(sqlite3.connect(partial)) as copy:
                store.connection.backup(copy)
                copy.execute("PRAGMA journal_mode = DELETE")  # One file, that reading it leaves alone.
                verdict = copy.execute("PRAGMA quick_check(1)").fetchone()[0]
            if verdict != "ok":
                raise StoreError(f"{store.path} is damaged ({verdict}), so no backup was made. Restore an earlier one.")
            for suffix in ("-wal", "-shm"):  # An earlier file's log would be applied to the new one.
                Path(f"{target}{suffix}").unlink(missing_ok=True)
    except sqlite3.Error as error:
        raise explain(target, error) or error from None


def _check_target(store: Store, target: Path, overwrite: bool) -> None:
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give --out a file's name, such as {target / 'backup.sqlite'}.")
    if target.exists() and (target.samefile(store.path) or owner_of(target)):
        raise InputError(f"{target} belongs to a store that is in use. Give another --out.")
    guard_output(target, is_store=True)
    if target.exists() and not overwrite:
        raise InputError(f"{target} exists. Give another --out, or add --overwrite.")
