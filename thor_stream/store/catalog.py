"""The catalogue of known orbits, and the detections and discoveries that belong to its objects."""

import io
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import chain

import numpy as np
import pandas as pd

from thor_stream.astro.site_errors import ClockOffset
from thor_stream.columns import LINKAGE_COLUMNS, STATE_COLUMNS
from thor_stream.store.database import Store
from thor_stream.store.dataframes import as_json, to_rows
from thor_stream.store.standings import is_numbered

_ENTRY_COLUMNS = ("designation", "is_comet", "h_mag", "mjd_tdb", *STATE_COLUMNS)
_BLOCK_OBJECTS = 100_000
KNOWN_COLUMNS = ("obs_id", "designation", "residual_ra_arcsec", "residual_dec_arcsec")


@dataclass(frozen=True)
class KnownNight:
    """What a night's run learnt from the catalogue, to be committed with the rest of it."""

    linkages: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=list(KNOWN_COLUMNS)))
    """The detections of catalogue objects, as KNOWN_COLUMNS."""
    designations: dict[int, str] = field(default_factory=dict)
    """Discoveries that are catalogue objects, by orbit_id."""
    of_orbits: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=list(KNOWN_COLUMNS)))
    """Those of objects that are also the store's own orbits. They stay in the pool, for the orbits to take."""
    carried: np.ndarray | None = None
    """The catalogue, if tonight moved it to a new epoch."""
    clocks: tuple[ClockOffset, ...] = ()
    scatter_arcsec: dict[str, float] = field(default_factory=dict)
    """Of those detections about the catalogue's orbits, by site."""
    sightings: frozenset[tuple[str, float]] = frozenset()
    """The designation and `mjd_utc` of each of `linkages`."""

    @property
    def counts(self) -> dict[str, int]:
        return {"catalog_attributed": len(self.linkages), "catalog_identified": len(self.designations)}


def catalog_size(store: Store) -> int:
    return store.scalar("SELECT count(*) FROM catalog WHERE NOT retired")


def has_catalog(store: Store) -> bool:
    return store.scalar("SELECT 1 FROM catalog WHERE NOT retired LIMIT 1") is not None


def write_entries(store: Store, entries: pd.DataFrame, replace: bool = False) -> int:
    """Add entries by designation, keeping the later epoch. With `replace` they become the whole catalogue.

    Returns how many were new, or took the place of one with the same or an earlier epoch.
    """
    with store.transaction():
        if replace:
            store.execute("UPDATE catalog SET retired = 1")
        written = store.executemany(
            f"INSERT INTO catalog ({', '.join(_ENTRY_COLUMNS)}) VALUES ({', '.join('?' * len(_ENTRY_COLUMNS))}) "
            "ON CONFLICT (designation) DO UPDATE SET retired = 0, "
            + ", ".join(f"{name} = excluded.{name}" for name in _ENTRY_COLUMNS[1:])
            + " WHERE retired OR excluded.mjd_tdb >= catalog.mjd_tdb",
            to_rows(entries, _ENTRY_COLUMNS),
        ).rowcount
        if written:
            store.execute("DELETE FROM catalog_carried")
    return written


def as_objects(entries: pd.DataFrame, dtype: np.dtype) -> np.ndarray:
    """Entries that have an object_id, in the fields of `dtype`."""
    objects = np.empty(len(entries), dtype)
    for name in ("object_id", "is_comet", "h_mag", "mjd_tdb"):
        objects[name] = entries[name]
    objects["published_mjd_tdb"], objects["state"] = entries["mjd_tdb"], entries[list(STATE_COLUMNS)]
    return objects


def read_published(store: Store, dtype: np.dtype) -> np.ndarray:
    """Every object at its own epoch, by id, in the fields of `dtype`."""
    sql = f"SELECT object_id, {', '.join(_ENTRY_COLUMNS[1:])} FROM catalog WHERE NOT retired ORDER BY object_id"
    return as_objects(store.frame(sql), dtype)


def read_carried(store: Store) -> np.ndarray | None:
    """The catalogue as the last run left it; None if no run has used it since the last import."""
    cursor = store.execute("SELECT objects FROM catalog_carried ORDER BY block")
    blocks = [np.load(io.BytesIO(objects), allow_pickle=False) for (objects,) in cursor]
    return np.concatenate(blocks) if blocks else None


def designations_of(store: Store, object_ids: Iterable[int]) -> dict[int, str]:
    sql = "SELECT object_id, designation FROM catalog WHERE object_id IN (SELECT value FROM json_each(?))"
    return dict(store.execute(sql, [as_json(object_ids)]))


