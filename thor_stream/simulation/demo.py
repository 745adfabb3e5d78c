"""A small simulated survey, sent as real packets through the real service."""

import logging
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from thor_stream.errors import InputError
from thor_stream.ingest.consumer import load_consumer
from thor_stream.ingest.surveys.packet_writer import write_tarballs
from thor_stream.linking.parallel import Threads
from thor_stream.linking.results import Progress
from thor_stream.service.daemon.serve import serve
from thor_stream.service.publish import publish
from thor_stream.service.replay import replay
from thor_stream.service.settings import load_settings
from thor_stream.simulation.broker import local_broker
from thor_stream.simulation.score import score
from thor_stream.simulation.survey import Survey, simulate
from thor_stream.store.database import Store
from thor_stream.store.orbits import read_linkages
from thor_stream.store.stream import counts

log = logging.getLogger(__name__)

_CLOUDY_NIGHTS = (4, 9, 10, 17)
SURVEY = Survey(
    populations={"main-belt": 150, "trojan": 12, "centaur": 4, "trans-neptunian": 8, "hyperbolic": 1},
    width_deg=12,
    nights=[night for night in range(25) if night not in _CLOUDY_NIGHTS],
    detection_probability=0.7,
    false_per_deg2=0.5,
    seed=2021,
)
_IDLE_SECONDS = 2.0


def run_demo(store: Store, kafka: bool, workers: int | None = None, progress: Progress | None = None) -> dict[str, Any]:
    """Fill a store from own_store, unless an earlier demo has, and score its orbits against the truth."""
    if store.get_meta("demo") is None and counts.totals(store)["alerts_seen"]:
        raise InputError(f"{store.path} holds other alerts, which simulated ones must not join. Give a new --store.")
    simulation = simulate(SURVEY)
    if store.get_meta("demo") == "done":
        log.info("%s already holds the demo. Give a new --store to run it again.", store.path)
    else:
        store.set_meta("demo", "begun")
        log.info("Simulated %s alerts on %d nights.", f"{len(simulation.detections):,}", len(SURVEY.nights))
        log.info("The first run after an install compiles the kernels, which can take a few minutes.")
        _feed(store, simulation.detections, kafka, workers, progress)
        store.set_meta("demo", "done")
    linkages = read_linkages(store)
    sizes = {"nights": len(SURVEY.nights), "false_alerts": int((simulation.labels.label == "").sum())}
    return score(simulation, linkages) | sizes | counts.totals(store)


def _feed(store: Store, detections: pd.DataFrame, kafka: bool, workers: int | None, progress: Progress | None) -> None:
    with tempfile.TemporaryDirectory(prefix="thor-stream-demo-") as folder:
        tarballs = write_tarballs(detections, folder)
        if kafka:
            _through_a_broker(store, tarballs, workers)
        else:
            replay(tarballs, store, load_consumer(), load_settings(), Threads(workers), progress)


def _through_a_broker(store: Store, tarballs: list[Path], workers: int | None) -> None:
    consumer = load_consumer()
    with local_broker() as broker:
        log.info("Started a Kafka broker on %s.", broker.address)
        publish(tarballs, broker.address, consumer, partitions=3)
        settings = load_settings(None, {"kafka.bootstrap_servers": broker.address})
        serve(store, consumer, settings, workers=workers, until_idle=_IDLE_SECONDS)
