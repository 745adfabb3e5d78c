"""Tells which of a table's rows the store has already: as a copy, or as another measurement of the same image."""

import numpy as np
import pandas as pd

from thor_stream.astro.constants import ARCSEC
from thor_stream.astro.frames import directions
from thor_stream.fitting.members import SAME_EXPOSURE_DAYS
from thor_stream.ingest.tables.ids import made_ids
from thor_stream.service.identity import SAME_ARCSEC, SAME_DAYS, sight_lines
from thor_stream.service.refitting import joined
from thor_stream.store import ledger, observations
from thor_stream.store.database import Store

_SAME_IMAGE_ARCSEC = 3.0  # within the seeing
_COARSE_ARCSEC = 0.1  # what rounding to 0.01 s and 0.1 arcsec, as in 80 columns, moves a position by
# A row under a stored id corrects that observation's time, if it is no further off. Two observers may choose one id.
_SAME_ID_DAYS = 0.5


def held_twins(store: Store, rows: pd.DataFrame, members: dict[int | str, pd.DataFrame]) -> pd.DataFrame:
    """The stored observation that each row repeats or replaces, under the row's index, and whether it `is_copy`.

    `members` has the observations of each of the rows' owners. An owner has only one of any exposure.
    """
    cones = rows[["night", "ra_deg", "dec_deg"]].assign(radius_deg=_SAME_IMAGE_ARCSEC / 3600)
    parts = [_in_exposure(rows[rows["orbit_id"] == owner], own, np.inf) for owner, own in members.items()]
    # Of nights after the last run, orbits hold only what was added, which a copy finds under its owner or its id.
    near = observations.near(store, cones, linked=rows["night"].min() <= (ledger.linked_night(store) or 0))
    parts += [_in_exposure(rows, near, _SAME_IMAGE_ARCSEC), _under_id(store, rows)]
    twins = pd.concat([part.astype({"obs_id": object}) for part in parts if len(part)] or parts[:1])
    twins = twins[~twins.index.duplicated()]
    own = rows.loc[twins.index]
    tolerance = np.where(_is_coarse(own) != _is_coarse(twins), _COARSE_ARCSEC, SAME_ARCSEC)
    same_time = (own["mjd_utc"] - twins["mjd_utc"]).abs() <= SAME_DAYS
    return twins.assign(is_copy=(_arcsec(own, twins) <= tolerance) & same_time)


def ids_for(store: Store, rows: pd.DataFrame, twins: pd.DataFrame) -> pd.Series:
    """A row takes its twin's id. One whose own id belongs to another observation gets one from its content."""
    obs_ids = rows["obs_id"].astype(object)
    taken = observations.read(store, obs_ids)
    if any(isinstance(obs_id, str) or abs(obs_id) < 2**40 for obs_id in obs_ids):  # not made from content, then
        taken = joined(taken, observations.read_archived(store, obs_ids))
    is_taken = obs_ids.isin(taken["obs_id"].tolist())
    obs_ids[is_taken] = list(made_ids(rows[is_taken], as_text=False).tolist())
    obs_ids[twins.index] = twins["obs_id"]
    return obs_ids


def are_repeated(rows: pd.DataFrame) -> pd.Series:
    """A mask of the rows whose place a later row takes: under the same id, or of the same owner and exposure."""
    repeated = rows["obs_id"].duplicated(keep="last")
    for _, own in rows.sort_values("mjd_utc").groupby([rows["orbit_id"].map(repr), "observatory"]):
        exposures = (own["mjd_utc"].diff() >= SAME_EXPOSURE_DAYS).cumsum().sort_index()
        repeated[exposures.index] |= exposures.duplicated(keep="last") & own["orbit_id"].notna().sort_index()
    return repeated


def _in_exposure(rows: pd.DataFrame, held: pd.DataFrame, within_arcsec: float) -> pd.DataFrame:
    order = np.argsort(held["mjd_utc"].to_numpy(float))
    times, sites = held["mjd_utc"].to_numpy(float)[order], held["observatory"].to_numpy()
    sky, places = directions(held["ra_deg"], held["dec_deg"]), {}
    for label, mjd, site, towards in zip(
        rows.index, rows["mjd_utc"], rows["observatory"], directions(rows["ra_deg"], rows["dec_deg"])
    ):
        own = order[slice(*np.searchsorted(times, [mjd - SAME_EXPOSURE_DAYS, mjd + SAME_EXPOSURE_DAYS]))]
        own = own[sites[own] == site]
        if len(own) and (arcsec := np.linalg.norm(sky[own] - towards, axis=1) / ARCSEC).min() <= within_arcsec:
            places[label] = own[arcsec.argmin()]
    return held.iloc[list(places.values())].set_axis(pd.Index(list(places), np.int64))


def _under_id(store: Store, rows: pd.DataFrame) -> pd.DataFrame:
    held = observations.read(store, rows["obs_id"])
    places = pd.Index(held["obs_id"], dtype=object).get_indexer(rows["obs_id"].astype(object))
    own = rows[places >= 0]
    other = held.iloc[places[places >= 0]].set_axis(own.index)
    is_same = (own["observatory"] == other["observatory"]) & (_arcsec(own, other) < _SAME_IMAGE_ARCSEC)
    return other[is_same & ((own["mjd_utc"] - other["mjd_utc"]).abs() < _SAME_ID_DAYS)]


def _arcsec(rows: pd.DataFrame, others: pd.DataFrame) -> np.ndarray:
    return np.linalg.norm(sight_lines(rows) - sight_lines(others), axis=1) / ARCSEC


def _is_coarse(rows: pd.DataFrame) -> np.ndarray:
    steps = rows[["ra_deg", "dec_deg"]].to_numpy(float) * [240 * 100, 3600 * 10]
    return (np.abs(steps - steps.round()) < 1e-4).all(axis=1)
