"""A small survey that the real linker has been through, and follow-up of its objects from their true orbits."""

import shutil
import sqlite3
from contextlib import closing
from functools import cache
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import thor_stream
from tests.commands_in_process import command
from tests.linking_helpers import nights_of, simulate_whole
from thor_stream.simulation.survey import Survey

FIRST, LINKED, LAST = 59100, 59106, 59114
SURVEY = Survey(
    {"main-belt": 8}, nights=range(0, 15, 2), visit_gap_minutes=40, width_deg=20, false_per_deg2=0.02, seed=2
)
_FOLDER = TemporaryDirectory()


@cache
def simulation():
    return simulate_whole(SURVEY)


def detections(first=FIRST, last=LAST):
    table = simulation().detections
    return table[(nights_of(table) >= first) & (nights_of(table) <= last)]


def sweep(path, table, *options):
    table.to_parquet(f"{path}.parquet")
    return command("sweep", f"{path}.parquet", "--store", path, "--workers", 1, "--step", 15, *options)


@cache
def _linked():
    sweep(f"{_FOLDER.name}/s.sqlite", detections(last=LINKED))
    return f"{_FOLDER.name}/s.sqlite"


def linked_store(folder):
    """Four nights, with an orbit of eight detections for each object."""
    return thor_stream.open_store(shutil.copy(_linked(), folder / "s.sqlite"))


def label_of(store, orbit_id):
    return simulation().labels.set_index("obs_id")["label"][store.observations(orbit_id)["obs_id"].iloc[0]]


def true_ids(label, first=FIRST, last=LAST):
    labels = simulation().labels
    return set(labels["obs_id"][labels["label"] == label]) & set(detections(first, last)["obs_id"])


def true_orbit(label):
    return simulation().orbits.query("label == @label").drop(columns=["label", "population"])


def follow_up(label, times, site="H21", **columns):
    """With errors of 0.2 arcsec."""
    seen = thor_stream.ephemeris(true_orbit(label), site, times)
    noise = np.random.default_rng(int(times[0])).normal(0, 0.2 / 3600, (2, len(seen)))
    table = {"mjd_utc": times, "ra_deg": seen["ra_deg"] + noise[0], "dec_deg": seen["dec_deg"] + noise[1]}
    return pd.DataFrame(table).assign(observatory=site, sigma_arcsec=0.2, mag=seen["v_mag"], band="V", **columns)


def members(store):
    return {orbit_id: set(own) for orbit_id, own in store.observations().groupby("orbit_id")["obs_id"]}


def contents(store):
    """All that a change may touch, but for the journal and the order of arrival."""
    queries = [
        f"SELECT * FROM {name}" for name in ("orbits WHERE state IN ('active', 'dormant')", "rulings", "archive")
    ]
    queries += [f"SELECT * FROM {name}" for name in ("provenance", "observer_positions", "reviews", "runs")]
    queries.append("SELECT obs_id, mjd_utc, ra_deg, dec_deg, mag, orbit_id, residual_ra_arcsec FROM detections")
    with closing(sqlite3.connect(store.path)) as connection:
        return [set(connection.execute(query)) for query in queries]
