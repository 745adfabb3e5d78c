"""Chooses the observations that go to the Minor Planet Center and their names, and accounts for those that do not."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.dates import date_of
from thor_stream.output.candidates import Graded
from thor_stream.output.mpc import holdings, names
from thor_stream.store import standings, submissions
from thor_stream.store.database import Store
from thor_stream.vetting.horizon import ADVICE, is_unobservable

# The words that send a batch to the MPC's own queue for its kind, with the tag of its file's name.
KEYWORDS = {"": "", "NEO CANDIDATE": "neo", "NEOCP": "neocp", "NEW TNO": "tno", "NEW COMET": "comet"}
SINGLE = "alone on its night"
UNACCEPTABLE = "of candidates that the MPC cannot accept as a linkage"

_DISTANT_AU = 6.0  # beyond Jupiter's Trojans. A short arc fixes the distance far better than it does q or a.
_KNOWN = "of known objects (see `accept`, or --include-known)"


class Include(NamedTuple):
    unvetted: bool = False
    sent: bool = False
    known: bool = False


class Batch(NamedTuple):
    keyword: str
    rows: pd.DataFrame
    """Detections with trk_sub and discovery, and perhaps their provenance and `goes_as`, a designation or empty."""

    @property
    def acknowledgement(self) -> str:
        """The MPC sends it back, so it tells this batch from others."""
        last = date_of(int(self.rows["mjd_utc"].max()))
        return f"{self.keyword} thor-stream {self.rows['trk_sub'].iloc[0]}, {len(self.rows)} to {last}".strip()


@dataclass
class Selection:
    """Leads are in it as orbits are, under negative ids."""

    objects: pd.DataFrame
    """Those that may go, by orbit_id: as graded, and with `name`, `goes_as`, `keyword` and `is_new`."""
    rows: pd.DataFrame
    """All of their observations, with holdings. `held` is empty, or says why a row does not go."""
    left_out: dict[int, str]
    """The other orbits, with the reason."""
    sites: list[str]
    """Of all that were considered."""

    def hold(self, applies: "pd.Series | np.ndarray", why: "str | pd.Series") -> None:
        """A row keeps its first reason."""
        self.rows["held"] = self.rows["held"].mask((self.rows["held"] == "") & applies, why)

    def going(self, held: str = "") -> pd.DataFrame:
        """The rows that go, or that only this holds back, with the names and the keyword that they go under."""
        rows = self.rows[self.rows["held"] == held].join(self.objects[["name", "goes_as", "keyword"]], on="orbit_id")
        return rows.assign(trk_sub=rows["name"])

    def phrases(self) -> list[str]:
        counts = [(count, "orbit", why) for why, count in Counter(self.left_out.values()).items()]
        counts += [(count, "observation", why) for why, count in Counter(self.rows["held"].tolist()).items()]
        return [f"{counted(count, noun)} {why}" for count, noun, why in counts if why not in ("", SINGLE)]


def select(store: Store, parts: Iterable[Graded], prefix: str, include: Include) -> Selection:
    """The MPC takes each night's tracklet on its own merits, so a single position is held and other nights still go."""
    objects, kept, left_out, sites = [], [], dict[int, str](), set()
    for graded in parts:
        sites |= set(graded.linkages["observatory"].unique())
        orbits = graded.orbits.set_index("orbit_id")
        reasons = _reasons_to_leave(orbits, include)
        # An object that is designated may be ours to follow up. Its rows show whether it is.
        may_follow = (reasons == _KNOWN) & orbits["designation"].notna() & orbits["sound"]
        may_follow &= orbits["standing"] != "known"
        wanted = orbits.index[(reasons == "") | may_follow]
        rows = holdings.with_holdings(store, graded.linkages[graded.linkages["orbit_id"].isin(wanted)])
        reasons[may_follow & orbits.index.isin(rows["orbit_id"][rows["at_mpc"] != ""])] = ""
        left_out |= reasons[reasons != ""].to_dict()
        objects.append(orbits[reasons == ""])
        kept.append(rows[rows["orbit_id"].isin(objects[-1].index)])
    rows = joined(kept).reset_index(drop=True)
    rows = rows.assign(held=pd.Series("", index=rows.index, dtype=object))
    chosen = Selection(_named(store, joined(objects).copy(), rows, prefix, include.sent), rows, left_out, sorted(sites))
    chosen.hold(is_unobservable(rows), f"made in daylight or below the horizon. {ADVICE} Correct the file")
    chosen.hold((rows["at_mpc"] != holdings.SENT) | (not include.sent), rows["at_mpc"])
    is_vetted = rows["orbit_id"].isin(chosen.objects.index[chosen.objects["sound"]])
    chosen.hold(rows["stationary"] & is_vetted, "on stationary sources")
    repeats = rows[rows["held"] == ""].duplicated(["orbit_id", "observatory", "mjd_utc"])
    chosen.hold(rows.index.isin(repeats.index[repeats]), "of one object at the time of another, which the MPC refuses")
    on_night = (
        (rows["held"] == "").groupby([rows[key] for key in ("orbit_id", "observatory", "night")]).transform("sum")
    )
    chosen.hold(on_night < 2, SINGLE)
    return chosen


def joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([part for part in parts if len(part)] or parts[:1])


def _reasons_to_leave(orbits: pd.DataFrame, include: Include) -> pd.Series:
    is_known = orbits["grade"] == "K"
    reasons = pd.Series("", index=orbits.index, dtype=object)
    reasons[~orbits["sound"] & (not include.unvetted)] = "that failed vetting (see `accept`, or --include-unvetted)"
    reasons[is_known & (not include.known)] = _KNOWN
    reasons[orbits["held"] != ""] = "as " + orbits["held"].astype(object) + " (see `accept`)"
    reasons[orbits["candidate"]] = ""
    reasons[orbits["n_unobservable"] == orbits["n_obs"]] = (
        f"seen in daylight or below the horizon. {ADVICE} Correct the file"
    )
    return reasons


def _named(store: Store, objects: pd.DataFrame, rows: pd.DataFrame, prefix: str, resends: bool) -> pd.DataFrame:
    """A designation if there is one, then a name on the Confirmation Page, and else a trkSub that was never sent."""

    def latest(cells: pd.Series) -> pd.Series:
        return cells[cells != ""].groupby(rows["orbit_id"]).last().reindex(objects.index).fillna("").astype(object)

    designations = [
        objects["designation"],
        latest(rows["mpc_designation"]),
        latest(holdings.given(rows, "permID", "provID")),
    ]
    goes_as = [
        max(filter(names.field_of, found), key=standings.is_numbered, default="") for found in zip(*designations)
    ]
    posted = latest(rows["mpc_name"].where(rows["answer"] == "neocp", ""))
    objects = objects.assign(goes_as=pd.Series(goes_as, index=objects.index, dtype=object))
    is_designated, name = objects["goes_as"] != "", objects["trk_sub"].astype(object)
    is_spent = name.isin(submissions.used_names(store, name)) & ~is_designated & (posted == "") & (not resends)
    taken = set(name)
    for orbit_id in objects.index[is_spent & objects.index.isin(rows["orbit_id"][rows["at_mpc"] == ""])]:
        name[orbit_id] = names.unused_name(store, prefix, name[orbit_id], taken)
        taken.add(name[orbit_id])
    kinds = {
        "NEOCP": (posted != "") & ~is_designated,
        "": is_designated | (objects["grade"] == "K"),
        "NEW COMET": objects["possible_active"],
        "NEW TNO": np.linalg.norm(objects[["x", "y", "z"]].to_numpy(float), axis=1) > _DISTANT_AU,
        "NEO CANDIDATE": objects["possible_near_earth"],
    }
    return objects.assign(
        name=posted.where(kinds["NEOCP"], name),
        keyword=np.select([np.asarray(applies, dtype=bool) for applies in kinds.values()], list(kinds), ""),
        is_new=~objects.index.isin(rows["orbit_id"][rows["at_mpc"] != ""]) & ~kinds[""],
    )


def batches_of(chosen: Selection, held: str = "") -> list[Batch]:
    """One for each kind, the ordinary one first. `held` may be SINGLE.

    An object that the MPC has not had gets one discovery mark: where its file had it, or else on its first observation,
    of a night with two if there is one. Comets get none.
    """
    rows = chosen.going(held)
    order = rows.assign(unmarked=holdings.given(rows, "disc") != "*").sort_values(
        ["unmarked", "mjd_utc"], kind="stable"
    )
    is_new = chosen.objects["is_new"] & (chosen.objects["keyword"] != "NEW COMET")
    if held:
        is_new &= ~is_new.index.isin(chosen.going()["orbit_id"])
    rows = rows.assign(discovery=~order["orbit_id"].duplicated() & rows["orbit_id"].isin(is_new.index[is_new]))
    return [Batch(keyword, own) for keyword in KEYWORDS if len(own := rows[rows["keyword"] == keyword])]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
