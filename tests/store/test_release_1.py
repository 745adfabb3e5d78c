"""release_1.sql is a small simulated store as the first release wrote it. It must never be regenerated."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

from tests.commands_in_process import command
from thor_stream.linking.parallel import Threads
from thor_stream.service.night import link_night
from thor_stream.service.owed import next_night
from thor_stream.service.settings import Settings
from thor_stream.service.status import read_status
from thor_stream.store import migrations, orbits
from thor_stream.store.database import open_store, own_store

DUMP = Path(__file__).with_name("release_1.sql").read_text(encoding="utf-8")
VERSION = 3


@pytest.fixture
def path(tmp_path):
    with closing(sqlite3.connect(tmp_path / "store.sqlite")) as connection:
        connection.executescript(DUMP)
    return tmp_path / "store.sqlite"


def layout(connection):
    tables = [name for (name,) in connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
    indexes = sorted(connection.execute("SELECT name, tbl_name FROM sqlite_master WHERE type = 'index'"))
    return {table: connection.execute(f"PRAGMA table_info({table})").fetchall() for table in tables}, indexes


def test_the_released_migrations_have_not_been_edited(path):
    with closing(sqlite3.connect(":memory:")) as made, closing(sqlite3.connect(path)) as frozen:
        for version in range(1, VERSION + 1):
            made.executescript(migrations.migration_files()[version].read_text(encoding="utf-8"))
        assert layout(made) == layout(frozen)


def test_every_row_survives_the_upgrade(path):
    with closing(sqlite3.connect(":memory:")) as frozen, open_store(path) as store:
        frozen.executescript(DUMP)
        for table, columns in layout(frozen)[0].items():
            query = f"SELECT {', '.join(column[1] for column in columns)} FROM {table}"
            assert set(frozen.execute(query)) <= set(store.execute(query)), table


def test_it_can_be_read_exported_and_carried_on(path, tmp_path):
    with open_store(path) as store:
        facts = read_status(store)
    assert [facts[key] for key in ("alerts_seen", "quarantined", "orbits", "catalog_objects", "gaps")] == [
        44,
        1,
        2,
        1,
        1,
    ]
    command("export", "linkages", "--store", path, "--out", tmp_path / "linkages.csv")
    assert len(pd.read_csv(tmp_path / "linkages.csv")) == facts["linked_detections"] + facts["catalog_detections"]

    with own_store(path, "test") as store:
        before = orbits.read_orbits(store).set_index("orbit_id")["n_obs"]
        counts = link_night(store, next_night(store, Settings()), Settings(), Threads(1))
        after = orbits.read_orbits(store).set_index("orbit_id")["n_obs"]
    assert (after[before.index] - before).tolist() == [2] * len(before)
    assert counts["catalog_attributed"] == 2
