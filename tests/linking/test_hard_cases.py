"""The hard cases of ../shared that concern errors and twins, through the commands."""

import json

import numpy as np
import pandas as pd
import pytest

import thor_stream
from tests.commands_in_process import command
from tests.hard_cases import case_file, labelled, linked, sigmas_from_truth, swept
from thor_stream.astro.frames import directions
from thor_stream.store.catalog import known_linkages
from thor_stream.store.database import open_store


@pytest.fixture(params=["link", "sweep"])
def run(request, tmp_path):
    """Links a file in one go, or night by night."""
    if request.param == "link":
        return lambda file: linked(file, tmp_path)
    return lambda file: swept(file, tmp_path / "s.sqlite")


def assert_one_pure_orbit_each(orbits, members, objects):
    labels = members.groupby("orbit_id").label
    assert len(orbits) == members.label.nunique() == objects and (labels.nunique() == 1).all()


@pytest.mark.parametrize("factor", [1, 3, 5])
def test_errors_stated_too_small_are_told_and_the_ellipses_hold_the_truth(shared, run, factor):
    name = f"small-errors-x{factor}"
    orbits, linkages, printed = run(case_file(shared, name))
    members, truth = labelled(shared, name, linkages), case_file(shared, "small-errors", ".truth-orbits.csv")
    assert_one_pure_orbit_each(orbits, members, 40)
    sigmas = sigmas_from_truth(orbits, members, pd.read_csv(truth))
    assert (sigmas > 3).sum() <= 2 and sigmas.median() > 0.8
    assert ("WARNING Positions from I41 scatter" in printed) == (factor > 1)


def test_link_records_what_it_learned(shared, tmp_path):
    linked(case_file(shared, "small-errors-x3"), tmp_path)
    record = json.loads((tmp_path / "run.json").read_text())
    assert record["site_errors"][0]["scale"] == pytest.approx(3, rel=0.1) and "I41" in record["warnings"][0]


def test_the_eccentricity_of_3i_meets_jpls(shared):
    (orbit,) = thor_stream.link(case_file(shared, "real-3I")).orbits.itertuples()
    assert orbit.n_obs == 48 and abs(orbit.e - 6.14) < 3 * orbit.sigma_e < 1.5


def test_errors_grow_along_a_trail(shared, run):
    orbits, linkages, printed = run(case_file(shared, "trailed"))
    members = labelled(shared, "trailed", linkages)
    assert_one_pure_orbit_each(orbits, members, 20)
    assert len(members) >= 297 and "along the track" in printed
    truth = pd.read_csv(case_file(shared, "trailed", ".truth-orbits.csv"))
    assert (sigmas_from_truth(orbits, members, truth) > 3).sum() <= 1


@pytest.mark.parametrize(("name", "objects"), [("two-sites", 10), ("comet-coma", 12), ("duplicates", 20)])
def test_one_object_is_one_orbit(shared, run, name, objects):
    orbits, linkages, _ = run(case_file(shared, name))
    members = labelled(shared, name, linkages)
    assert_one_pure_orbit_each(orbits, members, objects)
    assert not members.duplicated(["orbit_id", "mjd_utc", "observatory"]).any()


@pytest.mark.parametrize("step", [1, 3])
def test_a_temporary_moon_is_one_orbit_however_thinned(shared, tmp_path, step):
    lines = case_file(shared, "real-2024PT5", ".obs").read_text().splitlines(keepends=True)[::step]
    (tmp_path / "thinned.obs").write_text("".join(lines))
    (orbit,) = linked(tmp_path / "thinned.obs", tmp_path)[0].itertuples()
    assert orbit.n_obs >= 0.95 * len(lines)


def test_comets_get_their_accelerations_and_ephemerides_use_them(shared, run):
    orbits, linkages, _ = run(case_file(shared, "comet-jets"))
    assert_one_pure_orbit_each(orbits, labelled(shared, "comet-jets", linkages), 6)
    assert (abs(orbits.a1_au_day2 - 2e-7) < 4 * orbits.sigma_a1_au_day2).all()
    own = linkages[linkages.orbit_id == orbits.orbit_id[0]]
    predicted = thor_stream.ephemeris(orbits[:1], "I41", own.mjd_utc)
    missed = directions(predicted.ra_deg, predicted.dec_deg) - directions(own.ra_deg, own.dec_deg)
    assert np.degrees(np.linalg.norm(missed, axis=1)).max() * 3600 < 0.6


