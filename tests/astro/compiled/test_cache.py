import pickle
import tempfile

import pytest

from thor_stream.astro.compiled import cache


@pytest.fixture
def read_only(tmp_path, monkeypatch):
    """An install in which nothing can be made, even by root: its __pycache__ is a file."""
    (tmp_path / "install").mkdir()
    (tmp_path / "install/__pycache__").touch()
    monkeypatch.setattr(cache, "__file__", str(tmp_path / "install/astro/compiled/cache.py"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    cache.folders.cache_clear()
    yield tmp_path
    cache.folders.cache_clear()


@pytest.mark.parametrize(("home", "kept_in"), [("home", "home/thor-stream"), ("install/__pycache__", "thor-stream-*")])
def test_a_read_only_install_still_caches(read_only, monkeypatch, home, kept_in):
    monkeypatch.setenv("XDG_CACHE_HOME", str(read_only / home))
    assert cache.load_or_make("kernel", "0", lambda: pickle.dumps("code")) is None
    assert cache.load_or_make("kernel", "0", pytest.fail) == "code"
    assert len(list(read_only.glob(f"{kept_in}/*"))) == 1


def test_a_temporary_folder_that_others_can_write_to_is_not_trusted(read_only, monkeypatch, caplog):
    monkeypatch.setenv("XDG_CACHE_HOME", str(read_only / "install/__pycache__"))
    (folder,) = cache._private_temporary_folder()
    folder.chmod(0o777)
    (folder / "kernel-0.pickle").write_bytes(pickle.dumps("planted"))
    assert cache.load_or_make("kernel", "0", lambda: b"") is None
    assert "Set NUMBA_CACHE_DIR" in caplog.text
