"""Times the reading and writing around `link`, apart from the search, and prints one JSON object for each step.

    python benchmarks/tables.py whole/detections.parquet

It reads the table, writes orbits and linkages in the proportions of a Rubin window, and reads the table again as CSV.
Each step has a process of its own. `added_mb` is how far the step raises that process's peak memory.
"""

import argparse
import json
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from thor_stream.columns import ORBIT_COLUMNS
from thor_stream.ingest.tables.load import read_detections
from thor_stream.output.tables import write_table

LINKED_SHARE, ROWS_PER_ORBIT = 0.76, 14


def peak_mb() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def measured(name: str, step):
    before, started = peak_mb(), time.process_time()
    result = step()
    seconds = round(time.process_time() - started, 1)
    print(json.dumps({"step": name, "cpu_seconds": seconds, "added_mb": peak_mb() - before}), flush=True)
    return result


def read(path: Path) -> pd.DataFrame:
    table = measured(f"read {path.name}", lambda: read_detections(path).detections)
    print(json.dumps({"rows": len(table), "table_mb": int(table.memory_usage(deep=True).sum() >> 20)}), flush=True)
    return table


def read_and_write(path: Path, folder: Path) -> None:
    table, random = read(path), np.random.default_rng(1)
    linked = table.iloc[: int(LINKED_SHARE * len(table))]
    linkages = linked.assign(orbit_id=np.arange(len(linked)) // ROWS_PER_ORBIT, linked_by="pair")
    for name in ("residual_ra_arcsec", "residual_dec_arcsec", "density_per_deg2"):
        linkages[name] = random.normal(size=len(linked))
    orbits = pd.DataFrame({name: random.normal(size=len(linked) // ROWS_PER_ORBIT) for name in ORBIT_COLUMNS})
    measured(f"write {len(orbits):,} orbits", lambda: write_table(orbits, folder / "out.csv"))
    measured(f"write {len(linkages):,} linkage rows", lambda: write_table(linkages, folder / "out.csv"))
    (folder / "out.csv").unlink()
    write_table(table.drop(columns="sigma_assumed"), folder / "detections.csv")


def read_only(path: Path) -> None:
    read(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", type=Path)
    given = parser.parse_args().table
    with tempfile.TemporaryDirectory() as name:
        for step, *arguments in ((read_and_write, given, Path(name)), (read_only, Path(name) / "detections.csv")):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                pool.submit(step, *arguments).result()
