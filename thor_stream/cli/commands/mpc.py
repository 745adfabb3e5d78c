"""Submissions to the Minor Planet Center, and its replies."""

import json
import os
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from thor_stream.cli.commands.export import exports
from thor_stream.cli.graded import StoreConsumerOption, say
from thor_stream.cli.options import ConfigOption, StoreOption
from thor_stream.errors import InputError

if TYPE_CHECKING:
    from thor_stream.service.desk.changes import Change

_OFFERS_SHOWN = 1000


class Format(StrEnum):
    PSV = "psv"
    XML = "xml"
    OBS80 = "obs80"


Submitter = Annotated[str | None, typer.Option(metavar="NAME", help="Your initials and surname.")]
Mark = Annotated[bool, typer.Option("--mark-sent", help="Record what is written as sent.")]
Unvetted = Annotated[bool, typer.Option("--include-unvetted", help="Add orbits of grade C.")]
Sent = Annotated[bool, typer.Option("--include-sent", help="Add what was marked as sent.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Say what would be done, and do nothing.")]
Note = Annotated[str, typer.Option(metavar="TEXT", help="For the history.")]
Verdicts = Annotated[
    Path | None, typer.Option("--verdicts", metavar="FILE", help="Also write each candidate's verdict, as a table.")
]


def register(app: typer.Typer) -> None:
    exports.command()(ades)
    exports.command()(identifications)
    app.command("mark-sent")(mark_sent)
    app.command("mpc-reply")(mpc_reply)
    app.command()(batches)


def ades(
    store: StoreOption,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Ends in .psv or .xml, or in .obs80 for 80 columns.")],
    submitter: Submitter = None,
    email: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Where the MPC answers. Only 80 columns hold it.")
    ] = None,
    acceptable_only: Annotated[
        bool, typer.Option("--acceptable-only", help="Leave out what the MPC cannot accept as a linkage.")
    ] = False,
    singles_out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write single-position nights here. Only approved submitters may send them."),
    ] = None,
    mark: Mark = False,
    orbit: Annotated[
        list[str] | None, typer.Option("--orbit", metavar="ORBIT", help="Only this orbit. Repeatable.")
    ] = None,
    lead: Annotated[
        list[str] | None, typer.Option("--lead", metavar="LEAD", help="This lead, as a NEO CANDIDATE. Repeatable.")
    ] = None,
    neocp: Annotated[
        str, typer.Option(metavar="NAME", help="The one chosen object's name on the NEO Confirmation Page.")
    ] = "",
    observatory: Annotated[
        list[str] | None, typer.Option("--observatory", metavar="CODE", help="Only this site. Repeatable.")
    ] = None,
    include_unvetted: Unvetted = False,
    include_known: Annotated[
        bool, typer.Option("--include-known", help="Add known objects, under their designations.")
    ] = False,
    include_sent: Sent = False,
    form: Annotated[Format | None, typer.Option("--format", help="Overrides the file's ending.")] = None,
    consumer: Annotated[
        list[str] | None,
        typer.Option("--consumer", metavar="NAME_OR_FILE", help="Only this stream's site. Repeatable."),
    ] = None,
    verdicts: Verdicts = None,
    dry_run: DryRun = False,
    config: ConfigOption = None,
) -> None:
    """Write observations that the Minor Planet Center lacks, and say of each candidate what it would get.

    Each site goes under its own header. Near-Earth objects, distant ones and comets go in files of their own, beside
    FILE. Nights with a single position are held back, since the MPC would refuse the whole batch. Nothing is sent.

    \b
    Example:
      thor-stream export ades --store survey.sqlite --out batch.psv --submitter "Y. Name" --acceptable-only
    """
    from thor_stream.ingest.consumer import load_consumer
    from thor_stream.output.mpc.submission import Include, counted
    from thor_stream.output.mpc.writers import format_of
    from thor_stream.service.desk.opening import open_desk
    from thor_stream.service.mpc import batches, offers

    forms = [form.value if form else format_of(path) for path in (out, singles_out or out)]
    choice = offers.Choice(
        [*(orbit or ()), *(lead or ())] or None,
        Include(include_unvetted, include_sent, include_known),
        acceptable_only,
        observatory or (),
        [load_consumer(name) for name in consumer or ()],
        neocp,
    )
    with open_desk(store, config, write=_keeps_ledger(store, mark, dry_run)) as desk:
        batches.guard(desk.store, [out, singles_out], [config])
        export = offers.draft_observations(
            desk, choice, forms[0], submitter=submitter, email=email, singles_form=forms[1] if singles_out else None
        )
        _tell_of_offers(
            export.offers,
            verdicts,
            lambda offer: (
                f"as {offer['name']}: {counted(offer['n_obs'], 'observation')} on "
                f"{counted(offer['n_nights'], 'night')} over {offer['arc_days']:.1f} days"
            ),
        )
        said = ["Nothing was written."] if dry_run else batches.write(desk, export, out, singles_out, mark)
    say("\n".join([*export.notes, *said]))


