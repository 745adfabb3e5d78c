import gzip
import io
import math

import fastavro
import numpy as np
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import alerts
from thor_stream.ingest.consumer import load_consumer
from thor_stream.ingest.decoder import Decoder
from thor_stream.ingest.packets import Packet
from thor_stream.ingest.settings import IngestSettings
from thor_stream.ingest.surveys import rubin, ztf

SCHEMA = alerts.schema(after=[alerts.HISTORY, {"name": "cutoutDifference", "type": "bytes"}])


def greys(stamp):
    return np.frombuffer(stamp, np.uint8, 41 * 41).reshape(41, 41).astype(float)


def brightest(stamp):
    """Pixels east and north of the centre."""
    row, column = np.unravel_index(greys(stamp).argmax(), (41, 41))
    return 20 - column, 20 - row


def fits_with_a_source(shape, row, column, header=None):
    image = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    image[row, column] = 30
    file = io.BytesIO()
    fits.PrimaryHDU(image, header).writeto(file)
    return file.getvalue()


CUTOUT = gzip.compress(fits_with_a_source((63, 63), 31, 31))


def decode(packet, **settings):
    return Decoder(load_consumer(), IngestSettings(**settings)).decode([Packet("test", packet)]).alerts


def with_cutout(cutout):
    return alerts.container([alerts.alert(7) | {"cutoutDifference": cutout}], SCHEMA)


def test_real_asteroids_lie_at_the_centre_of_their_stamps(shared):
    for path in (shared / "data/packets/asteroids").iterdir():
        record = next(fastavro.reader(io.BytesIO(path.read_bytes())))
        stamp = greys(ztf.stamp({"cutout": record["cutoutDifference"]["stampData"]}))
        assert stamp[19:22, 19:22].mean() > np.median(stamp) + 25


def test_in_ztfs_real_templates_the_nearest_star_lies_where_its_coordinates_say(shared):
    contrasts = []
    for path in (shared / "data/packets/asteroids").iterdir():
        record = next(fastavro.reader(io.BytesIO(path.read_bytes())))
        source = record["candidate"]
        if 3 < source["distnr"] < 19:
            east = round((source["ranr"] - source["ra"]) * 3600 * math.cos(math.radians(source["dec"])) / 1.012)
            north = round((source["decnr"] - source["dec"]) * 3600 / 1.012)
            stamp = greys(ztf.stamp({"cutout": record["cutoutTemplate"]["stampData"]}))
            contrasts.append([stamp[20 - up * north, 20 - left * east] for up in (1, -1) for left in (1, -1)])
    as_shown, *mirrored = np.median(contrasts, axis=0)
    assert len(contrasts) > 8 and as_shown > max(mirrored) + 30


@pytest.mark.parametrize(("xpos", "column"), [(9.0, 8), (3064.0, 31)])
def test_a_ztf_cutout_that_the_detectors_edge_cuts_short_stays_centred(xpos, column):
    assert brightest(ztf.stamp({"cutout": fits_with_a_source((63, 40), 31, column), "xpos": xpos})) == (0, 0)


@pytest.mark.parametrize("degrees", [0, 90, 200, 305])
@pytest.mark.parametrize("mirror", [1, -1])
def test_a_rubin_stamp_is_north_up_and_east_left_by_astropys_wcs(degrees, mirror):
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    wcs = WCS(naxis=2)
    wcs.wcs.crpix, wcs.wcs.pc = [15.4, 15.6], np.array([[mirror * cos, -sin], [mirror * sin, cos]]) * 0.2 / 3600
    column, row = np.round(wcs.wcs_world2pix([[1.6 / 3600, 0.8 / 3600]], 0)[0]).astype(int)
    cutout = fits_with_a_source((30, 30), slice(row, row + 2), column, wcs.to_header())
    assert brightest(rubin.stamp({"cutout": cutout})) == pytest.approx((8, 4), abs=2)


def test_real_trails_lie_at_rubins_own_position_angles(shared):
    rows = pq.read_table(shared / "data/rubin-packets/fink-parquet/trails.parquet").to_pylist()
    north, east = 20 - np.indices((41, 41))
    differences = []
    for row in rows:
        weights = np.clip(greys(rubin.stamp({"cutout": row["cutoutDifference"]})) - 130, 0, None)
        moments = weights * (north + 1j * east) ** 2
        if weights.sum() > 2000 and abs(moments.sum()) > 0.3 * abs(moments).sum():  # bright and plainly elongated
            angle = math.degrees(np.angle(moments.sum())) / 2
            differences.append(abs((angle - row["diaSource"]["trailAngle"] + 90) % 180 - 90))
    assert len(differences) >= 3 and max(differences) < 5


def test_a_stamp_gives_its_width_on_the_sky(shared):
    for row in pq.read_table(shared / "data/rubin-packets/fink-parquet/trails.parquet").to_pylist():
        side = max(fits.getdata(io.BytesIO(row["cutoutDifference"])).shape)
        stamp = rubin.stamp({"cutout": row["cutoutDifference"]})
        assert np.frombuffer(stamp[-4:], "<f4")[0] == pytest.approx(0.2 * max(side, 41), rel=0.01)
    assert np.frombuffer(decode(with_cutout(CUTOUT)).stamp[0][-4:], "<f4")[0] == pytest.approx(41.5, abs=0.1)


def test_a_setting_turns_stamps_off():
    assert brightest(decode(with_cutout(CUTOUT)).stamp[0]) == (0, 0)
    assert decode(with_cutout(CUTOUT), stamps=False).stamp[0] is None


@settings(max_examples=60)
@given(st.integers(0, 600) | st.integers(0, 20_000), st.integers(0, 20_000), st.binary(max_size=8), st.booleans())
def test_a_damaged_cutout_never_costs_its_detection(at, removed, inserted, is_zipped):
    whole = CUTOUT if is_zipped else gzip.decompress(CUTOUT)
    found = decode(with_cutout(whole[:at] + inserted + whole[at + removed :]))
    assert found.obs_id.tolist() == [7] and len(found.stamp[0] or bytes(1685)) == 1685


def test_nor_does_a_cutout_of_an_impossible_length_or_one_that_expands_without_end():
    packet = with_cutout(b"x" * 50)
    assert decode(packet.replace(alerts.varint(50) + b"xxx", alerts.varint(63) + b"xxx")).obs_id.tolist() == [7]
    assert decode(with_cutout(gzip.compress(bytes(2**25), 1))).stamp.tolist() == [None]
