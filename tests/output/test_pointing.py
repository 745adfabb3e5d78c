import json

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import AltAz, EarthLocation, SkyCoord, get_body
from astropy.time import Time

from tests.orbit_tables import near_opposition, orbits_of
from tests.truth_store import commit, run, truth
from thor_stream.astro.motion.elements import keplerian_to_states
from thor_stream.astro.time import offline
from thor_stream.errors import InputError
from thor_stream.output.pointing import pointing

PLACES = {"I41": (-116.8598, 33.3573), "X05": (-70.7494, -30.2446), "E12": (149.0642, -31.2733)}
NIGHT = 59110


def in_the_sky(code, mjd_utc, ra_deg, dec_deg):
    """Astropy's altitudes of an object and of the Sun, and the object's distance from the Moon."""
    with offline():
        times, place = Time(mjd_utc, format="mjd"), EarthLocation.from_geodetic(*PLACES[code])
        frame = AltAz(obstime=times, location=place)
        target = SkyCoord(ra_deg, dec_deg, unit=u.deg).transform_to(frame)
        sun, moon = (get_body(name, times, place).transform_to(frame) for name in ("sun", "moon"))
        return target.alt.deg, sun.alt.deg, target.separation(moon).deg


@pytest.mark.parametrize("code", PLACES)
def test_the_best_time_is_at_night_and_meets_astropys_altitude_and_moon(code):
    circle = keplerian_to_states(2.7, 0.0, 10.0, 0.0, 0.0, np.arange(0.0, 360, 30))
    rows = pointing(orbits_of(circle), code, NIGHT)
    seen = rows[rows.remark == ""]
    altitude, sun, moon = in_the_sky(code, *(seen[name].to_numpy() for name in ("mjd_utc", "ra_deg", "dec_deg")))
    assert seen.altitude_deg.to_numpy() == pytest.approx(altitude, abs=0.02)
    assert seen.moon_deg.to_numpy() == pytest.approx(moon, abs=0.05)
    assert altitude.min() > 14.9 and sun.max() < -11.9
    assert (rows.remark[rows.elongation_deg < 25] == "not observable").all() and rows.elongation_deg.min() < 25
    assert (rows.remark[rows.elongation_deg > 90] == "").all()
    assert rows.ra_deg.isna().tolist() == (rows.remark != "").tolist()


def test_an_object_at_opposition_is_best_as_it_crosses_the_meridian():
    row = pointing(orbits_of(near_opposition(1, (2.5, 3), 2, seed=1)), "I41", NIGHT).iloc[0]
    altitude, _, _ = in_the_sky("I41", row.mjd_utc + np.array([-0.01, 0, 0.01]), row.ra_deg, row.dec_deg)
    assert altitude.argmax() == 1


def test_nothing_is_observable_under_the_midnight_sun_and_the_geocentre_has_no_horizon():
    orbits = orbits_of(near_opposition(1, (2.5, 3), 2, seed=1))
    assert set(pointing(orbits, "259", 59020).remark) == {"not observable"}  # Tromsø, in June
    assert pointing(orbits, "500", NIGHT).ra_deg.notna().all()


def test_show_points_from_the_chosen_site(tmp_path):
    store = commit(tmp_path / "s", *truth())
    here, there = (
        json.loads(run("show", 1, "--store", store, "--json", *options)) for options in ((), ("--observatory", "e12"))
    )
    assert (here["observatory"], there["observatory"]) == ("I41", "E12")
    assert (there["pointing"]["mjd_utc"][0] - here["pointing"]["mjd_utc"][0]) % 1 == pytest.approx(94 / 360, abs=0.01)
    with pytest.raises(InputError, match="Unknown observatory code 'ZZZ'"):
        run("show", 1, "--store", store, "--observatory", "zzz")
