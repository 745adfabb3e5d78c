"""For the objects that `link` misses, the significance of their true linkage, beside what scrambled nights give.

    python benchmarks/missed.py lsst-dense

The labels only pick out the missed objects' detections. Those are then linked alone, with no threshold, but are
weighed against the crowd and the errors of the whole set.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from thor_stream.ingest.tables.load import read_detections
from thor_stream.linking.parallel import Threads
from thor_stream.linking.pool import Pool
from thor_stream.linking.run import Run
from thor_stream.linking.search.passes import search
from thor_stream.linking.search.scramble import SIGNIFICANCE_STEPS
from thor_stream.linking.settings import LinkSettings
from thor_stream.linking.tracks.arrays import joined, owners_of
from thor_stream.linking.window import link_window

SHARED = Path(__file__).resolve().parents[2] / "shared"
LENIENT = {"search": {"effort": 1000}, "orbit": {"min_significance": -50}, "attribution": {"min_odds": 1}}


def labelled(dataset: Path) -> pd.DataFrame:
    rows = pd.read_parquet(dataset / "detections.parquet", columns=["obs_id", "mjd_utc"])
    rows = rows.join(pd.read_parquet(dataset / "labels.parquet"))
    return rows.assign(night=np.floor(rows.mjd_utc + 0.17).astype(int)).set_index("obs_id")


def pure_labels(orbit: np.ndarray, label: np.ndarray) -> pd.Series:
    members = pd.Series(label).groupby(orbit)
    return members.first()[members.nunique() == 1]


def true_significances(detections: pd.DataFrame, result, label: pd.Series, missed: pd.Index) -> pd.Series:
    run = Run(Pool(detections, 1, result.site_errors), LinkSettings(**LENIENT), Threads(), None)
    ids = run.pool.detections.obs_id
    labels = label[ids].to_numpy()
    run.pool.discount(ids.isin(result.linkages.obs_id).to_numpy())
    best = {}
    for name, rows in (
        pd.Series(labels)[np.isin(labels, missed)].groupby(labels[np.isin(labels, missed)]).groups.items()
    ):
        tracks = search(run, joined([]), run.index(rows.to_numpy()), None)
        best[name] = tracks.orbits["significance"][np.unique(owners_of(tracks))].max(initial=-np.inf)
    return pd.Series(best)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dataset", help="a folder of ../shared/data, or a path")
    dataset = SHARED / "data" / parser.parse_args().dataset
    sys.path.append(str(SHARED / "tools"))
    from score import findable

    truth, detections = labelled(dataset), read_detections(dataset / "detections.parquet").detections
    result = link_window(detections, LinkSettings(search={"measure_false_links": True}))
    found = pure_labels(result.linkages.orbit_id.to_numpy(), truth.label[result.linkages.obs_id].to_numpy())
    missed = findable(truth[truth.label != ""]).difference(found)
    significance = true_significances(detections, result, truth.label, missed)
    steps = {
        step: {"missed": int((significance >= step).sum()), "chance": result.counts[f"chance_orbits_from_{step}"]}
        for step in SIGNIFICANCE_STEPS
    }
    print(
        json.dumps({"missed": len(missed), "no_orbit": int(np.isinf(significance).sum()), "from_significance": steps})
    )


if __name__ == "__main__":
    main()
