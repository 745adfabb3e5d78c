"""The one path of every change that a person makes: one transaction, recorded with its time and note."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from thor_stream.service import ranking
from thor_stream.service.desk.opening import Desk
from thor_stream.service.kept_settings import settings_of
from thor_stream.store import journal


@dataclass
class Change:
    """What was done. `undo` takes its `change_id`, which is None after a dry run or if nothing had to change."""

    action: str
    change_id: int | None = None
    said: list[str] = field(default_factory=list)
    """Sentences on what was done."""
    warnings: list[str] = field(default_factory=list)
    subjects: set[int | str] = field(default_factory=set)
    """The ids of the orbits and leads in whose histories it stands."""
    refits: list[dict[str, Any]] = field(default_factory=list)
    """For each orbit that was fitted again: its orbit_id, and its figures before and after."""
    steps: list[tuple[str, Any]] = field(default_factory=list, repr=False)
    """A key of `undoing.UNDOERS`, and the JSON that it needs. A change with no step is not recorded."""

    @property
    def summary(self) -> str:
        return " ".join(self.said)


class _DryRun(Exception):
    pass


@contextmanager
def changing(desk: Desk, action: str, note: str = "", dry_run: bool = False) -> Iterator[Change]:
    """Fill in the change while making it. After an error, and in a dry run, the store is left as it was."""
    change = Change(action)
    with suppress(_DryRun), desk.store.transaction():
        yield change
        if dry_run:
            raise _DryRun
        if change.steps:
            change.change_id = journal.record(desk.store, action, change.summary, note, change.subjects, change.steps)
        orbit_ids = [subject for subject in change.subjects if isinstance(subject, int)]
        ranking.catch_up(desk.store, settings_of(desk.store).vetting, orbit_ids)
