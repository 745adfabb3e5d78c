import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import angular_separation

from thor_stream.astro.constants import AU_KM
from thor_stream.astro.ephemeris import ephemeris
from thor_stream.astro.observers import observer_states
from thor_stream.columns import STATE_COLUMNS


@pytest.fixture(scope="module")
def horizons(shared):
    orbits = pd.read_csv(shared / "data/horizons/vectors.csv").rename(columns={"targetname": "orbit_id"})
    truth = pd.read_csv(shared / "data/horizons/ephemeris.csv").rename(columns={"targetname": "orbit_id"})
    # 1I is pushed by more than gravity.
    return orbits[~orbits.orbit_id.str.startswith("1I")], truth


def compared(horizons, n_body):
    orbits, truth = horizons
    ours = pd.concat(
        ephemeris(orbits, code, rows.mjd_utc.unique(), n_body) for code, rows in truth.groupby("observatory_code")
    )
    both = ours.merge(truth.rename(columns={"observatory_code": "observatory"}))
    angle = angular_separation(*np.radians([both.ra_deg, both.dec_deg, both.RA, both.DEC]))
    return both.assign(mas=np.degrees(angle) * 3.6e6)


def test_ephemeris_meets_horizons_within_20_mas(horizons):
    both = compared(horizons, n_body=True)
    assert len(both) == 26 * 5 * 60
    assert both.mas.max() < 20


def test_two_body_motion_meets_horizons_only_near_the_epoch(horizons):
    both = compared(horizons, n_body=False)
    assert both.mas[abs(both.mjd_utc - 58000) <= 1].max() < 20
    assert both.mas.max() > 200


def test_observers_meet_horizons_within_200_m(shared):
    truth = pd.read_csv(shared / "data/horizons/observer_states.csv")
    error_km = (observer_states(truth.observatory_code, truth.mjd_utc) - truth[list(STATE_COLUMNS)].to_numpy()) * AU_KM
    assert np.abs(error_km[:, :3]).max() < 0.2
    assert np.abs(error_km[:, 3:]).max() / 86400 < 1e-4
