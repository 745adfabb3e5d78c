"""Simulated objects, as a user's own exposures would have detected them.

Nothing but detections is known of an exposure, so they stand for it:

- Its footprint is their convex hull, enlarged by sqrt(n / (n - corners)) as in Ripley and Rasson (1977, J. Appl. Prob.
  14, 483), since the hull of a few points is smaller than the region that they came from.
- Its depth is the magnitude that nine in ten of them are brighter than. There an object is detected half the time.
- A simulated detection has the stated errors of the site's real one that is nearest in brightness.

Gaps between chips, blends with stars, light curves and trailing losses are left out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import ConvexHull, QhullError
from scipy.special import expit

from thor_stream.astro.bands import v_minus_band
from thor_stream.astro.constants import ARCSEC, DEGREE
from thor_stream.astro.ephemeris import astrometric_angles, sight_lines
from thor_stream.astro.frames import directions, east_axes, normalized, sky_angles
from thor_stream.astro.motion.propagation import propagate
from thor_stream.astro.observers import observers_of
from thor_stream.astro.photometry import v_minus_h
from thor_stream.astro.site_errors import SiteErrors
from thor_stream.columns import STATE_COLUMNS
from thor_stream.determination.screening import pairs_in_reach
from thor_stream.errors import InputError
from thor_stream.linking.crowding import number_exposures
from thor_stream.linking.pool import with_learned_errors
from thor_stream.simulation.populations import place

FEWEST_IN_EXPOSURE = 4
_MOST_ENLARGED, _WIDEST = 2.0, 30 * DEGREE  # detections further apart than that are not one camera's field
_DEPTH_QUANTILE, _FEWEST_FOR_DEPTH = 0.9, 20  # a sparser exposure has its night's depth in that band
_ROLL_OFF_MAG = 0.15  # from 73% detected to 27% over twice this, as for a five-sigma threshold with noise of 0.2 mag
_BRIGHTER_MAG, _FAINTER_MAG = 3.0, 0.5  # objects are spread evenly from this far above the depth to this far below


class Exposures(NamedTuple):
    table: pd.DataFrame
    """One of each exposure's detections, with `depth_v`: NaN where there are no magnitudes."""
    axes: np.ndarray
    """(n, 3, 3): the centre, east and north."""
    edges: list[np.ndarray]
    """Of each footprint on its tangent plane, as rows (a, b, c): inside, a x + b y + c <= 0."""
    corners: list[np.ndarray]
    left_out: int


def exposures_of(detections: pd.DataFrame, limiting_mag: float | None = None) -> Exposures:
    number, night = number_exposures(detections)
    v_mag = pd.Series(detections["mag"].to_numpy(float) + v_minus_band(detections["band"]))
    nightly = v_mag.groupby([night, detections["observatory"].to_numpy(), detections["band"].to_numpy()])
    own = v_mag.groupby(number)
    depth = own.transform("quantile", _DEPTH_QUANTILE).where(own.transform("count") >= _FEWEST_FOR_DEPTH)
    depth = depth.fillna(nightly.transform("quantile", _DEPTH_QUANTILE)) if limiting_mag is None else limiting_mag
    sky, groups = directions(detections["ra_deg"], detections["dec_deg"]), own.indices.values()
    found = [(rows[0], *shape) for rows in groups if (shape := _footprint(sky[rows]))]
    if not found:
        raise InputError(f"No exposure has {FEWEST_IN_EXPOSURE} detections, so none shows where the telescope looked.")
    firsts, axes, edges, corners = zip(*found)
    table = detections.reset_index(drop=True).assign(depth_v=depth, night=night).iloc[list(firsts)]
    return Exposures(table.reset_index(drop=True), np.array(axes), list(edges), list(corners), len(groups) - len(found))


