"""A spacecraft 200,000 km out sees an asteroid minutes of arc from where the Earth does."""

import numpy as np
import pandas as pd
import pytest

from tests.commands_in_process import command
from thor_stream.astro.ephemeris import ephemeris
from thor_stream.simulation.survey import Survey, simulate

SURVEY = Survey({"main-belt": 3}, nights=(0, 18, 20, 23, 26), false_per_deg2=0, detection_probability=1, seed=3)
KM = np.array([-50_000.0, 120_000.0, 150_000.0])


@pytest.fixture(scope="module")
def sim():
    return simulate(SURVEY)


@pytest.fixture(scope="module")
def table(sim, tmp_path_factory):
    geocentric = ephemeris(sim.orbits, "500", SURVEY.first_night + np.array([0.2, 0.22, 21.2, 21.22, 28.2, 28.22]))
    ra, dec = np.radians(geocentric.ra_deg), np.radians(geocentric.dec_deg)
    from_earth = np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    x, y, z = (from_earth * geocentric.distance_au.to_numpy()[:, None] * 149_597_870.7 - KM).T
    seen = {"ra_deg": np.degrees(np.arctan2(y, x)) % 360, "dec_deg": np.degrees(np.arctan2(z, np.hypot(x, y)))}
    place = {"observatory": "C57", "sys": "ICRF_KM", "ctr": 399, "pos1": KM[0], "pos2": KM[1], "pos3": KM[2]}
    in_space = pd.DataFrame({"obs_id": range(1, 19), "mjd_utc": geocentric.mjd_utc, **seen, **place})
    # At Palomar's Schmidt.
    roving = {"observatory": "247", "sys": "WGS84", "ctr": 399, "pos1": 243.14022, "pos2": 33.35731, "pos3": 1712}
    times = SURVEY.first_night + np.add.outer(SURVEY.nights, [0.3, 0.33]).ravel()
    ground = ephemeris(sim.orbits, "I41", times)[["mjd_utc", "ra_deg", "dec_deg", "observatory"]]
    ground = ground.assign(obs_id=ground.index + 100)
    roves = ground.mjd_utc.between(SURVEY.first_night + 23, SURVEY.first_night + 24)
    path = tmp_path_factory.mktemp("table") / "detections.csv"
    pd.concat([ground[~roves], ground[roves].assign(**roving), in_space]).to_csv(path, index=False)
    return path


def assert_all_fit(linkages, table):
    given = pd.read_csv(table)
    assert given[~given.obs_id.isin(linkages.obs_id)].mjd_utc.tolist() == [] and linkages.orbit_id.nunique() == 3
    assert np.hypot(linkages.residual_ra_arcsec, linkages.residual_dec_arcsec).max() < 0.6
    np.testing.assert_array_equal(linkages[linkages.observatory == "C57"].observer_z_km, KM[2])


def test_link_fits_them(table, tmp_path):
    command("link", table, "--out", tmp_path)
    assert_all_fit(pd.read_csv(tmp_path / "linkages.csv"), table)


def test_a_sweep_takes_them_from_the_pool_and_the_archive_and_they_can_be_looked_at(table, tmp_path):
    store = "--store", tmp_path / "s.sqlite"
    command("sweep", table, *store)
    command("export", "linkages", *store, "--out", tmp_path / "linkages.csv")
    assert_all_fit(pd.read_csv(tmp_path / "linkages.csv"), table)
    assert "C57" in command("show", 1, *store)


def test_a_catalogues_objects_take_them(sim, table, tmp_path):
    store = "--store", tmp_path / "s.sqlite"
    sim.orbits.assign(designation=["2020 AB1", "2020 AB2", "2020 AB3"]).to_csv(tmp_path / "known.csv", index=False)
    command("catalog", "import", tmp_path / "known.csv", *store)
    command("sweep", table, *store)
    command("export", "linkages", *store, "--out", tmp_path / "linkages.csv")
    assert_all_fit(pd.read_csv(tmp_path / "linkages.csv"), table)
