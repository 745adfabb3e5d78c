import pandas as pd
import pytest

import thor_stream
from tests.commands_in_process import command
from tests.programme import FIRST, LAST, LINKED, contents, detections, label_of, members, sweep, true_ids, true_orbit
from thor_stream.errors import InputError


def test_a_dropped_observation_stays_out_until_that_is_undone(store, tmp_path):
    label, before, dropped = label_of(store, 1), contents(store), min(members(store)[1])
    store.export_ades(tmp_path / "batch.psv", 1, submitter="A. Observer", mark_sent=True)
    name = store.show(1)["trk_sub"]
    printed = command("drop", name, dropped, "--store", store.path, "--note", "on a star")
    assert "8 -> 7" in printed and f"were sent, under {name}" in printed
    store.undo()
    assert contents(store) == before

    change = store.drop(1, dropped)
    sweep(store.path, detections(LINKED + 1))
    assert members(store)[1] == true_ids(label) - {dropped}
    store.undo(change)
    assert members(store)[1] == true_ids(label) and store.show(1)["trk_sub"] == name
    assert store.history(1)["action"].tolist() == ["mark-sent", "drop", "drop"]


def test_a_pinned_outlier_stays_through_later_runs(store):
    label, table = label_of(store, 1), detections(LINKED + 1, LINKED + 2).copy()
    off = min(true_ids(label, LINKED + 1, LINKED + 2))
    table.loc[table["obs_id"] == off, "dec_deg"] += 2 / 3600
    sweep(store.path, table)
    assert off not in members(store)[1]
    assert "sigma off" in store.pin(1, off).warnings[0]
    sweep(store.path, detections(LINKED + 3))
    assert members(store)[1] == true_ids(label)
    with pytest.raises(InputError, match="belongs to orbit 1"):
        store.pin(2, off)


def test_a_split_is_not_joined_by_runs_but_can_be_merged_and_undone(store):
    label, before, name = label_of(store, 1), contents(store), store.show(1)["trk_sub"]
    new = max(members(store)) + 1
    command("split", 1, "--from", "2020-09-12", "--store", store.path)
    assert members(store)[new] == true_ids(label, FIRST + 4, LINKED) and store.show(name)["orbit_id"] == 1
    split, other_name = contents(store), store.show(new)["trk_sub"]
    command("merge", new, 1, "--store", store.path)
    assert members(store)[1] == true_ids(label, last=LINKED) and store.show(other_name)["orbit_id"] == 1
    with pytest.raises(InputError, match="since"):
        store.undo(1)
    store.undo()
    assert contents(store) == split
    store.undo()
    assert contents(store) == before

    change = store.split(1, true_ids(label, FIRST + 4, LINKED))
    sweep(store.path, detections(LINKED + 1))
    assert members(store)[1] >= true_ids(label, last=FIRST + 2) and members(store)[new + 1] >= true_ids(
        label, FIRST + 4, LINKED
    )
    store.undo(change)
    assert members(store)[1] >= true_ids(label, last=LINKED) and new + 1 not in members(store)


def test_what_cannot_be_done_says_why_and_changes_nothing(store):
    before, own = contents(store), sorted(members(store)[1])
    for action, words in (
        (lambda: store.merge(1, 2), "No one orbit fits both 1 and 2.*arcsec"),
        (lambda: store.merge(1, "1"), "already"),
        (lambda: store.drop(1, own[:6]), "too little"),
        (lambda: store.drop(2, own[0]), "has no observation"),
        (lambda: store.split(1, own[:1]), "Use `drop`"),
        (lambda: thor_stream.open_store(store.path, read_only=True).accept(1), "read_only"),
    ):
        with pytest.raises(InputError, match=words):
            action()
    assert store.drop(1, own[0], dry_run=True).refits[0]["n_obs_after"] == 7
    assert contents(store) == before


@pytest.mark.parametrize("last", [LINKED + 2, LAST])
def test_a_rejection_bars_that_linkage_only_and_its_undoing_takes_in_what_came(store, last):
    label = label_of(store, 1)
    store.reject(1)
    sweep(store.path, detections(LINKED + 1, last))
    its = [own for own in members(store).values() if own & true_ids(label)]
    assert its == ([true_ids(label, LINKED + 1)] if last == LAST else [])
    command("reject", 1, "--undo", "--store", store.path)
    assert members(store)[1] == true_ids(label, last=last)


def test_precover_looks_everywhere_and_tells_not_seen_from_not_covered(store, tmp_path):
    sparse, label = label_of(store, 2), label_of(store, 1)
    hidden = true_ids(sparse) - {min(true_ids(sparse, night, night)) for night in (59100, 59108, 59114)}
    table = detections()[~detections()["obs_id"].isin(hidden)]
    near = detections(59104, 59104)[lambda rows: rows["obs_id"].isin(hidden)]
    sweep(
        path := tmp_path / "sparse.sqlite",
        pd.concat([table, near.assign(dec_deg=near["dec_deg"] + 0.1)]),
        "--window",
        7,
        "--step",
        7,
    )
    store = thor_stream.open_store(path)
    before, outside = (
        contents(store),
        pd.concat([true_orbit(sparse), true_orbit(label)]).assign(orbit_id=["few", "ours"]),
    )
    outside.to_csv(tmp_path / "outside.csv", index=False)
    printed = command("precover", tmp_path / "outside.csv", "--store", path, "--out", tmp_path / "found.csv")
    found = pd.read_csv(tmp_path / "found.csv").groupby("orbit_id")
    assert found["obs_id"].agg(set).to_dict() == {"few": true_ids(sparse) - hidden, "ours": true_ids(label)}
    assert found.get_group("few")["held_by"].tolist() == ["archive", "pool", "pool"]
    assert "Not seen on" in printed and "2020-09-12" in printed.partition("Not seen on")[2].splitlines()[0]
    assert contents(store) == before

    adopted = store.precover(outside, adopt=True)
    assert set(store.observations("few")["obs_id"]) == true_ids(sparse) - hidden
    assert set(store.observations("ours")["obs_id"]) == true_ids(label)
    store.undo(adopted.change)
    assert contents(store) == before
    assert store.precover(outside.assign(z=outside["z"] + 0.002)).found.empty
