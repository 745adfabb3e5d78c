"""Slides the window over an archive of tarballs or tables, with the nightly run that the daemon uses."""

import hashlib
import logging
import math
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from thor_stream.astro.dates import date_of
from thor_stream.errors import InputError
from thor_stream.ingest.avro.container import MAGIC
from thor_stream.ingest.consumer import Consumer
from thor_stream.ingest.sources import TARBALL_SUFFIXES, mjd_in_name
from thor_stream.linking.parallel import Runner
from thor_stream.linking.results import Progress
from thor_stream.service.intake import Intake, Tally, warn_if_too_old
from thor_stream.service.night import link_night
from thor_stream.service.owed import next_night
from thor_stream.service.replay import replay
from thor_stream.service.settings import Settings
from thor_stream.service.spool import NightSorter
from thor_stream.store.database import Store
from thor_stream.store.stream import sweeps

log = logging.getLogger(__name__)

ALL_NIGHTS = (-math.inf, math.inf)
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".parquet", ".pq", ".fits", ".fit", ".ecsv", ".psv", ".obs")


class Inputs(NamedTuple):
    packet_files: list[Path]
    tables: list[Path]


def find_inputs(paths: Iterable[str | Path]) -> Inputs:
    """Tell tarballs and .avro files from tables. A folder gives its packets or, if it has none, its tables."""
    files: dict[Path, Path] = {}
    for path in (Path(path).expanduser() for path in paths):
        if not path.exists():
            raise InputError(f"{path}: no such file or folder. Check the path.")
        if not path.is_dir() and not path.is_file():
            raise InputError(f"{path} is a pipe or a device, which cannot be resumed. Save it to a file first.")
        files |= {file.resolve(): file for file in (_files_in(path) if path.is_dir() else [path])}
    inputs = Inputs([], [])
    for file in sorted(files.values()):
        (inputs.packet_files if _holds_packets(file) else inputs.tables).append(file)
    undated = [file for file in inputs.packet_files if file.suffix == ".avro" or mjd_in_name(file.name) is None]
    if inputs.tables and undated:
        raise InputError(
            f"{undated[0]} is not a tarball with a date in its name, so its place among the tables' nights is unknown. "
            "Sweep the packets and the tables one after the other, the earlier first."
        )
    return inputs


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
    consumer: Consumer,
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
    inputs = find_inputs(paths)
    run = _Sweep(store, consumer, settings, runner, progress or (lambda *_: None), nights, step, keep_going)
    if not inputs.tables:
        return run.replay(inputs.packet_files)
    # Beside the store, because the system's temporary folder is often in memory.
    with tempfile.TemporaryFile(dir=store.path.parent) as scratch:
        return run.sweep_tables(run.sort_tables(inputs.tables, NightSorter(scratch, nights)), inputs.packet_files)


@dataclass(frozen=True)
class _Sweep:
    store: Store
    consumer: Consumer
    settings: Settings
    runner: Runner
    progress: Progress
    nights: tuple[float, float]
    step: int
    keep_going: bool

    def replay(self, files: list[Path]) -> Tally:
        if not files:
            return Tally()
        arguments = (files, self.store, self.consumer, self.settings, self.runner, self.progress)
        return replay(*arguments, nights=self.nights, step=self.step, keep_going=self.keep_going)

    def sort_tables(self, tables: list[Path], sorter: NightSorter) -> NightSorter:
        """Every table is read before any night is linked, so a bad row stops the sweep before it has begun."""
        said: set[str] = set()
        for done, path in enumerate(tables):
            self.progress("Reading tables", done, len(tables))
            for note in sorter.add_table(path, self.settings.table):
                if note not in said:
                    said.add(note)
                    log.info("%s: %s", path.name, note)
        self.progress("Reading tables", len(tables), len(tables))
        if sorter.outside:
            log.info("%s rows lie outside --from and --to.", f"{sorter.outside:,}")
        if sorter.sizes:
            first, last = date_of(min(sorter.sizes)), date_of(max(sorter.sizes))
            log.info("%s rows on %d nights, from %s to %s", f"{sorter.sizes.total():,}", len(sorter.sizes), first, last)
        else:
            log.warning("The tables have no row to sweep.")
        return sorter

    def sweep_tables(self, sorter: NightSorter, tarballs: list[Path]) -> Tally:
        intake, from_tables, from_tarballs = Intake(self.store, self.consumer, self.settings), Tally(), Tally()
        done = swept_before = 0
        for night in sorted(sorter.sizes):
            earlier = [path for path in tarballs if (mjd_in_name(path.name) or 0) < night]
            tarballs = [path for path in tarballs if path not in earlier]
            from_tarballs += self.replay(earlier)
            rows = sorter.night(night)
            fingerprint = _fingerprint(rows)
            if sweeps.is_swept(self.store, night, fingerprint):
                swept_before += 1
            else:
                self.progress("Sweep", done, sorter.sizes.total())
                self._link_owed(before=night)
                with self.store.transaction():
                    from_tables += intake.add_detections(rows)
                    sweeps.mark_swept(self.store, night, fingerprint)
            done += len(rows)
        from_tarballs += self.replay(tarballs)
        self._link_owed(before=None)
        self.progress("Sweep", done, done)
        _report(from_tables, swept_before)
        from_tables += from_tarballs
        return from_tables

    def _link_owed(self, before: int | None) -> None:
        while (night := next_night(self.store, self.settings, before, self.step)) is not None:
            link_night(self.store, night, self.settings, self.runner, self.progress)


def _report(tally: Tally, swept_before: int) -> None:
    if swept_before:
        log.info("%d night(s) of the tables were already in the store.", swept_before)
    if duplicates := tally.count("duplicates"):
        log.warning(
            "%s rows repeat an obs_id that the store has, and were counted as duplicates. If they are other "
            "detections, give them ids of their own: an id must be unique across all the tables.",
            f"{duplicates:,}",
        )
    warn_if_too_old(tally)


def _fingerprint(rows: pd.DataFrame) -> str:
    """Of the rows and not of their file, which may be renamed, reordered or extended between two sweeps."""
    return hashlib.sha256(repr(rows.obs_id.tolist()).encode() + rows.mjd_utc.to_numpy("<f8").tobytes()).hexdigest()


def _files_in(folder: Path) -> list[Path]:
    files = [file for file in folder.rglob("*") if file.is_file() and not file.name.startswith(".")]
    packet_files = [file for file in files if _named_as_packets(file)]
    tables = [file for file in files if file.name.lower().removesuffix(".gz").endswith(_TABLE_SUFFIXES)]
    if not packet_files and not tables:
        raise InputError(f"{folder} holds no tarballs, .avro files or tables. Check the path, or name the files.")
    if packet_files and tables:
        log.warning("%s holds packets, so tables such as %s are passed over unless named.", folder, tables[0].name)
    return packet_files or tables


def _named_as_packets(path: Path) -> bool:
    return path.name.lower().endswith((*TARBALL_SUFFIXES, ".avro"))


def _holds_packets(path: Path) -> bool:
    if _named_as_packets(path):
        return True
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC
