"""The detections of a table of orbits, in the order that the tests need."""

from typing import NamedTuple

import numpy as np
import pandas as pd

_RECENT_DAYS, _FEWEST_RECENT_NIGHTS = 15.0, 3


class Members(NamedTuple):
    """By orbit and then by time."""

    linkages: pd.DataFrame
    owner: np.ndarray
    """The row of each one's orbit."""
    mjd_utc: np.ndarray
    night: np.ndarray
    """Rises by one at each new night and each new orbit."""
    n_orbits: int

    def tally(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.bincount(self.owner[chosen], minlength=self.n_orbits)

    def column(self, name: str) -> np.ndarray:
        return self.linkages[name].to_numpy(float) if name in self.linkages else np.full(len(self.owner), np.nan)

    def recent(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each orbit's last two weeks start and stop. They reach further back if they hold too few nights."""
        stops = np.cumsum(self.tally())
        last = stops[self.owner] - 1
        is_recent = self.mjd_utc >= self.mjd_utc[last] - _RECENT_DAYS
        return stops - self.tally(is_recent | (self.night > self.night[last] - _FEWEST_RECENT_NIGHTS)), stops


def members_of(orbits: pd.DataFrame, linkages: pd.DataFrame) -> Members:
    owner = pd.Index(orbits["orbit_id"]).get_indexer(linkages["orbit_id"])
    mjd_utc = linkages["mjd_utc"].to_numpy(float)
    steps = np.diff(owner)
    if (owner < 0).any() or not np.all((steps > 0) | ((steps == 0) & (np.diff(mjd_utc) >= 0))):
        order = np.lexsort((mjd_utc, owner))[np.count_nonzero(owner < 0) :]
        linkages, owner, mjd_utc = linkages.iloc[order], owner[order], mjd_utc[order]
    is_first = np.diff(owner, prepend=-1) > 0
    # Whole days from an orbit's first detection keep each night of a site together.
    days = np.round(mjd_utc - mjd_utc[is_first][np.cumsum(is_first) - 1])
    return Members(linkages, owner, mjd_utc, np.cumsum(is_first | (np.diff(days, prepend=0) != 0)) - 1, len(orbits))


def ranges(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every index of every range, and the range that each is from."""
    sizes = stops - starts
    which = np.repeat(np.arange(len(sizes)), sizes)
    return np.arange(len(which)) + (stops - np.cumsum(sizes))[which], which


def medians(values: np.ndarray, groups: np.ndarray, n_groups: int) -> np.ndarray:
    """NaN for a group that has no value."""
    ranked, sizes = np.append(values[np.lexsort((values, groups))], np.nan), np.bincount(groups, minlength=n_groups)
    starts = np.cumsum(sizes) - sizes
    return np.where(sizes > 0, (ranked[starts + (sizes - 1) // 2] + ranked[starts + sizes // 2]) / 2, np.nan)