def test_the_same_objects_without_outgassing_get_none(shared):
    orbits = thor_stream.link(case_file(shared, "comet-jets-control")).orbits
    assert len(orbits) == 6 and orbits.a1_au_day2.isna().all()


def test_objects_that_cross_swap_nothing_where_they_are_resolved(shared, run):
    orbits, linkages, _ = run(case_file(shared, "crossing"))
    members = labelled(shared, "crossing", linkages)
    members["owner"] = members.groupby("orbit_id").label.transform(lambda labels: labels.mode()[0])
    assert len(orbits) == members.owner.nunique() == 30
    swapped = members[members.label != members.owner]
    pairs = swapped.merge(members, left_on=["owner", "mjd_utc"], right_on=["label", "mjd_utc"])
    apart = directions(pairs.ra_deg_x, pairs.dec_deg_x) - directions(pairs.ra_deg_y, pairs.dec_deg_y)
    assert len(swapped) <= 2 and (np.degrees(np.linalg.norm(apart, axis=1)) * 3600 < 0.5).all()


def test_every_interstellar_object_is_found(shared):
    result = thor_stream.link(case_file(shared, "interstellar"))
    assert len(result.orbits) == 30 and len(result.linkages) == 300


def test_a_known_objects_detections_do_not_go_to_a_farther_neighbour(shared, tmp_path):
    store = tmp_path / "s.sqlite"
    command("catalog", "import", case_file(shared, "neighbours", ".catalog.csv"), "--store", store)
    command("sweep", case_file(shared, "neighbours"), "--store", store)
    with open_store(store) as opened:
        assert known_linkages(opened).designation.tolist() == ["seen0"] * 8


@pytest.mark.parametrize("catalogue_first", [True, False])
def test_a_late_night_is_noticed_with_a_catalogue(shared, tmp_path, catalogue_first):
    steps = [
        ("catalog", "import", case_file(shared, "clock", ".truth-orbits.csv")),
        ("sweep", case_file(shared, "clock")),
    ]
    printed = "".join(
        command(*step, "--store", tmp_path / "s.sqlite") for step in steps[:: 1 if catalogue_first else -1]
    )
    assert printed.count("WARNING Times from I41") == 1 and "s late" in printed
    (site,) = json.loads(command("status", "--json", "--store", tmp_path / "s.sqlite"))["site_errors"]
    assert site["clock_offset_seconds"] == pytest.approx(60, abs=10)


def test_a_late_night_widens_the_ellipses_of_objects_that_are_not_in_the_catalogue(shared, tmp_path):
    truth = pd.read_csv(case_file(shared, "clock", ".truth-orbits.csv"))
    truth[:15].to_csv(tmp_path / "known.csv", index=False)
    command("catalog", "import", tmp_path / "known.csv", "--store", tmp_path / "s.sqlite")
    orbits, linkages, _ = swept(case_file(shared, "clock"), tmp_path / "s.sqlite")
    linkages["orbit_id"] = pd.to_numeric(linkages.orbit_id, errors="coerce")
    sigmas = sigmas_from_truth(orbits, labelled(shared, "clock", linkages), truth)
    assert len(sigmas) == 25 and (sigmas > 3).sum() <= 2


def test_artefacts_teach_no_errors_that_the_catalogue_objects_belie(shared, tmp_path):
    store = tmp_path / "s.sqlite"
    command("catalog", "import", case_file(shared, "companions", ".truth-orbits.csv"), "--store", store)
    assert "WARNING Positions" not in command("sweep", case_file(shared, "companions"), "--store", store)
    (site,) = json.loads(command("status", "--json", "--store", store))["site_errors"]
    assert (site["scale"] or 1) < 4  # though only the artefacts are left in the pool
