"""Finds the pairs of a catalogue object and a detection that lie close together on one night.

Three sieves of rising cost: a cone around each object's path for the night, a Taylor series for its position at each
exposure, and the n-body ephemeris for the few pairs that remain.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from thor_stream.astro import frames
from thor_stream.astro.constants import ARCSEC, DAY_S, EARTH_RADIUS, GM_SUN, LIGHT_SPEED
from thor_stream.astro.ephemeris import sky_positions
from thor_stream.astro.motion.planets import BODY_GM, EARTH
from thor_stream.astro.motion.propagation import propagate
from thor_stream.astro.observers import observer_states
from thor_stream.astro.time import utc_to_tdb

CATALOG_DTYPE = np.dtype(
    [
        ("object_id", "<i8"),
        ("is_comet", "?"),
        ("h_mag", "<f4"),
        ("published_mjd_tdb", "<f4"),  # the epoch in the catalogue's file
        ("mjd_tdb", "<f8"),
        ("state", "<f8", (6,)),
    ]
)

_GM_EARTH = 1.0123 * BODY_GM[EARTH]  # with the Moon
# Over a month, the planets move an asteroid up to about 10 arcsec from its two-body path, unless it passes near one.
_TWO_BODY_ERROR = 60 * ARCSEC
_NEAR_EARTH_AU = 0.2


class NightView(NamedTuple):
    """A night's detections, from any sites, as arrays."""

    mjd_tdb: float
    """The time at which objects are placed."""
    earth: np.ndarray
    tree: KDTree
    """Of ecliptic unit vectors."""
    days: np.ndarray
    """Since `mjd_tdb`."""
    observers: np.ndarray
    mjd_utc: np.ndarray
    observatory: np.ndarray
    ra_deg: np.ndarray
    dec_deg: np.ndarray


def night_view(detections: pd.DataFrame, middle_mjd_utc: float | None = None) -> NightView:
    mjd_utc, ra_deg, dec_deg = (np.array(detections[name], dtype=float) for name in ("mjd_utc", "ra_deg", "dec_deg"))
    observatory = np.asarray(detections.observatory, dtype=str)
    middle = np.array([(mjd_utc.min() + mjd_utc.max()) / 2 if middle_mjd_utc is None else middle_mjd_utc])
    return NightView(
        float(utc_to_tdb(middle)[0]),
        observer_states("500", middle)[0],
        KDTree(frames.directions(ra_deg, dec_deg)),
        mjd_utc - middle[0],
        observer_states(observatory, mjd_utc),
        mjd_utc,
        observatory,
        ra_deg,
        dec_deg,
    )


def rough_states(objects: np.ndarray, mjd_tdb: float, earth: np.ndarray) -> np.ndarray:
    """Two-body states, but n-body for comets, which pass near Jupiter, and for whatever may have passed near Earth."""
    states, epochs, time = np.array(objects["state"]), np.array(objects["mjd_tdb"]), np.array([mjd_tdb])
    rough = propagate(states, epochs, time, n_body=False)[:, 0]
    relative = rough - earth
    nearest_au = _length(relative[:, :3]) - _length(relative[:, 3:]) * np.abs(mjd_tdb - epochs)
    perturbed = objects["is_comet"] | (nearest_au < _NEAR_EARTH_AU)
    if perturbed.any():
        rough[perturbed] = propagate(states[perturbed], epochs[perturbed], time, n_body=True)[:, 0]
    return rough


def cones(states: np.ndarray, earth: np.ndarray, days: float) -> tuple[np.ndarray, np.ndarray]:
    """Each object's geocentric direction, and the angle from it within which any site sees it for `days` either way."""
    relative = states - earth
    distance_au = _length(relative[:, :3])
    pull = GM_SUN / _length(states[:, :3]) ** 2 + GM_SUN + _GM_EARTH / distance_au**2
    light_shift_au = _length(states[:, 3:]) * distance_au / LIGHT_SPEED
    travel_au = _length(relative[:, 3:]) * days + pull * days**2 / 2 + light_shift_au + EARTH_RADIUS
    reach = np.where(travel_au < distance_au, np.arcsin(np.minimum(travel_au / distance_au, 1)), np.pi)
    return relative[:, :3] / distance_au[:, None], reach + _TWO_BODY_ERROR


