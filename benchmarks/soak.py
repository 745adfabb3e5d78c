"""One daemon through many simulated nights of dated topics: is its memory flat, and what makes its store grow?"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from tests.kafka.node import kafka_node
from thor_stream.astro.dates import date_of
from thor_stream.ingest.kafka.settings import KafkaSettings
from thor_stream.ingest.surveys.packet_writer import packets
from thor_stream.service.publish import Publisher
from thor_stream.service.status import read_status
from thor_stream.simulation.survey import Survey, simulate
from thor_stream.store import ledger
from thor_stream.store.database import open_store

FIRST_NIGHT = 59100
NIGHTS_PER_FIELD = 10
SETTINGS = """
[kafka]
discovery_seconds = 0.3
[schedule]
tick_seconds = 0.2
settle_seconds = 1
[events]
topic = "events"
"""


def nights_of(arguments):
    """The survey moves to a new field at opposition every ten nights, so new orbits never stop coming."""
    for field, start in enumerate(range(0, arguments.nights, NIGHTS_PER_FIELD)):
        nights = range(min(NIGHTS_PER_FIELD, arguments.nights - start))
        survey = Survey(
            {"main-belt": arguments.objects},
            first_night=FIRST_NIGHT + start,
            nights=nights,
            false_per_deg2=arguments.false_per_deg2,
            seed=field,
        )
        rows = simulate(survey).detections
        rows["obs_id"] = range(field * 10**9, field * 10**9 + len(rows))
        yield from rows.groupby(rows["mjd_utc"].astype(int))


def memory_mb(daemon):
    """Resident memory of the processes that last. A run's own process ends with the run."""
    sizes = {"daemon": daemon.memory_info().rss}
    for child in daemon.children():
        sizes[child.cmdline()[-2].removeprefix("thor-stream-")] = child.memory_info().rss
    return {name: round(size / 1e6) for name, size in sizes.items()}


def sample(store, daemon):
    status = read_status(store)
    used_pages = store.scalar("PRAGMA page_count") - store.scalar("PRAGMA freelist_count")
    tables = [name for (name,) in store.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
    rows = {name: store.scalar(f'SELECT count(*) FROM "{name}"') for name in tables}
    return {key: status[key] for key in ("runs", "alerts_seen", "pool", "orbits", "linked_detections")} | {
        "memory_mb": memory_mb(daemon),
        "open_files": daemon.num_fds(),
        "threads": daemon.num_threads(),
        "store_used_bytes": used_pages * store.scalar("PRAGMA page_size"),
        "rows": {name: count for name, count in rows.items() if count},
    }


def wait_until_linked(store, daemon, night):
    while True:
        status = read_status(store)
        idle = status["daemon"] and not status["daemon"]["running"] and not status["events_waiting"]
        if ledger.linked_night(store) == night and idle:
            return
        if daemon.poll() is not None:
            raise SystemExit("The daemon ended early.")
        time.sleep(0.2)


def soak(arguments, folder, broker):
    path, config = folder / "store.sqlite", folder / "settings.toml"
    config.write_text(SETTINGS)
    open_store(path, create=True).close()
    options = ["--store", path, "--config", config, "--bootstrap-servers", broker.address]
    daemon = psutil.Popen([sys.executable, "-m", "thor_stream", "serve", *options], stdin=subprocess.DEVNULL)
    publisher = Publisher(KafkaSettings(bootstrap_servers=broker.address), partitions=2)
    samples = []
    try:
        with open_store(path) as store:
            for night, rows in nights_of(arguments):
                for _, data in packets(rows):
                    publisher.send(f"ztf_{date_of(night):%Y%m%d}_programid1", data)
                publisher.flush()
                wait_until_linked(store, daemon, night)
                done = night - FIRST_NIGHT + 1
                if done % NIGHTS_PER_FIELD == 0 or done == arguments.nights:
                    samples.append(sample(store, daemon))
    finally:
        daemon.terminate()
        daemon.wait()
    return {"published": publisher.sent.total(), "samples": samples} | growth(samples)


def growth(samples):
    """From night 20, when the window is full, to the end."""
    if len(samples) < 3:
        return {}
    first, last = samples[1], samples[-1]
    linked = last["linked_detections"] - first["linked_detections"]
    return {
        "memory_growth_mb": sum(last["memory_mb"].values()) - sum(first["memory_mb"].values()),
        "store_growth_bytes_per_linked_detection": round(
            (last["store_used_bytes"] - first["store_used_bytes"]) / linked
        ),
        "row_growth": {name: count - first["rows"].get(name, 0) for name, count in last["rows"].items()},
        "linked_detections_growth": linked,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nights", type=int, default=60)
    parser.add_argument("--objects", type=int, default=200, help="in each field")
    parser.add_argument("--false-per-deg2", type=float, default=8, help="in each exposure")
    with tempfile.TemporaryDirectory() as folder, kafka_node() as broker:
        print(json.dumps(soak(parser.parse_args(), Path(folder), broker)))
