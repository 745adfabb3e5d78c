"""Compiles the kernels ahead of need, by small jobs that between them call every one."""

import multiprocessing
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from thor_stream.astro.compiled import on_first_compile
from thor_stream.determination.named import fit_named
from thor_stream.fitting.records import MEMBER, OBSERVATION, ORBIT
from thor_stream.ingest.consumer import load_consumer
from thor_stream.ingest.surveys.packet_writer import write_tarballs
from thor_stream.linking.parallel import Threads, available_cores
from thor_stream.linking.run import stage_inputs
from thor_stream.linking.settings import LinkSettings
from thor_stream.linking.sky_index import index_sky
from thor_stream.linking.tracks.arrays import Tracks
from thor_stream.linking.tracks.arrivals import Attributor
from thor_stream.linking.tracks.growth import StageInputs, extend_tracks
from thor_stream.linking.tracks.lookout import look_ahead
from thor_stream.linking.tracks.named import semi_major_axes
from thor_stream.linking.tracks.precovery import SWATH, aim, mark_inside
from thor_stream.linking.window import link_window
from thor_stream.service.replay import replay
from thor_stream.service.settings import load_settings
from thor_stream.short_arcs.arcs import to_arcs
from thor_stream.short_arcs.judging import weigh
from thor_stream.short_arcs.posterior import impact_of
from thor_stream.simulation.alerts import with_cutouts
from thor_stream.simulation.survey import Survey, simulate
from thor_stream.store.database import own_store

_SURVEY = Survey({"main-belt": 8}, width_deg=12, nights=range(7), visits=1, false_per_deg2=0.05)
_FAST_PAIRS = Survey({}, width_deg=2, nights=range(3), false_per_deg2=20)


def _empty_tracks(count: int) -> Tracks:
    return Tracks(np.zeros(count, ORBIT), np.zeros(0, MEMBER))


def _empty_stage() -> StageInputs:
    nothing = np.zeros(0, OBSERVATION)
    return stage_inputs(nothing, index_sky(nothing, np.zeros(0, int)), LinkSettings(), np.empty(0))


def _fit() -> None:
    """Needs no other kernel first, and every search waits for it."""
    extend_tracks(_empty_stage(), _empty_tracks(1))


def _look_ahead() -> None:
    look_ahead(_empty_stage(), _empty_tracks(0).orbits)


def _precover() -> None:
    aim(_empty_stage(), _empty_tracks(0).orbits)
    mark_inside(_empty_stage().sky, 0, 0.0, 0.0, np.zeros(0, SWATH), np.zeros(0, bool))


def _link_by_test_orbits() -> pd.DataFrame:
    simulation = simulate(_SURVEY)
    return link_window(simulation.detections, LinkSettings(), test_orbits=simulation.orbits, runner=Threads(1)).orbits


def _attribute_and_fit_named() -> None:
    simulation, orbits = simulate(_SURVEY), _link_by_test_orbits().assign(dormant=False)
    Attributor(lambda: [orbits], LinkSettings()).match(simulation.detections)
    semi_major_axes(simulation.detections.assign(known_name=simulation.labels["label"]).query("known_name != ''"))
    fit_named(
        simulation.detections.assign(name=simulation.labels["label"], sigma_assumed=False).query(
            "name == 'main-belt-1'"
        ),
        LinkSettings(),
    )


def _join_fast_pairs() -> None:
    link_window(simulate(_FAST_PAIRS).detections, LinkSettings(), runner=Threads(1))


def _judge_leads() -> None:
    simulation = simulate(_SURVEY)
    rows = simulation.detections[simulation.labels["label"] == "main-belt-1"].head(2)
    arcs = to_arcs(rows, np.zeros(2, np.int64), np.arange(2))
    weigh(arcs)
    impact_of(arcs, 0)


def _replay() -> None:
    with tempfile.TemporaryDirectory() as folder, own_store(Path(folder, "store.sqlite"), "compile") as store:
        tarballs = write_tarballs(with_cutouts(simulate(_SURVEY)), folder)
        replay(tarballs, store, load_consumer(), load_settings(), Threads(1), None)


# A search starts from pairs and so compiles them first. These take the rest of it from the other end.
_BESIDE_A_SEARCH = (_fit, _look_ahead, _link_by_test_orbits)


def _do(jobs: Sequence[Callable[[], object]]) -> None:
    for job in jobs:
        job()


def compile_all(workers: int | None = None) -> None:
    """Processes that meet at one kernel compile it once: the cache makes the second wait."""
    others = (*_BESIDE_A_SEARCH, _attribute_and_fit_named, _precover, _join_fast_pairs, _judge_leads)
    if (workers or available_cores()) == 1:
        return _do([_replay, *others])
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        beside = pool.submit(_do, others)
        _replay()
        return beside.result()


@contextmanager
def compiling_on_two_cores(workers: int | None) -> Iterator[None]:
    """If a search within finds that it must compile, a second process shares that work."""
    second = multiprocessing.get_context("spawn").Process(target=_do, args=(_BESIDE_A_SEARCH,), daemon=True)
    with on_first_compile(second.start if (workers or available_cores()) > 1 else None):
        try:
            yield
        finally:
            if second.is_alive():
                second.kill()
