"""One store through many nights on Apache Kafka, under seeded faults: is any alert, lead or change lost or doubled?

The survey has near-Earth objects and an impactor, and a user notes and accepts finds through the web page throughout.
It needs what `make test-kafka` needs, and Linux. The seed fixes the survey and the faults' order, but not the instant
of the daemon's work that each one meets. A full disk is a limit of 0 bytes on the daemon's files. The daemon's clock is
set to each night while it is sent, and then to its morning, so it is the daemon that decides when a night is whole.
"""

import argparse
import json
import random
import resource
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack, closing, suppress
from functools import partial
from http.client import HTTPConnection, HTTPException
from itertools import pairwise
from pathlib import Path

import numpy as np
import psutil

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.clock import Clock
from tests.kafka.node import kafka_node
from tests.running import outcome, replay_into, status
from tests.serving import child, read_events, send, serve
from thor_stream.astro.dates import date_of
from thor_stream.ingest.surveys.packet_writer import packets, write_tarballs
from thor_stream.simulation.broker import free_port
from thor_stream.simulation.survey import Survey, simulate
from thor_stream.store import journal
from thor_stream.store.database import open_store

# Broker restarts are the fewest, since each takes as long as ten of the others.
FAULTS = {
    "kill daemon": 10,
    "kill feed": 18,
    "kill arrivals": 6,
    "kill events": 8,
    "kill run": 12,
    "kill web": 5,
    "restart broker": 5,
    "lose right": 23,
    "full disk": 18,
}
RIGHTS = (("READ", "TOPIC", "ztf_"), ("WRITE", "TOPIC", "events"), ("READ", "GROUP", "*"))
LONGEST_FAULT_SECONDS = 2.0
WAIT_FOR_PROCESS_SECONDS = 30.0
SHARE_AFTER_RECOVERY = 0.6  # The other faults come on top of the last one.
WIDTH_DEG = 40
DARK, MORNING = 0.45, 0.7  # fractions of a UTC day, at Palomar


class User(threading.Thread):
    """Reads the page's lists, and notes or accepts what is on them. Neither changes an orbit."""

    def __init__(self, seed):
        super().__init__(daemon=True)
        self.port, self.acknowledged, self.stopping = free_port(), [], threading.Event()
        self._chance = random.Random(seed)

    def run(self):
        while not self.stopping.wait(1.0):
            with suppress(OSError, HTTPException):
                kind, note = self._chance.choice(["orbit", "lead"]), f"note {self._chance.random()}"
                listed = self._ask("GET", f"/api/{kind}s?limit=20")
                if rows := listed and listed["items"]:
                    name, action = self._chance.choice(rows)[f"{kind}_id"], self._chance.choice(["note", "accept"])
                    done = self._ask("POST", f"/api/{kind}s/{name}/{action}", {"note": note})
                    if done and done["change_id"]:
                        self.acknowledged.append(note)

    def _ask(self, method, route, body=None):
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            connection.request(method, route, body and json.dumps(body), {"Content-Type": "application/json"})
            answer = connection.getresponse()
            return json.load(answer) if answer.status == 200 else None


