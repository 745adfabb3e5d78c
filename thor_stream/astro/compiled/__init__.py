"""How kernels are compiled and cached. It imports numba alone.

`compiler` relies on numba's private parts, and tests/astro/compiled holds them to account. With any other version of
numba, `public` takes its place.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np

from thor_stream.astro.compiled.kernels import Kernel, on_first_compile

__all__ = ["Record", "as_int", "kernel", "on_first_compile"]

Function = TypeVar("Function", bound=Callable[..., Any])

Record = Any
"""One row of a structured array. Kernels read its fields as attributes, and it is passed by reference."""

as_int: Callable[[Any], int] = cast(Any, np.int64)
"""Widens a stored 32-bit number, so that the kernels it is passed to are compiled for one integer type only."""

_KNOWN_NUMBAS = ("0.68.",)  # add a version once the tests pass with it here


def _kind_of_kernel() -> type[Kernel]:
    if getattr(numba.config, "DISABLE_JIT", False):
        from thor_stream.astro.compiled.interpreted import InterpretedKernel

        return InterpretedKernel
    if numba.__version__.startswith(_KNOWN_NUMBAS):
        with suppress(ImportError, AttributeError):
            from thor_stream.astro.compiled.compiler import FragmentKernel, has_private_parts

            if has_private_parts():
                return FragmentKernel
    from thor_stream.astro.compiled.public import PublicKernel

    return PublicKernel


_KIND = _kind_of_kernel()


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing: its caller supplies the scratch arrays.

    Such code needs no reference counts, whose atomic updates would make threads that share arrays wait on each other.
    """
    return cast(Function, _KIND(function))
