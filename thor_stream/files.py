"""The one guard on the paths that commands write to, and files that appear whole or not at all."""

import fcntl
import os
import re
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from thor_stream.errors import InputError, ThorStreamError

_SQLITE = b"SQLite format 3\0"
_BESIDE_A_STORE = re.compile(r"(-wal|-shm|-journal|\.\w+\.lock)$")
_WORKSHOP = re.compile(r"\.thor-stream-[0-9a-f]{12}\.partial")
_MARK_WITHIN_BYTES = 4096
_LOCKED_WITHIN_SECONDS = 600


def guard_output(
    path: Path | str, *, reads: Iterable[Path | str | None] = (), marks: Iterable[bytes] = (), is_store: bool = False
) -> None:
    """Refuse a path where writing would destroy something. Call it before long work.

    `reads` are the command's inputs. With `marks`, a file that is there is replaced only if it is empty or has one of
    them near its start, which shows that we wrote it. `is_store` lets one database replace another.
    """
    place = Path(os.path.realpath(Path(path).expanduser()))
    for source in filter(None, reads):
        with suppress(OSError):
            if place.samefile(Path(source).expanduser()):
                raise InputError(f"{path} is also this command's input, and would be lost. Give another --out.")
    if _BESIDE_A_STORE.search(place.name) and _start_of(store := _BESIDE_A_STORE.sub("", str(place)))[:16] == _SQLITE:
        raise InputError(f"{path} is part of the store {store}. Give another --out.")
    if os.path.exists(place) and not os.path.isfile(place):
        raise InputError(f"{path} is {'a folder' if place.is_dir() else 'not a plain file'}. Give --out a file's name.")
    start, marks = _start_of(place), list(marks)
    if start.startswith(_SQLITE) and not is_store:
        raise InputError(f"{path} is a store or another database, and would be lost. Give another --out.")
    if marks and start and not any(mark in start for mark in marks):
        raise not_ours(path)


def not_ours(path: Path | str) -> InputError:
    return InputError(
        f"{path} exists and does not look like this command's output, so it is left alone. Remove it, or give "
        "another --out."
    )


def _start_of(path: Path | str) -> bytes:
    """Closing any descriptor of a store drops this process's SQLite locks on it, so a store in use is not opened."""
    if not os.path.isfile(path):
        return b""
    if os.path.exists(f"{path}-wal"):
        return _SQLITE
    try:
        with open(path, "rb") as file:
            return file.read(_MARK_WITHIN_BYTES)
    except OSError:
        return b"?"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write at. Its file takes the place of `path` if the block ends well.

    It lies in a hidden folder that this process holds a lock on. The system frees the lock of a process that is
    killed, and by that the next writer to the same place knows what to clear away.
    """
    workshop = path.parent / f".thor-stream-{uuid.uuid4().hex[:12]}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _clear_abandoned(path.parent)
        workshop.mkdir()
        try:
            with open(workshop / "lock", "wb") as lock:
                with suppress(OSError):  # Some file systems have no locks, and there nothing is cleared away.
                    fcntl.flock(lock, fcntl.LOCK_EX)
                yield workshop / "file"
                os.replace(workshop / "file", path)
        finally:
            shutil.rmtree(workshop, ignore_errors=True)
    except OSError as error:
        cause = "a file is in the way of its folder" if isinstance(error, FileExistsError) else error.strerror or error
        raise ThorStreamError(f"{path} could not be written: {cause}. Choose another place, or make room.") from None


def _clear_abandoned(folder: Path) -> None:
    with suppress(OSError):
        for workshop in [folder / name for name in os.listdir(folder) if _WORKSHOP.fullmatch(name)]:
            with suppress(OSError):
                # One without its file may be so new that its lock is yet to be taken.
                if (workshop / "file").exists() or time.time() - workshop.stat().st_mtime > _LOCKED_WITHIN_SECONDS:
                    with open(workshop / "lock", "ab") as lock:
                        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    shutil.rmtree(workshop)
