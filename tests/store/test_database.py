import sqlite3
import threading
from contextlib import closing

import pytest

from thor_stream.errors import InputError
from thor_stream.store import migrations
from thor_stream.store.backup import back_up
from thor_stream.store.database import StoreError, StoreWriteError, open_store, own_store
from thor_stream.store.locks import StoreBusyError, owner_of


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a folder?" / "survey #1.sqlite"


def test_a_new_store_is_one_wal_file_at_the_latest_version(path):
    own_store(path, "test").close()
    with closing(sqlite3.connect(path)) as connection:
        assert connection.execute("PRAGMA journal_mode").fetchone() == ("wal",)
        assert connection.execute("PRAGMA user_version").fetchone() == (max(migrations.migration_files()),)


def test_a_second_writer_is_told_who_has_the_store_even_through_a_link(path, tmp_path):
    with own_store(path, "replay"):
        (tmp_path / "link").symlink_to(path)
        with pytest.raises(StoreBusyError, match=r"in use by thor-stream replay \(process \d+\)"):
            own_store(tmp_path / "link", "serve")
    assert owner_of(path) is None
    own_store(path, "serve").close()


def test_brief_writers_and_the_owner_lose_no_update(path):
    def count(store):
        for _ in range(30):
            with store.transaction():
                store.set_meta("count", store.get_meta("count", 0) + 1)

    with own_store(path, "serve") as owner, open_store(path, write=True) as visitor:
        thread = threading.Thread(target=count, args=[visitor])
        thread.start()
        count(owner)
        thread.join()
        assert owner.get_meta("count") == 60


def test_a_failed_transaction_leaves_nothing_and_readers_see_only_commits(path):
    with own_store(path, "test") as store, open_store(path) as reader:
        with pytest.raises(KeyboardInterrupt), store.transaction():
            store.set_meta("half", 1)
            assert reader.get_meta("half") is None
            raise KeyboardInterrupt
        assert store.get_meta("half") is None


def test_a_full_disk_is_explained_and_can_be_got_over(path):
    with own_store(path, "test") as store:
        store.execute(f"PRAGMA max_page_count = {store.scalar('PRAGMA page_count')}")
        with pytest.raises(StoreWriteError, match="Free some disk space"):
            store.set_meta("large", "x" * 100_000)
        store.execute("PRAGMA max_page_count = 100000")
        store.set_meta("large", "x" * 100_000)
        assert len(store.get_meta("large")) == 100_000


@pytest.mark.parametrize("opener", [open_store, lambda path: own_store(path, "test")])
def test_what_is_not_our_store_is_refused_and_left_as_it_is(tmp_path, opener):
    (tmp_path / "text").write_text("obs_id,mjd_utc\n" * 100)
    with closing(sqlite3.connect(tmp_path / "foreign")) as connection:
        connection.execute("CREATE TABLE photos (id)")
    with own_store(tmp_path / "newer", "test") as store:
        store.execute("PRAGMA user_version = 9999")
    for name, message in [("text", "no SQLite file"), ("foreign", "another program"), ("newer", "newer version")]:
        before = (tmp_path / name).read_bytes()
        with pytest.raises(StoreError, match=message):
            opener(tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
    with pytest.raises(StoreError, match="is a folder"):
        opener(tmp_path)


def test_reading_a_missing_store_does_not_make_one(tmp_path):
    with pytest.raises(StoreError, match="no store at"):
        open_store(tmp_path / "typo.sqlite")
    assert not list(tmp_path.iterdir())


def test_an_older_store_is_upgraded_whole_or_not_at_all(path, tmp_path, monkeypatch):
    with own_store(path, "test") as store:
        store.set_meta("kept", True)
    version = migrations.latest_version()
    files = migrations.migration_files() | {version + 1: tmp_path / "next.sql"}
    monkeypatch.setattr(migrations, "migration_files", lambda: files)

    (tmp_path / "next.sql").write_text("CREATE TABLE later (x);\nCREATE TABLE later (x);\n")
    with pytest.raises(sqlite3.OperationalError):
        open_store(path)
    (tmp_path / "next.sql").write_text("CREATE TABLE later (x);\n")
    with open_store(path) as store:
        assert store.get_meta("kept") and "later" in store.db.table_names()
        assert store.scalar("PRAGMA user_version") == version + 1


def test_a_backup_holds_what_was_committed_while_the_store_is_in_use(path, tmp_path):
    with own_store(path, "serve") as store, open_store(path) as reader:
        store.set_meta("committed", True)
        with store.transaction():
            store.set_meta("uncommitted", True)
            back_up(reader, tmp_path / "copy.sqlite")
        with pytest.raises(InputError, match="--overwrite"):
            back_up(reader, tmp_path / "copy.sqlite")
        with pytest.raises(InputError, match="in use"):
            back_up(reader, path, overwrite=True)
    with own_store(tmp_path / "copy.sqlite", "serve") as copy:
        assert (copy.get_meta("committed"), copy.get_meta("uncommitted")) == (True, None)
        assert copy.scalar("PRAGMA journal_mode") == "wal"
