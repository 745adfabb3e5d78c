"""The passes that start from tracklets, as tasks."""

from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from thor_stream.linking.arcs import ARC
from thor_stream.linking.parallel import LazyTasks, batches_of
from thor_stream.linking.run import Run
from thor_stream.linking.search.budget import counts_of, new_work
from thor_stream.linking.search.regions import Found, Region
from thor_stream.linking.search.tracklets.candidates import Sky
from thor_stream.linking.search.tracklets.following import Follower, Following
from thor_stream.linking.search.tracklets.meeting import MOST_NIGHTS, attributables_of, meet
from thor_stream.linking.search.tracklets.pairing import Pairing, make_tracklets, new_pairer
from thor_stream.linking.tracks.arrays import joined, stacked
from thor_stream.linking.tracks.growth import StageInputs

_ANCHORS_AT_ONCE = 4096  # a few exposures, so that a tracklet's rivals are known before it is followed
_GAP_POWER = 3  # chance meetings grow by this power of the days between two nights, and so do the least odds
_LEAST_NEAR_SHARE = 0.01  # a tracklet with the main belt's rate is likely enough to be followed alone
_JOINED_PER_TASK = 50_000


class TrackletSearch(NamedTuple):
    pairing: Pairing
    following: Following
    allowance: float  # steps for each anchor
    coverage: np.ndarray = np.empty(0)
    fresh_coverage: np.ndarray = np.empty(0)


def is_worth_following(arcs: np.ndarray, rule: Following) -> np.ndarray:
    return (arcs["probability"] >= rule.least_odds) | (arcs["count"] > arcs["size"])


def least_odds_to_meet(rule: Pairing, nights_apart: Any) -> Any:
    """That a tracklet is a near object."""
    return np.where(nights_apart <= MOST_NIGHTS, rule.least_odds * nights_apart**_GAP_POWER, np.inf)


def search_tracklets(search: TrackletSearch, region: Region) -> Found:
    """Stored arcs meet the fresh detections. Then the anchors' tracklets are made, and meet all."""
    inputs, work = region.inputs, new_work(search.allowance, len(region.anchors))
    follower, tracks, tracklets = Follower(inputs, Sky(region.sky, search.coverage), search.following, work), [], []
    if len(region.arcs):
        work["balance"] += search.allowance * len(region.arcs)
        tracks.append(follower.follow(region.arcs, Sky(region.fresh_sky, search.fresh_coverage)))
    pairer = new_pairer(inputs.observations, inputs.sky, region.fresh, follower.lookout.claimed)
    for anchors in batches_of(region.anchors, _ANCHORS_AT_ONCE):
        tracklets.append(made := make_tracklets(pairer, anchors, search.pairing, work))
        likely = np.compress(made["probability"] >= search.following.least_odds, made)
        tracks.append(follower.follow(np.take(likely, np.argsort(-likely["probability"], kind="stable")), follower.sky))
    return Found(joined(tracks), counts_of(work), stacked([*tracklets, *follower.kept], ARC))


def _follow_joined(shared: tuple[StageInputs, Sky, TrackletSearch], arcs: np.ndarray) -> Found:
    (inputs, sky, search), work = shared, new_work(shared[2].allowance, 4 * len(arcs))
    follower = Follower(inputs, sky, search.following, work)
    return Found(follower.follow(arcs, follower.sky), counts_of(work), stacked(follower.kept, ARC))


def _couple(by_night: dict[tuple[int, bool], np.ndarray], rule: Pairing, keys: tuple) -> tuple:
    least = float(least_odds_to_meet(rule, keys[1][0] - keys[0][0]))
    return *(np.compress(by_night[key]["odds"] >= least, by_night[key]) for key in keys), least


def search_meetings(
    run: Run, inputs: StageInputs, sky: Sky, search: TrackletSearch, new: np.ndarray, stored: np.ndarray
) -> list[Found]:
    """Join each new tracklet to those of other nights, and follow the arcs that they make."""
    arcs, least_odds = stacked([new, stored], ARC), search.pairing.least_odds
    is_near = (arcs["near_share"] >= _LEAST_NEAR_SHARE) & (arcs["probability"] * arcs["near_share"] >= least_odds)
    places = np.flatnonzero(is_near & (arcs["count"] == arcs["size"]))
    groups = 2 * inputs.observations["night"][arcs["rows"][places, 0]] + (places < len(new))
    keys = [(group // 2, bool(group % 2)) for group in np.unique(groups).tolist()]
    couples = [(a, b) for a, b in combinations(keys, 2) if 0 < b[0] - a[0] <= MOST_NIGHTS and (a[1] or b[1])]
    by_night = {
        key: attributables_of(inputs.observations, inputs.planets, arcs, places[groups == 2 * key[0] + key[1]])
        for key in {key for couple in couples for key in couple}
    }
    tasks = LazyTasks(partial(_couple, by_night, search.pairing), couples)
    met = run.spread(meet, search.allowance, tasks)
    first, second = np.vstack([np.empty((0, 2), np.int32), *(pairs for pairs, _ in met)]).T
    both = np.take(arcs, first)
    both["rows"][np.arange(len(both))[:, None], both["size"][:, None] + [0, 1]] = arcs["rows"][second, :2]
    both["count"] += 2
    run.counts["fast_pairs"] += len(places)
    found = run.map(_follow_joined, (inputs, sky, search), batches_of(both, _JOINED_PER_TASK))
    return [*found, *(Found(joined([]), counts) for _, counts in met)]
