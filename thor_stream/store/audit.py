"""The self-audit: orbits judged against the known objects that their own alerts name.

Each run brings the tallies up to date, so that `status` only reads a summary.
"""

import json
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from thor_stream.columns import DETECTION_COLUMNS
from thor_stream.store.database import Store

if TYPE_CHECKING:
    import pandas as pd

MIN_DETECTIONS, MIN_NIGHTS = 5, 3

# The bins of Moeyens et al. 2021, section 2.2.
A_EDGES_AU = (1.7, 2.06, 2.5, 2.82, 2.95, 3.27, 5.0, 50.0)
_BINS = (
    f"< {A_EDGES_AU[0]:g}",
    *(f"{low:g} to {high:g}" for low, high in pairwise(A_EDGES_AU)),
    f"> {A_EDGES_AU[-1]:g} or unbound",
    "unknown",
)

_LIVE = "state IN ('active', 'dormant')"
# What the catalogue claimed was never offered to the linker.
_NAMED = "FROM detections INDEXED BY detections_named WHERE known_name IS NOT NULL AND designation IS NULL"


def self_audit(store: Store) -> dict[str, Any] | None:
    """Completeness and purity, overall and under `by_semi_major_axis`. None until named alerts enter the pool."""
    return store.get_meta("audit")


def newly_findable(store: Store, first_night: int, last_night: int) -> "pd.DataFrame":
    """The window's detections, with known_name, of the objects that it is the first to make findable."""
    window = f"{_NAMED} AND night BETWEEN :first AND :last"
    return store.frame(
        f"SELECT {', '.join(DETECTION_COLUMNS)}, known_name {window} AND known_name IN ("
        f"SELECT known_name {window} AND known_name NOT IN (SELECT name FROM findable_objects) GROUP BY known_name "
        f"HAVING count(*) >= {MIN_DETECTIONS} AND count(DISTINCT night) >= {MIN_NIGHTS})",
        {"first": first_night, "last": last_night},
    )


def add_findable(store: Store, a_au_by_name: Mapping[str, float], night: int) -> None:
    rows = [(name, night, a_au) for name, a_au in a_au_by_name.items()]
    store.executemany("INSERT OR IGNORE INTO findable_objects VALUES (?, ?, ?)", rows)


def refresh(store: Store, changed_orbit_ids: Iterable[int]) -> None:
    """Count the names in orbits that have changed or ended, and rewrite the summary."""
    if self_audit(store) is None and store.scalar(f"SELECT 1 {_NAMED} LIMIT 1") is None:
        return
    changed = [json.dumps([int(orbit_id) for orbit_id in changed_orbit_ids])]
    listed = "orbit_id IN (SELECT value FROM json_each(?))"
    store.execute(f"DELETE FROM named_orbits WHERE {listed}", changed)
    store.execute(
        "INSERT INTO named_orbits SELECT orbit_id, min(known_name), count(DISTINCT known_name), count(*) "
        f"FROM detections INDEXED BY detections_by_orbit WHERE {listed} AND orbit_id IS NOT NULL "
        "AND known_name IS NOT NULL GROUP BY orbit_id",
        changed,
    )
    store.set_meta("audit", _summarise(store))


def _summarise(store: Store) -> dict[str, Any]:
    tallies: dict[str, Counter[str]] = {label: Counter() for label in _BINS}
    found: dict[str, float] = {}
    edges_passed = " + ".join(f"(a_au >= {edge} OR a_au <= 0)" for edge in A_EDGES_AU)
    for place, count in store.execute(f"SELECT {edges_passed}, count(*) FROM orbits WHERE {_LIVE} GROUP BY 1"):
        tallies[_BINS[-1 if place is None else place]]["orbits"] = count
    for a_au, n_obs, name, names, named in store.execute(
        "SELECT a_au, n_obs, name, names, named_detections FROM named_orbits CROSS JOIN orbits USING (orbit_id) "
        f"WHERE {_LIVE} ORDER BY n_obs, orbit_id"
    ):
        tally = tallies[_bin_of(a_au)]
        tally["named_orbits"] += 1
        if names == 1 and named >= min(MIN_DETECTIONS, n_obs):
            tally["pure"] += 1
            tally["wholly_named"] += named == n_obs
            if named >= MIN_DETECTIONS:
                found[name] = a_au  # the longest orbit comes last
    for name, a_au in store.execute("SELECT name, a_au FROM findable_objects"):
        tally = tallies[_bin_of(found.get(name, a_au))]
        tally["findable"] += 1
        tally["found"] += name in found
    bins = [{"a_au": label} | _figures(tally) for label, tally in tallies.items() if +tally]
    return _figures(sum(tallies.values(), Counter())) | {"by_semi_major_axis": bins}


def _bin_of(a_au: float | None) -> str:
    if a_au is None:
        return _BINS[-1]
    return _BINS[bisect_right(A_EDGES_AU, a_au) if a_au > 0 else -2]


def _figures(tally: Counter[str]) -> dict[str, Any]:
    def share(part: str, whole: str) -> float | None:
        return round(tally[part] / tally[whole], 5) if tally[whole] else None

    return {key: tally[key] for key in ("findable", "found", "orbits", "named_orbits", "pure")} | {
        "completeness": share("found", "findable"),
        "purity": share("pure", "named_orbits"),
        "purity_lower_limit": share("wholly_named", "orbits"),
    }
