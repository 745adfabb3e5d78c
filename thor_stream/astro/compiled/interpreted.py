"""Kernels as plain Python, for a debugger: `NUMBA_DISABLE_JIT=1`. They run some hundreds of times more slowly.

Compiled code reads a record's fields as attributes, and gives NaN or infinity where Python raises. So do these.
"""

import math
import threading
from collections.abc import Callable
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from thor_stream.astro.compiled.kernels import Kernel

_LENIENT = {name: getattr(np, name) for name in ("sqrt", "exp", "log", "log10", "log1p", "sin", "cos", "tan")}
_MATH = SimpleNamespace(**vars(math) | _LENIENT | {"asin": np.arcsin, "acos": np.arccos})
_WIDE: dict[str, Any] = {"f": np.float64, "i": np.int64, "u": np.int64}
_thread = threading.local()


class _Row(np.void):  # type: ignore[misc]  # as np.record does
    def __getattribute__(self, name: str) -> Any:
        if name not in (super().__getattribute__("dtype").names or ()):
            return super().__getattribute__(name)
        value = self[name]
        return _WIDE[value.dtype.kind](value) if value.ndim == 0 and value.dtype.kind in _WIDE else value

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


def _as_in_a_kernel(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(_as_in_a_kernel, value))
    if isinstance(value, np.ndarray | np.void) and value.dtype.names:
        return np.asarray(value).view(np.dtype((_Row, value.dtype)))[()]
    return np.float64(value) if isinstance(value, float) else value


class InterpretedKernel(Kernel):
    def make_entry(self) -> Callable[..., Any]:
        own = self.function
        scope = {name: _MATH if value is math else value for name, value in own.__globals__.items()}
        function = FunctionType(own.__code__, scope, own.__name__, own.__defaults__, own.__closure__)

        def call(*arguments: Any, **named: Any) -> Any:
            if getattr(_thread, "in_a_kernel", False):
                return function(*arguments, **named)
            _thread.in_a_kernel = True
            try:
                with np.errstate(all="ignore"):
                    return function(*_as_in_a_kernel(arguments), **{k: _as_in_a_kernel(v) for k, v in named.items()})
            finally:
                _thread.in_a_kernel = False

        return call
