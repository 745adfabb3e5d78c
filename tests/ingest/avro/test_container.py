import io
import tracemalloc
import zlib

import fastavro
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.alerts import HISTORY, alert, container, packet, raw_container, schema, varint
from thor_stream.ingest.avro.records import CACHED_SCHEMAS, layout_of
from thor_stream.ingest.consumer import load_consumer
from thor_stream.ingest.decoder import Decoder
from thor_stream.ingest.packets import Packet
from thor_stream.ingest.settings import IngestSettings

SMALL_LIMITS = IngestSettings(max_packet_bytes=2**20, max_decompressed_bytes=2**20)


def decode(data, limits=SMALL_LIMITS):
    return Decoder(load_consumer(), limits).decode([Packet("test", data)])


def reason(data, limits=SMALL_LIMITS):
    batch = decode(data, limits)
    assert batch.alerts.empty
    (refused,) = batch.refused
    return refused.reason


def encoded(record):
    buffer = io.BytesIO()
    fastavro.schemaless_writer(buffer, schema(), record)
    return buffer.getvalue()


def compressed(codec, data):
    """Blocks as Avro's specification frames them."""
    if codec == "deflate":
        return zlib.compress(data, wbits=-15)
    if codec == "snappy":
        return pa.compress(data, "snappy", asbytes=True) + zlib.crc32(data).to_bytes(4)
    if codec == "lz4":
        return len(data).to_bytes(4, "little") + pa.compress(data, "lz4_raw", asbytes=True)
    return pa.compress(data, {"zstandard": "zstd"}[codec], asbytes=True)


@pytest.mark.parametrize("codec", ["null", "deflate", "bzip2", "xz"])
@pytest.mark.parametrize("sync_interval", [1, 200, 10_000])
def test_every_record_of_every_block_is_read(codec, sync_interval):
    data = container([alert(n, ra=float(n)) for n in range(1, 8)], codec=codec, sync_interval=sync_interval)
    alerts = decode(data).alerts
    assert alerts["obs_id"].tolist() == alerts["ra_deg"].tolist() == [1, 2, 3, 4, 5, 6, 7]


@pytest.mark.parametrize("codec", ["snappy", "zstandard", "lz4"])
def test_codecs_that_fastavro_needs_extras_for(codec):
    data = raw_container(schema(), compressed(codec, encoded(alert(41)) + encoded(alert(42))), codec, count=2)
    assert decode(data).alerts["obs_id"].tolist() == [41, 42]


def test_candidate_may_come_after_arrays_and_reused_types():
    cutout = {"type": "record", "name": "cutout", "namespace": "other", "fields": [{"name": "b", "type": "bytes"}]}
    before = [HISTORY, {"name": "one", "type": cutout}, {"name": "two", "type": ["null", "other.cutout"]}]
    record = alert(7) | {"one": {"b": b"x"}, "two": {"b": b"y"}}
    assert decode(container([record], schema(before, after=()))).alerts["obs_id"].tolist() == [7]


def test_a_bad_record_does_not_take_its_neighbours_with_it():
    batch = decode(container([alert(1), alert(2, dec=91.0), alert(3)]))
    assert batch.alerts["obs_id"].tolist() == [1, 3]
    assert [(refused.record, refused.reason) for refused in batch.refused] == [(1, "bad_position")]


def test_a_packet_cut_off_anywhere_is_refused():
    whole = packet()
    decoder = Decoder(load_consumer(), SMALL_LIMITS)
    batch = decoder.decode(Packet(str(length), whole[:length]) for length in range(len(whole)))
    assert batch.alerts.empty
    assert len(batch.refused) == len(whole)


def test_what_is_no_alert_is_named_as_such():
    other = {"type": "record", "name": "other", "fields": [{"name": "x", "type": "int"}]}
    assert reason(b'{"candid": 1}') == "not_avro"
    assert reason(container([{"x": 1}], other)) == "not_an_alert"
    assert reason(raw_container("{not json", b"")) == "bad_schema"
    assert reason(raw_container(schema(), b"x", codec="rot13")) == "unknown_codec"
    assert reason(packet()[:-1] + b"?") == "damaged"


