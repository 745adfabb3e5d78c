import numpy as np
import pandas as pd
import pytest

from tests.linking_helpers import link, simulate_whole
from thor_stream.astro.motion.covariance import orbit_variationals
from thor_stream.astro.motion.propagation import propagate
from thor_stream.columns import STATE_COLUMNS
from thor_stream.simulation.survey import Survey

STATE = list(STATE_COLUMNS)


def from_horizons(shared, name, days, sigma_arcsec=0.01):
    rows = pd.read_csv(shared / "data/horizons/ephemeris.csv")
    rows = rows[rows.targetname.str.contains(name) & rows.observatory_code.isin(["I41", "I11"])]
    rows = rows[(rows.mjd_utc - 58000).isin(days) & ((rows.mjd_utc % 2 == 0) == (rows.observatory_code == "I41"))]
    fixed = {"sigma_ra_arcsec": sigma_arcsec, "sigma_dec_arcsec": sigma_arcsec, "mag": np.nan, "mag_err": np.nan}
    names = {"RA": "ra_deg", "DEC": "dec_deg", "observatory_code": "observatory"}
    return rows.rename(columns=names).assign(obs_id=rows.index, band="", **fixed)


@pytest.mark.parametrize("name", ["Hebe", "Hungaria", "Agamemnon", "Pholus", "Albion"])
def test_positions_from_horizons_give_back_its_state_vector(shared, name):
    orbit = link(from_horizons(shared, name, range(-30, 30))).orbits
    truth = pd.read_csv(shared / "data/horizons/vectors.csv").set_index("targetname").filter(like=name, axis=0)
    assert orbit[["n_obs", "model"]].values.tolist() == [[60, "n-body"]]
    ours = propagate(orbit[STATE], orbit.mjd_tdb, truth.mjd_tdb)[0, 0]
    assert np.linalg.norm(ours[:3] - truth[STATE[:3]].to_numpy()) < 2e-4 * np.linalg.norm(ours[:3])
    assert orbit.rms_arcsec[0] < 0.005


def test_an_outlier_is_rejected_and_the_residuals_are_observed_minus_computed(shared):
    detections = from_horizons(shared, "Hebe", range(14), sigma_arcsec=0.1).reset_index(drop=True)
    detections.loc[3, "dec_deg"] += 2 / 3600
    detections.loc[8, "dec_deg"] += 0.3 / 3600
    linkages = link(detections).linkages.set_index("obs_id")
    assert set(detections.obs_id) - set(linkages.index) == {detections.obs_id[3]}
    assert 0.2 < linkages.residual_dec_arcsec[detections.obs_id[8]] < 0.3


def test_each_axis_has_its_own_error(shared):
    detections = from_horizons(shared, "Hebe", range(14), sigma_arcsec=0.05).assign(sigma_ra_arcsec=1.0)
    wobble = np.resize([1, -1], 14) / 3600
    assert link(detections.assign(ra_deg=detections.ra_deg + wobble)).orbits.n_obs.tolist() == [14]
    assert link(detections.assign(dec_deg=detections.dec_deg + wobble)).orbits.n_obs.max() != 14


def test_the_covariance_holds_the_truth_as_often_as_it_should():
    simulation = simulate_whole(
        Survey(populations={"main-belt": 300}, nights=(0, 3, 6, 10, 14), elongation_deg=150, seed=5)
    )
    result = link(simulation.detections)
    label = result.linkages.merge(simulation.labels).groupby("orbit_id").label.first()
    truth = simulation.orbits.set_index("label").loc[label]
    variationals = orbit_variationals(result.orbits)
    error = propagate(truth[STATE], truth.mjd_tdb, result.orbits[["mjd_tdb"]])[:, 0] - variationals[:, 0]
    pulls = error / np.linalg.norm(variationals[:, 1:], axis=1)
    assert len(pulls) == len(simulation.orbits) > 150
    assert pulls.std(axis=0) == pytest.approx(np.ones(6), abs=0.2)
    assert result.orbits.reduced_chi2.mean() == pytest.approx(1, abs=0.1)
    assert np.median(result.orbits.h_mag - truth.h_mag.to_numpy()) == pytest.approx(0, abs=0.05)


def test_a_close_pass_is_fitted_with_the_planets():
    from thor_stream.astro.ephemeris import sky_positions
    from thor_stream.astro.observers import observer_states

    earth = observer_states("500", 59102.0)[0]
    state = earth + np.array([0.02 * earth[0], 0.02 * earth[1], 0.0, 0.0, 0.001, 0.002])
    times = np.array([59100.3 + night + visit for night in range(6) for visit in (0, 0.03)])
    ra_deg, dec_deg = sky_positions(np.tile(state, (12, 1)), 59102.0, times, "I41")
    detections = pd.DataFrame({"obs_id": range(12), "mjd_utc": times, "ra_deg": ra_deg, "dec_deg": dec_deg}).assign(
        sigma_ra_arcsec=0.1, sigma_dec_arcsec=0.1, observatory="I41", mag=np.nan, mag_err=np.nan, band=""
    )
    orbits = link(detections).orbits
    assert orbits[["n_obs", "model"]].values.tolist() == [[12, "n-body"]]
    assert orbits.rms_arcsec[0] < 0.02
