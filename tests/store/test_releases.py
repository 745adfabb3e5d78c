"""Each release_N.sql is a small simulated store as that release wrote it: see freeze.py. None is ever written again."""

import sqlite3
from contextlib import closing
from functools import cache
from pathlib import Path

import pandas as pd
import pytest

from tests.commands_in_process import command
from tests.store.freeze import frozen_store, tables_of
from thor_stream.linking.parallel import Threads
from thor_stream.service.night import link_night
from thor_stream.service.owed import next_night
from thor_stream.service.settings import Settings
from thor_stream.service.status import read_status
from thor_stream.store import migrations, orbits
from thor_stream.store.database import open_store, own_store

RELEASES = {file.stem: file for file in sorted(Path(__file__).parent.glob("release_*.sql"))}
TO_BE_FROZEN = "next"  # so that the script is known to work before a release needs it


@cache
def dump_of(release):
    return frozen_store() if release == TO_BE_FROZEN else RELEASES[release].read_text(encoding="utf-8")


@pytest.fixture(params=[*RELEASES, TO_BE_FROZEN])
def dump(request):
    return dump_of(request.param)


@pytest.fixture
def frozen(dump):
    """The store as it was, which our code never touches."""
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.executescript(dump)
        yield connection


@pytest.fixture
def path(frozen, tmp_path):
    with closing(sqlite3.connect(tmp_path / "store.sqlite")) as copy:
        frozen.backup(copy)
    return tmp_path / "store.sqlite"


def layout(connection):
    indexes = sorted(connection.execute("SELECT name, tbl_name FROM sqlite_master WHERE type = 'index'"))
    return {
        table: connection.execute(f"PRAGMA table_info({table})").fetchall() for table in tables_of(connection)
    }, indexes


def test_the_released_migrations_have_not_been_edited(frozen):
    with closing(sqlite3.connect(":memory:")) as made:
        for version in range(1, migrations.version_of(frozen) + 1):
            made.executescript(migrations.migration_files()[version].read_text(encoding="utf-8"))
        assert layout(made) == layout(frozen)


def test_every_row_survives_the_upgrade(frozen, path):
    with open_store(path) as store, own_store(path.with_name("new.sqlite"), "test") as new:
        assert layout(store.connection) == layout(new.connection)
        for table, columns in layout(frozen)[0].items():
            query = f"SELECT {', '.join(column[1] for column in columns)} FROM {table}"
            assert set(frozen.execute(query)) <= set(store.execute(query)), table


def test_the_manual_names_every_table(tmp_path):
    page = (Path(__file__).parents[2] / "docs/store.md").read_text(encoding="utf-8")
    with own_store(tmp_path / "new.sqlite", "test") as store:
        assert [table for table in tables_of(store.connection) if f"`{table}`" not in page] == ["sqlite_sequence"]


def test_status_counts_what_the_tables_hold(frozen, path):
    queries = {
        "alerts_seen": "SELECT sum(alerts) FROM alert_counts",
        "quarantined": "SELECT count(*) FROM quarantine",
        "orbits": "SELECT count(*) FROM orbits WHERE state = 'active'",
        "catalog_objects": "SELECT count(*) FROM catalog",
        "archived": "SELECT count(*) FROM archive",
        "gaps": "SELECT count(*) FROM gaps",
    }
    expected = {key: frozen.execute(query).fetchone()[0] for key, query in queries.items()}
    with open_store(path) as store:
        facts = read_status(store)
    assert {key: facts[key] for key in queries} == expected
    assert all(expected.values())


def test_it_can_be_exported_shown_and_reviewed(frozen, path, tmp_path):
    held = frozen.execute("SELECT obs_id FROM detections WHERE orbit_id IS NOT NULL OR designation IS NOT NULL")
    command("export", "linkages", "--store", path, "--out", tmp_path / "linkages.csv")
    assert sorted(pd.read_csv(tmp_path / "linkages.csv").obs_id) == sorted(obs_id for (obs_id,) in held)

    sent, trk_sub = frozen.execute("SELECT orbit_id, trk_sub FROM sent_detections").fetchone()
    assert trk_sub in command("show", sent, "--store", path)
    command("report", "--store", path, "--out", tmp_path / "report")
    assert any(trk_sub.encode() in file.read_bytes() for file in (tmp_path / "report").rglob("*.*"))

    (rejected,) = frozen.execute("SELECT orbit_id FROM rejected_detections").fetchone()
    command("reject", "--undo", rejected, "--store", path)
    with open_store(path) as store:
        assert len(orbits.read_linkages(store, [rejected])) == 6  # The pair that came since waits for its own run.


def test_the_night_that_it_is_owed_extends_its_orbits(path):
    with own_store(path, "test") as store:
        before = orbits.read_orbits(store).set_index("orbit_id")["n_obs"]
        counts = link_night(store, next_night(store, Settings()), Settings(), Threads(1))
        after = orbits.read_orbits(store).set_index("orbit_id")["n_obs"]
    assert (after - before).tolist() == [2, 2]
    assert counts["catalog_attributed"] == 2
