"""What people have ruled about single observations, which every later run must respect, and adopted orbits' names."""

from collections.abc import Iterable

from thor_stream.store.database import Store

PINNED, BARRED = "pinned", "barred"
Ruling = tuple[int, int | str, str | None]
"""An orbit_id, an obs_id, and PINNED, BARRED or None."""


def read(store: Store, ruling: str) -> dict[int, set[int | str]]:
    """The obs_id values that are pinned to, or barred from, each orbit, under the id that it now has."""
    sql = "SELECT coalesce(merged_into, orbit_id), obs_id FROM rulings JOIN orbits USING (orbit_id) WHERE ruling = ?"
    ruled: dict[int, set[int | str]] = {}
    for orbit_id, obs_id in store.execute(sql, [ruling]):
        ruled.setdefault(orbit_id, set()).add(obs_id)
    return ruled


def write(store: Store, rulings: Iterable[Ruling]) -> list[Ruling]:
    """Each replaces any made for the orbit, or for one merged into it. Returns the rulings that would reverse these."""
    own = "obs_id = ?2 AND orbit_id IN (SELECT ?1 UNION SELECT orbit_id FROM orbits WHERE merged_into = ?1)"
    reverse: list[Ruling] = []
    for orbit_id, obs_id, ruling in rulings:
        earlier = store.execute(f"SELECT * FROM rulings WHERE {own}", [orbit_id, obs_id]).fetchall()
        store.execute(f"DELETE FROM rulings WHERE {own}", [orbit_id, obs_id])
        if ruling is not None:
            store.execute("INSERT INTO rulings VALUES (?, ?, ?)", [orbit_id, obs_id, ruling])
        reverse += [*earlier, (orbit_id, obs_id, None)]
    return reverse[::-1]


def adopted_as(store: Store, name: str) -> int | None:
    return store.scalar("SELECT orbit_id FROM adopted_names WHERE name = ?", [name.encode(errors="replace").decode()])


def name_adopted(store: Store, name: str, orbit_id: int | None) -> None:
    store.execute("DELETE FROM adopted_names WHERE name = ?", [name])
    if orbit_id is not None:
        store.execute("INSERT INTO adopted_names VALUES (?, ?)", [name, orbit_id])
