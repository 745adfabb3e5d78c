from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.linking_helpers import found_labels, groups, link, nights_of, simulate_whole, true_groups
from thor_stream.effort import swamped_note
from thor_stream.ingest.tables.load import read_detections
from thor_stream.linking.parallel import Threads
from thor_stream.linking.search.scramble import scrambled
from thor_stream.linking.settings import LinkSettings
from thor_stream.linking.window import link_window
from thor_stream.simulation.populations import POPULATIONS, Shapes
from thor_stream.simulation.score import score
from thor_stream.simulation.survey import Survey

SINGLES = Survey(populations={"main-belt": 30}, nights=(0, 2, 4, 6, 9, 12), visits=1, width_deg=8, false_per_deg2=1)
PAIRS = replace(SINGLES, nights=(0, 3, 8), visits=2)
CADENCES = pytest.mark.parametrize("survey", [SINGLES, PAIRS], ids=["singles", "pairs"])


def assert_all_found(survey, at_least=1.0, **sections):
    simulation = simulate_whole(survey)
    result = link(simulation.detections, **sections)
    marks = score(simulation, result.linkages)
    assert marks["findable"] >= 10
    assert marks["completeness"] >= at_least
    assert (marks["purity"], marks["duplicates"], marks["shared_detections"]) == (1, 0, 0)
    return simulation, result


@CADENCES
@pytest.mark.parametrize(
    "centre",
    [(0, 0), (180, 0), (0, 90), (0, -90), (270, 66.56)],
    ids=["ra-0", "ra-180", "north", "south", "ecliptic-pole"],
)
def test_tracks_are_linked_at_every_seam_of_the_sky(survey, centre):
    first_night = 59100 if centre[0] != 180 else 59290
    assert_all_found(replace(survey, centre_deg=centre, first_night=first_night, sites=("500",)), at_least=0.95)


def test_tracks_that_cross_patch_edges_are_linked_once():
    assert_all_found(replace(SINGLES, populations={"main-belt": 200}, width_deg=80, false_per_deg2=0.1))


@CADENCES
@pytest.mark.parametrize("population", ["trojan", "centaur", "trans-neptunian", "retrograde", "hyperbolic"])
def test_distant_objects_are_found_by_default(survey, population):
    assert_all_found(replace(survey, populations={population: 20}, elongation_deg=150), at_least=0.95)


def test_a_hyperbolic_orbit_comes_out_hyperbolic():
    survey = replace(SINGLES, populations={"hyperbolic": 20}, visits=2, sigma_arcsec=0.01, elongation_deg=140)
    simulation, result = assert_all_found(survey)
    label = result.linkages.merge(simulation.labels).groupby("orbit_id").label.first()
    truth = simulation.orbits.set_index("label").loc[label]
    speed2, r = truth[["vx", "vy", "vz"]].pow(2).sum(axis=1), np.linalg.norm(truth[["x", "y", "z"]], axis=1)
    true_inverse_a = (2 / r - speed2 / 0.01720209895**2).to_numpy()
    sigma = result.orbits.sigma_a_au / result.orbits.a_au**2
    assert (abs(1 / result.orbits.a_au - true_inverse_a) < 4 * sigma).all()
    assert (result.orbits.e > 1).sum() >= 10


def test_several_observatories_are_linked_together():
    _, result = assert_all_found(replace(SINGLES, sites=("F51", "M22", "Q55")))
    assert (result.linkages.groupby("orbit_id").observatory.nunique() == 3).all()


@pytest.mark.parametrize("changes", [{"sigma_arcsec": 0.02}, {"sigma_arcsec": 1.0}, {"magnitudes": False}], ids=str)
def test_other_surveys_need_no_other_settings(changes):
    assert_all_found(replace(SINGLES, **changes))


def test_near_earth_objects_are_found_by_default_and_the_deeper_search_keeps_them():
    survey = replace(PAIRS, populations={"main-belt": 20, "near-earth": 40}, nights=(0, 1, 2, 4), width_deg=80)
    simulation, usual = assert_all_found(replace(survey, false_per_deg2=0.2), at_least=0.97)
    deep = link(simulation.detections, search={"population": "near-earth"})
    assert found_labels(simulation, deep.linkages) >= found_labels(simulation, usual.linkages)
    assert "near_earth_pairs" in deep.seconds


ONE_VISIT = replace(SINGLES, nights=(0, 1, 2, 4, 6, 7, 9), width_deg=40, false_per_deg2=0.1)


