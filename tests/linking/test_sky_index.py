"""The index against brute force, at the poles and across longitude 180 degrees too."""

import numpy as np
import pytest

from thor_stream.astro.frames import normalized
from thor_stream.astro.vectors import tangent_axes
from thor_stream.fitting.records import OBSERVATION
from thor_stream.linking.crowding import find_coincident
from thor_stream.linking.search.tracklets.candidates import _cell, coverage_of
from thor_stream.linking.sky_index import box_around, count_runs, entries_within, index_sky, run_in_box, without

PLACES = pytest.mark.parametrize("middle", [(1, 0, 0), (-1, 0, 0), (0, 0, 1), (0.1, 0, -1), (-1, 1, 1)], ids=str)


def scattered(middle, spread, count=4000, seed=0):
    random, observations = np.random.default_rng(seed), np.zeros(count, OBSERVATION)
    observations["direction"] = normalized(normalized(np.array(middle, float)) + random.normal(0, spread, (count, 3)))
    observations["night"] = random.integers(60000, 60003, count)
    observations["mjd_tdb"] = observations["night"] + random.integers(0, 3, count) / 50
    observations["sigma_east"] = observations["sigma_north"] = 1e-6
    return observations, index_sky(observations, random.permutation(count)), random


@PLACES
@pytest.mark.parametrize("spread", [0.002, 0.3])
def test_a_cone_gives_just_the_detections_within_it(middle, spread):
    observations, index, random = scattered(middle, spread)
    kept, places = random.random(len(observations)) < 0.7, np.empty(len(observations), np.int32)
    index = without(index, ~kept)
    for centre, radius in zip(observations["direction"][:100], random.uniform(0, 2 * spread, 100)):
        found = index.entries["row"][places[: entries_within(index, 1, tuple(centre), radius, places, 0)]]
        angles = np.arccos(np.clip(observations["direction"] @ centre, -1, 1))
        sure, possible = (kept & (observations["night"] == 60001) & (angles < radius * k) for k in (0.999, 1.001))
        assert set(np.flatnonzero(sure)) <= set(found) <= set(np.flatnonzero(possible))
        assert len(set(found)) == len(found)


@PLACES
def test_a_box_holds_its_rectangle(middle):
    observations, index, random = scattered(middle, 0.05)
    sky = observations["direction"]
    for centre, (width, height) in zip(sky[:100], random.uniform(0, 0.1, (100, 2))):
        box, (east, north) = box_around(tuple(centre), width, height), tangent_axes(tuple(centre))
        runs = [index.entries["row"][slice(*run_in_box(index, 0, box, run))] for run in range(count_runs(box))]
        inside = (observations["night"] == 60000) & (abs(sky @ east) < width) & (abs(sky @ north) < height)
        assert set(np.flatnonzero(inside)) <= set(np.concatenate(runs))


@PLACES
def test_coincident_detections_are_those_of_brute_force(middle):
    observations, index, _ = scattered(middle, 1e-3, count=900)
    close = np.linalg.norm(observations["direction"][:, None] - observations["direction"], axis=2)
    nights, times = (observations[name][:, None] == observations[name] for name in ("night", "mjd_tdb"))
    for on_other_nights, allowed in ((True, ~nights), (False, times & (close > 0))):
        found = set(map(tuple, find_coincident(index, observations, np.arange(900), 4e-5, on_other_nights).tolist()))
        sure, possible = (set(zip(*np.nonzero(allowed & (close < limit)))) for limit in (3.98e-5, 4.02e-5))
        assert len(sure) > 10 and sure <= found <= possible


@PLACES
def test_coverage_misses_no_night_that_has_a_detection_nearby(middle):
    observations, index, random = scattered(middle, 0.2, count=500)
    nearby, coverage = observations["direction"] + random.uniform(-1, 1, (500, 3)) / 128, coverage_of(index)
    bits = np.array([coverage[tuple(map(_cell, place))] for place in nearby])
    assert (bits >> (observations["night"] - 60000) & 1).all() and (bits != 7).any()
