"""One orbit, in the forms of other projects. Its elements come from the textbook formulas, written out here."""

import json
import logging

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.table import Table

from thor_stream.astro.motion.planets import SUN, barycentric_states
from thor_stream.errors import InputError
from thor_stream.ingest.catalogs.designations import designation_in
from thor_stream.ingest.catalogs.orbit_files import read_catalog, read_orbits

NAMES = ["x", "y", "z", "vx", "vy", "vz"]
EPOCH, JD = 60600.0, 2460600.5
GM_SUN, GM_ALL = 2.9591220828e-4, 2.9630927487e-4  # DE440, in au and days
A, E, INC, NODE, PERI, ANOMALY = 2.41, 0.12, 5.1, 80.2, 33.3, 120.4
Q = A * (1 - E)


def turned(degrees, first, second):
    matrix, angle = np.eye(3), np.radians(degrees)
    matrix[[first, second, first, second], [first, second, second, first]] = [
        *[np.cos(angle)] * 2,
        *(-np.sin(angle), np.sin(angle)),
    ]
    return matrix


def state(gm):
    eccentric = np.radians(ANOMALY)
    for _ in range(50):
        eccentric = np.radians(ANOMALY) + E * np.sin(eccentric)
    b, rate = A * np.sqrt(1 - E**2), np.sqrt(gm / A**3) / (1 - E * np.cos(eccentric))
    flat = [[A * (np.cos(eccentric) - E), b * np.sin(eccentric), 0]]
    flat.append([-A * np.sin(eccentric) * rate, b * np.cos(eccentric) * rate, 0])
    return (flat @ (turned(NODE, 0, 1) @ turned(INC, 1, 2) @ turned(PERI, 0, 1)).T).ravel()


def perihelion(gm):
    return EPOCH - np.radians(ANOMALY) / np.sqrt(gm / A**3)


STATE, TP = state(GM_SUN), perihelion(GM_SUN)
SUN_STATE = barycentric_states(SUN, np.array([EPOCH]))[0]
TO_EQUATOR = np.kron(np.eye(2), turned(84381.448 / 3600, 1, 2))
SORCHA = {"ObjID": "2024_YZ9", "e": E, "inc": INC, "node": NODE, "argPeri": PERI, "epochMJD_TDB": EPOCH}
SBDB = {
    "spkid": 5,
    "full_name": "  (2024 YZ9)",
    "orbit_id": "JPL 3",
    "epoch": JD,
    "e": E,
    "i": INC,
    "om": NODE,
    "w": PERI,
}
MPC = {"Principal_desig": "2024 YZ9", "Epoch": JD, "e": E, "i": INC, "Node": NODE, "Peri": PERI, "M": ANOMALY, "a": A}
LAYUP = dict(zip(["x", "y", "z", "xdot", "ydot", "zdot"], TO_EQUATOR @ (STATE + SUN_STATE)))
LAYUP |= {"provID": "2024 YZ9", "epochMJD_TDB": EPOCH, "FORMAT": "BCART_EQ"}
ROWS = {
    "Sorcha KEP": SORCHA | {"a": A, "ma": ANOMALY, "FORMAT": "KEP"},
    "Sorcha COM": SORCHA | {"q": Q, "t_p_MJD_TDB": TP, "FORMAT": "COM"},
    "layup": LAYUP,
    "SBDB": SBDB | {"a": A, "ma": ANOMALY},
    "SBDB cometary": SBDB | {"q": Q, "tp": TP + 2400000.5},
    "Horizons": {"targetname": "(2024 YZ9)", "datetime_jd": JD, "Q": 2.7, "q": Q, "e": E, "incl": INC}
    | {"Omega": NODE, "w": PERI, "Tp_jd": TP + 2400000.5},
    "two omegas": {"name": "K24Y09Z", "epoch": EPOCH, "a": A, "e": E, "i": INC, "omega": PERI, "Omega": NODE}
    | {"M": ANOMALY},
    "digit groups": MPC | {"Epoch": "60,600"},
    "kilometres": {"name": "2024 YZ9", "mjd_tdb": EPOCH}
    | {f"{name}_km{'_s' * (i > 2)}": STATE[i] * 149597870.7 / (86400 if i > 2 else 1) for i, name in enumerate(NAMES)},
}
DOCUMENTS = {
    "mpcorb_extended": [MPC],
    "SBDB query": {"signature": {}, "fields": list(ROWS["SBDB"]), "data": [list(map(str, ROWS["SBDB"].values()))]},
    "SBDB object": {
        "object": {"fullname": "(2024 YZ9)"},
        "orbit": {"epoch": str(JD), "elements": [{"name": n, "value": str(v)} for n, v in ROWS["SBDB"].items()][4:]},
    },
    "mpc_orb": {
        "CAR": {"coefficient_names": NAMES, "coefficient_values": STATE.tolist()},
        "designation_data": {"permid": "", "unpacked_primary_provisional_designation": "2024 YZ9"},
        "epoch_data": {"timesystem": "TDT", "timeform": "MJD", "epoch": EPOCH},
        "system_data": {"refsys": "Ecliptic"},
    },
}


