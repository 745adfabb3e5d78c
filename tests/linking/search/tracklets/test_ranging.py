import numpy as np
import pytest

from thor_stream.astro.constants import ARCSEC
from thor_stream.linking.pool import Pool
from thor_stream.linking.search.tracklets import ranging
from thor_stream.linking.search.tracklets.candidates import CANDIDATE, keep
from thor_stream.simulation.survey import Survey, simulate


@pytest.mark.parametrize("population", ["near-earth", "main-belt", "trans-neptunian"])
def test_the_filter_finds_the_distance_and_foretells_a_night_of_an_integrated_orbit(population):
    survey = Survey(
        {population: 1}, nights=(0, 1, 3, 5, 7), visits=2, width_deg=80, false_per_deg2=0, sigma_arcsec=0.02
    )
    simulation = simulate(survey)
    first, second, *others, last = Pool(simulation.detections, 1).observations
    distance = np.linalg.norm(simulation.orbits[["x", "y", "z"]].to_numpy()[0] - others[2]["observer"])
    anchor, record = ranging.anchor_at(first), np.zeros(1, ranging.ESTIMATE)[0]
    prior = (1.3 / distance, 0.3 / distance, 0.0, 0.01)
    ranging.start(record, anchor, ranging.sighting_of(anchor, second), 2 * (0.02 * ARCSEC) ** 2, prior)
    for observation in others[:-1]:
        ranging.update(record, anchor, observation)
    at = ranging.sighting_of(anchor, last)
    line = ranging.sight_at(ranging.loaded(record), anchor, at.days, at.observer).line
    assert np.hypot(line[0] / line[2] - at.x, line[1] / line[2] - at.y) < 5 * ARCSEC / min(distance, 1)
    assert 1 / record["state"][ranging.GAMMA] == pytest.approx(distance, rel=0.15)


def test_a_full_list_still_takes_the_best_candidates():
    candidates, found = np.empty(64, CANDIDATE), 0
    odds = np.sort(np.random.default_rng(0).lognormal(-5, 2, 1000))
    for row in (*range(500, 1000), *range(500)):
        found = keep(candidates, found, row, 3, row % 12, odds[row])
    assert found == 64 and set(range(990, 1000)) <= set(candidates["row"])
    assert (candidates["odds"] == odds[candidates["row"]]).all()
