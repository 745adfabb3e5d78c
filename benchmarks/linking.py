"""Runs the command line on benchmark sets, and prints each one's score, time and peak memory as a line of JSON.

    python benchmarks/linking.py link ztf-window near-earth
    python benchmarks/linking.py link rubin-cone mpc-month --against-release 2
    python benchmarks/linking.py replay ztf-window --full-rerun
    python benchmarks/linking.py ratio paper-survey

Options that this script does not know go to thor-stream. Kernels are compiled before the clock starts: the first line
times that, as a demo with an empty cache. benchmarks/sets.py makes rubin-cone, rubin-window and ztf-near-earth.
"""

import argparse
import json
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import pandas as pd
from sets import SHARED, find, labelled, labels_of_orbits, with_pairs_on_three_nights

CHECKOUT = Path(__file__).resolve().parents[1]
RELEASES = {1: "0b6350d", 2: "0fe13ff"}
PAPER_PASSES = 300 * 300


def timed(*arguments, tree: Path | None = None) -> dict:
    started = time.perf_counter()
    child = subprocess.Popen([sys.executable, "-m", "thor_stream", *map(str, arguments)], stdout=sys.stderr, cwd=tree)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"thor-stream {arguments[0]} failed")
    cost = {"wall_seconds": time.perf_counter() - started, "cpu_seconds": usage.ru_utime + usage.ru_stime}
    return {name: round(seconds, 1) for name, seconds in cost.items()} | {"peak_mb": usage.ru_maxrss // 1024}


def released(number: int, folder: Path) -> Path:
    subprocess.run(["git", "clone", "--quiet", "--no-checkout", CHECKOUT, folder], check=True)
    subprocess.run(["git", "-C", folder, "checkout", "--quiet", RELEASES[number]], check=True)
    for name in ("consumers", "schemas"):
        if not (folder / "thor_stream" / name).exists():
            (folder / "thor_stream" / name).symlink_to(folder / name)
    timed(*(["compile"] if number > 1 else ["demo"]), tree=folder)
    return folder


def without_kernels(folder: Path) -> Path:
    """A copy of the package, since kernels that lie beside it are read whatever NUMBA_CACHE_DIR says."""
    shutil.copytree(CHECKOUT / "thor_stream", folder / "thor_stream", ignore=shutil.ignore_patterns("kernels"))
    return folder


def scored(dataset: Path, linkages: Path) -> dict:
    return json.loads(subprocess.check_output([sys.executable, SHARED / "tools/score.py", dataset, linkages]))


def verdicts(dataset: Path, work: Path) -> dict:
    """What vetting makes of the pure and the impure, and what Rubin's own rule would have allowed."""
    truth = labelled(dataset)
    label = labels_of_orbits(truth, pd.read_csv(work / "linkages.csv", usecols=["orbit_id", "obs_id"]))
    vetted = pd.read_csv(work / "orbits.csv", usecols=["orbit_id", "vetted"], index_col="orbit_id").vetted[label.index]
    allowed = with_pairs_on_three_nights(truth)
    return {
        "pure_vetted": round(vetted[label != ""].mean(), 5),
        "impure_vetted": int(vetted[label == ""].sum()),
        "objects_found": label[label != ""].nunique(),
        "with_pairs_on_3_nights": len(allowed),
        "completeness_pairs_on_3_nights": round(allowed.isin(label).mean(), 5) if len(allowed) else None,
    }


def link(dataset: Path, work: Path, options: list[str], tree: Path | None = None) -> dict:
    cost = timed("link", dataset / "detections.parquet", "--out", work, *options, tree=tree)
    run = json.loads((work / "run.json").read_text())
    stages = {name: round(seconds, 1) for name, seconds in run["seconds"].items()}
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as apart:  # a child's peak memory starts at ours
        marks = scored(dataset, work / "linkages.csv") | apart.submit(verdicts, dataset, work).result()
    return marks | cost | {"stage_seconds": stages, "counts": run["counts"]}


def replay(dataset: Path, work: Path, options: list[str], tarballs: Path | None, tree: Path | None = None) -> dict:
    if tarballs is None:
        tarballs = work / "tarballs"
        subprocess.run([sys.executable, SHARED / "tools/make_tarballs.py", dataset, tarballs], check=True)
    store = work / "store.sqlite"
    cost = timed("replay", tarballs, "--store", store, *options, tree=tree)
    timed("export", "linkages", "--store", store, "--out", work / "linkages.csv")
    with closing(sqlite3.connect(store)) as database:
        nights = [
            json.loads(seconds)["total"] for (seconds,) in database.execute("SELECT seconds FROM runs ORDER BY night")
        ]
    quick = {
        "help_seconds": timed("--help")["wall_seconds"],
        "status_seconds": timed("status", "--store", store)["wall_seconds"],
    }
    return scored(dataset, work / "linkages.csv") | cost | {"night_seconds": [round(s, 1) for s in nights]} | quick


def dbscan_seconds(dataset: Path, seed: int, passes: int = 10) -> float:
    """The mean time of one of the paper's passes, for a circular test orbit at 2.5 au that gathers the whole survey."""
    import numpy as np

    from thor_stream.ingest.tables.load import read_detections
    from thor_stream.linking.pool import Pool
    from thor_stream.linking.search.dbscan import clusters_at
    from thor_stream.linking.search.test_orbits import TEST_ORBIT
    from thor_stream.linking.search.transform import GATHERED, POINT, range_au, transform

    observations = Pool(read_detections(dataset / "detections.parquet").detections, 1).observations
    middle = observations[len(observations) // 2]
    centre = observations["direction"].mean(axis=0)
    centre /= np.linalg.norm(centre)
    position = middle["observer"] + range_au(tuple(middle["observer"]), tuple(centre), 2.5) * centre
    test_orbit = np.zeros(1, TEST_ORBIT)[0]
    test_orbit["epoch"], test_orbit["cell_radius"] = middle["mjd_tdb"], np.pi
    test_orbit["state"] = [*position, *np.cross([0, 0, 0.0172 / 2.5**1.5], position)]
    points, gathered = np.empty(len(observations), POINT), np.zeros(len(observations), GATHERED)
    for name in ("mjd_tdb", "direction", "observer"):
        gathered[name] = observations[name]
    gathered["night"] = observations["night"] - observations["night"].min()
    points = points[: transform(gathered, test_orbit, np.zeros(gathered["night"].max() + 1), np.zeros(1, bool), points)]
    seconds = []
    for vx, vy in np.radians(np.random.default_rng(seed).uniform(-0.1, 0.1, (passes + 1, 2))):
        started = time.perf_counter()
        list(clusters_at(points, vx, vy, np.radians(0.005), 5))
        seconds.append(time.perf_counter() - started)
    return float(np.mean(seconds[1:]))


def ratio(dataset: Path, work: Path, options: list[str], tree: Path | None = None) -> dict:
    """The whole job against the paper's clustering for one test orbit, and two workers against one."""
    two, one = (link(dataset, work / str(workers), [*options, "--workers", str(workers)], tree) for workers in (2, 1))
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as pool:
        one_pass = sum(pool.map(dbscan_seconds, [dataset] * 2, range(2))) / 2
    paper_seconds = one_pass * PAPER_PASSES / 2
    return two | {
        "one_worker_seconds": one["wall_seconds"],
        "two_workers_speedup": round(one["wall_seconds"] / two["wall_seconds"], 2),
        "same_orbits": (work / "1/orbits.csv").read_bytes() == (work / "2/orbits.csv").read_bytes(),
        "dbscan_pass_seconds": round(one_pass, 2),
        "paper_clustering_seconds": round(paper_seconds),
        "times_as_fast": round(paper_seconds / two["wall_seconds"]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", choices=["link", "replay", "ratio"])
    parser.add_argument("datasets", nargs="*", help="folders of ../shared/data, names from sets.py, or paths")
    parser.add_argument("--against-release", type=int, choices=RELEASES, help="run that release too, and compare")
    parser.add_argument("--made-in", type=Path, help="a folder that keeps the sets that must be made")
    parser.add_argument("--warm", action="store_true", help="use the usual cache of kernels, and not an empty one")
    parser.add_argument("--tarballs", type=Path, help="the set's tarballs, if they are already made")
    parser.add_argument("--full-rerun", action="store_true", help="search the whole window every night")
    parser.add_argument("--keep", type=Path, help="a new folder in which to leave the output")
    args, options = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        old = args.against_release and released(args.against_release, scratch / "released")
        if not args.warm:
            os.environ["NUMBA_CACHE_DIR"] = os.environ["XDG_CACHE_HOME"] = str(scratch / "kernels")
        demo = timed("demo", tree=None if args.warm else without_kernels(scratch / "cold"))
        print(json.dumps({"demo": demo}), flush=True)
        timed("compile")
        if args.full_rerun:
            (scratch / "full.toml").write_text("[search]\nincremental = false\n")
            options += ["--config", str(scratch / "full.toml")]
        for name in args.datasets:
            dataset = find(name, args.made_in or scratch).resolve()
            work = (args.keep or scratch).resolve() / f"{dataset.name}-{args.job}"
            work.mkdir(parents=True)
            job = {"link": link, "ratio": ratio, "replay": partial(replay, tarballs=args.tarballs)}[args.job]
            result = job(dataset, work, options)
            if old:
                (work / "released").mkdir()
                result["released"] = job(dataset, work / "released", options, tree=old)
                result["times_as_fast"] = round(result["released"]["cpu_seconds"] / result["cpu_seconds"], 2)
            print(json.dumps({"set": name} | result), flush=True)


if __name__ == "__main__":
    main()
