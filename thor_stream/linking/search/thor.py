"""THOR over one patch of sky: gather, transform, cluster and fit, for each test orbit."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, as_int, kernel
from thor_stream.astro.constants import DEGREE
from thor_stream.astro.frames import normalized
from thor_stream.fitting.correction import WEAK_PRIOR, correct
from thor_stream.fitting.initial import seed_by_gauss, seed_from_ranges
from thor_stream.fitting.members import add_member
from thor_stream.fitting.outliers import fewest_to_keep, fit
from thor_stream.fitting.records import Fitter
from thor_stream.linking.search.dbscan import dbscan_clusters
from thor_stream.linking.search.hough import (
    CLUSTER,
    CLUSTERS,
    SET_ASIDE,
    SKIPPED_GAPS,
    STEPS,
    SWAMPED,
    Rules,
    find_clusters,
)
from thor_stream.linking.search.patches import MAX_RADIUS, Patch, cut_into_patches
from thor_stream.linking.search.plane import Grid, Plane, Room, lay_out, new_room, plane_in
from thor_stream.linking.search.regions import Region, in_pool_rows
from thor_stream.linking.search.test_orbits import FAMILY, generate_test_orbits
from thor_stream.linking.search.transform import POINT, gather, transform
from thor_stream.linking.settings import LinkSettings
from thor_stream.linking.tracks.arrays import BY_HOUGH, TrackBuffer, Tracks, collect_tracks, has_room, joined, put_track
from thor_stream.linking.tracks.growth import Grower, StageInputs, claim, finish, grow, new_workspace

_STEPS_PER_FIT = 3000  # what a cluster's fit costs
_MOST_ANCHORS = 60_000  # in a patch
# A wider patch has wider ranges to search. In a small pool that costs less than the test orbits of more patches would.
_SPARSE_POOL, _SPARSE_RADIUS = 20_000, 30 * DEGREE
_LONGEST_TRAVEL = 32 * DEGREE  # from a patch; the frame of a test orbit serves no further
_ANCHORS_PER_LIMIT = 5000  # that search.max_steps_per_patch is stated for
# Effort follows yield. A sample of the anchors gets the full search, and what it finds buys steps for the others.
_SAMPLED, _FEWEST_TO_SAMPLE = 16, 100  # one anchor in this many, where there are enough
_FREE_STEPS = 40  # for an anchor and a test orbit: about what laying out the plane costs
_FREE_STEPS_PER_PLANE = 50_000  # so a small input is searched in full
_STEPS_PER_ORBIT = 1_000_000
_HOPELESS = 12  # a search that would cost this many times what it has earned is not begun
_OVERRUN = 1.4  # the cost of an anchor is only foreseen roughly
_COUNTS = ("hough_steps", "set_aside_anchors", "skipped_long_gaps", "skipped_swamped")


class ThorSearch(NamedTuple):
    test_orbits: np.ndarray  # families to generate them from, or the test orbits themselves
    rules: Rules
    settings: LinkSettings
    free_share: float = 1.0  # of an anchor's free steps


class _Gathered(NamedTuple):
    """What any test orbit could bring to a patch, and the scratch space to project it."""

    rows: np.ndarray  # in order of night
    least_rates: np.ndarray  # that would bring each
    cell: np.ndarray
    points: np.ndarray
    room: Room


@kernel
def _choose_cell(gathered: _Gathered, test_orbit: Record, claimed: np.ndarray) -> int:
    count = 0
    for k in range(len(gathered.rows)):
        gathered.cell[count] = gathered.rows[k]
        count += (gathered.least_rates[k] <= test_orbit.sky_rate) & (not claimed[gathered.rows[k]])
    return count


@kernel
def _project(
    observations: np.ndarray, gathered: _Gathered, count: int, test_orbit: Record, anchors: np.ndarray, min_nights: int
) -> Grid:
    found = transform(observations, gathered.cell[:count], test_orbit, anchors, gathered.points)
    return lay_out(gathered.points[:found], test_orbit, min_nights, gathered.room)


@kernel
def _fit_cluster(fitter: Fitter, orbit: Record, points: np.ndarray, cluster: Record, gauss_only: bool) -> bool:
    orbit.count, orbit.seeded_by = 0, BY_HOUGH
    for k in range(cluster.count):
        add_member(fitter, orbit, as_int(points[cluster.points[k]].row))
    latest = earliest = points[cluster.points[0]]
    for k in range(cluster.count):
        point = points[cluster.points[k]]
        latest, earliest = (
            point if point.days > latest.days else latest,
            point if point.days < earliest.days else earliest,
        )
    a, b = fitter.observations[latest.row], fitter.observations[earliest.row]
    halfway = (a.mjd_tdb + b.mjd_tdb) / 2
    seed_from_ranges(orbit, a, np.float64(latest.distance), b, np.float64(earliest.distance))
    if (gauss_only or not correct(fitter, orbit, halfway, WEAK_PRIOR)) and not seed_by_gauss(fitter, orbit):
        return False
    return fit(fitter, orbit, halfway, fewest_to_keep(fitter, orbit))


@kernel
def _fit_from(
    fitter: Fitter,
    grower: Grower,
    points: np.ndarray,
    clusters: np.ndarray,
    gauss_only: bool,
    claimed: np.ndarray,
    buffer: TrackBuffer,
) -> int:
    """Fit and grow each cluster that no secure track has a claim on. Returns how many there was room for."""
    orbit = grower.orbits[0]
    for number in range(len(clusters)):
        cluster = clusters[number]
        if not has_room(buffer, fitter):
            return number
        if claimed[points[cluster.points[0]].row] or claimed[points[cluster.points[1]].row]:
            continue
        if _fit_cluster(fitter, orbit, points, cluster, gauss_only):
            grow(fitter, grower)
            if finish(fitter, orbit):
                put_track(buffer, fitter, orbit)
                claim(fitter, orbit, claimed)
    return len(clusters)


class _RegionSearch:
    """What the patches of a region share."""

    def __init__(self, inputs: StageInputs, search: ThorSearch) -> None:
        self.inputs, self.search, self.counts = inputs, search, Counter(clusters=0)
        self.fitter, self.grower, self.buffer = new_workspace(inputs)
        self.claimed, self.clusters = np.zeros(len(inputs.observations), bool), np.empty(4096, CLUSTER)
        self.found: list[Tracks] = []

    def fit_clusters(self, clusters: np.ndarray, plane: Plane) -> int:
        """Returns the number of secure orbits."""
        self.counts["clusters"] += len(clusters)
        gauss_only = self.search.settings.fit.initial_orbit == "gauss"

        def fit_from(first: int) -> int:
            rest = clusters[first:]
            return first + _fit_from(
                self.fitter, self.grower, plane.points, rest, gauss_only, self.claimed, self.buffer
            )

        self.found.append(collect_tracks(self.buffer, len(clusters), fit_from))
        return int(self.found[-1].orbits["secure"].sum())


class _PatchSearch:
    def __init__(self, region: _RegionSearch, patch: Patch) -> None:
        self.region, self.inputs, self.settings, self.patch = region, region.inputs, region.search.settings, patch
        self.anchors = np.zeros(len(region.claimed), bool)
        self.anchors[patch.rows] = True
        self.tally, rules = np.zeros(SWAMPED + 1, np.int64), region.search.rules
        self.rules = rules._replace(max_steps=rules.max_steps * math.ceil(len(patch.rows) / _ANCHORS_PER_LIMIT))
        steps = _FREE_STEPS_PER_PLANE + _FREE_STEPS * region.search.free_share * len(patch.rows)
        self.free_steps = math.inf if math.isinf(rules.swamped_steps) else steps * self.settings.search.effort
        # The nights that a track through the patch may reach, and how long from an anchor each may be.
        times = self.inputs.sky.mjd_tdb
        latest = patch.last_mjd_tdb + (rules.max_days if rules.any_anchor else 0.5)
        in_time = (times < latest) & (times > patch.first_mjd_tdb - rules.max_days)
        days = np.maximum(patch.last_mjd_tdb - times, rules.any_anchor * (times - patch.first_mjd_tdb))
        self.days_away = np.where(in_time, np.maximum(days, 0) + 0.5, np.nan)
        self.span = min(times[in_time][0], patch.first_mjd_tdb), max(times[in_time][-1], patch.last_mjd_tdb)

    def test_orbits(self) -> np.ndarray:
        given, patch = self.region.search.test_orbits, self.patch
        if given.dtype == FAMILY:
            return generate_test_orbits(given, patch, *self.span, self.inputs.planets)
        anchor = self.inputs.observations[patch.rows[0]]
        positions = given["state"][:, :3] + (anchor["mjd_tdb"] - given["epoch"])[:, None] * given["state"][:, 3:]
        away = np.arccos(np.clip(normalized(positions - anchor["observer"]) @ patch.centre, -1, 1))
        drift = 0.5 * DEGREE * (patch.last_mjd_tdb - patch.first_mjd_tdb)
        return given[away < given["cell_radius"] + patch.radius + drift]

    def gather(self, sky_rate: float) -> _Gathered | None:
        """None if too few nights have anything that the rate could bring to the patch."""
        sky, patch, rows = self.inputs.sky, self.patch, np.empty(len(self.inputs.sky.entries), np.int32)
        reach = patch.radius + np.minimum(sky_rate * self.days_away, _LONGEST_TRAVEL)
        rows = rows[: gather(sky, tuple(patch.centre), reach, rows)]  # a region's are in its index's order
        sizes = np.diff(np.searchsorted(rows, sky.band_starts[:, [0, -1]])).ravel()
        if (nights := int(np.count_nonzero(sizes))) < self.rules.min_nights:
            return None
        away = np.arccos(np.minimum(np.take(sky.entries, rows)["direction"] @ patch.centre, 1)) - patch.radius
        scratch = np.empty_like(rows), np.empty(len(rows), POINT), new_room(len(rows), nights, self.rules.min_nights)
        return _Gathered(rows, away / np.repeat(self.days_away, sizes), *scratch)

    def run(self) -> None:
        test_orbits, observations = self.test_orbits(), self.inputs.observations
        test_orbits["effort"] *= self.settings.search.effort
        if gathered := self.gather(test_orbits["sky_rate"].max(initial=0)):
            for test_orbit in test_orbits:
                count = _choose_cell(gathered, test_orbit, self.region.claimed)
                if count > self.free_steps:  # the plane alone would cost more than that
                    self.tally[SWAMPED] += len(self.patch.rows)
                    continue
                grid = _project(observations, gathered, count, test_orbit, self.anchors, self.rules.min_nights)
                if grid.points:
                    self.search_plane(plane_in(gathered.room, grid), test_orbit)
        self.region.counts["test_orbits"] += len(test_orbits)
        self.region.counts.update(dict(zip(_COUNTS, self.tally[[STEPS, SET_ASIDE, SKIPPED_GAPS, SWAMPED]].tolist())))

    def search_plane(self, plane: Plane, test_orbit: np.void) -> None:
        rules, free = self.rules, self.free_steps
        if math.isinf(free) or len(self.patch.rows) < _FEWEST_TO_SAMPLE:
            self.search_anchors(plane, test_orbit, rules, _OVERRUN * free)
            return
        anchors, steps_before = plane.points["anchor"].copy(), self.tally[STEPS]
        plane.points["anchor"] = sample = anchors & (plane.points["row"] % _SAMPLED == 0)
        secure = self.search_anchors(plane, test_orbit, rules, free * _HOPELESS / _SAMPLED)
        allowed = free + self.settings.search.effort * _SAMPLED * _STEPS_PER_ORBIT * secure
        foreseen = _SAMPLED * (self.tally[STEPS] - steps_before)
        if foreseen > _HOPELESS * allowed:
            self.tally[SWAMPED] += (anchors & ~sample).sum()
            return
        if foreseen > allowed:
            rules = rules._replace(swamped_steps=min(allowed / anchors.sum(), rules.swamped_steps))
        plane.points["anchor"] = anchors & ~sample
        self.search_anchors(plane, test_orbit, rules, _OVERRUN * allowed)

    def search_anchors(self, plane: Plane, test_orbit: np.void, rules: Rules, steps: float) -> int:
        """Returns the number of secure orbits found. Each adds to the steps that may be spent."""
        region, tally, given = self.region, self.tally, self.settings.test_orbits
        if self.settings.search.engine == "dbscan":
            radius = given.cluster_radius_deg * DEGREE
            return region.fit_clusters(dbscan_clusters(plane, test_orbit, rules, radius, given.velocity_bins), plane)
        secure, done, paid = 0, 0, float(tally[STEPS] + steps)
        while done < len(plane.points):
            limit = paid + _STEPS_PER_ORBIT * secure
            done = find_clusters(plane, test_orbit, rules, done, limit, region.claimed, region.clusters, tally)
            if tally[CLUSTERS]:
                tally[STEPS] += _STEPS_PER_FIT * tally[CLUSTERS]
                secure += region.fit_clusters(region.clusters[: tally[CLUSTERS]], plane)
        return secure


def search_region(search: ThorSearch, region: Region) -> tuple[Tracks, Counter[str]]:
    """The tracks that have an anchor in a region, and counts of the work done."""
    whole = _RegionSearch(region.inputs, search)
    radius = _SPARSE_RADIUS if len(region.fresh) < _SPARSE_POOL else MAX_RADIUS
    for patch in cut_into_patches(region.inputs.observations, region.anchors, _MOST_ANCHORS, radius):
        _PatchSearch(whole, patch).run()
    return in_pool_rows(joined(whole.found), region), whole.counts
