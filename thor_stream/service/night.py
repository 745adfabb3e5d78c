"""One night's run, the same for replay, serve and sweep: compute from a snapshot, then commit."""

import logging
import time
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from thor_stream.astro.dates import date_of
from thor_stream.linking.arcs import ARC, first_rows
from thor_stream.linking.parallel import Runner
from thor_stream.linking.results import Archive, History, LinkResult, Progress
from thor_stream.linking.window import link_window
from thor_stream.service import known, review
from thor_stream.service.commit import NightResult, StaleRunError, commit_night, expiring_rows
from thor_stream.service.leads import finding
from thor_stream.service.listed import grow_listed
from thor_stream.service.rulings import honour
from thor_stream.service.settings import Settings
from thor_stream.store import archive, catalog, detections, ledger, orbits, site_errors, tiles
from thor_stream.store.database import Store, now_iso

log = logging.getLogger(__name__)


def link_night(
    store: Store, night: int, settings: Settings, runner: Runner, progress: Progress | None = None
) -> dict[str, int]:
    """Link the window that ends on `night` and move the store's window there. Returns the run's counts."""
    while True:
        try:
            return commit_night(store, compute_night(store, night, settings, runner, progress), settings)
        except StaleRunError:
            log.info("Night %s: the store changed meanwhile, so the run starts again", date_of(night))


def compute_night(
    store: Store, night: int, settings: Settings, runner: Runner, progress: Progress | None = None
) -> NightResult:
    """Only reads the store, and sees no night after `night`."""
    while True:
        revision = ledger.revision(store)
        try:
            return _compute(store, night, settings, runner, progress)
        except Exception:
            # Orbits are read as they are needed, so one that a user ends meanwhile can leave the run in any state.
            if ledger.revision(store) == revision:
                raise
            log.info("Night %s: the store changed meanwhile, so the run starts again", date_of(night))


def _compute(store: Store, night: int, settings: Settings, runner: Runner, progress: Progress | None) -> NightResult:
    started_at, start = now_iso(), time.perf_counter()
    first_night = night - settings.window.nights + 1
    with store.snapshot():
        revision, last_arrival = ledger.revision(store), detections.last_arrival(store)
        pool, size, reach = tiles.read_pool(store, first_night, night, _needs_whole_pool(store, settings))
        expiring = expiring_rows(store, first_night) if settings.window.archive else None
        history = replace(_history(store, expiring, settings), arcs=partial(tiles.read_tracklets, store, reach, ARC))
    sizes = {"pool": size, "fresh": int(pool["fresh"].sum())}
    seconds = {"read": time.perf_counter() - start}

    catalogued = known.attribute_known(store, pool, settings.catalog, runner, history.site_errors)
    wrong_clocks = (*history.wrong_clocks, *(clock for clock in catalogued.clocks if clock.is_notable))
    history = replace(history, wrong_clocks=wrong_clocks, catalog_scatter_arcsec=catalogued.scatter_arcsec)
    if len(catalogued.linkages):
        pool = pool[~pool["obs_id"].isin(catalogued.linkages["obs_id"])].reset_index(drop=True)
    seconds["catalog"] = time.perf_counter() - start - seconds["read"]

    test_orbits = known.test_orbits_for(settings.test_orbits, pool)
    fresh = pool[pool["fresh"].to_numpy() | (not settings.search.incremental)]
    places = pool[["obs_id", "mjd_utc", "ra_deg", "dec_deg", "arrival", "night", "cell", "density_per_deg2"]]
    handed_over = [pool]
    del pool  # At Rubin's scale, a copy that stayed here would be a tenth of the run's memory.
    linked = link_window(
        handed_over.pop(), settings, history, test_orbits=test_orbits, runner=runner, progress=progress
    )
    linked = honour(store, linked, night, settings)
    linked = grow_listed(store, catalogued, linked, settings)
    catalogued = known.identify_discoveries(store, catalogued, linked, settings.catalog, runner)
    noted = review.review_night(store, places, linked, first_night, night, settings.vetting, catalogued.carried)
    prepared, leads_start = _tiles_of(linked, fresh, places), time.perf_counter()
    is_past = night < (ledger.linked_night(store) or night)  # as when old nights are linked again
    leads = None if is_past else finding.after_linking(store, fresh, places, linked, settings, runner.workers)
    seconds["leads"] = time.perf_counter() - leads_start
    return NightResult(
        night=night,
        started_at=started_at,
        revision=revision,
        last_arrival=last_arrival,
        next_orbit_id=history.next_orbit_id,
        linked=linked,
        known=catalogued,
        noted=noted,
        leads=leads,
        prepared=prepared,
        expiring=expiring,
        counts=linked.counts
        | catalogued.counts
        | sizes
        | ({"leads": len(leads.judged.rows), "leads_not_stored": leads.not_stored} if leads else {}),
        seconds=linked.seconds | seconds | {"total": time.perf_counter() - start},
    )


