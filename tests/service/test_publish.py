from confluent_kafka import TopicPartition

from tests import alerts, rubin_alerts
from tests.commands_in_process import command
from tests.running import wait_for
from tests.serving import client, serve
from thor_stream.simulation.broker import local_broker
from thor_stream.store.database import open_store
from thor_stream.store.stream import counts

MJD = alerts.JD - 2400000.5


def rubins(obs_id):
    return rubin_alerts.alert(obs_id, midpointMjdTai=MJD)


def first_message(broker, topic):
    consumer = client(broker)
    consumer.assign([TopicPartition(topic, 0, 0)])
    (message,) = wait_for(lambda: consumer.consume(1, 0.5))
    consumer.close()
    return message


def test_what_is_published_in_each_streams_framing_is_served(tmp_path):
    candidate = rubin_alerts.record_type("candidate", rubin_alerts.SOURCE | {"jd": "double"})
    babamuls = [{"candidate": rubin_alerts.source(31, jd=alerts.JD)}]
    files = {
        "fink-rubin": alerts.container([rubins(1), rubins(2)], rubin_alerts.SCHEMA, codec="deflate"),
        "fink-ztf": alerts.container([alerts.alert(n) for n in (11, 12, 13)]),
        "rubin": rubin_alerts.framed(rubins(21)),
        "babamul": alerts.container(babamuls, rubin_alerts.record_type("alert", {"candidate": candidate})),
    }
    (tmp_path / "1000.avsc").write_bytes(rubin_alerts.KEY)
    transfer, path = "ftransfer_lsst_2020-09-08_1", tmp_path / "store.sqlite"
    with local_broker() as broker:
        for stream, data in files.items():
            (tmp_path / "in.avro").write_bytes(data)
            options = ["--consumer", stream, *(["--topic", transfer] if stream == "fink-rubin" else [])]
            command("publish", tmp_path / "in.avro", "--bootstrap-servers", broker.address, *options)
        assert first_message(broker, transfer).value() == rubin_alerts.bare(rubins(1))
        assert b"diaSource" in first_message(broker, f"{transfer}_schema").key()
        assert b"candidate" in first_message(broker, "fink_sso_fink_candidates_ztf").key()

        options = [part for stream in files for part in ("--consumer", stream)]
        options += ["--topic", f"fink-rubin={transfer}", "--topic", "babamul=babamul.lsst.no-ztf-match.hostless"]
        with serve(path, broker, *options, "--schemas", tmp_path, "--until-idle", 1) as daemon:
            assert daemon.finish() == 0
    with open_store(path) as store:
        found = {row["stream"]: (row["alerts_seen"], row["accepted"]) for row in counts.by_stream(store)}
    assert found == {"fink-rubin": (2, 2), "fink-ztf": (3, 3), "rubin": (1, 1), "babamul": (1, 1)}
