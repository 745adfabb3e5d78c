"""Which of the search's tracklets and short arcs are worth ranging."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.linking.crowding import exposure_density
from thor_stream.linking.settings import LinkSettings
from thor_stream.linking.tracklets import Members, find_tracklets, members_of
from thor_stream.short_arcs.threads import thread

# By the search's rough odds. A tenth of it gives no more leads in rubin-cone or ztf-near-earth.
_LEAST_PROBABILITY = 0.002
# A fast pair in a crowded field is sure only with another night. The search's longer arcs are mostly chance, and each
# needs a fit, so the likeliest near ones of each night are taken.
_LEAST_NEAR_SHARE, _MOST_LONG = 0.2, 600


class Candidates(NamedTuple):
    detections: pd.DataFrame
    """The unlinked pool around them, with density_per_deg2 and fresh."""
    owners: np.ndarray
    rows: np.ndarray
    """For each member: its candidate, numbered from 0, and its detection."""


def worth_ranging(arcs: np.ndarray, nights: int = 1) -> np.ndarray:
    """The tracklets among some of the search's arcs, and those of the longer ones that can matter."""
    is_long = arcs["count"] > arcs["size"]
    near = np.flatnonzero(is_long & (arcs["near_share"] >= _LEAST_NEAR_SHARE))
    order = np.lexsort(
        (-arcs["probability"][near] * arcs["near_share"][near], arcs["count"][near] < arcs["size"][near] + 2)
    )
    return np.concatenate([arcs[~is_long], arcs[near[order[: _MOST_LONG * nights]]]])


def candidates_of(detections: pd.DataFrame, members: Members) -> Candidates:
    """An unlikely pair is no candidate by itself, but may be threaded into one."""
    arcs, is_long = members.arcs, (members.arcs["count"] > members.arcs["size"])[members.arc]
    threads, threaded = thread(detections, members.arc[~is_long], members.row[~is_long])
    is_likely = is_long | (arcs["probability"] >= _LEAST_PROBABILITY)[members.arc]
    owners = np.concatenate([members.arc[is_likely], len(arcs) + threads])
    rows = np.concatenate([members.row[is_likely], threaded])
    owners = pd.factorize(owners)[0]
    prints = fingerprints(owners, rows)
    is_first = ~pd.Series(prints).duplicated().to_numpy()[owners]
    return Candidates(detections, pd.factorize(owners[is_first])[0], rows[is_first])


def candidates_left(left: pd.DataFrame, arcs: np.ndarray, workers: int = 1) -> Candidates:
    """Of a run's arcs, among the detections that it left unlinked. These have arrival, fresh and density_per_deg2.

    That density counts what has since been linked, so it is measured again among the fresh, and scaled for the others.
    """
    fresh, density = left["fresh"].to_numpy(), left["density_per_deg2"].to_numpy(float, copy=True)
    if fresh.any():
        measured = exposure_density(left[fresh], workers)
        density = np.nan_to_num(density * np.median(measured / density[fresh]), nan=np.median(measured))
        density[fresh] = measured
    return candidates_of(left.assign(density_per_deg2=density), members_of(arcs, left["arrival"].to_numpy()))


def fingerprints(owners: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Equal for arcs that have the same detections."""
    prints = np.zeros(owners.max(initial=-1) + 1, np.uint64)
    np.add.at(prints, owners, pd.util.hash_array(rows.astype(np.int64)))
    return prints


def candidates_among(detections: pd.DataFrame, settings: LinkSettings) -> Candidates:
    """Those of fresh detections that no run has seen."""
    members, density = find_tracklets(detections, settings)
    return candidates_of(detections.assign(density_per_deg2=density), members)
