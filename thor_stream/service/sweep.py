"""Slides the window over an archive of alerts or tables, with the nightly run that the daemon uses."""

import logging
import math
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from thor_stream.astro.dates import date_of
from thor_stream.errors import InputError
from thor_stream.ingest.consumer import DEFAULT_CONSUMER, Consumer
from thor_stream.ingest.sources import Source, is_visible_file, sort_files, warn_of_passing_over
from thor_stream.ingest.tables.formats import is_table
from thor_stream.linking.parallel import Runner
from thor_stream.linking.results import Progress
from thor_stream.service.intake import Intake, Tally, guard_window, warn_of_alerts_left
from thor_stream.service.night import link_night
from thor_stream.service.owed import next_night
from thor_stream.service.reconciling import fingerprint, reconcile
from thor_stream.service.replay import replay, streams_of
from thor_stream.service.settings import Settings
from thor_stream.service.spool import NightSorter
from thor_stream.store.database import Store
from thor_stream.store.stream import sweeps

log = logging.getLogger(__name__)

ALL_NIGHTS = (-math.inf, math.inf)


class Inputs(NamedTuple):
    alerts: list[Source]
    tables: list[Path]

    @property
    def files(self) -> list[Path]:
        return _files_of(self.alerts) + self.tables


def find_inputs(
    paths: Iterable[str | Path], streams: Sequence[Consumer] = (), columns: Mapping[str, str] | None = None
) -> Inputs:
    """Tell alerts from tables. A folder gives its alerts or, if it has none, its tables, and the rest is named."""
    sources, tables, others = sort_files(paths, streams)
    packet_files = _files_of(sources)
    for folder, files in others.items():
        if any(file.is_relative_to(folder) for file in packet_files):
            warn_of_passing_over(files, "their folder holds alerts and they are not")
            continue
        found = {file for file in files if is_visible_file(file, folder) and is_table(file, columns)}
        if not found and not any(file.is_relative_to(folder) for file in tables):
            raise InputError(
                f"{folder} holds no tarballs, files of alerts or tables. Check the path, or name the files."
            )
        warn_of_passing_over([file for file in files if file not in found], "they are hidden, or are not tables")
        tables += found
    return Inputs(sources, sorted(tables))


def check_range(settings: Settings, nights: tuple[float, float], step: int) -> None:
    if nights[0] > nights[1]:
        raise InputError("--from is later than --to. Swap them.")
    if not 1 <= step <= settings.window.nights:
        raise InputError(
            f"--step {step} does not fit a window of {settings.window.nights} nights: some nights would be in no "
            "window. Give a step from 1 to the window's length."
        )


def sweep(
    paths: Iterable[str | Path],
    store: Store,
    consumer: Consumer | Sequence[Consumer],
    settings: Settings,
    runner: Runner,
    progress: Progress | None = None,
    *,
    nights: tuple[float, float] = ALL_NIGHTS,
    step: int = 1,
    keep_going: bool = False,
) -> Tally:
    """Link every `step` nights from the first of `nights` to the last. It resumes where an earlier call ended.

    The store comes from own_store. It keeps an archive if `settings.window.archive` is set.
    """
    check_range(settings, nights, step)
    streams = streams_of(consumer)
    inputs = find_inputs(paths, streams, settings.table.columns)
    run = _Sweep(store, streams, settings, runner, progress or (lambda *_: None), nights, step, keep_going)
    if not inputs.tables:
        return run.replay(inputs.alerts)
    # Beside the store, because the system's temporary folder is often in memory.
    with tempfile.TemporaryFile(dir=store.path.parent) as scratch:
        return run.sweep_tables(run.sort_tables(inputs.tables, NightSorter(scratch, nights)), inputs.alerts)


@dataclass(frozen=True)
class _Sweep:
    store: Store
    streams: list[Consumer]
    settings: Settings
    runner: Runner
    progress: Progress
    nights: tuple[float, float]
    step: int
    keep_going: bool

    def replay(self, sources: list[Source], before: int | None = None) -> Tally:
        if not sources:
            return Tally()
        arguments = (_files_of(sources), self.store, self.streams, self.settings, self.runner, self.progress)
        return replay(*arguments, nights=self.nights, step=self.step, keep_going=self.keep_going, before=before)

    def sort_tables(self, tables: list[Path], sorter: NightSorter) -> NightSorter:
        """Every table is read before any night is linked, so a bad row stops the sweep before it has begun."""
        sorter.add_tables(self._counted(tables), self.settings.table)
        self.progress("Reading tables", len(tables), len(tables))
        if sorter.outside:
            log.info("%s rows lie outside --from and --to.", f"{sorter.outside:,}")
        if sorter.sizes:
            first, last = date_of(min(sorter.sizes)), date_of(max(sorter.sizes))
            log.info("%s rows on %d nights, from %s to %s", f"{sorter.sizes.total():,}", len(sorter.sizes), first, last)
        else:
            log.warning("The tables have no row to sweep.")
        return sorter

    def _counted(self, tables: list[Path]) -> Iterator[Path]:
        for done, path in enumerate(tables):
            self.progress("Reading tables", done, len(tables))
            yield path

    def sweep_tables(self, sorter: NightSorter, alerts: list[Source]) -> Tally:
        intake, from_tables, from_alerts = Intake(self.store, self.streams[0], self.settings), Tally(), Tally()
        swept = reconcile(self.store, sorter)
        guard_window(self.store, self.settings)
        if self.streams[0].name != DEFAULT_CONSUMER:  # Submissions take their header from it.
            intake.remember_consumer()
        done = 0
        for night in sorted(sorter.sizes):
            earlier = sum((source.mjd or 0) < night for source in alerts)  # Those with no date come first.
            from_alerts += self.replay(alerts[:earlier], before=night)
            alerts = alerts[earlier:]
            if night not in swept:
                self.progress("Sweep", done, sorter.sizes.total())
                self._link_owed(before=night)
                rows = sorter.night(night)
                with self.store.transaction():
                    from_tables += intake.add_detections(rows)
                    sweeps.mark_swept(self.store, night, fingerprint(rows))
                del rows
            done += sorter.sizes[night]
        from_alerts += self.replay(alerts)
        self._link_owed(before=None)
        self.progress("Sweep", done, done)
        _report(from_tables, len(swept))
        warn_of_alerts_left(self.store, from_tables)
        from_tables += from_alerts
        return from_tables

    def _link_owed(self, before: int | None) -> None:
        while (night := next_night(self.store, self.settings, before, self.step)) is not None:
            link_night(self.store, night, self.settings, self.runner, self.progress)


def _files_of(sources: list[Source]) -> list[Path]:
    return [file for source in sources for file in source.paths]


def _report(tally: Tally, swept_before: int) -> None:
    if swept_before:
        log.info("%d night(s) of the tables were already in the store.", swept_before)
    if duplicates := tally.count("duplicates"):
        log.info("%s rows repeat a detection that the store has, and were counted as duplicates.", f"{duplicates:,}")
