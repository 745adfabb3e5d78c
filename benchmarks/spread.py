"""What a cluster would be sent, and how much of `link` it could take over.

    python benchmarks/spread.py rubin-window --made-in sets

One process runs the command, with a runner that packs each task and result as Dask's does, and times the tasks. From
those times it works out the wall time on more workers: an estimate, which leaves out the network and the scheduler.
"""

import argparse
import heapq
import json
import pickle
import resource
import tempfile
import time
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

from sets import find

from thor_stream.cli.app import app
from thor_stream.simulation.warm_up import compile_all


class Measured:
    workers = 1

    def __init__(self) -> None:
        self.sent, self.returned, self.stages = [], 0, []

    def map(self, function, shared, tasks):
        self.stages.append(seconds := [])
        for number in range(len(tasks)):
            packed = pickle.dumps((shared, tasks[number]), protocol=4)
            started = time.process_time()
            result = pickle.dumps(function(*pickle.loads(packed)), protocol=4)
            seconds.append(time.process_time() - started)
            self.sent.append(len(packed))
            self.returned += len(result)
            yield pickle.loads(result)


def stage_seconds(tasks: list[float], workers: int) -> float:
    """Each task goes, in order, to the worker that is free first."""
    ends = [0.0] * workers
    for seconds in tasks:
        heapq.heapreplace(ends, ends[0] + seconds)
    return max(ends)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dataset", help="a folder of ../shared/data, a name from sets.py, or a path")
    parser.add_argument("--made-in", type=Path, default=Path(), help="a folder that keeps the sets that must be made")
    args = parser.parse_args()
    table, runner = find(args.dataset, args.made_in) / "detections.parquet", Measured()
    compile_all()
    started = time.process_time()
    with tempfile.TemporaryDirectory() as out, patch("thor_stream.api.open_runner", lambda *_: nullcontext(runner)):
        app(["link", str(table), "--out", out], standalone_mode=False)
    total = time.process_time() - started
    serial = total - sum(map(sum, runner.stages))
    estimates = {n: serial + sum(stage_seconds(stage, n) for stage in runner.stages) for n in (1, 10, 100)}
    figures = {
        "tasks": len(runner.sent),
        "sent_mb": sum(runner.sent) // 10**6,
        "largest_task_mb": max(runner.sent) // 10**6,
        "returned_mb": runner.returned // 10**6,
        "serial_share": round(serial / total, 3),
        "estimated_seconds": {workers: round(seconds) for workers, seconds in estimates.items()},
        "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
