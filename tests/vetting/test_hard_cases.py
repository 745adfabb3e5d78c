"""The hard cases that are about verdicts, through the commands that a user would type.

Those that are sent as alerts are in tests/service/test_hard_alerts.py.
"""

import json
import re

import numpy as np
import pandas as pd
import pytest
from lxml import html

import thor_stream
from tests.commands_in_process import command
from tests.hard_cases import case_file, exported, labelled, linked, swept

NOON_MJD = 59113.5  # when the impactors hit and the flybys pass: 2020-09-21 12:00


def with_kinds(shared, name, orbits, linkages, *_):
    """The orbits with the `label` of their commonest object, and its `kind`, which is that without its number."""
    members = labelled(shared, name, linkages[pd.to_numeric(linkages.orbit_id, errors="coerce").notna()])
    labels = members.groupby(members.orbit_id.astype(int)).label.agg(lambda own: own.mode()[0])
    orbits = orbits.assign(label=orbits.orbit_id.map(labels))
    return orbits.assign(kind=orbits.label.str.rstrip("0123456789"))


def link_case(shared, name, folder, *options):
    return with_kinds(shared, name, *linked(case_file(shared, name), folder, *options))


def sweep_case(shared, name, store, *options):
    return with_kinds(shared, name, *swept(case_file(shared, name), store, *options))


def passed(orbits):
    return orbits.kind[orbits.vetted].value_counts().to_dict()


def submitted(store, *options):
    printed = command(
        "export", "ades", "--store", store, "--out", store.with_suffix(".xml"), "--submitter", "A. Name", *options
    )
    text = "".join(path.read_text() for path in store.parent.glob("*.xml"))
    return {orbit.orbit_id for orbit in exported(store, "orbits").itertuples() if orbit.trk_sub in text}, printed


def test_companions_of_bright_movers_are_no_candidates(shared, tmp_path):
    assert passed(link_case(shared, "companions", tmp_path)) == {"obj": 10}


def test_companions_of_catalogue_objects_are_no_candidates_and_name_them(shared, tmp_path):
    store = tmp_path / "s.sqlite"
    command("catalog", "import", case_file(shared, "companions", ".truth-orbits.csv"), "--store", store)
    orbits = sweep_case(shared, "companions", store)
    assert not orbits.candidate.any()
    knots = orbits[(orbits.kind == "knot") & orbits.same_object_as.isna()]
    assert knots.follows.tolist() == knots.label.str.replace("knot", "obj").tolist()
    assert re.search(
        "catalogue of 10 objects, of epoch 2020-09-22: .* days before today", submitted(store, "--include-unvetted")[1]
    )


@pytest.mark.parametrize("run", [link_case, sweep_case])
def test_ghosts_fail_and_name_the_orbit_that_they_follow(shared, tmp_path, run):
    orbits = run(shared, "ghosts", tmp_path / "out")
    assert passed(orbits) == {"mb": 10, "bright": 6}
    ghosts, labels = orbits[orbits.kind == "ghost"], orbits.set_index("orbit_id").label
    assert ghosts.follows.map(labels).tolist() == ghosts.label.str.replace("ghost", "bright").tolist()
    assert len(ghosts) and ghosts.reasons.str.contains("fixed offset of 310 arcsec").all()


@pytest.mark.parametrize("run", [link_case, sweep_case])
def test_bad_pixels_under_a_drift_are_no_candidates(shared, tmp_path, run):
    assert passed(run(shared, "pixels-drift", tmp_path / "out")) == {"mb": 10}


def test_spacecraft_are_flagged_and_held_until_accepted(shared, tmp_path):
    store = tmp_path / "s.sqlite"
    orbits = sweep_case(shared, "spacecraft", store, "--population", "near-earth")
    craft, asteroids = orbits[orbits.kind != "mb"], set(orbits.orbit_id[orbits.kind == "mb"])
    assert set(craft.kind) == {"halo", "bound"} and len(asteroids) == 5
    assert orbits.possible_artificial.tolist() == (orbits.kind != "mb").tolist()
    written, printed = submitted(store, "--include-unvetted")
    assert written == asteroids and "possibly artificial" in printed
    command("accept", craft.orbit_id.iloc[0], "--store", store)
    assert submitted(store)[0] == asteroids | {craft.orbit_id.iloc[0]}


