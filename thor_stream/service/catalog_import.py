"""Imports a catalogue beside the store's owner. The slow work only reads, and one transaction makes the change."""

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.site_errors import ClockOffset
from thor_stream.ingest.catalogs.orbit_files import OnBadLine
from thor_stream.linking.known.attribution import clocks_by_identified, identify
from thor_stream.linking.known.neighbours import CATALOG_DTYPE
from thor_stream.linking.known.settings import CatalogSettings
from thor_stream.linking.parallel import Runner, Threads, batches_of
from thor_stream.linking.results import Progress
from thor_stream.service.known import by_month, read_entries
from thor_stream.store import catalog, evidence, ledger, orbits, site_errors, submissions
from thor_stream.store.database import Store
from thor_stream.store.locks import exclusive
from thor_stream.vetting.evidence import Neighbours, followers_of_catalog

log = logging.getLogger(__name__)

_ORBITS_AT_ONCE = 100_000
_TRIES_BESIDE_RUNS = 3  # a sweep commits so often that the last look at what it changed must make it wait


class ImportSummary(NamedTuple):
    read: int
    written: int
    objects: int
    """In the catalogue afterwards."""
    designations: dict[int, str]
    """The store's orbits that are objects of this file."""
    sent: dict[int, str]
    """The trkSubs of those of them that were sent to the MPC."""


class _Comparison:
    """The store's orbits that are objects of a file, or follow one. It can catch up as runs change the orbits."""

    def __init__(
        self, store: Store, entries: pd.DataFrame, settings: CatalogSettings, runner: Runner, progress: Progress | None
    ) -> None:
        self.designations: dict[int, str] = {}
        self.clocks: list[ClockOffset] = []
        self.followers: list[tuple[int, str, str]] = []
        self._store, self._settings, self._runner, self._progress = store, settings, runner, progress
        latest = entries.sort_values("mjd_tdb", kind="stable").drop_duplicates("designation", keep="last")
        self._names = latest["designation"].to_numpy()
        self._catalog = catalog.as_objects(latest.assign(object_id=np.arange(len(latest))), CATALOG_DTYPE)
        self._revision: int | None = None
        self._night = 0

    def is_current(self) -> bool:
        return ledger.revision(self._store) == self._revision

    def catch_up(self) -> None:
        if self.is_current():
            return
        with self._store.snapshot():
            orbit_ids = orbits.changed_since(self._store, self._night)
            self._revision, self._night = ledger.revision(self._store), ledger.linked_night(self._store) or 0
        batches = batches_of(orbit_ids, _ORBITS_AT_ONCE)
        for done, batch in enumerate(batches, 1):
            for carried, linkages in by_month(self._catalog, orbits.read_linkages(self._store, batch), self._runner):
                self._catalog = carried
                self._compare(linkages)
            if self._progress:
                self._progress("Comparing orbits with the catalogue", done, len(batches))

    def _compare(self, linkages: pd.DataFrame) -> None:
        found = identify(self._catalog, linkages, self._settings, self._runner)
        self.designations |= {orbit_id: self._names[place] for orbit_id, place in found.items()}
        self.clocks += clocks_by_identified(self._catalog, found, linkages, self._settings, self._runner)
        others = orbits.read_orbits(self._store, set(linkages["orbit_id"].unique().tolist()) - set(found))
        known = Neighbours(None, self._catalog, lambda places: {place: self._names[place] for place in places})
        self.followers += followers_of_catalog(others, linkages, known)


def import_catalog(
    store: Store,
    path: Path,
    settings: CatalogSettings,
    on_bad_line: OnBadLine,
    *,
    replace_all: bool = False,
    runner: Runner | None = None,
    progress: Progress | None = None,
) -> ImportSummary:
    """Load a file whole or not at all, and mark the discoveries that it holds. A run in flight starts again."""
    with exclusive(store.path, "catalog"):
        entries = pd.concat(read_entries(path, on_bad_line), ignore_index=True)
        comparison = _Comparison(store, entries, settings, runner or Threads(), progress)
        for _ in range(_TRIES_BESIDE_RUNS):
            comparison.catch_up()
        with store.transaction():
            comparison.catch_up()
            written = catalog.write_entries(store, entries, replace_all)
            catalog.mark_orbits(store, comparison.designations)
            evidence.note_followers(store, comparison.followers)
            sent = submissions.sent_names(store, comparison.designations)
            summary = ImportSummary(len(entries), written, catalog.catalog_size(store), comparison.designations, sent)
            outcome = f"{written:,} orbits written, {summary.objects:,} in the catalogue"
            ledger.record_action(store, "catalog import", path.name, outcome=outcome)
            wrong_clocks = site_errors.write_clock_offsets(store, comparison.clocks)
            ledger.invalidate_runs(store)
    for clock in wrong_clocks:
        log.warning("%s", clock)
    return summary
