"""Attributes detections to a catalogue of known orbits, and recognises discoveries that are in it.

A catalogue is an array of CATALOG_DTYPE. It is integrated once to an epoch near the window, and carried on from there.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from thor_stream.astro.constants import ARCSEC
from thor_stream.astro.motion.propagation import propagate
from thor_stream.astro.observers import observer_states
from thor_stream.astro.sites import night_of
from thor_stream.astro.time import utc_to_tdb
from thor_stream.linking.known.neighbours import (
    NightView,
    chord,
    close_pairs,
    cones,
    night_view,
    residuals_arcsec,
    rough_states,
)
from thor_stream.linking.known.settings import CatalogSettings
from thor_stream.linking.parallel import Runner

EPOCH_STEP_DAYS = 32
CHUNK_OBJECTS = 25_000
MATCH_COLUMNS = ("row", "object_id", "residual_ra_arcsec", "residual_dec_arcsec")
_GATE_SIGMAS = 4.0
_MAX_SIGMA_ARCSEC = 5.0  # A vaguer position would match any of a large catalogue's objects by chance.
_IDENTIFYING_NIGHTS = 3
_OFFSET_DRIFT = 0.2  # the share by which a poor orbit's offset may change over those nights
_SLOW_REACH = np.radians(0.75)


class _Search(NamedTuple):
    view: NightView
    radius_arcsec: float


def epoch_for(mjd: float) -> float:
    """The epoch to which the catalogue is carried for a night: a fixed grid, so it moves only once a month."""
    return float(np.floor(mjd / EPOCH_STEP_DAYS + 0.5) * EPOCH_STEP_DAYS)


def carry(catalog: np.ndarray, mjd_tdb: float, runner: Runner) -> np.ndarray:
    """The catalogue at another epoch, integrated with the planets. The same array if it is there already."""
    if (catalog["mjd_tdb"] == mjd_tdb).all():
        return catalog
    carried = catalog.copy()
    for chunk, states in zip(_chunks(carried), runner.map(_integrate, mjd_tdb, _chunks(catalog))):
        chunk["state"], chunk["mjd_tdb"] = states, mjd_tdb
    return carried


def match_known(
    catalog: np.ndarray, detections: pd.DataFrame, settings: CatalogSettings, runner: Runner
) -> pd.DataFrame:
    """The detections that are catalogue objects, as MATCH_COLUMNS; `row` is a place in `detections`."""
    pairs = _pairs_by_night(catalog, detections, _widest_gate_arcsec(detections, settings), runner)
    return _best_matches(pairs, catalog, detections, settings)


def identify(catalog: np.ndarray, linkages: pd.DataFrame, settings: CatalogSettings, runner: Runner) -> dict[int, int]:
    """The catalogue object_id of each orbit that is one, by orbit_id.

    A poor catalogue orbit can be an arcminute off, but then by much the same amount from night to night. So the test
    is that the object keeps pace with the orbit's last nights.
    """
    linkages = linkages.assign(night=night_of(linkages.mjd_utc, linkages.observatory)).sort_values("mjd_utc")
    recent = linkages[linkages.groupby("orbit_id").night.rank(method="dense", ascending=False) <= _IDENTIFYING_NIGHTS]
    latest = recent.drop_duplicates("orbit_id", keep="last")
    pairs = _pairs_by_night(catalog, latest, settings.identify_radius_arcsec, runner)
    trials = pd.DataFrame({"orbit_id": latest.orbit_id.to_numpy()[pairs.row], "object": pairs.object.to_numpy()})
    trials = trials.merge(recent, on="orbit_id")
    if not len(trials):
        return {}
    trials["east"], trials["north"] = residuals_arcsec(
        catalog[trials.object.to_numpy()],
        np.array(trials.mjd_utc, dtype=float),
        np.asarray(trials.observatory, dtype=str),
        trials.ra_deg.to_numpy(),
        trials.dec_deg.to_numpy(),
    )
    usual = trials.groupby(["orbit_id", "object"])[["east", "north"]].transform("median")
    trials["offset"] = np.hypot(usual.east, usual.north)
    allowed = _gates_arcsec(catalog[trials.object.to_numpy()], trials, settings) + _OFFSET_DRIFT * trials.offset
    trials["in_step"] = np.hypot(trials.east - usual.east, trials.north - usual.north) <= allowed
    verdicts = trials.groupby(["orbit_id", "object"]).agg(in_step=("in_step", "all"), offset=("offset", "first"))
    best = verdicts[verdicts.in_step].reset_index().sort_values("offset", kind="stable").drop_duplicates("orbit_id")
    return dict(zip(best.orbit_id.tolist(), catalog["object_id"][best.object.to_numpy()].tolist()))


class KnownNightSky:
    """The catalogue placed on the sky for the day around one time, so that small batches are matched quickly."""

    def __init__(self, catalog: np.ndarray, middle_mjd_utc: float) -> None:
        middle = np.array([middle_mjd_utc])
        earth, mjd_tdb = observer_states("500", middle)[0], float(utc_to_tdb(middle)[0])
        self._catalog, self._middle_mjd_utc = catalog, middle_mjd_utc
        self._states = np.concatenate([rough_states(chunk, mjd_tdb, earth) for chunk in _chunks(catalog)])
        directions, reach = cones(self._states, earth, 0.5)
        self._slow, self._fast = np.flatnonzero(reach <= _SLOW_REACH), np.flatnonzero(reach > _SLOW_REACH)
        self._tree = KDTree(directions[self._slow], balanced_tree=False)

    def match(self, detections: pd.DataFrame, settings: CatalogSettings) -> pd.DataFrame:
        view, radius_arcsec = night_view(detections, self._middle_mjd_utc), _widest_gate_arcsec(detections, settings)
        # Rounding leaves a few directions for each exposure, and moves none by more than 0.009 radians.
        pointings = np.unique(np.round(view.tree.data, 2), axis=0)
        nearby = np.zeros(len(self._slow), dtype=bool)
        for found in self._tree.query_ball_point(pointings, chord(_SLOW_REACH + radius_arcsec * ARCSEC) + 0.009):
            nearby[found] = True
        chosen = np.concatenate([self._slow[nearby], self._fast])
        objects = self._catalog[chosen]
        pairs = close_pairs(objects, self._states[chosen], view, radius_arcsec)
        return _best_matches(pairs, objects, detections, settings)


def _chunks(catalog: np.ndarray) -> list[np.ndarray]:
    return [catalog[start : start + CHUNK_OBJECTS] for start in range(0, len(catalog), CHUNK_OBJECTS)]


def _integrate(mjd_tdb: float, objects: np.ndarray) -> np.ndarray:
    states = np.array(objects["state"])
    alive = np.isfinite(states).all(axis=1)  # An object that fell into the Sun or a planet has no state.
    states[alive] = propagate(states[alive], objects["mjd_tdb"][alive], np.array([mjd_tdb]), n_body=True)[:, 0]
    return states


def _search_chunk(search: _Search, objects: np.ndarray) -> pd.DataFrame:
    states = rough_states(objects, search.view.mjd_tdb, search.view.earth)
    return close_pairs(objects, states, search.view, search.radius_arcsec)


def _pairs_by_night(
    catalog: np.ndarray, detections: pd.DataFrame, radius_arcsec: float, runner: Runner
) -> pd.DataFrame:
    nights = night_of(detections.mjd_utc, detections.observatory)
    found = []
    for night in np.unique(nights):
        rows = np.flatnonzero(nights == night)
        search = _Search(night_view(detections.iloc[rows]), radius_arcsec)
        for number, pairs in enumerate(runner.map(_search_chunk, search, _chunks(catalog))):
            found.append(pairs.assign(object=pairs.object + number * CHUNK_OBJECTS, row=rows[pairs.row.to_numpy()]))
    return pd.concat(found, ignore_index=True)


def _sigma_arcsec(detections: pd.DataFrame) -> np.ndarray:
    larger = np.maximum(detections.sigma_ra_arcsec.to_numpy(), detections.sigma_dec_arcsec.to_numpy())
    return np.minimum(larger, _MAX_SIGMA_ARCSEC)


def _widest_gate_arcsec(detections: pd.DataFrame, settings: CatalogSettings) -> float:
    radius_arcsec = max(settings.radius_arcsec, settings.comet_radius_arcsec)
    return float(np.hypot(radius_arcsec, _GATE_SIGMAS * _sigma_arcsec(detections).max()))


def _gates_arcsec(objects: np.ndarray, detections: pd.DataFrame, settings: CatalogSettings) -> np.ndarray:
    radius_arcsec = np.where(objects["is_comet"], settings.comet_radius_arcsec, settings.radius_arcsec)
    return np.hypot(radius_arcsec, _GATE_SIGMAS * _sigma_arcsec(detections))


def _best_matches(
    pairs: pd.DataFrame, catalog: np.ndarray, detections: pd.DataFrame, settings: CatalogSettings
) -> pd.DataFrame:
    """Apply the gates, then allow one object for each detection and one detection for each object in an exposure."""
    objects, seen = catalog[pairs.object.to_numpy()], detections.iloc[pairs.row.to_numpy()]
    pairs = pairs.assign(
        object_id=objects["object_id"],
        # An object can be listed under an old designation and a new one. The newer orbit wins.
        age=-objects["published_mjd_tdb"],
        offset=np.hypot(pairs.residual_ra_arcsec, pairs.residual_dec_arcsec),
        mjd_utc=seen.mjd_utc.to_numpy(),
        observatory=seen.observatory.to_numpy(),
        ra_deg=seen.ra_deg.to_numpy(),
    )
    too_bright = seen.mag.to_numpy() < objects["h_mag"] + pairs.distance_modulus - settings.max_brighter_mag
    pairs = pairs[(pairs.offset <= _gates_arcsec(objects, seen, settings)) & ~too_bright]
    pairs = pairs.sort_values(["age", "offset", "object_id", "ra_deg"]).drop_duplicates("row")
    pairs = pairs.drop_duplicates(["object_id", "mjd_utc", "observatory"])
    return pairs.sort_values("row", ignore_index=True)[list(MATCH_COLUMNS)]
