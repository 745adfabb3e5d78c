import io
from contextlib import suppress
from dataclasses import replace

import fastavro
import pandas as pd
import pytest

from tests.linking_helpers import groups
from tests.running import NIGHTS, detections_of, outcome, replayed, status
from thor_stream.ingest.consumer import load_consumer
from thor_stream.ingest.surveys.packet_writer import ContainerWriter, load_schema, packets
from thor_stream.linking import crowding, pool
from thor_stream.linking.parallel import Threads
from thor_stream.linking.results import LinkResult
from thor_stream.linking.tracks import partners
from thor_stream.service import commit
from thor_stream.service.intake import Intake
from thor_stream.service.night import StaleRunError, commit_night, compute_night, link_night
from thor_stream.service.owed import next_night
from thor_stream.service.settings import Settings, load_settings
from thor_stream.store import ledger, orbits, review, tiles
from thor_stream.store.database import open_store, own_store
from thor_stream.store.stream import outbox

SETTINGS = load_settings(None, {"kafka.client": {"sasl.password": "hunter2"}})


@pytest.fixture
def store(tmp_path):
    with own_store(tmp_path / "store.sqlite", "test") as store:
        yield store


def add(store, rows):
    Intake(store, load_consumer(), SETTINGS).add_packets((str(obs_id), data) for obs_id, data in packets(rows))


def link_owed(store, **options):
    linked = []
    while (night := next_night(store, SETTINGS, **options)) is not None:
        link_night(store, night, SETTINGS, Threads(1))
        linked.append(night - 59100)
    return linked


def test_a_run_sees_no_later_night_and_keeps_secrets_out_of_the_ledger(store):
    add(store, detections_of(*NIGHTS))
    assert link_owed(store) == list(NIGHTS)
    assert outcome(store.path) == replayed()[0]
    assert "hunter2" not in "".join(store.connection.iterdump())


def test_a_night_commits_whole_or_not_at_all(store, monkeypatch):
    add(store, detections_of(0, 2, 4))
    result = compute_night(store, 59104, SETTINGS, Threads(1))
    before = list(store.connection.iterdump())
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(ledger, "invalidate_runs", lambda _: 1 / 0)
        commit_night(store, result, SETTINGS)
    assert list(store.connection.iterdump()) == before
    assert commit_night(store, result, SETTINGS)["orbits"] == len(result.linked.orbits) > 0


def test_an_orbit_rejected_during_a_run_stays_rejected(store):
    add(store, detections_of(0, 2, 4, 6))
    link_night(store, 59104, SETTINGS, Threads(1))
    rejected = set(orbits.read_linkages(store, [1])["obs_id"])
    in_flight = compute_night(store, 59106, SETTINGS, Threads(1))
    with open_store(store.path, write=True) as visitor:
        review.reject(visitor, 1)
    with pytest.raises(StaleRunError):
        commit_night(store, in_flight, SETTINGS)
    link_night(store, 59106, SETTINGS, Threads(1))
    assert orbits.read_orbits(store, [1])["state"].tolist() == ["withdrawn"]
    assert not rejected <= set(orbits.read_linkages(store)["obs_id"])


def test_a_merger_and_a_withdrawal_move_detections_and_are_told_as_events(store):
    add(store, detections_of(0, 2, 4))
    link_night(store, 59104, SETTINGS, Threads(1))
    outbox.enable(store, True)
    of_second, of_third = (orbits.read_linkages(store, [orbit_id])["obs_id"].tolist() for orbit_id in (2, 3))
    joined = orbits.read_linkages(store, [1, 2]).assign(orbit_id=1)
    linked = LinkResult(orbits.read_orbits(store, [1]), joined, merged={2: 1}, withdrawn=[3])
    commit_night(store, replace(compute_night(store, 59104, SETTINGS, Threads(1)), linked=linked), SETTINGS)

    assert orbits.resolve(store, 2) == 1
    assert set(of_third) <= set(tiles.read_pool(store, 59100, 59104).detections.query("fresh")["obs_id"])
    writer = ContainerWriter(load_schema("orbit_event"))
    events = [next(fastavro.reader(io.BytesIO(writer.encode(event)))) for event in outbox.waiting(store, 10)]
    assert [(event["kind"], event["orbit_id"], event["merged_into"], event["obs_ids"]) for event in events] == [
        ("extended", 1, None, [str(obs_id) for obs_id in of_second]),
        ("merged", 2, 1, []),
        ("withdrawn", 3, None, []),
    ]


