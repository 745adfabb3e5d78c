"""Finds the linked detections that lie on something that does not move, such as a variable star or a bad pixel."""

import numpy as np
import pandas as pd

from thor_stream.astro.frames import directions
from thor_stream.astro.proximity import close_pairs
from thor_stream.vetting.settings import VettingSettings

_ANOTHER_NIGHT_DAYS = 0.5
_NEIGHBOURS = 32  # enough to see past one night's visits, and it bounds the work in a crowded spot
_PLACES_OF_A_MOVER = 3


def find_stationary(linkages: pd.DataFrame, detections: pd.DataFrame, settings: VettingSettings) -> np.ndarray:
    """Which rows of the linkages lie where something was also seen at another time.

    The witness is an unlinked detection, once the thinning time has passed, or one of the orbit's own on another
    night. Another orbit's is none, since two movers may cross.
    """
    stationary, radius_arcsec = np.zeros(len(linkages), dtype=bool), settings.stationary_radius_arcsec
    if not len(linkages) or not radius_arcsec:
        return stationary
    mjd, orbit_id = linkages["mjd_utc"].to_numpy(), linkages["orbit_id"].to_numpy()
    rows, others = _close_pairs(linkages, linkages, radius_arcsec)
    is_repeat = (orbit_id[rows] == orbit_id[others]) & (abs(mjd[rows] - mjd[others]) > _ANOTHER_NIGHT_DAYS)
    rows, others = rows[is_repeat], others[is_repeat]
    stationary[rows[~np.isin(orbit_id[rows], _movers(linkages, rows[mjd[rows] > mjd[others]]))]] = True

    rows, others = _close_pairs(linkages, detections, radius_arcsec)
    apart_days = np.abs(mjd[rows] - detections["mjd_utc"].to_numpy()[others])
    is_witness = apart_days > settings.separation_minutes / 1440
    is_witness[is_witness] = ~detections["obs_id"].iloc[others[is_witness]].isin(linkages["obs_id"])
    rows, apart_days = rows[is_witness], apart_days[is_witness]
    # Within a night a slow object stays in place, so what is seen there may be the object itself.
    is_itself = (apart_days < _ANOTHER_NIGHT_DAYS) & (_arcsec_per_day(linkages, rows) * apart_days < 2 * radius_arcsec)
    stationary[rows[~is_itself]] = True
    return stationary


def _movers(linkages: pd.DataFrame, repeats: np.ndarray) -> np.ndarray:
    """Those orbits with repeats that were still seen in several places, as a distant object is while it turns round."""
    orbit_id, mjd = linkages["orbit_id"].to_numpy(), linkages["mjd_utc"].to_numpy()
    rows = np.setdiff1d(np.flatnonzero(np.isin(orbit_id, orbit_id[repeats])), repeats)
    rows = rows[np.lexsort((mjd[rows], orbit_id[rows]))]
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (np.diff(mjd[rows]) > _ANOTHER_NIGHT_DAYS) | (orbit_id[rows[1:]] != orbit_id[rows[:-1]])
    orbit_ids, places = np.unique(orbit_id[rows[is_new]], return_counts=True)
    return orbit_ids[places >= _PLACES_OF_A_MOVER]


def _arcsec_per_day(linkages: pd.DataFrame, rows: np.ndarray) -> np.ndarray:
    """The mean rate of each row's orbit, from its first detection to its last."""
    if not len(rows):
        return np.empty(0)
    orbit_id = linkages["orbit_id"].to_numpy()
    own = linkages[np.isin(orbit_id, orbit_id[rows])].sort_values(["orbit_id", "mjd_utc"])
    first, last = own.drop_duplicates("orbit_id"), own.drop_duplicates("orbit_id", keep="last")
    moved_arcsec = 3600 * np.degrees(np.linalg.norm(unit_vectors(last) - unit_vectors(first), axis=1))
    days = np.maximum(last["mjd_utc"].to_numpy() - first["mjd_utc"].to_numpy(), _ANOTHER_NIGHT_DAYS)
    return (moved_arcsec / days)[np.searchsorted(first["orbit_id"].to_numpy(), orbit_id[rows])]


def _close_pairs(these: pd.DataFrame, those: pd.DataFrame, radius_arcsec: float) -> tuple[np.ndarray, np.ndarray]:
    points = unit_vectors(these)
    others = points if these is those else unit_vectors(those)
    return close_pairs(points, others, np.radians(radius_arcsec / 3600), _NEIGHBOURS)


def unit_vectors(table: pd.DataFrame) -> np.ndarray:
    return directions(table["ra_deg"].to_numpy(dtype=float), table["dec_deg"].to_numpy(dtype=float))
