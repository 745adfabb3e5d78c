"""What a run finds must reach the log, the metrics, the events and `status`."""

import pandas as pd

from tests.commands_in_process import command
from tests.running import status
from tests.serving import get, read_events, send, serve
from thor_stream.ingest.surveys.packet_writer import packets

IMPACT_MJD = 59113  # 2020-09-21, by the README of the hard cases


def test_a_possible_impact_is_logged_counted_and_sent(path, broker, shared):
    rows = pd.read_csv(shared / "data/hard-cases/impactor.csv")
    send(broker, [data for _, data in packets(rows)])
    with serve(path, broker, "--topic", "alerts", "--events-topic", "events") as running:
        running.wait_for(lambda: status(path).get("runs") == rows["mjd_utc"].astype(int).nunique())
        running.wait_for(lambda: not status(path)["events_waiting"])
        assert "thor_stream_possible_impacts 6.0" in get(path, "/metrics")[1]
        running.wait_for_line("may hit the Earth on 2020-09-21")
    latest = {event["orbit_id"]: event for event in read_events(broker) if event["kind"] != "lead"}
    warned = {orbit_id: int(event["impact_mjd_utc"]) for orbit_id, event in latest.items() if event["possible_impact"]}
    assert warned == {impact["orbit_id"]: IMPACT_MJD for impact in status(path)["possible_impacts"]}
    assert command("status", "--store", path).startswith("POSSIBLE IMPACT orbit")
