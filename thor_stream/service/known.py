"""Joins the catalogue of known orbits to the store: its part in a night's run, and in naming arrivals."""

import logging
import threading
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from thor_stream.astro.site_errors import SiteErrors
from thor_stream.astro.sites import night_end_mjd_utc, night_of
from thor_stream.columns import ORBIT_COLUMNS, STATE_COLUMNS
from thor_stream.errors import InputError
from thor_stream.ingest.catalogs.orbit_files import OnBadLine, read_catalog, read_orbits
from thor_stream.linking.known import attribution
from thor_stream.linking.known.neighbours import CATALOG_DTYPE
from thor_stream.linking.known.settings import CatalogSettings
from thor_stream.linking.parallel import Runner, Threads
from thor_stream.linking.pool import with_learned_errors
from thor_stream.linking.results import LinkResult
from thor_stream.linking.search.catalog_orbits import choose_test_orbits
from thor_stream.linking.settings import TestOrbitSettings
from thor_stream.store import catalog as stored
from thor_stream.store.catalog import KNOWN_COLUMNS, KnownNight
from thor_stream.store.database import Store, open_store

log = logging.getLogger(__name__)


def attribute_known(
    store: Store, pool: pd.DataFrame, settings: CatalogSettings, runner: Runner, site_errors: Iterable[SiteErrors] = ()
) -> KnownNight:
    """Match the pool's fresh detections to the catalogue; after an import, the whole pool. It only reads."""
    if not len(pool) or not stored.has_catalog(store):
        return KnownNight()
    carried = stored.read_carried(store)
    detections = pool[pool.fresh.to_numpy()] if carried is not None and "fresh" in pool else pool
    if not len(detections):
        return KnownNight()
    catalog = _carried_to(store, carried, pool.mjd_utc.max(), runner)
    matches, clocks = attribution.match_known(catalog, with_learned_errors(detections, site_errors), settings, runner)
    names = stored.designations_of(store, matches.object_id.unique())
    linkages = matches.assign(
        obs_id=detections.obs_id.to_numpy()[matches.row.to_numpy()], designation=matches.object_id.map(names)
    )
    is_ours = linkages.designation.isin(list(stored.growing_orbits(store, names.values())))
    return KnownNight(
        linkages.loc[~is_ours, list(KNOWN_COLUMNS)],
        of_orbits=linkages.loc[is_ours, list(KNOWN_COLUMNS)],
        carried=None if catalog is carried else catalog,
        clocks=tuple(clocks),
        scatter_arcsec=attribution.scatter_by_site(matches, detections, settings),
        sightings=frozenset(
            zip(linkages.designation[~is_ours], detections.mjd_utc.to_numpy()[matches.row[~is_ours]].tolist())
        ),
    )


def identify_discoveries(
    store: Store, night: KnownNight, result: LinkResult, settings: CatalogSettings, runner: Runner
) -> KnownNight:
    """Add the designations of the night's new and changed orbits: from the catalogue, or their observations' files.

    A merged orbit hands its own to its survivor.
    """
    if not len(result.linkages):
        return night
    unmarked = result.linkages[~result.linkages.orbit_id.isin(stored.marks_of(store, result.orbits.orbit_id))]
    designations = stored.given_designations(store, unmarked)
    designations |= {int(result.merged[ended]): name for ended, name in stored.marks_of(store, result.merged).items()}
    if len(unmarked) and stored.has_catalog(store):
        catalog = night.carried if night.carried is not None else stored.read_carried(store)
        catalog = stored.read_published(store, CATALOG_DTYPE) if catalog is None else catalog
        object_ids = identify(catalog, unmarked, settings, runner)
        names = stored.designations_of(store, object_ids.values())
        alike = {orbit_id: names[object_id] for orbit_id, object_id in object_ids.items()}
        rows = unmarked[unmarked.orbit_id.isin(alike)]
        # An orbit that keeps pace with an object is not that object, if one exposure shows both.
        beside = {one for one, when in zip(rows.orbit_id, rows.mjd_utc) if (alike[one], when) in night.sightings}
        designations |= {orbit_id: name for orbit_id, name in alike.items() if orbit_id not in beside}
    return replace(night, designations=designations)


def test_orbits_for(settings: TestOrbitSettings, pool: pd.DataFrame) -> pd.DataFrame | None:
    """The test orbits that the settings ask for, as link_window takes them; None for the generated grid."""
    if settings.file and settings.catalog:
        raise InputError("test_orbits.file and test_orbits.catalog are both set. Keep one of them.")
    if settings.file:
        orbits = read_orbits(settings.file)[list(ORBIT_COLUMNS[:8])]
        if not len(orbits):
            raise InputError(f"{settings.file} holds no orbit. Add some, or unset test_orbits.file.")
        return orbits
    if settings.catalog and len(pool):
        changed = settings.catalog.stat().st_mtime_ns if settings.catalog.exists() else 0
        orbits = choose_test_orbits(_catalog_states(settings.catalog, changed), pool)
        if not len(orbits):
            log.warning("No object of %s lies where the detections are, so there is no test orbit.", settings.catalog)
        return orbits
    return None


