from dataclasses import replace

import numpy as np
import pytest

from tests.linking_helpers import Catalogue, found_labels, link, simulate_whole
from thor_stream.astro.constants import AU_KM, DAY_S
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


def test_objects_that_move_along_the_sight_line_are_found(flybys):
    simulation = flybys(0.12, 2, 15, nights=(0, 2, 4), width_deg=10)
    assert len(simulation.orbits) >= 20
    assert len(found_labels(simulation, link(simulation.detections).linkages)) >= 0.95 * len(simulation.orbits)
