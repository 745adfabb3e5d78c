"""The store that the page's tests share, and ways to put it in trouble."""

import struct

import numpy as np

from tests.stored_leads import store_leads
from tests.truth_store import LAST_NIGHT, commit, run, truth
from thor_stream.astro.ephemeris import ephemeris
from thor_stream.astro.site_errors import ClockOffset, SiteErrors
from thor_stream.columns import DETECTION_COLUMNS
from thor_stream.store import ledger, site_errors, stamps
from thor_stream.store.database import now_iso, open_store
from thor_stream.store.stream import counts, positions

MARKUP = "</script><img src=x onerror=\"document.title='ran'\">"
CANDIDATES = [1, 3, 4, 5, 600]


def make_store(path):
    """Orbit 1 is accepted and has markup in all its text, 2 fails vetting, and 600 has two stamps, 41 arcsec wide.

    Lead L1 is a fast mover of the last night.
    """
    orbits, linkages = truth()
    linkages.loc[linkages["orbit_id"] == 1, "known_name"] = MARKUP
    linkages.loc[0, "band"] = MARKUP
    orbits.loc[1, "significance"] = 2.0
    orbits.loc[5, "orbit_id"], linkages.loc[40:, "orbit_id"] = 600, 600  # in another file of the report's details
    commit(path, orbits, linkages)
    with open_store(path, write=True) as store, store.transaction():
        greys = {int(linkages["obs_id"][row]): bytes([row]) * 41**2 + struct.pack("<f", 41) for row in (41, 47)}
        stamps.add(store, LAST_NIGHT, greys.items())
        counts.add_to_stream(store, MARKUP, "I41", "accepted", "", 48)
        site_errors.write_learned_errors(store, [SiteErrors("I41", False, 3.0, 0.0, 0.5, 0.1, 48)])
        site_errors.write_clock_offsets(store, [ClockOffset("I41", LAST_NIGHT, 60.0, 1.0, 40)])
        store.execute("UPDATE runs SET last_arrival = (SELECT max(arrival) FROM detections)")
        store_leads(store, _fast_mover(linkages), ["fast"] * 3)
    run("accept", 1, "--store", path, "--note", MARKUP)
    return path


def _fast_mover(linkages):
    """Three degrees a day, near opposition."""
    days = np.array([0, 0.02, 0.04])
    rows = linkages[list(DETECTION_COLUMNS)].tail(3).reset_index(drop=True)
    return rows.assign(obs_id=[1, 2, 3], mjd_utc=LAST_NIGHT + 0.3 + days, ra_deg=350 + days, dec_deg=3 * days, mag=19.0)


def follow_up(orbit_id):
    """Two true positions, three nights after the last."""
    orbits = truth()[0]
    seen = ephemeris(orbits[orbits["orbit_id"] == orbit_id], "I41", LAST_NIGHT + np.array([3.3, 3.33]))
    return seen[["mjd_utc", "ra_deg", "dec_deg", "observatory"]].assign(sigma_arcsec=0.2)


def threaten(path, *orbit_ids):
    """Flag orbits as possible impactors, as a run would."""
    with open_store(path, write=True) as store, store.transaction():
        store.executemany(
            "UPDATE evidence SET possible_impact = 1, impact_probability = 0.5, impact_mjd_utc = 59113.5, "
            "sigma_impact_days = 0.01 WHERE orbit_id = ?",
            [[orbit_id] for orbit_id in orbit_ids],
        )


def fail_a_run_and_lose_messages(path):
    with open_store(path, write=True) as store, store.transaction():
        ledger.record_run(store, LAST_NIGHT + 1, now_iso(), {}, error=f"out of memory {MARKUP}")
        positions.add_gaps(store, "ztf-public", [("ztf_20200915", 3, "expired", 100, 250)])
