"""The pool as runs have prepared it, in tiles of one night and one HEALPix cell, and the tracklets of each."""

import json
from collections.abc import Iterator
from functools import cache
from itertools import groupby
from typing import Any, NamedTuple

import hpgeom
import numpy as np
import pandas as pd

from thor_stream.columns import HINTED_DETECTION_COLUMNS
from thor_stream.store.database import Store
from thor_stream.store.dataframes import as_json, read_integers
from thor_stream.store.ledger import NOT_SKIPPED
from thor_stream.store.observers import with_observers
from thor_stream.store.stream.counts import IN_POOL

_NSIDE = 8  # cells of 7 degrees
_REACH_DEG = 30.0  # between the centres of cells: as far as a run's search looks
_TEXTS = ("observatory", "band")
_REALS = ("mjd_utc", "ra_deg", "dec_deg", "sigma_ra_arcsec", "sigma_dec_arcsec", "mag", "mag_err", "trail_arcsec")
# Text is kept by its place in the block's lists, and so is an obs_id where not all are integers.
ROW = np.dtype(
    [
        *((name, "<i8") for name in ("arrival", "obs_id")),
        *((name, "<f8") for name in _REALS),
        ("density_per_deg2", "<f4"),
        *((name, "<i2") for name in _TEXTS),
        *((name, "?") for name in ("sigma_assumed", "coincident")),
    ]
)
_LISTED = "IN (SELECT value FROM json_each(?))"
_IN_REACH = f"night BETWEEN ? AND ? AND cell {_LISTED}"


class StoredPool(NamedTuple):
    detections: pd.DataFrame
    """HINTED_DETECTION_COLUMNS, linking's PREPARED_COLUMNS, arrival, night and cell, in no set order."""
    size: int
    """Of the whole pool, with the tiles that are out of reach."""
    reach: list
    """The parameters that name the tiles."""


class Tiles(NamedTuple):
    """What one run adds."""

    blocks: list[tuple[int, int, str, bytes]]
    tracklets: list[tuple[int, int, bytes]]
    remade_nights: list[int]


def read_pool(store: Store, first_night: int, last_night: int, whole: bool = True) -> StoredPool:
    """Unless it is to be `whole`, it has only the tiles in reach of a fresh detection.

    Detections with a provisional attribution are still in the pool.
    """
    window, in_window = [first_night, last_night], f"night BETWEEN ? AND ? AND {NOT_SKIPPED}"
    with store.snapshot():
        in_pool = f"{IN_POOL} AND {in_window}"
        (pooled,) = read_integers(
            store, ["arrival"], f"FROM detections INDEXED BY detections_in_pool WHERE {in_pool}", window
        )
        rows_of_fresh = f"FROM detections INDEXED BY detections_fresh WHERE fresh AND {in_pool}"
        (fresh,) = read_integers(store, ["arrival"], rows_of_fresh, window)
        rows = _read_rows(store, fresh)
        whole = whole or _lacks_tiles(
            store, sorted(set(range(first_night, last_night + 1)) - set(rows["night"].unique()))
        )
        cells = np.arange(hpgeom.nside_to_npixel(_NSIDE))
        in_reach = cells if whole else np.flatnonzero(_neighbours()[rows["cell"].unique()].any(axis=0))
        reach, wanted = [*window, as_json(in_reach)], _Wanted(pooled)
        wanted.take(fresh)
        parts = [rows, _read_tiles(store, reach, wanted)]
        if whole and len(untiled := wanted.left()):
            parts.append(_read_rows(store, untiled))
        return StoredPool(with_observers(store.connection, _joined(parts)), len(pooled), reach)


def _lacks_tiles(store: Store, nights: list[int]) -> bool:
    """As the nights of a store from an earlier release do."""
    has = "EXISTS (SELECT 1 FROM {} WHERE night = value AND {})".format
    untiled = f"{has('detections', f'{IN_POOL} AND {NOT_SKIPPED}')} AND NOT {has('pool_blocks', 'cell IS NOT NULL')}"
    return bool(store.scalar(f"SELECT 1 FROM json_each(?) WHERE {untiled}", [as_json(nights)]))


class _Wanted:
    """A set of arrivals, each of which is given once."""

    def __init__(self, arrivals: np.ndarray) -> None:
        self._first = arrivals.min() if len(arrivals) else 0
        self._mask = np.zeros(arrivals.max(initial=0) - self._first + 2, bool)
        self._mask[arrivals - self._first] = True

    def take(self, arrivals: np.ndarray) -> np.ndarray:
        places = np.minimum(np.maximum(arrivals - self._first, -1), len(self._mask) - 1)
        wanted, self._mask[places] = self._mask[places], False
        return wanted

    def left(self) -> np.ndarray:
        return self._first + np.flatnonzero(self._mask)


@cache
def _neighbours() -> np.ndarray:
    centres = np.column_stack(hpgeom.pixel_to_vector(_NSIDE, np.arange(hpgeom.nside_to_npixel(_NSIDE))))
    return centres @ centres.T > np.cos(np.radians(_REACH_DEG))


def _read_rows(store: Store, arrivals: np.ndarray) -> pd.DataFrame:
    sql = f"SELECT arrival, {', '.join(HINTED_DETECTION_COLUMNS)}, night FROM detections WHERE arrival {_LISTED}"
    rows = store.frame(sql, [as_json(np.sort(arrivals))])
    cell = hpgeom.angle_to_pixel(_NSIDE, rows["ra_deg"].to_numpy() % 360, rows["dec_deg"].to_numpy())
    unprepared = {
        "fresh": True,
        "coincident": False,
        "density_per_deg2": np.float32("nan"),
        "taken_share": np.float32(0),
    }
    kinds: dict[str, Any] = dict.fromkeys(_TEXTS, "category") | {"night": np.int32, "cell": np.int16}
    kinds |= {"density_per_deg2": np.float32, "taken_share": np.float32}
    return rows.assign(cell=cell, sigma_assumed=rows["sigma_assumed"] == 1, **unprepared).astype(kinds)


