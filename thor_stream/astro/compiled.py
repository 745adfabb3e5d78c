"""How kernels are compiled."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])

Record = Any
"""One row of a structured array. Kernels read its fields as attributes, and it is passed by reference."""

as_int: Callable[[Any], int] = cast(Any, np.int64)
"""Widens a stored 32-bit number, so that the kernels it is passed to are compiled for one integer type only."""

_OPTIONS: dict[str, Any] = {
    "cache": True,
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
_ROOT = Path(__file__).resolve().parents[2]
_IMPORT = re.compile(r"^from (thor_stream\.[\w.]+) import", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing: its caller supplies the scratch arrays.

    Such code needs no reference counts, whose atomic updates would make threads that share arrays wait on each other.
    """
    compiled = njit(**_OPTIONS)(function)
    # numba checks a cached kernel against its own file alone, though the kernels that it calls are compiled into it.
    # Nor does it notice a change of numpy, whose pickled record types differ.
    index = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if index is not None and function.__module__.startswith("thor_stream."):
        index._source_stamp = (_digest(function.__module__), np.__version__)
    return cast(Function, compiled)


@cache
def _digest(module: str) -> str:
    """A digest of a module's source and of all that it imports from this package."""
    source = _ROOT.joinpath(*module.split(".")).with_suffix(".py").read_text(encoding="utf-8")
    imported = "".join(_digest(name) for name in _IMPORT.findall(source))
    return hashlib.sha256((source + imported).encode()).hexdigest()
