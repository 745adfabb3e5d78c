"""What each arc may be: its evidence by kind of body, equally likely orbits, and their impacts."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from thor_stream.astro.motion.planets import planets_over
from thor_stream.astro.motion.strikes import find_strikes, impact_summary
from thor_stream.astro.population import population
from thor_stream.linking.parallel import Threads, batches_of
from thor_stream.short_arcs.arcs import Arcs
from thor_stream.short_arcs.grid import GROUPS, IMPACT_DAYS, NODE, RANGED, Scene
from thor_stream.short_arcs.quick import range_straight
from thor_stream.short_arcs.ranging import grid_for, range_fully

IMPACT_SAMPLES = 500
_PROPOSALS_PER_SAMPLE, _FEWEST_PROPOSALS = 8, 2000
# The most of the sum that one interval of distance may hold: for the sum itself, and for sampling.
_SUM_SHARE, _SAMPLING_SHARE = 0.25, 0.04
_ARCS_PER_TASK = 2000


class Samples(NamedTuple):
    """Equally likely orbits of one arc. They are NaN if no orbit fits it."""

    mjd_tdb: float
    states: np.ndarray
    h_mag: np.ndarray


def _scene(arcs: Arcs) -> Scene:
    times = arcs.positions["mjd_tdb"]
    return Scene(population(), planets_over(np.array([times.min(), times.max()]) if len(times) else times))


def _range_task(shared: tuple[Scene, np.ndarray, bool, int], arcs: np.ndarray) -> np.ndarray:
    (scene, positions, fully, fineness), ranged = shared, np.zeros(len(arcs), RANGED)
    if fully:
        grid, proposals = grid_for(arcs["count"].max()), np.zeros((len(arcs), 0, 9))
        range_fully(scene, arcs, positions, _SUM_SHARE, grid, ranged, _draws(0), proposals)
    else:
        range_straight(scene, arcs, positions, fineness, np.zeros(1, NODE), ranged)
    return ranged


def range_arcs(arcs: Arcs, which: np.ndarray, *, fully: bool, fineness: int = 1, workers: int = 1) -> np.ndarray:
    """RANGED, for some of the arcs. Where no orbit fits, the evidence is -inf and the shares are NaN."""
    tasks = batches_of(arcs.arcs[which], _ARCS_PER_TASK // (10 if fully else 1))
    parts = Threads(workers).map(_range_task, (_scene(arcs), arcs.positions, fully, fineness), tasks)
    ranged = np.concatenate([np.zeros(0, RANGED), *parts])
    ranged["log_evidence"][~np.isfinite(ranged["log_evidence"])] = -np.inf
    return ranged


@lru_cache(maxsize=4)
def _draws(count: int) -> np.ndarray:
    """The same for every arc, so that a verdict depends on the arc alone."""
    rng = np.random.default_rng(0)
    return np.column_stack([rng.random(count), np.arange(count) * 0.6180339887 % 1, rng.standard_normal((count, 4))])


def sample(arcs: Arcs, number: int, count: int, abundance: np.ndarray | None = None) -> Samples:
    """Importance resampling. `abundance` is how common each kind is, as a factor on the population model."""
    arc, draws = arcs.arcs[number : number + 1], _draws(max(count * _PROPOSALS_PER_SAMPLE, _FEWEST_PROPOSALS))
    own = arcs.positions[arc["first"][0] : arc["first"][0] + arc["count"][0]]
    scene = Scene(population(), planets_over(own["mjd_tdb"]))
    proposals, grid = np.zeros((1, len(draws), 9)), grid_for(len(own))
    range_fully(scene, arc, arcs.positions, _SAMPLING_SHARE, grid, np.zeros(1, RANGED), draws, proposals)
    factors = np.ones(GROUPS) if abundance is None else abundance
    reached = np.cumsum(np.nan_to_num(proposals[0, :, 6]) * factors[proposals[0, :, 7].astype(int)])
    epoch = float(own["mjd_tdb"][len(own) // 2])
    if not reached[-1] > 0:
        return Samples(epoch, np.full((count, 6), np.nan), np.full(count, np.nan))
    chosen = np.searchsorted(reached, reached[-1] * (np.arange(count) + 0.5) / count)
    chosen = proposals[0, np.random.default_rng(0).permutation(chosen)]
    return Samples(epoch, chosen[:, :6], chosen[:, 8] if arcs.has_magnitude[number] else np.full(count, np.nan))


def impact_of(arcs: Arcs, number: int, abundance: np.ndarray | None = None) -> tuple[float, float, float]:
    """The chance of an impact within IMPACT_DAYS of the last position, its time in TDB, and that time's error."""
    arc, samples = arcs.arcs[number], sample(arcs, number, IMPACT_SAMPLES, abundance)
    until = arcs.positions["mjd_tdb"][arc["first"] + arc["count"] - 1] + IMPACT_DAYS
    return impact_summary(find_strikes(samples.states, samples.mjd_tdb, until).on_earth_mjd_tdb)
