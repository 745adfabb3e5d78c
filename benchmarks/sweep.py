"""Sweep two and a half years of real ZTF alerts, and count the orbits of its known asteroids.

python benchmarks/sweep.py [--against-release N] [--store kept.sqlite] [any option of `thor-stream sweep`]
"""

import argparse
import json
import tempfile
from pathlib import Path

import pandas as pd
from linking import RELEASES, released, scored, timed
from sets import SHARED

DATA = SHARED / "data" / "ztf-years"
END_OF_NOVEMBER_2021_MJD = 59549
_TO_COMPILE = ("--from", 59200, "--to", 59290)  # nights enough to attribute, merge and precover


def judge(linkages_file: Path) -> dict:
    truth = pd.read_parquet(DATA / "detections.parquet", columns=["obs_id"]).join(
        pd.read_parquet(DATA / "labels.parquet")
    )
    members = pd.read_csv(linkages_file, usecols=["orbit_id", "obs_id", "mjd_utc"]).merge(truth, on="obs_id")
    known = members[members.label != ""]
    orbits_of = known.groupby("label").orbit_id.nunique()
    unlabelled = members[~members.orbit_id.isin(known.orbit_id)].groupby("orbit_id").mjd_utc
    return scored(DATA, linkages_file) | {
        "known_asteroids": truth.label[truth.label != ""].nunique(),
        "with_exactly_one_orbit": int((orbits_of == 1).sum()),
        "split": orbits_of[orbits_of > 1].to_dict(),
        "unlabelled_orbits_to_november_2021": int((unlabelled.min() < END_OF_NOVEMBER_2021_MJD).sum()),
        "unlabelled_orbits_over_100_days": int((unlabelled.max() - unlabelled.min() > 100).sum()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--store", type=Path, help="keep the store here; it must not exist yet")
    parser.add_argument(
        "--against-release", type=int, choices=RELEASES, help="sweep with that release too, and compare"
    )
    args, options = parser.parse_known_args()
    if args.store and args.store.exists():
        parser.error(f"{args.store} exists, and a resumed sweep would give a false time")
    with tempfile.TemporaryDirectory() as folder:
        store, linkages = args.store or Path(folder, "store.sqlite"), Path(folder, "linkages.csv")
        table = DATA / "detections.parquet"
        timed("compile")
        cost = timed("sweep", table, "--store", store, *options) | {"store_mb": round(store.stat().st_size / 2**20)}
        if args.against_release:
            old = released(args.against_release, Path(folder, "released"))
            timed("sweep", table, "--store", Path(folder, "compiling.sqlite"), *_TO_COMPILE, tree=old)
            cost["released"] = timed("sweep", table, "--store", Path(folder, "old.sqlite"), *options, tree=old)
            cost["times_as_fast"] = round(cost["released"]["cpu_seconds"] / cost["cpu_seconds"], 2)
            cost["times_as_fast_by_the_clock"] = round(cost["released"]["wall_seconds"] / cost["wall_seconds"], 2)
        timed("export", "linkages", "--store", store, "--out", linkages)
        print(json.dumps(judge(linkages) | cost))


if __name__ == "__main__":
    main()
