"""One night's work on the window: attribute, search, merge, look back through the archive, and name the orbits."""

import time
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from thor_stream.columns import LINKAGE_COLUMNS
from thor_stream.linking.calibration import learn_before_search
from thor_stream.linking.describe import describe_linkages, describe_orbits
from thor_stream.linking.parallel import Runner, Threads
from thor_stream.linking.pool import Pool
from thor_stream.linking.preparation import find_repeats, find_unfit
from thor_stream.linking.results import History, LinkResult, Progress
from thor_stream.linking.run import Run
from thor_stream.linking.search.passes import pilot_search, search
from thor_stream.linking.search.scramble import count_chance_orbits
from thor_stream.linking.settings import LinkSettings
from thor_stream.linking.sky_index import SkyIndex, without
from thor_stream.linking.tracks.arrays import SEEDS, Tracks, owners_of, pick, starts_of
from thor_stream.linking.tracks.earlier import Earlier
from thor_stream.linking.tracks.poor_fits import refit_whole
from thor_stream.linking.tracks.precovery import precover
from thor_stream.linking.tracks.resolver import chiefs_of, resolve
from thor_stream.linking.tracks.rivals import settle


def link_window(
    pool: pd.DataFrame,
    settings: LinkSettings,
    history: History | None = None,
    *,
    test_orbits: pd.DataFrame | None = None,
    runner: Runner | None = None,
    progress: Progress | None = None,
) -> LinkResult:
    """Link the unlinked detections of a window, to each other and to the orbits of earlier nights.

    `pool` has DETECTION_COLUMNS and may have `arrival` and the PREPARED_COLUMNS that earlier runs left. The result
    depends neither on the order of its rows nor on the runner.
    """
    started, history = time.perf_counter(), history or _no_history()
    run = Run(_prepare(pool, settings, history, runner := runner or Threads()), settings, runner, progress)
    del pool  # The run has its own copy, and this one goes if the caller has kept none.
    earlier, index = Earlier(run, history), run.index(np.arange(run.pool.unlinked))
    unfit = find_unfit(run, index)
    run.seconds["preparation"] = time.perf_counter() - started

    with run.stage("errors"):
        learn_before_search(run, history, unfit, partial(pilot_search, run, test_orbits=test_orbits))
    tracks, index = _attribute(run, earlier, index)
    tracks, arcs = search(run, tracks, index, unfit, history.arcs, test_orbits)  # tracklets first, and then THOR
    tracks, twins = resolve(run, tracks, earlier, index)
    tracks = _precover(run, tracks, earlier)
    if settings.search.measure_false_links:
        count_chance_orbits(run, tracks, index, unfit, test_orbits)
    del index  # describing the orbits takes the most memory of all
    return replace(_name_orbits(run, tracks, earlier, twins), arcs=arcs, prepared=run.pool.prepared())


def _prepare(pool: pd.DataFrame, settings: LinkSettings, history: History, runner: Runner) -> Pool:
    detections = pool if settings.search.incremental else pool.assign(fresh=True)
    return Pool(detections, runner.workers, history.site_errors if settings.errors.learn else (), history.wrong_clocks)


def _no_history() -> History:
    return History(lambda _: (), lambda _: pd.DataFrame(columns=LINKAGE_COLUMNS), next_orbit_id=1)


def _attribute(run: Run, earlier: Earlier, index: SkyIndex) -> tuple[Tracks, SkyIndex]:
    """Extend the earlier orbits. The index gains the detections of the tentative ones."""
    with run.stage("attribution"):
        window_start = run.pool.detections["mjd_utc"].min() - 0.5
        tracks, reopened = earlier.reopen(window_start)
        reopened = reopened[run.pool.detections["mjd_utc"].to_numpy()[reopened] >= window_start]
        index = without(index, run.pool.mask(find_repeats(run, index)))
        rows = np.concatenate([index.entries["row"], reopened])
        index = run.index(np.flatnonzero(run.pool.mask(rows))) if len(reopened) else run.reindex(index)
        return settle(run, refit_whole(run, tracks, index), index), index


def _precover(run: Run, tracks: Tracks, earlier: Earlier) -> Tracks:
    if earlier.history.archive is None or not (seeking := earlier.improved(tracks)).any():
        return tracks
    with run.stage("precovery"):
        return precover(run, tracks, seeking, earlier.history.archive)


def _name_orbits(run: Run, tracks: Tracks, earlier: Earlier, twins: np.ndarray) -> LinkResult:
    """A track takes the oldest id among the orbits that it carries on. New ones are numbered by first detection."""
    tracks = pick(tracks, np.argsort(tracks.members["row"][starts_of(tracks)[:-1]], kind="stable"))
    overlaps = earlier.overlaps(tracks)
    heirs = overlaps[overlaps["heir"]]
    oldest, absorbed = heirs.drop_duplicates("track"), heirs[heirs.duplicated("track")]
    ids = np.zeros(len(tracks.orbits), np.int64)
    ids[oldest["track"]] = oldest["orbit_id"]
    new = ids == 0
    ids[new] = earlier.history.next_orbit_id + np.arange(new.sum())

    changed = np.setdiff1d(np.arange(len(ids)), overlaps["track"][overlaps["same"]])
    changed = changed[np.argsort(ids[changed])]
    linked_by = np.array(SEEDS)[np.where(new, tracks.orbits["seeded_by"], 0)]
    output = pick(tracks, changed)
    linkages = describe_linkages(run.pool, output, ids[changed], linked_by[changed])
    attributed = (tracks.members["row"] < run.pool.unlinked) & ~new[owners_of(tracks)]
    run.counts.update(created=int(new.sum()), extended=len(changed) - int(new.sum()), attributed=int(attributed.sum()))
    same_object = {int(ids[twin]): int(ids[chief]) for twin, chief in chiefs_of(run, tracks, twins, ~new).items()}
    orbits = describe_orbits(run.pool, output, ids[changed])
    return LinkResult(
        orbits=orbits.assign(same_object_as=orbits["orbit_id"].map(same_object).astype("Int64")),
        linkages=linkages if run.pool.is_stored else linkages.drop(columns="arrival"),
        merged=dict(zip(absorbed["orbit_id"].tolist(), ids[absorbed["track"]].tolist())),
        withdrawn=np.setdiff1d(overlaps["orbit_id"], heirs["orbit_id"]).tolist(),
        dormant=np.setdiff1d(earlier.lost, overlaps["orbit_id"][~overlaps["same"]]).tolist(),
        counts=dict(run.counts),
        seconds=dict(run.seconds),
        same_object=same_object,
        site_errors=tuple(sorted(site for site in run.pool.site_errors if site.detections)),
    )
