import math

import pytest

from tests.alerts import JD, alert, container, packet, raw_container, schema
from thor_stream.ingest.consumer import load_consumer
from thor_stream.ingest.packets import now_mjd_utc
from thor_stream.service.intake import Intake, retry_quarantined
from thor_stream.service.settings import load_settings
from thor_stream.store import ledger
from thor_stream.store.database import own_store
from thor_stream.store.stream import counts, quarantine


@pytest.fixture
def store(tmp_path):
    with own_store(tmp_path / "store.sqlite", "test") as store:
        yield store


def add(store, *packets, **settings):
    intake = Intake(store, load_consumer(), load_settings(None, {"ingest": settings}))
    return intake.add_packets((f"test:{index}", data) for index, data in enumerate(packets))


def totals(store):
    return tuple(counts.totals(store).values())


def test_every_alert_is_counted_once_and_a_second_delivery_is_a_duplicate(store):
    packets = [packet(1), packet(2), packet(2), packet(3, rb=0.1), packet(4, ssnamenr="1", ssdistnr=0.0), b"junk"]
    add(store, *packets)
    assert counts.totals(store) == {"alerts_seen": 6, "accepted": 2, "filtered": 2, "duplicates": 1, "quarantined": 1}
    assert counts.reasons(store, "filtered") == {"rb": 1, "known_object": 1}
    add(store, *packets)
    assert totals(store) == (12, 2, 2, 7, 1)
    assert counts.pool_size(store) == 2


def test_a_night_runs_past_noon_utc(store):
    add(store, packet(1, jd=2459100.6), packet(2, jd=2459101.05), packet(3, jd=2459101.6))
    assert [(row["night"], row["alerts"]) for row in counts.by_night(store)] == [(59100, 2), (59101, 1)]


def test_a_refused_packet_keeps_its_bytes_and_moves_no_window(store):
    bad = [packet(1, ra=math.nan), packet(2, jd=now_mjd_utc() + 2400100)]
    add(store, *bad)
    entries = [quarantine.read(store, entry["id"]) for entry in quarantine.entries(store)]
    assert [(entry["reason"], entry["packet"]) for entry in entries] == list(zip(["bad_position", "future_time"], bad))
    assert ledger.unlinked_nights(store) == []


def test_half_a_character_in_a_schema_cannot_stop_the_intake(store):
    add(store, raw_container(schema([{"name": "x", "type": {"type": "enum", "name": "\ud800", "symbols": [1]}}]), b""))
    assert totals(store) == (1, 0, 0, 0, 1)


def test_alerts_before_the_window_are_counted_as_too_old(store):
    add(store, packet(1))
    ledger.record_run(store, 59115, "2020-09-23T16:00:00+00:00", {})
    tally = add(store, packet(1), packet(2), packet(3, jd=JD + 1))
    assert dict(tally.alerts) == {("duplicates", ""): 1, ("filtered", "too_old"): 1, ("accepted", ""): 1}


def test_the_quarantine_drops_its_oldest_packets_and_keeps_the_count(store):
    add(store, *(bytes([n]) * 100_000 for n in range(30)), quarantine_megabytes=1)
    assert [entry["origin"] for entry in quarantine.entries(store)] == [f"test:{n}" for n in range(21, 30)]
    assert totals(store) == (30, 0, 0, 0, 30)


def test_a_retry_moves_the_count_of_what_now_decodes(store):
    soon = now_mjd_utc() + 2400001
    mixed = container([alert(1, dec=99.0), alert(2), alert(3, jd=soon)])
    add(store, mixed, container([alert(4) | {"history": [0.0] * 500}]), b"junk", max_packet_bytes=2000)
    assert totals(store) == (5, 1, 0, 0, 4)
    tally = retry_quarantined(store, None, None, load_settings(None, {"ingest.future_tolerance_hours": 24}))
    assert (tally.count("accepted"), tally.count("quarantined")) == (2, 2)
    assert totals(store) == (5, 3, 0, 0, 2)
    assert [row["obs_id"] for row in store.records("SELECT obs_id FROM detections")] == [2, 3, 4]
