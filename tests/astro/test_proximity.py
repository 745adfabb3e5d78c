import numpy as np
import pytest
from scipy.spatial import KDTree

from thor_stream.astro.frames import normalized
from thor_stream.astro.proximity import close_pairs, stable_order

RADIUS = 1e-5


def scattered(seed):
    """Clumps a few radii wide, at the ends of every axis and elsewhere."""
    centres = np.vstack([np.eye(3), -np.eye(3), normalized(np.random.default_rng(0).normal(size=(20, 3)))])
    return normalized(np.repeat(centres, 30, axis=0) + np.random.default_rng(seed).normal(0, 2 * RADIUS, (780, 3)))


@pytest.mark.parametrize("same", [False, True])
def test_the_pairs_are_those_of_a_tree(same):
    these = scattered(1)
    those = these if same else scattered(2)
    near = KDTree(those).query_ball_point(these, RADIUS)
    expected = [(row, other) for row, others in enumerate(near) for other in others if not (same and row == other)]
    assert sorted(zip(*close_pairs(these, those, RADIUS, 30))) == sorted(expected)
    assert len(expected) > 500


def test_a_crowd_in_one_spot_gives_each_row_a_bounded_number_of_pairs():
    crowd = np.tile([0.6, 0.0, 0.8], (2000, 1))
    assert np.bincount(close_pairs(crowd, crowd, RADIUS, 10)[0]).tolist() == [
        *range(10, 20),
        *[20] * 1980,
        *range(19, 9, -1),
    ]


@pytest.mark.parametrize("distinct", [1, 30, 10**9])
@pytest.mark.parametrize("count", [0, 1, 5000])
def test_equal_keys_keep_their_order(count, distinct):
    keys = np.random.default_rng(0).integers(0, distinct, count) / 7
    assert stable_order(keys).tolist() == np.argsort(keys, kind="stable").tolist()