def test_objects_inside_the_earths_orbit_are_found_with_one_visit_a_night():
    simulation = simulate_whole(replace(ONE_VISIT, populations={"near-earth": 80}, elongation_deg=80))
    inner = simulation.orbits[np.linalg.norm(simulation.orbits[["x", "y", "z"]], axis=1) < 1.12].label
    assert len(inner) >= 15
    assert set(inner) <= found_labels(simulation, link(simulation.detections).linkages)


def test_retrograde_comets_inside_the_belt_are_found_with_one_visit_a_night(monkeypatch):
    def comets(random, n):
        distance = random.uniform(1.3, 3.6, n)
        return Shapes(distance * random.uniform(0.5, 1, n), np.full(n, 0.98), random.uniform(95, 175, n), distance)

    monkeypatch.setitem(POPULATIONS, "comet", comets)
    assert_all_found(replace(ONE_VISIT, populations={"comet": 40}, elongation_deg=150), at_least=0.95)


def test_work_that_chance_would_swamp_is_cut_short_and_counted():
    def work(false_per_deg2):
        noise = replace(
            SINGLES, populations={}, width_deg=np.sqrt(2000 / false_per_deg2), false_per_deg2=false_per_deg2
        )
        return link(simulate_whole(noise).detections).counts

    sparse, dense = work(2), work(1000)
    assert dense["skipped_swamped"] > dense["pool"]
    assert f"{dense['skipped_swamped']:,} starts were not searched" in swamped_note(dense)
    assert dense["hough_steps"] < 10 * sparse["hough_steps"]
    assert dense["created"] == sparse["created"] == 0


def test_a_lone_detection_that_decides_a_three_night_orbit_bounds_its_significance():
    simulation = simulate_whole(replace(PAIRS, width_deg=2, false_per_deg2=300))
    detections, last = simulation.detections, simulation.detections.mjd_utc.max()
    paired, lone = (
        link(rows).orbits.significance.median() for rows in (detections, detections[detections.mjd_utc < last])
    )
    assert lone < paired - 0.5


def test_gauss_finds_what_the_test_orbit_seed_finds():
    assert_all_found(SINGLES, fit={"initial_orbit": "gauss"})
    strict = link(simulate_whole(SINGLES).detections, fit={"initial_orbit": "gauss", "max_gauss_reduced_chi2": 1e-9})
    assert strict.counts["clusters"] > 10
    assert strict.counts["found_by_likely_hough"] == strict.counts["found_by_wide_hough"] == 0


def test_the_fast_engine_finds_what_dbscan_finds():
    simulation = simulate_whole(
        replace(SINGLES, populations={"main-belt": 80}, nights=(0, 1, 2, 3, 4), false_per_deg2=2)
    )
    given = {"test_orbits": {"velocity_bins": 21, "max_velocity_deg_day": 0.04}}
    settings = {engine: LinkSettings(search={"engine": engine}, **given) for engine in ("dbscan", "hough")}
    found = {
        engine: found_labels(
            simulation, link_window(simulation.detections, each, test_orbits=simulation.orbits[:2]).linkages
        )
        for engine, each in settings.items()
    }
    assert set(simulation.orbits.label[:2]) < found["dbscan"]
    assert len(found["dbscan"]) >= 15
    assert found["dbscan"] <= found["hough"]
    assert found["dbscan"] <= found_labels(simulation, link(simulation.detections).linkages)


@CADENCES
def test_a_given_test_orbit_finds_its_neighbours_and_no_others(survey):
    simulation = simulate_whole(replace(survey, populations={"main-belt": 30, "trans-neptunian": 10}))
    belt = simulation.orbits[simulation.orbits.population == "main-belt"]
    found = found_labels(simulation, link(simulation.detections, test_orbits=belt[:5]).linkages)
    assert set(belt.label[:5]) < found <= set(belt.label)


def test_neither_order_nor_workers_change_the_result():
    detections = simulate_whole(
        replace(PAIRS, populations={"main-belt": 150}, nights=(0, 1, 3, 5, 8), width_deg=20)
    ).detections
    one = link_window(detections, LinkSettings(), runner=Threads(1))
    three = link_window(detections.sample(frac=1, random_state=1), LinkSettings(), runner=Threads(3))
    assert len(one.orbits) > 100
    pd.testing.assert_frame_equal(one.orbits, three.orbits, check_exact=True)
    pd.testing.assert_frame_equal(one.linkages, three.linkages, check_exact=True)


