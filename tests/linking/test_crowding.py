import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

from thor_stream.astro.frames import directions
from thor_stream.linking.crowding import exposure_density
from thor_stream.linking.pool import standard_order


def test_density_is_the_exposures_own_but_in_a_clump():
    rng, count = np.random.default_rng(0), 400
    centres = [(0.0, 0.0), (0.0, 0.0), (270.0, 66.56), (100.0, -40.0)]  # the third is the ecliptic's pole
    exposures = [
        pd.DataFrame(rng.uniform(-1, 1, (count, 2)) + centre, columns=["ra_deg", "dec_deg"]).assign(
            mjd_utc=59100.3 + k / 2
        )
        for k, centre in enumerate(centres)
    ]
    clump = pd.DataFrame(rng.normal(0, 0.002, (12, 2)), columns=["ra_deg", "dec_deg"]).assign(mjd_utc=59100.3)
    shuffled = pd.concat([*exposures, clump], ignore_index=True).sample(frac=1, random_state=1)
    density = pd.Series(exposure_density(shuffled.assign(observatory="I41")), shuffled.index).sort_index().to_numpy()
    true = [count / 4 / np.cos(np.radians(dec_deg)) for _, dec_deg in centres]
    assert np.median(density[: 4 * count].reshape(4, count), axis=1) == pytest.approx(true, rel=0.15)
    sky = directions(*pd.concat([clump, exposures[0]])[["ra_deg", "dec_deg"]].to_numpy().T)
    reach_deg = np.degrees(KDTree(sky).query(sky[:12], [6])[0][:, 0])
    assert density[4 * count :] == pytest.approx(4 / (np.pi * reach_deg**2))


def test_the_standard_order_is_by_time_place_and_id():
    table = pd.DataFrame(np.random.default_rng(0).integers(0, 4, (300, 3)), columns=["mjd_utc", "ra_deg", "dec_deg"])
    table = table.assign(obs_id=[f"n{number}" for number in range(300)], ra_deg=100 + table.ra_deg * 1e-13)
    assert standard_order(table).tolist() == table.sort_values(list(table.columns)).index.tolist()
