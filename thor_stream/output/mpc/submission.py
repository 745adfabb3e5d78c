"""Chooses what goes to the Minor Planet Center, and accounts for what does not."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from thor_stream.output.candidates import Graded
from thor_stream.vetting.stationary import unit_vectors

_SAME_ARCSEC, _SAME_SECONDS = 0.2, 1.0  # above the rounding of 80-column records


@dataclass(frozen=True)
class Selection:
    rows: pd.DataFrame
    """Linkages with trk_sub, on nights that have two or more positions."""
    singles: pd.DataFrame
    """The same for nights with one position."""
    held_back: list[str]
    """A phrase for each other thing that was left out."""


def select(
    graded: Graded, observatory: str, *, include_unvetted: bool = False, include_sent: bool = False
) -> Selection:
    """The observations to submit from one site.

    The MPC takes each night's tracklet on its own merits, so a candidate's single-position nights are held back
    and its other nights still go.
    """
    orbits = graded.orbits
    known = ~orbits["candidate"] & (orbits["grade"] == "K")
    held = orbits["held"] != ""
    failed = ~orbits["candidate"] & ~known & ~held & (not include_unvetted)
    held_back = [
        f"{counted(count, 'orbit')} {why}"
        for count, why in (
            (known.sum(), "of known objects"),
            *((count, f"as {why} (see `accept`)") for why, count in orbits["held"][held].value_counts().items()),
            (failed.sum(), "that failed vetting (see `accept`, or --include-unvetted)"),
        )
        if count
    ]
    chosen = orbits[~known & ~held & ~failed].set_index("orbit_id")
    rows = graded.linkages[graded.linkages["orbit_id"].isin(chosen.index)]
    rows = rows.assign(trk_sub=rows["orbit_id"].map(chosen["trk_sub"]))
    others = ", ".join(sorted(set(rows["observatory"].unique()) - {observatory}))
    overruled = rows["orbit_id"].isin(chosen.index[~chosen["vetted"]])
    left_out = pd.Series(False, index=rows.index)
    for applies, why in (
        (rows["sent"] & (not include_sent), "already marked as sent (see --include-sent)"),
        (rows["observatory"] != observatory, f"from {others}, not {observatory} (give that site's --consumer file)"),
        (rows["stationary"] & ~overruled, "on stationary sources"),
    ):
        if count := (applies & ~left_out).sum():
            held_back.append(f"{counted(count, 'observation')} {why}")
        left_out |= applies
    rows = rows[~left_out]
    single = rows.groupby(["orbit_id", "night"])["mjd_utc"].transform("nunique") < 2
    return Selection(rows[~single], rows[single], held_back)


def count_identifiable(rows: pd.DataFrame) -> int:
    """How many orbits these tracklets give the three nights and three days that the MPC asks of an identification."""
    orbits = rows.groupby("orbit_id")
    arc_days = orbits["mjd_utc"].max() - orbits["mjd_utc"].min()
    return int(((orbits["night"].nunique() >= 3) & (arc_days >= 3)).sum())


def match_sent(graded: Graded, sent: pd.DataFrame) -> pd.DataFrame:
    """The linkages, with trk_sub, that a submitted file's detections are: by time and place, as not all have ids."""

    def points(table: pd.DataFrame) -> np.ndarray:
        sky = unit_vectors(table) / np.radians(_SAME_ARCSEC / 3600)
        return np.column_stack([sky, table["mjd_utc"].to_numpy(dtype=float) * 86400 / _SAME_SECONDS])

    distances, nearest = cKDTree(points(graded.linkages)).query(points(sent), distance_upper_bound=1.0)
    rows = graded.linkages.iloc[np.unique(nearest[np.isfinite(distances)])]
    return rows.assign(trk_sub=rows["orbit_id"].map(graded.orbits.set_index("orbit_id")["trk_sub"]))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
