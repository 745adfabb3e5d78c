import numpy as np
import pandas as pd
import pytest

import thor_stream
from tests.commands_in_process import command
from tests.programme import (
    LINKED,
    contents,
    detections,
    follow_up,
    label_of,
    members,
    simulation,
    sweep,
    true_ids,
    true_orbit,
)
from tests.stored_leads import store_leads
from thor_stream.astro.constants import AU_KM
from thor_stream.astro.frames import directions, sky_angles, to_ecliptic
from thor_stream.errors import InputError
from thor_stream.simulation.survey import Survey, simulate
from thor_stream.store.database import open_store, own_store

LATER, EARLIER = [59140.20, 59140.23, 59140.26], [59060.30, 59060.33]


def test_follow_up_of_any_date_sharpens_the_orbit_and_leaves_the_window(store):
    label, before, status = label_of(store, 1), contents(store), store.status()
    table = follow_up(label, [*EARLIER, *LATER], trkSub=store.show(1)["trk_sub"])
    with own_store(store.path, "serve"):
        tried = store.add(table, dry_run=True)
        assert contents(store) == before and store.history().empty
        added = store.add(table, note="from H21")
    assert added.observations["outcome"].tolist() == tried.observations["outcome"].tolist() == ["added"] * 5
    assert added.observations["residual_dec_arcsec"].abs().max() < 0.8
    (refit,) = added.change.refits
    assert refit["sigma_arcsec_after"] < refit["sigma_arcsec_before"] / 20
    later = [thor_stream.ephemeris(orbit, "500", 59170) for orbit in (store.orbits(1), true_orbit(label))]
    assert abs(later[0]["ra_deg"][0] - later[1]["ra_deg"][0]) * 3600 < 4 * later[0]["sigma_major_arcsec"][0] < 10
    assert [store.status()[key] for key in ("pool", "window", "warnings")] == [
        status[key] for key in ("pool", "window", "warnings")
    ]
    store.undo(added.change)
    assert contents(store) == before


def test_owners_are_found_by_position_and_a_miss_says_by_how_much(store, tmp_path):
    own = [follow_up(label_of(store, orbit_id), [59112.2, 59112.23], name="") for orbit_id in (1, 2, 3, 4)]
    own[2] = own[2].assign(dec_deg=own[2]["dec_deg"] + 60 / 3600, name="3")
    own[3] = own[3].assign(dec_deg=own[3]["dec_deg"] + 60 / 3600)
    pd.concat(own).to_csv(tmp_path / "mine.csv", index=False)
    printed = command("add", tmp_path / "mine.csv", "--store", store.path, "--out", tmp_path / "rows.csv")
    rows = pd.read_csv(tmp_path / "rows.csv")
    assert rows["outcome"].tolist() == ["added"] * 4 + ["missed"] * 2 + ["unmatched"] * 2
    assert rows["orbit_id"].tolist()[:6] == [1, 1, 2, 2, 3, 3]
    assert rows["residual_dec_arcsec"][4:].to_numpy() == pytest.approx(60, abs=5)
    assert "from orbit 4" in printed and "8 -> 10" in printed
    assert store.orbits()["n_obs"].tolist()[:4] == [10, 10, 8, 8]


def test_a_copy_is_not_stored_twice_and_a_remeasurement_replaces(store, tmp_path):
    before, own = contents(store), store.observations(1)
    command("export", "astrometry", 1, "--store", store.path, "--out", tmp_path / "one.obs")
    again = store.add(tmp_path / "one.obs")
    assert again.observations["outcome"].tolist() == ["copy"] * 8 and again.change.change_id is None

    moved = own[["mjd_utc", "ra_deg", "dec_deg", "observatory"]][:2].assign(dec_deg=own["dec_deg"][:2] + [1e-4, 1e-2])
    added = store.add(moved, 1)
    assert added.observations["outcome"].tolist() == ["replaced", "missed"]
    now = store.observations(1)
    assert now["obs_id"].tolist() == own["obs_id"].tolist()
    assert (now["dec_deg"] - own["dec_deg"]).to_numpy() == pytest.approx([1e-4] + [0] * 7, abs=1e-12)
    store.undo()
    assert contents(store) == before


def test_a_files_own_ids_displace_no_stored_detection(store):
    table = follow_up(label_of(store, 1), LATER, obs_id=store.observations(2)["obs_id"][:3])
    held = members(store)[2]
    assert store.add(table, 1).observations["outcome"].tolist() == ["added"] * 3
    assert store.add(table, 1).observations["outcome"].tolist() == ["copy"] * 3
    assert members(store)[2] == held and len(members(store)[1] - held) == 11


def test_observers_stay_with_their_rows_and_reported_ones_are_not_offered(store, tmp_path):
    table = follow_up(label_of(store, 1), LATER, obs_id=["a", "b", "c"])
    times = pd.to_datetime(table["mjd_utc"] - 40587, unit="D").dt.strftime("%Y-%m-%dT%H:%M:%S.%fZ")
    rows = [
        f"mine|CCD|H21|{time}|{row.ra_deg:.7f}|{row.dec_deg:.7f}|Gaia2" for time, row in zip(times, table.itertuples())
    ]
    header = (
        "# version=2022\n# observatory\n! mpcCode H21\n# observers\n! name A. Observer\n# measurers\n! name B. Measurer"
    )
    (tmp_path / "f.psv").write_text("\n".join([header, "trkSub|mode|stn|obsTime|ra|dec|astCat", *rows, ""]))
    command("add", tmp_path / "f.psv", "--store", store.path, "--orbit", 1, "--reported")
    own = store.observations(1).iloc[8:]
    assert own[["observers", "measurers", "reported"]].to_numpy().tolist() == [["A. Observer", "B. Measurer", True]] * 3
    store.export_ades(tmp_path / "batch.psv", 1, submitter="A. Observer")
    assert not any("H21" in file.read_text() for file in tmp_path.glob("batch*"))


