"""Measures how honest the errors are, and prints one JSON object for each run.

    python benchmarks/errors.py coverage
    python benchmarks/errors.py sites
    python benchmarks/errors.py misstated --cone 10 5 12

`coverage` links the first half of ztf-month, and counts the later detections inside each orbit's 3-sigma ellipse.
`sites` links mpc-month, which states no errors. `misstated` links ztf-window with its errors as they are, 3 times too
large and 3 times too small. `--cone RA DEC RADIUS`, in degrees, keeps a patch of sky.
"""

import argparse
import importlib.util
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import thor_stream
from thor_stream.astro.ephemeris import ephemeris
from thor_stream.astro.frames import directions

SHARED = Path(__file__).resolve().parents[2] / "shared"
HALFWAY_MJD = 59108.0
SHORT_ARC_DAYS = 7
ORBITS_SAMPLED = 1500  # of each length of arc


def read(name: str, cone: list[float] | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A set's detections and labels. A cone keeps each object whole, so that its edge cuts no track."""
    detections, labels = (
        pd.read_parquet(SHARED / "data" / name / f"{part}.parquet") for part in ("detections", "labels")
    )
    if cone:
        inside = directions(detections.ra_deg, detections.dec_deg) @ directions(*cone[:2]) > np.cos(np.radians(cone[2]))
        kept = inside | ((labels.label != "") & labels.label.isin(labels.label[inside]))
        detections, labels = detections[kept].reset_index(drop=True), labels[kept].reset_index(drop=True)
    return detections, labels


def scored(detections: pd.DataFrame, labels: pd.DataFrame, linked: thor_stream.Linked) -> dict:
    """The shared scorer's figures, the false orbits that pass vetting, and what was learned."""
    spec = importlib.util.spec_from_file_location("score", SHARED / "tools/score.py")
    scorer = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(scorer)
    vetted = linked.linkages[linked.linkages.orbit_id.isin(linked.orbits.orbit_id[linked.orbits.vetted])]
    with tempfile.TemporaryDirectory() as folder:
        detections.to_parquet(Path(folder) / "detections.parquet")
        labels.to_parquet(Path(folder) / "labels.parquet")
        every, passing = (scorer.score(Path(folder), linkages) for linkages in (linked.linkages, vetted))
    return every | {
        "false_vetted": passing["false"],
        "twins": int(linked.orbits.same_object_as.notna().sum()),
        "learned": [round(figure, 2) for figure in max(linked.site_errors, key=lambda site: site.detections).model],
        "learning_share": round(linked.seconds["errors"] / sum(linked.seconds.values()), 3),
        "median_reduced_chi2": round(linked.orbits.reduced_chi2.median(), 2),
    }


def sigmas_off(orbit: pd.DataFrame, later: pd.DataFrame) -> np.ndarray:
    """How far each detection is from the ephemeris, by the orbit's ellipse and the detection's stated error."""
    predicted = ephemeris(orbit, "I41", later.mjd_utc.to_numpy())
    east = ((later.ra_deg.to_numpy() - predicted.ra_deg + 180) % 360 - 180) * np.cos(np.radians(predicted.dec_deg))
    north, angle = later.dec_deg.to_numpy() - predicted.dec_deg, np.radians(predicted.position_angle_deg)
    major = (east * np.sin(angle) + north * np.cos(angle)) / np.hypot(
        predicted.sigma_major_arcsec, later.sigma_arcsec.to_numpy()
    )
    minor = (east * np.cos(angle) - north * np.sin(angle)) / np.hypot(
        predicted.sigma_minor_arcsec, later.sigma_arcsec.to_numpy()
    )
    return 3600 * np.hypot(major, minor).to_numpy()


def coverage(cone: list[float] | None, workers: int | None) -> Iterator[dict]:
    detections, labels = read("ztf-month", cone)
    linked = thor_stream.link(detections[detections.mjd_utc < HALFWAY_MJD], workers=workers)
    rows = detections.join(labels)
    names = linked.linkages[["orbit_id", "obs_id"]].merge(rows).groupby("orbit_id").label
    later = rows[(rows.mjd_utc >= HALFWAY_MJD) & (rows.label != "")]
    orbits = linked.orbits.assign(label=linked.orbits.orbit_id.map(names.first()[names.nunique() == 1]))
    orbits, later = orbits[orbits.label.isin(later.label)], later.groupby("label")
    for arcs, chosen in orbits.groupby(np.where(orbits.arc_days < SHORT_ARC_DAYS, "short", "long")):
        chosen = chosen.sample(min(len(chosen), ORBITS_SAMPLED), random_state=0)
        off = np.concatenate(
            [sigmas_off(chosen.iloc[[k]], later.get_group(name)) for k, name in enumerate(chosen.label)]
        )
        within = {f"within_{sigmas}_sigma": round(float(np.mean(off <= sigmas)), 4) for sigmas in (1, 2, 3)}
        yield {"arcs": arcs, "orbits": len(chosen), "later_detections": len(off)} | within


def sites(cone: list[float] | None, workers: int | None) -> Iterator[dict]:
    detections, labels = read("mpc-month", cone)
    yield scored(detections, labels, thor_stream.link(detections, workers=workers))


def misstated(cone: list[float] | None, workers: int | None) -> Iterator[dict]:
    detections, labels = read("ztf-window", cone)
    for factor in (1, 3, 1 / 3):
        linked = thor_stream.link(detections.assign(sigma_arcsec=detections.sigma_arcsec * factor), workers=workers)
        yield {"stated_times": round(factor, 3)} | scored(detections, labels, linked)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    jobs = {job.__name__: job for job in (coverage, sites, misstated)}
    parser.add_argument("job", choices=jobs)
    parser.add_argument("--cone", type=float, nargs=3, metavar=("RA", "DEC", "RADIUS"))
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    for figures in jobs[args.job](args.cone, args.workers):
        print(json.dumps(figures), flush=True)


if __name__ == "__main__":
    main()
