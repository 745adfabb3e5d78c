"""A store's orbits and linkages as tables."""

import pandas as pd

from thor_stream.columns import LINKAGE_COLUMNS, ORBIT_COLUMNS
from thor_stream.output.candidates import Graded
from thor_stream.vetting.grades import VETTING_COLUMNS

EXPORTED_ORBIT_COLUMNS = (
    *ORBIT_COLUMNS,
    *VETTING_COLUMNS,
    "review",
    "candidate",
    "trk_sub",
    "n_sent",
    "designation",
    "state",
    "created_night",
    "updated_night",
)
EXPORTED_LINKAGE_COLUMNS = (*LINKAGE_COLUMNS, "designation", "known_name")


def orbits_table(graded: Graded) -> pd.DataFrame:
    return graded.orbits[list(EXPORTED_ORBIT_COLUMNS)]


def linkages_table(graded: Graded, known_linkages: pd.DataFrame | None = None) -> pd.DataFrame:
    """The observations of the graded orbits, then any that were attributed to catalogue objects."""
    linkages = graded.linkages[graded.linkages["orbit_id"].isin(graded.orbits["orbit_id"])]
    designations = graded.orbits.set_index("orbit_id")["designation"]
    linkages = linkages.assign(designation=linkages["orbit_id"].map(designations).astype(object))
    if known_linkages is not None and len(known_linkages):
        # A numbered object is written in brackets, as the MPC does. Bare, it would pass for one of our ids.
        names = known_linkages["designation"].astype(str).str.replace(r"^(\d+)$", r"(\1)", regex=True)
        known = known_linkages.assign(orbit_id=names.astype(object), known_name=None)
        linkages = pd.concat([linkages, known], ignore_index=True) if len(linkages) else known
    return linkages[list(EXPORTED_LINKAGE_COLUMNS)]


def only_candidates(graded: Graded) -> Graded:
    return graded._replace(orbits=graded.orbits[graded.orbits["candidate"]])
