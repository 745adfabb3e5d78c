import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import angular_separation, get_sun
from astropy.time import Time

from thor_stream.astro.ephemeris import sky_positions
from thor_stream.astro.motion.elements import states_to_elements
from thor_stream.astro.sites import night_of
from thor_stream.astro.time import offline
from thor_stream.columns import DETECTION_COLUMNS, ELEMENT_COLUMNS, STATE_COLUMNS
from thor_stream.errors import InputError
from thor_stream.simulation.score import score
from thor_stream.simulation.survey import Survey, simulate


def degrees_from(detections, ra_deg, dec_deg):
    positions = np.radians([detections.ra_deg, detections.dec_deg])
    return np.degrees(angular_separation(*positions, np.radians(ra_deg), np.radians(dec_deg)))


def test_the_seed_alone_decides_the_survey():
    first, again, other = (simulate(Survey(false_per_deg2=1, seed=seed)).detections for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert list(first) == list(DETECTION_COLUMNS)
    assert not set(first.ra_deg) & set(other.ra_deg)


@pytest.mark.parametrize(
    ("population", "rule"),
    [
        ("main-belt", "2.1 < a_au < 3.3 and e < 0.34"),
        ("near-earth", "q_au < 1.301"),
        ("trojan", "5.09 < a_au < 5.31"),
        ("centaur", "6 <= distance <= 30 and e < 1"),
        ("trans-neptunian", "30 <= distance <= 100 and e < 1"),
        ("retrograde", "i_deg > 90 and e < 1"),
        ("hyperbolic", "e > 1 and 3.9 < q_au < 6.1 and i_deg > 90"),
    ],
)
def test_each_population_has_its_orbits(population, rule):
    states = simulate(Survey({population: 50}, nights=[0], elongation_deg=100)).orbits[list(STATE_COLUMNS)].to_numpy()
    elements = pd.DataFrame(states_to_elements(states), columns=ELEMENT_COLUMNS)
    assert len(elements.assign(distance=np.linalg.norm(states[:, :3], axis=1)).query(rule)) == 50


@pytest.mark.parametrize("centre", [(0, 0), (123, 90), (0, -90)])
def test_errors_have_the_stated_size_anywhere_on_the_sky(centre):
    sim = simulate(Survey(centre_deg=centre, width_deg=10, sigma_arcsec=0.5, sites=("I41", "W84")))
    orbits = sim.orbits.set_index("label").loc[sim.labels.label]
    seen = sim.detections
    truth = sky_positions(
        orbits[list(STATE_COLUMNS)].to_numpy(),
        orbits.mjd_tdb.to_numpy(),
        seen.mjd_utc.to_numpy(),
        seen.observatory.to_numpy(),
    )
    assert np.sqrt(np.mean(degrees_from(seen, *truth) ** 2) / 2) * 3600 == pytest.approx(0.5, rel=0.07)
    assert 5 < degrees_from(seen, *centre).max() < 5 * 2**0.5
    assert seen.ra_deg.between(0, 360, inclusive="left").all()


def test_cadence_clutter_and_elongation_are_as_asked():
    sim = simulate(
        Survey({}, elongation_deg=90, width_deg=2, nights=[0, 2], visits=20, false_per_deg2=50, magnitudes=False)
    )
    exposures = sim.detections.mjd_utc.unique()
    assert night_of(exposures, "I41").tolist() == [59100] * 20 + [59102] * 20
    assert len(sim.detections) == pytest.approx(40 * 4 * 50, rel=0.05)
    assert (sim.labels.label == "").all() and sim.detections.mag.isna().all()
    with offline():
        sun = get_sun(Time(exposures.mean(), format="mjd"))
    assert degrees_from(sim.detections, sun.ra.deg, sun.dec.deg).mean() == pytest.approx(90, abs=0.1)


def test_detection_probability_thins_the_detections():
    sim = simulate(Survey({"trans-neptunian": 100}, width_deg=20, detection_probability=0.5))
    assert len(sim.detections) == pytest.approx(700, rel=0.1)


def test_an_unknown_population_is_named():
    with pytest.raises(InputError, match="'kuiper'"):
        simulate(Survey({"kuiper": 1}))


def test_score_of_linkages_with_known_faults():
    sim = simulate(Survey({"trans-neptunian": 3, "centaur": 1}, width_deg=30, false_per_deg2=0.01, seed=3))
    ids = sim.labels.groupby("label").obs_id.agg(list)
    whole, split, tainted, missed = ids[sim.orbits.label]
    assert len(whole) == len(split) == len(tainted) == len(missed) == 14
    members = [whole, split[:7], split[7:], tainted + ids[""][:1], missed[:2] + ids[""][1:4]]
    linkages = pd.DataFrame({"orbit_id": range(5), "obs_id": members}).explode("obs_id")
    result = score(sim, linkages)
    expected = {"findable": 4, "completeness": 0.5, "purity": 0.6, "false": 1, "duplicates": 0.33333, "recall": 0.75}
    assert {key: result[key] for key in expected} == expected
    assert result["completeness_by_population"]["centaur"] == {"findable": 1, "found": 0, "completeness": 0.0}
    assert score(sim, linkages[:0])["completeness"] == 0
