"""`export orbits`, `export linkages`, `export ades` and `mark-sent`."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from thor_stream.cli.graded import StoreConsumerOption, consumer_of, graded_in, grader_of, say
from thor_stream.cli.options import ConfigOption, StoreOption
from thor_stream.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from thor_stream.output.mpc.ades import Sender


class Format(StrEnum):
    PSV = "psv"
    XML = "xml"
    OBS80 = "obs80"


TableOut = Annotated[Path, typer.Option("--out", metavar="FILE", help="Ends in .csv, .csv.gz, .tsv or .parquet.")]
OnlyCandidates = Annotated[bool, typer.Option("--candidates", help="Only orbits that passed vetting or were accepted.")]


def register(app: typer.Typer) -> None:
    export = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
    export.callback()(_export)
    for command in (orbits, linkages, ades):
        export.command()(command)
    app.add_typer(export, name="export")
    app.command("mark-sent")(mark_sent)


def _export() -> None:
    """Write orbits, linkages or a submission to the MPC.

    \b
    Example:
      thor-stream export orbits --store survey.sqlite --out orbits.csv
    """


def orbits(store: StoreOption, out: TableOut, candidates: OnlyCandidates = False, config: ConfigOption = None) -> None:
    """Write each live orbit: state, elements, covariance, fit and grade.

    \b
    Example:
      thor-stream export orbits --store survey.sqlite --out orbits.csv
    """
    from thor_stream.output import exports, tables
    from thor_stream.output.mpc.submission import counted
    from thor_stream.store.database import open_store

    tables.table_ending(out)
    _check_apart(store, out)
    with open_store(store) as opened, opened.snapshot():
        rows = tables.write_table_chunks(exports.orbit_chunks(grader_of(opened, config), candidates), out)
    say(f"Wrote {counted(rows, 'orbit')} to {out}.")


def linkages(
    store: StoreOption, out: TableOut, candidates: OnlyCandidates = False, config: ConfigOption = None
) -> None:
    """Write the observations of each orbit and catalogue object.

    \b
    Example:
      thor-stream export linkages --store survey.sqlite --out linkages.parquet
    """
    from thor_stream.output import exports, tables
    from thor_stream.output.mpc.submission import counted
    from thor_stream.store.database import open_store

    tables.table_ending(out)
    _check_apart(store, out)
    objects = []

    def tallied(chunk: "pd.DataFrame") -> "pd.DataFrame":
        objects.append(chunk["orbit_id"].nunique())
        return chunk

    with open_store(store) as opened, opened.snapshot():
        chunks = exports.linkage_chunks(opened, grader_of(opened, config), candidates)
        rows = tables.write_table_chunks(map(tallied, chunks), out)
    say(f"Wrote {counted(rows, 'observation')} of {counted(sum(objects), 'object')} to {out}.")


def ades(
    store: StoreOption,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Ends in .psv or .xml, or in .obs80 for 80 columns.")],
    submitter: Annotated[str, typer.Option(metavar="NAME", help="Your initials and surname.")],
    singles_out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write single-position nights here. Only approved submitters may send them."),
    ] = None,
    mark: Annotated[bool, typer.Option("--mark-sent", help="Record what is written as sent.")] = False,
    orbit: Annotated[
        list[str] | None, typer.Option("--orbit", metavar="ORBIT", help="Only this orbit. Repeatable.")
    ] = None,
    include_unvetted: Annotated[bool, typer.Option("--include-unvetted", help="Add orbits of grade C.")] = False,
    include_sent: Annotated[bool, typer.Option("--include-sent", help="Add what was marked as sent.")] = False,
    form: Annotated[Format | None, typer.Option("--format", help="Overrides the file's ending.")] = None,
    consumer: StoreConsumerOption = None,
    config: ConfigOption = None,
) -> None:
    """Write new observations of vetted candidates for the Minor Planet Center.

    Nights with a single position are held back, since the MPC would refuse the whole batch. Nothing is sent.

    \b
    Example:
      thor-stream export ades --store survey.sqlite --out batch.psv --submitter "Y. Name"
    """
    from thor_stream.output.doubts import submission_doubts
    from thor_stream.output.mpc.ades import sender_of
    from thor_stream.output.mpc.submission import count_identifiable, counted, select
    from thor_stream.output.mpc.writers import format_of
    from thor_stream.store import submissions
    from thor_stream.store.database import open_store

    _check_apart(store, out, singles_out)
    forms = {path: form.value if form else format_of(path) for path in (out, singles_out) if path}
    with open_store(store, write=mark) as opened:
        sender = sender_of(submitter, consumer_of(opened, consumer))
        graded = graded_in(opened, config, consumer, orbit or None, live_only=True)
        chosen = select(graded, sender.observatory, include_unvetted=include_unvetted, include_sent=include_sent)
        batches = {out: chosen.rows} | ({singles_out: chosen.singles} if singles_out else {})
        for path, rows in batches.items():
            _write_batch(rows, sender, path, forms[path])
        written = graded.orbits["orbit_id"].isin([each for rows in batches.values() for each in rows["orbit_id"]])
        for doubt in submission_doubts(opened, graded.orbits[written]):
            say(doubt)
        if mark:
            with opened.transaction():
                marked = sum(submissions.mark_sent(opened, rows, str(path.resolve())) for path, rows in batches.items())
            say(f"Marked {counted(marked, 'observation')} as sent.")
    if len(chosen.rows):
        say(
            f"Candidates in {out} with the 3 nights and 3 days that the MPC asks of an identification: "
            f"{count_identifiable(chosen.rows):,}."
        )
    if len(chosen.singles) and not singles_out:
        objects = chosen.singles["orbit_id"].nunique()
        only = (~chosen.singles["orbit_id"].drop_duplicates().isin(chosen.rows["orbit_id"])).sum()
        say(
            f"Held back {counted(len(chosen.singles), 'single-position night')} of {counted(objects, 'candidate')}, "
            f"{only:,} of which had nothing else to send. --singles-out FILE writes them, for approved submitters."
        )
    for phrase in chosen.held_back:
        say(f"Held back {phrase}.")
    if len(chosen.rows) and not mark:
        say(f"Nothing was sent. Once you have submitted it: thor-stream mark-sent {out} --store {store}")


def _write_batch(rows: "pd.DataFrame", sender: "Sender", path: Path, form: str) -> None:
    from thor_stream.output.mpc.submission import counted
    from thor_stream.output.mpc.writers import is_submission, write_submission

    if len(rows):
        write_submission(rows, sender, path, form)
        objects = counted(rows["orbit_id"].nunique(), "candidate")
        say(f"Wrote {counted(len(rows), 'observation')} of {objects} to {path}.")
    elif is_submission(path):
        # The standard has no empty batch, and the old one must not be sent as if it were new.
        previous = path.replace(path.with_name(f"{path.name}.previous"))
        say(f"Nothing to submit, so {path} was not written. The batch that was there is now {previous}.")
    else:
        say(f"Nothing to submit, so {path} was not written.")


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
        graded = graded_in(opened, None, consumer)
        sent = {file: read_detections(file).detections for file in files}
        matched = {file: match_sent(graded, detections) for file, detections in sent.items()}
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


def _check_apart(*paths: Path | None) -> None:
    given = [path for path in paths if path]
    for i, path in enumerate(given):
        if any(path.expanduser().resolve() == earlier.expanduser().resolve() for earlier in given[:i]):
            raise InputError(f"{path} is given twice, and one file would overwrite the other. Choose another name.")
