"""Sweeps a data set night by night, and compares each night's run with one `link` of the whole set.

python benchmarks/nights.py FOLDER [--link-seconds SECONDS] [--store kept.sqlite]

FOLDER is a set of ../shared/data, or one that ../shared/tools/make_rubin.py wrote.
"""

import argparse
import json
import sqlite3
import statistics
import tempfile
from contextlib import closing
from pathlib import Path

from linking import SHARED, scored, timed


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
    args = parser.parse_args()
    if args.store and args.store.exists():
        parser.error(f"{args.store} exists, and a resumed sweep would give a false time")
    dataset = Path(args.folder) if Path(args.folder).is_dir() else SHARED / "data" / args.folder
    with tempfile.TemporaryDirectory() as work:
        table, store = dataset / "detections.parquet", args.store or Path(work, "store.sqlite")
        link_seconds = args.link_seconds or timed("link", table, "--out", Path(work, "linked"))["wall_seconds"]
        cost = timed("sweep", table, "--store", store)
        timed("export", "linkages", "--store", store, "--out", Path(work, "linkages.csv"))
        runs, score = runs_in(store), scored(dataset, Path(work, "linkages.csv"))
    nights = [run["seconds"]["total"] for run in runs]
    figures = {
        "link_seconds": link_seconds,
        "night_seconds": [round(seconds, 1) for seconds in nights],
        "mean_share_of_link": round(statistics.mean(nights) / link_seconds, 3),
        "greatest_share_of_link": round(max(nights) / link_seconds, 3),
        "longest_commit_seconds": max(run["seconds"]["commit"] for run in runs),
        "last_night_stage_seconds": runs[-1]["seconds"],
    }
    print(json.dumps(score | cost | figures))


if __name__ == "__main__":
    main()
