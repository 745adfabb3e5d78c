"""Replay a month of real ZTF alerts, with no names in them, against a catalogue whose epoch is 2.5 years earlier.

python benchmarks/catalog_month.py [--tarballs FOLDER] [any option of `thor-stream replay`]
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

from thor_stream.ingest.catalogs.orbit_files import read_catalog

SHARED = Path(__file__).resolve().parents[2] / "shared"
DATA = SHARED / "data" / "ztf-month"
CATALOG = SHARED / "data" / "catalog" / "MPCORB-2018.DAT.gz"


def python(*arguments: object) -> None:
    subprocess.run([sys.executable, *map(str, arguments)], check=True, stdout=sys.stderr)


def judge(linkages: pd.DataFrame, nights: pd.Series) -> dict:
    truth = pd.read_parquet(DATA / "detections.parquet", columns=["obs_id", "mjd_utc"])
    truth = truth.join(pd.read_parquet(DATA / "labels.parquet"))[truth.mjd_utc.astype(int).isin(nights)]
    listed = truth.label.isin(pd.concat(read_catalog(CATALOG, print)).designation)
    named = truth.obs_id.map(linkages[linkages.linked_by == "catalog"].set_index("obs_id").designation)
    return {
        "detections_of_catalog_objects": int(listed.sum()),
        "attributed_rightly": round(float((named == truth.label)[listed].mean()), 5),
        "other_detections": int((~listed).sum()),
        "others_attributed": int(named[~listed].notna().sum()),
        "discoveries_marked": linkages.orbit_id[
            (linkages.linked_by != "catalog") & linkages.designation.notna()
        ].nunique(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tarballs", type=Path, help="made earlier by make_tarballs.py, without --labels")
    parser.add_argument("--nights", type=int, help="only the first nights")
    args, options = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as name:
        store, out, folder = Path(name, "store.sqlite"), Path(name, "linkages.parquet"), args.tarballs
        if folder is None:
            python(SHARED / "tools/make_tarballs.py", DATA, folder := Path(name, "tarballs"))
        tarballs = sorted(folder.glob("*.tar.gz"))[: args.nights]
        start = time.perf_counter()
        python("-m", "thor_stream", "catalog", "import", CATALOG, "--store", store)
        python("-m", "thor_stream", "replay", *tarballs, "--store", store, *options)
        cost = {
            "wall_seconds": round(time.perf_counter() - start, 1),
            "peak_mb": round(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024),
        }
        python("-m", "thor_stream", "export", "linkages", "--store", store, "--out", out)
        dates = pd.to_datetime(pd.Series([path.name[-15:-7] for path in tarballs]))
        print(json.dumps(judge(pd.read_parquet(out), (dates - pd.Timestamp("1858-11-17")).dt.days) | cost))


if __name__ == "__main__":
    main()
