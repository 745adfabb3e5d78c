"""Small images of detections. They leave with the pool, but for those that an orbit of ours holds."""

import io
import math
import struct
from collections.abc import Iterable

from thor_stream.store.database import Store
from thor_stream.store.dataframes import as_json


def add(store: Store, night: int, stamps: Iterable[tuple[int, bytes | None]]) -> None:
    """Pairs of obs_id and a square of greys, which its width may follow (see ingest/cutouts.py)."""
    rows = ((obs_id, night, greys) for obs_id, greys in stamps if isinstance(greys, bytes))
    store.executemany("INSERT OR IGNORE INTO stamps VALUES (?, ?, ?)", rows)


def read_stamps(store: Store, obs_ids: Iterable[int | str]) -> dict[int | str, bytes]:
    """A PNG file, north up and east left, for each of the detections that has a stamp."""
    sql = "SELECT obs_id, greys FROM stamps WHERE obs_id IN (SELECT value FROM json_each(?))"
    return {obs_id: _png(greys) for obs_id, greys in store.execute(sql, [as_json(obs_ids)])}


def read_widths(store: Store, obs_ids: Iterable[int | str]) -> dict[int | str, float | None]:
    """In arcsec, for each of the detections that has a stamp. None for a stamp that was kept without it."""
    sql = "SELECT obs_id, length(greys), substr(greys, -4) FROM stamps WHERE obs_id IN (SELECT value FROM json_each(?))"
    return {
        obs_id: struct.unpack("<f", end)[0] if size > math.isqrt(size) ** 2 else None
        for obs_id, size, end in store.execute(sql, [as_json(obs_ids)])
    }


def expire(store: Store, first_night: int, leaving: str, parameters: list[int]) -> None:
    """`leaving` is the FROM clause of the pool's rows that are about to go.

    The others of each night are gone through once, as it leaves the window.
    """
    store.execute(f"DELETE FROM stamps WHERE obs_id IN (SELECT obs_id {leaving})", parameters)
    store.execute(
        "DELETE FROM stamps WHERE night >= ? AND night < ? AND NOT EXISTS (SELECT 1 FROM detections "
        "LEFT JOIN orbits USING (orbit_id) WHERE obs_id = stamps.obs_id "
        "AND coalesce(orbits.designation, iif(orbit_id IS NULL, detections.designation, NULL)) IS NULL)",
        [store.get_meta("stamps_expired_before", 0), first_night],
    )
    store.set_meta("stamps_expired_before", first_night)


def _png(greys: bytes) -> bytes:
    from PIL import Image

    side, file = math.isqrt(len(greys)), io.BytesIO()
    Image.frombytes("L", (side, side), greys).save(file, "PNG")
    return file.getvalue()
