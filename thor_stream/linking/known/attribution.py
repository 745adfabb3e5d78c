"""Attributes detections to a catalogue of known orbits, and recognises discoveries that are in it.

A catalogue is an array of CATALOG_DTYPE. It is integrated once to an epoch near the window, and carried on from there.
"""

import numpy as np
import pandas as pd

from thor_stream.astro.constants import ARCSEC
from thor_stream.astro.motion.propagation import propagate
from thor_stream.astro.observers import earth_states
from thor_stream.astro.site_errors import USUAL_TIMING_SECONDS, ClockOffset
from thor_stream.astro.sites import night_of
from thor_stream.astro.time import utc_to_tdb
from thor_stream.linking.crowding import number_exposures
from thor_stream.linking.known.clocks import measure_clocks
from thor_stream.linking.known.neighbours import (
    TWO_BODY_ERROR,
    NightView,
    close_pairs,
    night_view,
    residuals_arcsec,
    rough_states,
)
from thor_stream.linking.known.settings import CatalogSettings
from thor_stream.linking.parallel import Runner
from thor_stream.linking.tracks.placed import cones, near_any

EPOCH_STEP_DAYS = 32
CHUNK_OBJECTS = 25_000
MATCH_COLUMNS = ("row", "object_id", "residual_ra_arcsec", "residual_dec_arcsec")
_GATE_SIGMAS = 4.0
_MAX_SIGMA_ARCSEC = 5.0  # A vaguer position would match any of a large catalogue's objects by chance.
_IDENTIFYING_NIGHTS = 3
_OFFSET_DRIFT = 0.2  # the share by which a poor orbit's offset may change over those nights
_LOG_ODDS_IF_SEEN = np.log(10)
_SAME_OBJECT = (2e-3, 2e-5)  # au and au/day: two entries this alike, at one spot of the sky, are one object
_CLOCK_OBJECTS, _CLOCK_DAYS = 5000, 90  # they bound the work that an import spends on clocks
_FEWEST_FOR_SCATTER, _MEDIAN_OFFSET_SIGMAS = 10, 1.177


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
) -> tuple[pd.DataFrame, list[ClockOffset]]:
    """The detections that are catalogue objects, and what they tell of the sites' clocks, which the matches allow for.

    The matches have MATCH_COLUMNS; `row` is a place in `detections`.
    """
    pairs = _pairs_by_night(catalog, detections, _widest_gate_arcsec(detections, settings), runner)
    pairs = _with_detections(pairs, detections)
    clocks = measure_clocks(pairs)
    for clock in clocks:
        if clock.is_notable:
            late = (pairs.observatory == clock.observatory) & (pairs.night == clock.night)
            pairs["along"] += late * clock.offset_seconds * pairs.rate
    return _best_matches(pairs, catalog, settings), clocks


def scatter_by_site(matches: pd.DataFrame, detections: pd.DataFrame, settings: CatalogSettings) -> dict[str, float]:
    """On each axis, in arcsec, for the sites that have matches enough, and so close that the gate cut off none."""
    offsets = np.hypot(matches.residual_ra_arcsec, matches.residual_dec_arcsec) / _MEDIAN_OFFSET_SIGMAS
    sites = offsets.groupby(detections.observatory.to_numpy()[matches.row.to_numpy()]).agg(["median", "size"])
    sure = (sites["size"] >= _FEWEST_FOR_SCATTER) & (sites["median"] <= settings.radius_arcsec / _GATE_SIGMAS)
    return sites["median"][sure].to_dict()


