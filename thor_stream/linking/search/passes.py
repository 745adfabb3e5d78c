"""The search's passes. Likely orbits go first, so that the costly passes meet a thinner pool."""

import math
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import pandas as pd

from thor_stream.astro.constants import DEGREE
from thor_stream.linking.arcs import ARC, among, by_arrival, by_row
from thor_stream.linking.parallel import LazyTasks
from thor_stream.linking.run import Run
from thor_stream.linking.search.budget import COUNTS, free_steps
from thor_stream.linking.search.hough import Rules
from thor_stream.linking.search.regions import BELT_MARGIN, MARGIN, Found, cells_of, plan_regions, region_of
from thor_stream.linking.search.test_orbits import LIKELY, NEAR_EARTH, WIDE, given_test_orbits
from thor_stream.linking.search.thor import ThorSearch, search_patch
from thor_stream.linking.search.tracklets.candidates import Sky, coverage_of, mark_in_reach
from thor_stream.linking.search.tracklets.following import Following
from thor_stream.linking.search.tracklets.meeting import MOST_NIGHTS
from thor_stream.linking.search.tracklets.pairing import Pairing
from thor_stream.linking.search.tracklets.passes import (
    TrackletSearch,
    is_worth_following,
    least_odds_to_meet,
    search_meetings,
    search_tracklets,
)
from thor_stream.linking.sky_index import SkyIndex, redescribed, without
from thor_stream.linking.tracks.arrays import Tracks, joined, owners_of, pick, stacked
from thor_stream.linking.tracks.rivals import secure_rows, settle

# The best tracklet of each detection, followed to nearby nights: nearly all of the main belt, at little cost.
LIKELY_PAIRS = TrackletSearch(
    Pairing(nights_apart=(0, 0), max_rate=0.6 * DEGREE, strangers=12, most_pairs=1, least_odds=0.01),
    Following(least_odds=0.03, most_trials=12, max_days=5.0),
    allowance=2000,
)
# Any distance, and any rate up to an impactor's. These are the tracklets that are stored. On rubin-window, the cost
# of following falls almost in proportion as its least odds rise, and tripling them loses 1% of the near-Earth objects.
WIDE_PAIRS = TrackletSearch(
    Pairing(nights_apart=(0, 0), max_rate=100 * DEGREE, strangers=12, most_pairs=6, least_odds=2e-5),
    Following(least_odds=5e-4, most_trials=200, max_days=math.inf),
    allowance=2000,
)
# One visit a night, too near for any test orbit's plane to hold the track straight.
NIGHTLY_PAIRS = TrackletSearch(
    Pairing((1, 3), max_rate=5 * DEGREE, strangers=64, most_pairs=16, least_odds=1e-4, farthest_au=1.5),
    Following(least_odds=1e-4, most_trials=32, max_days=6.0, farthest_au=1.5),
    allowance=40,
)
_MEETING_ALLOWANCE = 60  # steps for a tracklet and a night: a tenth of rubin-window's search
# Of the orbits found, THOR's share in ztf-window, and a prior count. With one visit a night, more than three times
# the allowances finds no more in paper-survey.
_COMMON_SINGLES, _PRIOR_SINGLES, _MOST_WORTH = 0.04, 5, 3.0
_SWAMPED_STEPS = 3000.0  # for an anchor's three nearest nights. Past this, chance gives more clusters than objects do.
_ONE_END = 3.0  # a track that must be found from its last detection has long gaps to cross, and needs more steps
_FAIR_PART = 0.01  # of a night: the detections that orbits let go are a ten-thousandth of rubin-window's
_DEEPER = 30  # the effort of `--population near-earth`
_EXPLAINED = 0.9  # THOR leaves out the detections of a tracklet that is this likely
_PILOT_ANCHORS, _PILOT_CELLS, _PILOT_TRACKS = 400, 8, 10  # enough to fix a site's errors to a tenth
_WRONG_MAG, _SEEN_AS_WRONG = 1.0, 0.5  # an object seldom strays this far from its mean, and half of wrong ones do
_RELEASED_PASSES = ("likely_pairs", "likely_hough", "wide_pairs", "fast_pairs", "wide_hough", "nightly_pairs")