def _footprint(sky: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    centre = normalized(sky.mean(axis=0, keepdims=True))
    if len(sky) < FEWEST_IN_EXPOSURE or (sky @ centre[0]).min() < np.cos(_WIDEST):
        return None
    east = east_axes(sky_angles(centre)[0])
    axes = np.vstack([centre, east, np.cross(centre, east)])
    try:
        hull = ConvexHull(sky @ axes[1:].T / (sky @ axes[0])[:, None])
    except QhullError:
        return None
    scale = min(np.sqrt(len(sky) / max(len(sky) - len(hull.vertices), 1)), _MOST_ENLARGED)
    return axes, hull.equations * [1, 1, scale], scale * hull.points[hull.vertices]


def draw_objects(exposures: Exposures, classes: Sequence[str], count: int, random: np.random.Generator) -> pd.DataFrame:
    """Each lies in one exposure, chosen at random: mjd_tdb, the state, h_mag and orbit_class."""
    chosen, observers, rows = random.integers(len(exposures.table), size=count), observers_of(exposures.table), []
    for number, exposure in enumerate(chosen):
        corners, name = exposures.corners[exposure], classes[number % len(classes)]
        point = random.dirichlet(np.full(len(corners), 0.3)) @ corners
        towards = normalized(np.array([[1.0, *point]]) @ exposures.axes[exposure])
        rows.append(place(name, observers.states[exposure, :3], towards, random)[0])
    states = np.array(rows)
    v_mag = exposures.table["depth_v"].to_numpy()[chosen] + random.uniform(-_BRIGHTER_MAG, _FAINTER_MAG, count)
    return pd.DataFrame(states, columns=list(STATE_COLUMNS)).assign(
        mjd_tdb=observers.mjd_tdb[chosen],
        h_mag=v_mag - v_minus_h(states[:, :3], states[:, :3] - observers.states[chosen, :3]),
        orbit_class=np.resize(classes, count),
    )


def observe(objects: pd.DataFrame, exposures: Exposures) -> pd.DataFrame:
    """The true place of each object in each exposure that holds it: object, exposure, ra_deg, dec_deg, v_mag, rate."""
    states, epochs, observers = (
        objects[list(STATE_COLUMNS)].to_numpy(),
        objects["mjd_tdb"].to_numpy(),
        observers_of(exposures.table),
    )
    fields = np.zeros(len(exposures.table), [("mjd_tdb", "f8"), ("direction", "f8", 3), ("observer", "f8", 3)])
    fields["mjd_tdb"], fields["direction"], fields["observer"] = (
        observers.mjd_tdb,
        exposures.axes[:, 0],
        observers.states[:, :3],
    )
    radius = max(np.linalg.norm(corners, axis=1).max() for corners in exposures.corners)
    which, exposure = pairs_in_reach(states[:, None], epochs, fields, radius).T
    moved, sites = (
        propagate(states[which], epochs[which], observers.mjd_tdb[exposure, None])[:, 0],
        observers.states[exposure],
    )
    lines = sight_lines(moved, sites)
    inside = np.zeros(len(which), bool)
    for number, rows in pd.Series(exposure).groupby(exposure).indices.items():
        local = lines[rows] @ exposures.axes[number].T
        inside[rows] = (local[:, [1, 2, 0]] @ exposures.edges[number].T <= 0).all(axis=1) & (local[:, 0] > 0)
    ra_deg, dec_deg = astrometric_angles(lines, observers.sun_velocity[exposure])
    rate = np.linalg.norm(np.cross(lines, moved[:, 3:] - sites[:, 3:]), axis=1) / np.sum(lines**2, axis=1) / DEGREE
    v_mag = objects["h_mag"].to_numpy()[which] + v_minus_h(sites[:, :3] + lines, lines)
    columns = {"object": which, "exposure": exposure, "ra_deg": ra_deg, "dec_deg": dec_deg}
    return pd.DataFrame(columns | {"v_mag": v_mag, "rate_deg_day": rate})[inside].reset_index(drop=True)


def detect(
    places: pd.DataFrame,
    exposures: Exposures,
    real: pd.DataFrame,
    site_errors: Sequence[SiteErrors],
    random: np.random.Generator,
) -> pd.DataFrame:
    """Detections, with `object` and no obs_id. They scatter by the errors that have been learned of their sites."""
    rows = exposures.table.iloc[places["exposure"]].reset_index(drop=True)
    is_seen = ~(random.random(len(rows)) > expit((rows["depth_v"] - places["v_mag"]) / _ROLL_OFF_MAG))
    rows = rows.assign(**places[["object", "ra_deg", "dec_deg"]], mag=places["v_mag"] - v_minus_band(rows["band"]))
    rows, errors = rows[is_seen].reset_index(drop=True), ["sigma_ra_arcsec", "sigma_dec_arcsec", "mag_err"]
    for code, own in rows.groupby("observatory").indices.items():
        if len(alike := real[(real["observatory"] == code) & real["mag"].notna()].sort_values("mag")):
            nearest = np.searchsorted(alike["mag"], rows["mag"].iloc[own]).clip(max=len(alike) - 1)
            rows.loc[own, errors] = alike[errors].to_numpy()[nearest]
    true = with_learned_errors(rows, site_errors)[errors[:2]].to_numpy() * ARCSEC * random.normal(size=(len(rows), 2))
    towards, east = directions(rows["ra_deg"], rows["dec_deg"]), east_axes(rows["ra_deg"])
    ra_deg, dec_deg = sky_angles(towards + true[:, :1] * east + true[:, 1:] * np.cross(towards, east))
    mag = rows["mag"] + rows["mag_err"].fillna(0.1) * random.normal(size=len(rows))
    rows = rows.assign(ra_deg=ra_deg, dec_deg=dec_deg, mag=mag)
    return rows.drop(columns=["obs_id", "depth_v", "trail_arcsec"], errors="ignore")
