"""Writes lines in the columns of the Minor Planet Center's files."""

import numpy as np

from thor_stream.astro.motion.elements import states_to_elements
from thor_stream.astro.motion.propagation import propagate
from thor_stream.columns import STATE_COLUMNS


def mpcorb_line(
    packed, a_au=2.5, e=0.1, i_deg=0.0, node_deg=0.0, peri_deg=0.0, mean_anomaly_deg=0.0, h_mag=15.0, epoch="K205V"
):
    h = "" if h_mag is None else f"{h_mag:.2f}"
    angles = "  ".join(f"{angle:9.5f}" for angle in (mean_anomaly_deg, peri_deg, node_deg, i_deg))
    return f"{packed:7} {h:>5}  0.15 {epoch} {angles}  {e:9.7f} {0.9856077 / a_au**1.5:11.8f} {a_au:11.7f}  0\n"


def comet_line(q_au=1.0, e=0.9):
    angles = "  ".join(["  0.0000"] * 3)
    return f"    CK20K090  2020 05 31.0000 {q_au:9.6f}  {e:8.6f}  {angles}  20200531  10.0  4.0  C/2020 K9 (Test)\n"


def mpcorb_text(orbits):
    """Simulated orbits at the epoch 2020 May 31, numbered by their orbit_id."""
    states = propagate(orbits[list(STATE_COLUMNS)].to_numpy(), orbits.mjd_tdb.to_numpy(), np.array([59000.0]))[:, 0]
    return "".join(
        mpcorb_line(f"{orbit_id:05}", *elements[:5], elements[5] % 360, h_mag=h_mag)
        for orbit_id, elements, h_mag in zip(orbits.orbit_id, states_to_elements(states), orbits.h_mag)
    )
