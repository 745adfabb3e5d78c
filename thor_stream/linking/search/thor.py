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
from thor_stream.linking.search.plane import Plane, lay_out_plane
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
_SAMPLED = 16  # one anchor in this many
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


class _PatchSearch:
    def __init__(self, inputs: StageInputs, search: ThorSearch, patch: Patch, claimed: np.ndarray) -> None:
        self.inputs, self.search, self.patch, self.claimed = inputs, search, patch, claimed
        self.fitter, self.grower, self.buffer = new_workspace(inputs)
        self.anchors = np.zeros(len(inputs.observations), bool)
        self.anchors[patch.rows] = True
        self.rows, self.clusters = np.empty(len(inputs.sky.entries), np.int32), np.empty(4096, CLUSTER)
        self.tally, self.cluster_count = np.zeros(SWAMPED + 1, np.int64), 0
        self.rules = search.rules._replace(
            max_steps=search.rules.max_steps * math.ceil(len(patch.rows) / _ANCHORS_PER_LIMIT)
        )
        # The nights that a track through the patch may reach, and how long from an anchor each may be.
        times, rules = inputs.sky.mjd_tdb, search.rules
        latest = patch.last_mjd_tdb + (rules.max_days if rules.any_anchor else 0.5)
        in_time = (times < latest) & (times > patch.first_mjd_tdb - rules.max_days)
        days = np.maximum(patch.last_mjd_tdb - times, rules.any_anchor * (times - patch.first_mjd_tdb))
        self.days_away = np.where(in_time, np.maximum(days, 0) + 0.5, np.nan)
        self.span = min(times[in_time][0], patch.first_mjd_tdb), max(times[in_time][-1], patch.last_mjd_tdb)

    def test_orbits(self) -> np.ndarray:
        given, patch = self.search.test_orbits, self.patch
        if given.dtype == FAMILY:
            return generate_test_orbits(given, patch, *self.span, self.inputs.planets)
        anchor = self.inputs.observations[patch.rows[0]]
        positions = given["state"][:, :3] + (anchor["mjd_tdb"] - given["epoch"])[:, None] * given["state"][:, 3:]
        away = np.arccos(np.clip(normalized(positions - anchor["observer"]) @ patch.centre, -1, 1))
        drift = 0.5 * DEGREE * (patch.last_mjd_tdb - patch.first_mjd_tdb)
        return given[away < given["cell_radius"] + patch.radius + drift]

    def gather(self, sky_rate: float) -> tuple[np.ndarray, np.ndarray]:
        """The rows that a rate could bring to the patch, and the least rate that would bring each."""
        sky, patch = self.inputs.sky, self.patch
        reach = patch.radius + np.minimum(sky_rate * self.days_away, _LONGEST_TRAVEL)
        rows = self.rows[: gather(sky, tuple(patch.centre), reach, self.rows)]  # a region's are in its index's order
        away = np.arccos(np.minimum(np.take(sky.entries, rows)["direction"] @ patch.centre, 1)) - patch.radius
        return rows, away / self.days_away[np.searchsorted(sky.band_starts[:, -1], rows, side="right")]

    def spans_enough_nights(self, rows: np.ndarray) -> bool:
        starts = np.searchsorted(rows, self.inputs.sky.band_starts[:, [0, -1]])
        return bool(np.count_nonzero(np.diff(starts)) >= self.rules.min_nights)

    def project(self, cell: np.ndarray, test_orbit: np.void) -> Plane | None:
        points = np.empty(len(cell), POINT)
        found = transform(self.inputs.observations, cell, test_orbit, self.anchors, points)
        return lay_out_plane(points[:found], test_orbit, self.search.rules.min_nights)

    def search_plane(self, plane: Plane, test_orbit: np.void) -> Tracks:
        rules, anchors, effort = self.rules, plane.points["anchor"].copy(), self.search.settings.search.effort
        if math.isinf(rules.swamped_steps):
            return self.search_from(anchors, plane, test_orbit, rules, math.inf)
        sample, steps_before = anchors & (plane.points["row"] % _SAMPLED == 0), self.tally[STEPS]
        free = effort * (_FREE_STEPS_PER_PLANE + _FREE_STEPS * anchors.sum())
        found = self.search_from(sample, plane, test_orbit, rules, free * _HOPELESS / _SAMPLED)
        allowed = free + effort * _SAMPLED * _STEPS_PER_ORBIT * found.orbits["secure"].sum()
        foreseen = _SAMPLED * (self.tally[STEPS] - steps_before)
        if foreseen > _HOPELESS * allowed:
            self.tally[SWAMPED] += (anchors & ~sample).sum()
            return found
        if foreseen > allowed:
            rules = rules._replace(swamped_steps=min(allowed / anchors.sum(), rules.swamped_steps))
        return joined([found, self.search_from(anchors & ~sample, plane, test_orbit, rules, _OVERRUN * allowed)])

    def search_from(self, anchors: np.ndarray, plane: Plane, test_orbit: np.void, rules: Rules, steps: float) -> Tracks:
        """Each secure orbit that is found adds to the steps that may be spent."""
        if not anchors.any():
            return joined([])
        plane.points["anchor"], settings = anchors, self.search.settings
        if settings.search.engine == "dbscan":
            radius, bins = settings.test_orbits.cluster_radius_deg * DEGREE, settings.test_orbits.velocity_bins
            return self.fit_clusters(dbscan_clusters(plane, test_orbit, rules, radius, bins), plane)
        found, done, paid = [], 0, float(self.tally[STEPS] + steps)
        while done < len(plane.points):
            rules = rules._replace(paid_steps=paid)
            done = find_clusters(plane, test_orbit, rules, done, self.claimed, self.clusters, self.tally)
            if self.tally[CLUSTERS]:
                found.append(self.fit_clusters(self.clusters[: self.tally[CLUSTERS]], plane))
                paid += _STEPS_PER_ORBIT * found[-1].orbits["secure"].sum()
        return joined(found)

    def fit_clusters(self, clusters: np.ndarray, plane: Plane) -> Tracks:
        self.cluster_count += len(clusters)
        self.tally[STEPS] += _STEPS_PER_FIT * len(clusters)
        gauss_only = self.search.settings.fit.initial_orbit == "gauss"

        def fit_from(first: int) -> int:
            rest = clusters[first:]
            return first + _fit_from(
                self.fitter, self.grower, plane.points, rest, gauss_only, self.claimed, self.buffer
            )

        return collect_tracks(self.buffer, len(clusters), fit_from)


