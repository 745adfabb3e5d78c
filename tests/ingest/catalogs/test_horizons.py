"""Horizons' own tables, and the brightness that a file of orbits gives."""

import json

import numpy as np
import pytest

from tests.catalog_lines import comet_line
from thor_stream.astro.ephemeris import ephemeris
from thor_stream.astro.time import utc_to_tdb
from thor_stream.errors import InputError
from thor_stream.ingest.catalogs.orbit_files import read_orbits

AU_KM, SPEED = 149597870.7, 0.01720209895  # of a circular orbit at 1 au
COS, SIN = np.cos(np.radians(23.4392911)), np.sin(np.radians(23.4392911))


def table(row, kind="cartesian states", units="AU-D", frame="Ecliptic of J2000.0", centre="Sun (10)", names="JDTDB"):
    header = f"Target body name: (2020 AB)   {{source: JPL#1}}\nCenter body name: {centre}   {{source: DE441}}\n"
    header += f"Output units    : {units}\nOutput type     : GEOMETRIC {kind}\nReference frame : {frame}\n"
    return f"{header}  X= 9.0 Y= 9.0\n   H= 17.5   G= .240\n{names}\n*****\n$$SOE\n{row}\n$$EOE\n"


TIME = "2459000.500000000 = A.D. 2020-May-31 00:00:00.0000 TDB\n"
IN_KM = f" X = 0.0 Y = {AU_KM * COS:E} Z = {AU_KM * SIN:E}\n VX={-SPEED * AU_KM / 86400:E} VY= 0.0 VZ= 0.0\n"
ELEMENTS = f" EC= 0.0 QR= {AU_KM:E} IN= 0.0\n OM= 0.0 W = 9.0E+01 Tp=  2459000.5\n N = 1.0 MA= 0.0 TA= 0.0"
AS_CSV = "JDTDB, Calendar Date (TDB), EC, QR, IN, OM, W, Tp,"


@pytest.mark.parametrize(
    "text",
    [
        table(TIME + IN_KM + TIME + " X = 5.0 Y = 5.0 Z = 5.0", units="KM-S", frame="ICRF"),
        table(TIME + ELEMENTS, "osculating elements", "KM-S, deg, Julian Day Number (Tp)"),
        json.dumps(
            {"result": table("2459000.5, A.D., 0, 1, 0, 0, 90, 2459000.5,", "osculating elements", names=AS_CSV)}
        ),
    ],
    ids=["vectors", "elements", "api"],
)
def test_the_header_gives_the_units_and_the_frame(tmp_path, text):
    (tmp_path / "h.txt").write_text(text)
    [orbit] = read_orbits(tmp_path / "h.txt").to_dict("records")
    state = [orbit[name] for name in ("x", "y", "z", "vx", "vy", "vz")]
    np.testing.assert_allclose(state, [0, 1, 0, -SPEED, 0, 0], atol=1e-6)
    assert [orbit[name] for name in ("designation", "mjd_tdb", "h_mag", "slope_g")] == ["2020 AB", 59000, 17.5, 0.24]


def test_vectors_from_the_earth_put_the_object_that_far_from_it(tmp_path):
    row = TIME + " X = 0.1 Y = 0.0 Z = 0.0\n VX= 0.0 VY= 0.0 VZ= 0.0"
    (tmp_path / "h.txt").write_text(table(row, frame="ICRF", centre="Earth (399)"))
    [seen] = ephemeris(read_orbits(tmp_path / "h.txt"), "500", 118000 - utc_to_tdb(np.array([59000.0]))).itertuples()
    assert (seen.distance_au, seen.dec_deg) == (pytest.approx(0.1, abs=1e-4), pytest.approx(0, abs=0.01))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table(TIME + IN_KM, centre="Mars (499)"), "the centre is Mars"),
        (table(TIME + IN_KM, frame="FK4/B1950"), "the frame is FK4"),
        (table(TIME + IN_KM).replace("GEOMETRIC", "ASTROMETRIC"), "geometric vectors"),
        (table(TIME + " X = 1.0 Y = 0.0 Z = 0.0"), "position and velocity"),
        (table(TIME + IN_KM)[:-7], "cut off"),
    ],
    ids=range(5),
)
def test_what_cannot_be_read_rightly_is_refused(tmp_path, text, message):
    (tmp_path / "h.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_orbits(tmp_path / "h.txt")


def test_a_comet_follows_its_files_law(tmp_path):
    (tmp_path / "c.txt").write_text(comet_line(q_au=2.0))
    [seen] = ephemeris(read_orbits(tmp_path / "c.txt"), "500", 59000).itertuples()
    assert seen.v_mag == pytest.approx(10 + 5 * np.log10(seen.distance_au) + 2.5 * 4 * np.log10(2), abs=0.001)


def test_the_reported_files_give_the_reported_values(shared):
    [eros] = ephemeris(read_orbits(shared / "data/reported/horizons-vectors.txt"), "500", 58029).itertuples()
    assert (eros.ra_deg, eros.dec_deg) == pytest.approx((213.034213, -20.273667), abs=2e-6)
    magnitudes = ephemeris(read_orbits(shared / "data/reported/slope.dat"), "500", 59100)["v_mag"]
    assert magnitudes[[0, 1, 4]].tolist() == pytest.approx([12.890, 13.364, 14.069], abs=0.001)
