import numpy as np
import pandas as pd
import pytest

from tests.truth_store import truth
from thor_stream.vetting.classes import classify
from thor_stream.vetting.evidence import gather
from thor_stream.vetting.grades import VETTING_COLUMNS, grade, vet
from thor_stream.vetting.settings import VettingSettings

MINUTE = 1 / 1440
GOOD = {"orbit_id": 7, "a_au": 2.7, "e": 0.1, "i_deg": 5.0, "q_au": 2.43, "sigma_q_au": 0.01, "sigma_e": 0.01}
GOOD |= {"n_obs": 5, "n_nights": 5, "arc_days": 8.0, "significance": 20.0, "mag_scatter": 0.2}
GOOD |= {"mjd_tdb": 59104.0, "x": 2.7, "y": 0.0, "z": 0.0, "vx": 0.0, "vy": 0.0105, "vz": 0.001}
GOOD |= {"h_mag": 18.0, "rms_arcsec": 0.1}


def track(days=(0, 2, 4, 6, 8), rate_deg_day=0.2):
    days = np.array(days, dtype=float)
    columns = {"obs_id": range(len(days)), "mjd_utc": 59100.3 + days, "ra_deg": days * rate_deg_day, "dec_deg": 10.0}
    return pd.DataFrame(columns).assign(orbit_id=7)


def verdict(linkages=None, detections=None, settings=None, **changes):
    linkages = track() if linkages is None else linkages
    return vet(pd.DataFrame([GOOD | changes]), linkages[::-1], settings, detections).iloc[0]


@pytest.mark.parametrize(
    ("changes", "grade", "reason"),
    [
        ({}, "A", "passes every test"),
        ({"n_nights": 3}, "B", "only 3 nights"),
        ({"significance": 5.0}, "B", "modest significance"),
        ({"mag_scatter": np.nan}, "B", "no magnitudes"),
        ({"significance": 3.4}, "C", "could be chance"),
        ({"significance": np.nan}, "C", "could be chance"),
        ({"mag_scatter": 1.2}, "C", "brightness scatters by 1.20"),
        # Neptune was then 29.93 au from the Sun, at longitude 349.3 and latitude -1.1 degrees.
        ({"x": 29.4, "y": -5.5, "z": -0.5}, "C", "may be a moon of Neptune"),
        ({"designation": "2008 SO196"}, "K", "2008 SO196"),
    ],
)
def test_each_test_gives_its_grade_and_reason(changes, grade, reason):
    row = verdict(**changes)
    assert (row["grade"], row["vetted"]) == (grade, grade in "AB")
    assert reason in row["reasons"]


@pytest.mark.parametrize(("minutes", "kept"), [((29,), 4), ((30,), 5), ((20, 40), 5), ((20, 40, 60, 80), 6)])
def test_close_detections_are_thinned_to_one_every_30_minutes(minutes, kept):
    papers = VettingSettings(close_detection_weight=0)
    row = verdict(track([0, *(gap * MINUTE for gap in minutes), 2, 4, 6]), settings=papers)
    assert (row["n_separated"], row["vetted"]) == (kept, kept >= 5)


@pytest.mark.parametrize(
    ("nights", "visits", "significance", "grade"), [(4, 2, 20, "B"), (3, 3, 20, "B"), (3, 2, 20, "C"), (4, 4, 8, "C")]
)
def test_short_tracklets_count_for_more_in_a_strong_linkage(nights, visits, significance, grade):
    days = [2 * night + 5 * visit * MINUTE for night in range(nights) for visit in range(visits)]
    assert verdict(track(days), significance=significance)["grade"] == grade


@pytest.mark.parametrize(("arcsec", "grade"), [([27], "A"), ([3], "K"), ([27, 26], "K")])
def test_a_name_from_afar_counts_only_on_two_nights(arcsec, grade):
    named = pd.DataFrame({"known_name": "433", "known_distance_arcsec": arcsec})
    assert verdict(track().join(named))["grade"] == grade


@pytest.mark.parametrize(
    ("changes", "too_bright"),
    [
        ({"h_mag": 15.9}, True),
        ({"h_mag": 18.0}, False),
        ({"h_mag": 15.9, "designation": "433"}, False),
        ({"h_mag": 7.0, "a_au": 44.0, "q_au": 40.0}, False),
        ({"h_mag": 2.0, "a_au": 44.0, "q_au": 40.0}, True),
        ({"h_mag": 18.0, "a_au": 1.2, "q_au": 1.08}, False),
        ({"h_mag": 10.0, "a_au": -2.0, "e": 1.5, "q_au": 1.0}, False),
    ],
)
def test_what_surveys_must_have_found_is_too_bright_and_keeps_its_grade(changes, too_bright):
    row = verdict(**changes)
    assert row["too_bright"] == too_bright and row["grade"] != "C"


