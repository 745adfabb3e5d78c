"""Commits a night's result. The stream waits for each transaction, so a large night takes several short ones.

Each leaves the store sound: an orbit comes with all its observations, evidence and events. The ledger's row comes last.
If the process is killed before that, the night is run again, from the orbits that it had committed.
"""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from time import perf_counter, sleep

import numpy as np
import pandas as pd

from thor_stream.astro.dates import date_of
from thor_stream.columns import DETECTION_COLUMNS
from thor_stream.effort import limits_warning, swamped_note
from thor_stream.linking.crowding import exposure_density
from thor_stream.linking.parallel import batches_of
from thor_stream.linking.results import LinkResult
from thor_stream.service import ranking, review
from thor_stream.service.leads import fates, finding
from thor_stream.service.settings import Settings
from thor_stream.service.status import describe_impact
from thor_stream.store import archive, catalog, detections, evidence, ledger, orbits, site_errors, tiles, twins
from thor_stream.store.database import Store
from thor_stream.store.review import add_stationary
from thor_stream.store.stream import counts, outbox

log = logging.getLogger(__name__)

_ROWS_AT_ONCE = 60_000  # about half a second's writing. A transaction ends once it has passed this.
_ORBITS_AT_ONCE = _ROWS_AT_ONCE // 12
_TURN_SECONDS = 0.02  # between transactions, in which a waiting writer takes the lock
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


def commit_night(store: Store, result: NightResult, settings: Settings) -> dict[str, int]:
    commit, longest = _Commit(store, result, settings), 0.0
    writes = commit.writes()
    while not commit.is_done:
        with store.transaction():
            started, written = perf_counter(), 0
            if ledger.revision(store) != result.revision:
                raise StaleRunError
            commit.seconds["longest_pause"] = longest
            while written < _ROWS_AT_ONCE and not commit.is_done:
                written += next(writes)
        longest = max(longest, perf_counter() - started)
        sleep(0 if commit.is_done else _TURN_SECONDS)
    _log_run(result.night, commit.counts, commit.seconds["total"])
    for words in commit.news:
        log.warning("%s", words)
    for impact in result.noted.impacts:
        log.warning("POSSIBLE IMPACT: %s", describe_impact(impact))
    fates.tell(commit.events, most=None if store.get_meta("daemon") else _MOST_LEADS_TOLD)
    ranking.name_urgent_finds(store, settings.vetting, result.next_orbit_id, commit.counts["orbits_created"])
    return commit.counts


