import json
import random
import time

import pytest

from tests.alerts import JD, packet, write_tarball
from tests.commands_in_process import command
from tests.running import NIGHTS, Running, detections_of, outcome, replay_into, replayed, status, survey
from thor_stream.ingest.surveys.packet_writer import packets, write_tarballs
from thor_stream.ingest.tarballs import DamagedFileError
from thor_stream.service import replay as replay_module
from thor_stream.service.intake import Intake
from thor_stream.simulation.score import score
from thor_stream.store import ledger, orbits
from thor_stream.store.database import open_store

COUNTS = ("alerts_seen", "accepted", "pool", "orbits", "runs")


@pytest.fixture
def tarballs(tmp_path):
    return write_tarballs(survey().detections, tmp_path / "tarballs")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "store.sqlite"


def assert_as_replayed(path, counts=COUNTS):
    expected, expected_status = replayed()
    assert outcome(path) == expected
    assert [status(path)[key] for key in counts] == [expected_status[key] for key in counts]


def test_replay_finds_the_objects_and_a_second_one_changes_nothing(tarballs, path):
    assert "Alerts seen" in command("replay", tarballs[0].parent, "--store", path, "--workers", 2)
    with open_store(path) as store:
        result = score(survey(), orbits.read_linkages(store))
        runs = ledger.read_runs(store)
        oldest_unlinked = store.scalar("SELECT min(night) FROM detections WHERE orbit_id IS NULL")
    assert result["completeness"] >= 0.9 and result["purity"] == 1
    assert [run["night"] - 59100 for run in runs] == list(NIGHTS)
    assert runs[-1]["settings"]["window"]["nights"] == 15 and runs[-1]["seconds"]["total"] > 0
    assert oldest_unlinked == 59102 and runs[-1]["counts"]["expired"] > 0

    command("replay", *tarballs, "--store", path)
    assert_as_replayed(path)
    facts = json.loads(command("status", "--store", path, "--json"))
    assert facts["alerts_seen"] == facts["accepted"] == len(survey().detections)
    assert facts["window"] == {"first_night": "2020-09-10", "last_night": "2020-09-24"}


def test_the_order_of_packets_and_files_does_not_matter(tmp_path, path):
    shuffled = [
        (f"{obs_id}.avro", data) for obs_id, data in packets(survey().detections.sample(frac=1, random_state=1))
    ]
    for name, data in shuffled[:30]:
        (tmp_path / name).write_bytes(data)
    write_tarball(tmp_path / "all.tgz", dict(shuffled[30:]))
    write_tarball(tmp_path / "ztf_public_20200909.tar.gz", {})
    replay_into(path, [tmp_path])
    assert_as_replayed(path)


def test_a_truncated_tarball_is_named_and_gives_the_usual_orbits_once_repaired(tarballs, path):
    whole = tarballs[3].read_bytes()
    tarballs[3].write_bytes(whole[: len(whole) * 3 // 4])
    with pytest.raises(DamagedFileError, match=f"{tarballs[3].name} is truncated"):
        replay_into(path, tarballs)
    missing = len(survey().detections) - status(path)["accepted"]
    assert 0 < missing < len(detections_of(NIGHTS[3]))

    tarballs[3].write_bytes(whole)
    replay_into(path, tarballs)
    assert_as_replayed(path, COUNTS[1:])


def test_keep_going_links_past_damage_and_still_fails(tarballs, path):
    tarballs[1].write_bytes(b"<html>Not found</html>" * 100)
    with pytest.raises(DamagedFileError, match="no tarball"):
        replay_into(path, tarballs, keep_going=True)
    assert status(path)["runs"] == len(NIGHTS) - 1


def test_an_interruption_in_mid_file_counts_nothing_twice(tarballs, path, monkeypatch):
    add_batch, calls = Intake.add_batch, iter(range(1000))

    def interrupted(intake, batch):
        tally = add_batch(intake, batch)
        if next(calls) in (1, 9):
            raise KeyboardInterrupt
        return tally

    monkeypatch.setattr(replay_module, "_BATCH_PACKETS", 20)
    monkeypatch.setattr(Intake, "add_batch", interrupted)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            replay_into(path, tarballs)
    replay_into(path, tarballs)
    assert_as_replayed(path)


def test_a_killed_replay_carries_on(tarballs, path):
    replayed()
    for line in ("20200908.tar.gz", "20200914.tar.gz"):
        with Running("replay", *tarballs, "--store", path) as running:
            running.wait_for_line(line)
            time.sleep(random.Random(line).uniform(0, 0.1))
    replay_into(path, tarballs)
    assert_as_replayed(path)


def test_late_alerts_are_linked_and_older_ones_are_reported(tarballs, path, caplog):
    replay_into(path, tarballs[3:])
    replay_into(path, tarballs[:3])
    facts = status(path)
    assert facts["filtered_by_reason"] == {"too_old": len(detections_of(0))}
    assert "thor-stream backfill" in caplog.text
    with open_store(path) as store:
        assert set(orbits.read_linkages(store)["night"] - 59100) == set(NIGHTS[1:])


def test_a_time_long_after_its_tarballs_date_does_not_move_the_window(tmp_path, path):
    members = {"1.avro": packet(1), "2.avro": packet(2, jd=JD + 1000)}
    replay_into(path, [write_tarball(tmp_path / "ztf_public_20200908.tar.gz", members)])
    facts = status(path)
    assert (facts["pool"], facts["quarantined"], facts["window"]["last_night"]) == (1, 1, "2020-09-08")


def test_real_packets_are_all_accounted_for(shared, path):
    replay_into(path, [shared / "data/packets"])
    facts = status(path)
    assert (facts["alerts_seen"], facts["quarantined"]) == (21 + 21 + 5 + 30 + 100, 5)
