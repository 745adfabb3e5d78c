"""Judge vetting and submissions on finished runs.

    python benchmarks/vetting.py grades ztf-window RESULTS    # a folder from `link`, or a store
    python benchmarks/vetting.py candidates ztf-month STORE   # a replay of tarballs that carry labels

`grades` counts the false linkages that pass vetting, and the share of pure, well-separated ones that do.
`candidates` writes the report and the ADES files, validates those, and says where the candidates come from.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
from lxml import etree, html

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def command(*arguments: object) -> float:
    """Run thor-stream, and return the seconds that it took."""
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "thor_stream", *map(str, arguments)], check=True, stdout=sys.stderr)
    return round(time.perf_counter() - start, 1)


def results_of(source: Path, scratch: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    if source.is_file():
        for kind in ("orbits", "linkages"):
            command("export", kind, "--store", source, "--out", scratch / f"{kind}.csv")
        source = scratch
    return pd.read_csv(source / "orbits.csv"), pd.read_csv(source / "linkages.csv")


def separated(times: pd.Series) -> int:
    """Counted here afresh, so that a fault in vetting's own count would show."""
    kept = []
    for mjd in sorted(times):
        if not kept or mjd - kept[-1] >= 30 / 1440:
            kept.append(mjd)
    return len(kept)


def judged(dataset: str, orbits: pd.DataFrame, linkages: pd.DataFrame) -> pd.DataFrame:
    """Orbits with `truth`: pure, mixed, false or unlabelled, by the rules of the data's own scorer."""
    truth = pd.read_parquet(DATA / dataset / "detections.parquet", columns=["obs_id"])
    members = linkages.merge(truth.join(pd.read_parquet(DATA / dataset / "labels.parquet")), on="obs_id")
    labelled = members[members["origin"] != "unlabelled"]
    votes = labelled[labelled["label"] != ""].groupby(["orbit_id", "label"]).size().groupby("orbit_id").max()
    sizes = labelled.groupby("orbit_id").size()
    share = votes.reindex(sizes.index, fill_value=0) / sizes
    verdicts = share.map(lambda part: "pure" if part == 1 else "mixed" if part >= 0.6 else "false")
    return orbits.assign(
        truth=orbits["orbit_id"].map(verdicts).astype(object).fillna("unlabelled"),
        separated=orbits["orbit_id"].map(members.groupby("orbit_id")["mjd_utc"].agg(separated)),
    )


def grades(dataset: str, source: Path, scratch: Path) -> dict:
    orbits = judged(dataset, *results_of(source, scratch))
    false = orbits[orbits["truth"] == "false"]
    eligible = orbits[(orbits["truth"] == "pure") & (orbits["separated"] >= 5)]
    return {
        "false": len(false),
        "false_vetted": int(false["vetted"].sum()),
        "false_highest_significance": round(false["significance"].max(), 1) if len(false) else None,
        "pure_well_separated": len(eligible),
        "pure_well_separated_vetted": round(eligible["vetted"].mean(), 5) if len(eligible) else None,
        "grades": {truth: own["grade"].value_counts().to_dict() for truth, own in orbits.groupby("truth")},
    }


def validated(path: Path) -> dict:
    if not path.exists():
        return {"observations": 0}
    if path.suffix == ".psv":
        subprocess.run([sys.executable, "-m", "ades.psvtoxml", path, f"{path}.xml"], check=True)
    tree = etree.parse(f"{path}.xml" if path.suffix == ".psv" else path)
    schema = etree.XMLSchema(etree.parse(Path(find_spec("ades").origin).parent / "data/xsd/submit.xsd"))
    names = tree.xpath("//trkSub/text()")
    return {"valid": schema.validate(tree), "observations": len(names), "candidates": len(set(names))}


def candidates(dataset: str, store: Path, scratch: Path) -> dict:
    orbits = judged(dataset, *results_of(store, scratch))
    figures = {"orbits": len(orbits), "report_seconds": command("report", "--store", store, "--out", scratch)}
    table = json.loads(html.parse(scratch / "index.html").getroot().get_element_by_id("data").text)["columns"]
    listed = [orbit_id for orbit_id, tags in zip(table["orbit_id"], table["tags"]) if "candidate" in tags]
    figures["candidates_in_report"] = orbits["truth"][orbits["orbit_id"].isin(listed)].value_counts().to_dict()
    for ending in ("psv", "xml"):
        batch, singles = scratch / f"batch.{ending}", scratch / f"singles.{ending}"
        command(
            "export", "ades", "--store", store, "--out", batch, "--singles-out", singles, "--submitter", "Benchmark"
        )
        figures |= {batch.name: validated(batch), singles.name: validated(singles)}
    return figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measure", choices=["grades", "candidates"])
    parser.add_argument("dataset", help="the name of the data set that was linked")
    parser.add_argument("results", type=Path)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        measure = grades if args.measure == "grades" else candidates
        print(json.dumps(measure(args.dataset, args.results, Path(folder))))