def test_one_named_alert_makes_a_known_object():
    row = verdict(track().assign(known_name=[None, "433", None, "", None]))
    assert (row["grade"], row["reasons"]) == ("K", "1 of 5 alerts name the known object 433")


@pytest.mark.parametrize(("days_later", "arcsec", "vetted"), [(3, 0.5, False), (3, 1.5, True), (0, 0.5, True)])
def test_a_source_seen_in_place_at_another_time_does_not_count(days_later, arcsec, vetted):
    witness = pd.DataFrame(
        {"obs_id": [99], "mjd_utc": 59100.3 + days_later, "ra_deg": 360 - arcsec / 3600, "dec_deg": 10}
    )
    row = verdict(detections=pd.concat([track(), witness]))
    assert (row["vetted"], "stationary" in row["reasons"]) == (vetted, not vetted)


def test_a_star_fails_and_a_slow_distant_object_passes():
    star, distant = track(rate_deg_day=0), track([0, 35 * MINUTE, 2, 2 + 35 * MINUTE, 4], rate_deg_day=0.005)
    assert "5 on stationary sources" in verdict(star, star)["reasons"]
    assert verdict(distant, distant)["vetted"]
    assert verdict(star, star, VettingSettings(stationary_radius_arcsec=0))["vetted"]


def test_a_slow_object_is_no_witness_against_itself():
    days = np.add.outer([0, 2, 4, 6], [0, 40 * MINUTE]).ravel()
    turning = track(days).assign(ra_deg=10 + (days - 3) ** 2 * (days > 1) * 0.7 / 3600 - (days < 1) * 9 / 3600)
    missed = turning[:1].assign(obs_id=99, mjd_utc=turning["mjd_utc"][0] + 80 * MINUTE)
    assert verdict(turning, pd.concat([turning, missed]))["reasons"] == "passes every test"


def test_flags_allow_for_the_uncertainty():
    assert not verdict()[["possible_near_earth", "possible_hyperbolic"]].any()
    assert verdict(e=0.8, sigma_e=0.15)["possible_hyperbolic"]


@pytest.mark.parametrize(("chance", "is_flagged"), [(0.05, True), (0.0, False), (float("nan"), True)])
def test_the_near_earth_flag_follows_the_sampled_chance_where_there_is_one(chance, is_flagged):
    orbits, linkages = truth()
    orbits = orbits.assign(**gather(orbits, linkages, VettingSettings())).assign(q_au=20, sigma_q_au=11)
    graded = grade(orbits.assign(p_near_earth=chance), linkages, VettingSettings())
    assert graded["possible_near_earth"].tolist() == [is_flagged] * 6


def test_classes_of_well_known_objects():
    objects = {
        "Atira": (0.741, 0.322, 25.6),
        "Aten": (0.922, 0.191, 3.3),  # Apophis
        "Apollo": (1.126, 0.204, 6.0),  # Bennu
        "Amor": (1.458, 0.223, 10.8),  # Eros
        "Hungaria": (1.944, 0.074, 22.5),
        "Mars-crosser": (2.61, 0.387, 25.0),  # Aethra
        "main-belt": (2.77, 0.079, 10.6),  # Ceres
        "Hilda": (3.98, 0.14, 7.8),
        "Trojan": (5.21, 0.147, 10.3),  # Achilles
        "Centaur": (13.7, 0.38, 6.9),  # Chiron
        "trans-Neptunian": (39.5, 0.25, 17.1),  # Pluto
        "comet-like": (17.8, 0.967, 162.3),  # Halley
        "hyperbolic": (-1.27, 1.2, 122.7),  # 1I
    }
    table = pd.DataFrame(objects.values(), columns=["a_au", "e", "i_deg"])
    assert classify(table.assign(q_au=table["a_au"] * (1 - table["e"]))).tolist() == list(objects)


def test_no_orbits_still_give_the_columns():
    assert set(VETTING_COLUMNS) <= set(vet(pd.DataFrame([GOOD])[:0], track()[:0], detections=track()).columns)
