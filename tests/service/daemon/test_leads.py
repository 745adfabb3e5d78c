"""Leads on arrival: no night ends in these tests until they say so."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.commands_in_process import command
from tests.running import status
from tests.serving import get, read_events, send, serve
from thor_stream.errors import InputError
from thor_stream.ingest.surveys.packet_writer import packets
from thor_stream.service.settings import load_settings
from thor_stream.simulation.survey import Survey, simulate


@pytest.fixture
def webhook():
    """It refuses everything until it is told that it `works`."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body, works = json.loads(self.rfile.read(int(self.headers["Content-Length"]))), server.works
            server.posted += [(self.path, body)] * works
            self.send_response(204 if works else 503)
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.works, server.posted = False, []
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield server
        server.shutdown()


def test_an_impactor_is_announced_as_it_arrives_and_once_across_a_kill(path, broker, webhook):
    survey = Survey({"main-belt": 5}, nights=[0], visits=4, visit_gap_minutes=20, impactors=1, false_per_deg2=0.1)
    visits = [[data for _, data in packets(rows)] for _, rows in simulate(survey).detections.groupby("mjd_utc")]
    address = f"http://127.0.0.1:{webhook.server_port}/s3cret"
    options = ("--topic", "alerts", "--events-topic", "events", "--webhook", address)
    with serve(path, broker, *options, settle=3600) as running:
        send(broker, visits[0] + visits[1])
        running.wait_for_line("may be a near-Earth object")
        running.wait_for_line("takes no events")
        send(broker, visits[2] + visits[3])
        running.wait_for_line("POSSIBLE IMPACT: Lead L")
        assert 'thor_stream_lead_announcements_total{verdict="impact"} 1.0' in get(path, "/metrics")[1]
        assert get(path, "/health")[0] == 200 and status(path)["runs"] == 0
    assert "s3cret" not in running.log and b"s3cret" not in path.read_bytes()

    webhook.works = True
    with serve(path, broker, *options, "--until-idle", 0.5) as running:
        assert running.finish() == 0
    assert status(path)["runs"] == 1 and "POSSIBLE IMPACT: Lead" not in running.log
    events = list({event["event_id"]: event for event in read_events(broker)}.values())
    own = [event for event in events if event["lead_id"] == events[-1]["lead_id"]]
    assert [(event["verdict"], event["n_obs"] > 2) for event in own] == [("near-earth", False), ("impact", True)]
    assert [(route, body["verdict"]) for route, body in webhook.posted] == [("/s3cret", e["verdict"]) for e in events]
    assert "impact" in command("show", own[0]["lead_id"], "--store", path)


@pytest.mark.parametrize("address", ["s3cret", "ftp://127.0.0.1/s3cret", "http://127.0.0.1:s3cret", "http:///s3cret"])
def test_a_wrong_webhook_is_refused_without_being_repeated(address):
    with pytest.raises(InputError, match="no http or https address") as refusal:
        load_settings(None, {"events.webhook": address}).events.webhook_url()
    assert "s3cret" not in str(refusal.value)
