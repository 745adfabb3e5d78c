import subprocess
import sys

# In a process of its own, so that no other test has called a kernel.
UNREACHED = """
import pkgutil, sys
from importlib import import_module
import thor_stream
from thor_stream.astro.compiled.compiler import Kernel
from thor_stream.cli.app import app

app(["compile", "--workers", "1"], standalone_mode=False)
names = [module.name for module in pkgutil.walk_packages(thor_stream.__path__, "thor_stream.")]
modules = [import_module(name) for name in names if not name.endswith(("__main__", "child"))]
kernels = {value for module in modules for value in vars(module).values() if isinstance(value, Kernel)}
waiting, reached = [kernel for kernel in kernels if "entry" in vars(kernel)], set()
while waiting:
    reached.add(kernel := waiting.pop())
    used = kernel.function.__code__.co_names
    named = [kernel.function.__globals__.get(name) for name in used]
    named += [vars(each).get(name) for each in named if isinstance(each, type(sys)) for name in used]
    waiting += [each for each in named if isinstance(each, Kernel) and each not in reached]
print(len(reached), *sorted(kernel.name for kernel in kernels - reached))
"""


def test_the_compile_command_reaches_every_kernel():
    done = subprocess.run([sys.executable, "-c", UNREACHED], capture_output=True, text=True, check=True)
    said, counted = done.stdout.splitlines()
    reached, *unreached = counted.split()
    assert said.startswith("The kernels are in ")
    assert int(reached) > 150
    assert unreached == []
