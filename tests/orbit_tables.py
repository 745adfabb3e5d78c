"""Orbits and their linkages as the linker would give them, made from states without running it."""

import numpy as np
import pandas as pd

from thor_stream.astro.ephemeris import ephemeris
from thor_stream.astro.motion.elements import keplerian_to_states, states_to_elements
from thor_stream.astro.motion.propagation import propagate
from thor_stream.astro.observers import earth_states
from thor_stream.columns import COVARIANCE_COLUMNS, ELEMENT_COLUMNS, STATE_COLUMNS

EPOCH = 59110.3
KM, KM_S = 1 / 149_597_870.7, 86_400 / 149_597_870.7
VISITS = EPOCH + np.array([-4, -3.97, -2, -1.97, 0, 0.03, 2, 2.03, 4, 4.03])


def orbits_of(states, sigma_au=1e-7, sigma_au_day=1e-9, **columns):
    table = pd.DataFrame(np.reshape(states, (-1, 6)), columns=list(STATE_COLUMNS))
    table[list(ELEMENT_COLUMNS)] = states_to_elements(states)
    table[list(COVARIANCE_COLUMNS)] = np.diag([sigma_au**2] * 3 + [sigma_au_day**2] * 3)[np.tril_indices(6)]
    usual = {"orbit_id": np.arange(len(table)) + 1, "mjd_tdb": EPOCH, "sigma_q_au": sigma_au, "sigma_e": 0.0}
    usual |= {"h_mag": 18.0, "mag_scatter": 0.1, "n_obs": len(VISITS), "n_nights": 5, "arc_days": 8.0}
    return table.assign(**usual | {"rms_arcsec": 0.1, "significance": 30.0} | columns)


def near_opposition(count, a_au, width_deg, seed, e=0.1, i_deg=8.0):
    """States of objects that lie in a square on the ecliptic, as seen from the Sun."""
    random = np.random.default_rng(seed)
    longitude = random.uniform(-width_deg, width_deg, count) / 2
    anomaly, tilt = random.uniform(0, 360, count), random.rayleigh(i_deg, count)
    from_node = np.degrees(np.arcsin(random.uniform(-1, 1, count) * np.minimum(width_deg / 2 / tilt, 1)))
    flat = keplerian_to_states(random.uniform(*a_au, count), random.uniform(0, e, count), 0.0, 0.0, 0.0, anomaly)
    a, e, *_ = states_to_elements(flat).T
    latitude = from_node + random.choice([0, 180], count)
    peri = latitude - np.degrees(np.arctan2(flat[:, 1], flat[:, 0]))
    return keplerian_to_states(a, e, tilt, longitude - 4 - latitude, peri, anomaly)


def passing_earth(days_ahead, position_km, velocity_km_s):
    """The state at EPOCH of an object that is at this geocentric place and speed some days later."""
    when = np.array([EPOCH + days_ahead])
    state = earth_states(when) + np.hstack([np.multiply(position_km, KM), np.multiply(velocity_km_s, KM_S)])
    return propagate(state, when, [EPOCH])[:, 0]


def linkages_of(orbits, seed=0, times=VISITS):
    seen, random = ephemeris(orbits, "I41", times), np.random.default_rng(seed)
    seen = seen.assign(obs_id=np.arange(len(seen)), mag=seen.v_mag + random.normal(0, 0.1, len(seen)), band="V")
    return moved(seen, *random.normal(0, 0.1, (2, len(seen))))


def moved(linkages, east_arcsec, north_arcsec):
    east_deg = east_arcsec / 3600 / np.cos(np.radians(linkages.dec_deg))
    return linkages.assign(ra_deg=(linkages.ra_deg + east_deg) % 360, dec_deg=linkages.dec_deg + north_arcsec / 3600)
