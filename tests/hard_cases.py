"""Reads the hard cases of ../shared, and scores what the commands make of them."""

import numpy as np
import pandas as pd

import thor_stream
from tests.commands_in_process import command


def case_file(shared, name, suffix=".csv"):
    return shared / "data" / "hard-cases" / f"{name}{suffix}"


def linked(file, folder, *options):
    """The orbits and linkages that `link` writes, and what it printed."""
    printed = command("link", file, "--out", folder, *options)
    return pd.read_csv(folder / "orbits.csv"), pd.read_csv(folder / "linkages.csv"), printed


def swept(file, store, *options):
    """The same from `sweep` and `export`."""
    printed = command("sweep", file, "--store", store, *options)
    return exported(store, "orbits"), exported(store, "linkages"), printed


def exported(store, what):
    command("export", what, "--store", store, "--out", store.with_suffix(".csv"))
    return pd.read_csv(store.with_suffix(".csv"))


def labelled(shared, name, linkages):
    truth = pd.read_csv(case_file(shared, name, ".truth.csv"), keep_default_na=False)
    return linkages.merge(truth[["obs_id", "label"]])


def sigmas_from_truth(orbits, members, true_orbits, days=10):
    """How far outside its ellipse each orbit's true position lies, some days after the last detection."""
    when, label = [members.mjd_utc.max() + days], members.groupby("orbit_id").label.first()
    orbits = orbits[orbits.orbit_id.map(label).isin(true_orbits.orbit_id)]
    ours = thor_stream.ephemeris(orbits, "I41", when)
    true = thor_stream.ephemeris(true_orbits, "I41", when).set_index("orbit_id").loc[ours.orbit_id.map(label)]
    east = ((true.ra_deg.to_numpy() - ours.ra_deg + 180) % 360 - 180) * np.cos(np.radians(ours.dec_deg)) * 3600
    north, angle = (true.dec_deg.to_numpy() - ours.dec_deg) * 3600, np.radians(ours.position_angle_deg)
    major, minor = east * np.sin(angle) + north * np.cos(angle), east * np.cos(angle) - north * np.sin(angle)
    return np.hypot(major / ours.sigma_major_arcsec, minor / ours.sigma_minor_arcsec)
