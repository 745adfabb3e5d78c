import numpy as np
import pytest

from thor_stream.fitting.records import OBSERVATION
from thor_stream.linking.search.pairs.visits import count_visits
from thor_stream.linking.sky_index import index_sky


def field(longitude_deg, night, visits, each, random):
    longitude, latitude = np.radians(random.uniform(0, 2, (2, visits * each)) + [[longitude_deg], [0]])
    observations = np.zeros(visits * each, OBSERVATION)
    sky = [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    observations["direction"], observations["night"] = np.transpose(sky), night
    observations["mjd_tdb"] = night + 0.2 + np.repeat(np.arange(visits), each) / 100
    return observations


@pytest.mark.parametrize("visits", [1, 2, 5])
def test_a_place_counts_its_own_visits_of_one_night(visits):
    random = np.random.default_rng(visits)
    own = field(10, 60000, visits, 500, random)
    observations = np.concatenate([own, field(20, 60000, 9, 500, random), field(10, 60001, 9, 500, random)])
    rows = np.arange(len(observations))
    counted = count_visits(index_sky(observations, rows, rows < 0), len(rows))[: len(own)]
    assert np.median(counted) == counted.max() == visits
