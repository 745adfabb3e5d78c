import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

from thor_stream.astro.frames import directions
from thor_stream.linking.crowding import exposure_density
from thor_stream.linking.pool import standard_order


def test_density_is_that_of_the_fifth_neighbour_in_the_same_exposure():
    rng, count = np.random.default_rng(0), 400
    centres = [(0.0, 0.0), (0.0, 0.0), (270.0, 66.56), (100.0, -40.0)]  # the third is the ecliptic's pole
    exposures = [
        pd.DataFrame(rng.uniform(-1, 1, (count, 2)) + centre, columns=["ra_deg", "dec_deg"]).assign(
            mjd_utc=59100.3 + k / 2
        )
        for k, centre in enumerate(centres)
    ]
    skies = [directions(each.ra_deg, each.dec_deg) for each in exposures]
    reach_deg = np.degrees(np.concatenate([KDTree(sky).query(sky, [6])[0][:, 0] for sky in skies]))
    shuffled = pd.concat(exposures, ignore_index=True).assign(observatory="I41").sample(frac=1, random_state=1)
    density = pd.Series(exposure_density(shuffled), shuffled.index).sort_index()
    above_floor = 4 / (np.pi * reach_deg**2) > 40
    assert above_floor.mean() > 0.9
    assert density[above_floor].tolist() == pytest.approx(4 / (np.pi * reach_deg[above_floor] ** 2))


def test_the_standard_order_is_by_time_place_and_id():
    table = pd.DataFrame(np.random.default_rng(0).integers(0, 4, (300, 3)), columns=["mjd_utc", "ra_deg", "dec_deg"])
    table = table.assign(obs_id=[f"n{number}" for number in range(300)], ra_deg=100 + table.ra_deg * 1e-13)
    assert standard_order(table).tolist() == table.sort_values(list(table.columns)).index.tolist()
