"""A digest of all that goes into a kernel's machine code, by which its cache entries are named.

numba freezes whatever a function names: globals, closure cells, defaults, and attributes of modules and classes. The
digest follows each of these, through every function that is called.
"""

import hashlib
import inspect
import sys
from collections.abc import Iterator
from enum import Enum
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np

_VERSIONED = {"builtins", "llvmlite", "math", "numba", "numpy"}  # their versions stand for their contents
_SWITCHES = (  # numba's settings that change the code that it makes
    "BOUNDSCHECK",
    "DEBUGINFO_DEFAULT",
    "ENABLE_AVX",
    "EXTEND_VARIABLE_LIFETIMES",
    "LOOP_VECTORIZE",
    "OPT",
    "SLP_VECTORIZE",
    "USING_SVML",
)


def _hash(*parts: str) -> str:
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:24]


@cache
def _tools() -> str:
    own = [Path(__file__).with_stem(name).read_text("utf-8") for name in ("compiler", "kernels", "public")]
    return _hash(*own, repr(sys.version_info[:2]), numba.__version__, llvmlite.__version__, np.__version__)


def _names_in(code: CodeType) -> tuple[str, ...]:
    """Globals and attributes, with those of inner functions."""
    inner = (name for each in code.co_consts if isinstance(each, CodeType) for name in _names_in(each))
    return (*code.co_names, *inner)


def _overloads_of(function: FunctionType) -> list[Any]:
    """What `numba.extending.overload` compiles in a function's place, if numba lists that where it did."""
    registry = getattr(sys.modules.get("numba.core.typing.templates"), "builtin_registry", None)
    kinds = [kind for known, kind in getattr(registry, "globals", ()) if known is function]
    return [getattr(each, "_overload_func", None) for kind in kinds for each in getattr(kind, "templates", ())]


def _is_versioned(name: str | None) -> bool:
    return (name or "").partition(".")[0] in _VERSIONED


class Digests:
    """Serves one compilation. It remembers what it has seen, and a constant may change before the next."""

    def __init__(self) -> None:
        self._of_function: dict[Any, str] = {}

    def of(self, *values: Any) -> str:
        switches = repr([getattr(numba.config, name, None) for name in _SWITCHES])
        return _hash(_tools(), switches, *self._describe(values))

    def _function(self, function: FunctionType, overloaded: bool) -> str:
        if function not in self._of_function:
            self._of_function[function] = function.__qualname__  # for one that calls itself
            names, scope = _names_in(function.__code__), function.__globals__
            used = [
                (function.__module__, function.__qualname__, function.__code__),
                (function.__defaults__, function.__kwdefaults__),
                [cell.cell_contents for cell in function.__closure__ or ()],
                {name: scope[name] for name in names if name in scope},
                _overloads_of(function) if overloaded else (),
            ]
            self._of_function[function] = _hash(*self._describe(used, names))
        return self._of_function[function]

    def _describe(self, value: Any, names: tuple[str, ...] = ()) -> Iterator[str]:
        """`names` are the attributes that may be asked of a module or a class."""
        yield type(value).__qualname__
        if isinstance(value, CodeType):
            yield repr((value.co_code, value.co_exceptiontable, value.co_names, value.co_varnames, value.co_freevars))
            yield from self._describe((value.co_argcount, value.co_kwonlyargcount, value.co_consts))
        elif isinstance(value, tuple | list | dict):
            yield repr((len(value), getattr(value, "_fields", None)))
            for each in value.items() if isinstance(value, dict) else value:
                yield from self._describe(each, names)
        elif isinstance(value, frozenset):
            yield from sorted(map(repr, value))
        elif isinstance(value, np.ndarray | np.generic):
            yield repr((value.dtype, value.shape, value.strides, hashlib.sha256(value.tobytes()).digest()))
        elif isinstance(value, numba.types.BaseTuple):
            yield from self._describe([getattr(value, name, None) for name in ("instance_class", "types")])
        elif isinstance(value, ModuleType | type):
            yield from self._describe_namespace(value, names)
        elif inspect.isroutine(value) and _is_versioned(value.__module__):
            yield f"{value.__module__}.{value.__name__}"
        elif isinstance(value, FunctionType):
            yield self._function(value, overloaded=True)
        elif isinstance(wrapped := getattr(value, "__wrapped__", None), FunctionType):  # a kernel, or numba's own kind
            yield from (self._function(wrapped, overloaded=False), repr(getattr(value, "targetoptions", None)))
        else:
            yield repr(value)

    def _describe_namespace(self, space: ModuleType | type, names: tuple[str, ...]) -> Iterator[str]:
        home = space.__module__ if isinstance(space, type) else space.__name__
        yield f"{home}:{space.__name__}"
        if isinstance(space, type) and issubclass(space, Enum):
            yield repr(list(space))
        elif hasattr(space, "_fields"):
            yield from self._describe((space._fields, getattr(space, "_field_defaults", None)))
        elif not _is_versioned(home):
            for name in names:
                if name in vars(space):
                    yield from self._describe({name: vars(space)[name]}, tuple(each for each in names if each != name))
