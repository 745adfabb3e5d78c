import numpy as np
import pandas as pd
import pytest

from tests.orbit_tables import VISITS, linkages_of, moved, near_opposition, orbits_of
from thor_stream.vetting.grades import vet

BELT = (2.1, 3.3)


def beside_a_leader(offset_arcsec, fainter_mag, scatter_arcsec=0.0, **columns):
    """The verdicts on a leader, and on a track that keeps it company."""
    [state] = near_opposition(1, BELT, 20, seed=5)
    orbits = orbits_of([state, state], h_mag=[12.0, 12.0 + fainter_mag], **columns)
    linkages = linkages_of(orbits)
    offsets = np.random.default_rng(1).normal([[0.6 * offset_arcsec], [0.8 * offset_arcsec]], scatter_arcsec, (2, 20))
    return vet(orbits, moved(linkages, *offsets * (linkages.orbit_id == 2).to_numpy()))


@pytest.mark.parametrize(
    ("offset", "fainter", "scatter", "words"),
    [
        (0, 4, 6, "shadows orbit 1"),
        (0.3, 0, 0, "shadows orbit 1"),
        (25, 0, 0, "fixed offset of 25 arcsec from orbit 1"),
        (400, 1, 0, "fixed offset of 400 arcsec from orbit 1"),
        (3000, 6, 0, "fixed offset of 3000 arcsec from orbit 1"),
        (400, 0, 0, "passes"),  # neither is brighter
        (3000, 2, 0, "passes"),  # too many are that much brighter, that far away
        (400, 6, 3, "passes"),  # the offset is not fixed
        (0, 0, 6, "passes"),  # two equals that cross slowly
    ],
)
def test_only_the_lesser_of_two_that_keep_company_fails(offset, fainter, scatter, words):
    verdicts = beside_a_leader(offset, fainter, scatter)
    assert verdicts.vetted.tolist() == [True, words == "passes"]
    assert words in verdicts.reasons[1]


def test_orbits_that_are_one_object_are_one_candidate_whichever_stands_for_it():
    verdicts = beside_a_leader(0.3, 0, same_object_as=pd.array([2, None], dtype="Int64"))
    assert verdicts.vetted.tolist() == [False, True]
    assert "one object with orbit 2" in verdicts.reasons[0]


@pytest.mark.parametrize(
    ("a_au", "count", "e", "i_deg"), [(BELT, 2000, 0.25, 8), ((42, 46), 40, 0.08, 2), ((42, 46), 400, 0.08, 2)]
)
def test_real_objects_in_a_dense_field_follow_nothing(a_au, count, e, i_deg):
    orbits = orbits_of(
        near_opposition(count, a_au, 3, 3, e, i_deg), h_mag=22 - np.random.default_rng(0).exponential(1.2, count)
    )
    followers = (vet(orbits, linkages_of(orbits)).follows != "").sum()
    assert followers <= 0.005 * count


@pytest.mark.parametrize(
    ("count", "dec_deg", "rate", "about_pole"), [(6, 0, 8, True), (30, 60, 150, True), (30, -50, 40, False)]
)
def test_tracks_that_drift_together_are_a_crowd(count, dec_deg, rate, about_pole):
    orbits, random = orbits_of(near_opposition(count, BELT, 60, seed=4)), np.random.default_rng(2)
    ra, dec = np.repeat(random.uniform(-3, 3, (2, count)), len(VISITS), axis=1) + [[0], [dec_deg]]
    linkages = linkages_of(orbits).assign(ra_deg=ra % 360, dec_deg=dec)
    drift = rate * (linkages.mjd_utc - VISITS[0]).to_numpy()
    east = drift * (np.cos(np.radians(dec)) if about_pole else 1)
    verdicts = vet(orbits, moved(linkages, *random.normal([east, drift / 2], 0.15)))
    assert verdicts.reasons.str.contains("shares its motion with a crowd").all()
    assert (verdicts.follows.astype(int) != verdicts.orbit_id).all()


@pytest.mark.parametrize(
    ("brighter", "scatter", "vetted", "active"),
    [
        ([0, 0, 2, 2, 2], 0.2, True, True),
        ([0, 0, 3, 2.7, 2.4], 1.1, True, True),
        ([0, 0, 3, 0, 0], 0.2, True, False),  # one night on a star
        ([0, 2, 0, 2.5, 1], 1.4, False, False),
    ],
)
def test_a_lasting_rise_is_an_outburst_and_a_jumble_is_not(brighter, scatter, vetted, active):
    orbits = orbits_of(near_opposition(1, BELT, 20, seed=5), mag_scatter=scatter)
    linkages = linkages_of(orbits)
    linkages["mag"] -= np.repeat(brighter, 2)
    assert vet(orbits, linkages).loc[0, ["vetted", "possible_active"]].tolist() == [vetted, active]
    assert not vet(orbits.assign(significance=6.0), linkages).possible_active[0]
