"""numba's own switches, and versions of it whose private parts differ."""

import os
import subprocess
import sys

import pytest

CALLEE = """
import math
from thor_stream.astro.compiled import kernel

@kernel
def value(row, factor={factor}):
    row.mean = math.sqrt(-row.size)
    return factor * row.size
"""
CALLER = """
import numba, numba.core.codegen, numpy as np, sys
{prelude}
from callee import value
from thor_stream.astro.compiled import kernel, kernels

@kernel
def pick(rows, place):
    return value(rows[place])

rows = np.ones(3, [("size", "f8"), ("mean", "f8")])
try:
    result = pick(rows[:2], {place})
except IndexError:
    result = "IndexError"
print(type(pick).__name__, result, rows["mean"][0], kernels.Progress.compiled > 0)
"""
NEWER = "numba.__version__ = '9.0.0'"


def run(folder, prelude="", factor=2.0, place=0, **variables):
    (folder / "callee.py").write_text(CALLEE.format(factor=factor))
    script, text = folder / "caller.py", CALLER.format(prelude=prelude, place=place)
    if not script.exists() or script.read_text() != text:  # numba's cache goes by the file's time too
        script.write_text(text)
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    environment |= {"NUMBA_CACHE_DIR": str(folder / "cache"), "PYTHONDONTWRITEBYTECODE": "1"} | variables
    return subprocess.check_output([sys.executable, script], env=environment, text=True).split()


def test_another_numba_gets_public_kernels_which_are_cached_and_never_stale(tmp_path):
    assert run(tmp_path, NEWER) == ["PublicKernel", "2.0", "nan", "True"]
    assert run(tmp_path, NEWER) == ["PublicKernel", "2.0", "nan", "False"]
    assert run(tmp_path, NEWER, factor=3.0) == ["PublicKernel", "3.0", "nan", "True"]


def test_a_private_part_that_has_gone_leaves_public_kernels(tmp_path):
    gone = "numba.njit(lambda: 0); del numba.core.codegen.JITCodeLibrary"
    assert run(tmp_path, gone)[:2] == ["PublicKernel", "2.0"]


@pytest.mark.parametrize("prelude", ["", NEWER], ids=["installed", "newer"])
def test_bounds_are_checked_on_request_though_the_cache_is_warm(tmp_path, prelude):
    assert run(tmp_path, prelude, place=2)[1] == "2.0"
    assert run(tmp_path, prelude, place=2, NUMBA_BOUNDSCHECK="1")[1] == "IndexError"


def test_kernels_run_as_python_on_request(tmp_path):
    assert run(tmp_path, NUMBA_DISABLE_JIT="1") == ["InterpretedKernel", "2.0", "nan", "False"]
