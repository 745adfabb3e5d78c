"""Rubin's alerts, and several streams, through the commands that read files."""

import io
import sqlite3
from functools import cache
from pathlib import Path

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image

from tests.alerts import packet, write_tarball
from tests.commands_in_process import command
from tests.rubin_alerts import KEY, SCHEMA, alert, alerts_of, bare, framed, registry
from tests.running import status
from thor_stream.errors import InputError
from thor_stream.ingest.consumer import load_consumer, load_consumers
from thor_stream.ingest.kafka.settings import KafkaSettings
from thor_stream.ingest.packets import MustWait, Packet
from thor_stream.ingest.surveys.packet_writer import write_tarballs
from thor_stream.ingest.tarballs import DamagedFileError
from thor_stream.service.intake import Intake, retry_quarantined
from thor_stream.service.settings import load_settings
from thor_stream.simulation.alerts import with_cutouts
from thor_stream.simulation.score import score, score_jointly
from thor_stream.simulation.survey import Survey, simulate
from thor_stream.store import detections, orbits, stamps, tiles
from thor_stream.store.database import open_store, own_store
from thor_stream.store.stream import counts, quarantine, streams


@cache
def survey(*sites):
    return simulate(
        Survey({"main-belt": 15}, nights=(0, 2, 5, 7), sites=sites, false_per_deg2=0.1, first_night=61100 - 400)
    )


@pytest.fixture
def path(tmp_path):
    return tmp_path / "store.sqlite"


@pytest.fixture
def store(path):
    with own_store(path, "test") as store:
        yield store


def add(store, stream, *packets):
    intake = Intake(store, load_consumer(stream) if isinstance(stream, str) else stream, load_settings())
    intake.remember_consumer()
    return intake.add_packets(packets)


def from_fink(obs_id, **changes):
    return Packet(f"fink:{obs_id}", bare(alert(obs_id, **changes)), key=KEY)


def by_stream(store):
    return {row["stream"]: (row["observatory"], row["accepted"], row["duplicates"]) for row in counts.by_stream(store)}


def test_objects_with_two_nights_of_each_survey_are_found_and_keep_their_stamps(tmp_path, path):
    simulation = survey("I41", "X05")
    rows = with_cutouts(simulation)
    write_tarballs(rows[rows.observatory == "I41"], tmp_path / "in")
    messages = {f"{n}.avro": framed(record) for n, record in enumerate(alerts_of(rows[rows.observatory == "X05"]))}
    write_tarball(tmp_path / "in/rubin.tar.gz", messages)
    with registry({1000: SCHEMA}) as server:
        both = ("--consumer", "ztf-public", "--consumer", "rubin", "--schemas", server.url)
        command("replay", tmp_path / "in", "--store", path, "--workers", 1, *both)
    with own_store(path, "test") as store:
        linkages = orbits.read_linkages(store)
        jointly = score_jointly(simulation, linkages)
        assert jointly["found"] == jointly["findable"] >= 10
        sizes = rows.observatory.value_counts()
        assert by_stream(store) == {"ztf-public": ("I41", sizes["I41"], 0), "rubin": ("X05", sizes["X05"], 0)}
        assert streams.read_schemas(store, "rubin") == {1000: KEY}

        ztf_ids = set(rows.obs_id[rows.observatory == "I41"])
        assert set(stamps.read_stamps(store, rows.obs_id)) == ztf_ids
        detections.expire(store, 70000)
        kept = stamps.read_stamps(store, rows.obs_id)
        assert set(kept) == ztf_ids & set(linkages.obs_id) != ztf_ids
        assert Image.open(io.BytesIO(kept.popitem()[1])).size == (41, 41)


def test_a_folder_of_finks_avro_and_parquet_is_swept_with_its_cuts(tmp_path, path, caplog):
    simulation = survey("X05")
    records = [*alerts_of(simulation.detections), alert(-1, isDipole=True), alert(-2, days_before=[1, 2])]
    records = [record | {"cutoutDifference": bytes(20_000)} for record in records]
    folder = tmp_path / "download"
    (folder / "year=2025").mkdir(parents=True)
    with (folder / "large.avro").open("wb") as file:
        fastavro.writer(file, SCHEMA, records[::2])
    pq.write_table(pa.Table.from_pylist(records[1::2]), folder / "year=2025/part-0.parquet")
    (folder / "notes.txt").write_text("mine")
    (tmp_path / "small.toml").write_text("[ingest]\nmax_packet_bytes = 100_000")
    with pytest.raises(InputError, match="--consumer fink-rubin"):
        command("sweep", folder, "--store", path)
    for _ in range(2):
        command("sweep", folder, "--store", path, "--consumer", "fink-rubin", "--config", tmp_path / "small.toml")
    facts = status(path)
    assert (facts["alerts_seen"], facts["filtered_by_reason"]) == (len(records), {"isDipole": 1, "nDiaSources": 1})
    assert "notes.txt" in caplog.text
    with open_store(path) as store:
        assert score(simulation, orbits.read_linkages(store))["completeness"] == 1


@pytest.mark.parametrize("name", ["fink-avro/transfer_v10_0.avro", "fink-parquet/trails.parquet"])
def test_a_download_that_was_cut_short_is_named(shared, tmp_path, path, name):
    whole = shared / "data/rubin-packets" / name
    (tmp_path / whole.name).write_bytes(whole.read_bytes()[:-50_000])
    with pytest.raises(DamagedFileError, match=whole.name):
        command("sweep", tmp_path / whole.name, "--store", path, "--consumer", "fink-rubin")
    assert status(path)["alerts_seen"] == (6 if whole.suffix == ".avro" else 0)


