"""Alerts with wrong dates, and a host with a wrong clock."""

import time

import pandas as pd
import pytest

from tests.alerts import JD, packet, write_tarball
from tests.commands_in_process import command
from tests.running import NIGHTS, detections_of, outcome, replay_into, replayed, status, survey
from thor_stream.ingest.consumer import load_consumer
from thor_stream.ingest.packets import now_mjd_utc
from thor_stream.ingest.surveys.packet_writer import packets, write_tarballs
from thor_stream.service.intake import Intake, retry_quarantined
from thor_stream.service.settings import load_settings
from thor_stream.store import ledger, orbits
from thor_stream.store.database import open_store, own_store
from thor_stream.store.stream import counts, held, quarantine

UNGUARDED = {"ingest.stray_alerts": 0}


def strays(*days_late):
    rows = detections_of(NIGHTS[-1])[: len(days_late)]
    return rows.assign(obs_id=rows.obs_id + 10**6, mjd_utc=rows.mjd_utc + list(days_late))


def members(path):
    with open_store(path) as store:
        return sorted(sorted(rows.obs_id) for _, rows in orbits.read_linkages(store).groupby("orbit_id"))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "store.sqlite"


@pytest.mark.parametrize("source", ["dated tarballs", "one tarball", "table"])
def test_strays_move_no_window_and_stay_in_the_pool(tmp_path, path, caplog, source):
    rows = pd.concat([strays(365, 366, 8), survey().detections])
    if source == "table":
        rows.to_parquet(tmp_path / "in.parquet")
        command("sweep", tmp_path / "in.parquet", "--store", path, "--workers", 1, "--no-archive")
    elif source == "one tarball":
        replay_into(path, [write_tarball(tmp_path / "all.tar.gz", {f"{n}.avro": data for n, data in packets(rows)})])
    else:
        replay_into(path, write_tarballs(rows, tmp_path))
    expected, usual = replayed()
    facts = status(path)
    assert (facts["window"], facts["orbits"], facts["pool"]) == (usual["window"], usual["orbits"], usual["pool"] + 3)
    assert source == "table" or outcome(path) == expected
    assert "3 stray alert(s), dated 2020-10-02" in caplog.text


@pytest.mark.parametrize(
    ("sizes", "owed"),
    [
        ({0: 100, 1: 100, 400: 1}, [0, 1]),
        ({0: 100, 1: 100, 400: 100}, [0, 1, 400]),  # The survey is back after a long break.
        ({0: 100, 1: 100, 9: 2, 10: 100}, [0, 1, 9, 10]),
        ({0: 100, 1: 100, 3: 1}, [0, 1, 3]),  # a cloudy night
        ({0: 100, 1: 100, 3: 1, 5: 1, 7: 1}, [0, 1, 3]),
        ({0: 2, 3: 2, 200: 2}, [0, 3, 200]),  # one object's observations
    ],
)
def test_which_nights_are_owed(path, sizes, owed):
    with own_store(path, "test") as store:
        for night, alerts in sizes.items():
            counts.add(store, 59100 + night, "accepted", "", alerts)
        assert [night - 59100 for night in ledger.unlinked_nights(store)] == owed


def test_a_store_that_a_stray_has_harmed_is_put_right_by_the_same_replay(tmp_path, path, caplog):
    tarballs = write_tarballs(survey().detections, tmp_path)
    stray = write_tarballs(strays(365), tmp_path)
    replay_into(path, tarballs[:2] + stray, UNGUARDED)
    replay_into(path, tarballs, UNGUARDED)
    assert (status(path)["orbits"], status(path)["pool"]) == (0, 1)

    replay_into(path, tarballs + stray)
    replay_into(tmp_path / "clean.sqlite", tarballs)
    assert members(path) == members(tmp_path / "clean.sqlite") != []
    assert status(path)["window"] == replayed()[1]["window"] and "it has been put back" in caplog.text
    with open_store(path) as store:
        assert [action["subject"] for action in ledger.read_actions(store)] == ["2021-09-24"]


def test_a_stray_that_is_a_stores_first_alert_costs_nothing(tmp_path, path):
    replay_into(path, write_tarballs(strays(365), tmp_path / "first"))
    replay_into(path, write_tarballs(survey().detections, tmp_path / "later"))
    assert outcome(path) == replayed()[0] and status(path)["filtered"] == 0


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_slow_clock_costs_no_alert_however_small_the_quarantine(path, monkeypatch, by_hand):
    settings = load_settings(None, {"ingest.quarantine_megabytes": 0.01})
    messages = [(f"topic:{n}", packet(n)) for n in range(50)]
    with own_store(path, "test") as store:
        intake = Intake(store, load_consumer(), settings)
        intake.add_packets([("junk", b"junk"), ("stray", packet(99, jd=now_mjd_utc() + 2400100))])
        assert held.clock_problem(store) is None
        with monkeypatch.context() as slow:
            slow.setattr(time, "time", lambda: (JD - 2440587.5 - 0.1) * 86400)
            intake.add_packets(messages)
            intake.add_packets(messages)
            assert not intake.release_held().alerts and "clock" in held.clock_problem(store)
        tally = retry_quarantined(store, None, None, settings) if by_hand else intake.release_held()
        assert (tally.count("accepted"), tally.nights, held.clock_problem(store)) == (50, {59100}, None)
        assert tuple(counts.totals(store).values()) == (102, 50, 0, 50, 2)
        assert [entry["origin"] for entry in quarantine.entries(store)] == ["junk"]
