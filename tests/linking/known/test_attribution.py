import numpy as np
import pandas as pd
import pytest

from thor_stream.astro.ephemeris import sky_positions
from thor_stream.astro.observers import observer_states
from thor_stream.columns import STATE_COLUMNS
from thor_stream.linking.known import attribution as known
from thor_stream.linking.known.neighbours import CATALOG_DTYPE
from thor_stream.linking.known.settings import CatalogSettings
from thor_stream.linking.parallel import Threads
from thor_stream.simulation.survey import Survey, simulate

SETTINGS, RUNNER = CatalogSettings(), Threads(2)
MIXED = {"main-belt": 40, "near-earth": 20, "trans-neptunian": 5, "hyperbolic": 5}


def as_catalog(orbits):
    catalog = np.zeros(len(orbits), CATALOG_DTYPE)
    catalog["object_id"], catalog["h_mag"], catalog["mjd_tdb"] = orbits.orbit_id, orbits.h_mag, orbits.mjd_tdb
    catalog["state"] = orbits[list(STATE_COLUMNS)]
    return catalog


def true_objects(sim):
    return sim.labels.label.map(sim.orbits.set_index("label").orbit_id).dropna().astype(int)


def matched(catalog, detections):
    return known.match_known(catalog, detections, SETTINGS, RUNNER)[0].set_index("row").object_id.to_dict()


@pytest.fixture(scope="module")
def sim():
    return simulate(Survey({"main-belt": 12}, nights=(0, 2, 4), width_deg=4))


@pytest.mark.parametrize("centre", [(0, 0), (40, -90)])
def test_every_detection_of_an_object_is_attributed_and_no_other(centre, monkeypatch):
    monkeypatch.setattr(known, "CHUNK_OBJECTS", 32)
    survey = Survey(MIXED, centre, nights=(0, 7, 14), visits=3, visit_gap_minutes=300, sites=("I41", "Q55"))
    sim = simulate(Survey(**vars(survey) | {"false_per_deg2": 10}))
    catalog = known.carry(as_catalog(sim.orbits), survey.first_night + 30.0, RUNNER)
    assert matched(catalog, sim.detections) == true_objects(sim).to_dict()
    assert len(true_objects(sim)) > 300


def test_an_object_is_followed_past_earth_inside_the_moons_orbit():
    closest = 59100.3
    state = observer_states("500", np.array([closest]))[0] + [0.0004, 0, 0.0002, 0, 0.005, 0.001]
    orbit = pd.DataFrame([[1, closest, *state, 28.0]], columns=["orbit_id", "mjd_tdb", *STATE_COLUMNS, "h_mag"])
    times = closest + np.array([-1, -0.2, -0.1, 0, 0.05, 0.2, 1, 5])
    ra_deg, dec_deg = sky_positions(np.tile(state, (8, 1)), closest, times, "I41")
    detections = pd.DataFrame({"mjd_utc": times, "ra_deg": ra_deg, "dec_deg": dec_deg, "observatory": "I41"})
    detections = detections.assign(sigma_ra_arcsec=0.3, sigma_dec_arcsec=0.3, mag=np.nan)
    assert len(matched(known.carry(as_catalog(orbit), closest - 10, RUNNER), detections)) == 8


def test_gates_of_distance_and_brightness(sim):
    catalog, exact = as_catalog(sim.orbits), sim.detections[:1]
    off = exact.assign(dec_deg=exact.dec_deg + 3 / 3600)
    assert matched(catalog, exact)
    assert not matched(catalog, off)
    assert matched(catalog, off.assign(sigma_dec_arcsec=1.0))
    assert not matched(catalog, off.assign(dec_deg=off.dec_deg + 0.02, sigma_dec_arcsec=3600.0))
    assert not matched(catalog, exact.assign(mag=exact.mag - 5))
    catalog["is_comet"] = True
    residual = known.match_known(catalog, off, SETTINGS, RUNNER)[0].residual_dec_arcsec.item()
    assert residual == pytest.approx(3, abs=0.4)


