"""The page and the report beside a daemon."""

import re

import httpx
from lxml import html

from tests.commands_in_process import command
from tests.running import detections_of, status
from tests.serving import child, send_night, serve
from thor_stream.ingest.consumer import load_consumer
from thor_stream.service.intake import Intake
from thor_stream.service.settings import Settings
from thor_stream.simulation.broker import local_broker
from thor_stream.store.database import open_store


def test_a_failed_run_reaches_the_report_and_the_page_which_decides_beside_the_daemon(store):
    report = store.parent / "report/index.html"

    def reported():
        return html.parse(report).getroot().get_element_by_id("health").text_content()

    command("report", "--store", store, "--out", report.parent)
    assert "The last run succeeded: the night of 2020-09-14" in reported()
    with open_store(store, write=True) as opened, opened.transaction():  # No run can use an unknown site.
        Intake(opened, load_consumer(), Settings()).add_detections(detections_of(9))
        opened.execute("UPDATE detections SET observatory = '???' WHERE night = 59109")

    options = ("--web-port", 0, "--report", report.parent)
    with local_broker() as broker:
        send_night(broker, 16)
        with serve(store, broker, *options, settings={"schedule.retry_seconds": 600}) as running:
            running.wait_for(lambda: "The last run failed" in reported())
            assert "The run for 2020-09-17 failed" in reported() and "???" in reported()
            address = re.search(r"review page is at (http://127\.0\.0\.1:\d+)", running.log)[1]
            with httpx.Client(base_url=address, trust_env=False, timeout=120) as api:
                health = api.get("/api/status").json()["health"]
                assert health["level"] == "bad" and health["stream"].startswith("The stream is being read")
                assert api.post("/api/orbits/3/reject").json()["summary"] == "Orbit 3 is rejected."
            assert status(store)["orbits_by_state"]["withdrawn"] == 1
            page = child(running, "web")
            running.process.terminate()
            assert running.finish() == 0 and not page.is_running()
