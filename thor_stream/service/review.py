"""What each nightly run notes for vetting and the self-audit, while the pool that shows it still exists."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from thor_stream.linking.results import LinkResult
from thor_stream.linking.tracks.named import semi_major_axes
from thor_stream.store import audit, catalog, evidence, orbits, review
from thor_stream.store.database import Store
from thor_stream.vetting.evidence import Neighbours, gather_among
from thor_stream.vetting.settings import VettingSettings
from thor_stream.vetting.stationary import find_stationary

_NEIGHBOURS_DAYS = 8.0  # a leader is the brighter of two, so it is seen about as often as its follower
_MOST_CAUGHT_UP = 200_000  # orbits without evidence that one run measures, which bounds its memory
_ALL_MEASURED = "all_orbits_measured"


@dataclass(frozen=True)
class NightReview:
    night: int
    stationary: list[int | str]
    """Linked detections that lie on a stationary source."""
    findable: dict[str, float]
    """Known objects that have become findable, with their semi-major axes or NaN."""
    changed_orbit_ids: list[int]
    all_measured: bool
    evidence: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=["orbit_id"]))
    """Of the new and changed orbits, and of any that had none."""
    followers: list[tuple[int, str, str]] = field(default_factory=list)
    """Unchanged orbits that prove to be in a crowd."""
    impacts: list[dict[str, Any]] = field(default_factory=list)
    """IMPACT_COLUMNS of the measured orbits that may hit the Earth, and `is_new` unless an earlier run said so."""


def review_night(
    store: Store,
    pool: pd.DataFrame,
    result: LinkResult,
    first_night: int,
    night: int,
    settings: VettingSettings,
    carried: np.ndarray | None = None,
) -> NightReview:
    """Only reads the store. `carried` is the catalogue, if tonight has moved it from where the store has it."""
    stationary = result.linkages["obs_id"][find_stationary(result.linkages, pool, settings)].tolist()
    findable = semi_major_axes(audit.newly_findable(store, first_night, night))
    changed = [*result.orbits["orbit_id"].tolist(), *result.merged, *result.withdrawn]
    table, linkages = result.orbits, result.linkages
    behind = [] if store.get_meta(_ALL_MEASURED) else evidence.unmeasured(store, _MOST_CAUGHT_UP)
    all_measured = len(behind) < _MOST_CAUGHT_UP
    if behind := sorted(set(behind) - set(changed)):
        table = _joined(table, orbits.read_orbits(store, behind))
        linkages = _joined(linkages, orbits.read_linkages(store, behind))
    if not len(table):
        return NightReview(night, stationary, findable, changed, all_measured)

    linkages = linkages.assign(stationary=linkages["obs_id"].isin([*stationary, *review.stationary_ids(store)]))
    neighbours = Neighbours(
        evidence.seen_since(store, night - _NEIGHBOURS_DAYS, but_for=changed),
        catalog.read_carried(store) if carried is None else carried,
        partial(catalog.designations_of, store),
    )
    measured, followers = gather_among(table, linkages, settings, neighbours)
    impacts = _impacts(store, measured)
    return NightReview(night, stationary, findable, changed, all_measured, measured, followers, impacts)


def save_night_review(store: Store, noted: NightReview) -> None:
    """Call it after the night's orbits have been written, each with its evidence and its stationary detections."""
    evidence.write(store, noted.evidence[~noted.evidence["orbit_id"].isin(noted.changed_orbit_ids)])
    evidence.note_followers(store, noted.followers)
    store.set_meta(_ALL_MEASURED, noted.all_measured)
    audit.add_findable(store, noted.findable, noted.night)
    audit.refresh(store, noted.changed_orbit_ids)


def _joined(tonight: pd.DataFrame, stored: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([tonight, stored], join="inner", ignore_index=True) if len(tonight) else stored


def _impacts(store: Store, measured: pd.DataFrame) -> list[dict[str, Any]]:
    if not measured["possible_impact"].any():
        return []
    earlier = [row["orbit_id"] for row in evidence.possible_impacts(store)]
    rows = measured.loc[measured["possible_impact"], list(evidence.IMPACT_COLUMNS)]
    return rows.assign(is_new=~rows["orbit_id"].isin(earlier)).to_dict("records")
