"""Sets a sweep's tables against each other and against the store, before anything is written.

A copy of a stored detection takes its id, and so counts as a duplicate. Different detections under one id all get ids
of their own. A detection that comes with other values than before stops the sweep, since orbits rest on the old ones.
"""

import hashlib
import logging
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from thor_stream.astro.constants import ARCSEC
from thor_stream.errors import InputError
from thor_stream.ingest.tables.ids import CONTENT, made_ids
from thor_stream.service.identity import SAME_DAYS, likeness, sight_lines, warn_of_new_ids, with_made_ids
from thor_stream.service.spool import NightSorter, keys_of
from thor_stream.store.database import Store
from thor_stream.store.detections import last_arrival
from thor_stream.store.stream import ids, sweeps

log = logging.getLogger(__name__)

_NEAR_ARCSEC = 2.0  # The MPC takes two positions of one exposure that are so close for one.
_ROWS_AT_ONCE = 1_000_000  # whose ids are sought in one pass through the archive
_MEASURED = ["sigma_ra_arcsec", "sigma_dec_arcsec", "mag"]


def fingerprint(rows: pd.DataFrame) -> str:
    """Of all that the rows say but their ids, and not of their file, which may be renamed, reordered or extended."""
    said = rows[[name for name in sorted(rows) if name != "obs_id"]]
    return hashlib.sha256(np.sort(pd.util.hash_pandas_object(said, index=False).to_numpy("<u8")).data).hexdigest()


def reconcile(store: Store, sorter: NightSorter, again: bool = False) -> set[int]:
    """Give the sorter's rows their ids, or raise InputError. Returns the nights that the store has already.

    With `again` there are none: every night is to be taken in, since the store may have let its rows expire.
    """
    contested, swept = _contested_among(sorter), set[int]()
    if last_arrival(store):
        swept, taken = _against_store(store, sorter, contested, again)
        contested = np.union1d(contested, taken)
    pending, renamed, example = sorted(sorter.sizes.keys() - swept), 0, None
    stored = sweeps.StoredNights(store, pending)
    for night in pending:
        if not len(contested) and night not in stored.nights:
            continue
        rows = sorter.night(night)
        is_renamed = np.isin(keys_of(rows["obs_id"]), contested)
        if night in stored.nights:
            rows, is_copy = _with_stored_ids(rows, stored.read(night), is_renamed)
            is_renamed &= ~is_copy
        if is_renamed.any():
            renamed, example = renamed + int(is_renamed.sum()), rows["obs_id"][is_renamed].iloc[0]
            rows = with_made_ids(rows, is_renamed)
        sorter.replace(night, rows)
    if renamed:
        warn_of_new_ids(renamed, example)
    return swept


def _contested_among(sorter: NightSorter) -> np.ndarray:
    """The keys of the ids that the tables give to more than one detection."""
    repeated, distinct = sorter.repeated_keys(), []
    for night in sorter.sizes if len(repeated) else ():
        rows = sorter.night(night)
        rows = rows[np.isin(keys_of(rows["obs_id"]), repeated)]
        for order in (["obs_id", "dec_deg", "mjd_utc"], ["obs_id", "mjd_utc", "dec_deg"]):
            rows = rows.sort_values(order)
            later, earlier = rows.iloc[1:], rows.iloc[:-1]
            like, is_same_id = likeness(later, earlier), later["obs_id"].to_numpy() == earlier["obs_id"].to_numpy()
            if (is_altered := is_same_id & like.is_remeasured).any():
                raise InputError(
                    f"The tables give the same detection twice: {_both(later, earlier, is_altered)}. "
                    "Is a corrected table beside its original? Leave one out. Nothing was written."
                )
            rows = rows[np.append(True, ~(is_same_id & like.is_copy))[: len(rows)]]
        distinct.append(keys_of(rows["obs_id"]))
    keys, counts = np.unique(np.concatenate([repeated[:0], *distinct]), return_counts=True)
    return keys[counts > 1]


