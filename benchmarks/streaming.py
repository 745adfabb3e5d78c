"""Benchmarks of ingest, with packets of ZTF's full size.

decode      our decoder against fastavro.reader
throughput  broker to committed store, attributing against the orbits of --store
latency     broker to provisional attribution, at a steady rate

The last two copy --store, which should be a replay of ztf-month, and send the next night's detections of its orbits.
Their broker is Apache Kafka, which needs Java and `make .kafka`.
"""

import argparse
import io
import json
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import fastavro
import numpy as np
import pandas as pd
import psutil

from thor_stream.astro.ephemeris import sky_positions
from thor_stream.astro.sites import night_end_mjd_utc
from thor_stream.columns import COVARIANCE_COLUMNS, STATE_COLUMNS
from thor_stream.ingest.consumer import load_consumer
from thor_stream.ingest.decoder import Decoder
from thor_stream.ingest.kafka.settings import KafkaSettings
from thor_stream.ingest.packets import Packet
from thor_stream.ingest.settings import IngestSettings
from thor_stream.service.publish import Publisher
from thor_stream.store import detections, ledger, orbits
from thor_stream.store.backup import back_up
from thor_stream.store.database import open_store, own_store
from thor_stream.store.stream import counts

SHARED = Path(__file__).resolve().parents[2] / "shared"
WARM_UP = 200
FIRST_ID = 9 * 10**18
PER_EXPOSURE = 200


def full_packets(rows):
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(SHARED / "tools"))
    from make_tarballs import packets

    return [data for _, data in packets(rows, full=True)]


