"""A small search from a sample of the detections, for orbits enough to learn the sites' errors from."""

import numpy as np
import pandas as pd

from thor_stream.linking.run import Run
from thor_stream.linking.search.pairs.meetings import MeetingSearch
from thor_stream.linking.search.passes import plan_passes, search_regions
from thor_stream.linking.search.patches import cut_into_patches
from thor_stream.linking.sky_index import SkyIndex
from thor_stream.linking.tracks.arrays import Tracks, joined

_DRAWN = 50_000  # detections from all over the sky, from which the fullest patches are taken
_PATCHES, _ANCHORS_PER_PATCH = 8, 400
_ENOUGH_TRACKS = 10  # the costlier passes are tried only while there are fewer


def pilot_search(run: Run, index: SkyIndex, test_orbits: pd.DataFrame | None) -> Tracks:
    """Tracks that may share detections."""
    tracks, rows = joined([]), np.sort(index.entries["row"])
    if len(index.nights) < run.settings.orbit.min_nights:
        return tracks
    drawn, fresh = rows[:: 1 + len(rows) // _DRAWN], np.ones(len(run.pool.fresh), bool)
    patches = cut_into_patches(run.pool.observations, drawn, _ANCHORS_PER_PATCH)
    sizes = np.cumsum([len(patch.rows) for patch in patches])
    patches = patches[: 1 + np.searchsorted(sizes, _PATCHES * _ANCHORS_PER_PATCH)]
    for this in plan_passes(run.settings, test_orbits, float(np.median(index.mjd_tdb)), whole=True):
        if isinstance(this.search, MeetingSearch):  # it cannot start from a sample
            continue
        results = search_regions(run, this, index, fresh, patches)
        tracks = joined([tracks, *(found for found, _ in results)])
        if tracks.orbits["secure"].sum() >= _ENOUGH_TRACKS:
            break
    return tracks
