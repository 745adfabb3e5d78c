"""The daemon under faults of Apache Kafka and of the clock. /health, `status` and the log must name each one."""

from tests.clock import Clock
from tests.commands_in_process import command
from tests.kafka.node import PASSWORD
from tests.reading import topic_of
from tests.running import NIGHTS, detections_of, status, survey
from tests.serving import assert_as_replayed, get, messages_of, read_events, send, send_night, serve, wait_until_named
from thor_stream.ingest.surveys.packet_writer import packets

STUCK_SECONDS = 8
PATIENT = 300  # where the daemon must not give up, however busy the machine


def serve_securely(path, broker, *options, password=PASSWORD, stuck=STUCK_SECONDS, **more):
    client = {f'kafka.client."{name}"': value for name, value in broker.client("${KAFKA_PASSWORD}").items()}
    environment = {"KAFKA_PASSWORD": password}
    return serve(path, broker.secure, *options, stuck=stuck, settings=client, environment=environment, **more)


def test_a_wrong_password_is_named_and_never_logged(path, broker):
    with serve_securely(path, broker, password="not-the-password") as running:
        wait_until_named(running, path, "invalid credentials")
    assert "not-the-password" not in running.log


def test_a_listener_that_cannot_be_reached_is_never_caught_up(path, broker):
    send_night(broker, 0)
    with serve(path, broker.astray, stuck=STUCK_SECONDS) as running:
        wait_until_named(running, path, "Connection refused")
    with serve(path, broker.astray, "--until-idle", 0.5, stuck=STUCK_SECONDS) as running:
        assert running.finish() == 1


def test_each_missing_right_is_named_and_costs_nothing(path, broker):
    for night in NIGHTS[:2]:
        send_night(broker, night)
    with serve_securely(path, broker, "--events-topic", "events", settle=2) as running:
        wait_until_named(running, path, "Topic authorization failed")  # It may not even list them.

        broker.allow("DESCRIBE")
        broker.allow("READ", prefix=topic_of(8))
        wait_until_named(running, path, f"Cannot read {topic_of(10)}")
        running.wait_for(lambda: status(path)["daemon"]["lag"] == len(detections_of(2)))
        assert (status(path)["accepted"], status(path)["runs"]) == (len(detections_of(0)), 0)
        assert 'unreadable_partitions{stream="ztf-public"} 3.0' in get(path, "/metrics")[1]

        broker.allow("READ", prefix="ztf_")
        wait_until_named(running, path, "Cannot mirror offsets", code=200)
        for night in NIGHTS[2:]:
            send_night(broker, night)
        running.wait_for(lambda: status(path)["runs"] == len(NIGHTS))
        wait_until_named(running, path, "takes no events for events")
    with serve_securely(path, broker, "--events-topic", "events", "--until-idle", 0.5) as running:
        assert running.finish() == 1
    waiting = status(path)["events_waiting"]

    elsewhere = ("--events-topic", "events", "--events-bootstrap-servers", broker.address)
    with serve_securely(path, broker, *elsewhere, "--until-idle", 0.5, stuck=PATIENT) as running:
        assert running.finish() == 0
    assert [event["event_id"] for event in read_events(broker)] == list(range(1, waiting + 1))
    assert_as_replayed(path)


def test_an_unreadable_topic_fails_until_idle_until_it_is_given_up(path, broker):
    broker.allow("DESCRIBE")
    broker.allow("READ", prefix=topic_of(8))
    for night in NIGHTS[:2]:
        send_night(broker, night)
    with serve_securely(path, broker, "--until-idle", 0.5) as running:
        assert running.finish() == 1
    assert f"Error: Cannot read {topic_of(10)}" in running.log and status(path)["runs"] == 0

    command("skip-topic", "2020-09-10", "--store", path)
    with serve_securely(path, broker, "--until-idle", 0.5, stuck=PATIENT) as running:
        assert running.finish() == 0
    gaps = status(path)["latest_gaps"]
    assert sum(gap["resumed_offset"] - gap["expected_offset"] for gap in gaps) == len(detections_of(2))
    assert status(path)["runs"] == 1


def test_a_broker_killed_and_restarted_with_its_log_and_a_topic_deleted(path, broker):
    send(broker, messages_of(0, 2, 4))
    with serve(path, broker, "--topic", "alerts", settle=3600, stuck=STUCK_SECONDS) as running:
        running.wait_for(lambda: status(path).get("accepted"))
        broker.stop()
        try:
            wait_until_named(running, path, "No answer from the broker")
        finally:
            broker.start()
        send(broker, messages_of(*NIGHTS[3:]))
        running.wait_for(lambda: status(path)["accepted"] == len(survey().detections))
        assert status(path)["gaps"] == 0
    send(broker, [b"never read"])
    broker.delete("alerts")
    with serve(path, broker, "--topic", "alerts") as running:
        wait_until_named(running, path, "(deleted)", code=200)
        running.wait_for(lambda: status(path)["runs"] == len(NIGHTS))
    assert_as_replayed(path)


def test_a_clock_that_is_slow_or_is_set_back_loses_nothing_and_stalls_nothing(path, broker, tmp_path):
    clock = Clock(tmp_path / "clock")
    clock.set_to(59099)
    send(broker, [data for _, data in packets(survey().detections)])
    options = {"stuck": STUCK_SECONDS, "settings": {"ingest.quarantine_megabytes": 0.01}}
    options["environment"] = clock.environment
    with serve(path, broker, "--topic", "alerts", "--until-idle", 0.5, **options) as running:
        assert running.finish() == 1
    with serve(path, broker, "--topic", "alerts", **options | {"settle": 3600}) as running:
        wait_until_named(running, path, "clock")
        clock.set_to(59200)
        running.wait_for(lambda: status(path)["accepted"] == len(survey().detections))
        clock.set_to(59150)
        wait_until_named(running, path, "The clock was set back", code=200)
        command("run-now", "--store", path)
        running.wait_for(lambda: status(path)["runs"] == len(NIGHTS))
        metrics = get(path, "/metrics")[1]
    assert f'alerts_total{{outcome="quarantined"}} {len(survey().detections)}.0' in metrics
    assert_as_replayed(path)