class Search:
    """The tracks so far, which share nothing, and what is left: the detections and the short arcs.

    An orbit may take any detection of `whole`, and start from those of `index`, which lacks the `unfit` rows.
    """

    def __init__(self, run: Run, tracks: Tracks, whole: SkyIndex, unfit: np.ndarray, fresh: np.ndarray) -> None:
        self.run, self.tracks, self.whole, self.unfit, self.fresh = run, tracks, whole, run.pool.mask(unfit), fresh
        self.arcs, self.stored, self.settings = np.empty(0, ARC), np.empty(0, ARC), run.settings.search
        self.effort = self.settings.effort * (_DEEPER if self.settings.population == "near-earth" else 1)
        self.cells = cells_of(run.pool.observations, np.flatnonzero(run.pool.mask(whole.entries["row"])))
        self._thin()

    def recall(self, parts: Iterable[np.ndarray], arrivals: np.ndarray) -> None:
        """Take in the stored arcs that are still worth following, or joining to a tracklet of the anchors' nights."""
        seen, nights = np.flatnonzero(self.free & ~self.fresh), self.run.pool.observations["night"]
        if len(seen) == 0 or len(self.anchors) == 0:
            return
        first, search, kept = nights.min(), self._scaled(WIDE_PAIRS, self.effort), []
        gaps = abs(np.arange(first, nights.max() + 1)[:, None] - np.unique(nights[self._arrivals()])).clip(1)
        least_to_join = least_odds_to_meet(search.pairing, gaps.min(axis=1, initial=2 * MOST_NIGHTS))
        for arcs in by_row(parts, seen, arrivals[seen]):
            may_join = arcs["probability"] * arcs["near_share"] >= least_to_join[nights[arcs["rows"][:, 0]] - first]
            kept.append(np.compress(may_join | is_worth_following(arcs, search.following), arcs))
        self.stored = stacked(kept, ARC)

    def passes(self, test_orbits: pd.DataFrame | None) -> dict[str, Callable[[], list[Found]]]:
        if len(self.index.nights) < self.run.settings.orbit.min_nights:
            return {"wide_pairs": self._link_tracklets}  # they are made now, for later nights
        unfollowed = WIDE_PAIRS._replace(following=WIDE_PAIRS.following._replace(least_odds=math.inf))
        for_leads = {"tracklets": partial(self._link_tracklets, unfollowed)}
        if test_orbits is not None:
            given = given_test_orbits(test_orbits, float(np.median(self.index.mjd_tdb)), self.run.settings.test_orbits)
            return {"test_orbits": partial(self._thor, given, math.inf), **for_leads}
        if self.settings.engine == "dbscan":
            return {"dbscan": partial(self._thor, WIDE, math.inf), **for_leads}
        passes: dict[str, Callable[[], list[Found]]] = {
            "likely_pairs": partial(self._follow, LIKELY_PAIRS, self.settings.effort),
            "wide_pairs": self._link_tracklets,
            "fast_pairs": self._join_tracklets,
            "likely_hough": partial(self._thor, LIKELY, 1.0),
            "wide_hough": lambda: self._thor(WIDE, self._singles_share()),
            "near_earth_hough": partial(self._thor, NEAR_EARTH, 1.0),
            "nightly_pairs": self._follow_nightly_pairs,
        }
        if self.settings.population == "default":
            del passes["near_earth_hough"]
        return passes

    def make(self, name: str, work: Callable[[], list[Found]]) -> None:
        with self.run.stage(name):
            results, before = work(), len(self.tracks.orbits)
            for counts in (found.counts for found in results):
                # A later pass takes up what the first leaves.
                self.run.counts.update({k: n for k, n in counts.items() if name != "likely_pairs" or k[:4] == "pair"})
            if len((new := joined(found.tracks for found in results)).orbits):
                self.tracks = settle(self.run, joined([self.tracks, new]), self.whole)
                self._thin(reweigh=name.startswith("likely"))
            self.run.counts[f"found_by_{name}"] += len(self.tracks.orbits) - before

    def _thin(self, reweigh: bool = False) -> None:
        """Take the secure tracks' detections out of the search. Once they are many, chance is weighed again."""
        pool, is_secure = self.run.pool, self.tracks.orbits["secure"]
        secure = pool.mask(secure_rows(self.tracks))
        self.whole = without(self.whole, secure)
        if reweigh:
            sure = pick(self.tracks, is_secure)
            off = np.abs(sure.members["h_mag"] - sure.orbits["h_mag"][owners_of(sure)])
            pool.discount(secure)
            pool.learn_wrong_mags(
                sure.members["row"], np.where(np.isnan(off), off, (off > _WRONG_MAG) / _SEEN_AS_WRONG)
            )
            self.tracks = joined([sure, self.run.extend(pick(self.tracks, ~is_secure), self.run.nothing)])
            self.whole = redescribed(self.whole, pool.observations)
        self.index = without(self.whole, self.unfit)
        self.free = pool.mask(self.whole.entries["row"])
        self.arcs, self.stored = among(self.arcs, self.free), among(self.stored, self.free)
        self.anchors = np.flatnonzero(self.free & self.fresh & ~self.unfit)

    def _spread(
        self, task: Callable, search: tuple, index: SkyIndex, anchors: np.ndarray, arcs: np.ndarray, margin: float
    ) -> list:
        fresh_sky = without(index, ~self._arrivals()) if len(arcs) else self.run.nothing
        if isinstance(search, TrackletSearch):
            search = search._replace(coverage=coverage_of(index), fresh_coverage=coverage_of(fresh_sky))
            in_reach = np.zeros(len(arcs), bool)
            mark_in_reach(self.run.pool.observations, Sky(fresh_sky, search.fresh_coverage), arcs, in_reach)
            arcs = np.compress(in_reach | (arcs["count"] >= self.run.settings.orbit.min_detections), arcs)
        regions = partial(region_of, self.run.inputs(self.whole), (index, fresh_sky), self.fresh & ~self.unfit, margin)
        return self.run.spread(task, search, LazyTasks(regions, plan_regions(self.cells, anchors, arcs)))

    def _scaled(self, search: TrackletSearch, effort: float) -> TrackletSearch:
        pairing, following = search.pairing, search.following
        more, days = max(round(math.sqrt(effort)), 1), float(min(following.max_days, self.settings.max_track_days))
        pairing = pairing._replace(
            strangers=float(pairing.strangers * more),
            most_pairs=pairing.most_pairs * more,
            least_odds=pairing.least_odds / effort,
        )
        following = Following(following.least_odds / effort, following.most_trials * more, days, following.farthest_au)
        return TrackletSearch(pairing, following, effort * (search.allowance + free_steps(len(self.index.entries))))

    def _follow(self, search: TrackletSearch, effort: float, stored: np.ndarray | None = None) -> list[Found]:
        arcs = self.stored[:0] if stored is None else stored
        margin = BELT_MARGIN if search is LIKELY_PAIRS else MARGIN
        return self._spread(search_tracklets, self._scaled(search, effort), self.index, self.anchors, arcs, margin)

    def _follow_nightly_pairs(self) -> list[Found]:
        search = NIGHTLY_PAIRS._replace(allowance=NIGHTLY_PAIRS.allowance * self._singles_share())
        return self._follow(search, self.effort)

    def _link_tracklets(self, search: TrackletSearch = WIDE_PAIRS) -> list[Found]:
        worthy = is_worth_following(self.stored, self._scaled(search, self.effort).following)
        results = self._follow(search, self.effort, np.compress(worthy, self.stored))
        self.arcs = stacked([found.arcs for found in results], ARC)
        return results

    def _join_tracklets(self) -> list[Found]:
        search = self._scaled(WIDE_PAIRS._replace(allowance=_MEETING_ALLOWANCE), self.effort)
        sky = Sky(self.index, coverage_of(self.index))
        results = search_meetings(self.run, self.run.inputs(self.whole), sky, search, self.arcs, self.stored)
        self.arcs = stacked([self.arcs, *(found.arcs for found in results)], ARC)
        return results

    def _thor(self, test_orbits: np.ndarray, worth: float) -> list[Found]:
        """`worth` scales the families' allowances. With no limit, this is the paper's search of every detection."""
        orbit, settings, index = self.run.settings.orbit, self.settings, self.index
        limits = float(settings.max_track_days), settings.max_steps_per_anchor, settings.max_steps_per_patch
        rules = Rules(orbit.min_detections, orbit.min_nights, *limits, any_anchor=False, swamped_steps=math.inf)
        if math.isfinite(worth):
            # A track on fewer nights than it has detections holds a tracklet, and has been sought from that.
            rules = rules._replace(
                min_nights=max(orbit.min_nights, orbit.min_detections),
                any_anchor=bool(2 * len(self.anchors) > len(index.entries)),
                swamped_steps=_SWAMPED_STEPS * settings.effort,
            )
            worth *= 1.0 if rules.any_anchor else _ONE_END
            sure = [arcs["rows"][arcs["probability"] > _EXPLAINED, :2] for arcs in (self.arcs, self.stored)]
            index = without(index, self.run.pool.mask(np.vstack(sure)))
        anchors = self._hough_anchors(index)
        free, margin = (
            free_steps(len(index.entries)) / len(test_orbits),
            BELT_MARGIN if test_orbits is LIKELY else MARGIN,
        )
        search = ThorSearch(test_orbits, rules, self.run.settings, free, worth)
        return self._spread(search_patch, search, index, anchors, self.stored[:0], margin)

    def _singles_share(self) -> float:
        """How common objects with no tracklet have proved, against ZTF. A survey that visits in pairs leaves few."""
        singles = max(self.run.counts["found_by_likely_hough"], 0) + _PRIOR_SINGLES
        share = singles / (singles + max(self.run.counts["found_by_likely_pairs"], 0))
        return min(share / _COMMON_SINGLES, _MOST_WORTH)

    def _arrivals(self) -> np.ndarray:
        """The fresh rows of the nights that are fresh in fair part. Each run frees a few on every night."""
        nights = self.run.pool.observations["night"] - self.run.pool.observations["night"].min()
        counts = [np.bincount(nights, rows & self.free) for rows in (self.fresh, self.free)]
        return self.fresh & (counts[0] >= _FAIR_PART * counts[1])[nights]

    def _hough_anchors(self, index: SkyIndex) -> np.ndarray:
        """The fresh detections, and those that could end a track of which a late one is part."""
        indexed, nights = self.run.pool.mask(index.entries["row"]), self.run.pool.observations["night"]
        first_night, arrivals = np.full(self.cells.max() + 1, 2**31 - 1), np.flatnonzero(self._arrivals() & indexed)
        np.minimum.at(first_night, self.cells[arrivals], nights[arrivals])
        later = indexed & ~self.fresh & (nights > first_night[self.cells])
        return np.union1d(self.anchors[indexed[self.anchors]], np.flatnonzero(later))


