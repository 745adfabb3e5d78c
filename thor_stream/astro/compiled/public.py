"""Kernels by numba's public interface alone, for the versions whose private parts `compiler` does not know.

The first run takes longer, since each function is optimised again for every caller above it.
"""

import sys
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
from numba.extending import overload

from thor_stream.astro.compiled.digest import Digests
from thor_stream.astro.compiled.kernels import OPTIONS, Kernel, Progress

_CAN_DROP_COUNTS = hasattr(getattr(sys.modules.get("numba.core.options"), "DefaultOptions", None), "_nrt")
_OPTIONS: Any = OPTIONS | ({"_nrt": False} if _CAN_DROP_COUNTS else {})


def _classes_in(value: Any) -> Any:
    return (type(value), *map(_classes_in, value)) if isinstance(value, tuple) else None


class PublicKernel(Kernel):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._by_classes: dict[tuple, Callable[..., Any]] = {}

        @overload(self, jit_options=_OPTIONS, strict=False)
        def called_by_a_kernel(*arguments: Any, **named: Any) -> Any:
            Progress.begin(self.name)
            return function

    def make_entry(self) -> Callable[..., Any]:
        def call(*arguments: Any, **named: Any) -> Any:
            classes = _classes_in((*arguments, *named.values()))
            if classes not in self._by_classes:
                self._by_classes[classes] = self._dispatcher(Digests().of(self, classes))
            return self._by_classes[classes](*arguments, **named)

        return call

    def _dispatcher(self, digest: str) -> Callable[..., Any]:
        """numba's cache sees only the function's own file, but goes by its name. So the name gets the digest."""
        own = self.function
        renamed = FunctionType(own.__code__, own.__globals__, own.__name__, own.__defaults__, own.__closure__)
        renamed.__qualname__ = f"{own.__qualname__}_{digest}"
        try:
            return numba.njit(renamed, cache=True, **_OPTIONS)
        except RuntimeError:  # no folder can be written to
            return numba.njit(renamed, **_OPTIONS)
