import numpy as np
import pytest

from thor_stream.linking.search.hough import Spot, _count_near
from thor_stream.linking.search.plane import lay_out, new_room, plane_in
from thor_stream.linking.search.test_orbits import TEST_ORBIT
from thor_stream.linking.search.transform import POINT


def test_a_spot_counts_the_points_of_every_cell_that_it_touches():
    random, points = np.random.default_rng(0), np.zeros(3000, POINT)
    points["x"], points["y"] = random.normal(0, 0.01, (2, len(points)))
    points["days"] = points["night"] = np.sort(random.integers(0, 3, len(points)))
    points["anchor"] = True
    room = new_room(len(points), 3, 3)
    plane = plane_in(room, lay_out(points.copy(), np.zeros(1, TEST_ORBIT)[0], 3, room))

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


@pytest.mark.parametrize("height", [1, 0.3, 1e-3, 1e-5, 0])
@pytest.mark.parametrize("count", [5, 300, 40_000])
def test_a_plane_of_any_shape_fits_in_its_room(count, height):
    points = np.zeros(count, POINT)
    points["x"], points["y"] = np.random.default_rng(0).uniform(0, [[1], [height]], (2, count))
    points["night"], points["anchor"] = np.arange(count) * 5 // count, True
    room = new_room(count, 5, 5)
    grid = lay_out(points, np.zeros(1, TEST_ORBIT)[0], 5, room)
    assert grid.points == count and grid.columns * (grid.rows + 1) + 1 <= room.sums.shape[1]
