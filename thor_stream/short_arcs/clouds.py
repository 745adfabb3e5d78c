"""Where to look: a lead's equally likely orbits, as a cloud on the sky of any site at any time."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.constants import ARCSEC
from thor_stream.astro.ephemeris import astrometric_angles, sight_lines
from thor_stream.astro.frames import directions, east_axes, normalized
from thor_stream.astro.motion.encounters import geocentric
from thor_stream.astro.motion.propagation import propagate
from thor_stream.astro.motion.strikes import find_strikes
from thor_stream.astro.observers import locate_observers, observers_of
from thor_stream.astro.photometry import phase_angles, v_minus_h
from thor_stream.short_arcs.posterior import Samples

POINTING_COLUMNS = (
    *("ra_deg", "dec_deg", "p_in_field", "ra_rate_deg_day", "dec_rate_deg_day", "v_mag", "distance_au"),
    *("elongation_deg", "radius_90_arcsec", "sigma_major_arcsec", "sigma_minor_arcsec", "position_angle_deg"),
)
_TWO_BODY_AU = 0.3  # from farther off, the planets move a body by little beside its cloud
_CENTRES = 40  # of the cloud's points are tried as the field's centre
_DAYS_TO_LOSS = np.geomspace(0.02, 60, 22)


class Cloud(NamedTuple):
    """By time and then by sample. A sample that has struck the Earth or the Moon is NaN."""

    ra_deg: np.ndarray
    dec_deg: np.ndarray
    motion: np.ndarray  # across the sight line, in radians a day
    v_mag: np.ndarray
    distance_au: np.ndarray
    elongation_deg: np.ndarray


def cloud_of(samples: Samples, observatory: str, mjd_utc: np.ndarray) -> Cloud:
    observers, count = locate_observers(observatory, mjd_utc), len(samples.states)
    states: np.ndarray = np.full((count, len(mjd_utc), 6), np.nan)
    distances = np.linalg.norm(geocentric(samples.states, np.full(count, samples.mjd_tdb))[:, :3], axis=1)
    near, far = distances < _TWO_BODY_AU, distances >= _TWO_BODY_AU
    struck = np.full(count, np.inf)
    struck[near] = find_strikes(samples.states[near], samples.mjd_tdb, observers.mjd_tdb.max()).mjd_tdb
    near &= struck > observers.mjd_tdb.min()
    for rows, n_body in ((near, True), (far, False)):
        states[rows] = propagate(samples.states[rows], samples.mjd_tdb, observers.mjd_tdb, n_body)
    states[observers.mjd_tdb >= struck[:, None]] = np.nan

    states, sites = states.swapaxes(0, 1).reshape(-1, 6), np.repeat(observers.states, count, axis=0)
    lines, relative = sight_lines(states, sites), states[:, 3:] - sites[:, 3:]
    distance, sight = np.linalg.norm(lines, axis=1), normalized(lines)
    fields = (
        *astrometric_angles(lines, np.repeat(observers.sun_velocity, count, axis=0)),
        (relative - sight * np.sum(relative * sight, axis=1, keepdims=True)) / distance[:, None],
        np.tile(samples.h_mag, len(mjd_utc)) + v_minus_h(sites[:, :3] + lines, lines),
        distance,
        np.degrees(phase_angles(-sites[:, :3], lines)),
    )
    return Cloud(*(field.reshape(len(mjd_utc), count, *field.shape[1:]) for field in fields))


def residuals_arcsec(samples: Samples, observations: pd.DataFrame) -> np.ndarray:
    """(2, n): observed minus computed, east and north, averaged over the samples."""
    observers, ra_deg = observers_of(observations), observations["ra_deg"].to_numpy(float)
    count, seen = len(samples.states), directions(ra_deg, observations["dec_deg"].to_numpy(float))
    states = propagate(samples.states, samples.mjd_tdb, observers.mjd_tdb).reshape(-1, 6)
    lines = sight_lines(states, np.tile(observers.states, (count, 1)))
    computed = directions(*astrometric_angles(lines, np.tile(observers.sun_velocity, (count, 1))))
    axes = np.array([east_axes(ra_deg), np.cross(seen, east_axes(ra_deg))])
    offsets = np.einsum("ani,sni->san", axes, seen - computed.reshape(count, -1, 3)) / ARCSEC
    return offsets.mean(axis=0)


def pointings(cloud: Cloud, field_deg: float) -> pd.DataFrame:
    """POINTING_COLUMNS and p_struck at each time. The position is the best centre for a square field of that side."""
    rows = [_pointing(Cloud(*(field[k] for field in cloud)), field_deg) for k in range(len(cloud.ra_deg))]
    table = pd.DataFrame(rows, columns=list(POINTING_COLUMNS), dtype=float)
    return table.assign(p_in_field=table["p_in_field"].fillna(0.0), p_struck=np.isnan(cloud.ra_deg).mean(axis=1))


def lost_at(samples: Samples, observatory: str, last_mjd_utc: float, field_deg: float) -> float:
    """When the best field first holds it with less than even odds. NaN if that is over 60 days off."""
    cloud = cloud_of(samples, observatory, last_mjd_utc + _DAYS_TO_LOSS)
    before = 1.0
    for k, days in enumerate(_DAYS_TO_LOSS):
        chance = _best_field(cloud.ra_deg[k], cloud.dec_deg[k], field_deg)[1].mean()
        if chance < 0.5:
            return last_mjd_utc + float(np.interp(0.5, [chance, before], [days, _DAYS_TO_LOSS[k - 1] if k else 0.0]))
        before = chance
    return np.nan


def _best_field(ra_deg: np.ndarray, dec_deg: np.ndarray, field_deg: float) -> tuple[int, np.ndarray]:
    """The sample to centre on, and a mask of those that its field holds. Of equals, it takes the most central."""
    sky, seen = directions(ra_deg, dec_deg), np.flatnonzero(np.isfinite(ra_deg))
    if not len(seen):
        return -1, np.zeros(len(sky), bool)
    central = seen[np.argsort(np.linalg.norm(sky[seen] - np.median(sky[seen], axis=0), axis=1))]
    centres = central[:: max(len(central) // _CENTRES, 1)]
    east, half = east_axes(ra_deg[centres]), np.tan(np.radians(field_deg / 2)) * (sky[centres] @ sky.T)
    inside = (np.abs(east @ sky.T) < half) & (np.abs(np.cross(sky[centres], east) @ sky.T) < half)
    best = inside.sum(axis=1).argmax()
    return centres[best], inside[best]


def _pointing(cloud: Cloud, field_deg: float) -> list[float]:
    centre, inside = _best_field(cloud.ra_deg, cloud.dec_deg, field_deg)
    if centre < 0:
        return [np.nan] * len(POINTING_COLUMNS)
    sky, east = directions(cloud.ra_deg, cloud.dec_deg), east_axes(cloud.ra_deg[centre])
    axes, seen = np.array([east, np.cross(sky[centre], east)]), sky[np.isfinite(cloud.ra_deg)]
    offsets = seen @ axes.T / ARCSEC
    variances, vectors = np.linalg.eigh(offsets.T @ offsets / len(seen))
    angles = 2 * np.arcsin(np.linalg.norm(seen - sky[centre], axis=1).clip(max=2) / 2)
    return [
        *(cloud.ra_deg[centre], cloud.dec_deg[centre], inside.mean()),
        *np.degrees(np.median(cloud.motion[inside] @ axes.T, axis=0)),
        *(np.median(field[inside]) for field in (cloud.v_mag, cloud.distance_au, cloud.elongation_deg)),
        np.quantile(angles, 0.9) / ARCSEC,
        *np.sqrt(variances.clip(min=0))[::-1],
        np.degrees(np.arctan2(*vectors[:, 1])) % 180,
    ]
