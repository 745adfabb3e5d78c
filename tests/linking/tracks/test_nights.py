"""What happens to orbits from one night to the next."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.linking_helpers import Catalogue, groups, link, nights_of, simulate_whole, true_groups
from thor_stream.astro.ephemeris import sky_positions
from thor_stream.astro.motion.elements import keplerian_to_states
from thor_stream.linking.pool import Pool
from thor_stream.linking.settings import LinkSettings
from thor_stream.linking.tracks.arrivals import Attributor
from thor_stream.simulation.survey import Survey, simulate

SURVEY = Survey(populations={"main-belt": 25}, nights=(0, 2, 3, 6, 8, 11, 13), width_deg=8, false_per_deg2=1, seed=3)
ASTEROID = keplerian_to_states(2.6, 0.15, 9, 100, 230, 15)[0]


def observed(mjd_utc, first_id=0, state=ASTEROID, site="I41"):
    times = np.asarray(mjd_utc, float)
    ra_deg, dec_deg = sky_positions(np.tile(state, (len(times), 1)), 59100.0, times, site)
    noise = np.random.default_rng(first_id).normal(0, 0.1 / 3600, (2, len(times)))
    columns = {"sigma_ra_arcsec": 0.1, "sigma_dec_arcsec": 0.1, "observatory": site, "mag": np.nan, "mag_err": np.nan}
    positions = {"mjd_utc": times, "ra_deg": ra_deg + noise[0], "dec_deg": dec_deg + noise[1]}
    return pd.DataFrame({"obs_id": first_id + np.arange(len(times)), **positions, **columns, "band": ""})


def pairs_on(*nights):
    return [59100.3 + night + visit for night in nights for visit in (0, 0.04)]


@pytest.mark.parametrize("visits", [1, 2])
def test_the_incremental_run_finds_what_a_full_rerun_finds(visits):
    simulation = simulate(replace(SURVEY, visits=visits, detection_probability=0.8))
    incremental, full = Catalogue(), Catalogue(search={"incremental": False})
    work = [
        sum(run.counts.get("hough_steps", 0) for run in each.replay(simulation.detections))
        for each in (incremental, full)
    ]
    assert len(full.orbits) >= 10
    assert groups(incremental.linkages) == groups(full.linkages) == groups(link(simulation.detections).linkages)
    assert work[0] < work[1]


def test_a_late_detection_completes_a_track_that_ended_before_it_came():
    detections, catalogue = observed([59100.3, 59102.3, 59105.3, 59107.3, 59110.3]), Catalogue()
    assert catalogue.run(detections.drop(index=2)).orbits.empty
    assert groups(catalogue.run(detections).linkages) == {frozenset(range(5))}


def test_attribution_extends_an_orbit_under_its_own_id():
    simulation, catalogue = simulate_whole(SURVEY), Catalogue()
    runs = catalogue.replay(simulation.detections)
    assert groups(catalogue.linkages) == true_groups(simulation)
    count = len(simulation.orbits)
    assert sorted(catalogue.orbits.orbit_id) == list(range(1, count + 1))
    assert [run.counts["attributed"] for run in runs[3:]] == [2 * count] * 4
    assert catalogue.linkages.linked_by.value_counts().to_dict() == {"attribution": 8 * count, "pair": 6 * count}


def test_a_run_with_nothing_new_changes_nothing():
    detections, catalogue = simulate_whole(replace(SURVEY, nights=(0, 2, 4))).detections, Catalogue()
    assert len(catalogue.run(detections).orbits) > 15
    again = catalogue.run(detections)
    assert (len(again.orbits), again.merged, again.withdrawn) == (0, {}, [])


def test_the_gate_follows_the_covariance_and_takes_one_detection_of_an_exposure():
    catalogue = Catalogue()
    catalogue.run(observed(pairs_on(0, 1, 3)))
    true = observed([59114.3], 10)
    near, far = (true.assign(obs_id=n, dec_deg=true.dec_deg + arcsec / 3600) for n, arcsec in ((11, 6), (12, 90)))
    assert catalogue.run(far).orbits.empty
    result = catalogue.run(pd.concat([true, near]))
    assert result.orbits.n_obs.tolist() == [7]


def test_a_wrong_member_goes_back_to_the_pool_once_more_is_known():
    detections, catalogue = observed(pairs_on(0, 2) + [59106.3] + pairs_on(7, 8, 9)), Catalogue()
    detections.loc[4, "ra_deg"] += 4 / 3600
    catalogue.run(detections[:5])
    assert 4 in set(catalogue.linkages.obs_id)
    catalogue.replay(detections)
    assert groups(catalogue.linkages) == {frozenset(range(11)) - {4}}
    assert catalogue.orbits.orbit_id.tolist() == [1]


def test_a_dormant_orbit_is_merged_with_a_later_apparition():
    catalogue = Catalogue()
    catalogue.run(observed(pairs_on(0, 1, 3)))
    stranger = observed(pairs_on(400), 50, keplerian_to_states(3.0, 0.1, 5, 10, 20, 30)[0])
    assert catalogue.run(stranger).dormant == [1]
    runs = catalogue.replay(observed(pairs_on(*range(460, 520, 4)), 100))
    assert catalogue.orbits[["orbit_id", "n_obs", "model", "dormant"]].values.tolist() == [[1, 36, "n-body", False]]
    assert all(survivor == 1 for run in runs for survivor in run.merged.values())
    assert catalogue.orbits.a_au[0] == pytest.approx(2.6, abs=0.01)


def test_two_objects_on_like_orbits_are_not_merged():
    twin = keplerian_to_states(2.6, 0.15, 9, 100, 230, 15.001)[0]
    result = link(pd.concat([observed(pairs_on(0, 2, 5, 9)), observed(pairs_on(0, 2, 5, 9), 100, twin)]))
    assert groups(result.linkages) == {frozenset(range(8)), frozenset(range(100, 108))}


def test_sites_that_observe_at_one_instant_on_different_nights_are_linked():
    times = 59100.55 + np.array([0, 2, 4, 7, 9])
    both = pd.concat([observed(times, site="F51"), observed(times, 10, site="Q55")])
    assert (nights_of(both[:5]) != nights_of(both[5:])).all()
    assert groups(link(both).linkages) == {frozenset(both.obs_id)}


class Shelf:
    """An archive that really does keep to the cones."""

    def __init__(self, detections):
        self.detections = detections.assign(night=nights_of(detections), density_per_deg2=3.0)

    def nights(self):
        by_night = self.detections.groupby(["night", "observatory"], as_index=False).mjd_utc
        return by_night.agg(first_mjd_utc="min", last_mjd_utc="max")

    def near(self, cones):
        both = self.detections.merge(cones, on="night", suffixes=("", "_cone"))
        east = ((both.ra_deg - both.ra_deg_cone + 180) % 360 - 180) * np.cos(np.radians(both.dec_deg))
        inside = both.obs_id[np.hypot(east, both.dec_deg - both.dec_deg_cone) <= both.radius_deg]
        return self.detections[self.detections.obs_id.isin(inside)]


def test_precovery_walks_back_as_the_orbit_improves():
    archived = observed(59100.3 + np.array([-500, -90, -60, -30, -12]), 100)
    result = Catalogue().run(observed(pairs_on(0, 2, 5)), archive=Shelf(archived))
    assert result.linkages.linked_by.tolist() == ["precovery"] * 5 + ["pair"] * 6
    assert Catalogue().run(observed(pairs_on(0, 2, 5)), archive=Shelf(archived[:1])).orbits.n_obs.tolist() == [6]


class WholeNights(Shelf):
    def near(self, cones):
        return self.detections[self.detections.night.isin(cones.night)]


def test_precovery_keeps_only_what_lies_on_the_path_of_a_crowded_archive(monkeypatch):
    own = observed(59100.3 + np.array([-12.1, -11.9, -9.1, -8.9]), 100)
    crowd = own.loc[own.index.repeat(4000)].assign(obs_id=1000 + np.arange(16_000))
    crowd[["ra_deg", "dec_deg"]] += np.random.default_rng(1).uniform(-5, 5, (len(crowd), 2))
    added, add = [], Pool.add
    monkeypatch.setattr(Pool, "add", lambda pool, rows: added.append(len(rows)) or add(pool, rows))
    result = Catalogue().run(observed(pairs_on(0, 2, 5)), archive=WholeNights(pd.concat([own, crowd])))
    assert groups(result.linkages) == {frozenset([*range(6), *range(100, 104)])}
    assert sum(added) < 100


def test_arrivals_are_given_to_their_orbits_and_false_ones_to_none():
    simulation = simulate_whole(SURVEY)
    tonight = nights_of(simulation.detections) == nights_of(simulation.detections).max()
    result = link(simulation.detections[~tonight])
    orbit_of = result.linkages.merge(simulation.labels).groupby("label").orbit_id.first()
    matched = Attributor(lambda: [result.orbits.assign(dormant=False)], LinkSettings()).match(
        simulation.detections[tonight]
    )
    assert matched.tolist() == simulation.labels.label[tonight].map(orbit_of).fillna(0).tolist()
    assert (matched > 0).sum() == 2 * len(simulation.orbits) > 20