def _read_tiles(store: Store, reach: list, wanted: _Wanted) -> pd.DataFrame:
    """A detection that was prepared twice is taken from its later block."""
    parts, about, values = [np.empty(0, ROW)], [(0, 0, 0.0)], {name: dict[str, int]() for name in _TEXTS}
    names: dict[int, np.ndarray] = {}
    sql = f"SELECT block, night, cell FROM pool_blocks INDEXED BY pool_blocks_by_tile WHERE {_IN_REACH} ORDER BY 1 DESC"
    for block, night, cell in store.execute(sql, reach).fetchall():
        texts, data = store.execute("SELECT texts, detections FROM pool_blocks WHERE block = ?", [block]).fetchone()
        rows, texts = np.frombuffer(data, ROW), json.loads(texts)
        rows = np.compress(wanted.take(rows["arrival"]), rows)
        for name, known in values.items():
            rows[name] = np.array([known.setdefault(text, len(known)) for text in texts[name]])[rows[name]]
        if "obs_id" in texts:
            names[len(parts)] = np.array(texts["obs_id"], object)[rows["obs_id"]]
        parts.append(rows)
        about.append((night, cell, 1 - len(rows) / texts["measured"]))
    sizes, (night, cell, taken) = [len(part) for part in parts], np.transpose(about)
    columns = {name: np.concatenate([part[name] for part in parts]) for name in ROW.names or ()}
    if names:
        columns["obs_id"] = np.concatenate([names.get(k, own["obs_id"]).astype(object) for k, own in enumerate(parts)])
    for name, each in (("night", night.astype("i4")), ("cell", cell.astype("i2")), ("taken_share", taken.astype("f4"))):
        columns[name] = np.repeat(each, sizes)
    table = {name: pd.Series(column, dtype=column.dtype, copy=False) for name, column in columns.items()}
    table |= {name: pd.Categorical.from_codes(columns[name], list(known)) for name, known in values.items()}
    return pd.DataFrame(table | {"fresh": False}, copy=False)


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """The parts are emptied a column at a time, so that the pool is never in memory twice."""
    names, columns = [*(ROW.names or ()), "night", "cell", "taken_share", "fresh"], {}
    parts = [part for part in parts if len(part)] or parts[:1]
    for name in names:
        own = [part.pop(name) for part in parts]
        if name in _TEXTS:
            kind = pd.CategoricalDtype(sorted({text for each in own for text in each.cat.categories}))
            own = [each.cat.set_categories(kind.categories) for each in own]
        columns[name] = pd.concat(own, ignore_index=True)
    return pd.DataFrame(columns, copy=False)


def read_tracklets(store: Store, reach: list, dtype: np.dtype) -> Iterator[np.ndarray]:
    """A night at a time."""
    sql = (
        f"SELECT night, arcs FROM tracklets INDEXED BY tracklets_by_tile WHERE {_IN_REACH} ORDER BY night, cell, block"
    )
    for _, blocks in groupby(store.execute(sql, reach), lambda row: row[0]):
        yield np.frombuffer(bytearray().join(arcs for _, arcs in blocks), dtype)


def _by_tile(night: np.ndarray, cell: np.ndarray) -> Iterator[tuple[int, int, np.ndarray]]:
    tile = night.astype(np.int64) * hpgeom.nside_to_npixel(_NSIDE) + cell
    order = np.argsort(tile, kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(tile[order])) + 1) if len(order) else ():
        yield int(night[places[0]]), int(cell[places[0]]), places


def pack_detections(fresh: pd.DataFrame, is_linked: np.ndarray) -> list[tuple[int, int, str, bytes]]:
    """Blocks of the rows that a run has prepared, with ROW's columns, night and cell. The linked ones are left out."""
    rows, texts, blocks = np.zeros(len(fresh), ROW), {}, []
    are_numbers = pd.api.types.is_integer_dtype(fresh["obs_id"])
    for name in ROW.names or ():
        if name in _TEXTS:
            rows[name], texts[name] = fresh[name].cat.codes, fresh[name].cat.categories.tolist()
        elif name != "obs_id" or are_numbers:
            rows[name] = fresh[name]
    for night, cell, measured in _by_tile(fresh["night"].to_numpy(), fresh["cell"].to_numpy()):
        places, about = measured[~is_linked[measured]], texts | {"measured": len(measured)}
        own = np.take(rows, places)
        if not are_numbers:
            own["obs_id"], about["obs_id"] = np.arange(len(own)), fresh["obs_id"].iloc[places].tolist()
        blocks.append((night, cell, json.dumps(about), own.tobytes()))
    return blocks


def pack_tracklets(arcs: np.ndarray, night: np.ndarray, cell: np.ndarray) -> list[tuple[int, int, bytes]]:
    return [(*tile, np.take(arcs, places).tobytes()) for *tile, places in _by_tile(night, cell)]  # type: ignore[misc]


def add(store: Store, tiles: Tiles) -> None:
    for table in ("pool_blocks", "tracklets"):
        store.execute(f"DELETE FROM {table} WHERE night {_LISTED}", [as_json(tiles.remade_nights)])
    store.executemany("INSERT INTO pool_blocks (night, cell, texts, detections) VALUES (?, ?, ?, ?)", tiles.blocks)
    store.executemany("INSERT INTO tracklets (night, cell, arcs) VALUES (?, ?, ?)", tiles.tracklets)
