"""Sweeps a data set night by night, and compares each night's run with one `link` of the whole set.

python benchmarks/nights.py FOLDER [--link-seconds SECONDS] [--store kept.sqlite]

FOLDER is a path, a set of ../shared/data, or a name from sets.py such as rubin-window.
"""

import argparse
import json
import sqlite3
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from pathlib import Path

from linking import RELEASES, released, scored, timed
from sets import find

from thor_stream.store.locks import write_lock


def swept(table: Path, store: Path, *options: object) -> dict:
    """The cost of a sweep, and the longest that another writer, as the daemon's stream is, had to wait for it."""
    waits = [0.0]
    with ThreadPoolExecutor(1) as pool:
        sweeping = pool.submit(timed, "sweep", table, "--store", store, *options)
        while not wait([sweeping], timeout=0.2).done:
            asked = time.perf_counter()
            with write_lock(store):
                waits.append(time.perf_counter() - asked)
    return sweeping.result() | {"longest_pause_seconds": round(max(waits), 1)}


def runs_in(store: Path) -> list[dict]:
    """The counts of each run, with its seconds under `seconds`."""
    with closing(sqlite3.connect(store)) as database:
        rows = database.execute("SELECT counts, seconds FROM runs WHERE status = 'done' ORDER BY run_id").fetchall()
    return [json.loads(counts) | {"seconds": json.loads(seconds)} for counts, seconds in rows]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("--link-seconds", type=float, help="the wall time of `link`, if it has just been measured")
    parser.add_argument("--store", type=Path, help="keep the store here; it must not exist yet")
    parser.add_argument("--against-release", type=int, choices=RELEASES, help="sweep with that release too")
    args = parser.parse_args()
    if args.store and args.store.exists():
        parser.error(f"{args.store} exists, and a resumed sweep would give a false time")
    with tempfile.TemporaryDirectory() as work:
        dataset = find(args.folder, Path(work))
        timed("compile")
        table, store = dataset / "detections.parquet", args.store or Path(work, "store.sqlite")
        link_seconds = args.link_seconds or timed("link", table, "--out", Path(work, "linked"))["wall_seconds"]
        cost = swept(table, store)
        timed("export", "linkages", "--store", store, "--out", Path(work, "linkages.csv"))
        runs, score = runs_in(store), scored(dataset, Path(work, "linkages.csv"))
        if args.against_release:
            old = released(args.against_release, Path(work, "released"))
            cost["released"] = timed("sweep", table.resolve(), "--store", Path(work, "old.sqlite"), tree=old)
    nights = [run["seconds"]["total"] for run in runs]
    figures = {
        "link_seconds": link_seconds,
        "night_seconds": [round(seconds, 1) for seconds in nights],
        "mean_share_of_link": round(statistics.mean(nights) / link_seconds, 3),
        "greatest_share_of_link": round(max(nights) / link_seconds, 3),
        "last_night_stage_seconds": runs[-1]["seconds"],
    }
    print(json.dumps(score | cost | figures))


if __name__ == "__main__":
    main()
