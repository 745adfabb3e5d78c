"""The paper's own clustering: DBSCAN at every velocity of a grid. It is the reference for the fast engine."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from thor_stream.linking.search.hough import CLUSTER, MOST_IN_CLUSTER, Rules
from thor_stream.linking.search.plane import Plane


def clusters_at(points: np.ndarray, vx: float, vy: float, radius: float, min_detections: int) -> Iterator[np.ndarray]:
    """The numbers of the points in each cluster, once they are shifted by a velocity."""
    from sklearn.cluster import DBSCAN  # a second to import, and rarely used

    days = points["days"].astype(float)
    shifted = np.column_stack([points["x"] - vx * days, points["y"] - vy * days])
    labels = DBSCAN(eps=radius, min_samples=min_detections).fit_predict(shifted)
    clustered = np.flatnonzero(labels >= 0)
    by_label = clustered[np.argsort(labels[clustered], kind="stable")]
    if len(by_label):
        yield from np.split(by_label, np.flatnonzero(np.diff(labels[by_label])) + 1)


def dbscan_clusters(plane: Plane, test_orbit: np.void, rules: Rules, radius: float, bins: int) -> np.ndarray:
    """Distinct clusters that have enough nights and, as in the paper, no two detections in one exposure."""
    distinct: dict[tuple[int, ...], None] = {}
    for vx, vy in product(*(np.linspace(low, high, bins) for low, high in test_orbit["velocity"])):
        for numbers in clusters_at(plane.points, vx, vy, radius, rules.min_detections):
            points = plane.points[numbers]
            if len(set(points["days"])) == len(points) and len(set(points["night"])) >= rules.min_nights:
                spread = np.linspace(0, len(numbers) - 1, min(len(numbers), MOST_IN_CLUSTER)).astype(int)
                distinct[tuple(numbers[spread])] = None
    clusters = np.zeros(len(distinct), CLUSTER)
    for cluster, members in zip(clusters, distinct):
        cluster["count"], cluster["points"][: len(members)] = len(members), members
    return clusters
