"""Listening: in the foreground for `web`, and in a child process for `serve --web-port`."""

import logging
import math
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from thor_stream.errors import InputError, ThorStreamError
from thor_stream.service.daemon.worker import Worker
from thor_stream.web.access import Access

log = logging.getLogger(__name__)

_START_SECONDS = 120.0
_RESTART_SECONDS = 5.0
_PREPARING_SECONDS = 15.0  # The first visitor waits this long at most, and then gets a slower page.


class Server:
    """It holds its port from the start, so that `address` can be given out before `run`. Port 0 picks a free one."""

    def __init__(self, store: Path, access: Access, port: int, config: Path | None = None) -> None:
        import uvicorn

        from thor_stream.web.app import create_app
        from thor_stream.web.preparing import prepare

        app = create_app(store, access, config)
        self._preparation = threading.Thread(target=prepare, args=[store, access.read_only], daemon=True)
        family = socket.AF_INET6 if ":" in access.host else socket.AF_INET
        try:
            self._socket = socket.create_server((access.host, port), family=family)
        except OSError as error:
            raise InputError(f"Cannot listen on {access.host}:{port}: {error.strerror}. Give another port.") from None
        self._host = f"[{access.host}]" if ":" in access.host else access.host
        self._server = uvicorn.Server(
            uvicorn.Config(app, log_config=None, access_log=False, ws="none", timeout_graceful_shutdown=5)
        )

    def port(self) -> int:
        return self._socket.getsockname()[1]

    def address(self) -> str:
        return f"http://{self._host}:{self.port()}/"

    def run(self) -> None:
        """Until `stop`, or a signal if this is the main thread."""
        with self._socket:
            self._preparation.start()
            self._preparation.join(_PREPARING_SECONDS)
            self._server.run([self._socket])

    def stop(self) -> None:
        self._server.should_exit = True


@contextmanager
def beside_daemon(store: Path, access: Access, port: int) -> Iterator[None]:
    """Serve from a process of its own, so that no request slows the stream and no crash ends it."""
    worker, stopping = Worker("web", Server, lambda: (store, access, port)), threading.Event()

    def keep_serving() -> None:
        while not stopping.is_set():
            try:
                worker.call("run", timeout=math.inf)
            except ThorStreamError as error:
                if not stopping.is_set():
                    log.error("The review page is down, and will be started again: %s", error)
            stopping.wait(_RESTART_SECONDS)

    thread = threading.Thread(target=keep_serving, name="web", daemon=True)
    try:
        port = worker.call("port", timeout=_START_SECONDS)
        log.info("The review page is at %s", worker.call("address", timeout=_START_SECONDS))
        thread.start()
        yield
    finally:
        stopping.set()
        worker.cancel()
        if thread.is_alive():
            thread.join()
        worker.close()
