"""Where orbits appear on the sky: astrometric positions, rates, magnitudes and uncertainty."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from thor_stream.astro.compiled import kernel
from thor_stream.astro.constants import ARCSEC, LIGHT_SPEED
from thor_stream.astro.frames import east_axes, normalized, seen_from_moving_frame, sky_angles
from thor_stream.astro.motion.covariance import propagate_orbits
from thor_stream.astro.motion.encounters import impact_times
from thor_stream.astro.motion.propagation import propagate, sight_line
from thor_stream.astro.observers import locate_observers
from thor_stream.astro.photometry import apparent_mag, phase_angles
from thor_stream.astro.vectors import put, vector


@kernel
def _fill_sight_lines(states: np.ndarray, observers: np.ndarray, lines: np.ndarray) -> None:
    for row in range(len(states)):
        put(lines[row], 0, sight_line(vector(states[row], 0), vector(states[row], 3), vector(observers[row], 0), 0.0))


def sight_lines(states: np.ndarray, observers: np.ndarray) -> np.ndarray:
    """Row by row, from each observer to the object, allowing for light time."""
    lines = np.empty((len(states), 3))
    _fill_sight_lines(np.array(states, order="C"), np.array(observers, order="C"), lines)
    return lines


def astrometric_angles(lines: np.ndarray, sun_velocity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return sky_angles(seen_from_moving_frame(normalized(lines), -sun_velocity))


def sky_positions(
    states: ArrayLike,
    epochs_tdb: ArrayLike,
    mjd_utc: ArrayLike,
    observatory: ArrayLike,
    n_body: bool = True,
    geocentric_km: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Right ascension and declination in degrees, row by row: each state has its own time."""
    rows = np.reshape(states, (-1, 6))
    observers = locate_observers(observatory, np.broadcast_to(mjd_utc, len(rows)), geocentric_km)
    moved = propagate(rows, epochs_tdb, observers.mjd_tdb[:, None], n_body)[:, 0]
    return astrometric_angles(sight_lines(moved, observers.states), observers.sun_velocity)


def ephemeris(orbits: pd.DataFrame, observatory: str, mjd_utc: ArrayLike, n_body: bool = True) -> pd.DataFrame:
    """Every orbit at every time, or at its own row of ascending times. After an impact, a row has no numbers.

    `v_mag` needs the column `h_mag`, and the one-sigma ellipse needs the covariance.
    """
    times = np.atleast_1d(np.asarray(mjd_utc, dtype=float))
    observers, shape = locate_observers(observatory, times.ravel()), (len(orbits), times.shape[-1])
    mjd_tdb = observers.mjd_tdb.reshape(times.shape)
    variationals = propagate_orbits(orbits, mjd_tdb, n_body)
    variationals[mjd_tdb >= impact_times(orbits, mjd_tdb.max(initial=-np.inf))[:, None]] = np.nan
    variationals = variationals.reshape(-1, *variationals.shape[2:])
    which = np.broadcast_to(np.arange(times.size).reshape(times.shape), shape).ravel()
    sites, sun_velocity = observers.states[which], observers.sun_velocity[which]

    lines = sight_lines(variationals[:, 0], sites)
    distance, direction, position = np.linalg.norm(lines, axis=1), normalized(lines), sites[:, :3] + lines
    ra_deg, dec_deg = astrometric_angles(lines, sun_velocity)
    east = east_axes(ra_deg)
    per_au = np.stack([east, np.cross(direction, east)], axis=1) / distance[:, None, None]
    relative_velocity = variationals[:, 0, 3:] - sites[:, 3:]
    light_time_rate = np.sum(relative_velocity * direction, axis=1, keepdims=True) / LIGHT_SPEED
    rates = np.degrees(np.einsum("naj,nj->an", per_au, relative_velocity - light_time_rate * variationals[:, 0, 3:]))
    # A variation in distance changes the light time, and so moves the object along its path.
    delay = np.einsum("nkj,nj->nk", variationals[:, 1:, :3], direction)[:, :, None] / LIGHT_SPEED
    offsets = np.einsum("naj,nkj->ank", per_au, variationals[:, 1:, :3] - delay * variationals[:, :1, 3:]) / ARCSEC
    return pd.DataFrame(
        {
            "orbit_id": np.repeat(orbits["orbit_id"].to_numpy(), shape[1]),
            "mjd_utc": times.ravel()[which],
            "ra_deg": ra_deg,
            "dec_deg": dec_deg,
            "observatory": observatory,
            "ra_rate_deg_day": rates[0],  # includes cos(dec)
            "dec_rate_deg_day": rates[1],
            "distance_au": distance,
            "sun_distance_au": np.linalg.norm(position, axis=1),
            "phase_deg": np.degrees(phase_angles(position, lines)),
            "elongation_deg": np.degrees(phase_angles(-sites[:, :3], lines)),
            "v_mag": apparent_mag(orbits, position, lines),
            **_ellipses(offsets[0], offsets[1]),
        }
    )


def _ellipses(east_arcsec: np.ndarray, north_arcsec: np.ndarray) -> dict[str, np.ndarray]:
    ee, nn, en = (np.sum(product, axis=1) for product in (east_arcsec**2, north_arcsec**2, east_arcsec * north_arcsec))
    spread = np.hypot((nn - ee) / 2, en)
    return {
        "sigma_major_arcsec": np.sqrt((ee + nn) / 2 + spread),
        "sigma_minor_arcsec": np.sqrt(np.maximum((ee + nn) / 2 - spread, 0)),
        "position_angle_deg": np.degrees(np.arctan2(2 * en, nn - ee) / 2) % 180,  # from north through east
    }
