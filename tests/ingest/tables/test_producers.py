"""Tables in the forms of other projects, each with the same two detections."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.table import Table

from thor_stream.errors import InputError
from thor_stream.ingest.tables import load
from thor_stream.ingest.tables.load import read_detection_chunks, read_detections
from thor_stream.ingest.tables.settings import TableSettings

UTC, RA, DEC = [61100.25, 61100.375], [352.5, 7.5], [-0.5, 60.0]
TAI = [mjd + 37 / 86400 for mjd in UTC]
DEGREES, MAGS = [0.1 / 3600] * 2, [18.9, 21.4]
NANOS = [{"days": 61100, "nanos": hours * 3600 * 10**9} for hours in (6, 9)]
SITE, BAND = ["X05"] * 2, ["r"] * 2
RUBIN = {"diaSourceId": [2**60 + 1, 2**60 + 2], "midpointMjdTai": TAI, "ra": RA, "dec": DEC, "band": BAND}
RUBIN |= {"raErr": DEGREES, "decErr": DEGREES, "psfFlux": [1e5, 1e4], "psfFluxErr": [100.0, 100.0]}
THOR = {"id": ["a", "b"], "time": NANOS, "ra": RA, "dec": DEC, "mag": MAGS, "filter": BAND, "observatory_code": SITE}
VARIANCES = np.diag([np.nan, DEGREES[0] ** 2, DEGREES[0] ** 2, np.nan, np.nan, np.nan]).ravel().tolist()


def records(columns):
    return [dict(zip(columns, row)) for row in zip(*columns.values())]


PARQUET = {
    "Rubin": RUBIN,
    "Fink's Rubin": {"diaSourceId": RUBIN["diaSourceId"], "timestamp": ["x", "y"], "diaSource": records(RUBIN)},
    "THOR's input": THOR | {"ra_sigma": DEGREES, "dec_sigma": DEGREES},
    "SourceCatalog": THOR | {"ra_sigma": [0.1] * 2, "dec_sigma": [0.1] * 2, "catalog_id": ["c", "c"]},
    "ADESObservations": {"obsTime": NANOS, "ra": RA, "dec": DEC, "rmsRACosDec": [0.1] * 2, "rmsDec": [0.1] * 2}
    | {"mag": MAGS, "band": BAND, "stn": SITE},
    "THOR's Observations": {
        "id": ["a", "b"],
        "coordinates": records(
            {"lon": RA, "lat": DEC, "time": NANOS, "covariance": [{"values": VARIANCES}] * 2}
            | {"origin": [{"code": "X05"}] * 2}
        ),
        "photometry": records({"mag": MAGS, "filter": BAND}),
    },
}
TEXT = {
    "Rubin": RUBIN,
    "Babamul": RUBIN | {"candid": [1, 2], "jd": [mjd + 2400000.5 for mjd in UTC], "magpsf": MAGS},
    "Sorcha": {"ObjID": ["S1", "S1"], "fieldMJD_TAI": TAI, "fieldRA_deg": [1, 1], "RA_deg": RA, "Dec_deg": DEC}
    | {"RATrue_deg": [2, 2], "astrometricSigma_deg": DEGREES, "optFilter": BAND, "trailedSourceMag": MAGS},
    "early Sorcha": {"ObjID": [6, 6], "FieldMJD": UTC, "AstRA(deg)": RA, "AstDec(deg)": DEC, "filter": BAND}
    | {"AstrometricSigma(mas)": [100, 100], "MaginFilter": MAGS, "obscode": SITE},
    "heliolinx": {"#MJD": UTC, "RA": RA, "Dec": DEC, "mag": MAGS, "trail_len": [0, 3], "sig_across": [0.1, 0.1]}
    | {"sig_along": [0.1, 2], "idstring": ["S1", "S1"], "band": BAND, "obscode": SITE},
    "ids of objects": {"ID": ["S1", "S1"], "MJD": UTC, "RA": RA, "Dec": DEC, "Mag": MAGS, "Band": BAND}
    | {"ObsCode": SITE, "sigma_arcsec": [0.1, 0.1]},
}


def assert_right(path):
    table = read_detections(path).detections
    np.testing.assert_allclose(table["mjd_utc"], UTC, rtol=0, atol=1e-4 / 86400)
    expected = np.column_stack([RA, DEC, MAGS, [0.1] * 2, [0.1] * 2])
    np.testing.assert_allclose(table[["ra_deg", "dec_deg", "mag", "sigma_ra_arcsec", "sigma_dec_arcsec"]], expected)
    assert table[["observatory", "band", "sigma_assumed"]].values.tolist() == [["X05", "r", False]] * 2
    assert table["obs_id"].is_unique
    return table


@pytest.mark.parametrize("name", PARQUET)
def test_parquet_needs_no_option(tmp_path, name):
    pq.write_table(pa.table(PARQUET[name]), tmp_path / "t")
    assert_right(tmp_path / "t")


@pytest.mark.parametrize("name", TEXT)
def test_text_needs_no_option(tmp_path, name):
    pd.DataFrame(TEXT[name]).to_csv(tmp_path / "t", index=False)
    assert_right(tmp_path / "t")


@pytest.mark.parametrize("form", ["votable", "binary2", "ipac", "json", "json lines"])
def test_a_services_answer_keeps_its_19_digit_ids(tmp_path, form):
    path, table = tmp_path / "t", Table(RUBIN, units={"psfFlux": "nJy", "raErr": "deg", "midpointMjdTai": "d"})
    if form == "json":
        path.write_text(json.dumps(records(RUBIN), indent=1))
    elif form == "json lines":
        path.write_text("\n".join(map(json.dumps, records(RUBIN))))
    elif form == "binary2":
        table.write(path, format="votable", tabledata_format=form)
    else:
        table.write(path, format=form)
    assert assert_right(path)["obs_id"].tolist() == RUBIN["diaSourceId"]


def test_a_cut_off_list_of_records_is_refused(tmp_path):
    (tmp_path / "t").write_text(json.dumps(records(RUBIN))[:-1])
    with pytest.raises(InputError, match="cut off"):
        read_detections(tmp_path / "t")


def test_the_time_scale_in_adam_cores_metadata_is_honoured(tmp_path):
    later = [time | {"nanos": time["nanos"] + 37 * 10**9} for time in NANOS]
    table = pa.table(PARQUET["THOR's input"] | {"time": later}, metadata={"time.scale": "tai"})
    pq.write_table(table, tmp_path / "t")
    assert_right(tmp_path / "t")


def test_finks_files_of_rubins_alerts_are_read(shared):
    path = shared / "data/rubin-packets/fink-parquet/trails.parquet"
    sources = pq.read_table(path, columns=["diaSource"])["diaSource"].to_pylist()
    table = read_detections(path).detections
    assert table["obs_id"].tolist() == [source["diaSourceId"] for source in sources]
    assert (sources[0]["midpointMjdTai"] - table["mjd_utc"][0]) * 86400 == pytest.approx(37, abs=1e-3)
    assert table["trail_arcsec"][0] == pytest.approx(sources[0]["trailLength"])


def read(tmp_path, text, **options):
    (tmp_path / "t").write_text(text)
    return read_detections(tmp_path / "t", TableSettings(**options))


def test_a_mapping_takes_its_unit_from_the_name_and_may_not_contradict_it(tmp_path):
    text = f"tMidTai,alpha_rad,dec,stn\n{TAI[0]},1,2,X05\n"
    row = read(tmp_path, text, columns={"time": "tMidTai", "ra": "alpha_rad"}).detections.iloc[0]
    assert (row["mjd_utc"], row["ra_deg"]) == pytest.approx((UTC[0], 57.29578), abs=1e-6)
    for columns in ({"mjd_utc": "tMidTai", "ra": "alpha_rad"}, {"time": "tMidTai", "ra_deg": "alpha_rad"}):
        with pytest.raises(InputError, match="its name says"):
            read(tmp_path, text, columns=columns)
    with pytest.raises(InputError, match="barycentre"):
        read(tmp_path, text.replace("tMidTai", "BJD_TDB"), columns={"time": "BJD_TDB", "ra": "alpha_rad"})


def test_a_time_named_as_the_start_gets_half_an_exposure(tmp_path):
    table, _ = read(tmp_path, "mjd_start,ra,dec,stn,exptime\n61100.25,1,2,X05,120\n")
    assert (table["mjd_utc"][0] - 61100.25) * 86400 == pytest.approx(60, abs=1e-3)


def test_whole_days_are_refused_and_the_advice_works(tmp_path):
    with pytest.raises(InputError, match="only whole days"):
        read(tmp_path, "mjd,ra,dec,stn\n59107,1,2,X05\n59108.0,1,2,X05\n")
    assert read(tmp_path, "mjd,ra,dec,stn\n59107,1,2,X05\n", exposure_start=False).detections["mjd_utc"][0] == 59107
    assert read(tmp_path, "mjd,ra,dec,stn\n5.9107000000E+04,1,2,X05\n").detections["mjd_utc"][0] == 59107


def test_a_line_of_units_below_the_header_is_honoured(tmp_path):
    text = f"MJD\tRA\tDec\tsigma\tstn\nd (TAI)\trad\tdeg\tmas\t\n---\t---\t---\t---\t---\n{TAI[0]}\t1\t2\t50\tX05\n"
    row = read(tmp_path, text).detections.iloc[0]
    assert row[["mjd_utc", "ra_deg", "sigma_ra_arcsec"]].tolist() == pytest.approx([UTC[0], 57.29578, 0.05], abs=1e-6)


def test_an_objects_whole_history_loses_only_what_is_before_1900(tmp_path):
    early = RECORD.format("A", "045").replace("2020", "1801") + RECORD.format("C", "I41")
    for text in (early, "obsTime,ra,dec,stn\n1801-01-01T20:00Z,1,2,045\n2020-09-15T06:00Z,1,2,I41\n"):
        table, notes = read(tmp_path, text)
        assert table["mjd_utc"].tolist() == [59107.25] and "Observations from before 1900, left out: 1." in notes


def test_errors_that_only_fill_a_place_take_the_default(tmp_path):
    text = "mjd,ra,dec,stn,sigma_arcsec\n59107.1,1,2,I41,{}\n59107.2,1,2,I41,{}\n"
    assert read(tmp_path, text.format(0, 0)).detections["sigma_assumed"].tolist() == [True, True]
    assert read(tmp_path, text.format(-999, 0.1)).detections["sigma_ra_arcsec"].tolist() == [0.2, 0.1]


PSV = """# version=2022
# observatory
permID|trx|rcv|obsTime|delay|rmsDelay|frq
433|251|251|2020-09-15T06:00:00Z|150.2|1|2380
# observatory
permID|mode|stn|sys|obsTime|ra|dec|raStar|obsCenter|deprecated
433|CCD|I41||2020-09-15T06:00:00Z|1|2|||
433|CCD|I41||2020-09-15T06:10:00Z|1|2|||X
433|CCD|C51|ICRF_KM|2020-09-15T06:00:00Z|1|2|||
433|CCD|247|WGS84|2020-09-15T06:00:00Z|1|2|||
433|OCC|275|ICRF_KM|2020-09-15T06:00:00Z|||1||
433|CCD|I41||2020-09-15T06:00:00Z||||Saturn|
----- end -----
"""
RECORD = "00433         {}2020 09 15.25000 23 30 00.00 -00 30 00.0          19.5 r      {}\n"
OBS80 = "".join(RECORD.format(*each) for each in zip("RrCxSVEO", ["251"] * 2 + ["I41"] * 2 + ["C51"] * 4))
OPTICAL = "<optical><stn>{}</stn><obsTime>2020-09-15T06:00:00Z</obsTime><ra>1</ra><dec>2</dec>{}</optical>"
XML = "<ades><radar/><offset/><occultation/>{}</ades>".format(
    "".join(map(OPTICAL.format, ["I41", "I41", "C51", "247"], ["", "<deprecated>X</deprecated>", "", ""]))
)


@pytest.mark.parametrize("text", [PSV, OBS80, XML], ids=["psv", "obs80", "xml"])
def test_what_is_no_position_from_a_known_place_is_counted(tmp_path, text):
    whole = read(tmp_path, text)
    *_, last = chunks = list(read_detection_chunks(tmp_path / "t", chunk_rows=2))
    assert whole.detections["observatory"].tolist() == ["I41"] and sum(len(each.detections) for each in chunks) == 1
    for notes in (whole.notes, last.notes):
        counts = {note.split()[0]: note.split()[-1] for note in notes if "left out" in note}
        assert counts == {"Radar": "1.", "Records": "1.", "Observations": "2.", "Occultations,": "1.", "Offsets": "1."}


def test_a_file_of_a_spacecraft_alone_is_an_empty_table_that_says_why(tmp_path):
    table, notes = read(tmp_path, "mjd,ra,dec,stn\n59107.2,1,2,C51\n")
    assert len(table) == 0 and any("spacecraft" in note for note in notes)


def test_a_commented_row_among_numbered_ones_is_left_out_and_counted(tmp_path):
    table, notes = read(tmp_path, "id,mjd,ra,dec,stn\n1,59107.2,1,2,I41\n#2,59107.3,1,2,I41\n# a, b\n")
    assert table["obs_id"].tolist() == [1] and "Rows that are commented out, left out: 1." in notes


def test_a_table_reads_alike_in_one_chunk_and_in_many(tmp_path, monkeypatch):
    text = "obs_id,mjd,ra,dec,stn,remark\n" + "".join(f"{n},59107.{n},1,2,I41,\n" for n in range(1, 6))
    text += '# a comment\nx,59107.6,1,2,I41,"two\nlines"\n,59107.7,1,2,I41,\n1,59107.1,1,2,I41,\n'
    text += "obs_id,mjd,ra,dec,stn,trail_arcsec\n9,59107.9,1,2,I41,4\n"
    whole = read(tmp_path, text).detections
    assert whole["obs_id"].tolist() == [*"12345x", "row-7", "9"]
    assert whole["trail_arcsec"].isna().tolist() == [True] * 7 + [False]
    for rows in (1, 2, 3, 7):
        monkeypatch.setattr(load, "CHUNK_ROWS", rows)
        pd.testing.assert_frame_equal(read(tmp_path, text).detections, whole)
