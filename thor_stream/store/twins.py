"""Marks of orbits that are one object, though no one fit holds them. Each points at the orbit that stands for it."""

from collections.abc import Mapping

from thor_stream.store.database import Store
from thor_stream.store.orbits import LIVE

_SURVIVOR = "SELECT coalesce(merged_into, orbit_id) FROM orbits WHERE orbit_id = ?"


def mark_twins(store: Store, found: Mapping[int, int]) -> None:
    """Add a run's marks to the earlier ones, once its orbits are written, merged and withdrawn.

    Marks follow mergers, and form no chain. When the orbit that stood for an object ends, the oldest twin takes over.
    """
    marks = store.execute("SELECT orbit_id, same_object_as FROM orbits WHERE same_object_as IS NOT NULL").fetchall()
    chiefs: dict[int, int] = {}

    def chief_of(orbit_id: int) -> int:
        while chiefs.setdefault(orbit_id, orbit_id) != orbit_id:
            orbit_id = chiefs[orbit_id]
        return orbit_id

    for pair in [*marks, *found.items()]:
        twin, chief = (store.scalar(_SURVIVOR, [orbit_id]) for orbit_id in pair)
        chiefs[chief_of(twin)] = chief_of(chief)
    objects: dict[int, list[int]] = {}
    for orbit_id in sorted(chiefs):
        if store.scalar(f"SELECT {LIVE} FROM orbits WHERE orbit_id = ?", [orbit_id]):
            objects.setdefault(chief_of(orbit_id), []).append(orbit_id)
    store.execute("UPDATE orbits SET same_object_as = NULL WHERE same_object_as IS NOT NULL")
    for chief, live in objects.items():
        chief = chief if chief in live else live[0]
        twins = [(chief, orbit_id) for orbit_id in live if orbit_id != chief]
        store.executemany("UPDATE orbits SET same_object_as = ? WHERE orbit_id = ?", twins)
