import io
import json
import struct

import fastavro
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import alerts
from tests.rubin_alerts import KEY, SCHEMA, alert, bare, framed, record_type, registry
from thor_stream.errors import InputError
from thor_stream.ingest.avro import registry as registry_module
from thor_stream.ingest.avro.framing import PacketReader
from thor_stream.ingest.consumer import load_consumer, load_consumers
from thor_stream.ingest.decoder import Decoder
from thor_stream.ingest.packets import MustWait, Packet
from thor_stream.ingest.settings import IngestSettings

RECORD = alert(7, days_before=[0.1, 0.2], name="2015 AB", cutout=b"no image")


def decoder(schemas=None, kept=None, **limits):
    return Decoder(load_consumers(["rubin"], schemas and str(schemas))[0], IngestSettings(**limits), kept)


def message(obs_id=1, schema_id=1000):
    return Packet(str(obs_id), framed(alert(obs_id), schema_id))


def reasons(batch):
    return [refused.reason for refused in batch.refused]


@pytest.fixture(autouse=True)
def no_pause(monkeypatch):
    monkeypatch.setattr(registry_module, "_ASK_AGAIN_SECONDS", 0)


def test_the_three_framings_give_the_same_detection():
    packets = [
        Packet("", alerts.container([RECORD], SCHEMA)),
        Packet("", framed(RECORD)),
        Packet("", bare(RECORD), key=KEY),
    ]
    found = decoder(kept={1000: KEY}).decode(packets).alerts
    assert len(found) == 3 and found.drop_duplicates()["obs_id"].tolist() == [7]


def test_ztf_from_fink_has_its_schema_in_the_key():
    packet = Packet("", bare(alerts.alert(5), alerts.schema()), key=json.dumps(alerts.schema()).encode())
    found = Decoder(load_consumer("fink-ztf"), IngestSettings()).decode([packet, packet._replace(key=b"3.0_5.1")])
    assert found.alerts[["obs_id", "observatory"]].to_numpy().tolist() == [[5, "I41"]]
    assert reasons(found) == ["not_avro"]


def test_finks_light_ztf_packets_are_flat():
    schema = alerts.schema()["fields"][0]["type"]
    packet = Packet("", bare(alerts.alert(5)["candidate"], schema), key=json.dumps(schema).encode())
    found = Decoder(load_consumer("fink-ztf"), IngestSettings()).decode([packet]).alerts
    assert (found.obs_id[0], found.mjd_utc[0]) == (5, pytest.approx(59100.25 + 15 / 86400, abs=1e-8))


def test_a_record_must_fill_its_message_exactly():
    whole = framed(RECORD)
    batch = decoder(kept={1000: KEY}).decode(
        Packet("", data) for data in [*(whole[:n] for n in range(len(whole))), whole + b"\0"]
    )
    assert batch.alerts.empty and set(reasons(batch)) == {"damaged", "not_avro"}


def test_the_limits_hold_for_every_framing(tmp_path):
    long_key = json.dumps(SCHEMA | {"doc": "x" * 3000}).encode()
    looped = json.dumps(record_type("loop", {"next": ("null", "loop")})).encode()
    large = alert(cutout=bytes(2000))
    packets = [Packet("", framed(large)), Packet("", bare(large), key=KEY)]
    packets += [Packet("", b"\0", key=key) for key in (long_key, looped, b"{no")]
    limited = decoder(tmp_path, {1000: KEY}, max_packet_bytes=1024, max_schema_bytes=2048)
    assert reasons(limited.decode(packets)) == [
        "too_large",
        "too_large",
        "schema_too_large",
        "schema_too_deep",
        "bad_schema",
    ]
    for schema, cause in ((long_key, "max_schema_bytes"), (looped, "holds itself")):
        (tmp_path / "5.avsc").write_bytes(schema)
        with pytest.raises(MustWait, match=cause):
            limited.decode([message(schema_id=5)])


