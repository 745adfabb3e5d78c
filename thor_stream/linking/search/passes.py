"""The passes of a search. Likely orbits go first, so that the costly passes meet a thinner pool."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.constants import DEGREE
from thor_stream.linking.parallel import LazyTasks
from thor_stream.linking.run import Run
from thor_stream.linking.search.hough import Rules
from thor_stream.linking.search.pairs import PairSearch, search_pairs
from thor_stream.linking.search.patches import Patch, cut_into_patches
from thor_stream.linking.search.regions import cut_into_regions, region_of
from thor_stream.linking.search.reweighing import reweigh
from thor_stream.linking.search.test_orbits import LIKELY, NEAR_EARTH, WIDE, given_test_orbits
from thor_stream.linking.search.thor import ThorSearch, search_region
from thor_stream.linking.search.tracklets import Partners
from thor_stream.linking.settings import LinkSettings, SearchSettings
from thor_stream.linking.sky_index import SkyIndex, without
from thor_stream.linking.tracks.arrays import Tracks, joined
from thor_stream.linking.tracks.rivals import secure_rows, settle

_USUAL_SKY_RATE = 0.5 * DEGREE


class PairPass(NamedTuple):
    max_rate_deg_day: float
    least_odds: float  # that a step is on a real track
    pairs: int  # for each detection
    trials: int  # for each pair
    max_days: float = math.inf  # from a pair to its leads
    nights_apart: tuple[int, int] = (0, 0)  # of a pair's two detections


LIKELY_PAIRS = PairPass(max_rate_deg_day=0.6, least_odds=0.03, pairs=1, trials=3, max_days=5.0)
WIDE_PAIRS = PairPass(max_rate_deg_day=15.0, least_odds=1e-4, pairs=8, trials=24)
NEAR_EARTH_PAIRS = PairPass(max_rate_deg_day=30.0, least_odds=3e-6, pairs=32, trials=64)
_STALE_FACTOR = 10.0


class Pass(NamedTuple):
    name: str
    search: PairSearch | ThorSearch
    thorough: bool = True  # a later pass takes up what a quick one leaves, so that is not counted as set aside


def _pair_search(plan: PairPass, settings: SearchSettings) -> PairSearch:
    least_odds, days = plan.least_odds / settings.effort, float(min(plan.max_days, settings.max_track_days))
    partners = Partners(*plan.nights_apart, plan.max_rate_deg_day * DEGREE, least_odds)
    return PairSearch(partners, least_odds, _STALE_FACTOR, plan.pairs, math.ceil(plan.trials * settings.effort), days)


def plan_passes(settings: LinkSettings, test_orbits: pd.DataFrame | None, epoch: float, whole: bool) -> Iterator[Pass]:
    """`whole` says that the whole window is searched, and not only its fresh detections."""
    search, orbit = settings.search, settings.orbit
    limits = float(search.max_track_days), search.max_steps_per_anchor, search.max_steps_per_patch
    rules = Rules(orbit.min_detections, orbit.min_nights, *limits, any_anchor=False, swamped_steps=math.inf)
    if test_orbits is not None:
        given = given_test_orbits(test_orbits, epoch, settings.test_orbits)
        yield Pass("test_orbits", ThorSearch(given, rules, settings))
    elif search.engine == "dbscan":
        yield Pass("dbscan", ThorSearch(np.concatenate([LIKELY, WIDE]), rules, settings))
    # Tracks on fewer nights than they have detections hold a pair, and are left to the passes that start from pairs.
    singles = rules._replace(
        min_nights=max(orbit.min_nights, orbit.min_detections), any_anchor=whole, swamped_steps=3000.0 * search.effort
    )
    if test_orbits is None and search.engine == "hough":
        yield Pass("likely_pairs", _pair_search(LIKELY_PAIRS, search), thorough=False)
        yield Pass("likely_hough", ThorSearch(LIKELY, singles, settings))
        yield Pass("wide_pairs", _pair_search(WIDE_PAIRS, search))
        yield Pass("wide_hough", ThorSearch(WIDE, singles, settings))
    if search.population == "near-earth":
        yield Pass("near_earth_pairs", _pair_search(NEAR_EARTH_PAIRS, search))
        yield Pass("near_earth_hough", ThorSearch(NEAR_EARTH, singles, settings))


def _anchors(run: Run, rows: np.ndarray) -> np.ndarray:
    """The detections that could end a track that has something fresh in it.

    Those are the fresh ones themselves, and later ones near a fresh one that came late or was unlinked again.
    """
    observations, fresh = run.pool.observations, run.pool.fresh[rows]
    nights = observations["night"][rows]
    late = rows[fresh & (nights < nights[~fresh].max(initial=-(2**31)))]
    chosen = [rows[fresh]]
    for patch in cut_into_patches(observations, rows[~fresh]) if len(late) else []:
        away = np.arccos(np.clip(observations["direction"][late] @ patch.centre, -1, 1))
        near = late[away < patch.radius + _USUAL_SKY_RATE * (patch.last_mjd_tdb - observations["mjd_tdb"][late])]
        if len(near):
            chosen.append(patch.rows[observations["night"][patch.rows] > observations["night"][near].min()])
    return np.sort(np.concatenate(chosen))


def search_regions(
    run: Run, this: Pass, index: SkyIndex, fresh: np.ndarray, patches: list[Patch], show: bool = False
) -> list[tuple[Tracks, Mapping[str, int]]]:
    regions = LazyTasks(partial(region_of, run.inputs(index), fresh), patches)
    return run.spread(
        search_pairs if isinstance(this.search, PairSearch) else search_region, this.search, regions, show
    )


def _make_pass(run: Run, this: Pass, index: SkyIndex) -> Tracks:
    rows = np.sort(index.entries["row"])
    anchors = rows if isinstance(this.search, PairSearch) or this.search.rules.any_anchor else _anchors(run, rows)
    patches = cut_into_regions(run.pool.observations, anchors, len(rows))
    results = search_regions(run, this, index, run.pool.fresh, patches, show=True)
    for _, counts in results:
        run.counts.update(
            {name: n for name, n in counts.items() if this.thorough or not name.startswith(("set_aside", "skipped"))}
        )
    return joined(tracks for tracks, _ in results)


def search(run: Run, tracks: Tracks, index: SkyIndex, test_orbits: pd.DataFrame | None) -> Tracks:
    """The tracks so far and all that the indexed detections give, with no detection in two of them."""
    if (
        len(np.unique(index.site_nights["night"])) < run.settings.orbit.min_nights
        or not index.site_nights["fresh"].any()
    ):
        return tracks
    whole = bool(2 * run.pool.fresh[index.entries["row"]].sum() > len(index.entries))
    thinned = False
    for this in plan_passes(run.settings, test_orbits, float(np.median(index.mjd_tdb)), whole):
        with run.stage(this.name):
            if this.name.startswith("wide") and not thinned:
                tracks, index = reweigh(run, tracks, index)
                thinned = True
            open_index = without(index, run.pool.mask(secure_rows(tracks)))
            before = len(tracks.orbits)
            tracks = settle(run, joined([tracks, _make_pass(run, this, open_index)]), open_index)
            run.counts[f"found_by_{this.name}"] += len(tracks.orbits) - before
    return tracks
