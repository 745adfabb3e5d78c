"""Prepares detections for the kernels: sight lines, observers, errors and brightness."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from thor_stream.astro.bands import v_minus_band
from thor_stream.astro.constants import ARCSEC, DAY_S, DEGREE
from thor_stream.astro.frames import directions, east_axes, seen_from_moving_frame
from thor_stream.astro.observers import locate_observers
from thor_stream.astro.site_errors import USUAL_TIMING_SECONDS, ClockOffset, SiteErrors
from thor_stream.astro.sites import night_of
from thor_stream.columns import DETECTION_COLUMNS, ERROR_HINTS
from thor_stream.fitting.records import OBSERVATION
from thor_stream.linking.crowding import NEIGHBOURS, by_site, exposure_density, number_exposures
from thor_stream.linking.parallel import Threads

_CLUMP_FACTOR = 4.0  # five neighbours seldom give a density this far above the usual by chance
_ROWS_AT_ONCE = 100_000
_MAG_EDGES = np.arange(0, 32.01, 0.1)
USUAL_WRONG_MAG_SHARE = 0.1  # until a survey has shown better
_POINT_ARCSEC = 3.0  # seeing alone gives a measured trail length of up to this
_SLIP_SHARE = 0.2  # of a trail's length; a centroid that could lie anywhere on it would give 0.29
_FINEST_ARCSEC = 0.01  # the atmosphere and the star catalogue allow no better, so no error is shrunk below it


def standard_order(detections: pd.DataFrame) -> np.ndarray:
    """The order by what was observed, so that the order of arrival can change no result."""
    times, ra_deg = detections["mjd_utc"].to_numpy(float), detections["ra_deg"].to_numpy(float)
    rough = pd.factorize(times, sort=True)[0] + ra_deg % 360 / 512
    order = np.argsort(rough)
    same = np.diff(rough[order]) == 0
    if same.any():
        tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
        rows = order[tied]
        ids = detections["obs_id"].iloc[rows]
        ids = ids.to_numpy() if pd.api.types.is_integer_dtype(ids) else ids.to_numpy(str)
        order[tied] = rows[np.lexsort([ids, detections["dec_deg"].to_numpy()[rows], ra_deg[rows], rough[rows]])]
    return order


def in_standard_order(detections: pd.DataFrame) -> pd.DataFrame:
    return detections.iloc[standard_order(detections)].reset_index(drop=True)


def _v_mags(detections: pd.DataFrame) -> np.ndarray:
    which, bands = pd.factorize(detections["band"], use_na_sentinel=False)
    return detections["mag"].to_numpy(float) + v_minus_band(bands)[which]


def mag_frequencies(detections: pd.DataFrame) -> np.ndarray:
    """The share of detections per magnitude, in each bin. The floor keeps a rare brightness from proving much."""
    counts, _ = np.histogram(_v_mags(detections), _MAG_EDGES, range=(0, 32))
    return gaussian_filter1d(counts / max(counts.sum(), 1) / 0.1, 2.0) + 0.02 + 10 / (counts.sum() + 10)


def _error_hints(detections: pd.DataFrame) -> dict[str, np.ndarray]:
    return {
        name: detections[name].to_numpy(type(absent), na_value=absent)
        if name in detections
        else np.full(len(detections), absent)
        for name, absent in ERROR_HINTS.items()
    }


def _learned_sigmas(
    stated_arcsec: np.ndarray, scale: np.ndarray | float, floor_arcsec: np.ndarray | float
) -> np.ndarray:
    learned = np.sqrt((scale * stated_arcsec) ** 2 + floor_arcsec**2)
    return np.maximum(learned, np.minimum(stated_arcsec, _FINEST_ARCSEC))


def with_learned_errors(detections: pd.DataFrame, site_errors: Iterable[SiteErrors]) -> pd.DataFrame:
    """A copy to match by, and never to keep: its sigmas are the learned ones, and it has their `timing_seconds`."""
    sigmas = {name: detections[name].to_numpy(float, copy=True) for name in ("sigma_ra_arcsec", "sigma_dec_arcsec")}
    timing_seconds, assumed = np.full(len(detections), USUAL_TIMING_SECONDS), _error_hints(detections)["sigma_assumed"]
    rows_of = dict(by_site(detections))
    for site in site_errors:
        if (rows := rows_of.get(site.observatory)) is not None:
            rows = rows[assumed[rows] == site.sigma_assumed]
            timing_seconds[rows] = site.timing_seconds
            for column in sigmas.values():
                column[rows] = _learned_sigmas(column[rows], site.scale, site.floor_arcsec)
    return detections.assign(**sigmas, timing_seconds=timing_seconds)


def to_observations(
    detections: pd.DataFrame, frequencies: np.ndarray, out: np.ndarray | None = None, workers: int = 1
) -> np.ndarray:
    """`detections` has DETECTION_COLUMNS and density_per_deg2. `out` is an array of zeros to fill."""
    observations = np.zeros(len(detections), OBSERVATION) if out is None else out
    parts = [
        (detections.iloc[first : first + _ROWS_AT_ONCE], observations[first : first + _ROWS_AT_ONCE])
        for first in range(0, len(detections), _ROWS_AT_ONCE)
    ]
    list(Threads(workers).map(_fill_observations, frequencies, parts))
    return observations


def _fill_observations(frequencies: np.ndarray, part: tuple[pd.DataFrame, np.ndarray]) -> None:
    detections, observations = part
    times, ra_deg = detections["mjd_utc"].to_numpy(float), detections["ra_deg"].to_numpy(float)
    sky = directions(ra_deg, detections["dec_deg"].to_numpy(float))
    for code, rows in by_site(detections):
        which, distinct = pd.factorize(times[rows])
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
    observations["sigma_days"] = detections.get("timing_seconds", USUAL_TIMING_SECONDS) / DAY_S
    trail_arcsec = _error_hints(detections)["trail_arcsec"]
    trailed = np.flatnonzero(trail_arcsec > _POINT_ARCSEC)
    observations["sigma_trail"][trailed] = _SLIP_SHARE * np.sqrt(trail_arcsec[trailed] ** 2 - _POINT_ARCSEC**2) * ARCSEC
    observations["log_density"] = np.log(detections["density_per_deg2"].to_numpy(float) / DEGREE**2)
    observations["v_mag"] = v_mag = _v_mags(detections)
    observations["mag_sigma"] = np.nan_to_num(detections["mag_err"].to_numpy(float), nan=0.2)
    observations["wrong_mag_share"] = USUAL_WRONG_MAG_SHARE
    observations["mag_frequency"] = np.interp(np.nan_to_num(v_mag), _MAG_EDGES[:-1] + 0.05, frequencies)


def _span(mjd_tdb: np.ndarray) -> np.ndarray:
    return np.array([mjd_tdb.min(), mjd_tdb.max()]) if len(mjd_tdb) else np.zeros(2)


def _appended(table: pd.DataFrame, more: pd.DataFrame) -> pd.DataFrame:
    """The table is emptied a column at a time, so that it is never in memory twice."""
    if len(table) < _ROWS_AT_ONCE:
        return pd.concat([table, more], ignore_index=True)
    more = more.astype({"linked_by": table["linked_by"].dtype})
    columns = {name: pd.concat([table.pop(name), more[name]], ignore_index=True) for name in more}
    return pd.DataFrame(columns, copy=False)


class Pool:
    """The detections of one run: the unlinked ones first, then those fetched from orbits and from the archive.

    `detections` keeps the stated errors, and `observations` has the learned ones. `site` is each row's place in
    `site_errors`.
    """

    def __init__(
        self,
        unlinked: pd.DataFrame,
        workers: int,
        site_errors: Iterable[SiteErrors] = (),
        wrong_clocks: Iterable[ClockOffset] = (),
    ) -> None:
        order = standard_order(unlinked)
        self.fresh = unlinked["fresh"].to_numpy(bool)[order] if "fresh" in unlinked else np.ones(len(order), bool)
        ordered = unlinked[list(DETECTION_COLUMNS)].assign(**_error_hints(unlinked)).take(order).reset_index(drop=True)
        exposures = number_exposures(ordered)
        self.detections = ordered.assign(density_per_deg2=exposure_density(ordered, workers, exposures), linked_by="")
        self.unlinked, self.exposure, self._workers = len(ordered), exposures[0], workers
        self._frequencies = mag_frequencies(ordered)
        self.observations = self._room = np.zeros(0, OBSERVATION)
        self._observe(self.detections)
        self.span = _span(self.observations["mjd_tdb"])
        """The first and last times."""
        self._given = {(site.observatory, site.sigma_assumed): site for site in site_errors}
        self._wrong_clocks = {clock[:2]: clock.offset_seconds for clock in wrong_clocks}
        self.site_errors: list[SiteErrors] = []
        self.site = self._meet_sites(self.detections)
        self._apply_errors()

    def _observe(self, detections: pd.DataFrame) -> np.ndarray:
        """Append observations. Room that is never written to takes no memory, and saves copying those before."""
        first, stop = len(self.observations), len(self.observations) + len(detections)
        if stop > len(self._room):
            self._room = np.zeros(2 * stop, OBSERVATION)
            self._room[:first] = self.observations
        self.observations = self._room[:stop]
        return to_observations(detections, self._frequencies, self._room[first:stop], self._workers)

    def _meet_sites(self, detections: pd.DataFrame) -> np.ndarray:
        """Each detection's place in `site_errors`, which gains the sites that are new to it."""
        site, assumed = np.empty(len(detections), np.int16), detections["sigma_assumed"].to_numpy(bool)
        places = {(each.observatory, each.sigma_assumed): place for place, each in enumerate(self.site_errors)}
        for code, rows in by_site(detections):
            for flag in (False, True):
                if len(own := rows[assumed[rows] == flag]):
                    if (code, flag) not in places:
                        self.site_errors.append(self._given.get((code, flag), SiteErrors(code, flag)))
                    site[own] = places.get((code, flag), len(self.site_errors) - 1)
        return site

    def _apply_errors(self, first_row: int = 0) -> None:
        site, own = self.site[first_row:], self.observations[first_row:]
        scale, floor_arcsec, timing_seconds = np.reshape([each.model for each in self.site_errors], (-1, 3)).T
        late = self.clock_seconds(slice(first_row, None))
        own["sigma_days"] = np.sqrt(timing_seconds[site] ** 2 + late**2) / DAY_S
        for field, name in (("sigma_east", "sigma_ra_arcsec"), ("sigma_north", "sigma_dec_arcsec")):
            stated_arcsec = self.detections[name].to_numpy(float)[first_row:]
            own[field] = _learned_sigmas(stated_arcsec, scale[site], floor_arcsec[site]) * ARCSEC

    def clock_seconds(self, rows: np.ndarray | slice) -> np.ndarray | float:
        """How wrong each row's time is known to be. That widens its error: the catalogue might be the one at fault."""
        if not self._wrong_clocks:
            return 0.0
        sites = np.array([site.observatory for site in self.site_errors], object)[self.site[rows]]
        which, keys = pd.MultiIndex.from_arrays([sites, self.observations["night"][rows]]).factorize()
        return np.array([self._wrong_clocks.get(key, 0.0) for key in keys])[which]

    def given_errors(self) -> list[SiteErrors]:
        """What was believed of each site before this run."""
        keys = [(site.observatory, site.sigma_assumed) for site in self.site_errors]
        return [self._given.get(key, SiteErrors(*key)) for key in keys]

    def set_errors(self, site_errors: list[SiteErrors]) -> None:
        changed = any(old.model != new.model for old, new in zip(self.site_errors, site_errors))
        self.site_errors = list(site_errors)
        if changed:
            self._apply_errors()

    def add(self, detections: pd.DataFrame) -> np.ndarray:
        """Append detections that have a density and `linked_by`, and return their rows."""
        first, added = len(self.observations), detections.assign(**_error_hints(detections))[self.detections.columns]
        if len(added):
            self.detections = _appended(self.detections, added) if first else added.reset_index(drop=True)
            more = self._observe(added)
            self.span = _span(np.append(more["mjd_tdb"], self.span if first else []))
            self.fresh = np.concatenate([self.fresh, np.zeros(len(added), bool)])
            self.site = np.concatenate([self.site, self._meet_sites(added)])
            self._apply_errors(first)
        return np.arange(first, len(self.observations))

    def discount(self, explained: np.ndarray) -> None:
        """Take out of each exposure's density the share that the rows in a mask gave it. A clump keeps its excess."""
        exposure, density = self.exposure, self.detections["density_per_deg2"].to_numpy(float, copy=True)
        own, sizes = density[: self.unlinked], np.bincount(exposure)
        share = (np.bincount(exposure, explained[: self.unlinked]) / (sizes + NEIGHBOURS))[exposure]
        usual = np.exp(np.bincount(exposure, np.log(own)) / np.maximum(sizes, 1))[exposure]
        own -= share * np.minimum(own, _CLUMP_FACTOR * usual)
        self.detections["density_per_deg2"] = density
        self.observations["log_density"] = np.log(density / DEGREE**2)

    def mask(self, rows: np.ndarray) -> np.ndarray:
        chosen = np.zeros(len(self.observations), bool)
        chosen[rows] = True
        return chosen