def growing_orbits(store: Store, designations: Iterable[str]) -> dict[str, int]:
    """The orbit that should take each object's detections, if any: an active one, or a dormant one that was sent."""
    sql = (
        "SELECT designation, orbit_id FROM orbits WHERE designation IN (SELECT value FROM json_each(?)) AND (+state = "
        "'active' OR +state = 'dormant' AND EXISTS (SELECT 1 FROM detections CROSS JOIN sent_detections USING (obs_id) "
        "WHERE detections.orbit_id = orbits.orbit_id)) ORDER BY orbit_id DESC"
    )
    return dict(store.execute(sql, [as_json(designations)]))


def detections_of(store: Store, designations: Iterable[str]) -> dict[str, list[int | str]]:
    """The ids of the detections that are attributed to each of these objects."""
    found: dict[str, list[int | str]] = {}
    sql = "SELECT designation, obs_id FROM detections WHERE designation IN (SELECT value FROM json_each(?))"
    for designation, obs_id in store.execute(sql, [as_json(designations)]):
        found.setdefault(designation, []).append(obs_id)
    return found


def read_entry(store: Store, designation: str) -> pd.DataFrame:
    return store.frame(f"SELECT {', '.join(_ENTRY_COLUMNS)} FROM catalog WHERE designation = ?", [designation])


def listed_among(store: Store, designations: Iterable[str]) -> set[str]:
    sql = "SELECT designation FROM catalog WHERE NOT retired AND designation IN (SELECT value FROM json_each(?))"
    return {designation for (designation,) in store.execute(sql, [as_json(designations)])}


def save_known_night(store: Store, known: KnownNight) -> None:
    """Call it in the night's transaction, once the orbits are written and merged."""
    with store.transaction():
        store.executemany(
            "UPDATE detections SET designation = ?2, residual_ra_arcsec = ?3, residual_dec_arcsec = ?4, "
            "linked_by = 'catalog', fresh = 0, provisional_orbit_id = NULL, provisional_designation = NULL "
            "WHERE obs_id = ?1 AND orbit_id IS NULL",
            chain(to_rows(known.linkages, KNOWN_COLUMNS), to_rows(known.of_orbits, KNOWN_COLUMNS)),
        )
        store.execute(
            "UPDATE detections SET designation = NULL "
            "WHERE designation IN (SELECT value FROM json_each(?)) AND +orbit_id IS NOT NULL",
            [as_json(known.of_orbits["designation"].unique())],
        )
        mark_orbits(store, known.designations)
        if known.carried is not None:
            _write_carried(store, known.carried)


def mark_orbits(store: Store, designations: Mapping[int, str | None]) -> None:
    rows = [(designation, orbit_id) for orbit_id, designation in designations.items()]
    store.executemany("UPDATE orbits SET designation = ? WHERE orbit_id = ?", rows)


def marks_of(store: Store, orbit_ids: Iterable[int]) -> dict[int, str]:
    """The designations of those of the orbits that have one."""
    sql = (
        "SELECT orbit_id, designation FROM orbits "
        "WHERE designation IS NOT NULL AND orbit_id IN (SELECT value FROM json_each(?))"
    )
    return dict(store.execute(sql, [as_json(orbit_ids)]))


def given_designations(store: Store, linkages: pd.DataFrame) -> dict[int, str]:
    """By orbit_id, the designation that the files of the observations give: a number if any, and else the commonest."""
    if not store.scalar("SELECT 1 FROM provenance LIMIT 1"):
        return {}
    sql = (
        "SELECT key, coalesce(json_extract(fields, '$.permID'), json_extract(fields, '$.provID')) AS name "
        "FROM json_each(?) CROSS JOIN provenance ON obs_id = value WHERE name IS NOT NULL"
    )
    orbit_ids = linkages["orbit_id"].tolist()
    votes = Counter((orbit_ids[row], name) for row, name in store.execute(sql, [as_json(linkages["obs_id"])]))
    return dict(sorted(votes, key=lambda vote: (is_numbered(vote[1]), votes[vote], vote[1])))


def known_linkages(store: Store) -> pd.DataFrame:
    """The detections of catalogue objects: LINKAGE_COLUMNS and designation. Their orbit_id is negative."""
    columns = ", ".join(f"detections.{name} AS {name}" for name in LINKAGE_COLUMNS[1:])
    return store.frame(
        f"SELECT -object_id AS orbit_id, {columns}, catalog.designation AS designation "
        "FROM detections CROSS JOIN catalog ON catalog.designation = detections.designation "
        "WHERE detections.designation IS NOT NULL ORDER BY object_id, mjd_utc, obs_id"
    )


def _write_carried(store: Store, catalog: np.ndarray) -> None:
    store.execute("DELETE FROM catalog_carried")
    for block, start in enumerate(range(0, len(catalog), _BLOCK_OBJECTS)):
        buffer = io.BytesIO()
        np.save(buffer, catalog[start : start + _BLOCK_OBJECTS], allow_pickle=False)
        store.execute("INSERT INTO catalog_carried VALUES (?, ?)", [block, buffer.getvalue()])
