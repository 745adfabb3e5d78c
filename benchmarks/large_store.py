"""Runs a set's last night on a store of two million orbits, and times the commands that read that store.

python benchmarks/large_store.py FOLDER [--orbits 2000000] [--base kept.sqlite]

FOLDER is a set that ../shared/tools/make_rubin.py wrote. Its earlier nights are linked in one run, and simulated orbits
of the year before, each with eight detections, make up the number. The window is a night shorter than the set, so that
the last run has a night to archive. With --base the store is kept, and used again.
"""

import argparse
import json
import shutil
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from linking import timed
from nights import runs_in, swept

SITE, SIGMA_ARCSEC, H_MAG = "X05", 0.06, 19.0
POPULATIONS = {"main-belt": 0.95, "near-earth": 0.02, "trojan": 0.03}
ARCS_DAYS = (4, 8, 12, 20, 30, 60, 90)
DAYS_PER_PART = 3


def nights_of(table: Path) -> list[int]:
    import pandas as pd

    from thor_stream.astro.sites import night_of

    return sorted(set(night_of(pd.read_parquet(table, columns=["mjd_utc"])["mjd_utc"].unique(), SITE).tolist()))


def observed(count: int, last_night: int, arc_days: int, random) -> tuple:
    """Orbits within 60 degrees of opposition, with pairs on four nights and the covariance that those give."""
    import numpy as np
    import pandas as pd

    from thor_stream.astro.constants import ARCSEC
    from thor_stream.astro.ephemeris import astrometric_angles, sight_lines
    from thor_stream.astro.frames import normalized
    from thor_stream.astro.motion.covariance import packed_covariances
    from thor_stream.astro.motion.elements import states_to_elements
    from thor_stream.astro.motion.propagation import propagate_variationals
    from thor_stream.astro.observers import locate_observers
    from thor_stream.columns import COVARIANCE_COLUMNS, ELEMENT_COLUMNS, STATE_COLUMNS
    from thor_stream.simulation.populations import place

    nights = np.repeat(last_night - np.round(np.linspace(arc_days, 0, 4)).astype(int), 2)
    times = nights + np.tile([0.2, 0.223], 4)
    observers, is_long = locate_observers(SITE, times), arc_days > 40
    epoch = observers.mjd_tdb[-1] if is_long else observers.mjd_tdb.mean()
    earth = locate_observers(SITE, epoch).states[0, :3]
    longitude = np.arctan2(earth[1], earth[0]) + np.radians(random.uniform(-60, 60, count))
    sky = normalized(np.column_stack([np.cos(longitude), np.sin(longitude), random.normal(0, 0.2, count)]))
    kinds = np.split(sky, (np.cumsum(list(POPULATIONS.values()))[:-1] * count).astype(int))
    states = np.vstack([place(name, earth, part, random) for name, part in zip(POPULATIONS, kinds)])
    unit_steps = np.concatenate([states[:, None], np.broadcast_to(np.eye(6), (count, 6, 6))], axis=1)
    carried = propagate_variationals(unit_steps, epoch, observers.mjd_tdb, n_body=False)
    lines = sight_lines(carried[:, :, 0].reshape(-1, 6), np.tile(observers.states, (count, 1)))
    across = (lines / np.sum(lines**2, axis=1, keepdims=True)).reshape(count, 8, 1, 3)
    partials = np.cross(carried[:, :, 1:, :3], across).swapaxes(2, 3).reshape(count, 24, 6) / (SIGMA_ARCSEC * ARCSEC)
    unit_steps[:, 1:] = np.linalg.inv(np.linalg.qr(partials, mode="r")).swapaxes(1, 2)
    columns = [*STATE_COLUMNS, *ELEMENT_COLUMNS, *COVARIANCE_COLUMNS]
    orbits = pd.DataFrame(
        np.hstack([states, states_to_elements(states), packed_covariances(unit_steps)]), columns=columns
    )
    orbits = orbits.assign(mjd_tdb=epoch, h_mag=H_MAG, mag_scatter=0.1, n_obs=8, n_nights=4, arc_days=np.ptp(times))
    orbits = orbits.assign(first_mjd_utc=times[0], last_mjd_utc=times[-1], reduced_chi2=1.0, rms_arcsec=SIGMA_ARCSEC)
    orbits = orbits.assign(sigma_a_au=0.01, sigma_e=0.005, sigma_i_deg=0.02, sigma_q_au=0.01, significance=20.0)
    ra_deg, dec_deg = astrometric_angles(lines, np.tile(observers.sun_velocity, (count, 1)))
    linkages = pd.DataFrame({"night": np.tile(nights, count), "mjd_utc": np.tile(times, count), "ra_deg": ra_deg})
    linkages = linkages.assign(dec_deg=dec_deg, sigma_ra_arcsec=SIGMA_ARCSEC, sigma_dec_arcsec=SIGMA_ARCSEC, fresh=0)
    linkages = linkages.assign(observatory=SITE, mag=23 + random.normal(0, 0.1, len(linkages)), mag_err=0.1, band="r")
    linkages = linkages.assign(
        residual_ra_arcsec=0.05, residual_dec_arcsec=-0.05, linked_by="pair", density_per_deg2=99.0
    )
    return orbits.assign(model="n-body" if is_long else "two-body", extra_sigma_arcsec=0.0), linkages


