import numpy as np
import pytest
from scipy.optimize import minimize

from thor_stream.astro.motion.elements import cometary_to_states
from thor_stream.astro.motion.moid import earth_moid_au

# The Earth-Moon barycentre's mean q, e, i, node and argument of perihelion at J2000.
EARTH, J2000 = (1.0000026 * (1 - 0.0167112), 0.0167112, 0.0, 0.0, 102.9377), 51544.5


def points(q, e, i, node, peri, anomaly):
    i, node, angle = np.radians(i), np.radians(node), np.radians(peri) + anomaly
    in_plane = (np.cos(angle) + 1j * np.sin(angle) * np.cos(i)) * np.exp(1j * node)
    r = np.where(e * np.cos(anomaly) > -1, q * (1 + e) / (1 + e * np.cos(anomaly)), 1e9)
    return r[..., None] * np.stack([in_plane.real, in_plane.imag, np.sin(angle) * np.sin(i)], axis=-1)


def searched(elements):
    def square(anomalies):
        return np.sum((points(*elements, anomalies[0]) - points(*EARTH, anomalies[1])) ** 2, axis=-1)

    ours, earths = np.linspace(-np.pi, np.pi, 720), np.linspace(-np.pi, np.pi, 180)
    grid = square((ours[:, None], earths))
    profile = grid.min(axis=1)
    dips = np.flatnonzero((profile <= np.roll(profile, 1)) & (profile <= np.roll(profile, -1)))
    starts = [(ours[row], earths[grid[row].argmin()]) for row in dips[np.argsort(profile[dips])[:4]]]
    return min(minimize(square, start, tol=1e-9).fun for start in starts) ** 0.5


def test_moid_meets_a_search_over_both_orbits_for_every_kind_of_orbit():
    random = np.random.default_rng(1)
    shapes = [
        (0.4, 0.3),
        (0.75, 0.2),
        (0.9, 0.6),
        (0.98, 0.05),
        (2.2, 0.15),
        (40, 0.1),
        (0.1, 0.99),
        (0.25, 1.2),
        (1, 0),
    ]
    orbits = [(q, e, tilt, *random.uniform(0, 360, 2)) for q, e in shapes for tilt in (0.5, 12, 100)]
    moids = earth_moid_au(cometary_to_states(*np.transpose(orbits), 5.0), np.full(len(orbits), J2000))
    # The barycentre's osculating orbit differs from its mean one by some 10,000 km.
    assert moids == pytest.approx([searched(elements) for elements in orbits], abs=1.5e-4)
