"""Errors learned from simulated surveys, whose true errors are known."""

import numpy as np
import pandas as pd
import pytest

from tests.linking_helpers import Catalogue, groups, link, nights_of, simulate_whole, true_groups
from thor_stream.astro.ephemeris import ephemeris
from thor_stream.astro.site_errors import SiteErrors
from thor_stream.linking.parallel import Threads
from thor_stream.linking.pool import with_learned_errors
from thor_stream.linking.settings import LinkSettings
from thor_stream.linking.window import link_window
from thor_stream.simulation.survey import Survey, simulate

SIGMAS = ["sigma_ra_arcsec", "sigma_dec_arcsec"]


@pytest.fixture(scope="module")
def survey():
    return simulate_whole(Survey({"main-belt": 60}, false_per_deg2=0.3, sigma_arcsec=0.2, seed=5))


def stating(detections, sigma_arcsec):
    return detections.assign(sigma_ra_arcsec=sigma_arcsec, sigma_dec_arcsec=sigma_arcsec)


def jittered(detections, sigma_arcsec, seed=0):
    east, north = np.random.default_rng(seed).normal(0, 1, (2, len(detections))) * np.asarray(sigma_arcsec) / 3600
    ra_deg = detections.ra_deg + east / np.cos(np.radians(detections.dec_deg))
    return detections.assign(ra_deg=ra_deg % 360, dec_deg=detections.dec_deg + north)


@pytest.mark.parametrize("stated", [0.015, 0.05, 1.0])
def test_misstated_errors_are_learned_told_and_left_as_stated(survey, stated):
    result = link(stating(survey.detections, stated))
    assert groups(result.linkages) == true_groups(survey)
    assert result.site_errors[0].sigma_arcsec == pytest.approx(0.2, rel=0.1)
    assert "Positions from I41 scatter by 0.2" in result.warnings[0].replace("0.19", "0.2")
    assert (result.linkages[SIGMAS] == stated).all(axis=None)


def test_right_errors_are_left_alone(survey):
    result = link(survey.detections)
    assert [site.model[:2] for site in result.site_errors] == [(1, 0)] and not result.warnings


def test_learning_can_be_turned_off(survey):
    result = link(stating(survey.detections, 0.1), errors={"learn": False})
    assert not result.site_errors and result.orbits.reduced_chi2.median() == pytest.approx(4, rel=0.2)


def test_a_poor_fit_widens_its_own_covariance(survey):
    honest, hopeful = (link(stating(survey.detections, sigma), errors={"learn": False}) for sigma in (0.2, 0.1))
    assert (hopeful.orbits.sigma_e.median() / honest.orbits.sigma_e.median()) == pytest.approx(1, abs=0.15)


def test_a_floor_is_told_from_a_scale():
    exact = simulate_whole(Survey({"main-belt": 120}, sigma_arcsec=1e-4, seed=6)).detections
    stated = np.geomspace(0.01, 0.3, len(exact))[np.random.default_rng(1).permutation(len(exact))]
    (site,) = link(stating(jittered(exact, np.hypot(1.5 * stated, 0.08)), stated)).site_errors
    assert (site.scale, site.floor_arcsec) == pytest.approx((1.5, 0.08), rel=0.12)


def test_each_site_has_its_own_errors_in_any_order_on_any_workers():
    detections = simulate_whole(Survey({"main-belt": 60}, sites=("I41", "703"), nights=range(8), seed=7)).detections
    detections = jittered(detections, np.where(detections.observatory == "703", 0.6, 0))
    result = link_window(detections, LinkSettings(), runner=Threads(1))
    learned = {site.observatory: site.sigma_arcsec for site in result.site_errors}
    assert learned == pytest.approx({"703": np.hypot(0.6, 0.1), "I41": 0.1}, rel=0.12)
    again = link_window(detections.sample(frac=1, random_state=0), LinkSettings(), runner=Threads(2))
    assert again.site_errors == result.site_errors
    pd.testing.assert_frame_equal(again.orbits, result.orbits)