def test_two_surveys_may_use_one_id_but_two_brokers_of_one_survey_do_not_double_it(store):
    for _ in range(2):
        add(store, "ztf-public", ("a", packet(5)), ("b", packet(0)), ("c", packet(9, rb=0.0)))
        add(store, "fink-rubin", from_fink(5), from_fink(0), from_fink(3), from_fink(9, reliability=0.0))
    add(store, "rubin", from_fink(5))
    assert by_stream(store) == {"ztf-public": ("I41", 2, 3), "fink-rubin": ("X05", 3, 4), "rubin": ("X05", 0, 1)}
    held = store.execute("SELECT observatory, obs_id FROM detections ORDER BY 1, 2").fetchall()
    assert held[:2] == [("I41", 0), ("I41", 5)]
    assert len(held) == 5 and {("X05", -5), ("X05", 3)} < set(held)


def test_the_pool_has_each_trail_and_knows_which_errors_were_stated(store):
    add(store, "fink-rubin", from_fink(1, trailLength=8.0), from_fink(2, raErr=None))
    pool = tiles.read_pool(store, 0, 70000).detections.set_index("obs_id")
    assert pool.trail_arcsec.dropna().to_dict() == {1: 8.0}
    assert pool.sigma_assumed.to_dict() == {1: False, 2: False}


def test_a_store_of_release_1_gains_a_second_stream(path):
    with sqlite3.connect(path) as connection:
        connection.executescript((Path(__file__).parents[1] / "store/release_1.sql").read_text())
    connection.close()
    with own_store(path, "test") as store:
        before, linkages = counts.totals(store), orbits.read_linkages(store)
        taken, mjd_utc = int(linkages.obs_id[0]), float(linkages.mjd_utc.max())
        add(store, "fink-rubin", from_fink(taken, midpointMjdTai=mjd_utc))
        assert by_stream(store) == {
            "ztf-public": ("I41", before["accepted"], before["duplicates"]),
            "fink-rubin": ("X05", 1, 0),
        }
        assert [stream["name"] for stream in streams.read_streams(store)] == ["ztf-public", "fink-rubin"]
        assert store.get_meta("consumer")["name"] == "ztf-public"
        assert orbits.read_linkages(store).equals(linkages)


def test_a_replay_waits_for_the_registry_and_loses_nothing(tmp_path, path):
    (tmp_path / "1.message").write_bytes(framed(alert()))
    with registry({1000: SCHEMA}) as server:
        arguments = ("replay", tmp_path / "1.message", "--store", path, "--consumer", "rubin", "--schemas", server.url)
        server.status = 503
        with pytest.raises(MustWait, match="503"):
            command(*arguments)
        server.status = None
        command(*arguments)
    assert (status(path)["alerts_seen"], status(path)["accepted"]) == (1, 1)


def test_what_was_quarantined_for_want_of_a_schema_is_taken_in_with_it(store, tmp_path):
    (stream,) = load_consumers(["rubin"], str(tmp_path))
    add(store, stream, ("a", framed(alert(1))), ("b", framed(alert(2), 77)))
    (tmp_path / "1000.avsc").write_bytes(KEY)
    add(store, stream, ("c", framed(alert(3))))
    assert counts.totals(store) == {"alerts_seen": 3, "accepted": 2, "filtered": 0, "duplicates": 0, "quarantined": 1}


def test_a_replay_with_the_right_schemas_takes_in_what_the_last_quarantined(tmp_path, path):
    (tmp_path / "1.message").write_bytes(framed(alert()))
    arguments = ("replay", tmp_path / "1.message", "--store", path, "--consumer", "rubin", "--schemas", tmp_path)
    command(*arguments)
    assert status(path)["quarantined"] == 1
    (tmp_path / "1000.avsc").write_bytes(KEY)
    command(*arguments)
    assert (status(path)["alerts_seen"], status(path)["accepted"], status(path)["quarantined"]) == (1, 1, 0)


def test_a_retry_uses_each_packets_own_stream_and_key(store):
    strict = load_settings(None, {"ingest.max_packet_bytes": 1024})
    add(store, "ztf-public", ("a", b"junk"))
    intake = Intake(store, load_consumer("fink-rubin"), strict)
    intake.remember_consumer()
    intake.add_packets([from_fink(1, cutout=bytes(2000))])
    assert retry_quarantined(store, None, None, load_settings()).count("accepted") == 1
    assert by_stream(store)["fink-rubin"] == ("X05", 1, 0) and quarantine.released(store) == 1


def test_a_streams_brokers_get_only_its_own_credentials_and_the_store_gets_none(store, tmp_path):
    common = KafkaSettings(group_id="ours", client={"sasl.password": "common"})
    lines = (
        'extends = "rubin"\nregistry.url = "http://me:secret@127.0.0.1:1"\n[kafka]\nbootstrap_servers = "127.0.0.1:2"\n'
    )
    (tmp_path / "open.toml").write_text(lines)
    (tmp_path / "closed.toml").write_text(lines + 'client.sasl.password = "secret"')
    opened, closed = (load_consumer(tmp_path / name) for name in ("open.toml", "closed.toml"))
    assert load_consumer("rubin").kafka_settings(common) == common
    assert (opened.kafka_settings(common).client, opened.kafka_settings(common).group_id) == ({}, "ours")
    assert closed.kafka_settings(common).client == {"sasl.password": "secret"}
    add(store, closed)
    assert "secret" not in repr(closed) + "".join(store.connection.iterdump())
