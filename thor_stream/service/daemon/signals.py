"""The signals that the daemon obeys."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class Signals:
    """Plain flags, since a handler that took a lock could find its own thread holding it."""

    stop: bool = False
    run_now: bool = False


@contextmanager
def catching_signals() -> Iterator[Signals]:
    """SIGTERM and SIGINT ask for a clean stop, and SIGUSR1 for a run. Only the main thread can catch them."""
    signals = Signals()
    flags: dict[int, str] = {signal.SIGTERM: "stop", signal.SIGINT: "stop", signal.SIGUSR1: "run_now"}
    if threading.current_thread() is not threading.main_thread():
        flags = {}
    earlier = {number: signal.signal(number, lambda n, _: setattr(signals, flags[n], True)) for number in flags}
    try:
        yield signals
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