def clocks_by_identified(
    catalog: np.ndarray, object_ids: dict[int, int], linkages: pd.DataFrame, settings: CatalogSettings, runner: Runner
) -> list[ClockOffset]:
    """What the latest of the orbits that `identify` found tell of the clocks."""
    if not object_ids:
        return []
    linkages, clocks = linkages[linkages.orbit_id.isin(object_ids)], list[ClockOffset]()
    latest = linkages.groupby("orbit_id").mjd_utc.max().nlargest(_CLOCK_OBJECTS).index
    linkages = linkages[linkages.orbit_id.isin(latest) & (linkages.mjd_utc > linkages.mjd_utc.max() - _CLOCK_DAYS)]
    objects = catalog[np.isin(catalog["object_id"], latest.map(object_ids))]
    for _, own in linkages.groupby(night_of(linkages.mjd_utc, linkages.observatory) // EPOCH_STEP_DAYS):
        objects = carry(objects, float(own.mjd_utc.median()), runner)
        clocks += match_known(objects, own, settings, runner)[1]
    return clocks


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
    trials["east"], trials["north"] = residuals_arcsec(catalog[trials.object.to_numpy()], trials)
    usual = trials.groupby(["orbit_id", "object"])[["east", "north"]].transform("median")
    trials["offset"] = np.hypot(usual.east, usual.north)
    gates = _gates_arcsec(catalog[trials.object.to_numpy()], _sigma_arcsec(trials), settings)
    allowed = gates + _OFFSET_DRIFT * trials.offset
    trials["in_step"] = np.hypot(trials.east - usual.east, trials.north - usual.north) <= allowed
    verdicts = trials.groupby(["orbit_id", "object"]).agg(in_step=("in_step", "all"), offset=("offset", "first"))
    best = verdicts[verdicts.in_step].reset_index().sort_values("offset", kind="stable").drop_duplicates("orbit_id")
    return dict(zip(best.orbit_id.tolist(), catalog["object_id"][best.object.to_numpy()].tolist()))


class KnownNightSky:
    """The catalogue placed on the sky for the day around one time, so that small batches are matched quickly."""

    def __init__(self, catalog: np.ndarray, middle_mjd_utc: float) -> None:
        self._catalog, self._mjd_tdb = catalog, float(utc_to_tdb(np.array([middle_mjd_utc]))[0])
        self._states = np.concatenate([rough_states(chunk, self._mjd_tdb) for chunk in _chunks(catalog)])
        self._cones = cones(self._states, earth_states(np.array([self._mjd_tdb])), 0.5)

    def match(self, detections: pd.DataFrame, settings: CatalogSettings) -> pd.DataFrame:
        view = night_view(detections, _widest_gate_arcsec(detections, settings), self._mjd_tdb)
        near = near_any(view.inputs.sky, self._cones, view.radius_arcsec * ARCSEC + TWO_BODY_ERROR)
        pairs = close_pairs(self._catalog[near], self._states[near], view)
        return _best_matches(_with_detections(pairs, detections), self._catalog[near], settings)


def _chunks(catalog: np.ndarray) -> list[np.ndarray]:
    return [catalog[start : start + CHUNK_OBJECTS] for start in range(0, len(catalog), CHUNK_OBJECTS)]


def _integrate(mjd_tdb: float, objects: np.ndarray) -> np.ndarray:
    states = np.array(objects["state"])
    alive = np.isfinite(states).all(axis=1)  # An object that fell into the Sun or a planet has no state.
    states[alive] = propagate(states[alive], objects["mjd_tdb"][alive], np.array([mjd_tdb]), n_body=True)[:, 0]
    return states


def _search_chunk(view: NightView, objects: np.ndarray) -> pd.DataFrame:
    return close_pairs(objects, rough_states(objects, view.mjd_tdb), view)


def _pairs_by_night(
    catalog: np.ndarray, detections: pd.DataFrame, radius_arcsec: float, runner: Runner
) -> pd.DataFrame:
    nights = night_of(detections.mjd_utc, detections.observatory)
    found = []
    for night in np.unique(nights):
        rows = np.flatnonzero(nights == night)
        view = night_view(detections.iloc[rows], radius_arcsec)
        for number, pairs in enumerate(runner.map(_search_chunk, view, _chunks(catalog))):
            places = {"object": pairs.object + number * CHUNK_OBJECTS, "row": rows[pairs.row.to_numpy()]}
            found.append(pairs.assign(**places, night=night))
    return pd.concat(found, ignore_index=True)


def _sigma_arcsec(detections: pd.DataFrame) -> np.ndarray:
    larger = np.maximum(detections.sigma_ra_arcsec.to_numpy(), detections.sigma_dec_arcsec.to_numpy())
    return np.minimum(larger, _MAX_SIGMA_ARCSEC)


def _widest_gate_arcsec(detections: pd.DataFrame, settings: CatalogSettings) -> float:
    radius_arcsec = max(settings.radius_arcsec, settings.comet_radius_arcsec)
    return float(np.hypot(radius_arcsec, _GATE_SIGMAS * _sigma_arcsec(detections).max()))


def _gates_arcsec(objects: np.ndarray, sigma_arcsec: np.ndarray, settings: CatalogSettings) -> np.ndarray:
    radius_arcsec = np.where(objects["is_comet"], settings.comet_radius_arcsec, settings.radius_arcsec)
    return np.hypot(radius_arcsec, _GATE_SIGMAS * sigma_arcsec)


def _with_detections(pairs: pd.DataFrame, detections: pd.DataFrame) -> pd.DataFrame:
    seen = detections.iloc[pairs.row.to_numpy()]
    columns = {name: seen[name].to_numpy() for name in ("mjd_utc", "observatory", "ra_deg", "mag")}
    timing_seconds = np.asarray(seen.get("timing_seconds", USUAL_TIMING_SECONDS))
    return pairs.assign(
        **columns, exposure=number_exposures(seen)[0], sigma=_sigma_arcsec(seen), timing_seconds=timing_seconds
    )


def _best_matches(pairs: pd.DataFrame, catalog: np.ndarray, settings: CatalogSettings) -> pd.DataFrame:
    """Apply the gates, then allow one object for each detection and one detection for each object in an exposure."""
    objects = catalog[pairs.object.to_numpy()]
    width = _gates_arcsec(objects, pairs.sigma.to_numpy(), settings) / _GATE_SIGMAS
    length = np.hypot(width, pairs.timing_seconds * pairs.rate)
    chi2 = (pairs.along / length) ** 2 + (pairs.across / width) ** 2
    too_bright = pairs.mag < objects["h_mag"] + pairs.distance_modulus - settings.max_brighter_mag
    pairs = pairs.assign(object_id=objects["object_id"], cost=chi2 / 2 + np.log(width * length))
    pairs = pairs[(chi2 <= _GATE_SIGMAS**2) & ~too_bright]
    # Of two objects at one spot, one that is seen elsewhere too is the likelier to be bright enough.
    seen_alone = pairs.object.isin(pairs.object[~pairs.duplicated("row", keep=False)])
    pairs = pairs.assign(cost=pairs.cost - _LOG_ODDS_IF_SEEN * seen_alone).sort_values(["cost", "object_id", "ra_deg"])
    pairs = _newest_of_likeliest(pairs, catalog).drop_duplicates(["object_id", "exposure"])
    return pairs.sort_values("row", ignore_index=True)[list(MATCH_COLUMNS)]


def _newest_of_likeliest(pairs: pd.DataFrame, catalog: np.ndarray) -> pd.DataFrame:
    """Each detection's first pair. Where that object is listed under two designations, the newer orbit wins."""
    objects = catalog[pairs.object.to_numpy()]
    likeliest = catalog[pairs.groupby("row").object.transform("first").to_numpy()]
    apart = np.linalg.norm((objects["state"] - likeliest["state"]).reshape(-1, 2, 3), axis=2)
    entries = pairs.assign(age=-objects["published_mjd_tdb"])[(apart < _SAME_OBJECT).all(axis=1)]
    return entries.sort_values("age", kind="stable").drop_duplicates("row").sort_values("cost", kind="stable")
