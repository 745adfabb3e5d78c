from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import angular_separation

from tests.commands_in_process import command
from thor_stream.errors import InputError, ThorStreamError

HEADER = "orbit_id,mjd_tdb,x,y,z,vx,vy,vz"
needs_oorb = pytest.mark.skipif(find_spec("pyoorb") is None, reason="needs the extra `oorb`, and so numpy < 2")


@pytest.fixture
def orbits(tmp_path):
    """On 2020-09-22 at 13:31 UTC, the equinox, both lie opposite the Sun to within precession."""
    path = tmp_path / "orbits.csv"
    path.write_text(f"{HEADER},h_mag\nnear,59114.564,3,0,0,0,0.00993,0,15\nfar,59114.564,40,0,0,0,0.00272,0,\n")
    return path


def test_positions_rates_and_magnitudes_at_opposition(orbits, tmp_path):
    out = tmp_path / "positions.csv"
    command("ephemeris", orbits, "--observatory", "500", "--mjd-utc", 59114.85, "--mjd-utc", 59110, "--out", out)
    table = pd.read_csv(out)
    assert list(table)[:4] == ["orbit_id", "mjd_utc", "ra_deg", "dec_deg"]
    assert table[["orbit_id", "mjd_utc"]].to_numpy().tolist() == [
        [name, mjd] for name in ("near", "far") for mjd in (59114.85, 59110)
    ]
    near = table.iloc[0]
    assert near.elongation_deg > 179.8
    assert near.v_mag == pytest.approx(15 + 5 * np.log10(3 * 2), abs=0.06)
    assert np.hypot(near.ra_rate_deg_day, near.dec_rate_deg_day) == pytest.approx(
        np.degrees((0.01714 - 0.00993) / 2), rel=0.01
    )
    assert table.v_mag[2:].isna().all()


def test_one_orbit_is_printed_without_out(orbits):
    printed = command("ephemeris", orbits, "--observatory", "i41", "--mjd-utc", 59114, "--orbit", "far")
    logged, *table = printed.splitlines()
    assert "The origin is assumed to be the Sun" in logged
    assert [line.split()[0] for line in table] == ["orbit_id", "far"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--observatory", "ZTF"], "Unknown observatory"),
        (["--mjd-utc", "2459114.5"], "subtract 2400000.5"),
        (["--mjd-utc", "nan"], "outside the years"),
        (["--orbit", "absent"], "has no orbit absent"),
        (["--store", "s.sqlite"], "not both"),
    ],
)
def test_a_mistake_is_explained_and_writes_nothing(orbits, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        command("ephemeris", orbits, "--observatory", "I41", "--mjd-utc", 59114, "--out", tmp_path / "o.csv", *options)
    assert list(tmp_path.iterdir()) == [orbits]


@pytest.mark.skipif(find_spec("pyoorb") is not None, reason="pyoorb is installed")
def test_a_missing_pyoorb_says_what_to_install(orbits):
    with pytest.raises(ThorStreamError, match=r"\[oorb\]"):
        command("ephemeris", orbits, "--observatory", "I41", "--mjd-utc", 59114, "--backend", "oorb")


@pytest.mark.parametrize("backend", ["builtin", pytest.param("oorb", marks=needs_oorb)])
def test_ephemeris_meets_horizons_within_20_mas(shared, tmp_path, backend):
    horizons = pd.read_csv(shared / "data/horizons/ephemeris.csv", dtype={"observatory_code": str})
    horizons = horizons[~horizons.targetname.str.startswith("1I")]
    for code, expected in horizons.groupby("observatory_code"):
        times = [word for mjd in expected.mjd_utc.unique() for word in ("--mjd-utc", mjd)]
        arguments = ("--observatory", code, *times, "--backend", backend, "--out", tmp_path / "o.parquet")
        command("ephemeris", shared / "data/horizons/vectors.csv", *arguments)
        both = expected.merge(pd.read_parquet(tmp_path / "o.parquet").rename(columns={"orbit_id": "targetname"}))
        assert len(both) == len(expected) == 26 * 60
        apart = angular_separation(*np.radians([both.RA, both.DEC, both.ra_deg, both.dec_deg]))
        assert np.degrees(apart).max() * 3.6e6 < 20
