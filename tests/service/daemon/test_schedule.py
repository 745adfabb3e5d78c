from datetime import UTC, datetime, time

import pytest

from tests.running import detections_of
from thor_stream.ingest.consumer import load_consumer
from thor_stream.service.daemon import health, schedule
from thor_stream.service.daemon.health import Trouble
from thor_stream.service.daemon.schedule import Schedule, StreamProgress, due_at
from thor_stream.service.intake import Intake
from thor_stream.service.settings import Settings
from thor_stream.store import detections, ledger
from thor_stream.store.database import own_store
from thor_stream.store.stream import held

HOUR, DAY = 3600, 86400
DUE = due_at(59100, "I41", time(8))


class Clock:
    """Stands for the time module. It starts an hour before the first night is due."""

    def __init__(self):
        self.uptime, self.offset = 0.0, DUE - HOUR

    def monotonic(self):
        return self.uptime

    def time(self):
        return self.uptime + self.offset

    def run_to(self, unix_time, *caught_up):
        self.uptime = unix_time - self.offset
        for stream in caught_up:
            stream.caught_up_at = self.uptime


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    for module in (schedule, health):
        monkeypatch.setattr(module, "time", clock)
    return clock


@pytest.fixture
def store(tmp_path):
    with own_store(tmp_path / "store.sqlite", "test") as store:
        yield store


def add(store, *nights):
    Intake(store, load_consumer(), Settings()).add_detections(detections_of(*nights))


def stream(name="ztf", site="I41"):
    return StreamProgress(name, site, Trouble(), connected=True)


def test_eight_in_the_morning_at_palomar():
    # 116.86 degrees west is 7 h 47 min behind Greenwich.
    assert f"{datetime.fromtimestamp(DUE, UTC):%F %R}" == "2020-09-08 15:47"


def test_a_night_waits_for_its_time_for_every_partition_and_for_quiet(store, clock):
    add(store, 0, 2)
    plan = Schedule([ztf := stream()], Settings())
    clock.run_to(DUE - 1, ztf)
    assert plan.night_due(store) is None
    clock.run_to(DUE + 60)
    assert plan.night_due(store) is None
    clock.run_to(DUE + 60, ztf)
    ztf.arrived_at = {59100: clock.uptime - 1}
    assert plan.night_due(store) is None
    ztf.arrived_at = {59100: clock.uptime - 60, 59102: clock.uptime - 1}
    assert plan.night_due(store) == 59100
    clock.run_to(DUE + DAY, ztf)
    ztf.arrived_at = {59100: clock.uptime}
    assert plan.night_due(store) == 59100


def test_late_alerts_wait_for_the_next_days_run(store, clock):
    add(store, 2)
    ledger.record_run(store, 59102, "2020-09-10T15:48:00+00:00", {}, last_arrival=detections.last_arrival(store))
    store.set_meta("window_nights", 15)
    add(store, 0)
    plan, tomorrow = Schedule([ztf := stream()], Settings()), due_at(59103, "I41", time(8))
    clock.run_to(tomorrow - 1, ztf)
    assert plan.night_due(store) is None
    clock.run_to(tomorrow, ztf)
    assert plan.night_due(store) == 59102


def test_a_clock_that_is_set_back_does_not_prolong_a_wait(store, clock):
    add(store, 0)
    plan = Schedule([ztf := stream()], Settings())
    clock.run_to(DUE + 30 * DAY, ztf)
    ztf.arrived_at = {59100: clock.uptime}
    assert plan.night_due(store) is None
    clock.offset -= 29 * DAY
    assert plan.night_due(store) is None
    clock.run_to(DUE + DAY + 16, ztf)
    assert plan.night_due(store) == 59100


def test_a_machine_that_wakes_from_sleep_reads_before_it_links(store, clock):
    add(store, 0)
    plan = Schedule([ztf := stream()], Settings())
    clock.run_to(DUE - 60, ztf)
    clock.uptime, clock.offset = clock.uptime + 1, clock.offset + DAY
    assert plan.night_due(store) is None
    clock.run_to(clock.time() + 1, ztf)
    assert plan.night_due(store) == 59100


def test_a_night_waits_for_alerts_that_a_slow_clock_has_held(store, clock):
    add(store, 0)
    plan = Schedule([ztf := stream()], Settings())
    with store.transaction():
        held.add(store, "ztf", "alerts[0]@0", 0, {"mjd_utc": 59100.3, "stamp": None})
        held.add(store, "ztf", "alerts[0]@1", 0, {"mjd_utc": 59465.3, "stamp": None})
    clock.run_to(DUE, ztf)
    assert plan.night_due(store) is None
    with store.transaction():
        held.remove(store, "ztf", "alerts[0]@0", 0, 59100.3)
    assert plan.night_due(store) == 59100


def test_a_night_waits_for_the_westernmost_site(store, clock):
    add(store, 0)
    streams = [stream(), stream("rubin", "X05")]
    plan = Schedule(streams, Settings())
    clock.run_to(DUE - 60, *streams)  # Morning came to Chile three hours ago.
    assert plan.night_due(store) is None
    clock.run_to(DUE, *streams)
    assert plan.night_due(store) == 59100


def test_a_stream_that_is_down_holds_the_others_for_six_hours_and_itself_for_ever(store, clock):
    add(store, 0)
    ztf, rubin = stream(), stream("rubin", "X05")
    together, alone = Schedule([ztf, rubin], Settings()), Schedule([rubin], Settings())
    clock.run_to(DUE)
    rubin.trouble.note("No answer")
    clock.run_to(DUE + 6 * HOUR - 1, ztf)
    assert together.night_due(store) is None
    clock.run_to(DUE + 6 * HOUR, ztf)
    assert (together.night_due(store), together.streams_down()) == (59100, {"rubin": "No answer"})
    assert alone.night_due(store) is None