class _Commit:
    def __init__(self, store: Store, result: NightResult, settings: Settings) -> None:
        self.store, self.result, self.settings, self._started = store, result, settings, perf_counter()
        self.counts, self.seconds, self.is_done = dict(result.counts), dict(result.seconds), False
        self.events, self.news, self._tally = list[fates.Event](), list[str](), Counter[str]()
        linked = result.linked
        self._ended = [*linked.merged, *linked.withdrawn]
        self._linkages, self._released, rivals = orbits.moves_of(
            store, linked.linkages, linked.orbits["orbit_id"], self._ended
        )
        # Orbits that trade detections, or end, go together and first.
        ids = linked.orbits["orbit_id"].to_numpy(np.int64)
        is_first = np.isin(ids, [*rivals, *linked.merged.values()])
        self._parts = [ids[is_first], *batches_of(ids[~is_first], _ORBITS_AT_ONCE)]

    def writes(self) -> Iterator[int]:
        """It yields wherever a transaction may end, with the number of rows that it has written."""
        store, result, linked = self.store, self.result, self.result.linked
        for number, orbit_ids in enumerate(self._parts):
            yield self._save_orbits(orbit_ids, self._ended if number == 0 else [])
        orbits.set_state(store, linked.dormant, "dormant", result.night)
        twins.mark_twins(store, linked.same_object)
        for part in batches_of(result.known.linkages, _ROWS_AT_ONCE):
            catalog.save_known_night(store, catalog.KnownNight(part))
            self.events += fates.follow_detections(store, part["obs_id"])
            yield len(part)
        catalog.save_known_night(store, replace(result.known, linkages=result.known.linkages[:0]))
        review.save_night_review(store, result.noted)
        self.news += site_errors.write_findings(store, linked.site_errors, result.known.clocks)
        yield len(linked.orbits)
        claimed, started = result.known.of_orbits["obs_id"], perf_counter()
        self.events += finding.commit_night(
            store, result.leads, claimed, result.night, result.last_arrival, self.settings
        )
        self.seconds["leads_commit"] = perf_counter() - started
        yield 4 * self.counts.get("leads", 0)
        yield from self._move_window()
        self._record()
        yield 0

    def _save_orbits(self, orbit_ids: np.ndarray, ended: list[int]) -> int:
        store, result, linked, night = self.store, self.result, self.result.linked, self.result.night
        own, linkages, measured = (
            table[table["orbit_id"].isin(orbit_ids)] for table in (linked.orbits, self._linkages, result.noted.evidence)
        )
        orbits.write_orbits(store, own, night)
        gained = orbits.write_linkages(store, linkages, [*orbit_ids.tolist(), *ended])
        merged, withdrawn = (linked.merged, linked.withdrawn) if ended else ({}, [])
        orbits.merge(store, merged, night)
        orbits.set_state(store, withdrawn, "withdrawn", night)
        orbits.forget_provisional(store, ended)
        listed, designations = set(orbit_ids.tolist()), result.known.designations
        catalog.mark_orbits(store, {orbit_id: designations[orbit_id] for orbit_id in listed.intersection(designations)})
        archive.remove_from_archive(store, gained)
        add_stationary(store, linkages["obs_id"][linkages["obs_id"].isin(result.noted.stationary)].tolist())
        evidence.write(store, measured)
        self.events += fates.follow_detections(store, linkages["obs_id"])
        changes = {
            "created": orbit_ids[orbit_ids >= result.next_orbit_id].tolist(),
            "extended": [each for each in gained["orbit_id"].unique().tolist() if each < result.next_orbit_id],
            "merged": list(merged),
            "withdrawn": withdrawn,
        }
        if outbox.is_enabled(store):
            gained_by_orbit: dict[int, list] = {}
            for obs_id, orbit_id in zip(gained["obs_id"].tolist(), gained["orbit_id"].tolist()):
                gained_by_orbit.setdefault(orbit_id, []).append(obs_id)
            impacts = [row for row in result.noted.impacts if row["orbit_id"] in listed]
            outbox.add_changes(store, changes, night, gained_by_orbit, impacts)
        self._tally.update({f"orbits_{kind}": len(ids) for kind, ids in changes.items()}, linked_detections=len(gained))
        return len(linkages) + 4 * len(own)

    def _move_window(self) -> Iterator[int]:
        store, result = self.store, self.result
        first_night = result.night - self.settings.window.nights + 1
        if unsearched := detections.count_unsearched(store, first_night, result.last_arrival):
            self.counts["set_aside_late"] = unsearched
        leaving, self.counts["expired"] = detections.last_arrival(store), 0  # what comes later waits for the next run
        if self.settings.window.archive:
            for part in batches_of(expiring_rows(store, first_night, result.expiring), _ROWS_AT_ONCE):
                archive.add_to_archive(store, part)
                yield len(part)
        while expired := detections.expire(store, first_night, _ROWS_AT_ONCE, leaving):
            self.counts["expired"] += expired
            yield expired
        tiles.add(store, result.prepared)
        fresh = np.sort(result.linked.prepared.get("arrival", []))
        yield len(fresh) // 10
        for arrival in fresh[3 * _ROWS_AT_ONCE :: 3 * _ROWS_AT_ONCE].tolist():
            detections.mark_seen(store, result.night, arrival, self._released)
            yield _ROWS_AT_ONCE
        detections.mark_seen(store, result.night, result.last_arrival, self._released)

    def _record(self) -> None:
        store, result, states = self.store, self.result, counts.orbits_by_state(self.store)
        store.set_meta("window_nights", self.settings.window.nights)
        self.counts |= dict(self._tally, orbits=states["active"] + states["dormant"])
        self.counts.update(
            orbits_dormant=len(result.linked.dormant), pool_after=detections.count_pool(store, result.night)
        )
        self.seconds["commit"] = perf_counter() - self._started
        self.seconds["total"] += self.seconds["commit"]
        ledger.record_run(
            store,
            result.night,
            result.started_at,
            recorded_settings(self.settings) | {"consumer": store.get_meta("consumer")},
            last_arrival=result.last_arrival,
            counts=self.counts,
            seconds=self.seconds,
        )
        ledger.invalidate_runs(store)
        self.is_done = True


def recorded_settings(settings: Settings) -> dict:
    """The settings that shape a run. Those of the connection stay out of the ledger, for they can hold secrets."""
    return settings.model_dump(mode="json", exclude={"kafka", "events", "monitoring", "schedule"})


def expiring_rows(store: Store, first_night: int, earlier: pd.DataFrame | None = None) -> pd.DataFrame:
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
