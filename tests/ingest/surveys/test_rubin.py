import io
import math

import fastavro
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy.optimize import newton
from scipy.spatial.transform import Rotation

from tests.alerts import container, packet
from tests.rubin_alerts import (
    KEY,
    MJD_TAI,
    NAME,
    SOURCE,
    alert,
    bare,
    framed,
    official_schema,
    official_schemas,
    record_type,
    source,
)
from thor_stream.astro.ephemeris import sky_positions
from thor_stream.ingest.consumer import load_consumer, load_consumers
from thor_stream.ingest.decoder import Decoder
from thor_stream.ingest.packets import Packet
from thor_stream.ingest.settings import IngestSettings
from thor_stream.ingest.sources import find_sources
from thor_stream.ingest.tables.load import read_detections


def decode(packets, consumer="fink-rubin", **settings):
    stream = load_consumer(consumer) if isinstance(consumer, str) else consumer
    return Decoder(stream, IngestSettings(**settings)).decode(packets)


def row(consumer="fink-rubin", **changes):
    return decode([Packet("test", bare(alert(**changes)), key=KEY)], consumer).alerts.iloc[0]


def decode_files(paths, stream):
    packets = [packet for found in find_sources(paths, [stream]) for packet in found.packets(2**24)]
    batch = decode(packets, stream, include_known=True)
    assert not batch.refused
    return batch.alerts.set_index("obs_id")


def read_whole(path):
    if path.suffix == ".parquet":
        return pq.read_table(path).to_pylist()
    if path.suffix == ".avro":
        return list(fastavro.reader(io.BytesIO(path.read_bytes())))
    data = path.read_bytes()
    return [fastavro.schemaless_reader(io.BytesIO(data[5:]), official_schema(int.from_bytes(data[1:5])))]


@pytest.mark.parametrize(("folder", "count"), [("wire", 5), ("fink-avro", 10), ("fink-parquet", 40)])
def test_real_alerts_decode_to_what_the_whole_records_hold(shared, folder, count):
    folder = shared / "data/rubin-packets" / folder
    (stream,) = (
        load_consumers(["rubin"], str(official_schemas())) if folder.name == "wire" else [load_consumer("fink-rubin")]
    )
    found = decode_files([folder], stream)
    records = [record for path in folder.iterdir() for record in read_whole(path)]
    assert len(found) == len(records) == count
    for record in records:
        given = record["diaSource"]
        ours = found.loc[[given["diaSourceId"]]].iloc[0]
        assert (ours.ra_deg, ours.dec_deg, ours.band) == (given["ra"], given["dec"], given["band"])
        assert (given["midpointMjdTai"] - ours.mjd_utc) * 86400 == pytest.approx(37, abs=1e-5)
        assert ours.sigma_dec_arcsec == pytest.approx(math.hypot(0.02, given["decErr"] * 3600))
        assert ours.trail_arcsec == pytest.approx(given["trailLength"] or math.nan, nan_ok=True)
        assert ours.known_name == (record.get("mpc_orbits") or {}).get(NAME)
        assert (ours.cut == "negative") == (given["psfFlux"] < 0 or bool(given["isNegative"]))
        assert (ours.stamp is None) == bool(ours.cut)
        if given["psfFlux"] > 0:
            is_trail = (given["trailLength"] or 0) >= 2 and given["trailFlux"] > given["psfFlux"]
            flux = given["trailFlux" if is_trail else "psfFlux"]
            assert 10 ** (-0.4 * ours.mag) * 3631e9 == pytest.approx(flux, rel=1e-4)
        earlier = [
            old for old in record["prvDiaSources"] or [] if old["midpointMjdTai"] < given["midpointMjdTai"] - 0.5
        ]
        assert ours.cut or len(earlier) < 2


def state_of(orbit):
    """From the MPC's cometary elements, by the textbook."""
    gm, e = 0.01720209895**2, orbit["e"]
    a = orbit["q"] / (1 - e)
    motion = math.sqrt(gm / a**3)
    mean = motion * (orbit["epoch_mjd"] - orbit["peri_time"])
    anomaly = newton(lambda value: value - e * math.sin(value) - mean, mean, tol=1e-14)
    cos, sin, b = math.cos(anomaly), math.sin(anomaly), a * math.sqrt(1 - e * e)
    rate = motion / (1 - e * cos)
    turn = Rotation.from_euler("ZXZ", [orbit["node"], orbit["i"], orbit["argperi"]], degrees=True)
    return turn.apply([[a * (cos - e), b * sin, 0], [-a * sin * rate, b * cos * rate, 0]]).ravel()


