"""thor-stream compile."""

import logging

import typer

from thor_stream.cli.options import WorkersOption


def register(app: typer.Typer) -> None:
    app.command("compile")(compile_kernels)


def compile_kernels(workers: WorkersOption = None) -> None:
    """Compile everything now, so that no later command waits for it.

    The code is made for this machine's processor. It is kept in NUMBA_CACHE_DIR if that is set, and else beside the
    package or, where that is read-only, in the user's cache folder.

    \b
    Example:
      thor-stream compile
    """
    from thor_stream.astro.compiled.cache import folders
    from thor_stream.errors import ThorStreamError
    from thor_stream.simulation.warm_up import compile_all

    if (folder := folders()[1]) is None:
        raise ThorStreamError("No folder can hold the compiled kernels. Set NUMBA_CACHE_DIR to a writable one.")
    logging.getLogger("thor_stream.service").setLevel(logging.ERROR)  # the small jobs' nights are of no interest
    compile_all(workers)
    typer.echo(f"The kernels are in {folder}.")
