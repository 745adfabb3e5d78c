from types import SimpleNamespace

import numpy as np

from thor_stream.astro.frames import directions
from thor_stream.fitting.records import OBSERVATION
from thor_stream.linking.search.anchors import hough_anchors


def test_a_few_old_detections_of_a_large_pool_reopen_nothing_and_a_late_exposure_does():
    random, observations = np.random.default_rng(0), np.zeros(150_000, OBSERVATION)
    observations["night"] = observations["mjd_tdb"] = np.repeat([59100, 59102, 59104], 50_000)
    observations["direction"] = directions(*random.uniform(0, 5, (2, 150_000)))
    pool, rows = SimpleNamespace(observations=observations, fresh=observations["night"] == 59104), np.arange(150_000)
    pool.fresh[:5] = True
    assert len(hough_anchors(pool, rows)) == 50_005
    pool.fresh[:500] = True
    assert len(hough_anchors(pool, rows)) == 100_500
