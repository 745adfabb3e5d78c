"""Links a store's nights again, and takes in nights older than its window. Ids, decisions and what was sent are kept.

A window slides over the old nights with the nightly run, as in a sweep, and ends where the store's window stands.
"""

import logging
import math
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from thor_stream.astro.dates import date_of
from thor_stream.astro.sites import night_of
from thor_stream.errors import InputError
from thor_stream.ingest.sources import Source
from thor_stream.linking.crowding import exposure_density
from thor_stream.linking.parallel import Runner
from thor_stream.linking.results import Progress
from thor_stream.service.desk.opening import Desk
from thor_stream.service.intake import Intake, Tally
from thor_stream.service.kept_settings import keep
from thor_stream.service.night import link_night
from thor_stream.service.reconciling import reconcile
from thor_stream.service.settings import Settings
from thor_stream.service.spool import NightSorter
from thor_stream.service.sweep import check_range, find_inputs
from thor_stream.store import ledger, observations, orbits
from thor_stream.store.database import Store
from thor_stream.store.locks import exclusive, is_served

log = logging.getLogger(__name__)

_PACKETS_AT_ONCE = 2000
_EVERY_NIGHT = 10**6


class Relinked(NamedTuple):
    first_night: int
    last_night: int
    runs: int
    created: int
    """New orbits."""
    linked_detections: int
    notes: list[str]

    def __str__(self) -> str:
        return (
            f"Linked {date_of(self.first_night)} to {date_of(self.last_night)} again, in {self.runs:,} run(s): "
            f"{self.created:,} new orbits, and {self.linked_detections:,} more detections linked."
        )


def relink(
    desk: Desk,
    runner: Runner,
    progress: Progress | None = None,
    first_night: int | None = None,
    last_night: int | None = None,
    step: int = 1,
) -> Relinked:
    """Search the unlinked detections of the window and the archive with the desk's settings, which the store keeps."""
    store, length, linked = desk.store, desk.settings.window.nights, _linked_night(desk)
    check_range(desk.settings, (first_night or -math.inf, last_night or math.inf), step)
    with exclusive(store.path, "relink"):
        keep(store, desk.settings, relinking=True)
        held = [night for night in observations.unlinked_nights(store) if night <= linked]
        first = min(max(first_night or 0, min(held, default=linked)), linked)
        last = min(last_night or linked, linked)
        # The windows that follow the last night must see it too.
        ends = [night for night in held if first <= night < min(last + length, linked)]
        ends = _every(step, ends) if first <= linked - length else []
        runs = _slide(store, desk.settings, first, [*ends, linked], runner, progress)
        ledger.record_action(store, "relink", f"{date_of(first)} to {date_of(last)}", outcome="linked again")
    created, gained = (sum(run[name] for run in runs) for name in ("orbits_created", "linked_detections"))
    return Relinked(first, last, len(runs), created, gained, _notes(desk, first_night, first))


def backfill(
    desk: Desk,
    paths: Iterable[Path | str],
    runner: Runner,
    progress: Progress | None = None,
    step: int = 1,
) -> Relinked:
    """Take in tables or alerts of nights up to the window's last, and link them. What stays unlinked is archived."""
    store, linked, settings = desk.store, _linked_night(desk), desk.settings
    check_range(settings, (-math.inf, math.inf), step)
    inputs = find_inputs(paths, [desk.consumer], settings.table.columns)
    intake, tally = Intake(store, desk.consumer, _with_window(settings, nights=_EVERY_NIGHT)), Tally()
    with tempfile.TemporaryFile(dir=store.path.parent) as scratch:
        sorter = NightSorter(scratch, (-math.inf, linked))
        sorter.add_tables(inputs.tables, settings.table)  # All are read first, so that a bad row changes nothing.
        reconcile(store, sorter, again=True)
        for night in sorted(sorter.sizes):
            with store.transaction():
                observations.from_archive(store, night, night)  # so that what the store has counts as duplicates
                tally += intake.add_detections(sorter.night(night))
                _shelve(store, [night], linked - settings.window.nights)
    later = sorter.outside
    for source in inputs.alerts:
        later += _read_alerts(intake, source, linked, linked - settings.window.nights, tally)
    notes = [f"Took in {tally}."]
    notes += [f"{later:,} are later than the window, and were left out. `sweep` takes those."] * bool(later)
    if not tally.nights:
        raise InputError(f"The files hold nothing of {date_of(linked)} or before. `sweep` takes later nights.")
    done = relink(desk, runner, progress, min(tally.nights), max(tally.nights), step)
    return done._replace(notes=[*notes, *done.notes])


def _linked_night(desk: Desk) -> int:
    if (linked := ledger.linked_night(desk.store)) is None:
        raise InputError(f"{desk.store.path} has linked no night yet. Fill it with `thor-stream sweep`.")
    return linked


def _read_alerts(intake: Intake, source: Source, linked: int, last_old: int, tally: Tally) -> int:
    """Returns how many were too late."""
    packets, later = source.packets(intake.settings.ingest.max_packet_bytes), 0
    while some := list(islice(packets, _PACKETS_AT_ONCE)):
        batch = intake.decoder.decode(some)
        nights = night_of(batch.alerts["mjd_utc"], intake.consumer.observatory)
        batch = replace(batch, alerts=batch.alerts[nights <= linked])
        later += int((nights > linked).sum())
        with intake.store.transaction():
            tally += intake.add_batch(batch)
            _shelve(intake.store, set(nights.tolist()), last_old)
    return later


def _shelve(store: Store, nights: Iterable[int], last_old: int) -> None:
    """Old nights wait in the archive for their turn, since a daemon's next run would expire them from the pool."""
    for night in (night for night in nights if night <= last_old):
        if len(rows := observations.unlinked_of(store, night, archived=False)):
            observations.to_archive(store, rows.assign(density_per_deg2=exposure_density(rows)))


def _every(step: int, nights: list[int]) -> list[int]:
    """The last of each `step` nights of the calendar."""
    return list({(night - nights[0]) // step: night for night in nights}.values())


def _slide(
    store: Store, settings: Settings, first: int, ends: list[int], runner: Runner, progress: Progress | None
) -> list[dict[str, int]]:
    runs, fresh_from = [], first
    if len(ends) > 1:
        settings = _with_window(settings, archive=True)  # What came from the archive goes back there.
        with store.transaction():
            orbits.wake_dormant(store)  # They may be sure enough on those nights. The last run judges them again.
    for done, end in enumerate(ends):
        if progress:
            progress("Nights", done, len(ends))
        with store.transaction():
            observations.from_archive(store, end - settings.window.nights + 1, end)
            observations.mark_fresh(store, fresh_from, end)
            ledger.invalidate_runs(store)
        runs.append(link_night(store, end, settings, runner, progress))
        fresh_from = end + 1
    if progress:
        progress("Nights", len(ends), len(ends))
    return runs


def _with_window(settings: Settings, **changes: object) -> Settings:
    return settings.model_copy(update={"window": settings.window.model_copy(update=changes)})


def _notes(desk: Desk, asked_from: int | None, first: int) -> list[str]:
    notes, earliest = [], min(run["night"] for run in ledger.read_runs(desk.store))
    if (asked_from or earliest) < first and not desk.settings.window.archive:
        notes.append(f"The store kept no unlinked detections before {date_of(first)}. `backfill` takes their files.")
    if is_served(desk.store.path):
        notes.append("The daemon goes on with the settings that it started with, until it is started again.")
    return notes
