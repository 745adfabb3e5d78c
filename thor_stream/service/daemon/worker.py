"""An object that lives in a child process, so that a crash in native code or a kill for memory spares the daemon."""

import logging
import os
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from thor_stream.errors import InputError, ThorStreamError

_PROGRAM = "import sys; from thor_stream.service.daemon.worker import work; work(int(sys.argv[2]))"


class WorkerError(ThorStreamError):
    """The child died, ran out of time, or raised an error."""


class Worker:
    """Calls come from one thread at a time. The child starts on the first, and again on the first after its end."""

    def __init__(self, name: str, factory: Callable[..., Any], arguments: Callable[[], tuple]) -> None:
        """The child holds factory(*arguments()), which must be picklable. `name` shows in its command line."""
        self.name = name
        self._factory = factory
        self._arguments = arguments
        self._child: tuple[subprocess.Popen[bytes], Connection] | None = None
        self._cancelled = False

    def call(self, method: str, *arguments: Any, timeout: float) -> Any:
        deadline = time.monotonic() + timeout
        if self._child is None:
            first_arguments = self._arguments()
            self._child = self._start()
            try:
                self._request((self._factory, first_arguments), deadline)
            except BaseException:
                self.close()
                raise
        return self._request((method, arguments), deadline)

    def cancel(self) -> None:
        """From any thread: make the present call, and every later one, fail."""
        self._cancelled = True

    def interrupt(self) -> None:
        """From any thread: make the present call fail, by ending the child."""
        if child := self._child:
            child[0].kill()

    def close(self) -> int | None:
        """End the child, and return its exit status."""
        if self._child is None:
            return None
        (process, connection), self._child = self._child, None
        process.kill()
        process.communicate()
        connection.close()
        return process.returncode

    def _start(self) -> tuple["subprocess.Popen[bytes]", Connection]:
        ours, theirs = socket.socketpair()
        with ours, theirs:
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", _PROGRAM, f"thor-stream-{self.name}", str(theirs.fileno())],
                stdin=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            )
            return process, Connection(ours.detach())

    def _request(self, request: tuple, deadline: float) -> Any:
        assert self._child is not None
        connection = self._child[1]
        try:
            connection.send(request)
            while not self._cancelled and time.monotonic() < deadline:
                if not connection.poll(0.2):
                    continue
                kind, value = connection.recv()
                if kind == "result":
                    return value
                if kind == "error":
                    raise value
                logging.getLogger(value[0]).log(value[1], "%s", value[2])
        except (EOFError, OSError):
            status = self.close() or 0
            cause = f"was ended by signal {-status}" if status < 0 else f"exited with status {status}"
            raise WorkerError(f"the {self.name} process {cause}") from None
        self.close()
        raise WorkerError(f"the {self.name} process {'was stopped' if self._cancelled else 'ran out of time'}")


class _Channel(logging.Handler):
    """The child's end. Log lines go to the parent, which knows how they are to be written."""

    def __init__(self, connection: Connection) -> None:
        super().__init__()
        self._connection = connection
        self._sending = threading.Lock()

    def send(self, kind: str, value: Any) -> None:
        with self._sending:
            self._connection.send((kind, value))

    def emit(self, record: logging.LogRecord) -> None:
        self.send("log", (record.name, record.levelno, self.format(record)))


def work(descriptor: int) -> None:
    """The child's program."""
    for name in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):  # Signals to the group are the parent's to act on.
        signal.signal(name, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    connection = Connection(descriptor)
    channel = _Channel(connection)
    logging.getLogger().addHandler(channel)
    logging.getLogger("thor_stream").setLevel(logging.INFO)
    logging.captureWarnings(True)
    target = None
    with suppress(EOFError, OSError):
        while True:
            action, arguments = connection.recv()
            try:
                if target is None:
                    target, result = action(*arguments), None
                else:
                    result = getattr(target, action)(*arguments)
            except Exception as error:
                channel.send("error", _for_the_parent(error))
            else:
                channel.send("result", result)
    os._exit(0)


def _for_the_parent(error: Exception) -> Exception:
    if isinstance(error, ThorStreamError):
        return (InputError if isinstance(error, InputError) else WorkerError)(str(error))
    logging.getLogger(__name__).error("%s", traceback.format_exc().rstrip())
    return WorkerError(f"{type(error).__name__}: {error}")


def _exit_with_parent() -> None:
    os.read(0, 1)  # Only the parent holds the other end, and it never writes.
    os._exit(1)
