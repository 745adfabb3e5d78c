"""The matcher against brute force, and the objects that are hardest to match."""

import numpy as np
import pandas as pd
import pytest

from tests.linking.tracks.test_nights import observed
from tests.linking_helpers import Catalogue, groups, link, nights_of, simulate_whole
from thor_stream.astro.compiled import kernel
from thor_stream.astro.ephemeris import sky_positions
from thor_stream.astro.frames import normalized
from thor_stream.astro.motion.propagation import propagate_variationals
from thor_stream.astro.observers import observer_states
from thor_stream.linking.pool import Pool
from thor_stream.linking.run import stage_inputs
from thor_stream.linking.settings import LinkSettings
from thor_stream.linking.sky_index import index_sky
from thor_stream.linking.tracks.arrivals import Attributor
from thor_stream.linking.tracks.earlier import to_records
from thor_stream.linking.tracks.matching import MATCH, weigh_match
from thor_stream.linking.tracks.placed import all_matches, index_sight_lines, near_any
from thor_stream.simulation.survey import Survey


@kernel
def weigh_all(orbit, states, observations, gate, matches):
    for k in range(len(observations)):
        weigh_match(orbit[0], states[k], 0.0, observations[k], gate, matches[k])


def along_the_track(detections, labels, arcsec):
    """Each detection moved towards its object's next one."""
    step = detections.groupby([labels, nights_of(detections)])[["ra_deg", "dec_deg"]].transform(
        lambda x: x.diff().mean()
    )
    share = arcsec / 3600 / np.hypot(step.ra_deg * np.cos(np.radians(detections.dec_deg)), step.dec_deg)
    return detections.assign(
        ra_deg=detections.ra_deg + share * step.ra_deg, dec_deg=detections.dec_deg + share * step.dec_deg
    )


@pytest.fixture(scope="module")
def survey():
    mixed = {"main-belt": 15, "near-earth": 15}
    simulation = simulate_whole(Survey(mixed, nights=(0, 2, 4, 6, 9), width_deg=20, visit_gap_minutes=90, seed=4))
    tonight = nights_of(simulation.detections) == nights_of(simulation.detections).max()
    return simulation.detections[~tonight], simulation.detections[tonight], simulation.labels.label[tonight]


def test_the_matcher_finds_what_weighing_every_pair_finds(survey):
    (earlier, tonight, labels), rng = survey, np.random.default_rng(0)
    crowd = pd.concat(along_the_track(tonight, labels, rng.normal(0, 15, len(tonight))) for _ in range(20))
    crowd[["ra_deg", "dec_deg"]] += rng.normal(0, 0.7 / 3600, (len(crowd), 2))
    crowd = crowd.assign(obs_id=range(len(crowd)), trail_arcsec=rng.choice([0.0, 20.0], len(crowd)))
    observations, orbits = Pool(crowd, 1).observations, to_records(link(earlier).orbits)
    observations["sigma_days"][1::2] = 200 / 86_400
    index = index_sky(observations, np.arange(len(crowd)))
    inputs = stage_inputs(observations, index, LinkSettings(), np.append(observations["mjd_tdb"], orbits["epoch"]))
    gate, matches, expected = inputs.attribute._replace(min_log_odds=-50.0), np.empty(len(crowd), MATCH), set()
    for k, orbit in enumerate(orbits):
        states = propagate_variationals(
            [orbit["variational"]], orbit["epoch"], observations["mjd_tdb"], orbit["n_body"]
        )
        weigh_all(orbits[k:], np.ascontiguousarray(states[0]), observations, gate, matches)
        expected |= {(k, row) for row in np.flatnonzero(matches["log_odds"] > -50)}
    assert set(all_matches(inputs._replace(attribute=gate), orbits)[["orbit", "row"]].tolist()) == expected
    assert 0.2 < len(expected) / len(crowd) < 0.9