class Chaos:
    def __init__(self, node, path, seed):
        self.node, self.path, self.chance = node, path, random.Random(seed)
        self.clock = Clock(path.with_name("clock"))
        self.faults, self.sent = Counter(), 0
        self.running, self.dark, self.user = None, True, User(seed)
        self._stack = ExitStack()

    def start(self, *options):
        self.stop()
        client = self.node.client()
        more = {f'kafka.client."{name}"': value for name, value in client.items()} | {"kafka.discovery_seconds": 1}
        options = (self.path, self.node.secure, "--events-topic", "events", "--web-port", self.user.port, *options)
        self.running = self._stack.enter_context(serve(*options, settings=more, environment=self.clock.environment))
        self.running.wait_for_line("Serving")

    def stop(self):
        self._stack.close()

    def strike(self, meanwhile):
        """One fault. `meanwhile` sends alerts, just before it or while it lasts."""
        kinds = {kind: weight for kind, weight in FAULTS.items() if kind != "kill run" or not self.dark}
        (kind,) = self.chance.choices(list(kinds), list(kinds.values()))
        seconds, right = self.chance.uniform(0, LONGEST_FAULT_SECONDS), self.chance.choice(RIGHTS)
        if self.chance.random() < SHARE_AFTER_RECOVERY:
            self.running.wait_for(self._has_recovered)
        pid = self.running.process.pid
        with ExitStack() as mend:
            if kind == "lose right":
                self.node.revoke(*right)
                mend.callback(self.node.allow, *right)
            elif kind == "full disk":
                limits = resource.prlimit(pid, resource.RLIMIT_FSIZE)
                resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, limits[1]))
                mend.callback(resource.prlimit, pid, resource.RLIMIT_FSIZE, limits)
            meanwhile()
            time.sleep(seconds if kind in ("lose right", "full disk") else seconds / 4)
        if kind == "restart broker":
            self.node.stop()
            self.node.start()
        elif kind == "kill daemon":
            self.start()
        elif kind.startswith("kill") and not self._kill(kind.removeprefix("kill ")):
            return
        if self.running.process.poll() is not None:
            raise SystemExit(f"The daemon ended by itself:\n{self.running.log}")
        self.faults[kind] += 1

    def _has_recovered(self):
        facts = status(self.path)
        return facts["accepted"] >= self.sent and facts["daemon"] and facts["daemon"]["connected"]

    def _send(self, messages, topic):
        send(self.node, messages, topic)
        self.sent += len(messages)

    def _kill(self, name):
        """False if the process has nothing to do just now, and so does not exist."""
        deadline = time.monotonic() + WAIT_FOR_PROCESS_SECONDS
        while not (process := child(self.running, name)):
            coming = name == "feed" or (name == "run" and status(self.path)["nights_unlinked"])
            if not coming or time.monotonic() > deadline:
                return False
            time.sleep(0.3)
        with suppress(psutil.NoSuchProcess):
            process.kill()
            return True
        return False

    def night(self, night, rows, faults):
        """Half of the faults come while the night is sent, and the rest while it is linked."""
        topic, target = f"ztf_{date_of(night):%Y%m%d}_programid1", self.faults.total() + faults
        messages = [data for _, data in packets(rows)]
        self.dark = True
        self.clock.set_to(night + DARK)
        for part in np.array_split(np.arange(len(messages)), max(faults // 2, 1)):
            self.strike(partial(self._send, [messages[index] for index in part], topic))
        self.dark = False
        self.clock.set_to(night + MORNING)
        while self.faults.total() < target:
            self.strike(lambda: None)
        if self.chance.random() < 0.5:  # The other nights may be left as a backlog.
            self.running.wait_for(lambda: status(self.path)["window"] and self._linked() == str(date_of(night)))

    def _linked(self):
        return status(self.path)["window"]["last_night"]


def run(arguments, folder, node):
    false = (arguments.alerts / arguments.nights / 2 - 1.1 * arguments.objects) / WIDTH_DEG**2
    sky = {"width_deg": WIDTH_DEG, "nights": range(arguments.nights), "false_per_deg2": max(false, 0.0), "impactors": 1}
    movers = {"main-belt": arguments.objects, "near-earth": arguments.objects // 10}
    detections = simulate(Survey(movers, **sky, seed=arguments.seed)).detections
    replay_into(folder / "replay.sqlite", write_tarballs(detections, folder / "tarballs"))
    node.create("events")
    for right in RIGHTS:
        node.allow(*right)
    chaos, nights = Chaos(node, folder / "store.sqlite", arguments.seed), detections["mjd_utc"].astype(int)
    chaos.clock.set_to(nights.min() + DARK)
    try:
        chaos.start()
        chaos.user.start()
        for night, rows in detections.groupby(nights):
            chaos.night(night, rows, -(-arguments.faults // nights.nunique()))
            print(
                f"{date_of(night)}: {chaos.faults.total()} faults, {status(chaos.path)['runs']} runs", file=sys.stderr
            )
        chaos.user.stopping.set()
        chaos.user.join()
        chaos.start("--until-idle", 1)
        exit_status = chaos.running.finish()
    except BaseException:
        print(chaos.running.log, json.dumps(status(chaos.path)), file=sys.stderr)
        raise
    finally:
        chaos.stop()
    facts, events = status(chaos.path), {event["event_id"]: event for event in read_events(node)}
    event_ids, told = set(events), {}
    for event in (event for event in events.values() if event["kind"] == "lead"):
        told.setdefault(event["lead_id"], []).append((event["verdict"], event["state"]))
    with open_store(chaos.path) as store:
        notes = Counter(change["note"] for change in journal.history(store))
    acknowledged = chaos.user.acknowledged
    checks = {
        "ended_with_nothing_owed": exit_status == 0,
        "each_alert_once": facts["accepted"] == facts["alerts_seen"] == len(detections) and not facts["gaps"],
        "orbits_equal_a_replays": facts["orbits"] > 0 and outcome(chaos.path) == outcome(folder / "replay.sqlite"),
        "no_event_missing": bool(event_ids) and event_ids == set(range(1, len(event_ids) + 1)),
        "each_acknowledged_change_once": bool(acknowledged) and all(notes[note] == 1 for note in acknowledged),
        "no_verdict_told_twice": bool(told) and all(a != b for each in told.values() for a, b in pairwise(each)),
        "impactor_announced": any(("impact", "live") in each for each in told.values()),
    }
    counts = {key: facts[key] for key in ("accepted", "duplicates", "gaps", "runs", "orbits")}
    sizes = {"nights": int(nights.nunique()), "published": len(detections), "events": len(event_ids)}
    sizes |= {"leads_announced": len(told), "changes": len(acknowledged)}
    faults = {"faults": chaos.faults.total(), "by_kind": dict(chaos.faults)}
    return sizes | counts | faults | {"checks": checks}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--nights", type=int, default=20)
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--alerts", type=int, default=200_000, help="roughly")
    parser.add_argument("--objects", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a new folder, for the stores")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, kafka_node() as kafka:
        (folder := options.keep or Path(scratch)).mkdir(exist_ok=not options.keep)
        result = run(options, folder, kafka)
    print(json.dumps(result))
    sys.exit(0 if all(result["checks"].values()) else 1)
