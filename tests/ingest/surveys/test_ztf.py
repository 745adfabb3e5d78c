import math

import fastavro
import pandas as pd
import pytest

from tests.alerts import packet
from thor_stream.ingest.consumer import Cuts, load_consumer
from thor_stream.ingest.decoder import Decoder
from thor_stream.ingest.packets import Packet, now_mjd_utc
from thor_stream.ingest.settings import IngestSettings
from thor_stream.ingest.surveys.packet_writer import packets


def decode(*data, consumer=None, **settings):
    return Decoder(consumer or load_consumer(), IngestSettings(**settings)).decode(Packet("test", d) for d in data)


def row(consumer=None, include_known=False, **changes):
    return decode(packet(**changes), consumer=consumer, include_known=include_known).alerts.iloc[0]


def test_real_packets_of_every_schema_agree_with_fastavro(shared):
    paths = sorted((shared / "data/packets/good").glob("*.avro"))
    batch = decode(*(path.read_bytes() for path in paths))
    assert len(batch.alerts) == len(paths) > 20
    for path, found in zip(paths, batch.alerts.itertuples()):
        with path.open("rb") as file:
            candidate = next(fastavro.reader(file))["candidate"]
        assert found.obs_id == int(path.stem.split("_")[1])
        assert (found.ra_deg, found.dec_deg, found.mag) == (candidate["ra"], candidate["dec"], candidate["magpsf"])
        assert (found.mjd_utc + 2400000.5 - candidate["jd"]) * 86400 == pytest.approx(15, abs=1e-3)


def test_real_damaged_packets_are_refused(shared):
    batch = decode(*(path.read_bytes() for path in (shared / "data/packets/damaged").glob("*.avro")))
    assert batch.alerts.empty
    assert [refused.reason for refused in batch.refused] == ["damaged"] * 5


@pytest.mark.parametrize(("exptime", "seconds"), [(30.0, 15), (300.0, 150), (None, 15), (math.nan, 15), (-999.0, 15)])
def test_the_time_is_mid_exposure(exptime, seconds):
    assert (row(jd=2459100.75, exptime=exptime).mjd_utc - 59100.25) * 86400 == pytest.approx(seconds, abs=1e-4)


def test_ids_keep_all_64_bits():
    assert decode(packet(2**63 - 1), packet(2695378462115010013)).alerts["obs_id"].tolist() == [
        9223372036854775807,
        2695378462115010013,
    ]


def test_the_error_model_and_missing_photometry():
    assert row(sigmapsf=0.12).sigma_ra_arcsec == pytest.approx(0.091, abs=1e-6)  # 35, 84 and 91 form a right triangle.
    bare = row(sigmapsf=None, magpsf=-999.0, fid=9)
    assert bare.sigma_dec_arcsec == pytest.approx(0.14431, abs=1e-5)
    assert math.isnan(bare.mag) and math.isnan(bare.mag_err) and bare.band == ""


@pytest.mark.parametrize(
    ("changes", "cut"),
    [
        ({"isdiffpos": "1", "rb": 0.5, "ndethist": 4}, ""),
        ({"rb": None, "ssnamenr": None}, ""),
        ({"ssnamenr": ""}, ""),
        ({"isdiffpos": "0"}, "negative"),
        ({"isdiffpos": "f"}, "negative"),
        ({"rb": 0.49}, "rb"),
        ({"ndethist": 5}, "ndethist"),
        ({"ssnamenr": "2008SO196", "ssdistnr": 0.0}, "known_object"),
        ({"ssnamenr": "173P", "ssdistnr": 25.0}, "known_object"),
    ],
)
def test_cuts(changes, cut):
    assert row(**changes).cut == cut


def test_a_score_equal_to_its_threshold_passes_although_it_is_single_precision():
    strict = load_consumer().model_copy(update={"cuts": Cuts(min_rb=0.65, min_drb=0.65)})
    assert row(strict, rb=0.65, drb=0.65).cut == ""
    assert row(strict, rb=0.65, drb=0.64).cut == "drb"


def test_known_objects_can_be_let_in_and_keep_their_name():
    found = row(include_known=True, ssnamenr="401811", ssdistnr=2.0)
    assert (found.cut, found.known_name, found.known_distance_arcsec) == ("", "401811", 2.0)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"ra": math.nan}, "bad_position"),
        ({"ra": None}, "bad_position"),
        ({"ra": -1.0}, "bad_position"),
        ({"dec": math.inf}, "bad_position"),
        ({"dec": 90.001, "rb": 0.0}, "bad_position"),
        ({"jd": math.nan}, "bad_time"),
        ({"jd": 59100.25}, "bad_time"),
        ({"jd": math.inf}, "future_time"),
        ({"jd": now_mjd_utc() + 2400002.5}, "future_time"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_impossible_values_are_refused(changes, reason):
    assert [refused.reason for refused in decode(packet(**changes)).refused] == [reason]


def test_written_packets_decode_to_the_detections_that_they_were_made_from():
    given = pd.DataFrame(
        {"obs_id": [2**60 + 1], "mjd_utc": 59100.3, "ra_deg": 359.5, "dec_deg": -90.0, "mag": 20.5, "band": "g"}
    )
    found = decode(*(data for _, data in packets(given))).alerts
    pd.testing.assert_frame_equal(found[given.columns], given, check_dtype=False, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ("2003QB07", "2003 QB7"),
        ("2008SO196", "2008 SO196"),
        ("2015AB00", "2015 AB"),
        ("2014XA10", "2014 XA10"),
        ("C/2012A2", "C/2012 A2"),
        ("P/2010TO20", "P/2010 TO20"),
        ("2040P-L", "2040 P-L"),
        ("173P", "173P"),
        ("2003", "2003"),
    ],
)
def test_names_are_written_as_the_mpc_writes_them(given, name):
    assert row(ssnamenr=given, ssdistnr=0.0).known_name == name


def test_a_nights_repeats_do_not_count_against_a_slow_mover(shared):
    rows = pd.read_csv(shared / "data/hard-cases/slow-alerts.csv")
    rows["jdstarthist"] = rows.mjd_utc.groupby(rows.mjd_utc.astype(int)).transform("min") + 2400000.5
    tonight = [data for _, data in packets(rows)]
    since_last_night = [data for _, data in packets(rows.assign(jdstarthist=rows.jdstarthist - 1))]
    papers = load_consumer().model_copy(update={"cuts": Cuts(count_same_night=True)})
    batches = decode(*tonight), decode(*since_last_night), decode(*tonight, consumer=papers)
    assert [(batch.alerts.cut == "ndethist").sum() for batch in batches] == [0, 160, 160]
