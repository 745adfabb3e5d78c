"""The store's versions: schemas/NNNN_name.sql takes a store from version NNNN - 1 to NNNN."""

import re
import sqlite3
from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from pathlib import Path

APPLICATION_ID = int.from_bytes(b"THOR")


@cache
def migration_files() -> dict[int, Path]:
    paths = sorted(Path(str(files("thor_stream") / "schemas")).iterdir())
    return {int(path.name[:4]): path for path in paths if re.fullmatch(r"\d{4}_\w+\.sql", path.name)}


def latest_version() -> int:
    return max(migration_files())


def version_of(connection: sqlite3.Connection) -> int:
    return connection.execute("PRAGMA user_version").fetchone()[0]


def migrate(connection: sqlite3.Connection) -> None:
    """Apply what is missing, inside the caller's transaction."""
    current = version_of(connection)
    for version, path in migration_files().items():
        if version > current:
            for statement in _statements(path.read_text(encoding="utf-8")):
                connection.execute(statement)
            connection.execute(f"PRAGMA user_version = {version}")
    connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")


def _statements(script: str) -> Iterator[str]:
    """Split a script, since executescript would commit the open transaction."""
    statement = ""
    for line in script.splitlines(keepends=True):
        statement += line
        if sqlite3.complete_statement(statement):
            yield statement
            statement = ""
    yield statement
