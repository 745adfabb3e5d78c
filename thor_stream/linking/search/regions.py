"""Cuts a pass into tasks, one for each HEALPix cell. A task sees only the detections within reach of its cell."""

import mmap
from dataclasses import dataclass
from typing import Any, NamedTuple

import hpgeom
import numpy as np

from thor_stream.astro.compiled import as_int, kernel
from thor_stream.astro.constants import DEGREE
from thor_stream.astro.frames import normalized
from thor_stream.astro.vectors import Vector
from thor_stream.linking.arcs import ARC
from thor_stream.linking.sky_index import ZONES, SkyIndex, box_around, first_from
from thor_stream.linking.tracks.arrays import Tracks
from thor_stream.linking.tracks.growth import StageInputs

_NSIDE = 4  # cells of 15 degrees: a test orbit's frame serves no wider patch, and a task takes about a second
_LONGEST_DAYS = 16.0  # of a task's starts, for the same reason
# How far a task sees beyond its cell: a month of the main belt's motion, or of a usual near-Earth object's.
BELT_MARGIN, MARGIN = 8 * DEGREE, 25 * DEGREE


def zeros(length: int, dtype: Any) -> np.ndarray:
    """An array by row of the pool, of which a task touches little. The pages that it leaves alone take no memory."""
    return np.frombuffer(mmap.mmap(-1, max(length * np.dtype(dtype).itemsize, 1), mmap.MAP_PRIVATE), dtype, length)


@dataclass
class Region:
    inputs: StageInputs  # whose index has all that an orbit may take
    sky: SkyIndex  # what may start one
    fresh_sky: SkyIndex  # what the stored arcs have yet to meet
    fresh: np.ndarray  # by row, whether it is fresh and fit to start from
    anchors: np.ndarray  # the rows to start from, the latest first
    arcs: np.ndarray  # the stored ones to follow
    centre: np.ndarray
    radius: float
    margin: float

    def __getstate__(self) -> dict[str, Any]:
        """Threads share the pool's arrays. Another machine is sent only the rows that the task can read."""
        sky = _packed(self.inputs.sky)
        named = [sky.entries["row"], sky.nights["first_row"], sky.nights["last_row"], self.arcs["rows"].ravel()]
        rows = np.union1d(0, np.concatenate(named))
        inputs = self.inputs._replace(observations=np.take(self.inputs.observations, rows), sky=sky)
        own = {"inputs": inputs, "sky": _packed(self.sky), "fresh_sky": _packed(self.fresh_sky)}
        return vars(self) | own | {"fresh": self.fresh[rows], "rows": rows, "size": len(self.fresh)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        rows, size, sent = state.pop("rows"), state.pop("size"), state["inputs"].observations
        observations, fresh = zeros(size, sent.dtype), zeros(size, bool)
        observations[rows], fresh[rows] = sent, state["fresh"]
        vars(self).update(state, inputs=state["inputs"]._replace(observations=observations), fresh=fresh)


class Found(NamedTuple):
    """What a task gives back."""

    tracks: Tracks
    counts: dict[str, int]
    arcs: np.ndarray = np.empty(0, ARC)  # the new ones


def _packed(sky: SkyIndex) -> SkyIndex:
    first, stop = sky.spans.reshape(-1, 2).T
    ends = np.cumsum(stop - first, dtype=np.int32)
    entries = np.take(sky.entries, np.repeat(stop - ends, stop - first) + np.arange((stop - first).sum()))
    return sky._replace(
        spans=np.stack([ends - (stop - first), ends], axis=-1).reshape(sky.spans.shape), entries=entries
    )


def cells_of(observations: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """By row of the pool, the task of each of the given ones."""
    cells, times = np.zeros(len(observations), np.int32), observations["mjd_tdb"][rows]
    if len(rows):
        cells[rows] = hpgeom.vector_to_pixel(_NSIDE, *observations["direction"][rows].T)
        cells[rows] += hpgeom.nside_to_npixel(_NSIDE) * ((times.max() - times) / _LONGEST_DAYS).astype(np.int32)
    return cells


def _grouped(items: np.ndarray, cells: np.ndarray) -> dict[int, np.ndarray]:
    """Each keeps its order."""
    order = np.argsort(cells.astype(np.min_scalar_type(cells.max(initial=0))), kind="stable")
    starts = np.flatnonzero(np.diff(cells[order], prepend=-1))
    return dict(zip(cells[order[starts]].tolist(), np.split(np.take(items, order), starts[1:])))


def plan_regions(cells: np.ndarray, anchors: np.ndarray, arcs: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The anchors and arcs of each task, given each row's cell. The largest go first, so that none is left to last."""
    anchors_in, arcs_in = _grouped(anchors, cells[anchors]), _grouped(arcs, cells[arcs["rows"][:, 0]])
    plans = [(anchors_in.get(cell, anchors[:0]), arcs_in.get(cell, arcs[:0])) for cell in sorted(anchors_in | arcs_in)]
    return sorted(plans, key=lambda plan: -len(plan[0]) - len(plan[1]))


def region_of(
    inputs: StageInputs,
    skies: tuple[SkyIndex, SkyIndex],
    fresh: np.ndarray,
    margin: float,
    plan: tuple[np.ndarray, np.ndarray],
) -> Region:
    (anchors, arcs), observations = plan, inputs.observations
    starts = np.concatenate([anchors, arcs["rows"][:, 0]])
    sample = observations["direction"][starts[:: 1 + len(starts) // 5000]]
    centre = normalized(sample.min(axis=0) + sample.max(axis=0))
    radius = float(np.arccos(min((sample @ centre).min(), 1)))
    whole, sky, fresh_sky = (each._replace(spans=each.spans.copy()) for each in (inputs.sky, *skies))
    for each in (whole, sky, fresh_sky):
        _narrow(each, tuple(centre), radius + margin)
    anchors = anchors[np.argsort(-observations["mjd_tdb"][anchors], kind="stable")]
    return Region(inputs._replace(sky=whole), sky, fresh_sky, fresh, anchors, arcs, centre, radius, margin)


@kernel
def _narrow(sky: SkyIndex, centre: Vector, radius: float) -> None:
    box = box_around(centre, radius, radius)
    for night in range(len(sky.nights)):
        for zone in range(ZONES):
            span = sky.spans[night, zone]
            if not box.first_zone - sky.merged[night] <= zone <= box.last_zone:
                span[1] = span[0]
            elif box.west < box.east and span[1] > span[0]:
                span[0] = first_from(sky.entries, as_int(span[0]), as_int(span[1]), box.west)
                span[1] = first_from(sky.entries, as_int(span[0]), as_int(span[1]), box.east)