def close_pairs(objects: np.ndarray, states: np.ndarray, view: NightView, radius_arcsec: float) -> pd.DataFrame:
    """Every pair within the radius. `states` are the objects' rough states at the view's time.

    The columns are `object` and `row` (places in `objects` and in the view), the residuals, the same `along` and
    `across` the track, `rate` in arcsec a second, and distance_modulus: what distance adds to H.
    """
    which, rows = _in_cones(states, view, radius_arcsec * ARCSEC)
    sight_lines = _sight_lines(states[which], view.observers[rows, :3], view.days[rows])
    distance_au = _length(sight_lines)
    nearest_au = np.minimum(distance_au, _length(states[which, :3] - view.earth[:3]))
    earths_pull = 4 * _GM_EARTH * view.days[rows] ** 2 / nearest_au**3  # generous: the series leaves it out
    missed_by = _length(sight_lines / distance_au[:, None] - view.tree.data[rows])
    close = missed_by <= radius_arcsec * ARCSEC + _TWO_BODY_ERROR + earths_pull
    which, rows = which[close], rows[close]

    east, north = residuals_arcsec(
        objects[which], view.mjd_utc[rows], view.observatory[rows], view.ra_deg[rows], view.dec_deg[rows]
    )
    pairs = pd.DataFrame({"object": which, "row": rows, "residual_ra_arcsec": east, "residual_dec_arcsec": north})
    east_axes, velocity = frames.east_axes(view.ra_deg[rows]), states[which, 3:] - view.observers[rows, 3:]
    eastward, northward = (
        np.sum(velocity * axes, axis=1) for axes in (east_axes, np.cross(view.tree.data[rows], east_axes))
    )
    speed = np.hypot(eastward, northward)
    with np.errstate(invalid="ignore"):  # a residual can be infinite
        pairs["along"], pairs["across"] = (
            (east * eastward + north * northward) / speed,
            (north * eastward - east * northward) / speed,
        )
    pairs["rate"] = speed / distance_au[close] / ARCSEC / DAY_S
    pairs["distance_modulus"] = 5 * np.log10(distance_au[close] * _length(states[which, :3]))
    return pairs[np.hypot(east, north) <= radius_arcsec]


def residuals_arcsec(
    objects: np.ndarray, mjd_utc: np.ndarray, observatory: np.ndarray, ra_deg: np.ndarray, dec_deg: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Observed minus n-body positions, row by row: east and north. Infinite in the far half of the sky."""
    if not len(objects):
        return np.empty(0), np.empty(0)
    ra, dec = np.radians(sky_positions(np.array(objects["state"]), np.array(objects["mjd_tdb"]), mjd_utc, observatory))
    turn, seen_dec = np.radians(ra_deg) - ra, np.radians(dec_deg)
    east = np.cos(seen_dec) * np.sin(turn)
    north = np.sin(seen_dec) * np.cos(dec) - np.cos(seen_dec) * np.sin(dec) * np.cos(turn)
    ahead = np.sin(seen_dec) * np.sin(dec) + np.cos(seen_dec) * np.cos(dec) * np.cos(turn) > 0
    return np.where(ahead, east / ARCSEC, np.inf), np.where(ahead, north / ARCSEC, np.inf)


def chord(angle: np.ndarray | float) -> np.ndarray:
    return 2 * np.sin(np.minimum(angle, np.pi) / 2)


def _in_cones(states: np.ndarray, view: NightView, radius: float) -> tuple[np.ndarray, np.ndarray]:
    usable = np.flatnonzero(np.isfinite(states).all(axis=1))
    directions, reach = cones(states[usable], view.earth, float(np.abs(view.days).max()))
    found = view.tree.query_ball_point(directions, chord(reach + radius)) if len(usable) else []
    counts = np.fromiter(map(len, found), np.int64, len(found))
    return np.repeat(usable, counts), np.fromiter(chain.from_iterable(found), np.int64, int(counts.sum()))


def _sight_lines(states: np.ndarray, observers: np.ndarray, days: np.ndarray) -> np.ndarray:
    position, velocity = states[:, :3], states[:, 3:]
    light_days = _length(position + velocity * days[:, None] - observers) / LIGHT_SPEED
    elapsed = (days - light_days)[:, None]
    acceleration = -GM_SUN * position / _length(position)[:, None] ** 3
    return position + velocity * elapsed + acceleration * elapsed**2 / 2 - observers


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
