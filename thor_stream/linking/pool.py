"""Prepares detections for the kernels: sight lines, observers, errors and brightness."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from thor_stream.astro.bands import v_minus_band
from thor_stream.astro.compiled import kernel
from thor_stream.astro.constants import ARCSEC, DAY_S, DEGREE, LIGHT_SPEED, OBLIQUITY
from thor_stream.astro.observers import Observers, locate_observers, observer_km
from thor_stream.astro.site_errors import USUAL_TIMING_SECONDS, ClockOffset, SiteErrors
from thor_stream.astro.sites import night_of
from thor_stream.astro.vectors import Vector, dot, put, step, unit, vector
from thor_stream.columns import DETECTION_COLUMNS, ERROR_HINTS, with_observer_columns
from thor_stream.fitting.records import OBSERVATION
from thor_stream.linking.crowding import CLUMP_FACTOR, NEIGHBOURS, by_site, exposure_density, number_exposures
from thor_stream.linking.parallel import Threads

_ROWS_AT_ONCE = 100_000
_MAG_BINS = 320  # of a tenth of a magnitude
USUAL_WRONG_MAG_SHARE, _PRIOR_MAGS, _LEAST_WRONG_SHARE = 0.1, 100, 0.005  # the first holds until a survey shows better
_POINT_ARCSEC = 3.0  # seeing alone gives a measured trail length of up to this
_SLIP_SHARE = 0.2  # of a trail's length; a centroid that could lie anywhere on it would give 0.29
_FINEST_ARCSEC = 0.01  # the atmosphere and the star catalogue allow no better, so no error is shrunk below it

# What a pool may bring from earlier runs, with each column's type, and its value where it is absent.
PREPARED_COLUMNS: dict[str, tuple[type, float]] = {
    "fresh": (bool, True),  # no run has seen it since it arrived, or since an orbit let it go
    "coincident": (bool, False),  # it lay on another detection when it was fresh
    "density_per_deg2": (np.float32, math.nan),  # around it in its exposure, then
    "taken_share": (np.float32, 0.0),  # of the detections near it, those that orbits have taken since
}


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
    counts, _ = np.histogram(_v_mags(detections), _MAG_BINS, range=(0, _MAG_BINS / 10))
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


@kernel
def _to_ecliptic(x: float, y: float, z: float) -> Vector:
    return x, math.cos(OBLIQUITY) * y + math.sin(OBLIQUITY) * z, math.cos(OBLIQUITY) * z - math.sin(OBLIQUITY) * y


@kernel
def _fill_sight_lines(angles: np.ndarray, observers: Observers, rows: np.ndarray, observations: np.ndarray) -> None:
    """Astrometry is barycentric and orbits are heliocentric. The Sun's velocity puts 8 mas of aberration between."""
    for k in range(len(rows)):
        seen, ra, dec = observations[rows[k]], angles[0, rows[k]], angles[1, rows[k]]
        cos_ra, sin_ra, cos_dec = math.cos(ra), math.sin(ra), math.cos(dec)
        out, east = _to_ecliptic(cos_dec * cos_ra, cos_dec * sin_ra, math.sin(dec)), _to_ecliptic(-sin_ra, cos_ra, 0.0)
        out = unit(step(out, 1 / LIGHT_SPEED, vector(observers.sun_velocity[k], 0)))
        seen.mjd_tdb = observers.mjd_tdb[k]
        put(seen.direction, 0, out)
        put(seen.east, 0, step(east, -dot(east, out), out))
        put(seen.observer, 0, vector(observers.states[k], 0))


def _fill_observations(frequencies: np.ndarray, part: tuple[pd.DataFrame, np.ndarray]) -> None:
    detections, observations = part
    times, km = detections["mjd_utc"].to_numpy(float), observer_km(detections)
    angles = np.radians([detections[name].to_numpy(float) for name in ("ra_deg", "dec_deg")])
    for code, rows in by_site(detections):
        observers = locate_observers(code, times[rows], None if km is None else km[rows])
        _fill_sight_lines(angles, observers, rows, observations)
        observations["night"][rows] = night_of(times[rows], code)
        observations["site"][rows] = int.from_bytes(code.encode()[:3])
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
    observations["mag_frequency"] = frequencies[np.fmin(np.fmax(v_mag * 10, 0), len(frequencies) - 1).astype(int)]


