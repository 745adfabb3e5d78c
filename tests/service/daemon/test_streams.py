"""Rubin's alerts through a broker, alone and beside ZTF's."""

from functools import cache

from tests.mock_cluster import RestartingBroker
from tests.rubin_alerts import KEY, SCHEMA, alerts_of, bare, framed, registry
from tests.running import status
from tests.serving import get, send, serve, wait_until_named
from thor_stream.ingest.surveys.packet_writer import packets
from thor_stream.simulation.survey import Survey, simulate
from thor_stream.store import orbits
from thor_stream.store.database import open_store


@cache
def survey(*sites):
    return simulate(Survey({"main-belt": 15}, nights=(0, 2, 5, 7), sites=sites, first_night=60700))


def accepted_by_stream(path):
    return {row["stream"]: row["accepted"] for row in status(path).get("streams", ())}


def assert_all_found(path, simulation):
    """Those that stayed in the field for all four nights."""
    with open_store(path) as store:
        linked = orbits.read_linkages(store).merge(simulation.labels)
    whole = simulation.labels.groupby("label").filter(lambda rows: len(rows) == 8)
    assert len(whole) and set(whole["obs_id"]) <= set(linked["obs_id"])
    assert linked["orbit_id"].nunique() == linked["label"].nunique() == len(linked.groupby(["orbit_id", "label"]))


def test_rubin_packets_wait_for_their_registry_and_survive_kills(path, broker):
    simulation = survey("X05")
    messages = [framed(record) for record in alerts_of(simulation.detections)]
    send(broker, messages[:50], "lsst-alerts-v11")
    with registry({1000: SCHEMA}) as server:
        server.status, options = 503, ("--consumer", "rubin", "--schemas", server.url)
        with serve(path, broker, *options, settle=3600, stuck=4) as running:
            wait_until_named(running, path, "wait for schema 1000")
            running.wait_for(lambda: status(path)["daemon"]["lag"] == 50)
            assert status(path)["alerts_seen"] == 0
            server.status = None
            running.wait_for(lambda: status(path)["accepted"] == 50)
        server.status = 503  # The store has the schema by now.
        send(broker, messages[50:], "lsst-alerts-v11")
        with serve(path, broker, *options, "--until-idle", 0.5) as running:
            assert running.finish() == 0
    assert status(path)["alerts_seen"] == len(messages)
    assert_all_found(path, simulation)


def test_a_night_waits_for_a_stream_that_is_down_but_only_for_the_stated_time(path, broker, tmp_path):
    """ZTF has the first and third nights. Fink's broker is late, and sends its schema as each message's key."""
    simulation = survey("I41", "X05")
    by_site = simulation.detections.groupby("observatory")
    ztf, rubin = by_site.get_group("I41"), by_site.get_group("X05")
    send(broker, [data for _, data in packets(ztf)])
    fink = RestartingBroker()
    stream = tmp_path / "fink.toml"
    stream.write_text(f'extends = "fink-rubin"\ntopics = ["movers"]\nkafka.bootstrap_servers = "{fink.address}"\n')
    options = ("--consumer", "ztf-public", "--consumer", stream, "--topic", "ztf-public=alerts")
    with serve(path, broker, *options, stuck=4) as running:
        wait_until_named(running, path, f"No answer from the broker at {fink.address}")
        running.wait_for(lambda: status(path)["accepted"] == len(ztf))
        metrics = get(path, "/metrics")[1]
        assert 'stream_connected{stream="fink"} 0.0' in metrics
        assert f'stream_accepted_total{{site="I41",stream="ztf-public"}} {len(ztf)}.0' in metrics
        assert status(path)["runs"] == 0

    impatient = {"schedule.wait_for_stream_minutes": 0.01}
    with serve(path, broker, *options, "--until-idle", 0.5, stuck=4, settings=impatient) as running:
        assert running.finish() == 1
    assert status(path)["runs"] == 2 and "linked without all of fink" in running.log
    assert {(row["action"], row["stream"]) for row in status(path)["latest_actions"]} == {("link without", "fink")}

    try:
        fink.start()
        send(fink, [bare(record) for record in alerts_of(rubin)], "movers", key=KEY)
        with serve(path, broker, *options, "--until-idle", 0.5) as running:
            assert running.finish() == 0
    finally:
        fink.stop()
    assert accepted_by_stream(path) == {"ztf-public": len(ztf), "fink": len(rubin)}
    assert_all_found(path, simulation)
