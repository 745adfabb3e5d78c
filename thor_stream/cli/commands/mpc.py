"""Submissions to the Minor Planet Center."""

import re
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from thor_stream.cli.commands.export import check_apart, exports
from thor_stream.cli.graded import StoreConsumerOption, graded_in, grader_of, say
from thor_stream.cli.options import ConfigOption, StoreOption
from thor_stream.errors import InputError

if TYPE_CHECKING:
    pass


class Format(StrEnum):
    PSV = "psv"
    XML = "xml"
    OBS80 = "obs80"


def register(app: typer.Typer) -> None:
    exports.command()(ades)
    app.command("mark-sent")(mark_sent)


def ades(
    store: StoreOption,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Ends in .psv or .xml, or in .obs80 for 80 columns.")],
    submitter: Annotated[str | None, typer.Option(metavar="NAME", help="Your initials and surname.")] = None,
    email: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Where the MPC answers. Only 80 columns hold it.")
    ] = None,
    singles_out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write single-position nights here. Only approved submitters may send them."),
    ] = None,
    mark: Annotated[bool, typer.Option("--mark-sent", help="Record what is written as sent.")] = False,
    orbit: Annotated[
        list[str] | None, typer.Option("--orbit", metavar="ORBIT", help="Only this orbit. Repeatable.")
    ] = None,
    observatory: Annotated[
        list[str] | None, typer.Option("--observatory", metavar="CODE", help="Only this site. Repeatable.")
    ] = None,
    include_unvetted: Annotated[bool, typer.Option("--include-unvetted", help="Add orbits of grade C.")] = False,
    include_sent: Annotated[bool, typer.Option("--include-sent", help="Add what was marked as sent.")] = False,
    form: Annotated[Format | None, typer.Option("--format", help="Overrides the file's ending.")] = None,
    consumer: Annotated[
        list[str] | None,
        typer.Option("--consumer", metavar="NAME_OR_FILE", help="Only this stream's site. Repeatable."),
    ] = None,
    config: ConfigOption = None,
) -> None:
    """Write new observations of vetted candidates for the Minor Planet Center.

    Each site goes under its own header. Near-Earth objects, distant ones and comets go in files of their own, beside
    FILE. Nights with a single position are held back, since the MPC would refuse the whole batch. Nothing is sent.

    \b
    Example:
      thor-stream export ades --store survey.sqlite --out batch.psv --submitter "Y. Name"
    """
    from thor_stream.cli import submitting
    from thor_stream.ingest.consumer import load_consumer
    from thor_stream.output.doubts import submission_doubts
    from thor_stream.output.mpc.submission import counted, select
    from thor_stream.output.mpc.writers import format_of, paths_beside
    from thor_stream.store import submissions
    from thor_stream.store.database import open_store

    check_apart(store, *(path for given in (out, singles_out) if given for path in paths_beside(given).values()))
    forms = {path: form.value if form else format_of(path) for path in (out, singles_out) if path}
    streams = [load_consumer(name) for name in consumer or ()]
    only = [code.upper() for code in observatory or [stream.observatory for stream in streams]]
    with open_store(store, write=mark) as opened:
        with opened.snapshot():
            first = consumer[0] if consumer else None
            grader = grader_of(opened, config, first)
            named = [graded_in(opened, config, first, orbit, live_only=True)] if orbit else None
            parts = named or map(grader.graded, grader.batches())
            chosen = select(parts, include_unvetted=include_unvetted, include_sent=include_sent)
        sender = submitting.sender_for(opened, config, streams, chosen, only, submitter=submitter, email=email)
        written = submitting.write_batches(chosen, sender, forms)
        if written:
            orbit_ids = [orbit_id for rows in written.values() for orbit_id in rows["orbit_id"].unique()]
            for doubt in submission_doubts(opened, chosen.orbits[chosen.orbits["orbit_id"].isin(orbit_ids)]):
                say(doubt)
        if mark:
            with opened.transaction():
                marked = sum(submissions.mark_sent(opened, rows, str(path.resolve())) for path, rows in written.items())
            say(f"Marked {counted(marked, 'observation')} as sent.")
    submitting.tell_of_the_rest(chosen, has_singles_file=bool(singles_out))
    if written and not mark:
        files = " ".join(map(str, written))
        say(f"Nothing was sent. Once you have submitted: thor-stream mark-sent {files} --store {store}")


def mark_sent(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Files that `export ades` wrote.")],
    store: StoreOption,
    consumer: StoreConsumerOption = None,
) -> None:
    """Record files as sent to the MPC, so that the next export holds only what is new.

    \b
    Example:
      thor-stream mark-sent batch.psv --store survey.sqlite
    """
    from thor_stream.ingest.tables.load import read_detections
    from thor_stream.output.mpc.submission import counted, match_sent
    from thor_stream.store import submissions
    from thor_stream.store.database import open_store

    with open_store(store, write=True) as opened:
        sent = {}
        for file in files:
            try:
                sent[file] = read_detections(file).detections
            except InputError as error:  # Its advice on a table's options does not apply here.
                cause = re.split(r"\. [A-Z(]", str(error))[0].rstrip(".")
                raise InputError(f"{cause}. Give a file as `export ades` wrote it.") from None
        with opened.snapshot():
            grader = grader_of(opened, None, consumer)
            matched = dict(zip(sent, match_sent(map(grader.graded, grader.batches()), list(sent.values()))))
        for file, rows in matched.items():
            if not len(rows):
                raise InputError(
                    f"None of the observations in {file} is in an orbit of {store}. Is it the right store?"
                )
        for file, rows in matched.items():
            new = submissions.mark_sent(opened, rows, str(file.resolve()))
            say(f"{file}: marked {counted(new, 'observation')} as sent; {len(rows) - new:,} had been before.")
            if len(rows) < len(sent[file]):
                say(f"{file}: {counted(len(sent[file]) - len(rows), 'observation')} in no orbit now, and not marked.")
