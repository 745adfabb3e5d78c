"""What every kind of kernel has in common, however it is compiled."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, update_wrapper
from typing import Any

log = logging.getLogger(__name__)

# Of fast math, only the fusing of a product with a sum: NaN and infinity keep their meaning.
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_SECONDS_BETWEEN_REPORTS = 4.0


class Progress:
    compiled = 0
    reported_at = -_SECONDS_BETWEEN_REPORTS
    on_next: Callable[[], None] | None = None

    @classmethod
    def begin(cls, name: str) -> None:
        cls.compiled += 1
        if action := cls.on_next:
            cls.on_next = None
            action()
        if time.monotonic() - cls.reported_at >= _SECONDS_BETWEEN_REPORTS:
            cls.reported_at = time.monotonic()
            log.info("Compiling, once after each install: kernel %d, %s", cls.compiled, name)


@contextmanager
def on_first_compile(action: Callable[[], None] | None) -> Iterator[None]:
    """Call something once, if any kernel that is used within is not in the cache."""
    Progress.on_next = action
    try:
        yield
    finally:
        Progress.on_next = None


class Kernel:
    def __init__(self, function: Any) -> None:
        update_wrapper(self, function)
        self.function, self.name = function, f"{function.__module__.rpartition('.')[2]}.{function.__name__}"

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.entry(*arguments, **named)

    def __reduce__(self) -> str:
        return self.function.__qualname__

    @cached_property
    def entry(self) -> Callable[..., Any]:
        """The kernel as Python calls it."""
        return self.make_entry()

    def make_entry(self) -> Callable[..., Any]:
        raise NotImplementedError
