"""What an operator can do about a running daemon."""

import pytest

from tests.commands_in_process import command
from tests.running import NIGHTS, detections_of, outcome, replay_into, replayed, status
from tests.serving import get, send, send_night, serve, wait_until_named
from thor_stream.errors import InputError
from thor_stream.ingest.consumer import load_consumer
from thor_stream.ingest.surveys.packet_writer import packets, write_tarballs
from thor_stream.service.intake import Intake
from thor_stream.service.settings import Settings
from thor_stream.simulation.survey import Survey, simulate
from thor_stream.store.database import open_store


def actions(path):
    return [(action["action"], action["subject"], bool(action["done_at"])) for action in status(path)["latest_actions"]]


def test_a_stray_alert_a_failing_night_a_date_read_again_and_a_new_catalogue(path, broker, tmp_path):
    """The store begins with a night that is none of the survey's, and whose one detection has an unknown site."""
    with open_store(path, create=True) as store:
        Intake(store, load_consumer(), Settings()).add_detections(
            detections_of(2).head(1).assign(obs_id=10**9, mjd_utc=59103.3)
        )
        with store.transaction():
            store.execute("UPDATE detections SET observatory = '???'")
    stray = detections_of(0).head(1).assign(obs_id=10**9 + 1, mjd_utc=59465.3)
    send(broker, [data for _, data in packets(stray)], "ztf_20210908_programid1")
    for night in NIGHTS[:-1]:
        send_night(broker, night)
    with serve(path, broker, settings={"kafka.lookback_days": 2}) as running:
        wait_until_named(running, path, "The nightly run keeps failing")
        assert status(path)["window"]["last_night"] == "2020-09-10"
        command("skip-night", "2020-09-11", "--store", path)
        running.wait_for(lambda: status(path)["runs"] == len(NIGHTS) - 1)
        send_night(broker, NIGHTS[-1])
        running.wait_for(lambda: status(path)["runs"] == len(NIGHTS))
        wait_until_named(running, path, "2021-09-08", code=200)

        command("reread", "2020-09-17", "--store", path)
        running.wait_for(lambda: status(path)["duplicates"] == len(detections_of(9)))
        assert get(path, "/health")[0] == 200
        assert (status(path)["gaps"], status(path)["window"]["last_night"]) == (0, "2020-09-24")
        assert outcome(path) == replayed()[0]

        # Far from the survey's field, only the catalogue can name this alert.
        elsewhere = simulate(Survey({"main-belt": 1}, elongation_deg=120, nights=(17,), visits=1))
        elsewhere.orbits.assign(orbit_id="2020 RA1").to_csv(tmp_path / "catalog.csv", index=False)
        command("catalog", "import", tmp_path / "catalog.csv", "--store", path)
        alert = elsewhere.detections.assign(obs_id=10**9 + 2)
        send(broker, [data for _, data in packets(alert)], "ztf_20200925_programid1")
        running.wait_for(lambda: status(path)["catalog_detections"] == 1)
    assert actions(path)[:2] == [("skip-night", "2020-09-11", True), ("reread", "2020-09-17", True)]
    assert actions(path)[2][0] == "catalog import"


def test_requests_are_checked_and_a_skip_can_be_undone(path, tmp_path):
    replay_into(path, write_tarballs(detections_of(0), tmp_path))
    with pytest.raises(InputError, match="no detections of the night 2020-09-09"):
        command("skip-night", "2020-09-09", "--store", path)
    with pytest.raises(InputError, match="not a date"):
        command("skip-night", "yesterday", "--store", path)
    with pytest.raises(InputError, match="one of the store's streams: ztf-public"):
        command("reread", "alerts", "--stream", "rubin", "--store", path)
    command("skip-night", "20200908", "--store", path)
    assert status(path)["skipped_nights"] == ["2020-09-08"]
    command("skip-night", "2020-09-08", "--undo", "--store", path)
    command("reread", "alerts", "--store", path)
    assert status(path)["skipped_nights"] == []
    assert "reread alerts: waits for the daemon" in command("status", "--store", path)