def test_a_default_error_is_learned_apart_and_is_no_fault_of_the_site(survey):
    assumed = np.arange(len(survey.detections)) % 2 == 0
    result = link(stating(survey.detections, np.where(assumed, 0.6, 0.2)).assign(sigma_assumed=assumed))
    assert [site.scale for site in result.site_errors] == pytest.approx([1, 1 / 3], rel=0.12) and not result.warnings


def test_night_by_night_the_errors_are_carried_on(survey):
    catalogue = Catalogue()
    catalogue.replay(stating(survey.detections, 0.04))
    assert groups(catalogue.linkages) == true_groups(survey)
    assert catalogue.site_errors[0].scale == pytest.approx(5, rel=0.1)


def test_learned_errors_go_to_their_own_site_and_kind():
    detections = stating(
        pd.DataFrame({"observatory": ["I41", "I41", "703"], "sigma_assumed": [False, True, False]}), 0.1
    )
    learned = with_learned_errors(detections, [SiteErrors("I41", False, 3.0, 0.4, 7.0), SiteErrors("G96", False, 9.0)])
    assert learned.sigma_dec_arcsec.tolist() == pytest.approx([0.5, 0.1, 0.1]) and learned.timing_seconds[0] == 7


def test_errors_that_a_nights_detections_share_widen_the_covariances():
    exact = simulate_whole(Survey({"main-belt": 80}, visits=4, visit_gap_minutes=10, sigma_arcsec=0.1, seed=8))
    tracklet = exact.detections.groupby([exact.labels.label, nights_of(exact.detections)]).ngroup()
    bias = np.random.default_rng(0).normal(0, 0.1 / 3600, (tracklet.max() + 1, 2))[tracklet]
    shifted = exact.detections.assign(
        ra_deg=exact.detections.ra_deg + bias[:, 0], dec_deg=exact.detections.dec_deg + bias[:, 1]
    )
    (site,), (control,) = link(shifted).site_errors, link(exact.detections).site_errors
    assert site.sigma_arcsec * site.tail / 2 == pytest.approx(np.hypot(0.1, 0.1 / 2), rel=0.15) and control.tail < 1.1


def seen_from(orbits, site, mjd_utc, late_seconds=0):
    seen = ephemeris(orbits, site, mjd_utc)[["mjd_utc", "ra_deg", "dec_deg", "observatory"]]
    seen = seen.assign(mjd_utc=seen.mjd_utc + late_seconds / 86400, mag=np.nan, mag_err=np.nan, band="")
    return stating(jittered(seen, 0.1, seed=int(site[1:])), 0.1)


def together(*parts):
    return pd.concat(parts, ignore_index=True).rename_axis("obs_id").reset_index()


def test_sites_half_a_day_apart_give_two_nights_on_one_date():
    orbits = simulate(Survey({"main-belt": 5}, seed=9)).orbits
    china, arizona = seen_from(orbits, "D29", [59104.70, 59104.73]), [59105.25, 59105.28, 59108.3, 59108.33]
    detections = together(china, seen_from(orbits, "G96", arizona))
    stray = detections[:1].assign(obs_id=-1, mjd_utc=59110.7)  # a table of two nights is not searched
    assert len(set(nights_of(detections))) == 2
    assert link(pd.concat([detections, stray])).orbits.n_nights.tolist() == [3] * 5


def test_a_wrong_clock_on_short_arcs_is_not_taken_for_a_wide_scatter():
    orbits = simulate(Survey({"near-earth": 10}, nights=range(5), width_deg=20, seed=2)).orbits
    times = (59100.28 + np.arange(3)[:, None] + [0, 0.014, 0.028]).ravel()
    result = link(together(seen_from(orbits, "I41", times), seen_from(orbits, "568", times + 0.12, late_seconds=40)))
    assert result.orbits.n_obs.tolist() == [18] * 10 and max(site.scale for site in result.site_errors) < 1.5
    assert np.hypot(*(site.timing_seconds for site in result.site_errors)) == pytest.approx(35, abs=15)
