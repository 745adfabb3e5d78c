import numpy as np
import pandas as pd
import pytest

from tests.commands_in_process import command
from tests.orbit_tables import EPOCH, passing_earth
from thor_stream.astro.motion.strikes import find_strikes


@pytest.mark.parametrize("days", [0.3, 8, 28])
def test_only_the_path_that_dips_below_50_km_strikes(days):
    states = np.vstack([passing_earth(days, [0, 0, 6378 + km], [12, 9, 0]) for km in (30, 70, 100_000)])
    strikes = find_strikes(states, EPOCH, EPOCH + 30)
    assert strikes.mjd_tdb == pytest.approx([EPOCH + days, np.inf, np.inf], abs=60 / 86400)
    assert not strikes.on_moon.any()


def test_a_grazing_path_is_bent_by_the_earths_bulge(shared, tmp_path):
    options = ("--observatory", 500, "--mjd-utc", 62269.9, "--out", tmp_path / "e.csv")
    command("ephemeris", shared / "data/reported/grazer.csv", *options)
    found = pd.read_csv(tmp_path / "e.csv")[["ra_deg", "dec_deg"]].to_numpy()[0]
    assert found == pytest.approx([315.85413, -63.60031], abs=1 / 3600)


def test_an_orbit_ends_on_the_moon(shared):
    printed = command("ephemeris", shared / "data/reported/moon-hit.csv", "--observatory", 500, "--mjd-utc", 59109.3)
    assert "hits the Moon at MJD 59107.47" in printed