def decode(arguments):
    packets = full_packets(pd.read_parquet(SHARED / "data/ztf-month/detections.parquet")[: arguments.alerts])
    decoder = Decoder(load_consumer(), IngestSettings())
    start = time.perf_counter()
    decoded = len(decoder.decode(Packet("", data) for data in packets).alerts)
    ours = decoded / (time.perf_counter() - start)
    sample = packets[: max(len(packets) // 10, 1)]
    start = time.perf_counter()
    for data in sample:
        list(fastavro.reader(io.BytesIO(data)))
    theirs = len(sample) / (time.perf_counter() - start)
    return {
        "alerts": decoded,
        "packet_bytes": len(packets[0]),
        "alerts_per_second": round(ours),
        "fastavro_reader_per_second": round(theirs),
        "ratio": round(ours / theirs, 1),
    }


def next_nights_detections(store, count):
    """Where the best-kept orbits will be, in exposures of neighbouring objects, 40 s apart."""
    known = orbits.read_orbits(store).query("not dormant").nlargest(count, "last_mjd_utc")
    known = known.iloc[np.arange(count) % len(known)]
    states, epochs = known[list(STATE_COLUMNS)].to_numpy(), known["mjd_tdb"].to_numpy()
    dusk = night_end_mjd_utc(ledger.linked_night(store) + 1, "I41") - 0.7
    ra_deg, dec_deg = sky_positions(states, epochs, np.full(count, dusk), "I41")
    order = np.lexsort([ra_deg, dec_deg // 7, np.arange(count) // known["orbit_id"].nunique()])
    mjd_utc = dusk + np.arange(count) // PER_EXPOSURE * 40 / 86400
    ra_deg, dec_deg = sky_positions(states[order], epochs[order], mjd_utc, "I41")
    place = {"obs_id": FIRST_ID + np.arange(count), "mjd_utc": mjd_utc, "ra_deg": ra_deg, "dec_deg": dec_deg}
    return pd.DataFrame(place).assign(mag=np.nan, mag_err=0.13, band="r")


def top_up_orbits(path, count):
    """Add mirror images of orbits in the ecliptic, until the store has `count` to attribute against."""
    with own_store(path, "benchmark") as store, store.transaction():
        known = orbits.read_orbits(store).query("not dormant")
        copies = known.iloc[np.arange(max(count - len(known), 0)) % len(known)].copy()
        flipped = [name for name in (*STATE_COLUMNS, *COVARIANCE_COLUMNS) if name.count("z") == 1]
        copies[flipped] *= -1
        copies["orbit_id"] = orbits.next_orbit_id(store) + np.arange(len(copies))
        orbits.write_orbits(store, copies, ledger.linked_night(store))


def wait_until(condition, daemon):
    while not condition():
        if daemon.poll() is not None:
            raise SystemExit("The daemon ended early.")
        time.sleep(0.02)


def apache_kafka():
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from tests.kafka.node import kafka_node

    return kafka_node(quick_start=False)


@contextmanager
def warm_daemon(arguments):
    """Yield the daemon once it has attributed something, its store, a publisher, and the packets still to send."""
    with tempfile.TemporaryDirectory() as folder, apache_kafka() as broker:
        path, config = Path(folder) / "store.sqlite", Path(folder) / "settings.toml"
        config.write_text("[schedule]\nsettle_seconds = 3600\n")
        with open_store(arguments.store) as original:
            back_up(original, path)
            packets = full_packets(next_nights_detections(original, WARM_UP + arguments.alerts))
        top_up_orbits(path, arguments.orbits)
        publisher = Publisher(KafkaSettings(bootstrap_servers=broker.address), partitions=4)
        for data in packets[:WARM_UP]:
            publisher.send("alerts", data)
        publisher.flush()
        options = ["--store", path, "--config", config, "--bootstrap-servers", broker.address, "--topic", "alerts"]
        daemon = subprocess.Popen([sys.executable, "-m", "thor_stream", "serve", *options])
        try:
            with open_store(path) as store:
                wait_until(lambda: counts.provisional(store), daemon)
                time.sleep(2)
                yield daemon, store, publisher, packets[WARM_UP:]
        finally:
            daemon.kill()
            daemon.wait()


def cpu_seconds():
    """Of the broker, the daemon, its children, and the rest of the machine."""
    names = {"kafka.Kafka": "broker", "serve": "daemon", "thor-stream-feed": "feed", "thor-stream-arrivals": "arrivals"}
    used = Counter()
    for process in psutil.Process().children(recursive=True):
        for word in names.keys() & set(process.cmdline()):
            used[names[word]] += sum(process.cpu_times()[:2])
    busy = psutil.cpu_times()
    used["everything_else"] = busy.user + busy.nice + busy.system - used.total()
    return used


def throughput(arguments):
    """The daemon is held while the backlog is published, so that the publisher takes none of the measured time."""
    with warm_daemon(arguments) as (daemon, store, publisher, packets):
        family = [psutil.Process(daemon.pid), *psutil.Process(daemon.pid).children()]
        target = counts.totals(store)["alerts_seen"] + len(packets)
        try:
            for process in family:
                process.suspend()
            for data in packets:
                publisher.send("alerts", data)
            publisher.flush()
            cpu_before = cpu_seconds()
        finally:
            for process in family:
                process.resume()
        start = time.perf_counter()
        wait_until(lambda: counts.totals(store)["alerts_seen"] >= target, daemon)
        seconds = time.perf_counter() - start
        cpu = cpu_seconds() - cpu_before
        time.sleep(5)
        return {
            "alerts": len(packets),
            "orbits": counts.orbits_by_state(store)["active"],
            "seconds": round(seconds, 2),
            "alerts_per_second": round(len(packets) / seconds),
            "cpu_seconds": {name: round(used, 2) for name, used in cpu.items()},
            "attributed_5_s_later": counts.provisional(store),
        }


def latency(arguments):
    """From just before a packet is sent until a reader of the store sees its attribution."""
    with warm_daemon(arguments) as (_, store, publisher, packets):
        sent_at, seen_at = np.zeros(len(packets)), np.full(len(packets), np.nan)

        def send():
            start = time.perf_counter()
            for index, data in enumerate(packets):
                time.sleep(max(start + index / arguments.rate - time.perf_counter(), 0))
                sent_at[index] = time.perf_counter()
                publisher.send("alerts", data)
            publisher.flush()

        sender = threading.Thread(target=send)
        after = detections.last_arrival(store)
        sender.start()
        while sender.is_alive() or time.perf_counter() < sent_at[-1] + 15:
            time.sleep(0.1)
            found, last = store.execute(
                "SELECT json_group_array(obs_id - ?), max(arrival) FROM detections "
                "WHERE arrival > ? AND provisional_orbit_id IS NOT NULL",
                [FIRST_ID + WARM_UP, after],
            ).fetchone()
            seen_at[[index for index in json.loads(found) if index >= 0]], after = time.perf_counter(), last or after
        seconds = (seen_at - sent_at)[~np.isnan(seen_at)]
        return {
            "alerts": len(packets),
            "orbits": counts.orbits_by_state(store)["active"],
            "sent_per_second": round(len(packets) / (sent_at[-1] - sent_at[0])),
            "attributed": len(seconds),
            "median_seconds": round(float(np.median(seconds)), 2),
            "p99_seconds": round(float(np.percentile(seconds, 99)), 2),
            "share_within_5_s": round(float(np.mean(seconds <= 5)), 4),
        }


if __name__ == "__main__":
    benchmarks = {"decode": decode, "throughput": throughput, "latency": latency}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("--store", type=Path, help="a store with orbits; it is only read")
    parser.add_argument("--orbits", type=int, default=35_000, help="the copy of the store is topped up to this many")
    parser.add_argument("--alerts", type=int, default=26_000, help="each takes about 200 kB of memory")
    parser.add_argument("--rate", type=float, default=1300, help="alerts a second, for latency")
    arguments = parser.parse_args()
    if arguments.benchmark != "decode" and arguments.store is None:
        parser.error("this benchmark needs --store")
    print(json.dumps(benchmarks[arguments.benchmark](arguments)))
