import numpy as np

from thor_stream.astro.constants import DEGREE
from thor_stream.astro.ephemeris import ephemeris
from thor_stream.astro.frames import directions
from thor_stream.astro.motion.propagation import propagate
from thor_stream.columns import STATE_COLUMNS
from thor_stream.determination.arcs import observations_of
from thor_stream.determination.screening import orbits_in_reach, pairs_in_reach
from thor_stream.simulation.survey import Survey, simulate


def test_no_pair_that_brute_force_finds_is_screened_out():
    """The orbits are taken at an epoch 400 days earlier, so that the planets matter."""
    simulation = simulate(Survey({"main-belt": 60, "near-earth": 40}, nights=(0, 1, 5), width_deg=6, seed=4))
    seen, orbits, radius = simulation.detections, simulation.orbits, 0.2 * DEGREE
    epochs = orbits["mjd_tdb"].to_numpy() - 400
    states = propagate(orbits[list(STATE_COLUMNS)], orbits["mjd_tdb"], epochs[:1])[:, 0]
    places = ephemeris(orbits, "I41", seen["mjd_utc"])
    apart = directions(places["ra_deg"], places["dec_deg"]).reshape(100, -1, 3) - directions(
        seen["ra_deg"], seen["dec_deg"]
    )
    expected = set(map(tuple, np.argwhere(np.linalg.norm(apart, axis=2) < radius)))
    found = set(map(tuple, pairs_in_reach(states[:, None], epochs, observations_of(seen), radius)))
    assert len(seen) < len(expected) and expected <= found and len(found) < 100 * len(seen) / 5
    assert {orbit for orbit, row in expected if row < 3} <= set(
        orbits_in_reach(states, epochs, observations_of(seen[:3]), radius)
    )
