"""For the objects that `link` misses, the significance of their true linkage, beside what scrambled nights give.

    python benchmarks/missed.py lsst-dense
    python benchmarks/missed.py rubin-window --labels near-earth

The labels only pick out the missed objects' detections. Those are then linked alone, with no threshold, but are
weighed against the crowd and the errors of the whole set.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sets import SHARED, find, labelled, labels_of_orbits

from thor_stream.ingest.tables.load import read_detections
from thor_stream.linking.describe import describe_linkages, describe_orbits
from thor_stream.linking.parallel import Threads
from thor_stream.linking.pool import Pool
from thor_stream.linking.results import LinkResult
from thor_stream.linking.run import Run
from thor_stream.linking.search.passes import plan_passes, search_regions
from thor_stream.linking.search.regions import cut_into_regions
from thor_stream.linking.search.scramble import SIGNIFICANCE_STEPS
from thor_stream.linking.settings import LinkSettings
from thor_stream.linking.tracks.arrays import joined
from thor_stream.linking.window import link_window

LENIENT = {"search": {"effort": 1000}, "orbit": {"min_significance": -50}, "attribution": {"min_odds": 1}}


def true_significances(
    detections: pd.DataFrame, result: LinkResult, truth: pd.DataFrame, missed: pd.Index
) -> np.ndarray:
    """Minus infinity for an object whose detections fit no orbit."""
    run = Run(Pool(detections, 1, result.site_errors), LinkSettings(**LENIENT), Threads(1), None)
    ids = run.pool.detections.obs_id
    run.pool.discount(ids.isin(result.linkages.obs_id).to_numpy())
    labels, everything = truth.label[ids].to_numpy(str), np.ones(len(ids), bool)
    passes = [each for each in plan_passes(run.settings, None, 0.0, whole=True) if each.name.startswith("wide")]
    best = []
    for name in missed:
        rows = np.flatnonzero(labels == name)
        index, patches = run.index(rows), cut_into_regions(run.pool.observations, rows, len(rows))
        tracks = joined(found for each in passes for found, _ in search_regions(run, each, index, everything, patches))
        numbers = np.arange(len(tracks.orbits))
        linkages = describe_linkages(run.pool, tracks, numbers, np.full(len(numbers), ""))
        best.append(
            describe_orbits(run.pool, tracks, numbers, linkages).significance.max() if len(numbers) else -np.inf
        )
    return np.array(best)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dataset", help="a folder of ../shared/data, a name from sets.py, or a path")
    parser.add_argument("--made-in", type=Path, default=Path(), help="a folder that keeps the sets that must be made")
    parser.add_argument("--labels", default="", help="count only the objects whose labels start with this")
    args = parser.parse_args()
    dataset = find(args.dataset, args.made_in)
    sys.path.append(str(SHARED / "tools"))
    from score import findable

    truth, detections = labelled(dataset), read_detections(dataset / "detections.parquet").detections
    result = link_window(detections, LinkSettings(search={"measure_false_links": True}))
    known = truth[truth.label != ""].astype({"label": str})
    missed = findable(known).difference(labels_of_orbits(truth, result.linkages))
    missed = missed[missed.str.startswith(args.labels)]
    significance = true_significances(detections, result, truth, missed)
    steps = {
        step: {"missed": int((significance >= step).sum()), "chance": result.counts[f"chance_orbits_from_{step}"]}
        for step in SIGNIFICANCE_STEPS
    }
    print(json.dumps({"missed": len(missed), "no_orbit": int(np.isinf(significance).sum()), "from": steps}))


if __name__ == "__main__":
    main()