def search_region(search: ThorSearch, region: Region) -> tuple[Tracks, Counter[str]]:
    """The tracks that have an anchor in a region, and counts of the work done."""
    claimed, found, counts = np.zeros(len(region.fresh), bool), [], Counter[str]()
    radius = _SPARSE_RADIUS if len(region.fresh) < _SPARSE_POOL else MAX_RADIUS
    for patch in cut_into_patches(region.inputs.observations, region.anchors, _MOST_ANCHORS, radius):
        thor = _PatchSearch(region.inputs, search, patch, claimed)
        test_orbits = thor.test_orbits()
        test_orbits["effort"] *= search.settings.search.effort
        rows, least_rates = thor.gather(test_orbits["sky_rate"].max(initial=0))
        for test_orbit in test_orbits if thor.spans_enough_nights(rows) else ():
            cell = rows[(least_rates <= test_orbit["sky_rate"]) & ~claimed[rows]]
            if plane := thor.project(cell, test_orbit):
                found.append(thor.search_plane(plane, test_orbit))
        counts.update(test_orbits=len(test_orbits), clusters=thor.cluster_count)
        counts.update(dict(zip(_COUNTS, thor.tally[[STEPS, SET_ASIDE, SKIPPED_GAPS, SWAMPED]].tolist())))
    return in_pool_rows(joined(found), region), counts