def test_an_object_takes_only_its_nearest_detection_in_an_exposure(sim):
    exact = sim.detections[:1]
    rivals = pd.concat([exact.assign(dec_deg=exact.dec_deg + 0.7 / 3600), exact])
    assert list(matched(as_catalog(sim.orbits), rivals)) == [1]


def test_the_newer_of_two_entries_for_an_object_wins_and_a_lost_one_is_ignored(sim):
    old, new, lost = (as_catalog(sim.orbits.assign(orbit_id=sim.orbits.orbit_id + shift)) for shift in (0, 100, 200))
    new["published_mjd_tdb"], lost["state"] = 200, np.nan
    catalog = known.carry(np.concatenate([lost, old, new]), 59104.0, RUNNER)
    assert matched(catalog, sim.detections) == (true_objects(sim) + 100).to_dict()


def test_batches_on_arrival_get_what_the_night_gets():
    sim = simulate(Survey(MIXED, nights=[0], visits=3, visit_gap_minutes=300, false_per_deg2=1))
    sky = known.KnownNightSky(as_catalog(sim.orbits), sim.detections.mjd_utc.median())
    found = {}
    for batch in np.array_split(np.arange(len(sim.detections)), 20):
        matches = sky.match(sim.detections.iloc[batch], SETTINGS)
        found |= dict(zip(batch[matches.row], matches.object_id))
    assert found == true_objects(sim).to_dict()


def test_a_discovery_is_identified_by_keeping_pace_and_not_by_passing_close(sim):
    catalog = as_catalog(sim.orbits)
    linkages = sim.detections.assign(orbit_id=true_objects(sim) + 500)
    expected = {orbit_id: orbit_id - 500 for orbit_id in linkages.orbit_id}
    poor = linkages.assign(dec_deg=linkages.dec_deg + 30 / 3600)
    crossing = linkages.assign(dec_deg=linkages.dec_deg + (linkages.mjd_utc.max() - linkages.mjd_utc) * 10 / 3600)
    assert known.identify(catalog, linkages, SETTINGS, RUNNER) == expected
    assert known.identify(catalog, poor, SETTINGS, RUNNER) == expected
    assert known.identify(catalog, crossing, SETTINGS, RUNNER) == {}
    assert known.identify(catalog, poor.assign(dec_deg=poor.dec_deg + 1), SETTINGS, RUNNER) == {}


@pytest.mark.parametrize("late_seconds", [0, -37, 150])
def test_a_wrong_clock_is_measured_for_its_site_and_night_and_loses_no_detection(late_seconds):
    sim = simulate(Survey(MIXED, nights=(0, 1, 2), sites=("I41", "703"), false_per_deg2=10))
    late = sim.detections.observatory == "703"
    detections = sim.detections.assign(mjd_utc=sim.detections.mjd_utc + late * late_seconds / 86400)
    matches, clocks = known.match_known(as_catalog(sim.orbits), detections, SETTINGS, RUNNER)
    assert [clock.offset_seconds for clock in clocks] == pytest.approx([late_seconds, 0, 0], abs=4)
    assert [clock.is_notable for clock in clocks] == [late_seconds != 0, False, False]
    assert len(matches) >= 0.97 * len(true_objects(sim))


def test_detections_that_lie_near_objects_by_chance_tell_no_time():
    sim = simulate(Survey({"main-belt": 200}, nights=(0, 1, 2)))
    east, north = np.random.default_rng(0).uniform(-5, 5, (2, len(sim.detections))) / 3600
    strangers = sim.detections.assign(ra_deg=sim.detections.ra_deg + east, dec_deg=sim.detections.dec_deg + north)
    assert known.match_known(as_catalog(sim.orbits), strangers, SETTINGS, RUNNER)[1] == []
