"""The passes of a search. Likely orbits go first, so that the costly passes meet a thinner pool."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.constants import DEGREE
from thor_stream.linking.parallel import LazyTasks
from thor_stream.linking.run import Run
from thor_stream.linking.search.anchors import fresh_nights, hough_anchors, pair_anchors
from thor_stream.linking.search.hough import Rules
from thor_stream.linking.search.pairs.following import PairSearch, search_pairs
from thor_stream.linking.search.pairs.meetings import MeetingSearch, search_meetings
from thor_stream.linking.search.pairs.tracklets import Partners
from thor_stream.linking.search.patches import Patch
from thor_stream.linking.search.regions import cut_into_regions, region_of
from thor_stream.linking.search.reweighing import reweigh
from thor_stream.linking.search.test_orbits import LIKELY, NEAR_EARTH, WIDE, given_test_orbits
from thor_stream.linking.search.thor import ThorSearch, search_region
from thor_stream.linking.settings import LinkSettings, SearchSettings
from thor_stream.linking.sky_index import SkyIndex, without
from thor_stream.linking.tracks.arrays import Tracks, joined
from thor_stream.linking.tracks.rivals import secure_rows, settle

# About a region: a fortnight of the main belt's motion, and three days of a near object's. A track that runs further
# is completed when it is extended.
_MARGIN, _WIDE_MARGIN = 5 * DEGREE, 16 * DEGREE
# For an anchor, a night and a test orbit. Past this, chance gives more clusters than objects do.
_SWAMPED_STEPS = 3000.0
# A sample pays if it follows few pairs for its size, or few for each secure orbit that it finds.
_SAMPLED, _LEAST_SAMPLE = 64, 1500
_FREE_PAIRS, _PAIRS_PER_ORBIT = 0.1, 10_000
_PARTNERS_PER_PAIR = 100  # weighing so many costs as much as following one
_COMMON_SINGLES, _PRIOR_SINGLES = 0.03, 5  # a share of the likely passes' tracks, and a number that is assumed


class PairPass(NamedTuple):
    max_rate_deg_day: float
    least_odds: float  # that a step is on a real track
    pairs: int  # for each detection
    trials: int  # for each pair
    allowance: float  # looks at a night for each detection, on average. Past that, the least odds rise.
    max_days: float = math.inf  # from a pair to its leads
    nights_apart: tuple[int, int] = (0, 0)  # of a pair's two detections
    farthest_au: float = math.inf  # from the Sun
    belt_share: float = 0.04  # of the pool, in one layer, once the likely passes have taken theirs
    stale_factor: float = 10.0  # raises the least odds for a pair that earlier runs have tried


# The best pair of each detection, followed to nearby nights: nearly all of the main belt, at little cost.
LIKELY_PAIRS = PairPass(
    max_rate_deg_day=0.6,
    least_odds=0.03,
    pairs=1,
    trials=3,
    allowance=400,
    max_days=5,
    belt_share=0.15,
    stale_factor=math.inf,
)
# Any distance, and any rate that leaves a detection and not a streak.
WIDE_PAIRS = PairPass(max_rate_deg_day=15, least_odds=5e-4, pairs=4, trials=100, allowance=300)
# Two fast pairs vouch for each other. These are the least odds of each, and of the two as one track.
_FAST_PAIR_ODDS, _MEETING_ODDS = 2e-5, 1e-4
# One visit a night, too near for any test orbit's plane to hold the track straight.
NIGHTLY_PAIRS = PairPass(
    max_rate_deg_day=5,
    least_odds=1e-4,
    pairs=16,
    trials=8,
    allowance=1000,
    max_days=6,
    nights_apart=(1, 3),
    farthest_au=1.5,
    stale_factor=math.inf,
)
# The deeper search of `--population near-earth`.
NEAR_EARTH_PAIRS = PairPass(max_rate_deg_day=30, least_odds=3e-6, pairs=32, trials=64, allowance=1500)


class Pass(NamedTuple):
    name: str
    search: PairSearch | MeetingSearch | ThorSearch
    thorough: bool = True  # a later pass takes up what a quick one leaves, so that is not counted as set aside
    reweighs: bool = False  # the pool is thinned by what was found before it
    sampled: bool = False  # it starts from a sample of the detections, and from the others only if that pays
    margin: float = _MARGIN
    follows_singles: bool = False  # its free steps are fewer where few of the tracks so far lacked a pair


def _pair_search(plan: PairPass, settings: SearchSettings) -> PairSearch:
    least_odds, days = plan.least_odds / settings.effort, float(min(plan.max_days, settings.max_track_days))
    partners = Partners(
        *plan.nights_apart, plan.max_rate_deg_day * DEGREE, least_odds, plan.farthest_au, plan.belt_share
    )
    trials = math.ceil(plan.trials * settings.effort)
    return PairSearch(
        partners, least_odds, plan.stale_factor, plan.pairs, trials, days, float(plan.allowance * settings.effort)
    )


def _meeting_search(settings: SearchSettings) -> MeetingSearch:
    partners = _pair_search(WIDE_PAIRS, settings).partners._replace(least_odds=_FAST_PAIR_ODDS / settings.effort)
    return MeetingSearch(partners, most_pairs=4, most_nights=4, least_odds=_MEETING_ODDS / settings.effort)


def plan_passes(settings: LinkSettings, test_orbits: pd.DataFrame | None, epoch: float, whole: bool) -> Iterator[Pass]:
    """`whole` says that the whole window is searched, and not only its fresh detections."""
    search, orbit = settings.search, settings.orbit
    limits = float(search.max_track_days), search.max_steps_per_anchor, search.max_steps_per_patch
    rules = Rules(orbit.min_detections, orbit.min_nights, *limits, any_anchor=False, swamped_steps=math.inf)
    # Tracks on fewer nights than they have detections hold a pair, and are left to the passes that start from pairs.
    singles = rules._replace(
        min_nights=max(orbit.min_nights, orbit.min_detections),
        any_anchor=whole,
        swamped_steps=_SWAMPED_STEPS * search.effort,
    )
    if test_orbits is not None:
        given = given_test_orbits(test_orbits, epoch, settings.test_orbits)
        yield Pass("test_orbits", ThorSearch(given, rules, settings))
    elif search.engine == "dbscan":
        yield Pass("dbscan", ThorSearch(np.concatenate([LIKELY, WIDE]), rules, settings))
    else:
        yield Pass("likely_pairs", _pair_search(LIKELY_PAIRS, search), thorough=False)
        yield Pass("likely_hough", ThorSearch(LIKELY, singles, settings))
        yield Pass("wide_pairs", _pair_search(WIDE_PAIRS, search), reweighs=True, margin=_WIDE_MARGIN)
        yield Pass("fast_pairs", _meeting_search(search))
        yield Pass("wide_hough", ThorSearch(WIDE, singles, settings), follows_singles=True)
        if search.population == "default":
            yield Pass("nightly_pairs", _pair_search(NIGHTLY_PAIRS, search), sampled=True)
    if search.population == "near-earth":
        yield Pass("near_earth_pairs", _pair_search(NEAR_EARTH_PAIRS, search), margin=_WIDE_MARGIN)
        yield Pass("near_earth_hough", ThorSearch(NEAR_EARTH, singles, settings))
        yield Pass("nightly_pairs", _pair_search(NIGHTLY_PAIRS, search))


def search_regions(
    run: Run, this: Pass, index: SkyIndex, fresh: np.ndarray, patches: list[Patch], show: bool = False
) -> list[tuple[Tracks, Mapping[str, int]]]:
    regions = LazyTasks(partial(region_of, run.inputs(index), fresh, this.margin), patches)
    return run.spread(
        search_pairs if isinstance(this.search, PairSearch) else search_region, this.search, regions, show
    )


def _search_from(run: Run, this: Pass, index: SkyIndex, anchors: np.ndarray) -> tuple[Tracks, Counter[str]]:
    patches, total = cut_into_regions(run.pool.observations, anchors, len(index.entries)), Counter[str]()
    results = search_regions(run, this, index, run.pool.fresh, patches, show=True)
    for _, counts in results:
        total.update(counts)
    run.counts.update(
        {name: n for name, n in total.items() if this.thorough or not name.startswith(("set_aside", "skipped"))}
    )
    return joined(tracks for tracks, _ in results), total


def _singles_share(counts: Counter[str]) -> float:
    """How common objects with no pair have proved, from 0 to 1. A survey that visits in pairs leaves few."""
    singles = max(counts["found_by_likely_hough"], 0) + _PRIOR_SINGLES
    return min(singles / (singles + max(counts["found_by_likely_pairs"], 0)) / _COMMON_SINGLES, 1.0)


def _make_pass(run: Run, this: Pass, index: SkyIndex) -> Tracks:
    rows = np.sort(index.entries["row"])
    if isinstance(this.search, MeetingSearch):
        return search_meetings(run, this.search, index, fresh_nights(run.pool, rows))
    if isinstance(this.search, ThorSearch):
        anchors = rows if this.search.rules.any_anchor else hough_anchors(run.pool, rows)
        if this.follows_singles:
            this = this._replace(search=this.search._replace(free_share=_singles_share(run.counts)))
        return _search_from(run, this, index, anchors)[0]
    rows = pair_anchors(run.pool, rows, this.search)
    sample = np.arange(len(rows)) % (min(_SAMPLED, 1 + len(rows) // _LEAST_SAMPLE) if this.sampled else 1) == 0
    tracks, work = _search_from(run, this, index, rows[sample])
    allowed = _FREE_PAIRS * sample.sum() + _PAIRS_PER_ORBIT * tracks.orbits["secure"].sum()
    if work["pairs"] + work["pair_partners"] / _PARTNERS_PER_PAIR > allowed * run.settings.search.effort:
        run.counts["skipped_swamped"] += int((~sample).sum())
        return tracks
    return joined([tracks, _search_from(run, this, index, rows[~sample])[0]])


def _add_pass(run: Run, this: Pass, tracks: Tracks, index: SkyIndex) -> Tracks:
    index = without(index, run.pool.mask(secure_rows(tracks)))
    if not run.pool.fresh[index.entries["row"]].any():
        return tracks
    return settle(run, joined([tracks, _make_pass(run, this, index)]), index)


def search(run: Run, tracks: Tracks, index: SkyIndex, test_orbits: pd.DataFrame | None) -> Tracks:
    """The tracks so far and all that the indexed detections give, with no detection in two of them."""
    if len(index.nights) < run.settings.orbit.min_nights:
        return tracks
    whole = bool(2 * run.pool.fresh[index.entries["row"]].sum() > len(index.entries))
    for this in plan_passes(run.settings, test_orbits, float(np.median(index.mjd_tdb)), whole):
        with run.stage(this.name):
            if this.reweighs:
                tracks, index = reweigh(run, tracks, index)
            before, tracks = len(tracks.orbits), _add_pass(run, this, tracks, index)
            run.counts[f"found_by_{this.name}"] += len(tracks.orbits) - before
    return tracks
