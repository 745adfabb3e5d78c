import sqlite3
from contextlib import closing
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest

from tests.commands_in_process import command
from thor_stream.astro.ephemeris import ephemeris
from thor_stream.backends.openorb.data import write_oorb_data
from thor_stream.backends.openorb.session import oorb_ephemeris, open_oorb
from thor_stream.errors import ThorStreamError
from thor_stream.simulation.survey import Survey, simulate

pytestmark = pytest.mark.skipif(find_spec("pyoorb") is None, reason="needs the extra `oorb`, and so numpy < 2")

STATE, TIMES = np.array([2.0, 0, 0, 0, 0.012, 0.001]), np.array([59100.3, 59000.0, 59100.3])


@pytest.fixture(autouse=True)
def no_data_folder(monkeypatch):
    monkeypatch.delenv("OORB_DATA", raising=False)


@pytest.mark.parametrize(("observatory", "n_body"), [("X05", True), ("Q55", False)])
def test_both_back_ends_agree_in_every_column(observatory, n_body):
    orbits = simulate(Survey({"main-belt": 3, "near-earth": 3, "hyperbolic": 2}, nights=[0])).orbits
    with open_oorb() as oorb:
        theirs = oorb_ephemeris(oorb, orbits, observatory, TIMES, n_body)
    ours = ephemeris(orbits, observatory, TIMES, n_body)
    assert list(theirs) == list(ours)
    tolerances = {"ra_deg": 0.03 / 3600, "dec_deg": 0.03 / 3600, "ra_rate_deg_day": 2e-3, "dec_rate_deg_day": 2e-3}
    tolerances |= {"distance_au": 1e-5, "sun_distance_au": 1e-3, "phase_deg": 0.02, "elongation_deg": 0.02}
    for column, tolerance in (tolerances | {"v_mag": 0.06}).items():
        np.testing.assert_allclose(theirs[column], ours[column], atol=tolerance, rtol=0, err_msg=column)


def test_a_failure_or_a_dead_child_costs_only_its_own_orbit():
    with open_oorb() as oorb:
        good = oorb.predict(STATE, 59000, "I41", TIMES)
        assert np.isfinite(good).all()
        assert np.isnan(oorb.predict(STATE, 59000, "I41", TIMES + 100_000)).all()
        np.testing.assert_array_equal(oorb.predict(STATE, 59000, "I41", TIMES), good)
        oorb._child.kill()
        assert np.isnan(oorb.predict(STATE, 59000, "I41", TIMES)).all()
        np.testing.assert_array_equal(oorb.predict(STATE, 59000, "I41", TIMES), good)


def test_oorb_data_is_used_when_set(tmp_path, monkeypatch):
    monkeypatch.setenv("OORB_DATA", str(tmp_path))
    with pytest.raises(ThorStreamError, match="has no file like"), open_oorb():
        pass
    write_oorb_data(tmp_path)
    with open_oorb() as oorb:
        assert np.isfinite(oorb.predict(STATE, 59000, "I41", TIMES)).all()
    (tmp_path / "de405.dat").write_bytes(b"not an ephemeris")
    with pytest.raises(ThorStreamError, match="Unset OORB_DATA"), open_oorb() as oorb:
        oorb.predict(STATE, 59000, "I41", TIMES)


def test_verify_passes_a_sound_store_and_catches_a_damaged_orbit(tmp_path):
    table, store, out = tmp_path / "d.parquet", tmp_path / "s.sqlite", tmp_path / "verified.csv"
    simulate(
        Survey({"main-belt": 8}, width_deg=20, nights=(0, 2, 4, 6), sites=("I41", "F51"), seed=1)
    ).detections.to_parquet(table)
    command("sweep", table, "--store", store)
    assert "8 of 8 orbits agree" in command("verify", "--store", store)

    with closing(sqlite3.connect(store)) as connection, connection:
        connection.execute("UPDATE orbits SET z = z + 1e-5 WHERE orbit_id = 3")
    with pytest.raises(ThorStreamError, match=r"1 orbit\(s\) disagree"):
        command("verify", "--store", store, "--out", out)
    assert pd.read_csv(out).query("not agrees").orbit_id.tolist() == [3]
