"""THOR over one patch of sky: gather, transform, cluster and fit, for each test orbit."""

import math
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
from thor_stream.linking.search.budget import STEPS_PER_FIT, STEPS_PER_ORBIT, counts_of, earn, new_work, refill
from thor_stream.linking.search.dbscan import dbscan_clusters
from thor_stream.linking.search.hough import CLUSTER, Clusters, Rules, find_clusters
from thor_stream.linking.search.plane import Plane, lay_out, new_room, plane_in
from thor_stream.linking.search.regions import Found, Region, zeros
from thor_stream.linking.search.test_orbits import FAMILY, Patch, generate_test_orbits
from thor_stream.linking.search.transform import GATHERED, POINT, gather, transform
from thor_stream.linking.settings import LinkSettings
from thor_stream.linking.tracks.arrays import BY_HOUGH, TrackBuffer, Tracks, collect_tracks, has_room, joined, put_track
from thor_stream.linking.tracks.growth import Grower, claim, finish, grow, new_workspace

_STEPS_PER_POINT = 2  # to lay it out in a plane
_ANCHORS_PER_LIMIT = 5000  # that search.max_steps_per_patch is stated for


class ThorSearch(NamedTuple):
    test_orbits: np.ndarray  # families to generate them from, or the test orbits themselves
    rules: Rules
    settings: LinkSettings
    free_steps: float  # for each anchor and test orbit, besides its allowance
    worth: float  # scales that allowance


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
    def __init__(self, search: ThorSearch, region: Region) -> None:
        self.search, self.region, self.inputs, self.found = search, region, region.inputs, list[Tracks]()
        self.work, self.claimed = new_work(0, 0), zeros(len(region.fresh), bool)
        self.workspace = new_workspace(region.inputs)
        self.clusters = Clusters(np.empty(4096, CLUSTER), np.zeros(1, np.int64), self.work, self.claimed)
        rules, times = search.rules, region.sky.mjd_tdb
        self.rules = rules._replace(max_steps=rules.max_steps * math.ceil(len(region.anchors) / _ANCHORS_PER_LIMIT))
        # The nights that a track through the patch may reach, and how long from an anchor each may be.
        last, first = region.inputs.observations["mjd_tdb"][region.anchors[[0, -1]]]
        in_time = (times < last + (rules.max_days if rules.any_anchor else 0.5)) & (times > first - rules.max_days)
        days = np.maximum(last - times, rules.any_anchor * (times - first))
        self.days_away = np.where(in_time, np.maximum(days, 0) + 0.5, np.nan)
        self.span = min(times[in_time][0], first), max(times[in_time][-1], last)

    def test_orbits(self) -> np.ndarray:
        given, region = self.search.test_orbits, self.region
        if given.dtype == FAMILY:
            patch = Patch(tuple(region.centre), region.radius)
            return generate_test_orbits(given, patch, *self.span, self.inputs.planets)
        anchor, earliest = self.inputs.observations[region.anchors[[0, -1]]]
        positions = given["state"][:, :3] + (anchor["mjd_tdb"] - given["epoch"])[:, None] * given["state"][:, 3:]
        away = np.arccos(np.clip(normalized(positions - anchor["observer"]) @ region.centre, -1, 1))
        drift = 0.5 * DEGREE * (anchor["mjd_tdb"] - earliest["mjd_tdb"])
        return given[away < given["cell_radius"] + region.radius + drift]

    def reach(self, sky_rate: float) -> np.ndarray:
        """For each night, from the patch's centre."""
        return self.region.radius + np.minimum(sky_rate * self.days_away, self.region.margin)

    def gather(self, sky_rate: float) -> np.ndarray:
        sky, is_anchor = self.region.sky, zeros(len(self.claimed), bool)
        sizes = np.diff(sky.spans).sum(axis=(1, 2))
        places, gathered = np.empty(sizes.max() + 1, np.int32), np.empty(sizes.sum(), GATHERED)
        centre, is_anchor[self.region.anchors] = tuple(self.region.centre), True
        gathered = gathered[: gather(self.inputs.observations, sky, centre, self.reach(sky_rate), places, gathered)]
        gathered["anchor"] = is_anchor[gathered["row"]]
        return gathered

    def run(self) -> None:
        test_orbits, anchors, min_nights = self.test_orbits(), len(self.region.anchors), self.rules.min_nights
        test_orbits["effort"] *= (effort := self.search.settings.search.effort)
        gathered = self.gather(test_orbits["sky_rate"].max(initial=0))
        points, room = np.empty(len(gathered), POINT), new_room(len(gathered), len(self.days_away), min_nights)
        self.work["test_orbits"] += len(test_orbits)
        for test_orbit in test_orbits if len(gathered) >= self.rules.min_detections else ():
            allowance = min(effort * (self.search.free_steps + self.search.worth * test_orbit["allowance"]), 1e30)
            least, sample = np.cos(self.reach(test_orbit["sky_rate"])), gathered[::16]
            layout = 16 * _STEPS_PER_POINT * np.count_nonzero(sample["cosine"] >= least[sample["night"]])
            if layout > allowance * anchors:
                self.work["skipped_swamped"] += anchors
                continue
            refill(self.work, allowance - layout / anchors, anchors)
            found = transform(gathered, test_orbit, least, self.claimed, points)
            if (grid := lay_out(points[:found], test_orbit, min_nights, room)).points:
                self.search_plane(plane_in(room, grid), test_orbit)

    def search_plane(self, plane: Plane, test_orbit: np.void) -> None:
        settings, done = self.search.settings, 0
        if settings.search.engine == "dbscan":
            radius, bins = settings.test_orbits.cluster_radius_deg * DEGREE, settings.test_orbits.velocity_bins
            return self.fit_clusters(dbscan_clusters(plane, test_orbit, self.rules, radius, bins), plane)
        while done < len(plane.points):
            done = find_clusters(plane, test_orbit, self.rules, done, self.clusters)
            if count := self.clusters.filled[0]:
                self.fit_clusters(self.clusters.found[:count], plane)

    def fit_clusters(self, clusters: np.ndarray, plane: Plane) -> None:
        (fitter, grower, buffer), gauss_only = self.workspace, self.search.settings.fit.initial_orbit == "gauss"

        def fit_from(first: int) -> int:
            return first + _fit_from(fitter, grower, plane.points, clusters[first:], gauss_only, self.claimed, buffer)

        self.found.append(collect_tracks(buffer, len(clusters), fit_from))
        self.work["clusters"] += len(clusters)
        earn(self.work[0], STEPS_PER_ORBIT * self.found[-1].orbits["secure"].sum() - STEPS_PER_FIT * len(clusters))


def search_patch(search: ThorSearch, region: Region) -> Found:
    """The tracks that have an anchor in a region."""
    patch = _PatchSearch(search, region)
    patch.run()
    return Found(joined(patch.found), counts_of(patch.work))