def test_a_registry_is_asked_once_and_what_it_gave_is_handed_on():
    with registry({1000: SCHEMA}) as server:
        reading = decoder(server.url)
        first, second = reading.decode([message(1), message(2)]), reading.decode([message(3)])
    assert server.asked == [("/registry/schemas/ids/1000", None)]
    assert (len(first.alerts), first.schemas, len(second.alerts), second.schemas) == (2, {1000: KEY}, 1, {})
    assert len(decoder(server.url, first.schemas).decode([message(4)]).alerts) == 1


@pytest.mark.parametrize("status", [500, 503, 401, 302])
def test_messages_wait_while_the_registry_fails(status):
    with registry({1000: SCHEMA}) as server:
        server.status, reading = status, decoder(server.url)
        with pytest.raises(MustWait, match=f"wait for schema 1000.*{status}"):
            reading.decode([message()])
        server.status = None
        assert len(reading.decode([message()]).alerts) == 1
    assert len(server.asked) == 2
    with pytest.raises(MustWait, match="refused"):
        reading.decode([message(schema_id=1101)])


def test_a_wrong_address_is_not_taken_for_a_missing_schema():
    with registry({1000: SCHEMA}) as server, pytest.raises(MustWait, match=r"404.*check the URL"):
        decoder(f"{server.url}/wrong").decode([message()])


def test_a_schemas_references_are_followed_and_kept_with_it():
    def answer(name, fields, *subjects):
        schema = {"type": "record", "name": name, "fields": [{"name": k, "type": v} for k, v in fields.items()]}
        return {"schema": json.dumps(schema), "references": [{"subject": s, "version": 2} for s in subjects]}

    source = {"diaSourceId": "long", "midpointMjdTai": "double", "ra": "double", "dec": "double", "flag": "c.flag"}
    answers = {
        1000: answer("a.alert", {"diaSource": "b.source", "flag": "c.flag"}, "b/source", "flag"),
        "subjects/b%2Fsource/versions/2": answer("b.source", source, "flag"),
        "subjects/flag/versions/2": answer("c.flag", {"is_set": "boolean"}),
    }
    packet = Packet("", b"\0" + (1000).to_bytes(4) + b"\x0e" + struct.pack("<3d", 61000.2, 10, 20) + b"\0\1")
    with registry(answers) as server:
        kept = decoder(server.url).decode([packet]).schemas
        del answers["subjects/flag/versions/2"]
        with pytest.raises(MustWait, match="404 for /subjects/flag"):
            decoder(server.url).decode([packet])
    assert decoder(kept=kept).decode([packet]).alerts[["obs_id", "dec_deg"]].values.tolist() == [[7, 20]]


def test_the_registrys_password_is_sent_and_never_shown(monkeypatch):
    with registry({}) as server:
        url = server.url.replace("//", "//me:${REGISTRY_PASSWORD}@")
        with pytest.raises(InputError, match="REGISTRY_PASSWORD"):
            decoder(url)
        monkeypatch.setenv("REGISTRY_PASSWORD", "hunter2")
        (refused,) = decoder(url).decode([message()]).refused
    assert server.asked[0][1] == "Basic bWU6aHVudGVyMg=="
    assert server.url in refused.detail and "hunter2" not in refused.detail


def test_a_few_unknown_ids_are_refused_and_many_wait(tmp_path):
    reading = decoder(tmp_path, max_unknown_schema=3)
    assert reasons(reading.decode([message(1), message(2)])) == ["unknown_schema"] * 2
    with pytest.raises(MustWait, match="is not in"):
        reading.decode([message(3), message(4)])
    (tmp_path / "1000.json").write_text(json.dumps({"schema": KEY.decode()}))
    assert len(reading.decode([message(3), message(4)]).alerts) == 2


def test_with_no_source_of_schemas_the_user_is_told_of_the_option():
    with pytest.raises(MustWait, match="--schemas"):
        decoder().decode([message()])


EDITS = st.lists(
    st.tuples(st.integers(0, 250) | st.integers(0, 1000), st.integers(0, 3), st.binary(max_size=3)), max_size=4
)


def mutated(data, edits):
    data = bytearray(data)
    for at, removed, inserted in edits:
        data[at : at + removed] = inserted
    return bytes(data)


