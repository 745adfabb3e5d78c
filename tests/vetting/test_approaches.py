import numpy as np
import pandas as pd
import pytest

from tests.orbit_tables import EPOCH, KM, near_opposition, orbits_of, passing_earth
from thor_stream.astro.motion.encounters import impact_times
from thor_stream.astro.motion.propagation import propagate
from thor_stream.astro.observers import earth_states
from thor_stream.columns import COVARIANCE_COLUMNS
from thor_stream.vetting.approaches import find_approaches

TDB_AHEAD_DAYS = 69.2 / 86400


def approaches(orbits):
    return pd.DataFrame(find_approaches(orbits))


def clones(state, sigma_au, sigma_au_day, count):
    return state + np.random.default_rng(0).normal(size=(count, 6)) * np.repeat([sigma_au, sigma_au_day], 3)


@pytest.mark.parametrize(("days", "km"), [(3, 20_000), (200, 38_000), (2900, 300_000)])
def test_a_pass_is_found_where_it_was_put(days, km):
    [found] = approaches(orbits_of(passing_earth(days, [0, 0, km], [9, 7, 0]), 1e-9, 1e-12)).itertuples()
    assert found.approach_mjd_utc + TDB_AHEAD_DAYS == pytest.approx(EPOCH + days, abs=1e-3)
    assert found.approach_au / KM == pytest.approx(km, rel=1e-3)
    assert not found.possible_impact and not found.possible_artificial


def test_distant_approaches_meet_a_daily_table_made_with_the_planets():
    states = np.vstack([near_opposition(5, a_au, 60, seed=2, e=0.2) for a_au in ((1.6, 3.3), (5, 45))])
    days = EPOCH + np.arange(30, 1200.0)
    distances = np.linalg.norm(propagate(states, EPOCH, days)[..., :3] - earth_states(days)[:, :3], axis=2)
    first = ((distances[:, 1:-1] < distances[:, :-2]) & (distances[:, 1:-1] < distances[:, 2:])).argmax(axis=1) + 1
    found = approaches(orbits_of(states, last_mjd_utc=EPOCH + 30))
    assert (abs(found.approach_mjd_utc - days[first]) < 0.5 + 3 * found.sigma_approach_days).all()
    assert (abs(found.approach_au - distances[range(10), first]) < 3 * found.sigma_approach_au).all()
    assert found.sigma_approach_au.max() < 0.005


def test_uncertainties_are_the_scatter_of_clones():
    state, sigmas = passing_earth(40, [0, 0, 900_000], [9, 7, 0]), (2e-5, 1e-6)
    [found] = approaches(orbits_of(state, *sigmas)).itertuples()
    days = EPOCH + 40 + np.linspace(-0.1, 0.1, 401)
    paths = propagate(clones(state, *sigmas, 300), EPOCH, days)
    distances = np.linalg.norm(paths[..., :3] - earth_states(days)[:, :3], axis=2)
    assert found.sigma_approach_au == pytest.approx(distances.min(axis=1).std(), rel=0.15)
    assert found.sigma_approach_days == pytest.approx(days[distances.argmin(axis=1)].std(), rel=0.15)


@pytest.mark.parametrize(("km", "sigma_au"), [(3000, 6e-5), (15_000, 6e-5), (40_000, 2e-4)])
def test_impact_probability_is_the_share_of_clones_that_hit(km, sigma_au):
    state, sigmas, count = passing_earth(20, [0, 0, km], [15, 12, 0]), (sigma_au, sigma_au / 50), 1500
    [found] = approaches(orbits_of(state, *sigmas)).itertuples()
    share = np.isfinite(impact_times(orbits_of(clones(state, *sigmas, count)), EPOCH + 22)).mean()
    assert found.impact_probability == pytest.approx(share, abs=3 * np.sqrt(share / count))
    assert found.possible_impact and found.impact_mjd_utc == pytest.approx(EPOCH + 20, abs=0.02)


def test_an_impact_is_found_at_the_end_of_a_long_and_bent_ellipse():
    [true] = passing_earth(400, [-6000, 0, 2000], [16, 0, 0])
    faster = np.hstack([np.zeros(3), true[3:]]) * 1e-3
    covariance = np.outer(faster, faster) + np.diag([1e-14] * 3 + [1e-18] * 3)
    orbits = orbits_of(true + faster)
    orbits[list(COVARIANCE_COLUMNS)] = covariance[np.tril_indices(6)]
    [found] = approaches(orbits).itertuples()
    assert found.approach_au > 0.005 and found.impact_mjd_utc == pytest.approx(EPOCH + 400, abs=0.02)
    sigmas = np.linspace(-1.02, -0.98, 201)
    hits = np.isfinite(impact_times(orbits_of(true + faster * (1 + sigmas[:, None])), EPOCH + 402))
    share = hits.sum() * np.ptp(sigmas[:2]) * np.exp(-0.5) / np.sqrt(2 * np.pi)
    assert found.impact_probability == pytest.approx(share, rel=0.15)


def test_an_impact_years_ahead_is_found_and_needs_no_covariance():
    orbits = orbits_of(passing_earth(2000, [-6000, 0, 2000], [16, 0, 0]))
    for table in (orbits, orbits.drop(columns=list(COVARIANCE_COLUMNS))):
        [found] = approaches(table).itertuples()
        assert found.possible_impact and found.impact_mjd_utc == pytest.approx(EPOCH + 2000, abs=0.01)


@pytest.mark.parametrize(
    ("km", "km_s", "artificial"), [(300_000, 1.0, True), (3e6, 0.8, True), (300_000, 5.0, False), (2e7, 1.0, False)]
)
def test_only_what_is_near_and_slow_is_possibly_artificial(km, km_s, artificial):
    assert approaches(orbits_of(passing_earth(0, [km, 0, 0], [0, km_s, 0]))).possible_artificial[0] == artificial


def test_a_vague_distant_orbit_is_not_taken_for_a_near_earth_one():
    states = np.vstack([near_opposition(1, a_au, 0, seed=2, e=0.01) for a_au in ((40, 41), (1.3, 1.31))])
    orbits = orbits_of(states, 1e-3, 3e-4).assign(sigma_q_au=[20, 0.05])
    distant, marginal = approaches(orbits).p_near_earth
    assert distant < 0.01 and 0.2 < marginal < 0.95
