"""`show`, `accept`, `reject`, `note`, `history` and `undo`."""

from pathlib import Path
from typing import Annotated

import typer

from thor_stream.cli.changes import DryRun, Note, tell
from thor_stream.cli.graded import PointingSiteOption, say
from thor_stream.cli.options import ConfigOption, FieldOption, StoreOption

_NAMES = "An orbit's id, trkSub or designation, or a lead's id."
Subject = Annotated[str, typer.Argument(metavar="ORBIT", help=_NAMES)]
Subjects = Annotated[list[str], typer.Argument(metavar="ORBIT...", help=_NAMES)]
Undo = Annotated[bool, typer.Option("--undo", help="Take this decision back.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def register(app: typer.Typer) -> None:
    for command in (show, accept, reject, note, history, undo):
        app.command()(command)


def show(
    orbit: Subject,
    store: StoreOption,
    as_json: AsJson = False,
    config: ConfigOption = None,
    observatory: PointingSiteOption = None,
    field_deg: FieldOption = 0.5,
) -> None:
    """Print an orbit's or a lead's verdict, observations and history, and where to point next.

    \b
    Example:
      thor-stream show 1 --store survey.sqlite
    """
    import json

    from thor_stream.output.terminal import as_text, lead_as_text
    from thor_stream.service.desk.opening import open_desk
    from thor_stream.service.desk.showing import details
    from thor_stream.store.leads import is_lead_id

    with open_desk(store, config) as desk:
        facts = details(desk, orbit, observatory, field_deg)
    if as_json:
        typer.echo(json.dumps(facts, indent=2))
        return
    given, is_lead = orbit.strip().upper(), facts["kind"] == "lead"
    if is_lead_id(given) and given != facts.get("lead_id"):
        say(f"Lead {given} is now {facts['kind']} {facts['lead_id' if is_lead else 'orbit_id']}.\n")
    elif given.isdecimal() and int(given) != facts["orbit_id"] and given != facts["designation"]:
        say(f"Orbit {orbit} was merged into orbit {facts['orbit_id']}.\n")
    say(lead_as_text(facts) if is_lead else as_text(facts))


def accept(orbits: Subjects, store: StoreOption, note: Note = "", undo: Undo = False) -> None:
    """Make orbits candidates for submission, whatever their grade.

    \b
    Example:
      thor-stream accept 1 --store survey.sqlite --note "seen in the cutouts"
    """
    _decide("accept", orbits, store, note, undo)


def reject(orbits: Subjects, store: StoreOption, note: Note = "", undo: Undo = False) -> None:
    """Withdraw false orbits, and bar those linkages.

    Their detections return to the pool, and can still join other orbits. Later detections are linked as usual. With
    --undo the orbit comes back, and takes in what has been seen of its object meanwhile.

    \b
    Example:
      thor-stream reject 2 --store survey.sqlite --note "ghosts of a bright star"
    """
    _decide("reject", orbits, store, note, undo)


def note(orbit: Subject, text: Annotated[str, typer.Argument(metavar="TEXT")], store: StoreOption) -> None:
    """Write a note in the history of an orbit or a lead.

    \b
    Example:
      thor-stream note 1 "asked G96 for follow-up" --store survey.sqlite
    """
    from thor_stream.service.desk import decisions
    from thor_stream.service.desk.opening import open_desk

    with open_desk(store, write=True) as desk:
        tell(decisions.note(desk, orbit, text))


def history(
    store: StoreOption,
    orbit: Annotated[str | None, typer.Argument(metavar="[ORBIT]", help=_NAMES)] = None,
    as_json: AsJson = False,
) -> None:
    """List what people have changed, in the whole store or in one orbit or lead.

    \b
    Example:
      thor-stream history --store survey.sqlite
    """
    import json

    from thor_stream.output.terminal import history_lines
    from thor_stream.service.desk import showing
    from thor_stream.service.desk.opening import open_desk

    with open_desk(store) as desk:
        changes = showing.history(desk, orbit)
    say(json.dumps(changes, indent=2) if as_json else "\n".join(history_lines(changes)) or "Nothing has been changed.")


def undo(
    store: StoreOption,
    change: Annotated[int | None, typer.Argument(metavar="[CHANGE]", help="As `history` numbers it.")] = None,
    dry_run: DryRun = False,
) -> None:
    """Take back a change, by default the latest. Undoing an `add` takes its file back out.

    What runs have linked since is kept, and the orbits are fitted again.

    \b
    Example:
      thor-stream undo 3 --store survey.sqlite
    """
    from thor_stream.service.desk import undoing
    from thor_stream.service.desk.opening import open_desk

    with open_desk(store, write=True) as desk:
        tell(undoing.undo(desk, change, dry_run), dry_run)


def _decide(action: str, names: list[str], store: Path, note: str, undo: bool) -> None:
    """One transaction, so that a mistyped id among several changes nothing."""
    from thor_stream.service.desk import decisions, undoing
    from thor_stream.service.desk.opening import open_desk

    decide = decisions.accept if action == "accept" else decisions.reject
    with open_desk(store, write=True) as desk, desk.store.transaction():
        if undo:
            changes = [undoing.undo(desk, each) for each in decisions.standing_decisions(desk, names, action)]
        else:
            changes = [decide(desk, name, note) for name in dict.fromkeys(names)]
    for change in changes:
        for line in (*change.said, *change.warnings):
            say(line)
