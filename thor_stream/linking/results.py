"""What linking is given besides the pool, and what it gives back."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import pandas as pd

from thor_stream.astro.site_errors import ClockOffset, SiteErrors
from thor_stream.linking.arcs import ARC

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, the tasks it has done and the tasks it has in all."""


class Archive(Protocol):
    """Unlinked detections of the nights before the window."""

    def nights(self) -> pd.DataFrame:
        """One row for each night and site: night, observatory, first_mjd_utc, last_mjd_utc."""

    def near(self, cones: pd.DataFrame) -> pd.DataFrame:
        """Detections that no orbit holds, each once, in any of the cones: night, ra_deg, dec_deg, radius_deg.

        It may return more than the cones hold. The columns are DETECTION_COLUMNS and density_per_deg2.
        """


@dataclass(frozen=True)
class History:
    """What earlier nights left."""

    orbits: Callable[[np.ndarray | None], Iterable[pd.DataFrame]]
    """The orbits with the given ascending ids, or all that are neither merged nor withdrawn, a part at a time.

    They are in order of id, and have FOLLOWED_COLUMNS and a boolean `dormant`.
    """
    linkages_of: Callable[[np.ndarray], pd.DataFrame]
    """All observations of the given orbits, in any order: LINKAGE_COLUMNS, of which the residuals are not needed."""
    next_orbit_id: int
    archive: Archive | None = None
    site_errors: tuple[SiteErrors, ...] = ()
    """What earlier runs learned."""
    wrong_clocks: tuple[ClockOffset, ...] = ()
    """The site-nights whose times the catalogue shows to be wrong."""
    catalog_scatter_arcsec: dict[str, float] = field(default_factory=dict)
    """By site, how well tonight's detections of catalogue objects fit. The site's errors cannot be much larger."""
    arcs: Callable[[], Iterable[np.ndarray]] = tuple
    """The window's tracklets and short arcs, as earlier runs gave them, a part at a time."""


@dataclass(frozen=True)
class LinkResult:
    orbits: pd.DataFrame
    """New and changed orbits, as ORBIT_COLUMNS. Each is active, even if it was dormant."""
    linkages: pd.DataFrame
    """Every observation of those orbits, as LINKAGE_COLUMNS.

    A detection that a changed, merged or withdrawn orbit held and that is not here is unlinked again.
    """
    merged: dict[int, int] = field(default_factory=dict)
    """Earlier orbit ids that ended in a merger, with their survivors."""
    withdrawn: list[int] = field(default_factory=list)
    dormant: list[int] = field(default_factory=list)
    """Orbits that have become too uncertain to attribute."""
    counts: dict[str, int] = field(default_factory=dict)
    """What each stage did. `set_aside_*` counts what a hard limit cut short, and `skipped_*` unlikely work left out."""
    seconds: dict[str, float] = field(default_factory=dict)
    same_object: dict[int, int] = field(default_factory=dict)
    """Orbits that are one object though no one fit holds them, each with the orbit that stands for it.

    Either may be an earlier orbit that has not changed.
    """
    site_errors: tuple[SiteErrors, ...] = ()
    """What is now known of the sites of this run."""
    arcs: np.ndarray = field(default_factory=lambda: np.empty(0, ARC))
    """The new tracklets and short arcs that no secure orbit holds. Their rows are arrivals: see `arcs.by_row`."""
    prepared: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Of each fresh detection: arrival, coincident and density_per_deg2."""

    @property
    def warnings(self) -> list[str]:
        """Sentences on what is amiss with the input."""
        warnings = [str(site) for site in self.site_errors if site.is_notable]
        if repeats := self.counts.get("repeated_measurements"):
            warnings.append(f"{repeats:,} detections repeat another's time and place under a new id, and are left out.")
        return warnings
