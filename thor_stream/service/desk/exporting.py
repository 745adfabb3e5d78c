"""A store's orbits at any epoch, and its unlinked detections."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from thor_stream.astro.frames import directions
from thor_stream.astro.motion.covariance import propagate_orbits
from thor_stream.astro.motion.encounters import impact_times
from thor_stream.columns import HINTED_DETECTION_COLUMNS, OBSERVER_COLUMNS
from thor_stream.determination.describe import state_columns
from thor_stream.errors import InputError
from thor_stream.output.exports import EXPORTED_ORBIT_COLUMNS, orbit_chunks
from thor_stream.service.desk.names import resolve_orbit
from thor_stream.service.desk.opening import Desk
from thor_stream.store import observations, review

Cone = tuple[float, float, float]
"""RA, Dec and radius, in degrees."""
UNLINKED_COLUMNS = (*HINTED_DETECTION_COLUMNS, "night", "known_name", "archived")


def exported_orbits(
    desk: Desk, names: Sequence[int | str] = (), only_candidates: bool = False, epoch_tdb: float | None = None
) -> Iterator[pd.DataFrame]:
    """All live orbits or the named ones, in at least one part. Call it in a snapshot."""
    if names:
        orbit_ids = [resolve_orbit(desk, name) for name in names]
        for orbit_id in orbit_ids:
            review.require_live(desk.store, orbit_id)
        named = desk.grader().orbits(orbit_ids)[list(EXPORTED_ORBIT_COLUMNS)]
        parts: Iterator[pd.DataFrame] = iter([named[named["candidate"] | (not only_candidates)]])
    else:
        parts = orbit_chunks(desk.grader(), only_candidates)
    return parts if epoch_tdb is None else (at_epoch(part, np.full(len(part), epoch_tdb)) for part in parts)


def at_epoch(orbits: pd.DataFrame, epochs_tdb: np.ndarray) -> pd.DataFrame:
    """Carried with the planets, covariance and all. One that has hit the Earth by then has no state."""
    if not len(orbits):
        return orbits
    variationals = propagate_orbits(orbits, epochs_tdb[:, None])[:, 0]
    variationals[epochs_tdb >= impact_times(orbits, epochs_tdb.max())] = np.nan
    return orbits.assign(mjd_tdb=epochs_tdb, **state_columns(variationals))


def unlinked(
    desk: Desk, cone: Cone | None = None, first_night: int | None = None, last_night: int | None = None
) -> Iterator[pd.DataFrame]:
    """The pool and the archive, in at least one part, by time. Call it in a snapshot."""
    store = desk.store
    if cone is not None and not (0 <= cone[0] <= 360 and abs(cone[1]) <= 90 and 0 < cone[2] <= 180):
        raise InputError("Give the cone in degrees: RA from 0 to 360, Dec from -90 to 90, and a radius up to 180.")
    if (first_night or 0) > (last_night or np.inf):
        raise InputError("--from is later than --to. Swap them.")
    nights = [
        night for night in observations.unlinked_nights(store) if (first_night or 0) <= night <= (last_night or np.inf)
    ]
    # Every part must have the columns and types of the first.
    columns = [*UNLINKED_COLUMNS, *(OBSERVER_COLUMNS if observations.has_moving_observers(store) else ())]
    kinds = {"sigma_assumed": bool, "archived": bool, "known_name": str}
    kinds |= {"obs_id": str} if observations.has_text_ids(store) else {}
    for night in nights or [0]:
        rows = observations.unlinked_of(store, night)
        if cone is not None:
            cosines = directions(rows["ra_deg"], rows["dec_deg"]) @ directions([cone[0]], [cone[1]])[0]
            rows = rows[cosines >= np.cos(np.radians(cone[2]))]
        rows = rows.assign(known_name=rows["known_name"].fillna(""), sigma_assumed=rows["sigma_assumed"] == 1)
        yield rows.reindex(columns=columns).astype(kinds).sort_values(["mjd_utc", "ra_deg"], ignore_index=True)
