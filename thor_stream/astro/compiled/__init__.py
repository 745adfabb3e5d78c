"""How kernels are compiled and cached. It imports numba alone.

`compiler` is the one module that uses numba's private parts, and tests/astro/compiled holds them to account.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from thor_stream.astro.compiled.compiler import Kernel, on_first_compile

__all__ = ["Record", "as_int", "kernel", "on_first_compile"]

Function = TypeVar("Function", bound=Callable[..., Any])

Record = Any
"""One row of a structured array. Kernels read its fields as attributes, and it is passed by reference."""

as_int: Callable[[Any], int] = cast(Any, np.int64)
"""Widens a stored 32-bit number, so that the kernels it is passed to are compiled for one integer type only."""


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing: its caller supplies the scratch arrays.

    Such code needs no reference counts, whose atomic updates would make threads that share arrays wait on each other.
    """
    return cast(Function, Kernel(function))
