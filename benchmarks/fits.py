"""Fits the real arcs of ztf-years' known asteroids, and compares them with the MPC's and JPL's orbits of 2018.

python benchmarks/fits.py DATA

DATA is ../shared/data. The comparison is on the sky, a year after the last detection, and in semi-major axis.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
import pandas as pd

import thor_stream
from thor_stream.astro.constants import ARCSEC
from thor_stream.astro.frames import directions
from thor_stream.astro.motion.elements import states_to_elements
from thor_stream.astro.motion.propagation import propagate
from thor_stream.columns import STATE_COLUMNS
from thor_stream.ingest.catalogs.orbit_files import read_orbits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    labels = pd.read_parquet(data / "ztf-years/labels.parquet")["label"]
    table = pd.read_parquet(data / "ztf-years/detections.parquet").assign(name=labels)[labels != ""]
    started = time.process_time()
    fitted = thor_stream.fit(table)
    figures = {
        "names": table["name"].nunique(),
        "fitted": len(fitted.orbits),
        "cpu_seconds": time.process_time() - started,
    }
    published = read_orbits(data / "catalog/MPCORB-2018.DAT.gz").set_index("designation")
    ours = fitted.orbits[fitted.orbits["orbit_id"].isin(published.index)]
    theirs = published.loc[ours["orbit_id"]].reset_index()
    places = [thor_stream.ephemeris(orbits, "500", table["mjd_utc"].max() + 365) for orbits in (ours, theirs)]
    apart = np.linalg.norm(np.subtract(*(directions(each["ra_deg"], each["dec_deg"]) for each in places)), axis=1)
    states = propagate(theirs[list(STATE_COLUMNS)], theirs["mjd_tdb"], ours[["mjd_tdb"]].to_numpy())[:, 0]
    a_apart = np.abs(states_to_elements(states)[:, 0] - ours["a_au"].to_numpy())
    figures |= {"compared": len(ours), "outlier_share": fitted.linkages["outlier"].mean()}
    for name, values in (("arcsec", apart / ARCSEC), ("a_au", a_apart)):
        figures |= {f"median_{name}": np.median(values), f"largest_{name}": values.max()}
    print(json.dumps({name: float(f"{value:.3g}") for name, value in figures.items()}))


if __name__ == "__main__":
    main()
