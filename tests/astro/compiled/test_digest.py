"""Every way in which a kernel can depend on something: a change to that must rename its cache entry."""

import sys
from types import ModuleType

import pytest

from thor_stream.astro.compiled import kernel
from thor_stream.astro.compiled.digest import Digests

HEAD = """
import enum, types, typing, numba, numpy as np
from numba.extending import overload, register_jitable
from thor_stream.astro.compiled import kernel
"""
USES = {
    "global": "K = {}\ndef f(): return K",
    "called kernel": "K = {}\n@kernel\ndef g(): return K\ndef f(): return g()",
    "jitable body": "@register_jitable\ndef g(): return {}\ndef f(): return g()",
    "jitable global": "K = {}\n@register_jitable\ndef g(): return K\ndef f(): return g()",
    "njit": "K = {}\n@numba.njit\ndef g(): return K\ndef f(): return g()",
    "overload": "def g(): pass\noverload(g)(lambda: lambda: {})\ndef f(): return g()",
    "inner function": "K = {}\ndef f(): return (lambda: K)()",
    "closure": "f = (lambda k: lambda: k)({})",
    "long default": "def f(a=np.r_[np.zeros(999), {}, np.zeros(999)]): return a[999]",
    "module": "m = types.ModuleType('m'); m.n = types.ModuleType('n'); m.n.m = m; m.n.K = {}\ndef f(): return m.n.K",
    "enum": "E = enum.IntEnum('E', dict(A={}))\ndef f(): return E.A.value",
    "field default": "class P(typing.NamedTuple):\n  a: int = {}\ndef f(): return P().a",
    "width": "K = np.dtype('i{}').type(1)\ndef f(): return K",
    "recursion": "@kernel\ndef g(n): return g(n - 1) if n else {}\ndef f(): return g(2)",
}


@pytest.mark.parametrize("source", USES.values(), ids=USES)
def test_the_digest_follows(source, monkeypatch):
    def digest(value):
        monkeypatch.setitem(sys.modules, "made", module := ModuleType("made"))
        exec(HEAD + source.format(value), vars(module))
        return Digests().of(kernel(module.f))

    assert digest(2) == digest(2) != digest(4)


FACTOR = 2.0


@kernel
def scaled(x):
    return FACTOR * x


def test_a_constant_that_changes_after_one_compilation_is_seen_by_the_next(monkeypatch):
    before = Digests().of(scaled)
    assert scaled(1.0) == 2.0
    monkeypatch.setitem(globals(), "FACTOR", 3.0)
    assert Digests().of(scaled) != before
