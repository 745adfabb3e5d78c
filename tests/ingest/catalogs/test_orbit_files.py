import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.catalog_lines import comet_line, mpcorb_line
from thor_stream.errors import InputError
from thor_stream.ingest.catalogs.designations import unpack_date, unpack_designation
from thor_stream.ingest.catalogs.orbit_files import read_catalog, read_orbits

GAUSS_K = 0.01720209895
STATE = ["x", "y", "z", "vx", "vy", "vz"]


def read(path):
    bad = []
    chunks = list(read_catalog(path, bad.append))
    return pd.concat(chunks, ignore_index=True) if chunks else pd.DataFrame(), bad


@pytest.mark.parametrize(
    ("packed", "designation"),
    [
        ("00433", "433"),
        ("A0345", "100345"),
        ("a0017", "360017"),
        ("~0000", "620000"),
        ("~AZaz", "3140113"),
        ("J95X00A", "1995 XA"),
        ("K07U07J", "2007 UJ7"),
        ("K08SJ6O", "2008 SO196"),
        ("K07Tf8A", "2007 TA418"),
        ("PLS2040", "2040 P-L"),
        ("T1S3138", "3138 T-1"),
        ("I98D00Q", "A898 DQ"),
        ("_OA004S", "2024 AB631"),
    ],
)
def test_designations_are_unpacked(packed, designation):
    assert unpack_designation(packed) == designation


def test_dates_are_unpacked():
    assert [unpack_date(packed) for packed in ("K0011", "K205V")] == [51544, 59000]
    with pytest.raises(ValueError, match="not a date"):
        unpack_date("K202U")


def test_columns_become_the_state_that_they_describe(tmp_path):
    path = tmp_path / "both.txt"
    path.write_text(mpcorb_line("00007", a_au=4, e=0, node_deg=90, i_deg=90) + comet_line(q_au=2, e=1))
    entries, bad = read(path)
    assert not bad
    assert entries.designation.tolist() == ["7", "C/2020 K9"]
    assert entries.mjd_tdb.tolist() == [59000, 59000]
    assert entries.is_comet.tolist() == [False, True]
    # A polar circle at its node, and a parabola at perihelion.
    np.testing.assert_allclose(entries[STATE], [[0, 4, 0, 0, 0, GAUSS_K / 2], [2, 0, 0, 0, GAUSS_K, 0]], atol=1e-9)


def test_header_blank_lines_blank_h_and_gzip_are_normal(tmp_path):
    text = "MINOR PLANETS\n\nDes'n H G Epoch\n" + "-" * 160 + "\n" + mpcorb_line("00001") + "\n"
    text += mpcorb_line("K20A00B", h_mag=None)
    path = tmp_path / "MPCORB.DAT"
    path.write_bytes(gzip.compress(text.replace("\n", "\r\n").encode()))
    entries, bad = read(path)
    assert not bad
    assert entries.designation.tolist() == ["1", "2020 AB"]
    assert entries.h_mag.isna().tolist() == [False, True]


def test_bad_lines_are_reported_by_number_and_the_rest_is_read(tmp_path):
    good = mpcorb_line("00001")
    lines = [good, good[:98] + "\n", mpcorb_line("00003", e=1.5), "\n", good[:26] + "      nan" + good[35:]]
    lines += [mpcorb_line("?????"), mpcorb_line("00004", epoch="K20D1"), mpcorb_line("00002")]
    path = tmp_path / "MPCORB.DAT"
    path.write_text("".join(lines))
    entries, bad = read(path)
    assert entries.designation.tolist() == ["1", "2"]
    expected = [(2, "98 characters"), (3, "eccentricity"), (5, "mean anomaly"), (6, "designation"), (7, "date")]
    assert len(bad) == len(expected)
    for message, (number, cause) in zip(bad, expected):
        assert f"line {number}: " in message and cause in message


