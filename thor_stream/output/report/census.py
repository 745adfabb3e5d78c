"""One pass over all of a store's orbits, for the report's totals and for the choice of the orbits that it lists."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from thor_stream.output.candidates import Grader

_KEPT = (
    *("orbit_id", "candidate", "too_bright", "possible_impact", "created_night", "updated_night", "significance"),
    *("a_au", "e", "i_deg", "seen_ra_deg", "seen_dec_deg"),
)
_RECENT_NIGHTS = 15


def take_census(grader: Grader) -> pd.DataFrame:
    """A narrow row for each live orbit. It is `flagged` if it may be near-Earth or hyperbolic."""
    parts = []
    for orbit_ids in grader.batches():
        orbits = grader.outline(
            orbit_ids, ("created_night", "updated_night"), ("possible_impact", "seen_ra_deg", "seen_dec_deg")
        )
        parts.append(
            orbits[list(_KEPT)].assign(
                flagged=orbits["possible_near_earth"] | orbits["possible_hyperbolic"],
                unusual=orbits["possible_active"] | orbits["possible_artificial"],
                waits=orbits["possible_artificial"] & ~orbits["candidate"] & (orbits["grade"] != "K"),
            )
        )
    return pd.concat(parts, ignore_index=True)


def by_interest(census: pd.DataFrame, night: int, asked_for: Collection[int]) -> np.ndarray:
    """The orbits' ids, with those first that a person should look at first."""
    is_recent = census["updated_night"] > night - _RECENT_NIGHTS
    stands_out = (census["candidate"] & (census["flagged"] | census["unusual"])) | census["waits"]
    keys = (
        *(census["orbit_id"].isin(asked_for), census["possible_impact"], is_recent & stands_out, is_recent),
        *(census["candidate"], census["created_night"], census["significance"]),
    )
    return census["orbit_id"].to_numpy()[np.lexsort([-key.to_numpy(float) for key in reversed(keys)])]
