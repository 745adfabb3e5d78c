"""Runs a stage's tasks side by side. Tasks are cut without regard to the number of workers, so results never vary."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol


class Runner(Protocol):
    workers: int
    """The threads that this process may use for work that it does itself."""

    def map(self, function: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any]) -> Iterator[Any]:
        """Yield function(shared, task) for each task, in order.

        `function` is a module's own function, and changes neither argument. Every worker gets `shared`.
        """


class LazyTasks(Sequence):
    """Tasks that carry their own data. Each is made when a runner asks for it, so few are in memory at once."""

    def __init__(self, make: Callable[[Any], Any], plans: Sequence[Any]) -> None:
        self._make, self._plans = make, plans

    def __len__(self) -> int:
        return len(self._plans)

    def __getitem__(self, number: Any) -> Any:
        return self._make(self._plans[number])


class Threads:
    """The default runner. The kernels release the interpreter lock."""

    def __init__(self, workers: int | None = None) -> None:
        self.workers = workers or available_cores()

    def map(self, function: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any]) -> Iterator[Any]:
        if self.workers == 1 or len(tasks) <= 1:
            yield from (function(shared, task) for task in tasks)
            return
        with ThreadPoolExecutor(self.workers) as pool:
            yield from pool.map(lambda number: function(shared, tasks[number]), range(len(tasks)))


def batches_of(rows: Any, size: int) -> list:
    """An array's rows, cut into tasks."""
    return [rows[first : first + size] for first in range(0, len(rows), size)]


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
