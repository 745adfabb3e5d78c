"""Where the candidates for leads come from."""

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from thor_stream.astro.frames import directions
from thor_stream.astro.sites import night_of
from thor_stream.linking.crowding import exposure_density
from thor_stream.short_arcs.selection import Candidates

_NEIGHBOURS, _LONGEST_DAYS = 12, 0.25


def tracklets_of(detections: pd.DataFrame, workers: int = 1) -> Candidates:
    """The detections with density_per_deg2, and a number and a row for each member of a tracklet with a fresh one."""
    detections = detections.sort_values(["mjd_utc", "ra_deg", "dec_deg"], ignore_index=True)
    density, times = exposure_density(detections, workers), detections["mjd_utc"].to_numpy(float)
    sky, fresh = directions(detections["ra_deg"], detections["dec_deg"]), detections["fresh"].to_numpy(bool)
    sittings = night_of(times, detections["observatory"]) + 10**6 * pd.factorize(detections["observatory"])[0]
    points, anchors = np.column_stack([sky, sittings]), np.flatnonzero(fresh)
    apart, others = cKDTree(points).query(points[anchors], _NEIGHBOURS, distance_upper_bound=0.1, workers=workers)
    near = np.isfinite(apart)
    a, b, apart = np.broadcast_to(anchors[:, None], near.shape)[near], others[near], np.degrees(apart[near])
    days = np.abs(times[b] - times[a])
    # Odds can be no better than if every detection were of a body with the rates of near-Earth objects.
    area = np.pi * np.minimum(density[a], density[b]) * (apart**2 + (0.3 * days) ** 2)
    kept = (days > 1e-5) & (days < _LONGEST_DAYS) & (apart < 100 * days) & (area < 1)
    pairs = np.unique(np.minimum(a, b)[kept] * len(sky) + np.maximum(a, b)[kept])
    rows = np.column_stack(np.divmod(pairs, max(len(sky), 1))).ravel()
    return Candidates(detections.assign(density_per_deg2=density), np.arange(len(rows)) // 2, rows)
