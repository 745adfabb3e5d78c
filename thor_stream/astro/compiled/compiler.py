"""Compiles kernels with numba, making machine code only for those that Python calls.

Left to itself, numba optimises each function again, and makes machine code of it again, for every caller above it.
Here a kernel that another one calls becomes a *fragment* of LLVM code, which waits for the outermost caller.
"""

import hashlib
import inspect
import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, update_wrapper
from types import CodeType, ModuleType
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core import compiler, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.serialize import dumps
from numba.core.typing.templates import AbstractTemplate
from numba.extending import lower_builtin

from thor_stream.astro.compiled.cache import load_or_make

log = logging.getLogger(__name__)

_OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_SECONDS_BETWEEN_REPORTS = 4.0


class _Progress:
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
    _Progress.on_next = action
    try:
        yield
    finally:
        _Progress.on_next = None


class _FragmentLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """The outermost caller does it."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Fragment(NamedTuple):
    signature: Any
    description: Any
    library: _FragmentLibrary


def _describe(value: Any, names: tuple[str, ...] = ()) -> Iterator[str]:
    """All about a type, a function's code or a global that could change what is compiled."""
    if isinstance(value, Kernel):
        yield value.digest
    elif isinstance(value, CodeType):
        yield from (value.co_code.hex(), repr((value.co_names, value.co_varnames)), *_describe(value.co_consts))
    elif isinstance(value, tuple | list):
        yield from (repr(getattr(value, "_fields", len(value))), *(part for each in value for part in _describe(each)))
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape, value.tobytes()))
    elif isinstance(value, types.NamedTuple | types.NamedUniTuple):
        yield from (*_describe(value.instance_class), *_describe(value.types))
    elif isinstance(value, ModuleType):
        own = value.__name__.startswith("thor_stream")
        yield from (value.__name__, *_describe([getattr(value, name, None) for name in names if own]))
    elif isinstance(value, type) or inspect.isroutine(value):
        yield repr((value.__module__, value.__name__, getattr(value, "_fields", None)))
    else:
        yield repr(value)


def _digest(*parts: str) -> str:
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:24]


class _Entry(CPUDispatcher):
    """A kernel as Python calls it."""

    def __init__(self, kernel: "Kernel") -> None:
        super().__init__(kernel.function, targetoptions=dict(_OPTIONS))
        self._kernel = kernel

    @global_compiler_lock
    def compile(self, arguments: tuple) -> Any:
        def make() -> bytes:
            _Progress.begin(self._kernel.name)
            CPUDispatcher.compile(self, arguments)
            return dumps(self.overloads[arguments]._reduce())

        key = self._kernel.key("entry", arguments)
        if arguments not in self.overloads and (entry := load_or_make(self._kernel.name, key, make)):
            self.add_overload(compiler.CompileResult._rebuild(self.targetctx, *entry))
        result: Any = self.overloads[arguments]
        return result.entry_point


class Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self.function, self.name = function, f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self.fragments: dict[tuple, _Fragment] = {}

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.entry(*arguments, **named)

    def __reduce__(self) -> str:
        return self.function.__qualname__

    @cached_property
    def entry(self) -> _Entry:
        return _Entry(self)

    @cached_property
    def digest(self) -> str:
        """Of the function, and of every constant and kernel that it names."""
        code, scope = self.function.__code__, self.function.__globals__
        used = [part for name in code.co_names if name in scope for part in _describe(scope[name], code.co_names)]
        return _digest(self.name, *_describe(code), repr(self.function.__defaults__), *used)

    def key(self, kind: str, arguments: tuple) -> str:
        machine = (sys.version_info[:2], numba.__version__, llvm.llvm_version_info, np.__version__, _OPTIONS)
        processor = cpu_target.target_context.codegen().magic_tuple()
        return _digest(kind, self.digest, repr((machine, processor)), *_describe(arguments))

    @cached_property
    def _numba_type_(self) -> types.Function:
        """What numba takes this for when another kernel names it."""
        kernel, parameters = self, inspect.signature(self.function)

        class Template(AbstractTemplate):
            key = kernel

            def generic(self, given: tuple, named: dict) -> Any:
                bound = parameters.bind(*given, **named).arguments
                arguments = tuple(
                    types.unliteral(bound[name]) if name in bound else types.Omitted(parameter.default)
                    for name, parameter in parameters.parameters.items()
                )
                return kernel.fragment(arguments).signature.replace(pysig=parameters)

        @lower_builtin(kernel, types.VarArg(types.Any))
        def call(context: Any, builder: Any, signature: Any, values: list) -> Any:
            fragment = kernel.fragment(tuple(signature.args))
            context.add_linking_libs([fragment.library])
            return context.call_internal(builder, fragment.description, fragment.signature, values)

        cpu_target.target_context.refresh()
        return types.Function(Template)

    def fragment(self, arguments: tuple) -> _Fragment:
        if arguments not in self.fragments:
            key = self.key("fragment", arguments)
            library = _FragmentLibrary(cpu_target.target_context.codegen(), self.name)
            if entry := load_or_make(self.name, key, lambda: self._compile(arguments, library, key)):
                signature, description, bitcode = entry
                library._shared_module, library._finalized = llvm.parse_bitcode(bitcode), True
                self.fragments[arguments] = _Fragment(signature, description, library)
        return self.fragments[arguments]

    def _compile(self, arguments: tuple, library: _FragmentLibrary, key: str) -> bytes:
        _Progress.begin(self.name)
        flags: Any = compiler.Flags()
        contexts = cpu_target.typing_context, cpu_target.target_context
        cpu_target.options.parse_as_flags(flags, _OPTIONS | {"no_cpython_wrapper": True})
        flags.no_compile = True
        result = compiler.compile_extra(*contexts, self.function, arguments, None, flags, {}, library=library)
        # numba's own symbols hold counters, which mean something else in the next process.
        description, symbol = result.fndesc, f"{self.name}.{key}"
        library.get_function(description.mangled_name).name = symbol
        description.mangled_name, description.typemap, description.calltypes = symbol, None, None
        self.fragments[arguments] = _Fragment(result.signature, description, library)
        return dumps((result.signature, description, library._get_module_for_linking().as_bitcode()))