def identifications(
    store: StoreOption,
    out: Annotated[Path, typer.Option(metavar="FILE.json", help="Past 100 links, FILE.2.json and so on follow.")],
    submitter: Submitter = None,
    email: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Where the MPC answers.")] = None,
    mark: Mark = False,
    orbit: Annotated[
        list[str] | None, typer.Option("--orbit", metavar="ORBIT", help="Only this orbit. Repeatable.")
    ] = None,
    include_unvetted: Unvetted = False,
    include_sent: Sent = False,
    verdicts: Verdicts = None,
    dry_run: DryRun = False,
    config: ConfigOption = None,
) -> None:
    """Write linkages of positions that the Minor Planet Center has, each with our orbit.

    Those are published positions, lines of its Isolated Tracklet File, and your own that it holds apart. An orbit
    that breaks one of its rules is named with the rule, and left out. Nothing is sent.

    \b
    Example:
      thor-stream export identifications --store survey.sqlite --out links.json \\
        --submitter "Y. Name" --email name@example.org
    """
    from thor_stream.output.mpc.submission import Include
    from thor_stream.service.desk.opening import open_desk
    from thor_stream.service.mpc import batches, offers

    if out.suffix.lower() != ".json":
        raise InputError(f"{out}: identifications are JSON. End the name in .json.")
    with open_desk(store, config, write=_keeps_ledger(store, mark, dry_run)) as desk:
        batches.guard(desk.store, [out], [config])
        choice = offers.Choice(orbit or None, Include(include_unvetted, include_sent))
        export = offers.draft_identifications(desk, choice, submitter=submitter, email=email)
        _tell_of_offers(export.offers, verdicts, lambda offer: f"joins {offer['joins']}")
        said = ["Nothing was written."] if dry_run else batches.write(desk, export, out, mark=mark)
    say("\n".join([*export.notes, *said]))


def _keeps_ledger(store: Path, mark: bool, dry_run: bool) -> bool:
    """A store that cannot be written, as on a backup volume, can still be exported."""
    place = store.expanduser().resolve()
    return not dry_run and (mark or (os.access(place, os.W_OK) and os.access(place.parent, os.W_OK)))


def _tell_of_offers(offers: list[dict[str, Any]], table: Path | None, words: Any) -> None:
    if table:
        import pandas as pd

        from thor_stream.output.tables import write_table

        write_table(pd.DataFrame(offers, columns=None if offers else ["id", "verdict"]), table)
    for offer in sorted(offers, key=lambda offer: offer["acceptable"])[:_OFFERS_SHOWN]:
        say(f"{'Lead' if isinstance(offer['id'], str) else 'Orbit'} {offer['id']} {words(offer)}; {offer['verdict']}.")
    if len(offers) > _OFFERS_SHOWN:
        say(f"And {len(offers) - _OFFERS_SHOWN:,} more. --verdicts FILE lists them all.")


