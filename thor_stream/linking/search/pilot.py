"""A small search from a sample of the detections, for orbits enough to learn the sites' errors from."""

import numpy as np
import pandas as pd

from thor_stream.linking.run import Run
from thor_stream.linking.search.pairs import PairSearch, search_pairs
from thor_stream.linking.search.passes import plan_passes
from thor_stream.linking.search.patches import cut_into_patches
from thor_stream.linking.search.thor import search_patch
from thor_stream.linking.sky_index import SkyIndex
from thor_stream.linking.tracks.arrays import Tracks, joined

_ANCHORS, _PATCHES = 2000, 4
_ENOUGH_TRACKS = 10  # the costlier passes are tried only while there are fewer


def pilot_search(run: Run, index: SkyIndex, test_orbits: pd.DataFrame | None) -> Tracks:
    """Tracks that may share detections."""
    tracks, rows = joined([]), np.sort(index.entries["row"])
    if len(np.unique(index.site_nights["night"])) < run.settings.orbit.min_nights:
        return tracks
    inputs, fresh = run.inputs(index), np.ones(len(run.pool.fresh), bool)
    for this in plan_passes(run.settings, test_orbits, float(np.median(index.mjd_tdb))):
        if isinstance(this.search, PairSearch):
            results = run.map(search_pairs, (inputs, fresh, this.search), [rows[:: 1 + len(rows) // _ANCHORS]])
        else:
            # A patch has a cost of its own, so the sample is of a few patches.
            patches = cut_into_patches(run.pool.observations, rows)[:_PATCHES]
            sample = [each._replace(rows=each.rows[: _ANCHORS // _PATCHES]) for each in patches]
            results = run.map(search_patch, (inputs, this.search), sample)
        tracks = joined([tracks, *(found for found, _ in results)])
        if tracks.orbits["secure"].sum() >= _ENOUGH_TRACKS:
            break
    return tracks
