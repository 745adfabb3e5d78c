"""thor-stream demo."""

import shlex
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from shutil import which
from typing import Annotated, Any

import typer

from thor_stream.cli.console import printable, progress_display
from thor_stream.cli.options import WorkersOption


def register(app: typer.Typer) -> None:
    app.command()(demo)


def demo(
    kafka: Annotated[
        bool, typer.Option("--kafka", help="Send the alerts through a broker on loopback to the daemon.")
    ] = False,
    rubin: Annotated[
        bool, typer.Option("--rubin", help="Link two nights of ZTF with two of Rubin, as two streams in one store.")
    ] = False,
    store: Annotated[
        Path | None, typer.Option("--store", metavar="FILE", help="Keep the results in this new store.")
    ] = None,
    workers: WorkersOption = None,
) -> None:
    """Simulate a small survey, link it, and compare with the truth.

    The alerts are real Avro packets, replayed from nightly tarballs.

    \b
    Example:
      thor-stream demo --store demo.sqlite
    """
    from thor_stream.simulation.demo import run_demo
    from thor_stream.simulation.warm_up import compiling_on_two_cores
    from thor_stream.store.database import own_store

    with (
        compiling_on_two_cores(workers),
        tempfile.TemporaryDirectory(prefix="thor-stream-demo-") as folder,
        own_store(store or Path(folder, "demo.sqlite"), "demo") as owned,
        progress_display() as progress,
    ):
        result = run_demo(owned, kafka, workers, progress, rubin=rubin)
    typer.echo(printable("\n".join([*_findings(result), "", *_leads(result), "", *_next_steps(store, result)])))


def _findings(result: dict[str, Any]) -> Iterator[str]:
    yield (
        "{alerts_seen:,} simulated alerts on {nights} nights, {false_alerts:,} of them false, gave {linkages:,} orbits."
    ).format_map(result)
    yield ""
    yield f"{'Population':<18}{'Findable':>9}{'Found':>7}"
    for name, counts in (result["completeness_by_population"] | {"all": result}).items():
        yield f"{name:<18}{counts['findable']:>9}{counts['found']:>7}"
    yield ""
    for key, meaning in (
        ("completeness", "of the objects with 5 detections on 3 nights were found"),
        ("purity", "of the orbits hold one object and nothing else"),
        ("recall", "of the found objects' detections are in their orbits"),
        ("duplicates", "of the orbits repeat an object"),
    ):
        share = "-" if result[key] is None else f"{result[key]:.1%}"
        yield f"{key.capitalize():<14}{share:>6}  {meaning}"
    if "only_jointly" in result:
        yield ""
        yield "{findable} objects are findable only with both surveys, and {found} of them were found.".format_map(
            result["only_jointly"]
        )


def _leads(result: dict[str, Any]) -> Iterator[str]:
    from thor_stream.service.leads.fates import in_words, minute_of

    counts = result["leads"]
    yield f"{counts['live']} leads have no orbit yet. Worth following: {counts['near-earth'] + counts['impact']}."
    yield from map(in_words, result["impactors"])
    yield from (f"The simulated impactor strikes on {minute_of(mjd)}." for mjd in result["true_impacts_mjd_utc"])


def _next_steps(store: Path | None, result: dict[str, Any]) -> Iterator[str]:
    # `make demo` runs from an environment that is not on the path.
    installed = Path(sys.executable).with_name("thor-stream")
    program = "thor-stream" if which("thor-stream") or not installed.exists() else shlex.quote(str(installed))
    if store is None:
        yield "To keep the results and look through them:"
        yield f"  {program} demo --store demo.sqlite"
        return
    option = f"--store {shlex.quote(str(store))}"
    yield "Try next:"
    yield f"  {program} web {option}"
    yield f"  {program} status {option}"
    yield f"  {program} report {option} --out report"
    yield f"  {program} show 1 {option}"
    yield from (f"  {program} show {lead['lead_id']} {option}" for lead in result["impactors"][:1])
    yield f"  {program} export orbits {option} --out orbits.csv"
    yield f'  {program} export ades {option} --out demo.psv --submitter "Y. Name"'
    yield "These objects are simulated: never send them to the Minor Planet Center."
