"""What a run does with a store of many orbits: which it looks at, and which it tries to merge."""

import numpy as np
import pytest

from tests.linking.tracks.test_nights import observed, pairs_on
from tests.linking_helpers import Catalogue, link
from thor_stream.astro.observers import earth_states
from thor_stream.linking.parallel import Threads
from thor_stream.linking.pool import Pool
from thor_stream.linking.run import Run
from thor_stream.linking.settings import LinkSettings
from thor_stream.linking.tracks.earlier import to_records
from thor_stream.linking.tracks.partners import appearances_of, likely_pairs


def test_of_many_orbits_with_one_place_and_rate_only_that_at_the_right_distance_is_a_partner():
    early, late = (observed(pairs_on(*range(first, first + 30, 3)), first) for first in (0, 60))
    seeker, target = (to_records(link(rows).orbits) for rows in (early, late))
    earth, targets = earth_states(target["epoch"]), np.repeat(target, 9)
    farther = np.array([0.5, 0.6, 0.7, 0.8, 1.0, 1.3, 1.5, 1.7, 2.0])[:, None]
    targets["variational"][:, 0] = earth + farther * (target["variational"][:, 0] - earth)
    run = Run(Pool(early, 1), LinkSettings(), Threads(1), None)
    assert likely_pairs(run, seeker, appearances_of(targets)).tolist() == [[0, 4]]
    assert likely_pairs(run, seeker, appearances_of(targets[:2])).tolist() == [[0, 0], [0, 1]]


@pytest.mark.parametrize("gap_days", [150, 400, 1200])
def test_an_orbit_is_attributed_however_far_the_planets_have_pulled_it(gap_days):
    catalogue = Catalogue()
    catalogue.run(observed(pairs_on(*range(0, 20, 4))))
    catalogue.replay(observed(pairs_on(*range(30, 480, 50)), 100))
    count = catalogue.orbits.n_obs.item()
    assert catalogue.run(observed(pairs_on(430 + gap_days), 200)).orbits.n_obs.tolist() == [count + 2]