def assert_right(path, expected=STATE, designation="2024 YZ9"):
    [entries] = read_catalog(path, pytest.fail)
    for table in (read_orbits(path), entries):
        assert (table["designation"].tolist(), table["mjd_tdb"].tolist()) == ([designation], [EPOCH])
        np.testing.assert_allclose(table.loc[0, NAMES[:3]].astype(float), expected[:3], rtol=0, atol=1e-8)
        np.testing.assert_allclose(table.loc[0, NAMES[3:]].astype(float), expected[3:], rtol=0, atol=1e-10)
    return entries


def written(tmp_path, *rows):
    pd.DataFrame(rows).to_csv(tmp_path / "o", index=False)
    return tmp_path / "o"


@pytest.mark.parametrize("name", ROWS)
def test_every_table_gives_the_state(tmp_path, name):
    assert_right(written(tmp_path, ROWS[name]))


@pytest.mark.parametrize("name", DOCUMENTS)
def test_every_json_document_gives_the_state(tmp_path, name):
    (tmp_path / "o").write_text(json.dumps(DOCUMENTS[name], indent=2))
    assert_right(tmp_path / "o")


@pytest.mark.parametrize("own", [{"a": A, "ma": ANOMALY}, {"q": Q, "t_p_MJD_TDB": perihelion(GM_ALL)}])
def test_barycentric_elements_orbit_the_mass_of_sun_and_planets(tmp_path, own):
    path = written(tmp_path, SORCHA | own | {"FORMAT": "BKEP" if "a" in own else "BCOM"})
    table = read_orbits(path)
    np.testing.assert_allclose(table.loc[0, NAMES].astype(float), state(GM_ALL) - SUN_STATE, rtol=2e-7)


def test_the_mpcs_json_of_comets_gives_a_comet_without_h(tmp_path):
    day = pd.Timestamp("1858-11-17") + pd.Timedelta(days=int(TP))
    comet = {"Designation_and_name": "73P-B/Example", "Perihelion_dist": Q, "e": E, "i": INC, "Node": NODE, "H": 9}
    comet |= {"Year_of_perihelion": day.year, "Month_of_perihelion": day.month, "Day_of_perihelion": day.day + TP % 1}
    (tmp_path / "o").write_text(
        json.dumps([comet | {"Peri": PERI, "Epoch_year": 2024, "Epoch_month": 10, "Epoch_day": 17}])
    )
    entries = assert_right(tmp_path / "o", designation="73P-B")
    assert entries["is_comet"][0] and np.isnan(entries["h_mag"][0])


def test_adam_cores_parquet_gives_its_frame_origin_and_covariance(tmp_path, caplog):
    covariance = np.diag([1.0, 4, 9, 1, 1, 1]) * 1e-12
    coordinates = dict(zip(NAMES, TO_EQUATOR @ (STATE + SUN_STATE))) | {"time": {"days": 60600, "nanos": 0}}
    coordinates["origin"] = {"code": "SOLAR_SYSTEM_BARYCENTER"}
    coordinates["covariance"] = {"values": (TO_EQUATOR @ covariance @ TO_EQUATOR.T).ravel()}
    columns = {"orbit_id": ["00000"], "object_id": ["433 Eros (A898 PA)"], "coordinates": [coordinates]}
    metadata = {"coordinates.time.scale": "tdb", "coordinates.frame": "equatorial"}
    pq.write_table(pa.table(columns, metadata=metadata), tmp_path / "o")
    with caplog.at_level(logging.INFO, "thor_stream"):
        assert_right(tmp_path / "o", designation="433")
    assert "origin is the barycentre, as the table says. The frame is equatorial" in caplog.text
    read = read_orbits(tmp_path / "o").loc[0, ["cov_y_y", "cov_z_y", "cov_z_z"]]
    np.testing.assert_allclose(read.astype(float) * 1e12, [4, 0, 9], atol=1e-9)


