"""Tracklets for others to judge: those of a run, or of detections that no run has seen yet."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.linking.arcs import MOST_IN_ARC, by_row
from thor_stream.linking.parallel import Threads
from thor_stream.linking.pool import Pool
from thor_stream.linking.preparation import find_repeats, find_unfit
from thor_stream.linking.run import Run
from thor_stream.linking.search.budget import new_work
from thor_stream.linking.search.passes import WIDE_PAIRS
from thor_stream.linking.search.tracklets.pairing import make_tracklets, new_pairer
from thor_stream.linking.settings import LinkSettings


class Members(NamedTuple):
    """An arc of several nights begins with a tracklet, which is also listed alone. Rivals may share detections."""

    arcs: np.ndarray  # of ARC
    arc: np.ndarray  # of each member
    row: np.ndarray  # of each member, in the table of detections


def members_of(arcs: np.ndarray, arrivals: np.ndarray) -> Members:
    """Those of a run's `LinkResult.arcs`, or of the store's, that lie wholly among some detections."""
    (arcs,) = by_row([arcs], np.arange(len(arrivals)), arrivals)
    arc, place = np.nonzero(np.arange(MOST_IN_ARC) < arcs["count"][:, None])
    return Members(arcs, arc, arcs["rows"][arc, place])


def find_tracklets(detections: pd.DataFrame, settings: LinkSettings) -> tuple[Members, np.ndarray]:
    """The tracklets that a run would make of a pool's fresh detections, and each detection's density_per_deg2."""
    arrivals = np.arange(1, len(detections) + 1)
    run = Run(Pool(detections.assign(arrival=arrivals), 1), settings, Threads(1), None)
    pool, index = run.pool, run.index(arrivals - 1)
    unfit, repeats = pool.mask(find_unfit(run, index)), pool.mask(find_repeats(run, index))
    anchors = np.flatnonzero(is_anchor := pool.fresh & ~unfit & ~repeats)[::-1].copy()
    pairer = new_pairer(pool.observations, index, is_anchor, repeats)
    arcs = make_tracklets(pairer, anchors, WIDE_PAIRS.pairing, new_work(WIDE_PAIRS.allowance, len(anchors)))
    given, density = pool.detections["arrival"].to_numpy(), np.empty(len(detections))
    arcs["rows"], density[given - 1] = given[arcs["rows"]], pool.measured_density
    return members_of(arcs, arrivals), density