def search(
    run: Run,
    tracks: Tracks,
    index: SkyIndex,
    unfit: np.ndarray,
    stored: Callable[[], Iterable[np.ndarray]],
    test_orbits: pd.DataFrame | None,
) -> tuple[Tracks, np.ndarray]:
    """The tracks so far and all that the indexed detections give, and the new arcs that no secure track holds."""
    run.counts.update(dict.fromkeys([*COUNTS, "fast_pairs", *(f"found_by_{name}" for name in _RELEASED_PASSES)], 0))
    state, arrivals = Search(run, tracks, index, unfit, run.pool.fresh), run.pool.detections["arrival"].to_numpy()
    state.recall(stored(), arrivals)
    for name, work in state.passes(test_orbits).items():
        if len(state.anchors):
            state.make(name, work)
    if run.settings.search.population == "near-earth":
        run.seconds["near_earth_pairs"] = run.seconds["wide_pairs"]
        run.counts["found_by_near_earth_pairs"] = run.counts["found_by_wide_pairs"]
    run.counts.update(stored_arcs=len(state.stored), new_arcs=len(state.arcs))
    return state.tracks, by_arrival(state.arcs, arrivals)


def pilot_search(run: Run, index: SkyIndex, test_orbits: pd.DataFrame | None) -> Tracks:
    """A search from a sample of the fullest cells, for orbits enough to learn the errors from. They may overlap."""
    state, tracks = Search(run, joined([]), index, np.empty(0, int), np.ones(len(run.pool.fresh), bool)), joined([])
    plans = plan_regions(state.cells, state.anchors, state.stored)
    samples = [
        rows[:: 1 + len(rows) * min(len(plans), _PILOT_CELLS) // (_PILOT_CELLS * _PILOT_ANCHORS)] for rows, _ in plans
    ]
    enough = 1 + np.searchsorted(np.cumsum([len(rows) for rows in samples]), _PILOT_CELLS * _PILOT_ANCHORS * 0.8)
    state.anchors = np.sort(np.concatenate([state.anchors[:0], *samples[:enough]]))
    for work in state.passes(test_orbits).values():
        tracks = joined([tracks, *(found.tracks for found in work())])
        if tracks.orbits["secure"].sum() >= _PILOT_TRACKS:
            break
    return tracks
