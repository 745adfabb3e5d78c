import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from thor_stream.astro.constants import AU_KM, GM_SUN, LIGHT_SPEED
from thor_stream.astro.ephemeris import ephemeris
from thor_stream.astro.motion.covariance import packed_covariances
from thor_stream.astro.motion.elements import cometary_to_states, keplerian_to_states, states_to_elements
from thor_stream.astro.motion.planets import BODY_GM, EARTH, SUN, barycentric_states
from thor_stream.astro.motion.propagation import propagate, propagate_variationals
from thor_stream.astro.sites import night_of, site
from thor_stream.astro.time import to_utc, utc_to_tdb
from thor_stream.columns import COVARIANCE_COLUMNS, STATE_COLUMNS
from thor_stream.errors import InputError

EPOCH = 59000.0
ASTEROID = np.array([1.9, -1.1, 0.3, 0.005, 0.0095, 0.001])


def integrated(acceleration, state, days):
    def rates(t, y):
        return np.concatenate([y[3:], acceleration(t, y)])

    return solve_ivp(rates, (0, days), state, method="DOP853", rtol=1e-13, atol=1e-15).y[:, -1]


@pytest.mark.parametrize("e", [0.0, 0.3, 0.97, 1.0, 1.2, 6.0])
@pytest.mark.parametrize("days", [-3000.0, 0.02, 14.0, 400.0])
def test_kepler_matches_numerical_integration(e, days):
    state = cometary_to_states(0.9, e, 108, 40, 250, -30)[0]
    expected = integrated(lambda t, y: -GM_SUN * y[:3] / np.linalg.norm(y[:3]) ** 3, state, days)
    assert np.abs(propagate(state, 0, [days], n_body=False)[0, 0] - expected).max() < 1e-8


@pytest.mark.parametrize("n_body", [False, True])
def test_variations_match_finite_differences(n_body):
    nudges = np.diag([1e-6] * 3 + [1e-8] * 3)
    times = EPOCH + np.array([700.0, -200.0, 3.0])
    carried = propagate_variationals([np.vstack([ASTEROID, nudges])], EPOCH, times, n_body)[0, :, 1:]
    ahead, behind = (propagate(ASTEROID + sign * nudges, EPOCH, times, n_body) for sign in (1, -1))
    assert np.abs(carried - np.swapaxes(ahead - behind, 0, 1) / 2).max() < 1e-11


def test_steps_hold_through_a_pass_at_six_earth_radii():
    def barycentric(body, mjd):
        return barycentric_states(body, np.array([mjd]))[0]

    def acceleration(t, y):
        away = y[:3] - np.array([barycentric(body, EPOCH + t)[:3] for body in range(len(BODY_GM))])
        return -np.sum(np.array(BODY_GM)[:, None] * away / np.linalg.norm(away, axis=1)[:, None] ** 3, axis=0)

    closest = barycentric(EARTH, EPOCH) + np.array([38_000 / AU_KM, 0, 0, 0, 0.003, 0.003])
    before, after = (integrated(acceleration, closest, days) - barycentric(SUN, EPOCH + days) for days in (-1, 1))
    ours, unperturbed = (propagate(before, EPOCH - 1, [EPOCH + 1], n_body)[0, 0] for n_body in (True, False))
    assert np.linalg.norm(ours[:3] - after[:3]) * AU_KM < 3
    assert np.linalg.norm(unperturbed[:3] - after[:3]) * AU_KM > 100_000


def test_perihelion_advances_as_einstein_found():
    a, e = 0.05, 0.6  # so close to the Sun that the planets hardly matter
    period = 2 * np.pi * np.sqrt(a**3 / GM_SUN)
    end = propagate(keplerian_to_states(a, e, 5, 20, 30, 180), EPOCH, [EPOCH + 50 * period])[0]
    advance_deg = states_to_elements(end)[0, 3:5].sum() - 50
    assert advance_deg == pytest.approx(50 * np.degrees(6 * np.pi * GM_SUN / (LIGHT_SPEED**2 * a * (1 - e**2))), 0.02)


@given(st.floats(0.4, 90), st.floats(0.01, 0.98), st.floats(1, 179), *[st.floats(1, 359)] * 3, st.booleans())
def test_elements_survive_a_round_trip(a, e, i, node, peri, anomaly, hyperbolic):
    elements = (-a, 1.05 + e, i, node, peri, anomaly - 180) if hyperbolic else (a, e, i, node, peri, anomaly)
    assert states_to_elements(keplerian_to_states(*elements))[0, :6] == pytest.approx(elements, abs=1e-6)


def test_ellipse_and_rates_match_sampled_orbits():
    rng = np.random.default_rng(1)
    variations = rng.normal(size=(6, 6)) * ([1e-5] * 3 + [1e-6] * 3)
    clones = pd.DataFrame(ASTEROID + rng.normal(size=(4000, 6)) @ variations, columns=STATE_COLUMNS)
    orbit = pd.DataFrame([ASTEROID], columns=STATE_COLUMNS).assign(orbit_id=1, mjd_tdb=EPOCH)
    orbit[list(COVARIANCE_COLUMNS)] = packed_covariances(np.vstack([ASTEROID, variations])[None])
    now, soon = ephemeris(orbit, "I41", [EPOCH + 20, EPOCH + 20.001]).itertuples()
    cloud = ephemeris(clones.assign(orbit_id=0, mjd_tdb=EPOCH), "I41", EPOCH + 20)
    cos_dec = np.cos(np.radians(now.dec_deg))
    variance, axes = np.linalg.eigh(np.cov(cloud.ra_deg * cos_dec * 3600, cloud.dec_deg * 3600))
    assert (now.sigma_minor_arcsec, now.sigma_major_arcsec) == pytest.approx(np.sqrt(variance), rel=0.05)
    assert now.position_angle_deg == pytest.approx(np.degrees(np.arctan2(*axes[:, 1])) % 180, abs=3)
    assert now.ra_rate_deg_day == pytest.approx((soon.ra_deg - now.ra_deg) * cos_dec / 0.001, abs=1e-4)
    assert now.dec_rate_deg_day == pytest.approx((soon.dec_deg - now.dec_deg) / 0.001, abs=1e-4)


def test_time_scales_differ_by_their_published_offsets():
    assert (utc_to_tdb(EPOCH) - EPOCH) * 86400 == pytest.approx(69.184, abs=0.002)
    assert (EPOCH - to_utc(EPOCH, "tai")) * 86400 == pytest.approx(37, abs=1e-4)


def test_a_night_does_not_split_at_noon_utc():
    assert list(night_of([59107.1, 59107.55, 59107.9], "I41")) == [59107, 59107, 59108]


def test_bad_sites_and_times_are_named():
    with pytest.raises(InputError, match="'QQQ'"):
        site("QQQ")
    with pytest.raises(InputError, match="no fixed place"):
        site("C51")
    with pytest.raises(InputError, match="full JD"):
        propagate(ASTEROID, EPOCH, [2459000.5])
