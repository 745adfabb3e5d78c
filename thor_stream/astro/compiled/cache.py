"""Compiled code on disk, named by a digest of all that went into it, so that no entry is ever stale."""

import fcntl
import logging
import os
import pickle
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

log = logging.getLogger(__name__)

_KEEP_SECONDS = 30 * 86_400  # an older version of a kernel may belong to another install that shares the folder


def _private_temporary_folder() -> list[Path]:
    """The last resort. Entries are code, so a folder that someone else could write to is no use."""
    with suppress(OSError):
        folder = Path(tempfile.gettempdir()) / f"thor-stream-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        if (status := folder.lstat()).st_uid == os.getuid() and not status.st_mode & 0o077:
            return [folder]
    return []


def _can_write(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def folders() -> tuple[list[Path], Path | None]:
    """The folders to read, and the first of them that can be written to."""
    named, home = os.environ.get("NUMBA_CACHE_DIR"), os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    beside = Path(__file__).resolve().parents[2] / "__pycache__" / "kernels"
    known = [*([Path(named) / "thor-stream"] if named else []), beside, Path(home) / "thor-stream"]
    if writable := next((folder for folder in known if folder.is_absolute() and _can_write(folder)), None):
        return known, writable
    spare = [folder for folder in _private_temporary_folder() if _can_write(folder)]
    if not spare:
        log.warning("No folder can hold the compiled kernels, so each run compiles them again. Set NUMBA_CACHE_DIR.")
    return known + spare, next(iter(spare), None)


def _read(file_name: str) -> Any:
    for folder in folders()[0]:
        with suppress(OSError, EOFError, pickle.UnpicklingError):  # a damaged entry is made again
            return pickle.loads((folder / file_name).read_bytes())
    return None


def _write(path: Path, entry: bytes, name: str) -> None:
    with suppress(OSError):  # on a full disk, the next run compiles again
        path.with_suffix(".part").write_bytes(entry)
        path.with_suffix(".part").replace(path)
        for other in path.parent.glob(f"{name}-*"):
            if other.stat().st_mtime < time.time() - _KEEP_SECONDS:
                other.unlink()


def load_or_make(name: str, digest: str, make: Callable[[], bytes]) -> Any:
    """The cached entry, or None after `make` has been called for its pickle. Other processes wait for that."""
    file_name, folder = f"{name}-{digest}.pickle", folders()[1]
    if (entry := _read(file_name)) is not None:
        return entry
    lock_path = (folder or Path(os.devnull)) / f"{name}-{digest}.lock"
    try:
        lock = lock_path.open("w")
    except OSError:
        make()
        return None
    with lock:
        with suppress(OSError):  # a file system with no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        if (entry := _read(file_name)) is None:
            _write(lock_path.with_name(file_name), make(), name)
        lock_path.unlink(missing_ok=True)
    return entry
