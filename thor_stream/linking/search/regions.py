"""Cuts a pass into regions of sky. Each carries its own detections and a margin, so no task needs the whole pool."""

from typing import NamedTuple

import numpy as np

from thor_stream.astro.constants import DEGREE
from thor_stream.linking.search.patches import Patch, cut_into_patches
from thor_stream.linking.search.transform import gather
from thor_stream.linking.sky_index import SkyIndex
from thor_stream.linking.tracks.arrays import Tracks
from thor_stream.linking.tracks.growth import StageInputs

_MAX_RADIUS = 25 * DEGREE
_SMALL_POOL = 100_000  # it is cheaper to copy than to cut
_TASKS = 8  # more would share the work better, but a track that crosses an edge is found on both sides
_FEWEST_ANCHORS, _MOST_ANCHORS = 8000, 120_000


class Region(NamedTuple):
    """Rows are numbered within the region."""

    inputs: StageInputs
    fresh: np.ndarray
    anchors: np.ndarray  # the latest night first, and within a night in order of time
    pool_rows: np.ndarray


def cut_into_regions(observations: np.ndarray, anchors: np.ndarray, pool_size: int) -> list[Patch]:
    most = int(np.clip(len(anchors) / _TASKS + 1, _FEWEST_ANCHORS, _MOST_ANCHORS))
    radius = np.pi if pool_size <= _SMALL_POOL else _MAX_RADIUS
    return cut_into_patches(observations, anchors, most, radius, np.inf)


def region_of(inputs: StageInputs, fresh: np.ndarray, margin: float, patch: Patch) -> Region:
    sky = inputs.sky
    places = _near(sky, patch, margin)
    entries, nights = np.take(sky.entries, places), sky.nights.copy()
    rows = np.concatenate([entries["row"], nights["first_row"], nights["last_row"]])
    place_of = np.empty(len(fresh), np.int32)
    place_of[entries["row"]] = np.arange(len(entries))
    anchors = place_of[patch.rows].astype(np.int64)
    entries["row"] = np.arange(len(entries))
    nights["first_row"], nights["last_row"] = len(entries) + np.arange(2 * len(nights)).reshape(2, -1)
    starts = np.searchsorted(places, sky.band_starts).astype(np.int32)
    own_sky = sky._replace(nights=nights, band_starts=starts, entries=entries)
    own = inputs._replace(observations=np.take(inputs.observations, rows), sky=own_sky)
    return Region(own, fresh[rows], anchors, rows)


def _near(sky: SkyIndex, patch: Patch, margin: float) -> np.ndarray:
    if len(sky.entries) <= _SMALL_POOL:
        return np.arange(len(sky.entries), dtype=np.int32)
    places = np.empty(len(sky.entries), np.int32)
    reach = np.full(len(sky.nights), patch.radius + max(margin, patch.radius / 3))
    found = gather(sky, tuple(patch.centre), reach, places)
    return np.sort(places[:found], kind="stable")  # it is all but sorted


def in_pool_rows(tracks: Tracks, region: Region) -> Tracks:
    tracks.members["row"] = region.pool_rows[tracks.members["row"]]
    return tracks
