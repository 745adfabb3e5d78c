"""Judge vetting and submissions on finished runs.

    python benchmarks/vetting.py grades ztf-window RESULTS    # a folder from `link`, or a store
    python benchmarks/vetting.py candidates ztf-month STORE   # a replay of tarballs that carry labels
    python benchmarks/vetting.py cost ztf-window RESULTS
    python benchmarks/vetting.py impacts

A data set is a name under ../shared/data, or a folder's full path.
`grades` counts the false linkages that pass vetting, and the share of pure, well-separated ones that do.
`candidates` writes the report and the ADES files, validates those, and says where the candidates come from.
`cost` times vetting and close approaches, apart from the search for stationary sources, which is by detection.
`impacts` links simulated objects that hit the Earth, or miss it by 30,000 to 400,000 km, some days after an 8-day arc.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from lxml import etree, html

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
FLAGS = ("possible_impact", "possible_artificial", "possible_active", "too_bright")
DAYS_TO_IMPACT, HITS, MISSES = (8, 15, 30, 60, 120, 400), 8, 4  # of each kind at each time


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
        "followers": orbits["truth"][orbits["follows"].notna()].value_counts().to_dict(),
        "flagged": {flag: int(orbits[flag].sum()) for flag in FLAGS},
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


def cost(_: str, source: Path, scratch: Path) -> dict:
    from thor_stream.vetting.grades import vet

    orbits, linkages = results_of(source, scratch)
    vet(orbits[:1000], linkages)  # loads the kernels and the planets
    figures = {}
    for kind, own in (("ordinary", orbits[~orbits["possible_near_earth"]]), ("all", orbits)):
        members, start = linkages[linkages["orbit_id"].isin(own["orbit_id"])], time.process_time()
        vet(own, members)
        figures[kind] = {"orbits": len(own), "cpu_microseconds": round((time.process_time() - start) / len(own) * 1e6)}
    return figures


def impacts() -> dict:
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    import thor_stream
    from tests.orbit_tables import EPOCH, VISITS, linkages_of, orbits_of, passing_earth

    random, states = np.random.default_rng(3), []
    truth = pd.DataFrame(
        [(days, k < HITS) for days in DAYS_TO_IMPACT for k in range(HITS + MISSES)], columns=["days", "hits"]
    )
    while len(states) < len(truth):
        days, hits = truth.iloc[len(states)]
        ahead, aside, _ = np.linalg.qr(random.normal(size=(3, 3)))[0].T * random.choice([-1, 1])
        slant = random.uniform(0.1, 1.1)
        place_km = 6400 * (np.sin(slant) * aside - np.cos(slant) * ahead) if hits else random.uniform(3e4, 4e5) * aside
        state = passing_earth(days, place_km, ahead * (random.uniform(12.5, 20) if hits else random.uniform(5, 15)))
        seen = thor_stream.ephemeris(orbits_of(state), "I41", [EPOCH]).iloc[0]
        if seen["elongation_deg"] > 110 and seen["dec_deg"] > -20 and seen["distance_au"] < 1.2:
            states.append(state[0])
    table = linkages_of(orbits_of(np.array(states)))[["obs_id", "mjd_utc", "ra_deg", "dec_deg", "observatory"]]
    linked = thor_stream.link(table.assign(sigma_arcsec=0.1))
    flagged = linked.linkages["orbit_id"].isin(linked.orbits["orbit_id"][linked.orbits["possible_impact"]])
    for name, obs_ids in (("linked", linked.linkages["obs_id"]), ("flagged", linked.linkages["obs_id"][flagged])):
        truth[name] = truth.index.isin(obs_ids // len(VISITS))
    return {
        "hits" if hits else "misses": own.groupby("days")[["linked", "flagged"]].sum().to_dict("index")
        for hits, own in truth.groupby("hits")
    }


if __name__ == "__main__":
    measures = {"grades": grades, "candidates": candidates, "cost": cost}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measure", choices=[*measures, "impacts"])
    parser.add_argument("dataset", nargs="?", help="the data set that was linked")
    parser.add_argument("results", nargs="?", type=Path)
    args = parser.parse_args()
    if args.measure in measures and not args.results:
        parser.error(f"{args.measure} needs a data set and its results")
    with tempfile.TemporaryDirectory() as folder:
        print(
            json.dumps(measures[args.measure](args.dataset, args.results, Path(folder)) if args.results else impacts())
        )
