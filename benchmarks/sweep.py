"""Sweep two and a half years of real ZTF alerts, and count the orbits of its known asteroids.

python benchmarks/sweep.py [--store kept.sqlite] [any option of `thor-stream sweep`]
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

SHARED = Path(__file__).resolve().parents[2] / "shared"
DATA = SHARED / "data" / "ztf-years"
END_OF_NOVEMBER_2021_MJD = 59549


def thor_stream(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "thor_stream", *map(str, arguments)], check=True, stdout=sys.stderr)


def judge(linkages_file: Path) -> dict:
    scored = subprocess.run(
        [sys.executable, SHARED / "tools/score.py", DATA, linkages_file], check=True, stdout=subprocess.PIPE
    )
    truth = pd.read_parquet(DATA / "detections.parquet", columns=["obs_id"]).join(
        pd.read_parquet(DATA / "labels.parquet")
    )
    members = pd.read_csv(linkages_file, usecols=["orbit_id", "obs_id", "mjd_utc"]).merge(truth, on="obs_id")
    known = members[members.label != ""]
    orbits_of = known.groupby("label").orbit_id.nunique()
    unlabelled = members[~members.orbit_id.isin(known.orbit_id)].groupby("orbit_id").mjd_utc
    return json.loads(scored.stdout) | {
        "known_asteroids": truth.label[truth.label != ""].nunique(),
        "with_exactly_one_orbit": int((orbits_of == 1).sum()),
        "split": orbits_of[orbits_of > 1].to_dict(),
        "unlabelled_orbits_to_november_2021": int((unlabelled.min() < END_OF_NOVEMBER_2021_MJD).sum()),
        "unlabelled_orbits_over_100_days": int((unlabelled.max() - unlabelled.min() > 100).sum()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--store", type=Path, help="keep the store here; it must not exist yet")
    args, options = parser.parse_known_args()
    if args.store and args.store.exists():
        parser.error(f"{args.store} exists, and a resumed sweep would give a false time")
    with tempfile.TemporaryDirectory() as folder:
        store, linkages = args.store or Path(folder, "store.sqlite"), Path(folder, "linkages.csv")
        start = time.perf_counter()
        thor_stream("sweep", DATA / "detections.parquet", "--store", store, *options)
        cost = {
            "wall_seconds": round(time.perf_counter() - start, 1),
            "peak_mb": round(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024),
            "store_mb": round(store.stat().st_size / 2**20),
        }
        thor_stream("export", "linkages", "--store", store, "--out", linkages)
        print(json.dumps(judge(linkages) | cost))


if __name__ == "__main__":
    main()
