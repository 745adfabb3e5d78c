"""Prepares detections for the kernels: sight lines, observers, and how crowded and how still each one is."""

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import cKDTree

from thor_stream.astro.constants import ARCSEC, DEGREE
from thor_stream.astro.frames import directions, east_axes, seen_from_moving_frame
from thor_stream.astro.observers import locate_observers
from thor_stream.astro.photometry import v_minus_band
from thor_stream.astro.sites import night_of
from thor_stream.columns import DETECTION_COLUMNS
from thor_stream.fitting.members import SAME_EXPOSURE_DAYS
from thor_stream.fitting.records import OBSERVATION
from thor_stream.linking.settings import SearchSettings

_NEIGHBOURS = 5
_FARTHEST_NEIGHBOUR = 3 * DEGREE
_NEVER_CROWDED_PER_DEG2 = 200
_MAG_EDGES = np.arange(0, 32.01, 0.1)


def in_standard_order(detections: pd.DataFrame) -> pd.DataFrame:
    """Sort by what was observed, so that the order of arrival can change no result."""
    ids = detections["obs_id"]
    keys = [detections[name].to_numpy() for name in ("dec_deg", "ra_deg", "mjd_utc")]
    tie_break = ids.to_numpy() if pd.api.types.is_integer_dtype(ids) else ids.to_numpy(str)
    return detections.iloc[np.lexsort([tie_break, *keys])].reset_index(drop=True)


def _by_site(detections: pd.DataFrame) -> list[tuple[str, np.ndarray]]:
    which, codes = pd.factorize(detections["observatory"])
    return [(str(code), np.flatnonzero(which == number)) for number, code in enumerate(codes)]


