"""`show`, `accept` and `reject`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from thor_stream.cli.graded import PointingSiteOption, consumer_of, graded_in, say, site_code
from thor_stream.cli.options import ConfigOption, StoreOption
from thor_stream.errors import InputError

if TYPE_CHECKING:
    from thor_stream.store.database import Store

Orbits = Annotated[list[str], typer.Argument(metavar="ORBIT...", help="Orbit ids, or trkSub names.")]
Note = Annotated[str, typer.Option("--note", metavar="TEXT", help="Why, for `show` and the report.")]
Undo = Annotated[bool, typer.Option("--undo", help="Take this decision back.")]


def register(app: typer.Typer) -> None:
    for command in (show, accept, reject):
        app.command()(command)


def show(
    orbit: Annotated[str, typer.Argument(metavar="ORBIT", help="An orbit id, or a trkSub name.")],
    store: StoreOption,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    config: ConfigOption = None,
    observatory: PointingSiteOption = None,
) -> None:
    """Print an orbit's grade, elements, close approach, observations and where to point next.

    \b
    Example:
      thor-stream show 1 --store survey.sqlite
    """
    import json

    from thor_stream.output.details import describe
    from thor_stream.output.doubts import catalog_check
    from thor_stream.output.terminal import as_text
    from thor_stream.store.database import open_store
    from thor_stream.store.ledger import linked_night
    from thor_stream.store.review import decisions
    from thor_stream.store.site_errors import read_site_errors

    with open_store(store) as opened, opened.snapshot():
        graded = graded_in(opened, config, orbits=[orbit])
        decided, last_night = decisions(opened), linked_night(opened) or 0
        sites = [row for row in read_site_errors(opened) if row["observatory"] in set(graded.linkages["observatory"])]
        context = {"sites": sites, "catalog_check": catalog_check(opened)}
    facts = next(describe(graded, decided, last_night, site_code(observatory))) | context
    if as_json:
        typer.echo(json.dumps(facts, indent=2))
        return
    if orbit.strip().isdigit() and int(orbit) != facts["orbit_id"]:
        say(f"Orbit {orbit} was merged into orbit {facts['orbit_id']}.\n")
    say(as_text(facts))


def accept(orbits: Orbits, store: StoreOption, note: Note = "", undo: Undo = False) -> None:
    """Make orbits candidates for submission, whatever their grade.

    \b
    Example:
      thor-stream accept 1 --store survey.sqlite --note "seen in the cutouts"
    """
    from thor_stream.store import review

    with _deciding(store, orbits) as (opened, orbit_ids):
        for orbit_id in orbit_ids:
            if undo:
                review.undo_accept(opened, orbit_id)
            else:
                review.accept(opened, orbit_id, note)
    for orbit_id in orbit_ids:
        say(f"Orbit {orbit_id} {'stands on its grade again' if undo else 'is accepted'}.")


def reject(orbits: Orbits, store: StoreOption, note: Note = "", undo: Undo = False) -> None:
    """Withdraw false orbits, so that they are not linked again.

    Their detections return to the pool, and can still join other orbits.

    \b
    Example:
      thor-stream reject 2 --store survey.sqlite --note "ghosts of a bright star"
    """
    from thor_stream.store import review, submissions

    with _deciding(store, orbits) as (opened, orbit_ids):
        sent = submissions.sent_names(opened, orbit_ids)
        for orbit_id in orbit_ids:
            if undo:
                review.undo_reject(opened, orbit_id)
            else:
                review.reject(opened, orbit_id, note)
    for orbit_id in orbit_ids:
        say(f"Orbit {orbit_id} is {'back' if undo else 'rejected'}.")
        if orbit_id in sent and not undo:
            say(f"It was marked as sent under {sent[orbit_id]}: tell the MPC.")


@contextmanager
def _deciding(store: Path, orbits: list[str]) -> Iterator[tuple["Store", list[int]]]:
    """One transaction, so that a mistyped id among several changes nothing."""
    from thor_stream.output.candidates import find_orbit
    from thor_stream.store.database import open_store

    with open_store(store, write=True) as opened, opened.transaction():
        prefix = consumer_of(opened, None).ades.trk_sub_prefix
        orbit_ids = [find_orbit(opened, text, prefix) for text in orbits]
        for text, orbit_id in zip(orbits, orbit_ids):
            if text.strip().isdigit() and int(text) != orbit_id:
                raise InputError(
                    f"Orbit {text} has been merged into orbit {orbit_id}, which has more observations. "
                    f"Look at it with `thor-stream show {orbit_id}`, and decide under that id."
                )
        yield opened, list(dict.fromkeys(orbit_ids))