def _against_store(
    store: Store, sorter: NightSorter, contested: np.ndarray, again: bool
) -> tuple[set[int], np.ndarray]:
    """The nights that were swept before, and the keys of the ids that the store gives to other detections."""
    swept, taken, remeasured = set[int](), [contested[:0]], 0
    for rows in _unswept(store, sorter, swept, again):
        held = ids.holders(store, rows["obs_id"], archived=True, also=_MEASURED).drop_duplicates("obs_id")
        rows = rows[rows["obs_id"].isin(held["obs_id"])]
        held = held.set_index("obs_id", drop=False).loc[rows["obs_id"]]
        like, keys = likeness(rows, held), keys_of(rows["obs_id"])
        _refuse_altered(
            rows, held, like.is_remeasured | (like.is_same_time & ~like.is_copy & ~np.isin(keys, contested))
        )
        taken.append(keys[~like.is_copy])
        agrees = np.isclose(rows[_MEASURED], held[_MEASURED].astype(float), rtol=1e-3, equal_nan=True).all(axis=1)
        remeasured += int((like.is_copy & ~agrees).sum())
    if remeasured:
        log.warning(
            "%s rows are in the store with other errors or magnitudes, and the store keeps its own. To use the new "
            "ones, sweep into a new --store.",
            f"{remeasured:,}",
        )
    return swept, np.concatenate(taken)


def _unswept(store: Store, sorter: NightSorter, swept: set[int], again: bool) -> Iterator[pd.DataFrame]:
    """The rows that need checking, many nights at a time. Nights that the store has are added to `swept`."""
    parts: list[pd.DataFrame] = []
    for night in sorted(sorter.sizes):
        rows = sorter.night(night)
        if not again and (known := sweeps.fingerprints(store, night)):
            if fingerprint(rows) in known:
                swept.add(night)
                continue
            # Stores before version 13 knew a night only by its ids and times, so its rows are still checked.
            digest = hashlib.sha256(repr(rows["obs_id"].tolist()).encode() + rows["mjd_utc"].to_numpy("<f8").tobytes())
            swept.update([night] if digest.hexdigest() in known else [])
        parts.append(rows[["obs_id", *CONTENT, *_MEASURED]])
        if sum(map(len, parts)) >= _ROWS_AT_ONCE:
            yield pd.concat(parts)
            parts = []
    if parts:
        yield pd.concat(parts)


def _with_stored_ids(
    rows: pd.DataFrame, stored: pd.DataFrame, is_renamed: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """Finds rows in the store by their place, since an id that was made from it changes with it."""
    if not len(stored):
        return rows, np.zeros(len(rows), bool)
    nearest = stored.iloc[KDTree(_points(stored)).query(_points(rows))[1]]
    like, obs_ids = likeness(rows, nearest), rows["obs_id"].to_numpy()
    is_near = np.linalg.norm(sight_lines(rows) - sight_lines(nearest), axis=1) <= _NEAR_ARCSEC * ARCSEC
    is_made = is_renamed | (obs_ids == made_ids(rows, as_text=obs_ids.dtype == object))
    # A stored row that the tables still give as it is has a neighbour, and not a correction.
    is_given = nearest["obs_id"].isin(nearest["obs_id"][like.is_copy]).to_numpy()
    _refuse_altered(rows, nearest, like.is_remeasured & is_near & is_made & ~is_given)
    is_adopted = like.is_copy & (is_renamed | ~rows["obs_id"].isin(stored["obs_id"]).to_numpy())
    return rows.assign(obs_id=np.where(is_adopted, nearest["obs_id"].to_numpy(), obs_ids)), like.is_copy


def _points(rows: pd.DataFrame) -> np.ndarray:
    """Time is scaled so that exposures lie apart, and yet a position that was only retimed is nearest to itself."""
    return np.column_stack([sight_lines(rows) / ARCSEC, rows["mjd_utc"].to_numpy(float) / SAME_DAYS * 1e-3])


def _refuse_altered(rows: pd.DataFrame, stored: pd.DataFrame, is_altered: np.ndarray) -> None:
    if is_altered.any():
        raise InputError(
            f"The store has these tables' detections with other positions, times or sites: "
            f"{_both(rows, stored, is_altered)}. Nothing was written. `thor-stream add` replaces positions and refits "
            "their orbits. For a table that was wrong throughout, sweep into a new --store."
        )


def _both(rows: pd.DataFrame, others: pd.DataFrame, chosen: np.ndarray) -> str:
    new, old = (
        "MJD {mjd_utc:.6f} at {ra_deg:.6f}, {dec_deg:+.6f} from {observatory}".format_map(table[chosen].iloc[0])
        for table in (rows, others)
    )
    return f"id {rows['obs_id'][chosen].iloc[0]} is {new}, against {old}"