test_orbits_for.__test__ = False  # type: ignore[attr-defined]


class KnownArrivals:
    """Names the catalogue objects among arriving detections, ahead of the run that confirms them.

    It never keeps the stream waiting: each night's sky is made in a thread, and until then nothing is named.
    """

    def __init__(self, store_path: Path, settings: CatalogSettings) -> None:
        self._store_path, self._settings = store_path, settings
        self._night = 0
        self._sky: attribution.KnownNightSky | None = None
        self._preparing: threading.Thread | None = None

    def match(self, detections: pd.DataFrame) -> np.ndarray:
        """Each detection's designation, or None."""
        designations = np.full(len(detections), None, dtype=object)
        if not len(detections) or (self._preparing is not None and self._preparing.is_alive()):
            return designations
        nights = night_of(detections.mjd_utc, detections.observatory)
        if nights.max() > self._night:
            self._night, self._sky = int(nights.max()), None
            midnight = night_end_mjd_utc(self._night, detections.observatory.iloc[nights.argmax()]) - 0.5
            self._preparing = threading.Thread(target=self._prepare, args=[midnight], name="catalogue", daemon=True)
            self._preparing.start()
        elif self._sky is not None and len(rows := np.flatnonzero(nights == self._night)):
            matches = self._sky.match(detections.iloc[rows], self._settings)
            with open_store(self._store_path) as store:
                names = stored.designations_of(store, matches.object_id.unique())
            designations[rows[matches.row.to_numpy()]] = matches.object_id.map(names).to_numpy()
        return designations

    def wait(self) -> None:
        """Return once no sky is in the making."""
        if self._preparing is not None:
            self._preparing.join()

    def _prepare(self, mjd_utc: float) -> None:
        try:
            with open_store(self._store_path) as store:
                if stored.has_catalog(store):
                    catalog = _carried_to(store, stored.read_carried(store), mjd_utc, Threads(1))
                    self._sky = attribution.KnownNightSky(catalog, mjd_utc)
        except Exception:
            log.exception("Cannot place the catalogue on tonight's sky. The nightly run will attribute its objects.")


def read_entries(path: Path, on_bad_line: OnBadLine) -> Iterator[pd.DataFrame]:
    read = 0
    for chunk in read_catalog(path, on_bad_line):
        read += len(chunk)
        yield chunk
    if not read:
        raise InputError(
            f"{path} holds no orbit that can be read. Give MPCORB.DAT, the MPC's CometEls.txt, "
            "or a file from `thor-stream export orbits`."
        )


@lru_cache(maxsize=1)
def _catalog_states(path: Path, changed_ns: int) -> pd.DataFrame:
    """Kept from night to night, until the file changes."""
    bad_lines: list[str] = []
    states = [chunk[["mjd_tdb", *STATE_COLUMNS]] for chunk in read_entries(path, bad_lines.append)]
    if bad_lines:
        log.warning("Left out %d bad line(s). The first: %s", len(bad_lines), bad_lines[0])
    return pd.concat(states, ignore_index=True)


def _carried_to(store: Store, carried: np.ndarray | None, mjd: float, runner: Runner) -> np.ndarray:
    start = stored.read_published(store, CATALOG_DTYPE) if carried is None else carried
    return attribution.carry(start, attribution.epoch_for(mjd), runner)


def identify(catalog: np.ndarray, linkages: pd.DataFrame, settings: CatalogSettings, runner: Runner) -> dict[int, int]:
    """The object_id of each orbit that is one, by orbit_id."""
    object_ids: dict[int, int] = {}
    for carried, own in by_month(catalog, linkages, runner):
        object_ids |= attribution.identify(carried, own, settings, runner)
    return object_ids


def by_month(catalog: np.ndarray, linkages: pd.DataFrame, runner: Runner) -> Iterator[tuple[np.ndarray, pd.DataFrame]]:
    """The catalogue as it travels back through the months, with the linkages of the orbits last seen in each."""
    waiting = linkages.groupby("orbit_id").mjd_utc.max()
    while len(waiting):
        epochs = catalog["mjd_tdb"]
        if np.ptp(epochs) or abs(epochs[0] - waiting.max()) > attribution.EPOCH_STEP_DAYS:
            catalog = attribution.carry(catalog, attribution.epoch_for(waiting.max()), runner)
        within_reach = waiting >= catalog["mjd_tdb"][0] - attribution.EPOCH_STEP_DAYS
        yield catalog, linkages[linkages.orbit_id.isin(waiting.index[within_reach])]
        waiting = waiting[~within_reach]
