from dataclasses import replace

import numpy as np
import pytest

from tests.linking_helpers import Catalogue, found_labels, link, simulate_whole
from thor_stream.astro.constants import AU_KM, DAY_S
from thor_stream.astro.motion.planets import planets_over
from thor_stream.linking.pool import Pool
from thor_stream.linking.search.tracklets.meeting import attributables_of, meet, on_one_line
from thor_stream.linking.settings import LinkSettings
from thor_stream.linking.tracklets import find_tracklets
from thor_stream.simulation import survey
from thor_stream.simulation.score import score

KM_S = DAY_S / AU_KM
DENSE = survey.Survey({"near-earth": 60}, width_deg=24, nights=(0, 1, 3), false_per_deg2=50, magnitudes=False)


@pytest.fixture
def flybys(monkeypatch):
    """Simulates objects that pass the Earth at a distance, with speeds across and along the sight line."""

    def simulated(distance_au, across_km_s, along_km_s, **changes):
        def place(_, observer, directions, random):
            earth_velocity = 0.0172 * np.cross([0, 0, 1], observer)
            across = np.cross(directions, random.normal(size=directions.shape))
            across *= across_km_s * KM_S / np.linalg.norm(across, axis=1, keepdims=True)
            along = along_km_s * KM_S * directions * random.choice([-1, 1], (len(directions), 1))
            return np.hstack([observer + distance_au * directions, earth_velocity + across + along])

        monkeypatch.setattr(survey, "place", place)
        return simulate_whole(replace(DENSE, **changes))

    return simulated


def test_objects_too_fast_to_follow_from_one_pair_are_found_from_two(flybys):
    simulation = flybys(0.1, 14, 5)  # 4.6 degrees a day
    result = link(simulation.detections)
    marks = score(simulation, result.linkages)
    assert marks["findable"] >= 10 and marks["completeness"] >= 0.9 and marks["purity"] == 1
    assert result.counts["found_by_fast_pairs"] >= marks["findable"] / 3


def test_a_nightly_run_joins_tonights_fast_pairs_to_earlier_ones(flybys):
    simulation, catalogue = flybys(0.1, 14, 5, nights=(0, 2, 3)), Catalogue()
    last = catalogue.replay(simulation.detections)[-1]
    assert len(found_labels(simulation, catalogue.linkages)) >= 0.9 * len(simulation.orbits)
    assert last.counts["found_by_fast_pairs"] >= 3


@pytest.mark.parametrize("approach", [(0.12, 2, 25), (0.06, 2, 12), (0.12, 0.5, 15)], ids=str)
def test_objects_that_come_straight_at_the_earth_are_found_in_a_dense_pool(flybys, approach):
    simulation = flybys(*approach, nights=(0, 2, 4), width_deg=8)
    assert len(simulation.orbits) >= 10
    assert len(found_labels(simulation, link(simulation.detections).linkages)) >= 0.9 * len(simulation.orbits)


def test_the_index_of_meeting_places_misses_few_of_the_couples_that_brute_force_finds(flybys):
    simulation = flybys(0.1, 8, 5, nights=(0, 2), width_deg=12, false_per_deg2=1, populations={"near-earth": 200})
    pool = Pool(simulation.detections, 1)
    arcs = find_tracklets(pool.detections, LinkSettings())[0].arcs
    nights = pool.observations["night"][arcs["rows"][:, 0]]
    these, those = (
        attributables_of(pool.observations, planets_over(pool.span), arcs, np.flatnonzero(nights == night))
        for night in np.unique(nights)
    )
    expected = {(a["arc"], b["arc"]) for a in these for b in those if on_one_line(a, b)}
    found = set(map(tuple, meet(1e9, (these, those, 0.0))[0].tolist()))
    assert len(expected) > 50 and found <= expected and len(found) >= 0.9 * len(expected)
