"""The data sets that are made from those in ../shared, and what their labels say of a result."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

SHARED = Path(__file__).resolve().parents[2] / "shared"


def _read(dataset: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    return pd.read_parquet(dataset / "detections.parquet"), pd.read_parquet(dataset / "labels.parquet")


def _ztf_with_near_earth(out: Path) -> None:
    (ztf, ztf_labels), (near, near_labels) = (_read(SHARED / "data" / name) for name in ("ztf-window", "near-earth"))
    real = near_labels.label != ""
    near = near[real].assign(obs_id=ztf.obs_id.max() + 1 + np.arange(real.sum()))
    labels = [ztf_labels.assign(population="others"), near_labels[real].assign(population="near-earth")]
    out.mkdir(parents=True, exist_ok=True)
    pd.concat([ztf, near], ignore_index=True).to_parquet(out / "detections.parquet")
    pd.concat(labels, ignore_index=True).to_parquet(out / "labels.parquet")


def _rubin(out: Path, options: str = "") -> None:
    command = [sys.executable, SHARED / "tools/make_rubin.py", out, *options.split()]
    subprocess.run(command, check=True, stdout=sys.stderr)


MADE = {
    "ztf-near-earth": _ztf_with_near_earth,
    "rubin-cone": partial(_rubin, options="--cone 345 -7 5"),
    "rubin-window": _rubin,
}


def find(name: str, made_in: Path) -> Path:
    """A folder of ../shared/data, a path, or one of MADE, which is made if it is not yet in the given folder."""
    if name not in MADE:
        return Path(name) if Path(name).is_dir() else SHARED / "data" / name
    if not (made_in / name / "labels.parquet").exists():
        MADE[name](made_in / name)
    return made_in / name


def labelled(dataset: Path) -> pd.DataFrame:
    """Each detection's label, origin and night, by obs_id."""
    rows = pd.read_parquet(dataset / "detections.parquet", columns=["obs_id", "mjd_utc"])
    rows = rows.join(pd.read_parquet(dataset / "labels.parquet", columns=["label", "origin"]).astype("category"))
    return rows.assign(night=np.floor(rows.mjd_utc + 0.17).astype(int)).set_index("obs_id")


def labels_of_orbits(truth: pd.DataFrame, linkages: pd.DataFrame) -> pd.Series:
    """The object of each orbit that has labelled detections; empty where it is impure."""
    members = linkages[["orbit_id", "obs_id"]].join(truth, on="obs_id").query("origin != 'unlabelled'")
    labels = members.groupby("orbit_id").label
    return labels.first().astype(str).where(labels.nunique() == 1, "")


def with_pairs_on_three_nights(truth: pd.DataFrame) -> pd.Index:
    """The objects that Rubin's own rule allows it to find: pairs within 90 minutes, on three nights."""
    rows = truth[truth.label != ""].sort_values("mjd_utc")
    paired = rows[rows.groupby(["label", "night"], observed=True).mjd_utc.diff() <= 90 / 1440]
    nights = paired.groupby("label", observed=True).night.nunique()
    return nights.index[nights >= 3].astype(str)