def test_known_asteroids_meet_the_ephemerides_of_their_own_orbits(shared):
    folder = shared / "data/rubin-packets/fink-parquet"
    found = decode_files([folder], load_consumer("fink-rubin"))
    records = [record for path in folder.iterdir() for record in read_whole(path)]
    orbits = {record["diaSourceId"]: record["mpc_orbits"] for record in records if record["diaSource"]["ssObjectId"]}
    found = found.loc[list(orbits)]
    states = np.array([state_of(orbit) for orbit in orbits.values()])
    epochs = np.array([orbit["epoch_mjd"] for orbit in orbits.values()])

    def median_arcsec(mjd):
        ra_deg, dec_deg = sky_positions(states, epochs, mjd.to_numpy(), "X05")
        east = ((ra_deg - found.ra_deg + 180) % 360 - 180) * np.cos(np.radians(dec_deg))
        return np.median(np.hypot(east, dec_deg - found.dec_deg)) * 3600

    assert len(found) >= 15
    assert median_arcsec(found.mjd_utc) < 0.1 < median_arcsec(found.mjd_utc + 37 / 86400)


def test_a_field_added_in_mid_record_is_stepped_over(shared):
    (record,) = read_whole(shared / "data/rubin-packets/wire/170239611403501631.message")
    record["diaSource"]["exposureTime"] = 30.0
    (stream,) = load_consumers(["rubin"], str(official_schemas()))
    messages = [Packet("test", framed(record, version, official_schema(version))) for version in (1000, 1100, 1101)]
    found = decode(messages, stream).alerts
    assert len(found) == 3 and len(found.drop_duplicates()) == 1


def test_units_and_the_floor():
    found = row(obs_id=2**60 + 1)
    assert (found.obs_id, found.observatory, found.band) == (2**60 + 1, "X05", "z")
    assert (found.sigma_ra_arcsec, found.sigma_dec_arcsec) == pytest.approx((0.025, 0.052))  # 15, 20, 25 and 48, 20, 52
    assert (found.mag, found.mag_err) == pytest.approx((22.5, 0.10857), abs=1e-4)


def test_the_second_cosine_of_2025_is_taken_out():
    assert row(midpointMjdTai=61040.2, raErr=0.0075 / 3600).sigma_ra_arcsec == pytest.approx(0.025)


def test_a_null_error_is_modelled_on_the_flux():
    assert row(raErr=None, decErr=math.nan).sigma_dec_arcsec == pytest.approx(math.hypot(0.02, 0.0651), abs=1e-4)


@pytest.mark.parametrize(
    ("changes", "cut"),
    [
        ({"reliability": 0.5, "isDipole": False, "ssObjectId": 0, "days_before": [3]}, ""),
        ({"reliability": None, "psfFlux": None}, ""),
        ({"isNegative": True}, "negative"),
        ({"isNegative": False, "psfFlux": -5.0}, "negative"),
        ({"reliability": 0.4}, "reliability"),
        ({"days_before": [1, 3]}, "nDiaSources"),
        ({"days_before": [0.01, 0.02, 0.1, 0.3, 3]}, ""),
        ({"isDipole": True}, "isDipole"),
        ({"pixelFlags_streak": True}, "pixelFlags_streak"),
        ({"ssObjectId": 1}, "known_object"),
    ],
)
def test_cuts(changes, cut):
    assert row(**changes).cut == cut


def test_without_its_object_an_alerts_history_is_counted_unless_it_is_a_known_movers():
    records = [alert(days_before=[1, 2], name=name) | {"diaObject": None} for name in (None, "2015 AB")]
    found = decode([Packet("test", bare(record), key=KEY) for record in records], include_known=True).alerts
    assert found.cut.tolist() == ["nDiaSources", ""]


def test_a_nights_repeats_can_be_counted():
    stream = load_consumer("fink-rubin")
    strict = stream.model_copy(update={"cuts": stream.cuts.model_copy(update={"count_same_night": True})})
    assert row(strict, days_before=[0.01, 0.02]).cut == "nDiaSources"