def top_up(path: Path, total: int, first_night: int, last_night: int) -> None:
    import numpy as np

    from thor_stream.linking.settings import AttributionSettings
    from thor_stream.linking.tracks.earlier import to_records
    from thor_stream.linking.tracks.partners import appearances_of
    from thor_stream.store import evidence, orbits
    from thor_stream.store.database import own_store
    from thor_stream.store.dataframes import insert_rows
    from thor_stream.vetting.evidence import gather
    from thor_stream.vetting.settings import VettingSettings

    random, ends = np.random.default_rng(0), range(first_night - 365, first_night, DAYS_PER_PART)
    widest = np.radians(AttributionSettings().max_uncertainty_arcsec / 3600)
    with own_store(path, "benchmark") as store:
        store.execute("PRAGMA synchronous = OFF")
        wanted = np.arange(total - sum(map(len, orbits.live_id_chunks(store)))) + orbits.next_orbit_id(store)
        for number, (night, ids) in enumerate(zip(ends, np.array_split(wanted, len(ends)))):
            table, linkages = observed(len(ids), night, ARCS_DAYS[number % len(ARCS_DAYS)], random)
            table["orbit_id"], linkages["orbit_id"] = ids, np.repeat(ids, 8)
            linkages = linkages.sort_values("mjd_utc", kind="stable").assign(
                obs_id=8 * ids[0] + np.arange(8 * len(ids))
            )
            with store.transaction():
                orbits.write_orbits(store, table, night)
                lost = ~(appearances_of(to_records(table), last_night)["sigmas"][:, 0] < widest)
                orbits.set_state(store, ids[lost], "dormant", night)
                insert_rows(store, "detections", linkages, list(linkages))
                evidence.write(store, gather(table, linkages.sort_values(["orbit_id", "mjd_utc"]), VettingSettings()))


def apart(function, *arguments):
    """In a process of its own, since a child's peak memory starts from that of its parent."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--orbits", type=int, default=2_000_000)
    parser.add_argument("--base", type=Path, help="the store as it is before the last night; made if it is not there")
    args = parser.parse_args()
    table = args.folder / "detections.parquet"
    timed("compile")
    with tempfile.TemporaryDirectory(dir=args.base.parent if args.base else None) as folder:
        work, store, nights = Path(folder), Path(folder, "store.sqlite"), apart(nights_of, table)
        span = nights[-1] - nights[0]
        (work / "window.toml").write_text(f"[window]\nnights = {span}\n")
        config = ("--config", work / "window.toml")
        if args.base and args.base.exists():
            shutil.copy(args.base, store)
        else:
            timed("sweep", table, "--store", store, "--step", span, "--to", nights[-2], *config)
            apart(top_up, store, args.orbits, nights[0], nights[-2])
            if args.base:
                shutil.copy(store, args.base)
        night = swept(table, store, "--from", nights[-1], *config)
        run = runs_in(store)[-1]
        figures = {name: run[name] for name in ("orbits", "pool", "fresh", "orbits_created", "orbits_extended")}
        figures |= {"store_mb": store.stat().st_size >> 20, "night": night, "stage_seconds": run["seconds"]}
        commands = {
            "status": ["status"],
            "show": ["show", run["orbits"] // 2],
            "report": ["report", "--out", work / "report"],
            "export_candidates": ["export", "orbits", "--candidates", "--out", work / "candidates.csv"],
        }
        print(json.dumps(figures | {name: timed(*words, "--store", store) for name, words in commands.items()}))


if __name__ == "__main__":
    main()
