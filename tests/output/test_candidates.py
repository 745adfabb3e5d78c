"""Verdicts that come from a store: kept from night to night, read in batches, or made up for where there are none."""

import json
from datetime import UTC, date, datetime
from functools import partial

import numpy as np
import pandas as pd
import pytest

from tests.orbit_tables import linkages_of, moved, near_opposition, orbits_of
from tests.truth_store import commit, run
from thor_stream.columns import STATE_COLUMNS
from thor_stream.store import evidence, orbits, twins
from thor_stream.store.database import open_store

NIGHT = 59114


def stored(linkages):
    usual = {"sigma_ra_arcsec": 0.1, "sigma_dec_arcsec": 0.1, "linked_by": "pair", "known_name": None}
    return linkages.assign(night=linkages.mjd_utc.astype(int), **usual)


def with_a_ghost():
    """Orbit 2 is a ghost of orbit 1, and orbit 3 is an ordinary one."""
    table = orbits_of(near_opposition(2, (2.1, 3.3), 20, seed=5)[[0, 0, 1]], h_mag=[10.0, 17.0, 18.0])
    linkages = linkages_of(table)
    return table, stored(moved(linkages, 200.0 * (linkages.orbit_id == 2), 0.0))


def exported(store, what="orbits", *options):
    run("export", what, "--store", store, "--out", store.with_name("t.parquet"), *options)
    return pd.read_parquet(store.with_name("t.parquet"))


def test_a_ghost_is_compared_with_an_orbit_that_did_not_change_that_night(tmp_path):
    table, linkages = with_a_ghost()
    store = commit(tmp_path / "s", table[:1], linkages[:10], night=NIGHT)
    commit(store, table[1:], linkages[10:], night=NIGHT + 1)
    assert exported(store).follows.tolist() == ["", "1", ""]


@pytest.mark.parametrize("brightness", [["h_mag"], []])
def test_a_later_catalogue_shows_up_the_ghost_of_an_object_that_was_never_detected(tmp_path, brightness):
    table, linkages = with_a_ghost()
    store = commit(tmp_path / "s", table[1:], linkages[10:], night=NIGHT)
    assert "not checked against a catalogue" in run("show", 2, "--store", store)
    known = table.iloc[[0, 2]][["mjd_tdb", *STATE_COLUMNS, *brightness]].assign(orbit_id=["2001 AB", "2002 CD"])
    known.to_csv(tmp_path / "known.csv", index=False)
    run("catalog", "import", tmp_path / "known.csv", "--store", store)
    assert exported(store)[["grade", "follows"]].to_numpy().tolist() == [["C", "2001 AB"], ["K", ""]]
    days = (datetime.now(UTC).date() - date(2020, 9, 18)).days  # though the data are of that week
    assert f"2 objects, of epoch 2020-09-18: {days:,} days before today. It is old" in run("show", 2, "--store", store)


def test_the_first_of_a_crowd_fail_once_the_rest_are_found(tmp_path):
    table = orbits_of(near_opposition(6, (2.1, 3.3), 20, seed=4))
    linkages = linkages_of(table)
    linkages = stored(linkages.assign(ra_deg=linkages.orbit_id + (linkages.mjd_utc - NIGHT) / 100, dec_deg=0.0))
    store = commit(tmp_path / "s", table[:2], linkages[:20], night=NIGHT)
    assert exported(store).candidate.all()
    commit(store, table[2:], linkages[20:], night=NIGHT + 1)
    assert not exported(store).candidate.any()


def test_orbits_without_evidence_get_the_same_verdicts_and_the_next_run_keeps_it(tmp_path):
    table, linkages = with_a_ghost()
    store = commit(tmp_path / "s", table, linkages, night=NIGHT)
    before = exported(store)
    with open_store(store, write=True) as opened, opened.transaction():
        opened.execute("DELETE FROM evidence")
        opened.execute("DELETE FROM meta WHERE key = 'all_orbits_measured'")
    assert json.loads(run("show", 2, "--store", store, "--json"))["follows"] == "1"
    columns = ["grade", "reasons", "follows", "moid_au"]
    pd.testing.assert_frame_equal(exported(store)[columns], before[columns])
    commit(store, table[:0], linkages[:0], night=NIGHT + 1)
    with open_store(store) as opened:
        assert evidence.read(opened, [1, 2, 3]).follows.tolist() == ["", "1", ""]


def test_detections_are_counted_again_under_another_separation(tmp_path):
    store = commit(tmp_path / "s", *with_a_ghost(), night=NIGHT)
    (tmp_path / "c.toml").write_text("[vetting]\nseparation_minutes = 60\n")
    assert set(exported(store).n_separated) == {10}
    assert set(exported(store, "orbits", "--config", tmp_path / "c.toml").n_separated) == {5}


def test_orbits_of_one_object_are_one_candidate(tmp_path):
    store = commit(tmp_path / "s", *with_a_ghost(), night=NIGHT)
    with open_store(store, write=True) as opened, opened.transaction():
        twins.mark_twins(opened, {3: 1})
    assert exported(store, "orbits", "--candidates").orbit_id.tolist() == [1]
    assert "one object with orbit 1" in run("show", 3, "--store", store)


@pytest.mark.parametrize("what", ["orbits", "linkages"])
@pytest.mark.parametrize("options", [(), ("--candidates",)])
def test_batches_do_not_change_an_export(tmp_path, monkeypatch, what, options):
    table, linkages = with_a_ghost()
    linkages["obs_id"] = np.array([each if each < 20 else f"text{each}" for each in linkages.obs_id], dtype=object)
    store = commit(tmp_path / "s", table.assign(significance=[2.0, 30.0, 30.0]), linkages, night=NIGHT)
    whole = exported(store, what, *options)
    monkeypatch.setattr(orbits, "live_id_chunks", partial(orbits.live_id_chunks, size=1))
    pd.testing.assert_frame_equal(exported(store, what, *options), whole)
    assert set(whole.orbit_id) == ({3} if options else {1, 2, 3})
