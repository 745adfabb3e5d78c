"""One night's run, the same for replay, serve and sweep: compute from a snapshot, then commit whole or not at all."""

import logging
import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from thor_stream.astro.dates import date_of
from thor_stream.columns import DETECTION_COLUMNS
from thor_stream.effort import limits_warning, swamped_note
from thor_stream.linking.arcs import ARC, first_rows
from thor_stream.linking.crowding import exposure_density
from thor_stream.linking.parallel import Runner
from thor_stream.linking.results import Archive, History, LinkResult, Progress
from thor_stream.linking.window import link_window
from thor_stream.service import known, ranking, review
from thor_stream.service.leads import fates, finding
from thor_stream.service.listed import grow_listed
from thor_stream.service.rulings import honour
from thor_stream.service.settings import Settings
from thor_stream.service.status import describe_impact
from thor_stream.store import archive, catalog, detections, ledger, orbits, site_errors, tiles, twins
from thor_stream.store.database import Store, now_iso
from thor_stream.store.stream import counts, outbox

log = logging.getLogger(__name__)

_MOST_LEADS_TOLD = 5  # of a night that is past, besides the possible impactors


class StaleRunError(Exception):
    """A user changed orbits, rejections or the catalogue during a run, which must therefore start again."""


@dataclass(frozen=True)
class NightResult:
    night: int
    started_at: str
    revision: int
    last_arrival: int
    next_orbit_id: int
    linked: LinkResult
    known: catalog.KnownNight
    noted: review.NightReview
    prepared: tiles.Tiles
    leads: finding.NewLeads | None
    expiring: pd.DataFrame | None
    """What the archive is to get, as it stood when the run began."""
    counts: dict[str, int]
    seconds: dict[str, float]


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
        expiring = _expiring(store, first_night) if settings.window.archive else None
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


def commit_night(store: Store, result: NightResult, settings: Settings) -> dict[str, int]:
    start = time.perf_counter()
    with store.transaction():
        if ledger.revision(store) != result.revision:
            raise StaleRunError
        run_counts = result.counts | _save_orbits(store, result)
        review.save_night_review(store, result.noted)
        leads_start = time.perf_counter()
        events = _save_leads(store, result, settings)
        seconds = result.seconds | {"leads_commit": time.perf_counter() - leads_start}
        news = site_errors.write_findings(store, result.linked.site_errors, result.known.clocks)
        run_counts |= _move_window(store, result, settings)
        elapsed = time.perf_counter() - start
        seconds |= {"commit": elapsed, "total": result.seconds["total"] + elapsed}
        ledger.record_run(
            store,
            result.night,
            result.started_at,
            recorded_settings(settings) | {"consumer": store.get_meta("consumer")},
            last_arrival=result.last_arrival,
            counts=run_counts,
            seconds=seconds,
        )
        ledger.invalidate_runs(store)
    _log_run(result.night, run_counts, seconds["total"])
    for words in news:
        log.warning("%s", words)
    for impact in result.noted.impacts:
        log.warning("POSSIBLE IMPACT: %s", describe_impact(impact))
    fates.tell(events, most=None if store.get_meta("daemon") else _MOST_LEADS_TOLD)
    ranking.name_urgent_finds(store, settings.vetting, result.next_orbit_id, run_counts["orbits_created"])
    return run_counts


def recorded_settings(settings: Settings) -> dict:
    """The settings that shape a run. Those of the connection stay out of the ledger, for they can hold secrets."""
    return settings.model_dump(mode="json", exclude={"kafka", "events", "monitoring", "schedule"})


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


def _save_orbits(store: Store, result: NightResult) -> dict[str, int]:
    linked, night = result.linked, result.night
    changed = linked.orbits["orbit_id"].tolist()
    ended = [*linked.merged, *linked.withdrawn]
    detections.mark_seen(store, night, result.last_arrival)
    orbits.write_orbits(store, linked.orbits, night)
    gained = orbits.write_linkages(store, linked.linkages, changed + ended)
    orbits.merge(store, linked.merged, night)
    orbits.set_state(store, linked.withdrawn, "withdrawn", night)
    orbits.set_state(store, linked.dormant, "dormant", night)
    orbits.forget_provisional(store, ended)
    twins.mark_twins(store, linked.same_object)
    catalog.save_known_night(store, result.known)
    archive.remove_from_archive(store, gained)

    changes = {
        "created": [orbit_id for orbit_id in changed if orbit_id >= result.next_orbit_id],
        "extended": [orbit_id for orbit_id in gained["orbit_id"].unique().tolist() if orbit_id < result.next_orbit_id],
        "merged": list(linked.merged),
        "withdrawn": linked.withdrawn,
    }
    if outbox.is_enabled(store):
        gained_by_orbit: dict[int, list] = {}
        for obs_id, orbit_id in zip(gained["obs_id"].tolist(), gained["orbit_id"].tolist()):
            gained_by_orbit.setdefault(orbit_id, []).append(obs_id)
        outbox.add_changes(store, changes, night, gained_by_orbit, result.noted.impacts)
    sizes = {f"orbits_{kind}": len(orbit_ids) for kind, orbit_ids in changes.items()}
    return sizes | {"orbits_dormant": len(linked.dormant), "linked_detections": len(gained)}


def _save_leads(store: Store, result: NightResult, settings: Settings) -> list[fates.Event]:
    claimed = [*result.linked.linkages["obs_id"].tolist(), *result.known.linkages["obs_id"].tolist()]
    return finding.commit_night(store, result.leads, claimed, result.night, result.last_arrival, settings)


def _move_window(store: Store, result: NightResult, settings: Settings) -> dict[str, int]:
    first_night = result.night - settings.window.nights + 1
    unsearched = detections.count_unsearched(store, first_night, result.last_arrival)
    if settings.window.archive:
        archive.add_to_archive(store, _expiring(store, first_night, result.expiring))
    tiles.add(store, result.prepared)
    expired = detections.expire(store, first_night)
    store.set_meta("window_nights", settings.window.nights)
    states = counts.orbits_by_state(store)
    return {
        "expired": expired,
        "pool_after": detections.count_pool(store, result.night),
        "orbits": states["active"] + states["dormant"],
    } | ({"set_aside_late": unsearched} if unsearched else {})


def _expiring(store: Store, first_night: int, earlier: pd.DataFrame | None = None) -> pd.DataFrame:
    rows = detections.read_expiring(store, first_night, earlier)
    return rows.assign(density_per_deg2=exposure_density(rows[list(DETECTION_COLUMNS)]) if len(rows) else 0.0)


def _log_run(night: int, run_counts: dict[str, int], seconds: float) -> None:
    summary = (
        "{pool:,} in the pool; {orbits_created:,} orbits new, {orbits_extended:,} extended, {orbits_merged:,} merged; "
        "{orbits:,} in all"
    )
    log.info("Night %s: %s (%.1f s)", date_of(night), summary.format_map(run_counts), seconds)
    if repeats := run_counts.get("repeated_measurements"):
        log.warning("Night %s: %s detections repeat another under a new id", date_of(night), f"{repeats:,}")
    if warning := limits_warning(run_counts):
        log.warning("Night %s: %s", date_of(night), warning)
    if note := swamped_note(run_counts):
        log.info("Night %s: %s", date_of(night), note)