def test_the_least_detections_and_nights_are_settings():
    simulation = simulate_whole(PAIRS)
    assert groups(link(simulation.detections).linkages) == true_groups(simulation)
    assert link(simulation.detections, orbit={"min_nights": 4}).orbits.empty
    assert link(simulation.detections, orbit={"min_detections": 7}).orbits.empty
    four = simulate_whole(replace(SINGLES, nights=(0, 2, 5, 7)))
    assert link(four.detections).orbits.empty
    assert groups(link(four.detections, orbit={"min_detections": 4}).linkages) == true_groups(four)


@pytest.mark.parametrize("rows", [0, 1, 4])
def test_too_few_detections_give_no_orbit_and_no_error(rows):
    result = link(simulate_whole(PAIRS).detections[:rows])
    assert (len(result.orbits), len(result.linkages), result.counts["pool"]) == (0, 0, rows)


def test_sources_that_repeat_in_place_are_not_linked():
    detections = simulate_whole(replace(PAIRS, nights=(0, 1, 2, 3), populations={}, elongation_deg=95)).detections
    stars = detections[detections.mjd_utc == detections.mjd_utc.min()]
    repeats = pd.concat([stars.assign(mjd_utc=time) for time in detections.mjd_utc.unique()], ignore_index=True)
    result = link(repeats.assign(obs_id=repeats.index))
    assert result.orbits.empty
    assert result.counts["stationary"] == len(repeats) > 100


def test_a_ruined_exposure_is_set_aside_and_counted_but_still_attributed():
    simulation = simulate_whole(SINGLES)
    junk = simulate_whole(replace(SINGLES, populations={}, false_per_deg2=400, seed=7)).detections
    junk = junk[junk.mjd_utc == junk.mjd_utc.max()]
    result = link(pd.concat([simulation.detections, junk.assign(obs_id=junk.obs_id + 10**9)]))
    assert result.counts["set_aside_crowded"] > 0.5 * len(junk)
    assert groups(result.linkages) == true_groups(simulation)


def test_a_spent_budget_is_counted():
    detections = simulate_whole(SINGLES).detections
    assert link(detections).counts["set_aside_anchors"] == 0
    assert link(detections, search={"max_steps_per_patch": 10}).counts["set_aside_anchors"] > 100


def test_scrambled_nights_leave_no_real_object():
    simulation = simulate_whole(replace(PAIRS, nights=(0, 2, 4, 6, 8)))
    detections = simulation.detections
    assert len(link(detections).orbits) > 15
    left = [link(scrambled(detections, nights_of(detections), seed)).linkages for seed in range(3)]
    assert not any(found_labels(simulation, linkages) for linkages in left if len(linkages))
    assert sum(map(len, left)) <= 6  # chance may add a detection to two pairs


def test_chance_orbits_are_counted_and_have_low_significance():
    # Objects seen three times on one night and never again are what chance most easily extends.
    small = replace(PAIRS, width_deg=3, visits=1)
    lone = simulate_whole(
        replace(small, populations={"main-belt": 1200}, nights=(3,), visits=3, false_per_deg2=0, sigma_arcsec=0.3)
    )
    noise = simulate_whole(replace(small, populations={}, nights=(0, 1, 5, 7), false_per_deg2=150, sigma_arcsec=0.3))
    detections = pd.concat([lone.detections, noise.detections.assign(obs_id=noise.detections.obs_id + 10**9)])
    result = link(
        detections, search={"measure_false_links": True}, orbit={"min_significance": -4}, attribution={"min_odds": 1}
    )
    chance, false = result.counts["chance_orbits"], len(result.orbits)
    assert false >= 10
    assert abs(chance - false) < 4 * np.sqrt(chance + false)
    assert result.counts["chance_orbits_from_4"] == 0 and result.orbits.significance.max() < 4


def test_a_field_of_real_ztf_data_is_linked_cleanly(shared):
    detections = read_detections(shared / "data/ztf-window/detections.parquet").detections
    truth = pd.read_parquet(shared / "data/ztf-window/labels.parquet").assign(obs_id=detections.obs_id)
    inside = (np.abs((detections.ra_deg + 180) % 360 - 180) < 5) & (detections.dec_deg.abs() < 5)
    known = truth.assign(night=nights_of(detections))[inside & (truth.label != "")].groupby("label").night
    findable = set(known.size().index[(known.size() >= 5) & (known.nunique() >= 3)])
    members = link(detections[inside]).linkages.merge(truth[truth.origin != "unlabelled"]).groupby("orbit_id").label
    assert len(findable) > 500
    assert len(findable & set(members.first())) >= 0.985 * len(findable)
    assert (members.nunique() > 1).sum() <= 1
