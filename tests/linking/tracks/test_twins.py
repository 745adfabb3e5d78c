"""One object is one candidate, among ordinary asteroids that show what the site's errors are."""

import numpy as np
import pandas as pd
import pytest

from tests.linking_helpers import Catalogue, link, nights_of, simulate_whole
from thor_stream.astro.ephemeris import ephemeris
from thor_stream.simulation.survey import Survey, simulate


@pytest.fixture(scope="module")
def survey():
    return simulate_whole(Survey({"main-belt": 30}, nights=range(0, 16, 2), width_deg=12, seed=3))


def moved_north(detections, arcsec):
    return detections.assign(dec_deg=detections.dec_deg + arcsec / 3600)


def own(survey):
    return (survey.labels.label == survey.orbits.label[0]).to_numpy()


@pytest.mark.parametrize("apart_arcsec", [0.0, 0.35])
def test_an_object_measured_twice_is_one_orbit_night_after_night(survey, apart_arcsec):
    again = moved_north(survey.detections[own(survey)], apart_arcsec)
    catalogue = Catalogue()
    catalogue.replay(pd.concat([survey.detections, again.assign(obs_id=-again.obs_id)]))
    assert catalogue.orbits.n_obs.tolist() == [16] * len(survey.orbits)


def test_two_objects_side_by_side_stay_two(survey):
    companion = moved_north(survey.detections[own(survey)], 4.0)
    orbits = link(pd.concat([survey.detections, companion.assign(obs_id=-companion.obs_id)])).orbits
    assert len(orbits) == len(survey.orbits) + 1 and orbits.same_object_as.isna().all()


def test_a_coma_gets_a_scatter_of_its_own_and_leaves_its_site_alone(survey):
    wander = own(survey) * np.random.default_rng(0).normal(0, 0.8, len(survey.detections))
    result = link(moved_north(survey.detections, wander))
    assert result.orbits.n_obs.tolist() == [16] * len(survey.orbits) and result.site_errors[0].scale < 1.2
    assert [extra for extra in result.orbits.extra_sigma_arcsec if extra] == [pytest.approx(0.8 / 2**0.5, rel=0.4)]


def test_parts_of_one_path_that_no_fit_joins_are_marked(survey):
    every_other = own(survey) & (nights_of(survey.detections) % 4 == 0)
    orbits = link(moved_north(survey.detections, 6.0 * every_other)).orbits.set_index("orbit_id")
    (chief,) = orbits.same_object_as.dropna()
    assert len(orbits) == len(survey.orbits) + 1 and orbits.n_obs[chief] == 8


def comet_seen_for(days, a1_au_day2):
    comet = simulate(Survey({"main-belt": 1}, nights=(0, 100), seed=1)).orbits
    comet = comet.assign(a1_au_day2=a1_au_day2, a2_au_day2=a1_au_day2 / 4, a3_au_day2=0.0)
    seen = ephemeris(comet, "I41", (59100.3 + np.arange(0, days + 1, 4)[:, None] + [0, 0.03]).ravel())
    seen = moved_north(
        seen[["mjd_utc", "ra_deg", "dec_deg", "observatory"]], np.random.default_rng(0).normal(0, 0.1, len(seen))
    )
    stated = {"sigma_ra_arcsec": 0.1, "sigma_dec_arcsec": 0.1, "mag": np.nan, "mag_err": np.nan, "band": ""}
    return comet, seen.assign(obs_id=range(len(seen)), **stated)


def test_a_weak_acceleration_is_found_night_by_night_once_the_arc_is_long():
    catalogue, (_, seen) = Catalogue(), comet_seen_for(160, 2e-7)
    catalogue.replay(seen[seen.mjd_utc < 59205])
    assert catalogue.orbits.a1_au_day2.isna().all()
    catalogue.replay(seen[seen.mjd_utc > 59205])
    (orbit,) = catalogue.orbits.itertuples()
    assert orbit.n_obs == len(seen) and abs(orbit.a1_au_day2 - 2e-7) < 3 * orbit.sigma_a1_au_day2


def test_a_comets_terms_are_recovered_and_predict_where_it_will_be():
    comet, seen = comet_seen_for(100, 2e-6)
    orbits = link(seen).orbits
    assert orbits.n_obs.tolist() == [52] and abs(orbits.a1_au_day2[0] - 2e-6) < 3 * orbits.sigma_a1_au_day2[0]
    ours, true = (ephemeris(each, "I41", [59230.0]).iloc[0] for each in (orbits, comet))
    assert 3600 * np.hypot(ours.ra_deg - true.ra_deg, ours.dec_deg - true.dec_deg) < 3 * ours.sigma_major_arcsec < 30
