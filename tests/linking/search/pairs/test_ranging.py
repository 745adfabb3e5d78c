import numpy as np
import pytest

from thor_stream.astro.constants import ARCSEC
from thor_stream.linking.pool import Pool
from thor_stream.linking.search.pairs.ranging import ESTIMATE, NEARNESS, in_view, sight_at, start, update, viewpoint_of
from thor_stream.linking.search.pairs.tracklets import PARTNER
from thor_stream.simulation.survey import Survey, simulate


def on_plane(view, observation):
    x, y, z = in_view(view, tuple(observation["direction"]))
    return x / z, y / z, in_view(view, tuple(observation["observer"] - view.origin))


@pytest.mark.parametrize("population", ["near-earth", "main-belt", "trans-neptunian"])
def test_the_filter_finds_the_distance_and_foretells_a_night_of_an_integrated_orbit(population):
    survey = Survey(
        {population: 1}, nights=(0, 1, 3, 5, 7), visits=2, width_deg=80, false_per_deg2=0, sigma_arcsec=0.02
    )
    simulation = simulate(survey)
    anchor, second, *others, last = Pool(simulation.detections, 1).observations
    distance = np.linalg.norm(simulation.orbits[["x", "y", "z"]].to_numpy()[0] - others[2]["observer"])
    view, partner, estimate = viewpoint_of(anchor), np.zeros(1, PARTNER)[0], np.zeros(1, ESTIMATE)[0]
    partner["x"], partner["y"], partner["observer"] = on_plane(view, second)
    partner["days"], partner["sigma"] = second["mjd_tdb"] - anchor["mjd_tdb"], 0.02 * ARCSEC
    start(estimate, view, partner, (1.3 / distance, 0.3 / distance, 0.0, 0.01))
    for observation in others[:-1]:
        update(estimate, view, observation)
    x, y, observer = on_plane(view, last)
    line = sight_at(estimate, view, last["mjd_tdb"] - anchor["mjd_tdb"], observer).line
    assert np.hypot(line[0] / line[2] - x, line[1] / line[2] - y) < 5 * ARCSEC / min(distance, 1)
    assert 1 / estimate["mean"][NEARNESS] == pytest.approx(distance, rel=0.15)
