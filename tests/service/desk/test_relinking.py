import json

import pytest

import thor_stream
from tests.commands_in_process import command
from tests.linking_helpers import true_groups
from tests.programme import FIRST, LAST, LINKED, detections, members, simulation, sweep
from thor_stream.errors import InputError
from thor_stream.ingest.surveys.packet_writer import write_tarballs
from thor_stream.store.database import own_store


def groups(store):
    return set(map(frozenset, members(store).values()))


def test_a_store_keeps_its_settings_and_links_again_with_new_ones(tmp_path):
    path, strict = tmp_path / "s.sqlite", tmp_path / "strict.toml"
    strict.write_text('[orbit]\nmin_nights = 6\n[kafka]\nbootstrap_servers = "secret:9092"')
    sweep(path, detections(last=LINKED), "--config", strict, "--window", 8, "--step", 8)
    sweep(path, detections(LINKED + 1), "--step", 8)
    store = thor_stream.open_store(path)
    assert (store.settings.window.nights, store.settings.orbit.min_nights) == (8, 6) and store.orbits().empty
    assert json.loads(command("status", "--store", path, "--json"))["settings"]["orbit.min_nights"] == 6
    assert b"secret" not in path.read_bytes()

    printed = command("settings", "--store", path, "--reset", "orbit.min_nights", "--set", "observing.site=568")
    assert "relink" in printed and 'observing.site = "568"' in printed
    with own_store(path, "serve"):
        assert "The daemon goes on" in command("relink", "--store", path, "--step", 4, "--workers", 1)
    assert groups(store) == true_groups(simulation())
    assert len(store.unlinked()) == (simulation().labels["label"] == "").sum()
    for wrong, words in (("window.nihgts=4", "Did you mean"), ("kafka.group=a", "does not keep"), ("a", "a value")):
        with pytest.raises(InputError, match=words):
            command("settings", "--store", path, "--set", wrong)


@pytest.mark.parametrize("as_alerts", [False, True])
def test_older_nights_join_the_orbits_and_keep_ids_decisions_and_what_was_sent(tmp_path, as_alerts):
    sweep(path := tmp_path / "s.sqlite", detections(LINKED + 1), "--window", 7, "--step", 7)
    store, older = thor_stream.open_store(path), detections(last=LINKED)
    store.accept(1), store.export_ades(tmp_path / "batch.psv", 2, submitter="A. Observer", mark_sent=True)
    before, window = store.orbits(), store.status()["window"]
    if as_alerts:
        (tmp_path / "old").mkdir()
        command("backfill", *write_tarballs(older, tmp_path / "old"), "--store", path, "--step", 7, "--workers", 1)
    else:
        assert store.backfill(older, workers=1).first_night == FIRST
    kept = ["orbit_id", "review", "trk_sub", "n_sent", "state"]
    assert store.orbits()[kept].equals(before[kept]) and set(store.orbits()["n_obs"]) == {16}
    assert store.status()["window"] == window and store.unlinked(last=LINKED)["archived"].all()
    with pytest.raises(InputError, match="`sweep` takes later"):
        store.backfill(detections(LAST).assign(mjd_utc=lambda rows: rows["mjd_utc"] + 5))
