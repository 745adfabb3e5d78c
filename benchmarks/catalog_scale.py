"""A night's preparation and attribution against a catalogue the size of the MPC's.

    python benchmarks/catalog_scale.py [--orbits 1500000] [--alerts 300000] [--days-from-epoch 50]

Three nights are timed, from reading the catalogue to the commit: the first after the import, which integrates every
orbit from its epoch; the next, which is the usual kind; and one a month later, which carries the catalogue on.
Half of each night's alerts are catalogue objects, and half are strewn among them.
"""

import argparse
import json
import resource
import string
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from thor_stream.astro.ephemeris import sky_positions
from thor_stream.astro.motion.elements import keplerian_to_states
from thor_stream.astro.sites import night_end_mjd_utc
from thor_stream.linking.known.attribution import EPOCH_STEP_DAYS, epoch_for
from thor_stream.linking.known.settings import CatalogSettings
from thor_stream.linking.parallel import Threads
from thor_stream.service.catalog_import import import_catalog
from thor_stream.service.known import attribute_known
from thor_stream.store import detections as stored_detections
from thor_stream.store import tiles
from thor_stream.store.catalog import save_known_night
from thor_stream.store.database import own_store

EPOCH_MJD, PACKED_EPOCH = 59000, "K205V"
FIRST_NUMBER = 620_000
DIGITS = string.digits + string.ascii_uppercase + string.ascii_lowercase


def random_elements(count: int, random: np.random.Generator) -> np.ndarray:
    """Rows of a, e, i, node, perihelion and mean anomaly: a main belt, with 2.5% near-Earth orbits."""
    a_au, e = random.uniform(2.1, 3.3, count), np.minimum(random.rayleigh(0.11, count), 0.35)
    near = random.random(count) < 0.025
    a_au[near] = random.uniform(1.3, 2.6, near.sum())
    e[near] = 1 - random.uniform(0.6, 1.29, near.sum()) / a_au[near]
    angles = np.column_stack([random.rayleigh(7, count), random.uniform(0, 360, (count, 3))])
    return np.column_stack([a_au.round(7), e.round(7), angles.round(5)])


def write_mpcorb(elements: np.ndarray, path: Path) -> None:
    with path.open("w") as file:
        for number, (a, e, i, node, peri, anomaly) in enumerate(map(np.ndarray.tolist, elements)):
            packed = "~" + "".join(DIGITS[number // 62**place % 62] for place in (3, 2, 1, 0))
            angles = f"{anomaly:9.5f}  {peri:9.5f}  {node:9.5f}  {i:9.5f}"
            file.write(f"{packed:7} 15.00  0.15 {PACKED_EPOCH} {angles}  {e:9.7f}  0.20000000 {a:11.7f}  0\n")


def observe(elements: np.ndarray, night: int, alerts: int, random: np.random.Generator) -> pd.DataFrame:
    objects = random.choice(len(elements), alerts // 2, replace=False)
    mjd_utc = night_end_mjd_utc(night, "I41") - 0.7 + random.integers(0, 800, len(objects)) / 2000
    ra_deg, dec_deg = sky_positions(keplerian_to_states(*elements[objects].T), EPOCH_MJD, mjd_utc, "I41")
    real = pd.DataFrame({"mjd_utc": mjd_utc, "ra_deg": ra_deg, "dec_deg": dec_deg})
    strewn = real.assign(ra_deg=(ra_deg + random.uniform(1, 5, len(real))) % 360, truth="")
    real[["ra_deg", "dec_deg"]] += random.normal(0, 0.1 / 3600, (len(real), 2))
    rows = pd.concat([real.assign(truth=(objects + FIRST_NUMBER).astype(str)), strewn], ignore_index=True)
    rows["obs_id"] = night * 10**7 + np.arange(len(rows))
    return rows.assign(night=night, observatory="I41", sigma_ra_arcsec=0.1, sigma_dec_arcsec=0.1, band="")


def make_inputs(folder: Path, orbits: int, alerts: int, nights: list[int]) -> None:
    random = np.random.default_rng(0)
    elements = random_elements(orbits, random)
    write_mpcorb(elements, folder / "MPCORB.DAT")
    for night in nights:
        observe(elements, night, alerts, random).to_parquet(folder / f"{night}.parquet")


def peak_mb() -> int:
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def time_import(folder: Path) -> dict:
    start = time.perf_counter()
    with own_store(folder / "store.sqlite", "benchmark") as store:
        summary = import_catalog(store, folder / "MPCORB.DAT", CatalogSettings(), print)
    return {"orbits": summary.objects, "wall_seconds": round(time.perf_counter() - start, 1), "peak_mb": peak_mb()}


def time_night(folder: Path, night: int, workers: int | None) -> dict:
    alerts = pd.read_parquet(folder / f"{night}.parquet")
    with own_store(folder / "store.sqlite", "benchmark") as store:
        with store.transaction():
            stored_detections.add(store, alerts)
        start = time.perf_counter()
        pool = tiles.read_pool(store, night, night).detections
        known = attribute_known(store, pool, CatalogSettings(), Threads(workers))
        save_known_night(store, known)
        seconds = time.perf_counter() - start
    named = alerts.obs_id.map(known.linkages.set_index("obs_id").designation)
    real = alerts.truth != ""
    return {
        "alerts": len(alerts),
        "attributed_rightly": round(float((named == alerts.truth)[real].mean()), 5),
        "others_attributed": round(float(named[~real].notna().mean()), 6),
        "wall_seconds": round(seconds, 1),
        "peak_mb": peak_mb(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--orbits", type=int, default=1_500_000)
    parser.add_argument("--alerts", type=int, default=300_000)
    parser.add_argument("--days-from-epoch", type=int, default=50)
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    first = EPOCH_MJD + args.days_from_epoch
    usual = first + (1 if epoch_for(first + 1.5) == epoch_for(first + 0.5) else -1)
    nights = {"first_night": first, "usual_night": usual, "carrying_night": first + EPOCH_STEP_DAYS}
    processes = ProcessPoolExecutor(1, mp_context=get_context("spawn"), max_tasks_per_child=1)
    with tempfile.TemporaryDirectory() as name, processes:
        folder = Path(name)
        processes.submit(make_inputs, folder, args.orbits, args.alerts, list(nights.values())).result()
        report = {"import": processes.submit(time_import, folder).result()}
        for kind, night in nights.items():
            report[kind] = processes.submit(time_night, folder, night, args.workers).result()
    print(json.dumps(report))


if __name__ == "__main__":
    main()