def _span(mjd_tdb: np.ndarray) -> np.ndarray:
    return np.array([mjd_tdb.min(), mjd_tdb.max()]) if len(mjd_tdb) else np.zeros(2)


def _appended(table: pd.DataFrame, more: pd.DataFrame) -> pd.DataFrame:
    """The table is emptied a column at a time, so that it is never in memory twice. Either may lack observers."""
    columns = {}
    for name in dict.fromkeys([*table, *more]):
        old = table.pop(name) if name in table else pd.Series(np.nan, table.index)
        new = more[name] if name in more else pd.Series(np.nan, more.index)
        if isinstance(old.dtype, pd.CategoricalDtype):
            old = old.cat.add_categories(sorted(set(new.dropna().unique()) - set(old.cat.categories)))
            new = new.astype(old.dtype)
        columns[name] = pd.concat([old, new], ignore_index=True)
    return pd.DataFrame(columns, copy=False)


def _arrivals(detections: pd.DataFrame) -> np.ndarray:
    """Zero for a detection that no store has numbered."""
    return np.asarray(detections.get("arrival", np.zeros(len(detections))), np.int64)


def _kept_columns(detections: pd.DataFrame, rows: np.ndarray | slice) -> dict[str, pd.Series | np.ndarray]:
    """Text has few values, and is kept by number."""
    kept = {name: detections[name] for name in with_observer_columns(DETECTION_COLUMNS, detections)}
    kept |= {name: kept[name].astype("category") for name in ("observatory", "band")}
    optional = _error_hints(detections) | {"arrival": _arrivals(detections)}
    columns = {name: pd.Series(column.array[rows], dtype=column.dtype, copy=False) for name, column in kept.items()}
    return columns | {name: column[rows] for name, column in optional.items()}


