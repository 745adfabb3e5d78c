"""Link simulated surveys with the default settings: distant populations, other surveys, and hostile nights.

    python benchmarks/simulated.py                    # every case
    python benchmarks/simulated.py 'centaur*' base    # by name or pattern
    python benchmarks/simulated.py --list

Each case runs in a process of its own, after a small warm-up, so that its time and peak memory are its own.
"""

import argparse
import fnmatch
import json
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd

from thor_stream.effort import set_aside
from thor_stream.linking.parallel import Threads
from thor_stream.linking.settings import LinkSettings
from thor_stream.linking.window import link_window
from thor_stream.simulation.score import score
from thor_stream.simulation.survey import Simulation, Survey, simulate

DISTANT = ("trojan", "centaur", "trans-neptunian", "retrograde", "hyperbolic")
# About ZTF's density of unknown alerts.
BASE = Survey(populations={"main-belt": 500}, width_deg=10, false_per_deg2=3, detection_probability=0.85, seed=1)


def distant(population: str, visits: int) -> list[Simulation]:
    """Opposition, both quadratures, and the elongations at which these objects stand still."""
    survey = replace(BASE, populations={population: 60}, visits=visits, width_deg=8, false_per_deg2=5)
    return [
        simulate(replace(survey, elongation_deg=elongation, seed=elongation))
        for elongation in (180, 150, 120, 100, 240, 280)
    ]


def near_earth(visits: int) -> list[Simulation]:
    """From opposition, where they lie outside the Earth's orbit, to where most lie inside it."""
    survey = replace(BASE, populations={"near-earth": 60}, visits=visits, width_deg=30, false_per_deg2=0.5)
    return [simulate(replace(survey, elongation_deg=elongation, seed=elongation)) for elongation in (180, 120, 80)]


def varied(**changes) -> list[Simulation]:
    return [simulate(replace(BASE, **changes))]


def with_false_detections(simulation: Simulation, false: pd.DataFrame) -> list[Simulation]:
    false = false.assign(obs_id=simulation.detections.obs_id.max() + 1 + np.arange(len(false)))
    labels = false[["obs_id"]].assign(label="", population="")
    return [
        Simulation(
            pd.concat([simulation.detections, false], ignore_index=True),
            pd.concat([simulation.labels, labels], ignore_index=True),
            simulation.orbits,
        )
    ]


def ruined_exposure(which: int) -> list[Simulation]:
    """One exposure gains 50,000 false alerts."""
    per_deg2 = 50_000 / BASE.width_deg**2
    false = simulate(replace(BASE, populations={}, false_per_deg2=per_deg2, seed=2)).detections
    return with_false_detections(simulate(BASE), false[false.mjd_utc == false.mjd_utc.unique()[which]])


def crowded_cluster() -> list[Simulation]:
    """Every exposure gains 2,000 false alerts in a square of 12 arcminutes."""
    cluster = replace(BASE, populations={}, width_deg=0.2, false_per_deg2=2000 / 0.2**2, seed=2)
    return with_false_detections(simulate(BASE), simulate(cluster).detections)


CASES: dict[str, Callable[[], list[Simulation]]] = {
    **{
        f"{population}-{cadence}": partial(distant, population, visits)
        for population in DISTANT
        for cadence, visits in (("pairs", 2), ("singles", 1))
    },
    "near-earth-pairs": partial(near_earth, 2),
    "near-earth-singles": partial(near_earth, 1),
    "error-0.02": partial(varied, sigma_arcsec=0.02, sites=("568",)),
    "error-1.0": partial(varied, sigma_arcsec=1.0, sites=("703",)),
    "visits-1": partial(varied, visits=1, sites=("W84",)),
    "visits-20": partial(varied, visits=20, visit_gap_minutes=10, nights=(0, 1, 3, 6), width_deg=6, sites=("W84",)),
    "no-magnitudes": partial(varied, magnitudes=False),
    "three-sites": partial(varied, sites=("F51", "M22", "Q55")),
    "pole": partial(varied, centre_deg=(0.0, 90.0)),
    "base": varied,
    "area-x10": partial(varied, populations={"main-belt": 5000}, width_deg=BASE.width_deg * 10**0.5),
    "density-x10": partial(varied, false_per_deg2=10 * BASE.false_per_deg2),
    "ruined-exposure": partial(ruined_exposure, 7),
    "ruined-last-exposure": partial(ruined_exposure, -1),
    "crowded-cluster": crowded_cluster,
}


def joined(simulations: list[Simulation], linkages: list[pd.DataFrame]) -> tuple[Simulation, pd.DataFrame]:
    """Several fields as one, with ids and labels kept apart."""
    detections, labels, members = [], [], []
    for number, (simulation, linked) in enumerate(zip(simulations, linkages)):
        shift, own = number * 10**9, simulation.labels
        detections.append(simulation.detections.assign(obs_id=own.obs_id + shift))
        labels.append(
            own.assign(obs_id=own.obs_id + shift, label=own.label.where(own.label == "", own.label + f"/{number}"))
        )
        members.append(linked[["orbit_id", "obs_id"]].astype("int64") + shift)
    whole = Simulation(pd.concat(detections, ignore_index=True), pd.concat(labels, ignore_index=True), pd.DataFrame())
    return whole, pd.concat(members, ignore_index=True)


def run(name: str, workers: int | None) -> dict:
    link = partial(link_window, settings=LinkSettings(), runner=Threads(workers))
    link(simulate(Survey(populations={"main-belt": 10}, width_deg=2)).detections)
    simulations = CASES[name]()
    start = time.perf_counter()
    results = [link(simulation.detections) for simulation in simulations]
    seconds = time.perf_counter() - start
    whole, linkages = joined(simulations, [result.linkages for result in results])
    counts = pd.DataFrame([result.counts for result in results]).sum()
    report = {
        "detections": len(whole.detections),
        "false_share": round(float((whole.labels.label == "").mean()), 3),
        **score(whole, linkages),
        "wall_seconds": round(seconds, 2),
        "peak_mb": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024),
        "set_aside": set_aside(counts.astype(int).to_dict()),
    }
    if len(simulations) > 1:
        report["completeness_by_field"] = [
            score(simulation, result.linkages)["completeness"] for simulation, result in zip(simulations, results)
        ]
    return report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=["*"], help="names or patterns")
    parser.add_argument("--list", action="store_true", help="print the names of the cases")
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    if args.list:
        print("\n".join(CASES))
        return
    for pattern in args.cases:
        if not fnmatch.filter(CASES, pattern):
            parser.error(f"no case matches {pattern!r}; see --list")
    reports = {}
    with ProcessPoolExecutor(1, mp_context=get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in CASES:
            if any(fnmatch.fnmatch(name, pattern) for pattern in args.cases):
                reports[name] = report = pool.submit(run, name, args.workers).result()
                keys = ("findable", "completeness", "purity", "duplicates", "recall", "wall_seconds", "peak_mb")
                print(f"{name:24}", *(f"{key}={report[key]}" for key in keys), file=sys.stderr)
    print(json.dumps(reports))


if __name__ == "__main__":
    main()