@given(st.booleans(), st.integers(0, 100), st.text("0123456789 .-+eEnaif~_K\x00é", max_size=6))
def test_a_mutated_line_gives_a_finite_state_or_a_report(tmp_path_factory, comet, place, text):
    line = comet_line() if comet else mpcorb_line("00001")
    path = tmp_path_factory.getbasetemp() / "mutated.txt"
    path.write_text(line[:place] + text + line[place + len(text) :], encoding="utf-8")
    entries, bad = read(path)
    assert len(entries) + len(bad) == 1
    assert bad or np.isfinite(entries[STATE].to_numpy()).all()


def test_a_truncated_gzip_is_an_error(tmp_path):
    path = tmp_path / "MPCORB.DAT.gz"
    path.write_bytes(gzip.compress("".join(mpcorb_line(f"{n:05}") for n in range(1, 2000)).encode())[:-200])
    with pytest.raises(InputError, match="cut off"):
        read(path)


@pytest.mark.parametrize("name", ["orbits.csv", "orbits.parquet"])
def test_our_own_orbits_are_not_mistaken_for_numbered_asteroids(tmp_path, name):
    orbits = pd.DataFrame([[number, 59000.0, 2.5, 0, 0, 0, 0.01, 0] for number in (8, 9)])
    orbits = orbits.set_axis(["orbit_id", "mjd_tdb", *STATE], axis=1).assign(designation=[None, "2008 SO196"])
    (orbits.to_csv if name.endswith("csv") else orbits.to_parquet)(tmp_path / name, index=False)
    entries, _ = read(tmp_path / name)
    assert entries.designation.tolist() == ["orbit-8", "2008 SO196"]
    assert entries.x.tolist() == [2.5, 2.5]


def test_the_mpcs_own_files_are_read(shared):
    asteroids, bad = read(shared / "data/catalog/MPCORB.excerpt.DAT")
    comets, more_bad = read(shared / "data/catalog/CometEls.txt")
    assert not bad + more_bad
    assert asteroids.designation.tolist() == ["1", "2", "3", "4"]
    assert comets.designation.tolist() == ["C/1995 O1", "C/2020 F3", "1P"]
    # In July 2020 Hale-Bopp was 43.6 au from the Sun, NEOWISE 0.63 au, and Halley nearly at its aphelion of 35.1 au.
    np.testing.assert_allclose(np.linalg.norm(comets[["x", "y", "z"]], axis=1), [43.6, 0.63, 35.0], rtol=0.01)


def test_orbits_are_read_and_kilometres_refused(tmp_path):
    text = "Orbit_ID;mjd_tdb;x;y;z;vx;vy;vz;h_mag;other\n2020 AB;59107,5;2,5;0;0;0;0,01;0;;x\n"
    (tmp_path / "o").write_text(text)
    orbits = read_orbits(tmp_path / "o")
    assert orbits.iloc[0, :8].tolist() == ["2020 AB", 59107.5, 2.5, 0, 0, 0, 0.01, 0]
    assert list(orbits.columns[8:]) == ["h_mag", "designation"]
    (tmp_path / "o").write_text(text.replace("0,01", "18"))
    with pytest.raises(InputError, match=r"line 2: .*not km/s"):
        read_orbits(tmp_path / "o")


@pytest.mark.parametrize("gap", [58, 59])
def test_astorb_is_read_in_both_editions_and_where_its_columns_touch(tmp_path, gap):
    elements = f"20200531 {0:10.6f} {0:10.6f} {90:10.6f}{180:10.6f} {0:10.8f}{4:13.8f} 20200101"
    (tmp_path / "o").write_text(f"{'':7}{'2020 AB1':19}{'A. Name':16}17.25{'':{gap}}{elements}\n")
    entries, _ = read(tmp_path / "o")
    assert entries.loc[0, ["designation", "h_mag", "mjd_tdb"]].tolist() == ["2020 AB1", 17.25, 59000]
    np.testing.assert_allclose(entries[STATE], [[0, 4, 0, GAUSS_K / 2, 0, 0]], atol=1e-9)


def test_a_trk_sub_stands_where_an_orbit_has_no_designation(tmp_path):
    (tmp_path / "o.dat").write_text(mpcorb_line("hdsswml"))
    assert read_orbits(tmp_path / "o.dat").orbit_id.tolist() == ["hdsswml"]
