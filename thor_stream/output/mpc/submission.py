"""Chooses what goes to the Minor Planet Center, in which batch, and accounts for what does not."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from thor_stream.astro.dates import date_of
from thor_stream.ingest.ades_header import SiteHeader
from thor_stream.output.candidates import Graded
from thor_stream.output.mpc import rules
from thor_stream.vetting.stationary import unit_vectors

# The words that send a batch to the MPC's own queue for its kind, with the tag of its file's name.
KEYWORDS = {"": "", "NEO CANDIDATE": "neo", "NEW TNO": "tno", "NEW COMET": "comet"}

_DISTANT_AU = 6.0  # beyond Jupiter's Trojans. A short arc fixes the distance far better than it does q or a.
_MOST_DAYS_FOR_THREE_NIGHTS = 15
_SAME_ARCSEC, _SAME_SECONDS = 0.2, 1.0  # above the rounding of 80-column records


class Batch(NamedTuple):
    keyword: str
    rows: pd.DataFrame
    """One or more linkages, with trk_sub and discovery."""

    def by_site(self) -> Iterator[tuple[str, pd.DataFrame]]:
        return ((str(site), rows) for site, rows in self.rows.groupby("observatory"))

    @property
    def acknowledgement(self) -> str:
        """The MPC sends it back, so it tells this batch from others."""
        last = date_of(int(self.rows["mjd_utc"].max()))
        return f"{self.keyword} thor-stream {self.rows['trk_sub'].iloc[0]}, {len(self.rows)} to {last}".strip()


@dataclass
class Selection:
    rows: pd.DataFrame
    """Linkages with trk_sub, keyword, is_new, and `single` for a site's night that has one position."""
    orbits: pd.DataFrame
    """Those that the rows belong to, as graded."""
    sites: list[str]
    """Of all the orbits that were considered."""
    held_back: Counter[tuple[str, str]]
    """What was left out, by its noun and the reason."""

    def hold(self, applies: pd.Series, why: str) -> None:
        self.held_back["observation", why] += int(applies.sum())
        self.rows = self.rows[~applies]

    def phrases(self) -> list[str]:
        return [f"{counted(count, noun)} {why}" for (noun, why), count in self.held_back.items() if count]


def select(parts: Iterable[Graded], *, include_unvetted: bool = False, include_sent: bool = False) -> Selection:
    """The observations to submit.

    The MPC takes each night's tracklet on its own merits, so a candidate's single-position nights are marked
    and its other nights still go.
    """
    kept, orbits, sites = [], [], set()
    held_back: Counter[tuple[str, str]] = Counter()
    for graded in parts:
        sites |= set(graded.linkages["observatory"].unique())
        chosen = _chosen(graded.orbits, include_unvetted, held_back)
        rows = graded.linkages[graded.linkages["orbit_id"].isin(chosen.index)]
        part = Selection(rows.join(chosen, on="orbit_id"), graded.orbits, [], held_back)
        part.hold(part.rows["sent"] & (not include_sent), "already marked as sent (see --include-sent)")
        part.hold(part.rows["stationary"] & part.rows["vetted"], "on stationary sources")
        repeats = part.rows.duplicated(["orbit_id", "observatory", "mjd_utc"])
        part.hold(repeats, "of one object at the time of another, which the MPC refuses")
        kept.append(part.rows)
        orbits.append(graded.orbits[graded.orbits["orbit_id"].isin(part.rows["orbit_id"])])
    rows = _joined(kept)
    single = rows.groupby(["orbit_id", "observatory", "night"])["mjd_utc"].transform("size") < 2
    return Selection(rows.assign(single=single), _joined(orbits), sorted(sites), held_back)


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)


def _chosen(orbits: pd.DataFrame, include_unvetted: bool, held_back: Counter[tuple[str, str]]) -> pd.DataFrame:
    known = ~orbits["candidate"] & (orbits["grade"] == "K")
    held = orbits["held"] != ""
    failed = ~orbits["candidate"] & ~known & ~held & (not include_unvetted)
    held_back["orbit", "of known objects"] += int(known.sum())
    held_back.update(("orbit", f"as {why} (see `accept`)") for why in orbits["held"][held])
    held_back["orbit", "that failed vetting (see `accept`, or --include-unvetted)"] += int(failed.sum())
    orbits = orbits[~known & ~held & ~failed].set_index("orbit_id")
    kinds = {
        "": orbits["grade"] == "K",
        "NEW COMET": orbits["possible_active"],
        "NEW TNO": np.linalg.norm(orbits[["x", "y", "z"]].to_numpy(float), axis=1) > _DISTANT_AU,
        "NEO CANDIDATE": orbits["possible_near_earth"],
    }
    return orbits[["trk_sub", "vetted"]].assign(
        keyword=np.select([np.asarray(applies, dtype=bool) for applies in kinds.values()], list(kinds), ""),
        is_new=(orbits["n_sent"] == 0) & (orbits["grade"] != "K"),
    )


def with_discoveries(rows: pd.DataFrame) -> pd.DataFrame:
    """Marks one observation of each object that the MPC has not had: its first, on a night with two if there is one."""
    first = ~rows.sort_values(["single", "mjd_utc"], kind="stable")["orbit_id"].duplicated()
    return rows.assign(discovery=first & rows["is_new"] & (rows["keyword"] != "NEW COMET"))  # Comets have no asterisk.


def batches_of(rows: pd.DataFrame) -> list[Batch]:
    """One for each kind that the rows hold, the ordinary one first."""
    return [Batch(keyword, own) for keyword in KEYWORDS if len(own := rows[rows["keyword"] == keyword])]


def has_mag(rows: pd.DataFrame) -> pd.Series:
    return rows["mag"].between(-5, 35)


def band_codes(rows: pd.DataFrame, header: SiteHeader, is_obs80: bool) -> list[str]:
    """Each row's band. It is empty where no magnitude can be reported, as the MPC takes none without a band."""
    codes = {band: rules.band_code(band, header, is_obs80) or "" for band in rows["band"].unique()}
    return [codes[band] if reported else "" for band, reported in zip(rows["band"], has_mag(rows))]


def count_identifiable(rows: pd.DataFrame) -> int:
    """The MPC asks of an identification an arc of 3 days, and 4 nights, or 3 that lie within 15 days."""
    orbits = rows.groupby("orbit_id")
    arc_days, nights = orbits["mjd_utc"].max() - orbits["mjd_utc"].min(), orbits["night"].nunique()
    return int(((arc_days >= 3) & ((nights > 3) | ((nights == 3) & (arc_days <= _MOST_DAYS_FOR_THREE_NIGHTS)))).sum())


def match_sent(parts: Iterable[Graded], files: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """For each submitted file, the linkages that it holds, with trk_sub: by time and place, as not all have ids."""

    def points(table: pd.DataFrame) -> np.ndarray:
        sky = unit_vectors(table) / np.radians(_SAME_ARCSEC / 3600)
        return np.column_stack([sky, table["mjd_utc"].to_numpy(dtype=float) * 86400 / _SAME_SECONDS])

    matched: list[list[pd.DataFrame]] = [[] for _ in files]
    for graded in parts:
        tree, names = cKDTree(points(graded.linkages)), graded.orbits.set_index("orbit_id")["trk_sub"]
        for found, sent in zip(matched, files):
            distances, nearest = tree.query(points(sent), distance_upper_bound=1.0)
            rows = graded.linkages.iloc[np.unique(nearest[np.isfinite(distances)])]
            found.append(rows.assign(trk_sub=rows["orbit_id"].map(names)))
    return list(map(_joined, matched))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