def test_alerts_that_come_during_a_run_stay_owed(store):
    add(store, detections_of(0, 2))
    in_flight = compute_night(store, 59102, SETTINGS, Threads(1))
    add(store, detections_of(4).assign(mjd_utc=59101.3))
    commit_night(store, in_flight, SETTINGS)
    assert tiles.read_pool(store, 0, 59102).detections["fresh"].sum() == len(detections_of(4))
    assert link_owed(store) == [2]


def test_the_archive_gets_an_old_alert_that_comes_during_a_run(store):
    settings = Settings(window={"nights": 3, "archive": True})
    early, late = detections_of(0).iloc[1:], detections_of(0).iloc[:1]
    add(store, pd.concat([early, detections_of(4)]))
    in_flight = compute_night(store, 59104, settings, Threads(1))
    add(store, late)
    commit_night(store, in_flight, settings)
    assert set(store.frame("SELECT obs_id FROM archive")["obs_id"]) == set(detections_of(0)["obs_id"])


def test_tiles_hold_what_the_rows_hold_and_leave_with_their_night(store):
    add(store, detections_of(*NIGHTS))
    link_owed(store)
    assert outcome(store.path) == replayed()[0]
    assert store.scalar("SELECT min(night) FROM pool_blocks") == 59102

    review.reject(store, 1)
    add(store, detections_of(4)[:1].assign(obs_id=10**6))
    from_blocks = tiles.read_pool(store, 59102, 59116).detections.sort_values("arrival", ignore_index=True)
    store.execute("DELETE FROM pool_blocks")
    from_rows = tiles.read_pool(store, 59102, 59116).detections.sort_values("arrival", ignore_index=True)
    assert 0 < from_blocks["fresh"].sum() < len(from_blocks) and from_rows["fresh"].all()
    observed = from_rows.columns.difference(list(pool.PREPARED_COLUMNS))
    pd.testing.assert_frame_equal(from_blocks[observed], from_rows[observed], check_exact=True)


def test_a_pool_that_is_prepared_in_parts_gives_the_same_orbits(store, monkeypatch):
    expected = replayed()[0]
    for module, name in ((pool, "_ROWS_AT_ONCE"), (crowding, "_ROWS_AT_ONCE"), (partners, "_TARGETS_AT_ONCE")):
        monkeypatch.setattr(module, name, 12)
    add(store, detections_of(*NIGHTS))
    link_owed(store)
    assert outcome(store.path) == expected


def test_late_alerts_get_a_run_before_they_leave_the_window(store):
    add(store, detections_of(2, 4))
    link_owed(store)
    add(store, detections_of(0, 16))
    assert link_owed(store) == [4, 16]
    with open_store(store.path) as reader:
        assert 59100 in orbits.read_linkages(reader)["night"].tolist()


def test_a_step_passes_over_nights_but_leaves_none_unsearched(store):
    add(store, detections_of(*NIGHTS))
    assert link_owed(store, before=59104, step=5) == []
    assert link_owed(store, step=100) == [9, 16]
    assert status(store.path)["nights_unlinked"] == 0


@pytest.mark.parametrize("killed_at", [None, 1, 3, 6])
def test_a_night_of_many_transactions_is_sound_after_each_and_ends_the_same(store, monkeypatch, killed_at):
    add(store, detections_of(*NIGHTS))
    assert link_owed(store, before=59104) == [0, 2]
    monkeypatch.setattr(commit, "_ROWS_AT_ONCE", 1)
    monkeypatch.setattr(commit, "_ORBITS_AT_ONCE", 1)
    pauses = []

    def pause(_):
        members = "SELECT count(*) FROM detections WHERE detections.orbit_id = orbits.orbit_id"
        unsound = f"n_obs != ({members}) OR orbit_id NOT IN (SELECT orbit_id FROM evidence)"
        pauses.append(store.scalar(f"SELECT count(*) FROM orbits WHERE state = 'active' AND ({unsound})"))
        if len(pauses) == killed_at:
            raise KeyboardInterrupt

    monkeypatch.setattr(commit, "sleep", pause)
    with suppress(KeyboardInterrupt):
        link_owed(store)
    link_owed(store)
    assert len(pauses) > 10 and not any(pauses)
    linked = pd.read_csv(io.StringIO(replayed()[0][1]))
    assert groups(orbits.read_linkages(store)) == groups(linked)
