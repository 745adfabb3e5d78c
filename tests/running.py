"""Commands in their own processes, and a small survey whose replay is the standard for every other driver."""

import os
import subprocess
import sys
import threading
import time
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from thor_stream.ingest.consumer import load_consumer
from thor_stream.ingest.surveys.packet_writer import write_tarballs
from thor_stream.linking.parallel import Threads
from thor_stream.service.replay import replay
from thor_stream.service.settings import load_settings
from thor_stream.service.status import read_status
from thor_stream.simulation.survey import Survey, simulate
from thor_stream.store import orbits
from thor_stream.store.database import StoreError, open_store, own_store

# Enough to compile every kernel on a busy machine.
PATIENCE_SECONDS = float(os.environ.get("THOR_STREAM_PATIENCE_SECONDS", 600))
NIGHTS = (0, 2, 4, 6, 9, 16)
OBJECTS = 20


@cache
def survey():
    return simulate(Survey({"main-belt": OBJECTS}, width_deg=10, nights=NIGHTS, false_per_deg2=0.1, seed=3))


def detections_of(*nights):
    """Nights are counted from the first."""
    rows = survey().detections
    return rows[(rows["mjd_utc"] - 59100).astype(int).isin(nights)]


def replay_into(path, sources, settings=None, **options):
    with own_store(path, "replay") as store:
        return replay(sources, store, load_consumer(), load_settings(None, settings), Threads(1), **options)


def outcome(path):
    """Every orbit with its state, and every linkage with its residuals."""
    with open_store(path) as store:
        return orbits.read_orbits(store).to_csv(), orbits.read_linkages(store).to_csv()


@cache
def replayed():
    """The outcome and status of an undisturbed replay."""
    with TemporaryDirectory() as folder:
        path = Path(folder) / "store.sqlite"
        replay_into(path, write_tarballs(survey().detections, folder))
        assert status(path)["orbits"] >= OBJECTS * 3 // 4
        return outcome(path), status(path)


def status(path):
    """Empty until the store exists."""
    try:
        with open_store(path) as store:
            return read_status(store)
    except StoreError:
        return {}


def wait_for(condition):
    start = time.monotonic()
    while not (result := condition()):
        waited = time.monotonic() - start
        assert waited < PATIENCE_SECONDS, "the condition never came true"
        time.sleep(min(0.02 + waited / 20, 0.25))
    return result


class Running:
    """thor-stream as a user starts it. Leaving the block kills it."""

    def __init__(self, *arguments, environment=None):
        command = [sys.executable, "-m", "thor_stream", *map(str, arguments)]
        self.process = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=os.environ | (environment or {})
        )
        self.lines = []
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        for line in self.process.stdout:
            self.lines.append(line)

    @property
    def log(self):
        return "".join(self.lines)

    def wait_for(self, condition):
        wait_for(lambda: condition() or not self._reader.is_alive())
        assert self._reader.is_alive() or condition(), self.log

    def wait_for_line(self, text):
        self.wait_for(lambda: text in self.log)

    def finish(self):
        """The exit status. The output ends only once every child process has gone too."""
        self._reader.join(PATIENCE_SECONDS)
        assert not self._reader.is_alive(), self.log
        return self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, error, *_):
        self.process.kill()
        self.finish()
        self.process.stdout.close()
        if error:
            print(self.log)