def test_thors_line_of_units_and_openorbs_header_are_understood(tmp_path):
    cells = list(map(repr, STATE.tolist()))
    thor = "orbit_id,epoch,x,y,z,vx,vy,vz\n--,mjd [TDB],au,au,au,au / d,au / d,au / d\n(2024 YZ9),60600,"
    (tmp_path / "o").write_text(thor + ",".join(cells))
    assert_right(tmp_path / "o")
    des = "!!OID FORMAT x y z dx/dt dy/dt dz/dt H t_0 INDEX N_PAR MOID COMPCODE\nK24Y09Z  CAR {} 17 60600 1 6 -1 MOPS\n"
    (tmp_path / "o").write_text(des.format(" ".join(cells)))
    assert_right(tmp_path / "o")


def test_declared_units_are_honoured(tmp_path):
    table = Table([MPC | {"i": np.radians(INC)}], units={"i": "rad", "a": "AU", "Epoch": "d"})
    table.write(tmp_path / "o", format="votable")
    assert_right(tmp_path / "o")


def test_an_incomplete_orbit_is_counted_and_what_was_assumed_is_said(tmp_path, caplog):
    with caplog.at_level(logging.INFO, "thor_stream"):
        assert_right(written(tmp_path, ROWS["SBDB"], SBDB | {"full_name": "(2002 PD153)"}))
    for said in ("(such as 2002 PD153): 1.", "origin is assumed to be the Sun", "assumed to be ecliptic J2000"):
        assert said in caplog.text


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([SBDB | {"a": A}], "no column mean_anomaly_deg or tp among"),
        ([ROWS["SBDB"] | {"e": 1.2}], "line 2: a is '2.41'"),
        ([ROWS["SBDB"] | {"a": 3.6e8}], "line 2: a is .* must be in au"),
        ([ROWS["SBDB"] | {"om": 1.4, "w": 5.8}] * 20, "look like radians"),
        ([LAYUP | {"FORMAT": "SPH"}], "line 2: FORMAT is 'SPH'"),
        ([MPC, MPC | {"Principal_desig": "Total"}], "line 3: .*spreadsheet's sum"),
        ([LAYUP | {"origin": "EARTH"}], "line 2: origin is 'EARTH'"),
    ],
)
def test_what_cannot_be_known_is_refused(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        read_orbits(written(tmp_path, *rows))


def test_a_catalogue_reports_each_bad_row_of_a_table_and_keeps_the_rest(tmp_path):
    bad = []
    [entries] = read_catalog(written(tmp_path, MPC | {"e": -1}, MPC, MPC | {"i": "x"}), bad.append)
    assert len(entries) == 1 and sorted(message.split(": ")[0][-6:] for message in bad) == ["line 2", "line 4"]


@pytest.mark.parametrize(("column", "name"), [("object_id", "orbit-1"), ("ObjID", "orbit-1"), ("provID", "1")])
def test_a_bare_number_is_ceres_only_in_a_column_of_designations(tmp_path, column, name):
    row = {key: value for key, value in MPC.items() if key != "Principal_desig"} | {column: 1}
    [entries] = read_catalog(written(tmp_path, row), pytest.fail)
    assert entries["designation"].tolist() == [name]


def test_names_take_the_mpcs_form():
    forms = {"1 Ceres (A801 AA)": "1", "(433)": "433", "2010_TU149": "2010 TU149", "2040 P-L": "2040 P-L"}
    forms |= {"1P/Halley": "1P", "C/1995 O1 (Hale-Bopp)": "C/1995 O1", "2024 McLaughlin (1952 UR)": "2024", "S1": "S1"}
    forms |= {"(2024 ZZ9)": "2024 ZZ9", "3568 ASCII (1936 UB)": "3568", "594913 'Aylo'chaxnim": "594913"}
    assert {name: designation_in(name) for name in forms} == forms
