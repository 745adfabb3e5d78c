"""Tells a copy of a detection from a new measurement of it, and both from another detection that has its id."""

import logging
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.constants import ARCSEC, DAY_S
from thor_stream.astro.frames import directions
from thor_stream.ingest.tables.ids import CONTENT, made_ids
from thor_stream.store.database import Store
from thor_stream.store.stream import ids

log = logging.getLogger(__name__)

# What rounding to five decimals of a day and of a degree can change.
SAME_DAYS, SAME_ARCSEC = 0.5 / DAY_S, 0.03
_REMEASURED_ARCSEC = 10.0  # less than the gap between two detectors, whose files may each count their rows from 1
_RETIMED_DAYS, _UNMOVED_ARCSEC = 1.0, 1e-4  # A wrong time zone or half an exposure leaves the position as it was.


class Likeness(NamedTuple):
    is_copy: np.ndarray
    is_remeasured: np.ndarray
    """The same detection, with another position, time or site."""
    is_same_time: np.ndarray


def likeness(rows: pd.DataFrame, others: pd.DataFrame) -> Likeness:
    """Row by row, of two tables that have the CONTENT columns."""
    days = abs(rows["mjd_utc"].to_numpy(float) - others["mjd_utc"].to_numpy(float))
    arcsec = np.linalg.norm(sight_lines(rows) - sight_lines(others), axis=1) / ARCSEC
    is_same_site = rows["observatory"].to_numpy(object) == others["observatory"].to_numpy(object)
    is_same_time = days <= SAME_DAYS
    is_copy = is_same_time & is_same_site & (arcsec <= SAME_ARCSEC)
    is_same = (is_same_time & (arcsec <= _REMEASURED_ARCSEC)) | ((days < _RETIMED_DAYS) & (arcsec <= _UNMOVED_ARCSEC))
    return Likeness(is_copy, is_same & ~is_copy, is_same_time)


def sight_lines(rows: pd.DataFrame) -> np.ndarray:
    return directions(rows["ra_deg"].to_numpy(float), rows["dec_deg"].to_numpy(float))


def with_made_ids(rows: pd.DataFrame, chosen: np.ndarray) -> pd.DataFrame:
    """The chosen rows get an id from their content, which is the same at every delivery."""
    obs_ids = rows["obs_id"].to_numpy(copy=True)
    obs_ids[chosen] = made_ids(rows[chosen], as_text=obs_ids.dtype == object)
    return rows.assign(obs_id=obs_ids)


def kept_apart(store: Store, rows: pd.DataFrame) -> pd.DataFrame:
    """Give another id to each row whose own belongs to a different detection, in the store or earlier among them."""
    held = ids.holders(store, rows["obs_id"])
    if not len(held) and rows["obs_id"].is_unique:
        return rows
    own = rows[["obs_id", *CONTENT]]
    first = pd.concat([held, own] if len(held) else [own]).drop_duplicates("obs_id").set_index("obs_id")
    like = likeness(rows, first.loc[rows["obs_id"]])
    if like.is_remeasured.any():
        log.warning(
            "%s detections, such as %s, came again with another position, time or site. They count as duplicates, and "
            "the store keeps the first. `thor-stream add` replaces a position.",
            *(f"{like.is_remeasured.sum():,}", rows["obs_id"][like.is_remeasured].iloc[0]),
        )
    if not (is_other := ~like.is_copy & ~like.is_remeasured).any():
        return rows
    warn_of_new_ids(int(is_other.sum()), rows["obs_id"][is_other].iloc[0])
    return with_made_ids(rows, is_other)


def warn_of_new_ids(rows: int, example: object) -> None:
    log.warning(
        "%s detections share their id, such as %s, with a different detection. All are kept, and these get an id from "
        "their time, position and site.",
        *(f"{rows:,}", example),
    )
