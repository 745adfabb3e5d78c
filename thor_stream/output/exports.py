"""A store's orbits and linkages as tables."""

from collections.abc import Iterator

import pandas as pd

from thor_stream.columns import LINKAGE_COLUMNS, OBSERVER_COLUMNS, ORBIT_COLUMNS
from thor_stream.output.candidates import Grader
from thor_stream.store import catalog, observations, review
from thor_stream.store.database import Store
from thor_stream.store.orbits import read_linkages
from thor_stream.vetting.grades import VETTING_COLUMNS

EXPORTED_ORBIT_COLUMNS = (
    *ORBIT_COLUMNS,
    *VETTING_COLUMNS,
    "review",
    "candidate",
    "trk_sub",
    "n_sent",
    "standing",
    "standing_words",
    "designation",
    "state",
    "created_night",
    "updated_night",
)
EXPORTED_LINKAGE_COLUMNS = (*LINKAGE_COLUMNS, "designation", "known_name")


def orbit_chunks(grader: Grader, only_candidates: bool) -> Iterator[pd.DataFrame]:
    for orbit_ids in grader.batches():
        orbits = grader.orbits(orbit_ids)
        yield (orbits[orbits["candidate"]] if only_candidates else orbits)[list(EXPORTED_ORBIT_COLUMNS)]


def linkage_chunks(store: Store, grader: Grader, only_candidates: bool) -> Iterator[pd.DataFrame]:
    """The observations of the orbits, then any that were attributed to catalogue objects."""
    known = None if only_candidates else catalog.known_linkages(store)
    # Every chunk must have the types of the first.
    kinds = {"designation": object} | ({"obs_id": object} if review.has_text_ids(store) else {})
    columns = [*EXPORTED_LINKAGE_COLUMNS, *(OBSERVER_COLUMNS if observations.has_moving_observers(store) else ())]
    kinds |= {"orbit_id": object} if known is not None and len(known) else {}
    for orbit_ids in grader.batches():
        orbits = grader.outline(orbit_ids).set_index("orbit_id")
        linkages = read_linkages(store, orbits.index[orbits["candidate"] | (not only_candidates)])
        linkages["designation"] = linkages["orbit_id"].map(orbits["designation"])
        yield linkages.reindex(columns=columns).astype(kinds)
    if known is not None and len(known):
        # A numbered object is written in brackets, as the MPC does. Bare, it would pass for one of our ids.
        names = known["designation"].astype(str).str.replace(r"^(\d+)$", r"(\1)", regex=True)
        yield known.assign(orbit_id=names, known_name=None).reindex(columns=columns).astype(kinds)
