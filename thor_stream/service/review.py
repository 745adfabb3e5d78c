"""What each nightly run notes for vetting and the self-audit, while the pool that shows it still exists."""

from dataclasses import dataclass

import pandas as pd

from thor_stream.linking.results import LinkResult
from thor_stream.linking.tracks.named import semi_major_axes
from thor_stream.store import audit, review
from thor_stream.store.database import Store
from thor_stream.vetting.grades import find_stationary
from thor_stream.vetting.settings import VettingSettings


@dataclass(frozen=True)
class NightReview:
    night: int
    stationary: list[int | str]
    """Linked detections that lie on a stationary source."""
    findable: dict[str, float]
    """Known objects that have become findable, with their semi-major axes or NaN."""
    changed_orbit_ids: list[int]


def review_night(
    store: Store, pool: pd.DataFrame, result: LinkResult, first_night: int, night: int, settings: VettingSettings
) -> NightReview:
    """Only reads the store."""
    stationary = result.linkages["obs_id"][find_stationary(result.linkages, pool, settings)]
    named = audit.newly_findable(store, first_night, night)
    changed = [*result.orbits["orbit_id"].tolist(), *result.merged, *result.withdrawn]
    return NightReview(night, stationary.tolist(), semi_major_axes(named), changed)


def save_night_review(store: Store, noted: NightReview) -> None:
    """Belongs in the night's transaction, after its orbits and linkages."""
    review.add_stationary(store, noted.stationary)
    audit.add_findable(store, noted.findable, noted.night)
    audit.refresh(store, noted.changed_orbit_ids)
