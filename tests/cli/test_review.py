import json

import numpy as np
import pandas as pd
import pytest

from tests.truth_store import LAST_NIGHT, commit, run, truth
from thor_stream.columns import LINKAGE_COLUMNS, ORBIT_COLUMNS
from thor_stream.errors import InputError
from thor_stream.store.database import open_store, own_store
from thor_stream.store.review import rejected_linkages
from thor_stream.store.stream import counts


@pytest.fixture
def store(tmp_path):
    orbits, linkages = truth()
    orbits.loc[0, "significance"] = 2.0
    return commit(tmp_path / "s.sqlite", orbits, linkages)


def exported(store, kind, *options):
    run("export", kind, "--store", store, "--out", store.with_name("t.parquet"), *options)
    return pd.read_parquet(store.with_name("t.parquet"))


def shown(store, orbit):
    return json.loads(run("show", orbit, "--store", store, "--json"))


def test_exports_start_with_the_fixed_columns(store):
    orbits, linkages = exported(store, "orbits"), exported(store, "linkages")
    assert tuple(orbits.columns[: len(ORBIT_COLUMNS)]) == ORBIT_COLUMNS
    assert tuple(linkages.columns[: len(LINKAGE_COLUMNS)]) == LINKAGE_COLUMNS
    assert "".join(orbits["grade"]) == "CAAAAA"
    assert linkages[["orbit_id", "obs_id", "ra_deg"]].equals(truth()[1][["orbit_id", "obs_id", "ra_deg"]])
    assert len(exported(store, "linkages", "--candidates")) == 40


def test_an_empty_store_exports_and_reports(tmp_path):
    own_store(tmp_path / "s", "test").close()
    assert len(exported(tmp_path / "s", "orbits")) == len(exported(tmp_path / "s", "linkages")) == 0
    assert "Nothing" in run(
        "export", "ades", "--store", tmp_path / "s", "--out", tmp_path / "b.psv", "--submitter", "A"
    )
    run("report", "--store", tmp_path / "s", "--out", tmp_path)
    assert "No night has been linked" in (tmp_path / "index.html").read_text()


def test_a_catalogue_number_cannot_pass_for_an_orbit_id(store):
    from thor_stream.store import catalog, detections

    extra = truth()[1][:1].assign(obs_id=5, designation="2")
    with open_store(store, write=True) as opened, opened.transaction():
        catalog.write_entries(opened, truth()[0][:1].assign(designation="2", is_comet=False))
        detections.add(opened, extra)
        catalog.save_known_night(opened, catalog.KnownNight(extra))
    linkages = exported(store, "linkages")
    assert linkages.iloc[-1][["orbit_id", "obs_id", "designation"]].tolist() == ["(2)", 5, "2"]
    assert (linkages["orbit_id"] == "2").sum() == 8


def test_vetting_settings_come_from_config(store, tmp_path):
    (tmp_path / "c.toml").write_text("[vetting]\nmin_significance = 1\n")
    assert exported(store, "orbits", "--config", tmp_path / "c.toml")["grade"][0] == "B"


def test_acceptance_overrides_the_grade_survives_a_merger_and_can_be_undone(store):
    run("accept", 1, "--store", store, "--note", "it's real; DROP TABLE reviews")
    assert [shown(store, 1)[key] for key in ("candidate", "note")] == [True, "it's real; DROP TABLE reviews"]
    orbits, linkages = truth()
    commit(store, orbits[1:2].assign(significance=2.0), linkages[:16].assign(orbit_id=2), merged={1: 2})
    assert "merged into orbit 2" in run("show", 1, "--store", store)
    assert shown(store, 2)["candidate"]
    with pytest.raises(InputError, match="merged into orbit 2"):
        run("reject", 1, "--store", store)
    run("accept", 2, "--undo", "--store", store)
    assert not shown(store, 2)["candidate"]


def test_rejection_frees_the_detections_and_can_be_undone_after_they_expire(store):
    before = exported(store, "linkages")
    run("reject", shown(store, 3)["trk_sub"], "--store", store)
    with open_store(store) as opened:
        assert counts.pool_size(opened) == 8
        assert rejected_linkages(opened) == [set(before["obs_id"][before["orbit_id"] == 3])]
    assert exported(store, "orbits")["orbit_id"].tolist() == [1, 2, 4, 5, 6]
    assert "rejected" in run("show", 3, "--store", store)
    with pytest.raises(InputError, match="reject --undo 3"):
        run("accept", 3, "--store", store)

    commit(store, *(table[:0] for table in truth()), night=LAST_NIGHT + 30)
    run("reject", 3, "--undo", "--store", store)
    pd.testing.assert_frame_equal(exported(store, "linkages"), before, rtol=1e-14)


def test_undoing_a_rejection_takes_nothing_from_another_orbit(store):
    run("reject", 3, "--store", store)
    orbits, linkages = truth()
    commit(store, orbits[3:4], linkages[23:32].assign(orbit_id=4))
    with pytest.raises(InputError, match="orbit 4 holds"):
        run("reject", 3, "--undo", "--store", store)


@pytest.mark.parametrize("wrong", ["99", "9" * 30, "hzzzzzz", "Ceres"])
def test_one_wrong_id_changes_nothing(store, wrong):
    with pytest.raises(InputError, match="has no orbit"):
        run("reject", 2, wrong, "--store", store)
    assert len(exported(store, "orbits")) == 6


def test_a_stationary_source_is_remembered_after_its_witness_expires(tmp_path):
    orbits, linkages = truth()
    witnesses = linkages[:4].assign(obs_id=range(4), mjd_utc=59105.3, night=59105)
    store = commit(tmp_path / "s", orbits, linkages, witnesses)
    commit(store, orbits[:0], linkages[:0], night=LAST_NIGHT + 30)
    assert "4 on stationary sources" in shown(store, 1)["reasons"]


def test_show_points_to_where_the_object_was_later_seen(tmp_path):
    orbits, linkages = truth()
    store = commit(tmp_path / "s", orbits, linkages[linkages["night"] < LAST_NIGHT], night=LAST_NIGHT - 2)
    ahead, later = shown(store, 1)["pointing"], linkages[6:8]
    for axis in ("ra_deg", "dec_deg"):
        track = np.polynomial.Polynomial.fit(later["mjd_utc"], later[axis], 1)
        assert ahead[axis][1] == pytest.approx(track(ahead["mjd_utc"][1]), abs=2 / 3600)
    text = run("show", 1, "--store", store)
    assert f"{orbits['a_au'][0]:.3f} ± 0.012" in text
    assert str(linkages["obs_id"][0]) in text
