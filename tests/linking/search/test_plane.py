import numpy as np

from thor_stream.linking.search.hough import Spot, _count_near
from thor_stream.linking.search.plane import lay_out_plane
from thor_stream.linking.search.test_orbits import TEST_ORBIT
from thor_stream.linking.search.transform import POINT


def test_a_spot_counts_the_points_of_every_cell_that_it_touches():
    random, points = np.random.default_rng(0), np.zeros(3000, POINT)
    points["x"], points["y"] = random.normal(0, 0.01, (2, len(points)))
    points["days"] = points["night"] = random.integers(0, 3, len(points))
    points["anchor"] = True
    plane = lay_out_plane(points.copy(), np.zeros(1, TEST_ORBIT)[0], 3)

    def cells(values, start):
        return np.floor((np.asarray(values, float) - start) * plane.cells_per_radian)

    for x, y, width, height in random.uniform([-0.02, -0.02, 0, 0], [0.02, 0.02, 0.05, 0.05], (200, 4)):
        (west, east), (south, north) = (
            cells([x - width, x + width], plane.west),
            cells([y - height, y + height], plane.south),
        )
        column, row = cells(points["x"], plane.west), cells(points["y"], plane.south)
        inside = (points["night"] == 1) & (west <= column) & (column <= east) & (south <= row) & (row <= north)
        assert _count_near(plane, Spot(x, y, 1.0, 0.0, 0.0, width, height), 1) == inside.sum()