@pytest.mark.parametrize("codec", ["deflate", "snappy", "zstandard", "lz4"])
def test_a_block_that_expands_past_the_limit_is_refused_in_little_memory(codec):
    data = raw_container(schema(), compressed(codec, bytes(20 * 2**20)), codec)
    decode(packet())
    tracemalloc.start()
    try:
        assert reason(data) == "too_large"
        assert tracemalloc.get_traced_memory()[1] < 6 * 2**20
    finally:
        tracemalloc.stop()


def test_the_limit_on_expansion_covers_all_blocks_together():
    records = [alert(n) | {"history": [0.0] * 20_000} for n in range(20)]
    assert reason(container(records, codec="deflate", sync_interval=1)) == "too_large"


def test_limits_on_size_and_nesting():
    deep = "float"
    for _ in range(40):
        deep = {"type": "array", "items": deep}
    looped = {"type": "record", "name": "loop", "fields": [{"name": "next", "type": ["null", "loop"]}]}
    assert reason(container([alert() | {"history": [0.0] * 300_000}])) == "too_large"
    assert reason(raw_container(schema() | {"doc": "x" * 300_000}, b"")) == "schema_too_large"
    assert reason(raw_container(schema([{"name": "deep", "type": deep}]), b"")) == "schema_too_deep"
    assert reason(raw_container(schema([{"name": "loop", "type": looped}]), b"")) == "schema_too_deep"
    assert reason(raw_container("[" * 100_000, b"")) == "schema_too_deep"
    assert reason(raw_container(schema(), encoded(alert()), count=2**40)) == "too_large"


def test_few_bytes_cannot_unfold_into_many_values():
    nulls = {"name": "nulls", "type": {"type": "array", "items": "null"}}
    assert reason(raw_container(schema([nulls]), varint(2**60))) == "bad_schema"

    doubled = {"type": "record", "name": "r0", "fields": []}
    for level in range(1, 25):
        fields = [{"name": "a", "type": doubled}, {"name": "b", "type": f"r{level - 1}"}]
        doubled = {"type": "record", "name": f"r{level}", "fields": fields}
    assert reason(raw_container(schema([{"name": "doubled", "type": doubled}]), b"")) == "schema_too_large"

    flags = {"name": "flags", "type": {"type": "array", "items": "boolean"}}
    assert reason(raw_container(schema([flags]), varint(10**6) + bytes(10**6))) == "too_large"


def test_the_schema_cache_is_bounded():
    packets = (Packet("test", container([alert(n)], schema() | {"doc": str(n)})) for n in range(3 * CACHED_SCHEMAS))
    assert len(Decoder(load_consumer(), SMALL_LIMITS).decode(packets).alerts) == 3 * CACHED_SCHEMAS
    assert layout_of.cache_info().currsize == CACHED_SCHEMAS


VALID = [
    packet(),
    container([alert(1), alert(2)], codec="deflate"),
    container([alert(1)], schema([HISTORY], after=())),
    container([alert(1), alert(2), alert(3)]),
]
# Counted from the end, so that small numbers fall in the data and large ones in the schema.
EDITS = st.lists(st.tuples(st.integers(0, 120) | st.integers(0, 1000), st.integers(0, 3), st.binary(max_size=3)))


@settings(max_examples=500)
@given(st.sampled_from(VALID), EDITS, st.booleans())
def test_a_mutated_packet_gives_a_detection_or_a_reason(valid, edits, keep_length):
    data = bytearray(valid)
    for back, removed, inserted in edits[:4]:
        at = max(len(data) - back, 0)
        data[at : at + (len(inserted) if keep_length else removed)] = inserted
    batch = decode(bytes(data))
    assert len(batch.alerts) + len(batch.refused) >= 1
    assert all(refused.reason and refused.detail.encode() for refused in batch.refused)
    assert batch.alerts["dec_deg"].between(-90, 90).all()
    assert batch.alerts["ra_deg"].between(0, 360, inclusive="left").all()
    assert (batch.alerts["sigma_ra_arcsec"] > 0).all()