def _exposures(detections: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each detection's exposure, as a number, and its night."""
    times = detections["mjd_utc"].to_numpy(float)
    exposure, night, first = np.empty(len(times), np.int64), np.empty(len(times), np.int64), 0
    for code, rows in _by_site(detections):
        distinct, which = np.unique(times[rows], return_inverse=True)
        numbers = first + np.cumsum(np.diff(distinct, prepend=-np.inf) > SAME_EXPOSURE_DAYS)
        exposure[rows], night[rows], first = numbers[which], night_of(distinct, code)[which], numbers[-1]
    return exposure, night


def exposure_density(detections: pd.DataFrame, workers: int = 1) -> np.ndarray:
    """Detections per square degree around each one in its own exposure, from the distance of its fifth neighbour."""
    if detections.empty:
        return np.empty(0)
    exposure, night = _exposures(detections)
    sky = directions(detections["ra_deg"].to_numpy(float), detections["dec_deg"].to_numpy(float))
    points = np.column_stack([sky, 4.0 * exposure])
    tree = cKDTree(points, balanced_tree=False, compact_nodes=False)
    reach, _ = tree.query(points, [_NEIGHBOURS + 1], distance_upper_bound=_FARTHEST_NEIGHBOUR, workers=workers)
    radius_deg = np.clip(reach[:, 0], ARCSEC, _FARTHEST_NEIGHBOUR) / DEGREE
    # Where no two detections share a time there are no neighbours, so a tenth of the night's count sets a floor.
    square = np.floor(sky / DEGREE).astype(np.int64) @ np.array([1, 128, 128**2]) + night * 128**3
    which, _ = pd.factorize(square)
    return np.maximum((_NEIGHBOURS - 1) / (np.pi * radius_deg**2), np.bincount(which)[which] / 10)


def _v_mags(detections: pd.DataFrame) -> np.ndarray:
    which, bands = pd.factorize(detections["band"], use_na_sentinel=False)
    return detections["mag"].to_numpy(float) + v_minus_band(bands)[which]


def mag_frequencies(detections: pd.DataFrame) -> np.ndarray:
    """The share of detections per magnitude, in each bin. The floor keeps a rare brightness from proving much."""
    counts, _ = np.histogram(_v_mags(detections), _MAG_EDGES, range=(0, 32))
    return gaussian_filter1d(counts / max(counts.sum(), 1) / 0.1, 2.0) + 0.02 + 10 / (counts.sum() + 10)


def to_observations(detections: pd.DataFrame, frequencies: np.ndarray) -> np.ndarray:
    """`detections` has DETECTION_COLUMNS and density_per_deg2."""
    observations = np.zeros(len(detections), OBSERVATION)
    times, ra_deg = detections["mjd_utc"].to_numpy(float), detections["ra_deg"].to_numpy(float)
    sky = directions(ra_deg, detections["dec_deg"].to_numpy(float))
    for code, rows in _by_site(detections):
        distinct, which = np.unique(times[rows], return_inverse=True)
        observers = locate_observers(code, distinct)
        observations["mjd_tdb"][rows] = observers.mjd_tdb[which]
        observations["observer"][rows] = observers.states[which, :3]
        observations["night"][rows] = night_of(distinct, code)[which]
        observations["site"][rows] = int.from_bytes(code.encode()[:3])
        sky[rows] = seen_from_moving_frame(sky[rows], observers.sun_velocity[which])
    east = east_axes(ra_deg)
    observations["direction"], observations["east"] = sky, east - np.einsum("ni,ni->n", east, sky)[:, None] * sky
    observations["sigma_east"] = detections["sigma_ra_arcsec"].to_numpy(float) * ARCSEC
    observations["sigma_north"] = detections["sigma_dec_arcsec"].to_numpy(float) * ARCSEC
    observations["log_density"] = np.log(detections["density_per_deg2"].to_numpy(float) / DEGREE**2)
    observations["v_mag"] = v_mag = _v_mags(detections)
    observations["mag_sigma"] = np.nan_to_num(detections["mag_err"].to_numpy(float), nan=0.2)
    observations["mag_frequency"] = np.interp(np.nan_to_num(v_mag), _MAG_EDGES[:-1] + 0.05, frequencies)
    return observations


def find_stationary(observations: np.ndarray, radius_arcsec: float, workers: int) -> np.ndarray:
    """Detections that repeat in place on another night: variable stars and flaws of the template."""
    if radius_arcsec == 0 or len(observations) == 0:
        return np.zeros(len(observations), bool)
    sky, night = np.ascontiguousarray(observations["direction"]), observations["night"]
    tree = cKDTree(sky, balanced_tree=False, compact_nodes=False)
    reach = np.clip(3 * np.median(observations["sigma_east"]), radius_arcsec * ARCSEC, 3 * radius_arcsec * ARCSEC)
    nearest, _ = tree.query(sky, [2], distance_upper_bound=reach, workers=workers)
    rows = np.flatnonzero(np.isfinite(nearest[:, 0]))
    _, neighbours = tree.query(sky[rows], 24, distance_upper_bound=reach, workers=workers)
    found = neighbours < len(sky)
    stationary = np.zeros(len(sky), bool)
    stationary[rows] = (found & (night[np.where(found, neighbours, 0)] != night[rows, None])).any(axis=1)
    return stationary


def find_crowded(detections: pd.DataFrame, settings: SearchSettings) -> np.ndarray:
    """Detections in clumps and ruined exposures. Each exposure has one vote on what is usual, however full it is."""
    density = detections["density_per_deg2"].to_numpy(float)
    usual = pd.Series(density).groupby(_exposures(detections)[0]).median().median()
    return density > min(max(settings.crowded_factor * usual, _NEVER_CROWDED_PER_DEG2), settings.crowded_per_deg2)


class Pool:
    """The detections of one run: the unlinked ones first, then those fetched from orbits and from the archive."""

    def __init__(self, unlinked: pd.DataFrame, workers: int) -> None:
        ordered = in_standard_order(unlinked)
        self.fresh = np.array(ordered["fresh"], bool) if "fresh" in ordered else np.ones(len(ordered), bool)
        self.detections = ordered[list(DETECTION_COLUMNS)].assign(
            density_per_deg2=exposure_density(ordered, workers), linked_by=""
        )
        self.unlinked = len(ordered)
        self._frequencies = mag_frequencies(ordered)
        self.observations = to_observations(self.detections, self._frequencies)

    def add(self, detections: pd.DataFrame) -> np.ndarray:
        """Append detections that have a density and `linked_by`, and return their rows."""
        first, added = len(self.observations), detections[self.detections.columns]
        if len(added):
            self.detections = pd.concat([self.detections, added] if first else [added], ignore_index=True)
            more = to_observations(added, self._frequencies)
            self.observations = np.concatenate([self.observations, more], dtype=OBSERVATION)
            self.fresh = np.concatenate([self.fresh, np.zeros(len(added), bool)])
        return np.arange(first, len(self.observations))

    def mask(self, rows: np.ndarray) -> np.ndarray:
        chosen = np.zeros(len(self.observations), bool)
        chosen[rows] = True
        return chosen
