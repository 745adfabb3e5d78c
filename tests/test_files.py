import signal
import subprocess
import sys

import pandas as pd
import pytest

from thor_stream.errors import InputError
from thor_stream.files import guard_output, replacing
from thor_stream.output.tables import atomic_file, write_table
from thor_stream.store.backup import back_up
from thor_stream.store.database import own_store


@pytest.mark.parametrize("ending", ["", "-wal", "-shm", "-journal", ".owner.lock"])
def test_no_writer_takes_a_file_of_a_store_whether_it_is_open_or_not(tmp_path, ending):
    with own_store(tmp_path / "s", "test") as store, pytest.raises(InputError, match="store"):
        back_up(store, tmp_path / f"s{ending}", overwrite=True)
    (tmp_path / "link").symlink_to(tmp_path / f"s{ending}")
    for name in (f"s{ending}", "link"):
        with pytest.raises(InputError, match="store"), atomic_file(tmp_path / name):
            pass


def test_an_input_is_known_under_any_name(tmp_path):
    (tmp_path / "a").write_text("mine")
    (tmp_path / "b").hardlink_to(tmp_path / "a")
    with pytest.raises(InputError, match="input"):
        guard_output(tmp_path / "b", reads=[None, tmp_path / "absent", tmp_path / "a"])


@pytest.mark.parametrize("name", ["t.csv", "t.tsv.gz", "t.parquet"])
def test_a_table_replaces_only_an_empty_file_or_one_of_ours(tmp_path, name):
    path, orbits = tmp_path / name, pd.DataFrame({"orbit_id": [1], "n_nights": [3], "significance": [9.0]})
    path.touch()
    for table in (orbits, orbits.assign(grade="A"), orbits[["orbit_id"]], orbits[["orbit_id"]]):
        write_table(table, path)
    for content in (path.read_bytes(), b"my notes\n"):
        path.write_bytes(content)
        with pytest.raises(InputError, match="left alone"):
            write_table(orbits, path)
        assert path.read_bytes() == content


def test_what_a_killed_writer_left_is_cleared_away_and_what_a_live_one_has_is_not(tmp_path):
    script = """if True:
        import os, pathlib, sys, thor_stream.files
        with thor_stream.files.replacing(pathlib.Path(sys.argv[1])) as partial:
            partial.write_text("half")
            os.kill(os.getpid(), 9)"""
    with replacing(tmp_path / "live") as partial:
        partial.write_text("whole")
        assert subprocess.run([sys.executable, "-c", script, tmp_path / "killed"]).returncode == -signal.SIGKILL
        assert len(list(tmp_path.iterdir())) == 2
        with atomic_file(tmp_path / "next"):
            pass
    assert sorted(path.name for path in tmp_path.iterdir()) == ["live", "next"]
