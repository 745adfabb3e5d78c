"""The file locks beside a store. The system frees each when its process ends, however it ends."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from thor_stream.errors import ThorStreamError


class StoreBusyError(ThorStreamError):
    """Another process owns the store."""


def _open(store: Path, kind: str) -> int:
    return os.open(f"{store}.{kind}.lock", os.O_RDWR | os.O_CREAT, 0o666)


def _try_lock(descriptor: int, mode: int) -> bool:
    try:
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _holder(descriptor: int) -> str:
    return os.pread(descriptor, 200, 0).decode(errors="replace").strip() or "another process"


def take_ownership(store: Path, command: str) -> int:
    """Become the store's one long-lived writer. Closing the returned descriptor gives that up."""
    descriptor = _open(store, "owner")
    deadline = time.monotonic() + 0.5  # owner_of holds the lock for an instant
    while not _try_lock(descriptor, fcntl.LOCK_EX):
        if time.monotonic() > deadline:
            holder = _holder(descriptor)
            os.close(descriptor)
            raise StoreBusyError(
                f"{store} is in use by {holder}, and a store has one writer at a time. "
                "Wait for it, stop it, or give another --store."
            )
        time.sleep(0.02)
    with suppress(OSError):  # The note is a courtesy, and the disk may be full.
        os.ftruncate(descriptor, 0)
        os.pwrite(descriptor, f"thor-stream {command} (process {os.getpid()})".encode(), 0)
    return descriptor


def owner_of(store: Path) -> str | None:
    """Describe the live process that owns the store, if there is one."""
    try:
        descriptor = os.open(f"{store}.owner.lock", os.O_RDONLY)
    except OSError:
        return None
    try:
        return None if _try_lock(descriptor, fcntl.LOCK_SH) else _holder(descriptor)
    finally:
        os.close(descriptor)


def is_served(store: Path) -> bool:
    return (owner_of(store) or "").startswith("thor-stream serve ")


@contextmanager
def exclusive(store: Path, job: str) -> Iterator[None]:
    """Keep two jobs of one kind apart, whoever owns the store."""
    descriptor = _open(store, job)
    try:
        if not _try_lock(descriptor, fcntl.LOCK_EX):
            raise StoreBusyError(f"Another process is writing the {job} of {store}. Wait for it.")
        yield
    finally:
        os.close(descriptor)


@contextmanager
def write_lock(store: Path) -> Iterator[None]:
    """Keep every other connection from writing or checkpointing: SQLite before 3.51.3 is not safe when they race."""
    descriptor = _open(store, "write")
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)
