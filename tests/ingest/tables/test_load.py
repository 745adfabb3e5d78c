import gzip
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.table import MaskedColumn, Table
from astropy.time import Time
from hypothesis import given, settings
from hypothesis import strategies as st

from thor_stream.cli.table_options import table_settings
from thor_stream.columns import DETECTION_COLUMNS
from thor_stream.errors import InputError
from thor_stream.ingest.tables.load import normalise_detections, read_detection_chunks, read_detections
from thor_stream.ingest.tables.settings import TableSettings

CLEAN = """obs_id,mjd_utc,ra_deg,dec_deg,sigma_arcsec,mag,band,observatory
1353118993115010001,59107.25,352.5,-0.5,0.1,19.5,r,I41
1353118993115010002,59107.375,7.50625,15.2525,0.25,20.25,g,033
"""
IDS = [1353118993115010001, 1353118993115010002]
SECOND = 1 / 86400


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "night.dat"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_detections(path, TableSettings(**options))

    return read


def assert_times_and_places(table):
    np.testing.assert_allclose(table["mjd_utc"], [59107.25, 59107.375], rtol=0, atol=0.001 * SECOND)
    np.testing.assert_allclose(table[["ra_deg", "dec_deg"]], [[352.5, -0.5], [7.50625, 15.2525]], rtol=0, atol=1e-10)


def test_clean_file_gives_its_values_and_says_that_no_half_exposure_was_added(read):
    table, notes = read(CLEAN)
    assert tuple(table.columns) == (*DETECTION_COLUMNS, "sigma_assumed")
    assert_times_and_places(table)
    assert table["obs_id"].tolist() == IDS
    assert table[["sigma_dec_arcsec", "mag", "band", "observatory"]].values.tolist() == [
        [0.1, 19.5, "r", "I41"],
        [0.25, 20.25, "g", "033"],
    ]
    assert any("NOT added" in note for note in notes)


FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode()),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "spaces": CLEAN.replace(",", "   "),
    "spaces and tabs": CLEAN.replace(",", "\t", 2).replace(",", "\u00a0 "),
    "aligned with tabs": CLEAN.replace(",", "\t\t", 3).replace(",", "\t"),
    "with an index": "," + CLEAN.replace("\n1", "\n0,1"),
    "commented header": "# " + CLEAN.replace(",", " "),
    "padded": CLEAN.replace(",", " , "),
    "blank rows": CLEAN.replace("\n", "\n\n,,,,,,,\n"),
    "title": "Détections: time, RA and Dec\n\n".encode("cp1252") + CLEAN.encode(),
    "comment that lists columns": "# obs_id mjd ra dec sigma mag band site exptime\n" + CLEAN,
    "upper case": CLEAN.split("\n")[0].upper() + CLEAN[CLEAN.index("\n") :],
    "units in brackets": CLEAN.replace("ra_deg", "RA (deg)").replace("dec_deg", "Dec [deg]"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "joined to itself": CLEAN + CLEAN,
    "full-width digits": CLEAN.replace("352.5", "\uff13\uff15\uff12\uff0e\uff15"),
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "signed right ascension": CLEAN.replace("352.5", "-7.5"),
    "lost zero of a site": CLEAN.replace("033", "33").replace("I41", "i41"),
    "digit groups": CLEAN.replace("59107.25", '"59,107.25"'),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(read, form):
    pd.testing.assert_frame_equal(read(FORMS[form]).detections, read(CLEAN).detections, check_exact=True)


@pytest.mark.parametrize(
    "text",
    [
        "JD,RA,Dec\n2459107.75,23:30:00,-00:30:00\n2459107.875,00 30 01.5,+15 15 09\n",
        "obsTime,ra,dec\n2020-09-15T06:00:00Z,23h30m00s,-0d30m00s\n2020-09-15T11:00+02:00,7d30m22.5s,15°15'09\"\n",
        "time ra dec\n2020-09-15 06:00:00 23 30 00.0 -00 30 00\n2020-09-15 09:00:00 00 30 01.5 +15 15 09\n",
        "date,time,ra_hours,dec\n2020-09-15,06:00:00,23.5,-0.5\n2020-09-15,09:00:00,0.500416666666667,15.2525\n",
        "obsTime_tai,ra,dec\n2020-09-15T06:00:37,352.5,-0.5\n2020-09-15T09:00:37,7.50625,15.2525\n",
    ],
)
def test_times_and_angles_in_every_notation(read, text):
    table, notes = read(text, observatory="I41")
    assert_times_and_places(table)
    assert table["obs_id"].tolist() == [1, 2]
    assert table["sigma_ra_arcsec"].tolist() == [0.2, 0.2]
    assert any("0.2 arcsec" in note for note in notes)


def test_tdb_is_69_seconds_ahead_of_utc(read):
    table, _ = read("mjd,ra,dec,stn\n59107.25,1,2,I41\n", time_scale="tdb")
    assert (59107.25 - table["mjd_utc"][0]) / SECOND == pytest.approx(69.184, abs=0.002)


def test_ztf_jd_gets_half_an_exposure_its_site_bands_and_error_model(read):
    text = "i:candid,i:jd,i:ra,i:dec,i:magpsf,i:sigmapsf,i:fid,exptime\n5,2459107.75,1,2,19,0.12,1,60\n"
    text += "6,2459107.75,1,3,19,0.12,2,\n"
    table, notes = read(text)
    np.testing.assert_allclose((table["mjd_utc"] - 59107.25) / SECOND, [30, 15], atol=0.001)
    assert table[["band", "observatory"]].values.tolist() == [["g", "I41"], ["r", "I41"]]
    assert table["sigma_ra_arcsec"][0] == pytest.approx(0.091)
    assert any("WAS added" in note for note in notes)
    assert read(text, exposure_start=False).detections["mjd_utc"][0] == 59107.25


def test_thor_errors_are_degrees(read):
    text = "obs_id,mjd_utc,RA_deg,Dec_deg,RA_sigma_deg,Dec_sigma_deg,observatory_code\n007,59107.2,1,60,1e-4,5e-5,I11\n"
    row = read(text).detections.iloc[0]
    assert (row["obs_id"], row["sigma_ra_arcsec"], row["sigma_dec_arcsec"]) == pytest.approx(("007", 0.36, 0.18))


def test_options_map_other_names(read):
    options = table_settings(TableSettings(), ["ra_deg=alpha", "Dec=delta", "time=t", "sigma_mas=s"], observatory="x05")
    table, _ = read("t,alpha,delta,s,ra\n59107.25,352.5,-0.5,20,0\n59107.375,7.50625,15.2525,30,0\n", **dict(options))
    assert_times_and_places(table)
    assert table[["sigma_ra_arcsec", "observatory"]].values.tolist() == [[0.02, "X05"], [0.03, "X05"]]
    with pytest.raises(InputError, match="--time-scale gps"):
        table_settings(TableSettings(), time_scale="gps")


def test_ades_blocks_may_have_their_own_columns(read):
    table, _ = read(
        "# version=2022\n# observatory\n! mpcCode I41\ntrkSub|obsSubID|stn|obsTime|ra|dec\n"
        "a1|x|I41|2020-09-15T06:00:00Z|352.5|-0.5\n# observatory\n! mpcCode 568\n"
        "obsSubID|stn|obsTime|dec|ra|rmsRA|rmsDec\ny|568|2020-09-15T09:00:00Z|15.2525|7.50625|0.3|0.4\n"
    )
    assert_times_and_places(table)
    assert table[["obs_id", "sigma_dec_arcsec"]].values.tolist() == [["x", 0.2], ["y", 0.4]]


def test_80_columns(read):
    text = (
        "COD I41\n"
        "     K20R01A  C2020 09 15.25000 23 30 00.00 -00 30 00.0          19.5 r      I41\n"
        "     abc      C2020 09 15.37500000 30 01.500+15 15 09.00                     568\n"
    )
    table, _ = read(text)
    assert_times_and_places(table)
    assert (table["mag"][0], table["band"][0], table["observatory"][1]) == (19.5, "r", "568")
    with pytest.raises(InputError, match="line 3: not an 80-column record"):
        read(text[:-9])


@pytest.mark.parametrize("name", ["t.fits", "t.fits.gz", "t.ecsv"])
def test_fits_and_ecsv_keep_their_units_time_scales_and_masks(tmp_path, name):
    table = Table({"ID": IDS, "time": Time([59107.25, 59107.375], format="mjd").tai, "stn": ["I41", "033"]})
    table["RA"], table["DEC"], table["sigma"] = np.radians([352.5, 7.50625]), [-0.5, 15.2525], [100, 250]
    table["RA"].unit, table["sigma"].unit = "rad", "mas"
    table["mag"] = MaskedColumn([19.5, 1.0], mask=[False, True])
    table.write(tmp_path / name)
    detections, _ = read_detections(tmp_path / name)
    assert_times_and_places(detections)
    assert detections["obs_id"].tolist() == IDS
    np.testing.assert_allclose(detections[["sigma_ra_arcsec", "mag"]], [[0.1, 19.5], [0.25, np.nan]])


def test_parquet_with_nested_alerts(tmp_path):
    candidate = {"candid": IDS[0], "jd": 2459107.75, "ra": 1.0, "dec": 2.0, "rb": 0.9}
    pq.write_table(pa.table({"candid": IDS[:1], "candidate": [candidate]}), tmp_path / "t")
    row = read_detections(tmp_path / "t").detections.iloc[0]
    assert (row["obs_id"], row["dec_deg"]) == (IDS[0], 2.0)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("15.2525", "95.2", "line 3: dec_deg is '95.2', outside -90 to 90.*swapped"),
        ("15.2525", "", "line 3: dec_deg is empty"),
        ("7.50625", "inf", "line 3: ra_deg is 'inf'"),
        ("7.50625", "25:00:00", "line 3: .* cannot be in hours"),
        ("7.50625", "7,50625", "line 3: the header on line 1 has 8 columns, but this row has 9"),
        (",g,033", "", "line 3: .*this row has 6"),
        (",r,", ',"r,', "line 2: a quotation mark is opened"),
        ("59107.375", "01/02/2020 03:00", "line 3: .*year-first"),
        ("59107.375", "2020-09-15", "line 3: .*time of day"),
        ("59107.375", "1600160400", "line 3: .*no MJD or JD"),
        ("1353118993115010002", "1.35312E+18", "line 3: .*digits are lost"),
        ("010002", "010001", "line 3: the id .* is also on line 2"),
        ("033", "ZZZ", "line 3: Unknown observatory code 'ZZZ'"),
        ("0.25,", "0,", "line 3: sigma_arcsec is '0'"),
        ("20.25", "faint", "line 3: mag is 'faint', which is not a number"),
        ("sigma_arcsec", "sigma", "line 1: the unit of sigma is not stated"),
        ("ra_deg", "alpha", "line 1: no column of right ascension .*--column ra_deg=NAME"),
        ("mag", "RA_DEG", "line 1: both 'ra_deg' and 'RA_DEG'"),
        ("observatory", "place", "no observatory column.*--observatory"),
        (CLEAN, "", "is empty"),
        (CLEAN, "PAR1 and no more", "cut off or damaged"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named_by_line(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN.replace(old, new))


def test_a_time_scale_that_contradicts_the_table_is_refused(read):
    with pytest.raises(InputError, match="mjd_utc says that it is in UTC"):
        read(CLEAN, time_scale="tai")


def test_bad_rows_can_be_skipped_and_are_counted(read):
    table, notes = read(CLEAN + "3,59107.3,1,95,0.1,,,I41\n4,59107.3\nTotal,,,,,,,\n", skip_bad_rows=True)
    assert table["obs_id"].tolist() == IDS
    assert any(note.startswith("Bad rows") and note.endswith(": 3.") for note in notes)


def test_a_header_alone_is_an_empty_table(read):
    assert read(CLEAN.split("\n")[0]).detections.shape == (0, len(DETECTION_COLUMNS) + 1)


def test_a_dataframe_loses_its_labels_and_is_not_changed():
    given = pd.DataFrame({"mjd_utc": [59107.25], "ra": [-7.5], "dec": [1.0], "stn": [568], "label": ["Ceres"]})
    before = given.copy()
    table, _ = normalise_detections(given)
    assert tuple(table.columns) == (*DETECTION_COLUMNS, "sigma_assumed")
    assert (table["ra_deg"][0], table["observatory"][0]) == (352.5, "568")
    pd.testing.assert_frame_equal(given, before)
    with pytest.raises(InputError, match=r"row 0: obs_id is the float .* digits are lost"):
        normalise_detections(given.assign(obs_id=float(IDS[0])))


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_chunks_cover_the_file_and_made_up_ids_do_not_depend_on_them(tmp_path, ending):
    table = pd.DataFrame({"mjd_utc": 59107 + np.arange(25) / 32, "ra": 1.0, "dec": 2.0, "stn": "I41"})
    getattr(table, f"to_{ending}")(tmp_path / "t")
    chunks = [chunk.detections for chunk in read_detection_chunks(tmp_path / "t", chunk_rows=10)]
    [whole] = read_detection_chunks(tmp_path / "t")
    assert list(map(len, chunks)) == [10, 10, 5]
    assert pd.concat(chunks, ignore_index=True).equals(whole.detections)
    assert whole.detections["obs_id"].is_unique
    assert whole.detections["mjd_utc"].equals(table["mjd_utc"])


@settings(max_examples=80)
@given(
    st.integers(0, len(CLEAN)), st.integers(0, 12), st.text(',;"\n\t |#-:.e9\x00é', max_size=4) | st.binary(max_size=3)
)
def test_a_damaged_file_gives_valid_detections_or_a_message(tmp_path_factory, start, length, insert):
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    insert = insert if isinstance(insert, bytes) else insert.encode()
    path.write_bytes(CLEAN[:start].encode() + insert + CLEAN[start + length :].encode())
    with suppress(InputError):
        table, _ = read_detections(path)
        assert table["dec_deg"].between(-90, 90).all() and table["sigma_ra_arcsec"].gt(0).all()


@pytest.mark.parametrize("name", ["ztf-years", "paper-survey"])
def test_real_sets_read_alike_from_parquet_and_csv(shared, tmp_path, name):
    path = shared / "data" / name / "detections.parquet"
    pd.read_parquet(path)[:2000].to_csv(tmp_path / "part.csv", index=False)
    assert read_detections(tmp_path / "part.csv").detections.equals(read_detections(path).detections[:2000])