class Pool:
    """The detections of one run: the unlinked ones first, then those fetched from orbits and from the archive.

    `detections` keeps the stated errors, and `observations` has the learned ones. `site` is each row's place in
    `site_errors`. What earlier runs prepared is taken from PREPARED_COLUMNS, and the rest is prepared here.
    """

    def __init__(
        self,
        unlinked: pd.DataFrame,
        workers: int,
        site_errors: Iterable[SiteErrors] = (),
        wrong_clocks: Iterable[ClockOffset] = (),
    ) -> None:
        order = standard_order(unlinked)
        prepared: list[np.ndarray] = [
            unlinked[name].to_numpy(kind)[order] if name in unlinked else np.full(len(order), absent, kind)
            for name, (kind, absent) in PREPARED_COLUMNS.items()
        ]
        self.fresh, self.coincident, self.measured_density, self._taken_share = prepared
        self.detections = pd.DataFrame(_kept_columns(unlinked, order), copy=False)
        self.is_stored = "arrival" in unlinked
        if not self.is_stored:
            self.detections["arrival"] = order + 1
        self.unlinked, self.exposure, self._workers = len(order), number_exposures(self.detections)[0], workers
        self._measure_density()
        self.detections["density_per_deg2"] = self._thinned(np.zeros(len(order), bool))
        self.detections["linked_by"] = pd.Categorical.from_codes(np.zeros(len(order), np.int8), [""])
        self._frequencies = mag_frequencies(self.detections)
        self.observations = self._room = np.zeros(0, OBSERVATION)
        self._observe(self.detections)
        self.span = _span(self.observations["mjd_tdb"])
        """The first and last times."""
        self._given = {(site.observatory, site.sigma_assumed): site for site in site_errors}
        self._wrong_clocks = {clock[:2]: clock.offset_seconds for clock in wrong_clocks}
        self.site_errors: list[SiteErrors] = []
        self.site = self._meet_sites(self.detections)
        self._apply_errors()

    def _measure_density(self) -> None:
        """A few rows that join a measured exposure take its usual density. Other exposures are measured whole."""
        density, exposure, new = self.measured_density, self.exposure, np.isnan(self.measured_density)
        sizes = np.bincount(exposure)
        if (whole := (2 * np.bincount(exposure, new) > sizes)[exposure]).any():
            places = self.detections[["mjd_utc", "ra_deg", "dec_deg", "observatory"]]
            density[whole] = exposure_density(places if whole.all() else places[whole], self._workers)
        late = np.isnan(density)
        logs = np.bincount(exposure, np.log(np.where(late, 1, density)))
        self._usual_density = np.exp(logs / np.maximum(sizes - np.bincount(exposure, late), 1))
        density[late] = self._usual_density[exposure[late]]

    def _thinned(self, explained: np.ndarray) -> np.ndarray:
        """The density less the share that orbits have taken: earlier ones, and those of the rows in a mask.

        A clump keeps its excess.
        """
        exposure, density = self.exposure, self.measured_density
        share = (np.bincount(exposure, explained) / (np.bincount(exposure) + NEIGHBOURS)).astype(np.float32)[exposure]
        share += self._taken_share * (1 - share)
        return density - share * np.minimum(density, (CLUMP_FACTOR * self._usual_density)[exposure])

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
        first = len(self.observations)
        if len(detections):
            added = pd.DataFrame(_kept_columns(detections, slice(None)))
            added["density_per_deg2"] = detections["density_per_deg2"].to_numpy(float)
            added["linked_by"] = pd.Categorical(detections["linked_by"])
            self.detections = _appended(self.detections, added) if first else added
            more = self._observe(added)
            self.span = _span(np.append(more["mjd_tdb"], self.span if first else []))
            self.fresh = np.concatenate([self.fresh, np.zeros(len(added), bool)])
            self.site = np.concatenate([self.site, self._meet_sites(added)])
            self._apply_errors(first)
        return np.arange(first, len(self.observations))

    def discount(self, explained: np.ndarray) -> None:
        """A detection that an orbit explains is no stranger to another, so chance is rarer than it first seemed."""
        density = self.detections["density_per_deg2"].to_numpy(float, copy=True)
        density[: self.unlinked] = self._thinned(explained[: self.unlinked])
        self.detections["density_per_deg2"] = density
        self.observations["log_density"] = np.log(density.astype(np.float32) / DEGREE**2)

    def learn_wrong_mags(self, rows: np.ndarray, is_wrong: np.ndarray) -> None:
        """The fewer of a site's magnitudes are wrong, the more a magnitude that does not fit tells against a match."""
        site, sites = self.site[rows], len(self.site_errors)
        wrong, measured = (
            np.bincount(site, np.nan_to_num(is_wrong), sites),
            np.bincount(site, ~np.isnan(is_wrong), sites),
        )
        share = (wrong + _PRIOR_MAGS * USUAL_WRONG_MAG_SHARE) / (measured + _PRIOR_MAGS)
        self.observations["wrong_mag_share"] = np.clip(share, _LEAST_WRONG_SHARE, 0.5).astype(np.float32)[self.site]

    def prepared(self) -> pd.DataFrame:
        """What later runs need not work out again, of the fresh rows."""
        rows = np.flatnonzero(self.fresh[: self.unlinked])
        columns = {"coincident": self.coincident[rows], "density_per_deg2": self.measured_density[rows]}
        return pd.DataFrame({"arrival": self.detections["arrival"].to_numpy()[rows]} | columns)

    def table_of(self, rows: np.ndarray) -> pd.DataFrame:
        table = self.detections.take(rows).reset_index(drop=True)
        for name in ("observatory", "band", "linked_by"):
            table[name] = pd.Series(table[name].cat.categories.to_numpy(object)[table[name].cat.codes], dtype=object)
        return table

    def mask(self, rows: np.ndarray) -> np.ndarray:
        chosen = np.zeros(len(self.observations), bool)
        chosen[rows] = True
        return chosen