@settings(max_examples=200)
@given(EDITS, EDITS)
def test_a_mutated_message_or_key_gives_a_detection_or_a_reason(tmp_path_factory, edits, key_edits):
    packets = [Packet("", mutated(framed(RECORD), edits)), Packet("", mutated(bare(RECORD), edits), key=KEY)]
    packets.append(Packet("", bare(RECORD), key=mutated(KEY, key_edits)))
    batch = decoder(tmp_path_factory.getbasetemp(), {1000: KEY}, include_known=True).decode(packets)
    assert len(batch.alerts) + len(batch.refused) == 3
    assert all(refused.reason and refused.detail.encode() for refused in batch.refused)
    assert batch.alerts["dec_deg"].between(-90, 90).all()
    assert batch.alerts["sigma_ra_arcsec"].between(0.02, 61).all()


LEAVES = {
    "long": st.integers(-(2**63), 2**63 - 1),
    "boolean": st.booleans(),
    "float": st.floats(allow_nan=False, width=32),
    "double": st.floats(allow_nan=False),
    "string": st.text(max_size=80),
    "bytes": st.binary(max_size=200),
}


@st.composite
def typed_values(draw, name="t", depth=0):
    """Any Avro type, and a value of it."""
    kind = draw(
        st.sampled_from([*LEAVES, "enum", "fixed", *(["array", "map", "record", "union"] * 2 if depth < 3 else [])])
    )
    if kind in LEAVES:
        return kind, draw(LEAVES[kind])
    if kind in ("enum", "fixed"):
        return {"type": kind, "name": name, "symbols": ["a", "b"], "size": 3}, "b" if kind == "enum" else b"abc"
    inner, value = draw(typed_values(name + "x", depth + 1))
    if kind == "record":
        other, other_value = draw(typed_values(name + "y", depth + 1))
        return record_type(name, {"a": inner, "b": other}), {"a": value, "b": other_value}
    if kind == "union":
        return (inner, value) if type(inner) is list else (["null", inner], draw(st.sampled_from([None, value])))
    size = draw(st.integers(0, 3))
    values = [value] * size if kind == "array" else {str(n): value for n in range(size)}
    return {"type": kind, "items": inner, "values": inner}, values


@settings(max_examples=150)
@given(typed_values(), st.sampled_from(list(LEAVES)).flatmap(lambda kind: st.tuples(st.just(kind), LEAVES[kind])))
def test_a_field_behind_any_other_is_what_fastavro_reads(before, wanted):
    schema = record_type("r", {"before": before[0], "wanted": wanted[0]})
    data = bare({"before": before[1], "wanted": wanted[1]}, schema)
    reader = PacketReader((("wanted", "wanted"),), IngestSettings())
    (found,) = reader.records(Packet("", data, key=json.dumps(schema).encode()))
    assert found.record == {"wanted": fastavro.schemaless_reader(io.BytesIO(data), schema)["wanted"]}


@pytest.mark.parametrize("length", [3, 200])
def test_a_history_of_any_length_gives_its_times_past_nullable_fields(length):
    kinds = {"a": ("null", "float"), "b": ("double", "null"), "c": ("boolean", "float"), "mjd": ("null", "double")}
    schema = record_type("r", {"history": {"type": "array", "items": record_type("s", kinds)}, "last": "long"})
    history = [{"a": n % 2 or None, "b": n % 3 or None, "c": n % 5 == 0 or 0.5, "mjd": n / 7} for n in range(length)]
    packet = Packet("", bare({"history": history, "last": 9}, schema), key=json.dumps(schema).encode())
    (found,) = PacketReader((("history.mjd", "history"), ("last", "last")), IngestSettings()).records(packet)
    assert (list(found.record["history"]), found.record["last"]) == ([n / 7 for n in range(length)], 9)


def test_array_blocks_that_give_their_size():
    schema = record_type("r", {"times": {"type": "array", "items": "double"}})
    data = (
        alerts.varint(-2)
        + alerts.varint(16)
        + struct.pack("<2d", 1, 2)
        + alerts.varint(1)
        + struct.pack("<d", 3)
        + b"\0"
    )
    reader = PacketReader((("times", "times"),), IngestSettings())
    assert next(reader.records(Packet("", data, key=json.dumps(schema).encode()))).record == {"times": [1, 2, 3]}
