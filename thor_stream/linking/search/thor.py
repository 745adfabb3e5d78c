"""THOR over one patch of sky: gather, transform, cluster and fit, for each test orbit."""

from collections.abc import Iterator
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
from thor_stream.linking.search.hough import CLUSTER, CLUSTERS, SET_ASIDE, SKIPPED_GAPS, STEPS, Rules, find_clusters
from thor_stream.linking.search.patches import Patch
from thor_stream.linking.search.plane import Plane, lay_out_plane
from thor_stream.linking.search.test_orbits import FAMILY, generate_test_orbits
from thor_stream.linking.search.transform import POINT, gather, transform
from thor_stream.linking.settings import LinkSettings
from thor_stream.linking.tracks.arrays import BY_HOUGH, TrackBuffer, Tracks, collect_tracks, has_room, joined, put_track
from thor_stream.linking.tracks.growth import Grower, StageInputs, claim, finish, grow, new_workspace

_STEPS_PER_FIT = 1000  # what a cluster's fit costs, against a patch's limit


class ThorSearch(NamedTuple):
    test_orbits: np.ndarray  # families to generate them from, or the test orbits themselves
    rules: Rules
    settings: LinkSettings


@kernel
def _fit_cluster(fitter: Fitter, orbit: Record, points: np.ndarray, cluster: Record, gauss_only: bool) -> bool:
    orbit.count, orbit.seeded_by = 0, BY_HOUGH
    for k in range(cluster.count):
        add_member(fitter, orbit, as_int(points[cluster.points[k]].row))
    latest, earliest = points[cluster.points[0]], points[cluster.points[cluster.count - 1]]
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
    def __init__(self, inputs: StageInputs, search: ThorSearch, patch: Patch) -> None:
        self.inputs, self.search, self.patch = inputs, search, patch
        self.fitter, self.grower, self.buffer = new_workspace(inputs)
        self.claimed, self.anchors = np.zeros((2, len(inputs.observations)), bool)
        self.anchors[patch.rows] = True
        self.rows, self.clusters = np.empty(len(inputs.sky.entries), np.int32), np.empty(4096, CLUSTER)
        self.tally, self.cluster_count = np.zeros(4, np.int64), 0
        # How long before the patch's last detection each site-night may be; NaN for those out of reach in time.
        days = patch.last_mjd_tdb - inputs.sky.mjd_tdb
        in_time = (days > -0.5) & (inputs.sky.mjd_tdb > patch.first_mjd_tdb - search.rules.max_days)
        self.days_back = np.where(in_time, np.maximum(days, 0) + 0.5, np.nan)

    def test_orbits(self) -> np.ndarray:
        given, patch = self.search.test_orbits, self.patch
        if given.dtype == FAMILY:
            first_mjd_tdb = patch.last_mjd_tdb - np.nanmax(self.days_back) + 0.5
            return generate_test_orbits(given, patch, first_mjd_tdb, self.inputs.planets)
        anchor = self.inputs.observations[patch.rows[0]]
        positions = given["state"][:, :3] + (anchor["mjd_tdb"] - given["epoch"])[:, None] * given["state"][:, 3:]
        away = np.arccos(np.clip(normalized(positions - anchor["observer"]) @ patch.centre, -1, 1))
        drift = 0.5 * DEGREE * (patch.last_mjd_tdb - patch.first_mjd_tdb)
        return given[away < given["cell_radius"] + patch.radius + drift]

    def gather(self, test_orbit: np.void) -> np.ndarray:
        reach = np.minimum(self.patch.radius + test_orbit["sky_rate"] * self.days_back, 0.7)
        found = gather(self.inputs.sky, tuple(self.patch.centre), reach, self.claimed, self.rows)
        return self.rows[:found]

    def project(self, cell: np.ndarray, test_orbit: np.void) -> Plane | None:
        points = np.empty(len(cell), POINT)
        found = transform(self.inputs.observations, cell, test_orbit, self.anchors, points)
        return lay_out_plane(points[:found], test_orbit, self.search.rules.min_nights)

    def find_clusters(self, plane: Plane, test_orbit: np.void) -> Iterator[np.ndarray]:
        rules, settings = self.search.rules, self.search.settings
        if settings.search.engine == "dbscan":
            radius = settings.test_orbits.cluster_radius_deg * DEGREE
            yield dbscan_clusters(plane, test_orbit, rules, radius, settings.test_orbits.velocity_bins)
            return
        done = 0
        while done < len(plane.points):
            done = find_clusters(plane, test_orbit, rules, done, self.claimed, self.clusters, self.tally)
            if self.tally[CLUSTERS]:
                yield self.clusters[: self.tally[CLUSTERS]]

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


def search_patch(shared: tuple[StageInputs, ThorSearch], patch: Patch) -> tuple[Tracks, dict[str, int]]:
    """The tracks whose latest detection is in a patch, and counts of the work done."""
    thor = _PatchSearch(*shared, patch)
    test_orbits, found = thor.test_orbits(), []
    test_orbits["effort"] *= thor.search.settings.search.effort
    for test_orbit in test_orbits:
        cell = thor.gather(test_orbit)
        if plane := thor.project(cell, test_orbit):
            found += [thor.fit_clusters(clusters, plane) for clusters in thor.find_clusters(plane, test_orbit)]
    return joined(found), {
        "test_orbits": len(test_orbits),
        "hough_steps": int(thor.tally[STEPS]),
        "clusters": thor.cluster_count,
        "set_aside_anchors": int(thor.tally[SET_ASIDE]),
        "skipped_long_gaps": int(thor.tally[SKIPPED_GAPS]),
    }