def _needs_whole_pool(store: Store, settings: Settings) -> bool:
    is_catalog_new = catalog.has_catalog(store) and catalog.read_carried(store) is None
    return is_catalog_new or settings.search.measure_false_links or not settings.search.incremental


def _tiles_of(linked: LinkResult, fresh: pd.DataFrame, places: pd.DataFrame) -> tiles.Tiles:
    """What the run prepared, less what its orbits took."""
    fresh = fresh.drop(columns=["coincident", "density_per_deg2"]).merge(linked.prepared, on="arrival")
    blocks = tiles.pack_detections(fresh, np.isin(fresh["arrival"], linked.linkages["arrival"]))
    anchors = first_rows(linked.arcs, places["arrival"].to_numpy())
    arcs, anchors = np.compress(anchors >= 0, linked.arcs), anchors[anchors >= 0]
    tracklets = tiles.pack_tracklets(arcs, *(places[name].to_numpy()[anchors] for name in ("night", "cell")))
    sizes = fresh["night"].value_counts()
    is_remade = sizes == places["night"].value_counts().reindex(sizes.index)
    return tiles.Tiles(blocks, tracklets, sizes.index[is_remade].tolist())


class _ArchiveWithExpiring:
    """The archive as it will be after the run: what leaves the window tonight is in neither it nor the pool yet."""

    def __init__(self, stored: Archive, expiring: pd.DataFrame) -> None:
        self._stored = stored
        self._expiring = expiring

    def nights(self) -> pd.DataFrame:
        times = self._expiring.groupby(["night", "observatory"], as_index=False)["mjd_utc"]
        spans = pd.concat([self._stored.nights(), times.agg(first_mjd_utc="min", last_mjd_utc="max")])
        ends = {"first_mjd_utc": "min", "last_mjd_utc": "max"}
        return spans.groupby(["night", "observatory"], as_index=False).agg(ends)

    def near(self, cones: pd.DataFrame) -> pd.DataFrame:
        stored = self._stored.near(cones)
        expiring = self._expiring.loc[self._expiring["night"].isin(cones["night"]), stored.columns]
        parts = [part for part in (stored, expiring) if len(part)] or [stored]
        return pd.concat(parts, ignore_index=True).drop_duplicates("obs_id", ignore_index=True)


def _history(store: Store, expiring: pd.DataFrame | None, settings: Settings) -> History:
    earlier: Archive | None = archive.StoredArchive(store) if archive.archive_size(store) else None
    if expiring is not None and len(expiring):
        earlier = _ArchiveWithExpiring(archive.StoredArchive(store), expiring)
    return History(
        orbits=partial(orbits.read_followed, store),
        linkages_of=partial(orbits.read_members, store),
        next_orbit_id=orbits.next_orbit_id(store),
        archive=earlier,
        site_errors=site_errors.read_learned_errors(store) if settings.errors.learn else (),
        wrong_clocks=site_errors.read_wrong_clocks(store),
    )
