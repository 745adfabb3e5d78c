"""Compiles kernels with numba's private parts, making machine code only for those that Python calls.

Left to itself, numba optimises each function again, and makes machine code of it again, for every caller above it.
Here a kernel that another one calls becomes a *fragment* of LLVM code, which waits for the outermost caller.
"""

import inspect
from functools import cached_property
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from numba.core import compiler, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.serialize import dumps
from numba.core.typing.templates import AbstractTemplate
from numba.extending import lower_builtin

from thor_stream.astro.compiled.cache import load_or_make
from thor_stream.astro.compiled.digest import Digests
from thor_stream.astro.compiled.kernels import OPTIONS, Kernel, Progress

_OPTIONS = OPTIONS | {"nopython": True, "no_cfunc_wrapper": True, "_nrt": False}
_FRAGMENT = "fragment."  # begins the symbol of each
_RELIED_ON = {
    JITCodeLibrary: ("_optimize_final_module", "_finalize_final_module", "_get_module_for_linking"),
    compiler.CompileResult: ("_reduce", "_rebuild"),
    compiler: ("Compiler", "Flags", "compile_extra"),
    cpu_target.options: ("_nrt", "parse_as_flags"),
}


def has_private_parts() -> bool:
    return all(hasattr(owner, name) for owner, names in _RELIED_ON.items() for name in names)


class _FragmentLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """The outermost caller does it."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _EntryLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Once LLVM knows all of a fragment's callers, it drops the unused arguments: a named tuple passes dozens."""
        for function in self._final_module.functions:
            if function.name.startswith(_FRAGMENT):
                function.linkage = "internal"
        super()._optimize_final_module()


class _EntryCompiler(compiler.Compiler):
    def __init__(self, typing_context: Any, target_context: Any, _: None, *rest: Any) -> None:
        library = _EntryLibrary(target_context.codegen(), "entry")
        library.enable_object_caching()
        super().__init__(typing_context, target_context, library, *rest)


class _Fragment(NamedTuple):
    signature: Any
    description: Any
    library: _FragmentLibrary


class _Entry(CPUDispatcher):
    digests: Digests | None = None  # of the compilation in hand; numba makes one at a time

    def __init__(self, kernel: "FragmentKernel") -> None:
        super().__init__(kernel.function, targetoptions=dict(_OPTIONS), pipeline_class=_EntryCompiler)
        self._kernel = kernel

    @global_compiler_lock
    def compile(self, arguments: tuple) -> Any:
        def make() -> bytes:
            Progress.begin(self._kernel.name)
            CPUDispatcher.compile(self, arguments)
            return dumps(self.overloads[arguments]._reduce())

        _Entry.digests = Digests()
        try:
            key = self._kernel.key("entry", arguments)
            if arguments not in self.overloads and (entry := load_or_make(self._kernel.name, key, make)):
                self.add_overload(compiler.CompileResult._rebuild(self.targetctx, *entry))
        finally:
            _Entry.digests = None
        result: Any = self.overloads[arguments]
        return result.entry_point


class FragmentKernel(Kernel):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self.fragments: dict[str, _Fragment] = {}

    def make_entry(self) -> _Entry:
        return _Entry(self)

    def key(self, kind: str, arguments: tuple) -> str:
        processor = cpu_target.target_context.codegen().magic_tuple()
        return (_Entry.digests or Digests()).of(kind, self, arguments, processor)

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
        if (key := self.key("fragment", arguments)) not in self.fragments:
            library = _FragmentLibrary(cpu_target.target_context.codegen(), self.name)
            if entry := load_or_make(self.name, key, lambda: self._compile(arguments, library, key)):
                signature, description, bitcode = entry
                library._shared_module, library._finalized = llvm.parse_bitcode(bitcode), True
                self.fragments[key] = _Fragment(signature, description, library)
        return self.fragments[key]

    def _compile(self, arguments: tuple, library: _FragmentLibrary, key: str) -> bytes:
        Progress.begin(self.name)
        flags: Any = compiler.Flags()
        contexts = cpu_target.typing_context, cpu_target.target_context
        cpu_target.options.parse_as_flags(flags, _OPTIONS | {"no_cpython_wrapper": True})
        flags.no_compile = True
        result = compiler.compile_extra(*contexts, self.function, arguments, None, flags, {}, library=library)
        # numba's own symbols hold counters, which mean something else in the next process.
        description, symbol = result.fndesc, f"{_FRAGMENT}{self.name}.{key}"
        library.get_function(description.mangled_name).name = symbol
        description.mangled_name, description.typemap, description.calltypes = symbol, None, None
        self.fragments[key] = _Fragment(result.signature, description, library)
        return dumps((result.signature, description, library._get_module_for_linking().as_bitcode()))