def test_an_observer_in_space_has_its_own_parallax(store, tmp_path):
    seen, km = thor_stream.ephemeris(true_orbit(label_of(store, 1)), "500", [59110.2, 59110.3]), np.array([0, 0, 3e5])
    lines = directions(seen["ra_deg"], seen["dec_deg"]) * seen["distance_au"].to_numpy()[:, None] - to_ecliptic(
        km / AU_KM
    )
    ra_deg, dec_deg = sky_angles(lines / np.linalg.norm(lines, axis=1, keepdims=True))
    table = pd.DataFrame({"mjd_utc": seen["mjd_utc"], "ra": ra_deg, "dec": dec_deg, "stn": "C57", "sys": "ICRF_KM"})
    added = store.add(table.assign(ctr=399, pos1=0, pos2=0, pos3=km[2]))
    assert added.observations[["orbit_id", "outcome"]].to_numpy().tolist() == [[1, "added"]] * 2
    assert np.abs(dec_deg - seen["dec_deg"]).min() * 3600 > 100
    sweep(store.path, detections(LINKED + 1))
    assert store.observations()["observer_z_km"].dropna().tolist() == [km[2]] * 2


def test_runs_build_on_follow_up_and_undoing_it_keeps_what_they_added(store):
    label = label_of(store, 1)
    added = store.add(follow_up(label, LATER, obs_id=["a", "b", "c"]), 1)
    sweep(store.path, detections(LINKED + 1))
    assert members(store)[1] == true_ids(label) | {"a", "b", "c"}
    store.undo(added.change)
    assert members(store)[1] == true_ids(label)


@pytest.mark.parametrize("fault", [{"dec_deg": [1, 2, 95]}, {"observatory": ["H21", "H21", "QQQ"]}])
def test_a_bad_file_changes_nothing(store, fault):
    before = contents(store)
    with pytest.raises(InputError):
        store.add(follow_up(label_of(store, 1), LATER).assign(**fault), 1)
    assert contents(store) == before


def test_identify_says_whose_and_changes_nothing(store, tmp_path):
    before, later = contents(store), detections(LINKED + 1)
    later.to_csv(tmp_path / "later.csv", index=False)
    command("identify", tmp_path / "later.csv", "--store", store.path, "--out", tmp_path / "whose.csv")
    found = pd.read_csv(tmp_path / "whose.csv").groupby("orbit_id")["obs_id"].agg(set).to_dict()
    assert found == {orbit_id: true_ids(label_of(store, orbit_id), LINKED + 1) for orbit_id in members(store)}
    assert contents(store) == before


def test_identify_knows_the_catalogue(store, tmp_path):
    other = simulate(Survey({"main-belt": 2}, nights=(30,), seed=8))
    other.orbits[:1].assign(orbit_id="2020 AB1").drop(columns="label").to_csv(tmp_path / "known.csv", index=False)
    command("catalog", "import", tmp_path / "known.csv", "--store", store.path)
    expected = ["2020 AB1" if label == other.orbits["label"][0] else None for label in other.labels["label"]]
    assert store.identify(other.detections)["orbit_id"].tolist() == expected


def test_follow_up_sharpens_a_lead_and_then_makes_it_an_orbit(store):
    other = simulate(Survey({"main-belt": 1}, nights=(6, 7, 9), visits=3, width_deg=20, seed=5))
    table = other.detections.assign(obs_id=other.detections["obs_id"] + 10**6, sigma_assumed=False)
    with open_store(store.path, write=True) as opened:
        store_leads(opened, table[:3], ["a"] * 3)
    (lead,) = store.leads().query("n_obs == 3")["lead_id"]
    before, spread = contents(store), store.ephemeris(lead, 59109.3, "I41")["radius_90_arcsec"][0]
    assert lead in store.show(lead).values() and "Where to centre" in command("show", lead, "--store", store.path)

    stray = store.add(table[3:6].assign(dec_deg=table["dec_deg"] + 1), lead)
    assert set(stray.observations["outcome"]) == {"missed"} and contents(store) == before
    second = store.add(table[3:6])
    assert second.observations["orbit_id"].tolist() == [lead] * 3
    assert store.ephemeris(lead, 59109.3, "I41")["radius_90_arcsec"][0] < spread / 3
    third = store.add(table[6:], lead)
    assert store.show(lead)["orbit_id"] == third.change.refits[0]["orbit_id"] and store.show(lead)["n_obs"] == 9
    store.undo(), store.undo()
    assert store.leads(lead)[["state", "n_obs"]].to_numpy().tolist() == [["live", 3]] and contents(store) == before
    assert len(simulation().orbits) == len(store.orbits())


def test_a_file_comes_back_out_of_an_orbit_that_a_run_made_of_its_lead(store):
    other = simulate(Survey({"main-belt": 1}, nights=(6, 7, 8, 10), visits=3, width_deg=20, seed=5))
    table = other.detections.assign(obs_id=other.detections["obs_id"] + 10**6, sigma_assumed=False)
    with open_store(store.path, write=True) as opened:
        store_leads(opened, table[:3], ["a"] * 3)
    (lead,) = store.leads().query("n_obs == 3")["lead_id"]
    added = store.add(table[3:6], lead)
    sweep(store.path, pd.concat([table[6:].drop(columns="sigma_assumed"), detections(LINKED + 1, LINKED + 4)]))
    assert store.show(lead)["n_obs"] == 12 and store.history(lead)["action"].tolist() == ["add"]
    store.undo(added.change)
    assert set(store.observations(lead)["obs_id"]) == set(table["obs_id"]) - set(table["obs_id"][3:6])
