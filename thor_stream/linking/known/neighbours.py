"""Finds the pairs of a catalogue object and a detection that lie close together on one night.

The matcher picks them out by each object's rough orbit, and the n-body ephemeris then measures the few that it finds.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro import frames
from thor_stream.astro.constants import ARCSEC, DAY_S
from thor_stream.astro.ephemeris import sky_positions
from thor_stream.astro.motion.propagation import propagate
from thor_stream.astro.observers import earth_states, observer_km, observers_of
from thor_stream.columns import with_observer_columns
from thor_stream.fitting.records import ORBIT
from thor_stream.linking.run import stage_inputs
from thor_stream.linking.settings import LinkSettings
from thor_stream.linking.tracks.growth import StageInputs
from thor_stream.linking.tracks.matching import Gate
from thor_stream.linking.tracks.placed import all_matches, index_sight_lines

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

# Over a month, the planets move an asteroid up to about 10 arcsec from its two-body path, unless it passes near one.
TWO_BODY_ERROR = 60 * ARCSEC
_NEAR_EARTH_AU = 0.2  # from there the Earth moves an object by 3 arcsec in a fortnight
_ANY_ODDS = Gate(sigmas=1.0, min_log_odds=-100.0, slack=0.0, widest=math.inf)


class NightView(NamedTuple):
    """A night's detections, from any sites, ready for the matcher."""

    mjd_tdb: float
    """The time at which objects are placed."""
    inputs: StageInputs
    observers: np.ndarray
    positions: pd.DataFrame
    radius_arcsec: float


def night_view(detections: pd.DataFrame, radius_arcsec: float, mjd_tdb: float | None = None) -> NightView:
    seen, sigma = observers_of(detections), radius_arcsec * ARCSEC + TWO_BODY_ERROR
    directions = frames.directions(detections.ra_deg.to_numpy(float), detections.dec_deg.to_numpy(float))
    observations, index = index_sight_lines(seen.mjd_tdb, seen.states[:, :3], directions, 0, sigma)
    mjd_tdb = float(index.mjd_tdb[0]) if mjd_tdb is None else mjd_tdb
    inputs = stage_inputs(observations, index, LinkSettings(), np.append(seen.mjd_tdb, mjd_tdb))
    positions = detections[with_observer_columns(["mjd_utc", "observatory", "ra_deg", "dec_deg"], detections)]
    return NightView(mjd_tdb, inputs._replace(attribute=_ANY_ODDS), seen.states, positions, radius_arcsec)


def rough_states(objects: np.ndarray, mjd_tdb: float) -> np.ndarray:
    """Two-body states, but n-body for comets, which pass near Jupiter, and for whatever may have passed near Earth."""
    states, epochs, time = np.array(objects["state"]), np.array(objects["mjd_tdb"]), np.array([mjd_tdb])
    rough = propagate(states, epochs, time, n_body=False)[:, 0]
    relative = rough - earth_states(time)
    nearest_au = _length(relative[:, :3]) - _length(relative[:, 3:]) * np.abs(mjd_tdb - epochs)
    perturbed = objects["is_comet"] | (nearest_au < _NEAR_EARTH_AU)
    if perturbed.any():
        rough[perturbed] = propagate(states[perturbed], epochs[perturbed], time, n_body=True)[:, 0]
    return rough


def close_pairs(objects: np.ndarray, states: np.ndarray, view: NightView) -> pd.DataFrame:
    """Every pair within the view's radius. `states` are the objects' rough states at the view's time.

    The columns are `object` and `row` (places in `objects` and in the view), the residuals, the same `along` and
    `across` the track, `rate` in arcsec a second, and distance_modulus: what distance adds to H.
    """
    orbits, earth = np.zeros(len(states), ORBIT), earth_states(np.array([view.mjd_tdb]))
    orbits["epoch"], orbits["variational"][:, 0] = view.mjd_tdb, states
    orbits["n_body"] = _length((states - earth)[:, :3]) < _NEAR_EARTH_AU
    matches = all_matches(view.inputs, orbits)
    which, rows = matches["orbit"], matches["row"]

    east, north = residuals_arcsec(objects[which], seen := view.positions.iloc[rows])
    pairs = pd.DataFrame({"object": which, "row": rows, "residual_ra_arcsec": east, "residual_dec_arcsec": north})
    east_axes, relative = frames.east_axes(seen.ra_deg.to_numpy(float)), states[which] - view.observers[rows]
    north_axes, days = (
        np.cross(view.inputs.observations["direction"][rows], east_axes),
        view.inputs.observations["mjd_tdb"][rows] - view.mjd_tdb,
    )
    eastward, northward = (np.sum(relative[:, 3:] * axes, axis=1) for axes in (east_axes, north_axes))
    distance_au = _length(relative[:, :3] + days[:, None] * states[which, 3:])
    speed = np.hypot(eastward, northward)
    with np.errstate(invalid="ignore"):  # a residual can be infinite
        pairs["along"], pairs["across"] = (
            (east * eastward + north * northward) / speed,
            (north * eastward - east * northward) / speed,
        )
    pairs["rate"] = speed / distance_au / ARCSEC / DAY_S
    pairs["distance_modulus"] = 5 * np.log10(distance_au * _length(states[which, :3]))
    return pairs[np.hypot(east, north) <= view.radius_arcsec]


def residuals_arcsec(objects: np.ndarray, seen: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Observed minus n-body positions, row by row: east and north. Infinite in the far half of the sky."""
    if not len(objects):
        return np.empty(0), np.empty(0)
    states, epochs = np.array(objects["state"]), np.array(objects["mjd_tdb"])
    ra, dec = np.radians(sky_positions(states, epochs, seen.mjd_utc, seen.observatory, True, observer_km(seen)))
    turn, seen_dec = np.radians(seen.ra_deg.to_numpy(float)) - ra, np.radians(seen.dec_deg.to_numpy(float))
    east = np.cos(seen_dec) * np.sin(turn)
    north = np.sin(seen_dec) * np.cos(dec) - np.cos(seen_dec) * np.sin(dec) * np.cos(turn)
    ahead = np.sin(seen_dec) * np.sin(dec) + np.cos(seen_dec) * np.cos(dec) * np.cos(turn) > 0
    return np.where(ahead, east / ARCSEC, np.inf), np.where(ahead, north / ARCSEC, np.inf)


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
