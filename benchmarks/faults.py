"""How long a daemon on Apache Kafka takes to name each fault in /health, `status` and the log, all three.

It needs what `make test-kafka` needs. One daemon meets the faults in turn, and recovers between them.
"""

import argparse
import json
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.clock import Clock
from tests.kafka.node import kafka_node
from tests.running import NIGHTS, detections_of, replayed, status
from tests.serving import get, messages_of, send, serve, wait_until_named
from thor_stream.ingest.packets import now_mjd_utc
from thor_stream.ingest.surveys.packet_writer import packets

RIGHTS = (("DESCRIBE", "TOPIC", "alerts"), ("READ", "TOPIC", "alerts"), ("WRITE", "TOPIC", "events"), ("READ", "GROUP"))
STRAY_MJD = 59465.3


def faults(node, clock):
    """Each one's name, the words that must appear, /health's code, what causes it, and what ends it."""
    describe, read, write, group = RIGHTS

    def night(index):
        return partial(send, node, messages_of(NIGHTS[index]))

    def losing(*rights, then=()):
        return [*(partial(node.revoke, *r) for r in rights), *then], [partial(node.allow, *r) for r in rights]

    stray = [data for _, data in packets(detections_of(0).head(1).assign(obs_id=10**9, mjd_utc=STRAY_MJD))]
    return [
        ("no right on the group", "Cannot mirror offsets", 200, *losing(group, then=[night(0)])),
        ("no Read right", "Cannot read alerts", 503, *losing(read, then=[night(1)])),
        ("events refused, from the alerts that cause them", "takes no events", 503, *losing(write, then=[night(2)])),
        ("no Describe right", "Topic authorization failed", 503, *losing(describe, read)),
        ("broker killed", "No answer from the broker", 503, [node.stop], [node.start]),
        ("stray alert", "stray alert", 200, [partial(send, node, stray)], []),
        ("clock set back", "The clock was set back", 200, [partial(clock.set_to, 59000)], []),
        ("clock slow", "ahead of this machine's clock", 503, [night(3)], [lambda: clock.set_to(now_mjd_utc())]),
        ("topic deleted", "(deleted)", 200, [partial(node.delete, "alerts")], []),
    ]


def measure(node, path, stuck_seconds):
    replayed()  # It compiles the kernels.
    for topic in ("alerts", "events"):
        node.create(topic)
    for right in RIGHTS:
        node.allow(*right)
    clock = Clock(path.with_name("clock"))
    clock.set_to(now_mjd_utc())
    settings = {f'kafka.client."{name}"': value for name, value in node.client().items()}
    settings |= {"kafka.discovery_seconds": 10, "schedule.tick_seconds": 5}  # the defaults
    options = (path, node.secure, "--topic", "alerts", "--events-topic", "events")
    seconds = {}
    with serve(*options, stuck=stuck_seconds, settings=settings, environment=clock.environment) as running:
        running.wait_for_line("Connected")
        for name, words, code, causes, remedies in faults(node, clock):
            running.wait_for(lambda: is_well(path))
            running.lines.clear()
            start = time.monotonic()
            for cause in causes:
                cause()
            wait_until_named(running, path, words, code)
            seconds[name] = round(time.monotonic() - start, 1)
            print(f"{name}: {seconds[name]} s", file=sys.stderr)
            for remedy in remedies:
                remedy()
    return seconds


def is_well(path):
    facts = status(path)
    live = facts["daemon"]
    reading = live and live["connected"] and not live["lag"] and not live["unreadable"]
    return reading and not facts["events_waiting"] and get(path, "/health")[0] == 200


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--stuck-seconds", type=float, default=120)
    limit = parser.parse_args().stuck_seconds
    with tempfile.TemporaryDirectory() as folder, kafka_node() as kafka:
        result = measure(kafka, Path(folder) / "store.sqlite", limit)
    print(json.dumps({"stuck_seconds": limit, "named_after_seconds": result}))
    sys.exit(0 if max(result.values()) <= limit else 1)
