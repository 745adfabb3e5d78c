"""What the commands that change a store on a person's word have in common."""

from typing import TYPE_CHECKING, Annotated

import typer

from thor_stream.cli.graded import say

if TYPE_CHECKING:
    from thor_stream.service.desk.changes import Change

Name = Annotated[str, typer.Argument(metavar="ORBIT", help="An id, a trkSub or a designation.")]
Note = Annotated[str, typer.Option("--note", metavar="TEXT", help="Why, for the history.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Say what would happen, and change nothing.")]


def tell(change: "Change", dry_run: bool = False) -> None:
    from thor_stream.output.terminal import refit_lines

    for line in (*change.said, *refit_lines(change.refits), *change.warnings):
        say(line)
    if dry_run:
        say("This was a dry run: nothing has changed.")
    elif change.change_id is not None:
        say(f"`thor-stream undo {change.change_id}` takes this back.")
