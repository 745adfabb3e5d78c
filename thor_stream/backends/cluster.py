"""Spreads a stage's tasks over the workers of a Dask cluster. The store stays with the calling process."""

import logging
import pickle
import threading
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from thor_stream.errors import InputError, ThorStreamError
from thor_stream.linking.parallel import Runner, Threads, available_cores

CONNECT_SECONDS = 15
NO_WORKER_SECONDS = 120.0
POLL_SECONDS = 2.0
TASKS_AHEAD = 2  # for each of the cluster's threads. Only so many tasks' data is in memory at once.

# Protocol 5 would hand over read-only arrays, for which numba compiles every kernel a second time.
_WRITABLE_PROTOCOL = 4

_unpacked: dict[str, Any] = {}
_unpacking = threading.Lock()


@contextmanager
def open_runner(workers: int | None = None, scheduler: str | None = None) -> Iterator[Runner]:
    """Threads in this process or, given a scheduler's address, its Dask workers."""
    if scheduler is None:
        yield Threads(workers)
        return
    with _without_dask_tracebacks(), _connect(scheduler) as client:
        yield DaskRunner(client, workers)


@contextmanager
def _without_dask_tracebacks() -> Iterator[None]:
    """Dask's client logs one for each try to reach a lost scheduler. The error that follows says it in a line."""
    client_log = logging.getLogger("distributed.client")

    def is_plain(record: logging.LogRecord) -> bool:
        return record.exc_info is None

    client_log.addFilter(is_plain)
    try:
        yield
    finally:
        client_log.removeFilter(is_plain)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ThorStreamError("--scheduler needs Dask. In the checkout, run: pip install '.[dask]'") from None
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). "
            "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
        ) from None


class DaskRunner:
    """A Runner whose tasks outlive any worker: the scheduler keeps their inputs, and runs lost ones again."""

    def __init__(self, client: Any, workers: int | None = None, no_worker_seconds: float = NO_WORKER_SECONDS) -> None:
        self.workers = workers or available_cores()
        self._client = client
        self._no_worker_seconds = no_worker_seconds

    def map(self, function: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any]) -> Iterator[Any]:
        if len(tasks) <= 1:
            yield from (function(shared, task) for task in tasks)
            return
        stage, futures = uuid.uuid4().hex, deque[Any]()
        # Scattered data dies with its workers. A task's argument is kept by the scheduler.
        parcel = self._submit(bytes, _pack((function, shared)), key=f"shared-{stage}")
        with self._explained():
            most = TASKS_AHEAD * max(sum(self._client.nthreads().values()), 1)
        for number in range(len(tasks)):
            futures.append(self._submit(_run_task, _pack(tasks[number]), stage, parcel, key=f"task-{stage}-{number}"))
            while len(futures) > (most if number + 1 < len(tasks) else 0):
                yield pickle.loads(self._result(futures.popleft()))

    def _submit(self, function: Callable[..., bytes], *arguments: Any, key: str) -> Any:
        with self._explained(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(function, *arguments, key=key)

    def _result(self, future: Any) -> bytes:
        unattended_seconds = 0.0
        while unattended_seconds < self._no_worker_seconds:
            with self._explained():
                try:
                    return future.result(timeout=POLL_SECONDS)
                except TimeoutError:
                    if future.status == "error":
                        raise
                    unattended_seconds = 0.0 if self._client.nthreads() else unattended_seconds + POLL_SECONDS
        raise ThorStreamError(
            f"The Dask scheduler has had no worker for {self._no_worker_seconds:.0f} s. "
            "Start one with `dask worker ADDRESS`, and run again."
        )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except KilledWorker as error:
            raise ThorStreamError(
                f"Several Dask workers died on one task ({error}). Give each worker more memory, and run again."
            ) from None
        except ImportError as error:
            raise ThorStreamError(
                f"A Dask worker cannot run the task ({error}). Install this version of thor-stream on every worker."
            ) from None
        except Exception as error:
            # A client that has lost its scheduler raises errors of many types.
            if self._client.status == "running" and not isinstance(error, CancelledError | OSError):
                raise
            raise ThorStreamError(f"Lost the Dask scheduler ({error}). Restart it, and run again.") from None


def _pack(value: Any) -> bytes:
    return pickle.dumps(value, protocol=_WRITABLE_PROTOCOL)


def _run_task(task: bytes, stage: str, parcel: bytes) -> bytes:
    """Runs on a worker, which unpacks a stage's shared data once and keeps only the latest."""
    with _unpacking:
        if stage not in _unpacked:
            _unpacked.clear()
            _unpacked[stage] = pickle.loads(parcel)
        function, shared = _unpacked[stage]
    return _pack(function(shared, pickle.loads(task)))
