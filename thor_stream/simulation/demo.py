"""A small simulated survey, sent as real packets through the real service."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from thor_stream.astro.motion.encounters import impact_times
from thor_stream.astro.time import to_utc
from thor_stream.errors import InputError
from thor_stream.ingest.consumer import Consumer, load_consumer, load_consumers
from thor_stream.ingest.surveys.packet_writer import write_tarballs
from thor_stream.linking.parallel import Threads
from thor_stream.linking.results import Progress
from thor_stream.service.leads import fates, list_leads
from thor_stream.service.replay import replay
from thor_stream.service.settings import load_settings
from thor_stream.simulation.alerts import RUBIN, rubin_messages, with_cutouts, write_rubin_schema
from thor_stream.simulation.broker import local_broker
from thor_stream.simulation.score import score, score_jointly
from thor_stream.simulation.survey import Simulation, Survey, simulate
from thor_stream.store.database import Store
from thor_stream.store.leads import count_live
from thor_stream.store.orbits import read_linkages
from thor_stream.store.stream import counts

log = logging.getLogger(__name__)

_CLOUDY_NIGHTS = (4, 9, 10, 17)
SURVEY = Survey(
    populations={"main-belt": 150, "near-earth": 8, "trojan": 12, "centaur": 4, "trans-neptunian": 8, "hyperbolic": 1},
    width_deg=12,
    nights=[night for night in range(25) if night not in _CLOUDY_NIGHTS],
    detection_probability=0.7,
    false_per_deg2=0.5,
    seed=2021,
    impactors=1,
    mag_range=(20.0, 22.0),  # Most brighter asteroids are known, and vetting would say so.
)
# The two take the nights in turn, and each alone has too few to find anything.
JOINT_SURVEY = replace(SURVEY, sites=("I41", RUBIN), nights=(0, 2, 5, 7), detection_probability=0.9, impactors=0)
_IDLE_SECONDS = 2.0


def run_demo(
    store: Store, kafka: bool, workers: int | None = None, progress: Progress | None = None, *, rubin: bool = False
) -> dict[str, Any]:
    """Fill a store from own_store, unless an earlier demo has, and score its orbits against the truth."""
    is_other_demo = store.get_meta("demo") is not None and store.get_meta("demo_rubin", False) != rubin
    if is_other_demo or (store.get_meta("demo") is None and counts.totals(store)["alerts_seen"]):
        raise InputError(f"{store.path} holds other alerts, which simulated ones must not join. Give a new --store.")
    survey = JOINT_SURVEY if rubin else SURVEY
    simulation = simulate(survey)
    if store.get_meta("demo") == "done":
        log.info("%s already holds the demo. Give a new --store to run it again.", store.path)
    else:
        store.set_meta("demo_rubin", rubin)
        store.set_meta("demo", "begun")
        log.info("Simulated %s alerts on %d nights.", f"{len(simulation.detections):,}", len(survey.nights))
        with _without_alarms():
            _feed(store, with_cutouts(simulation), kafka, workers, progress)
        store.set_meta("demo", "done")
    linkages = read_linkages(store)
    sizes = {"nights": len(survey.nights), "false_alerts": int((simulation.labels.label == "").sum())}
    jointly = {"only_jointly": score_jointly(simulation, linkages)} if rubin else {}
    return score(simulation, linkages) | sizes | counts.totals(store) | jointly | _leads(store, simulation)


@contextmanager
def _without_alarms() -> Iterator[None]:
    """A simulated impactor is no cause to act, so the summary tells of it in place of the log."""
    level = fates.log.level
    fates.log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        fates.log.setLevel(level)


def _leads(store: Store, simulation: Simulation) -> dict[str, Any]:
    """The possible impactors, and when the true ones strike."""
    doomed = simulation.orbits[simulation.orbits["population"] == "impactor"]
    strikes = to_utc(impact_times(doomed, simulation.detections["mjd_utc"].max() + 30), "tdb")
    warned = list_leads(store, verdict="impact").to_dict("records")
    return {"leads": count_live(store), "impactors": warned, "true_impacts_mjd_utc": strikes.tolist()}


def _feed(store: Store, detections: pd.DataFrame, kafka: bool, workers: int | None, progress: Progress | None) -> None:
    with tempfile.TemporaryDirectory(prefix="thor-stream-demo-") as folder:
        is_rubins = detections["observatory"] == RUBIN
        streams, tarballs = [load_consumer()], [write_tarballs(detections[~is_rubins], folder)]
        if is_rubins.any():
            write_rubin_schema(Path(folder))
            streams += load_consumers(["rubin"], folder)
            tarballs.append(write_tarballs(detections[is_rubins], folder, "rubin", rubin_messages))
        if kafka:
            _through_a_broker(store, streams, tarballs, workers)
        else:
            replay(chain(*tarballs), store, streams, load_settings(), Threads(workers), progress)


def _through_a_broker(store: Store, streams: list[Consumer], tarballs: list[list[Path]], workers: int | None) -> None:
    from thor_stream.service.daemon.serve import serve
    from thor_stream.service.daemon.signals import catching_signals
    from thor_stream.service.publish import publish

    with local_broker() as broker:
        log.info("Started a Kafka broker on %s.", broker.address)
        for stream, files in zip(streams, tarballs):
            publish(files, broker.address, stream, partitions=3)
        settings = load_settings(None, {"kafka.bootstrap_servers": broker.address})
        with catching_signals() as signals:
            serve(store, streams, settings, workers=workers, until_idle=_IDLE_SECONDS, signals=signals)
    if signals.stop:
        raise InputError("The demo was stopped early, so it has no score. Give a new --store to run it again.")
