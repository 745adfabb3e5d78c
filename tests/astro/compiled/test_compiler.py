"""Each test here fails if numba changes a private part that the compiler relies on."""

import os
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest
from numba.core.codegen import JITCodeLibrary
from numba.core.errors import NumbaError
from numba.core.registry import cpu_target

from thor_stream.astro.compiled import kernel
from thor_stream.astro.compiled.public import PublicKernel

compiler = pytest.importorskip("thor_stream.astro.compiled.compiler", exc_type=ImportError)
pytestmark = pytest.mark.skipif(isinstance(kernel(lambda: 0), PublicKernel), reason="this numba gets public kernels")

CALLEE = """
from thor_stream.astro.compiled import kernel
FACTOR = {factor}

@kernel
def scaled(x):
    return FACTOR * x
"""
CALLER = """
from callee import scaled
from thor_stream.astro.compiled import kernel, kernels

@kernel
def total(x):
    return scaled(x) + {offset}

print(total(10.0), kernels.Progress.compiled)
"""


def start(folder, **variables):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache"), "PYTHONDONTWRITEBYTECODE": "1"} | variables
    return subprocess.Popen([sys.executable, folder / "caller.py"], env=environment, stdout=subprocess.PIPE, text=True)


def run(folder, factor, offset):
    """The result, and how many kernels had to be compiled for it."""
    (folder / "callee.py").write_text(CALLEE.format(factor=factor))
    (folder / "caller.py").write_text(CALLER.format(offset=offset))
    return start(folder).communicate()[0].split()


def test_just_what_changed_is_compiled_again(tmp_path):
    assert run(tmp_path, factor=2, offset=1) == ["21.0", "2"]
    assert run(tmp_path, factor=2, offset=5) == ["25.0", "1"]
    assert run(tmp_path, factor=3, offset=5) == ["35.0", "2"]
    assert run(tmp_path, factor=2, offset=1) == ["21.0", "0"]


def test_two_processes_share_the_work_and_mend_a_damaged_cache(tmp_path):
    run(tmp_path, factor=2, offset=1)
    for entry in (tmp_path / "cache").rglob("*.pickle"):
        entry.write_bytes(entry.read_bytes()[:100])
    outputs = [process.communicate()[0].split() for process in [start(tmp_path), start(tmp_path)]]
    assert [result for result, _ in outputs] == ["21.0", "21.0"]
    assert sum(int(compiled) for _, compiled in outputs) == 2


class Pair(NamedTuple):
    first: float
    second: float


@kernel
def difference(pair, factor=2.0):
    return factor * (pair.first - pair.second)


@kernel
def both_ways(pair):
    return difference(pair), difference(factor=3.0, pair=pair)


def test_a_called_kernel_takes_names_and_defaults_and_gets_no_machine_code():
    assert both_ways(Pair(5.0, 1.0)) == (8.0, 12.0)
    assert all(name in dir(JITCodeLibrary) for name in vars(compiler._FragmentLibrary))
    engine = cpu_target.target_context.codegen()._engine
    assert not any(engine.is_symbol_defined(each.description.mangled_name) for each in difference.fragments.values())
    assert not difference.entry.overloads


def test_a_kernel_cannot_allocate():
    @kernel
    def allocate():
        return np.zeros(3).sum()

    with pytest.raises(NumbaError, match="zeros"):
        allocate()


def test_nan_and_infinity_keep_their_meaning():
    @kernel
    def probe(x):
        return x != x, x * 0.0 + 1.0 == 1.0, 1.0 / (x - x) > 0

    assert [probe(x) for x in (np.nan, np.inf, 2.0)] == [
        (True, False, False),
        (False, False, False),
        (False, True, True),
    ]
