import numpy as np
import pytest

from thor_stream.linking.sky_index import stable_order


@pytest.mark.parametrize("distinct", [1, 30, 10**9])
@pytest.mark.parametrize("count", [0, 1, 5000])
def test_equal_keys_keep_their_order(count, distinct):
    keys = np.random.default_rng(0).integers(0, distinct, count) / 7
    assert stable_order(keys).tolist() == np.argsort(keys, kind="stable").tolist()
