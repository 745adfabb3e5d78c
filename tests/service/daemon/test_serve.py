"""The daemon, through a real broker. Whatever befalls it, it must end with the orbits of an undisturbed replay."""

import json
import random
import re
import resource
import signal
import time
from collections import Counter
from pathlib import Path

import pytest
from confluent_kafka import TopicPartition

from tests.commands_in_process import command
from tests.mock_cluster import RestartingBroker
from tests.running import NIGHTS, detections_of, replay_into, status, survey, wait_for
from tests.serving import assert_as_replayed, child, client, get, messages_of, read_events, send, send_night, serve
from thor_stream.ingest.kafka.settings import KafkaSettings
from thor_stream.ingest.surveys.packet_writer import write_tarballs
from thor_stream.service.publish import Publisher
from thor_stream.store import orbits
from thor_stream.store.database import open_store


def test_an_uneven_backlog_with_duplicates_and_garbage(path, broker, tmp_path):
    send(broker, messages_of(*NIGHTS[3:]), partition=0)
    send(broker, [b"", None, b"Obj\x01 not really", *messages_of(2)[:7], *messages_of(2, 4)], partition=1)
    send(broker, messages_of(0), partition=2)
    with serve(path, broker, "--topic", "alerts", "--until-idle", 0.5, "--report", tmp_path / "report") as running:
        assert running.finish() == 0
    assert_as_replayed(path, duplicates=7, quarantined=3)
    assert (tmp_path / "report/index.html").is_file()
    assert "alerts[1]@2" in command("quarantine", "list", "--store", path)

    consumer = client(broker)
    mirrored = consumer.committed([TopicPartition("alerts", partition) for partition in range(3)], timeout=60)
    consumer.close()
    assert sum(partition.offset for partition in mirrored) == status(path)["alerts_seen"]


def test_sigkill_at_random_moments_loses_nothing_and_repeats_nothing(path, broker):
    chance = random.Random(7)
    options = ("--topic", "alerts", "--events-topic", "events")
    waiting = messages_of(*NIGHTS)
    chance.shuffle(waiting)
    publisher = Publisher(KafkaSettings(bootstrap_servers=broker.address), partitions=3)
    publisher.open("alerts")
    for _ in range(2):  # in ingest
        with serve(path, broker, *options, settle=3600) as running:
            running.wait_for_line("Connected")
            for _ in range(chance.randrange(60, 120)):
                publisher.send("alerts", waiting.pop())
                time.sleep(0.01)
    publisher.flush()
    send(broker, waiting)
    for line in ("Night 2020-09-12: linking", "Night 2020-09-17: linking"):
        with serve(path, broker, *options) as running:
            running.wait_for(lambda line=line, running=running: line in running.log or status(path)["runs"] > 4)
            time.sleep(chance.uniform(0, 0.2))
    with serve(path, broker, *options, "--until-idle", 0.5) as running:
        assert running.finish() == 0
    assert_as_replayed(path)

    events = {event["event_id"]: event for event in read_events(broker)}
    assert sorted(events) == list(range(1, len(events) + 1))
    with open_store(path) as store:
        linkages = orbits.read_linkages(store)
    events = {number: event for number, event in events.items() if event["kind"] != "lead"}
    told = {(event["orbit_id"], int(obs_id)) for event in events.values() for obs_id in event["obs_ids"]}
    assert told >= set(zip(linkages["orbit_id"], linkages["obs_id"]))
    kinds = Counter(event["kind"] for event in events.values())
    assert kinds["created"] - kinds["merged"] - kinds["withdrawn"] == status(path)["orbits"]
    assert kinds["extended"] > 0


def test_a_replayed_store_carries_on_through_a_late_broker_rollover_and_a_restart(path, tmp_path):
    replay_into(path, write_tarballs(detections_of(0, 2, 4), tmp_path))
    broker = RestartingBroker()
    try:
        with serve(path, broker, settle=3600, stuck=2) as running:
            running.wait_for(lambda: "No answer from the broker" in get(path, "/health")[1])
            assert get(path, "/health")[0] == 503
            broker.start()
            running.wait_for(lambda: get(path, "/health")[0] == 200)

            send_night(broker, 6)
            real = detections_of(6).merge(survey().labels).query("label != ''")
            running.wait_for(lambda: status(path)["provisional"] >= 0.8 * len(real))
            assert status(path)["runs"] == 3

            running.wait_for(lambda: status(path)["accepted"] == len(detections_of(0, 2, 4, 6)))
            broker.stop()
            broker.start()
            for night in (6, 9, 16):
                send_night(broker, night)
            running.wait_for(lambda: status(path)["alerts_seen"] == len(survey().detections) + len(detections_of(6)))
            command("run-now", "--store", path)
            running.wait_for(lambda: status(path)["runs"] == len(NIGHTS))
            assert_as_replayed(path, duplicates=len(detections_of(6)))
            assert (status(path)["provisional"], status(path)["gaps"]) == (0, 4)
            assert "GAP in ztf_20200914_programid1[0] (recreated)" in running.log

            metrics = get(path, "/metrics")[1]
            assert f'thor_stream_alerts_total{{outcome="accepted"}} {len(survey().detections)}.0' in metrics
            rules = (Path(__file__).parents[3] / "ops/alerts.yml").read_text()
            assert set(re.findall(r"thor_stream_\w+", rules)) <= set(re.findall(r"thor_stream_\w+", metrics))
    finally:
        broker.stop()


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux, to limit another process's files")
def test_a_full_disk_killed_children_and_sigterm(path, broker, tmp_path):
    send(broker, messages_of(0, 2))
    with serve(path, broker, "--topic", "alerts", "--json-logs", settle=3600) as running:
        running.wait_for(lambda: status(path).get("accepted") == len(detections_of(0, 2)))
        assert get(path, "/health")[0] == 200
        limits = resource.prlimit(running.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(running.process.pid, resource.RLIMIT_FSIZE, (0, limits[1]))
        send(broker, messages_of(4, 6))
        running.wait_for(lambda: "Free some disk space" in get(path, "/health")[1])
        assert status(path)["accepted"] == len(detections_of(0, 2))
        resource.prlimit(running.process.pid, resource.RLIMIT_FSIZE, limits)

        child(running, "feed").kill()
        send(broker, messages_of(9, 16))
        running.wait_for(lambda: status(path)["accepted"] == len(survey().detections))
        running.process.send_signal(signal.SIGUSR1)
        wait_for(lambda: child(running, "run")).kill()
        running.wait_for(lambda: status(path)["runs"] == len(NIGHTS))
        assert "the run process was ended by signal 9" in running.log

        command("backup", "--store", path, "--out", tmp_path / "copy.sqlite")
        command("export", "orbits", "--store", path, "--out", tmp_path / "orbits.csv")
        running.process.terminate()
        assert running.finish() == 0
    assert [json.loads(line)["message"] for line in running.lines][-1] == "Stopped"
    assert_as_replayed(path)
    assert_as_replayed(tmp_path / "copy.sqlite")


def test_publish_sends_each_tarball_to_its_dated_topic(broker, tmp_path):
    write_tarballs(detections_of(0, 2), tmp_path)
    printed = command("publish", tmp_path, "--bootstrap-servers", broker.address, "--partitions", 4)
    assert f"ztf_20200910_programid1: {len(detections_of(2))} packets" in printed
    consumer = client(broker)
    topics = consumer.list_topics(timeout=60).topics
    consumer.close()
    assert {name: len(topic.partitions) for name, topic in topics.items() if name.startswith("ztf")} == {
        "ztf_20200908_programid1": 4,
        "ztf_20200910_programid1": 4,
    }