def test_every_cone_that_holds_a_detection_is_near():
    rng = np.random.default_rng(1)
    seen, centres = (normalized(rng.normal([-1, 0, 1], spread, (n, 3))) for spread, n in ((0.5, 200), (1.0, 3000)))
    _, index = index_sight_lines(np.full(200, 59100.0), np.ones((200, 3)), seen, np.arange(200) % 2, 1e-6)
    reach, nearest = np.geomspace(1e-3, np.pi, 3000), np.arccos((centres @ seen.T).max(axis=1))
    near = near_any(index, np.column_stack([centres, reach]), 0.0)
    assert set(np.flatnonzero(nearest <= reach)) <= set(near) and (nearest[near] < 4 * reach[near] + 0.01).mean() > 0.95


def test_trailed_detections_are_attributed_though_they_slip_along_the_track(survey):
    earlier, tonight, labels = survey
    trailed = along_the_track(tonight, labels, np.resize([2.0, -2.0, 6.0], len(tonight))).assign(trail_arcsec=20.0)
    catalogue = Catalogue()
    orbits = catalogue.run(earlier).orbits.assign(dormant=False)
    assert (Attributor(lambda: [orbits], LinkSettings()).match(trailed) > 0).mean() > 0.95
    assert catalogue.run(trailed).counts["attributed"] == len(trailed) > 30


SITES = ("703", "G96", "I41", "H21", "807", "W84", "J04", "204", "K91", "L01", "E12", "Q62", "D29", "F51", "568", "474")


def flyby(miss_km, clock_seconds, seed):
    """Tracklets of four on the way in and out, and at the closest from sites whose clocks are off."""
    rng, closest = np.random.default_rng(seed), 59110.3
    earth = observer_states("500", closest)[0]
    out = normalized(earth[None, :3])[0]
    state = earth + np.r_[miss_km / 1.496e8 * out, 0.004 * np.cross([0, 0, 1], out) + [0, 0, 0.003]]
    days = np.r_[rng.uniform(-9, -0.7, 35), rng.uniform(0.7, 4, 15), rng.uniform(-0.5, 0.5, 18)]
    sites = np.r_[rng.choice(SITES[:4], 50), np.resize(SITES[4:], 18)]
    late = dict(zip(SITES, np.r_[np.zeros(4), rng.normal(0, clock_seconds, 12)]))
    tracklets = [
        observed(closest + day + np.arange(4) * 0.002 * max(abs(day), 0.3), 10 * k, site=site).assign(late=late[site])
        for k, (day, site) in enumerate(zip(days, sites))
    ]
    seen = pd.concat(tracklets, ignore_index=True)
    true_mjd = seen.mjd_utc - (seen.pop("late") + rng.normal(0, 0.3, len(seen))) / 86_400
    ra_deg, dec_deg = sky_positions(np.tile(state, (len(seen), 1)), closest, true_mjd, seen.observatory)
    east, north = rng.normal(0, 0.3 / 3600, (2, len(seen)))
    seen = seen.assign(ra_deg=ra_deg + east / np.cos(np.radians(dec_deg)), dec_deg=dec_deg + north)
    return seen.assign(sigma_ra_arcsec=0.3, sigma_dec_arcsec=0.3)


@pytest.mark.parametrize(("miss_km", "clock_seconds"), [(60_000, 0), (200_000, 8)])
def test_a_close_flyby_keeps_its_positions_whatever_the_clocks(miss_km, clock_seconds):
    seen = flyby(miss_km, clock_seconds, seed=1)
    result = link(seen)
    assert len(result.orbits) == 1 and result.orbits.n_obs[0] >= 0.98 * len(seen)
    assert (max(site.timing_seconds for site in result.site_errors) > 5) == (clock_seconds > 0)


@pytest.mark.parametrize("nights", [5, 150])
def test_thousands_of_positions_of_one_object_are_one_orbit_less_their_outliers(nights):
    seen = observed(np.add.outer(59100.2 + np.arange(nights), np.linspace(0, 0.25, 3000 // nights)).ravel())
    seen.loc[[7, 8, 1500, 2999], "dec_deg"] += 3 / 3600
    assert groups(link(seen).linkages) == {frozenset(seen.obs_id) - {7, 8, 1500, 2999}}