def mark_sent(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Batches: their files, or their numbers.")],
    store: StoreOption,
    undo: Annotated[bool, typer.Option("--undo", help="Take the mark back, so that they are offered again.")] = False,
    note: Note = "",
    consumer: StoreConsumerOption = None,
) -> None:
    """Record batches as sent to the MPC, so that the next export holds only what is new.

    A file from another store is matched by time and place, and its orbits take the names that it gave them.

    \b
    Example:
      thor-stream mark-sent batch.psv --store survey.sqlite
    """
    from thor_stream.service.desk.opening import open_desk
    from thor_stream.service.mpc import batches

    with open_desk(store, write=True) as desk:
        _tell_of((batches.unmark_sent if undo else batches.mark_sent)(desk, list(map(_batch, files)), note))


def _batch(name: Path) -> int | Path:
    is_number = str(name).isascii() and str(name).isdigit() and len(str(name)) < 19
    return int(str(name)) if is_number and not name.is_file() else name


def _tell_of(change: "Change") -> None:
    say("\n".join([*change.said, *change.warnings]))


def mpc_reply(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="What the MPC answered, as you saved it.")],
    store: StoreOption,
    batch: Annotated[
        Path | None, typer.Option(metavar="NUMBER_OR_FILE", help="The batch that a status is of, if several await one.")
    ] = None,
    note: Note = "",
    dry_run: DryRun = False,
) -> None:
    """Record the designation e-mail, WAMO's answer as JSON or text, or a submission's status.

    A known object leaves the candidates, orbits that the MPC calls one are merged, and a refused batch is offered
    again. Reading a reply twice changes nothing, and `thor-stream undo` takes it back.

    \b
    Example:
      thor-stream mpc-reply designations.txt --store survey.sqlite
    """
    from thor_stream.ingest.text import rereadable, whole_text
    from thor_stream.output.mpc.replies import MOST_BYTES
    from thor_stream.service.desk.opening import open_desk
    from thor_stream.service.mpc.replies import read_reply

    with rereadable(file):
        text = whole_text(file, MOST_BYTES)
    with open_desk(store, write=True) as desk:
        reply = read_reply(desk, text, str(file), batch and _batch(batch), note, dry_run)
    _tell_of(reply.change)
    if reply.unmatched:
        say("\n  ".join([f"Lines that match nothing ({len(reply.unmatched):,}):", *reply.unmatched]))
    if dry_run:
        say("That was a dry run, and the store is as it was.")


def batches(
    store: StoreOption,
    number: Annotated[int | None, typer.Argument(metavar="[NUMBER]", help="Only this batch.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write that batch again, as it was.")] = None,
    submitter: Annotated[
        str | None, typer.Option(metavar="NAME", help="For a batch of release 1 or 2, whose file was not kept.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print a JSON list.")] = False,
    config: ConfigOption = None,
) -> None:
    """List the batches that were written for the MPC, or write one again.

    \b
    Example:
      thor-stream batches --store survey.sqlite
      thor-stream batches 1 --store survey.sqlite --out again.psv
    """
    from thor_stream.service.desk.opening import open_desk
    from thor_stream.service.mpc import batches

    if out and number is None:
        raise InputError("Say which batch to write, as in `thor-stream batches 1 --out FILE`.")
    with open_desk(store, config) as desk:
        if out and number is not None:
            say("\n".join(batches.write_again(desk, number, out, submitter)))
            return
        rows = batches.list_batches(desk, number)
    if as_json:
        typer.echo(json.dumps(rows, indent=2))
        return
    say(f"Batch  State     {'Time':25}  Objects  Observations  File" if rows else "No batch has been written.")
    for row in rows:
        when = row["marked_at"] or row["written_at"] or ""
        line = f"{row['batch_id']:5}  {row['state']:8}  {when:25}  {row['n_objects']:7,}  {row['n_obs']:12,}  "
        say(line + "  ".join(filter(None, [row["file"], row["keyword"], row["detail"]])))