def test_impactors_are_flagged_with_the_time_and_have_no_later_position(shared, tmp_path, caplog):
    orbits = link_case(shared, "impactor", tmp_path)
    assert passed(orbits) == {"impactor": 6, "mb": 5}
    assert orbits.possible_impact.tolist() == (orbits.kind == "impactor").tolist()
    assert caplog.text.count("possible impact on the Earth at 2020-09-21") == 6
    hits = orbits[orbits.possible_impact]
    assert (abs(hits.impact_mjd_utc - NOON_MJD) < 3 * hits.sigma_impact_days).all()
    assert hits.sigma_impact_days.max() < 0.01

    times = ("--mjd-utc", NOON_MJD - 0.1, "--mjd-utc", NOON_MJD + 0.1, "--mjd-utc", NOON_MJD + 400)
    command("ephemeris", tmp_path / "orbits.csv", "--observatory", "I41", *times, "--out", tmp_path / "e.csv")
    rows = pd.read_csv(tmp_path / "e.csv")
    assert rows.ra_deg.isna().tolist() == (rows.orbit_id.isin(hits.orbit_id) & (rows.mjd_utc > NOON_MJD)).tolist()
    assert caplog.text.count("hits the Earth at MJD 59113.") == 6
    true = pd.read_csv(case_file(shared, "impactor", ".truth-orbits.csv"))
    rows = thor_stream.ephemeris(true, "500", [NOON_MJD - 0.002, NOON_MJD + 0.001])
    assert rows.ra_deg.isna().tolist() == [False, True] * 6


def test_an_impact_heads_the_report_and_ends_the_pointing(shared, tmp_path):
    store = tmp_path / "s.sqlite"
    orbits = sweep_case(shared, "impactor", store)
    command("report", "--store", store, "--out", tmp_path, "--limit", 3)
    first = html.parse(tmp_path / "index.html").getroot().get_element_by_id("impacts")
    assert first.text_content().count("2020-09-21") == 6
    hits = orbits.orbit_id[orbits.kind == "impactor"]
    assert sorted(first.xpath(".//a/@href")) == sorted(f"#orbit-{orbit_id}" for orbit_id in hits)
    ahead = json.loads(command("show", hits.iloc[0], "--store", store, "--json"))["pointing"]
    assert ahead["remark"][2:] == ["after impact"] * 3 and ahead["ra_deg"][2:] == [None] * 3
    assert "possible impact on the Earth at 2020-09-21" in command("show", hits.iloc[0], "--store", store)


def test_flybys_have_a_time_and_a_distance_and_no_impact(shared, tmp_path):
    store = tmp_path / "s.sqlite"
    orbits = sweep_case(shared, "flyby", store)
    assert passed(orbits) == {"flyby": 6} and not orbits.possible_impact.any()
    assert np.allclose(orbits.approach_mjd_utc, NOON_MJD, rtol=0, atol=0.01)
    assert (orbits.approach_au * 149_597_871).between(20_000, 400_000).all()
    assert "km from the Earth's centre at 2020-09-21" in command("show", orbits.orbit_id[0], "--store", store)


def test_twilight_atiras_pass_unless_the_papers_filter_is_asked_for(shared, tmp_path):
    assert passed(link_case(shared, "twilight", tmp_path)) == {"atira": 30}
    (tmp_path / "paper.toml").write_text("[vetting]\nclose_detection_weight = 0\n")
    assert set(link_case(shared, "twilight", tmp_path, "--config", tmp_path / "paper.toml").grade) == {"C"}


def test_comets_in_outburst_pass_and_are_possibly_active(shared, tmp_path):
    orbits = link_case(shared, "comet-outburst", tmp_path)
    assert passed(orbits) == {"comet": 12} and orbits.possible_active.all()
