"""The passes of a search. Likely orbits go first, so that the costly passes meet a thinner pool."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.constants import DEGREE
from thor_stream.linking.run import Run
from thor_stream.linking.search.hough import Rules
from thor_stream.linking.search.pairs import PairPass, PairSearch, pair_search, search_pairs
from thor_stream.linking.search.patches import Patch, cut_into_patches
from thor_stream.linking.search.test_orbits import LIKELY, NEAR_EARTH, WIDE, given_test_orbits
from thor_stream.linking.search.thor import ThorSearch, search_patch
from thor_stream.linking.settings import LinkSettings
from thor_stream.linking.sky_index import SkyIndex, without
from thor_stream.linking.tracks.arrays import Tracks, joined
from thor_stream.linking.tracks.rivals import secure_rows, settle

_USUAL_SKY_RATE = 0.5 * DEGREE
_LIKELY_DAYS = 5.0  # most objects are seen again within this

LIKELY_PAIRS = PairPass(nearest_au=0.6, max_rate_deg_day=0.5, partners=1, trials=3)
WIDE_PAIRS = PairPass(nearest_au=0.15, max_rate_deg_day=2.0, partners=6, trials=16)
NEAR_EARTH_PAIRS = PairPass(nearest_au=0.01, max_rate_deg_day=12.0, partners=12, trials=60)


class Pass(NamedTuple):
    name: str
    search: PairSearch | ThorSearch
    thorough: bool = True  # a later pass takes up what a quick one leaves, so that is not counted as set aside


def plan_passes(settings: LinkSettings, test_orbits: pd.DataFrame | None, epoch: float) -> Iterator[Pass]:
    search, orbit = settings.search, settings.orbit
    days = float(search.max_track_days)
    rules = Rules(orbit.min_detections, orbit.min_nights, days, search.max_steps_per_anchor, search.max_steps_per_patch)
    if test_orbits is not None:
        yield Pass(
            "test_orbits", ThorSearch(given_test_orbits(test_orbits, epoch, settings.test_orbits), rules, settings)
        )
    elif search.engine == "dbscan":
        yield Pass("dbscan", ThorSearch(np.concatenate([LIKELY, WIDE]), rules, settings))
    # Tracks on fewer nights than they have detections hold a pair, and are left to the passes that start from pairs.
    singles = rules._replace(min_nights=max(orbit.min_nights, orbit.min_detections))
    if test_orbits is None and search.engine == "hough":
        yield Pass("likely_pairs", pair_search(LIKELY_PAIRS, min(days, _LIKELY_DAYS)), thorough=False)
        yield Pass("likely_hough", ThorSearch(LIKELY, singles, settings))
        yield Pass("wide_pairs", pair_search(WIDE_PAIRS, days, search.effort))
        yield Pass("wide_hough", ThorSearch(WIDE, singles, settings))
    if search.population == "near-earth":
        fast = pair_search(NEAR_EARTH_PAIRS, days, search.effort)
        yield Pass("near_earth_pairs", fast._replace(full_effort_chance=0.02 * search.effort))
        yield Pass("near_earth_hough", ThorSearch(NEAR_EARTH, singles, settings))


def _anchors(run: Run, rows: np.ndarray) -> list[Patch]:
    """Patches of the detections that could end a track that has something fresh in it.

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
    return cut_into_patches(observations, np.sort(np.concatenate(chosen)))


def _make_pass(run: Run, this: Pass, index: SkyIndex) -> Tracks:
    rows, inputs = np.sort(index.entries["row"]), run.inputs(index)
    if isinstance(this.search, PairSearch):
        patches = [patch.rows for patch in cut_into_patches(run.pool.observations, rows)]
        results = run.map(search_pairs, (inputs, run.pool.fresh, this.search), patches, show=True)
    else:
        results = run.map(search_patch, (inputs, this.search), _anchors(run, rows), show=True)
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
    for this in plan_passes(run.settings, test_orbits, float(np.median(index.mjd_tdb))):
        with run.stage(this.name):
            open_index = without(index, run.pool.mask(secure_rows(tracks)))
            before = len(tracks.orbits)
            tracks = settle(run, joined([tracks, _make_pass(run, this, open_index)]), open_index)
            run.counts[f"found_by_{this.name}"] += len(tracks.orbits) - before
    return tracks