def test_a_known_object_is_named_by_its_orbit_or_else_by_its_id():
    assert row(ssObjectId=21163611746022476).known_name == "2001 XL184"  # as a real alert has it
    assert row(ssObjectId=5, name="2015 AB").known_name == "2015 AB"


def test_light_packets_are_flat_and_have_no_errors():
    names = ("diaSourceId", "midpointMjdTai", "ra", "dec", "psfFlux", "psfFluxErr", "band", "reliability")
    schema = record_type("light", {name: SOURCE[name] for name in names})
    found = decode([Packet("test", container([source(7), source(8, reliability=0.1)], schema))]).alerts
    assert found[["obs_id", "cut"]].to_numpy().tolist() == [[7, ""], [8, "reliability"]]
    assert 0.06 < found.sigma_ra_arcsec[0] < 0.08


def test_a_light_static_packet_of_a_known_object_stays_out_of_the_pool():
    fields = {name: SOURCE[name] for name in ("diaSourceId", "midpointMjdTai", "ra", "dec")}
    schema = record_type("light", fields | {"pred": record_type("pred", {"is_sso": ("boolean", "null")})})
    records = [source(n) | {"pred": {"is_sso": is_sso}} for n, is_sso in enumerate([True, False, None])]
    assert decode([Packet("test", container(records, schema))]).alerts.cut.tolist() == ["known_object", "", ""]


def test_babamuls_time_is_already_mid_exposure_utc_and_it_is_never_taken_for_ztf():
    band = ("null", {"type": "enum", "name": "band", "symbols": list("grizyu")})
    extra = {"jd": "double", "magpsf": "float", "ndethist": "int", "jdstarthist": "double", "band": band}
    schema = record_type("babamul", {"candid": "long", "candidate": record_type("candidate", SOURCE | extra)})
    jd = MJD_TAI - 37 / 86400 + 2400000.5
    usual = {"jd": jd, "magpsf": 22.5, "ndethist": 3, "jdstarthist": jd - 0.1}
    candidates = [source(1, **usual), source(2, **usual | {"jdstarthist": jd - 1})]
    packets = [Packet("test", container([{"candid": 0, "candidate": candidate}], schema)) for candidate in candidates]
    found = decode(packets, "babamul").alerts
    pd.testing.assert_series_equal(found.iloc[0], row(), rtol=0, atol=1e-9)
    assert found.cut[1] == "nDiaSources"
    assert {refused.reason for refused in decode(packets, "ztf-public").refused} == {"not_an_alert"}
    assert decode([Packet("test", packet())], "babamul").refused[0].reason == "not_an_alert"


@pytest.mark.parametrize("itself", [[], [0.0]], ids=["without", "with itself"])
@pytest.mark.parametrize(("ages", "cut"), [([0.02, 0.04], ""), ([0.02, 0.04, 3.0], ""), ([1.0, 3.0], "nDiaSources")])
def test_babamul_keeps_a_slow_movers_third_detection_of_a_night(ages, cut, itself):
    history = {"type": "array", "items": record_type("photometry", {"jd": "double"})}
    candidate = record_type("candidate", SOURCE | {"jd": "double", "ndethist": "int"})
    schema = record_type("babamul", {"candidate": candidate})
    schema["fields"].append({"name": "prv_candidates", "type": history})
    jd = MJD_TAI - 37 / 86400 + 2400000.5
    alert = {
        "candidate": source(1, jd=jd, ndethist=1 + len(ages)),
        "prv_candidates": [{"jd": jd - age} for age in ages + itself],
    }
    assert decode([Packet("test", container([alert], schema))], "babamul").alerts.cut.tolist() == [cut]


def test_a_trails_magnitude_is_of_all_its_light_in_the_stream_and_in_a_table(shared):
    path = shared / "data/rubin-packets/fink-parquet/trails.parquet"
    (source,) = find_sources([path], [load_consumer("fink-rubin")])
    for found in (decode(source.packets(2**24), "fink-rubin").alerts, read_detections(path).detections):
        assert found.mag[[0, 6]].tolist() == pytest.approx([21.15, 18.72], abs=0.005)  # a point, and a trail
        assert found.mag_err[6] == pytest.approx(0.0081, abs=1e-4)
