import numpy as np
import pandas as pd

from thor_stream.astro.motion.elements import keplerian_to_states, states_to_elements
from thor_stream.columns import ORBIT_COLUMNS, STATE_COLUMNS
from thor_stream.linking.search.catalog_orbits import choose_test_orbits

# On this night, an object at ecliptic longitude 5 degrees is near opposition, at about RA 5, Dec +2.
MJD = 59120.3
POOL = pd.DataFrame({"mjd_utc": [MJD], "ra_deg": [7.0], "dec_deg": [7.0]})


def catalog_of(shapes, longitude_deg=5.0):
    a_au, e, i_deg = np.transpose(shapes)
    zeros = np.zeros(len(e))
    states = keplerian_to_states(a_au, e, i_deg, zeros + longitude_deg, zeros, zeros)
    return pd.DataFrame(states, columns=STATE_COLUMNS).assign(mjd_tdb=MJD)


def test_the_average_object_of_each_of_the_papers_nine_bins_is_chosen():
    averages = [(1.9, e, 20) for e in (0.05, 0.15, 0.3)] + [(a, 0.1, 10) for a in (2.3, 2.6, 2.9, 3.1, 4, 40)]
    odd = [(a, e + sign * 0.02, i + sign * 5) for a, e, i in averages for sign in (-1, 1)]
    unusable = [(1.5, 0.1, 10), (60, 0.1, 10), (1.9, 0.42, 10), *[(4, 0.6, 10)] * 5]
    elsewhere = catalog_of(averages, longitude_deg=100)

    chosen = choose_test_orbits(pd.concat([elsewhere, catalog_of(odd + unusable + averages)]), POOL)

    assert list(chosen) == list(ORBIT_COLUMNS[:8])
    elements = states_to_elements(chosen[list(STATE_COLUMNS)].to_numpy())
    np.testing.assert_allclose(elements[:, :4], [(*shape, 5) for shape in averages], atol=1e-6)


def test_a_catalogue_with_nothing_in_the_field_gives_no_orbit():
    assert choose_test_orbits(catalog_of([(2.5, 0.1, 10)], longitude_deg=100), POOL).empty
    assert choose_test_orbits(catalog_of([(1.0, 0.1, 10)]), POOL).empty
