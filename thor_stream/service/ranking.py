"""Keeps the store's ranking of orbits up to date, and names a run's urgent finds."""

import logging
from collections.abc import Iterable

import numpy as np
import pandas as pd

from thor_stream.output.candidates import Grader
from thor_stream.store import ranking
from thor_stream.store.database import Store
from thor_stream.store.orbits import next_orbit_id
from thor_stream.vetting.settings import VettingSettings
from thor_stream.vetting.urgency import Urgency, urgency_of

log = logging.getLogger(__name__)

_ORBITS_AT_ONCE = 20_000  # half a second, for which the stream waits
_MOST_NAMED = 20


def catch_up(store: Store, settings: VettingSettings, only: Iterable[int] | None = None) -> None:
    """Grade the stale orbits, or those among some, in short transactions."""
    with store.transaction():
        ranking.use_settings(store, settings.model_dump(mode="json"))
        stale = ranking.stale_ids(store, settings.model_dump(mode="json"))
    for orbit_ids in _parts(stale if only is None else np.intersect1d(stale, np.array(list(only), np.int64))):
        with store.transaction():
            ranking.replace(store, orbit_ids, _ranked(store, settings, orbit_ids))


def current_rows(store: Store, settings: VettingSettings) -> str:
    """The ranking as it should be, for the functions of store.ranking. It only reads, within the caller's snapshot."""
    stale = ranking.stale_ids(store, settings.model_dump(mode="json"))
    regraded = [_ranked(store, settings, orbit_ids) for orbit_ids in _parts(stale)]
    return ranking.source(store, settings.model_dump(mode="json"), pd.concat(regraded or [pd.DataFrame()]))


def name_urgent_finds(store: Store, settings: VettingSettings, first_new_id: int, new: int) -> None:
    """After a run's commit. Possible impacts have a warning of their own."""
    catch_up(store, settings)
    if not new:
        return
    urgent = (Urgency.NEAR_EARTH, Urgency.UNUSUAL)
    filters = ranking.Filters(urgencies=urgent, orbit_ids=tuple(range(first_new_id, next_orbit_id(store))))
    with store.snapshot():
        found = ranking.page(store, current_rows(store, settings), filters, "urgency", 0, None)
        if not len(found):
            return
        orbits = Grader(store, settings, "").outline(found["orbit_id"].to_numpy()[:_MOST_NAMED]).set_index("orbit_id")
    for orbit_id, urgency in zip(found["orbit_id"][:_MOST_NAMED], found["urgency"]):
        words = "{orbit_class}, grade {grade}, q {q_au:.2f} au, H {h_mag:.1f}".format_map(orbits.loc[orbit_id])
        log.info("Urgent find (%s): orbit %d, %s", Urgency(urgency).words, orbit_id, words.removesuffix(", H nan"))
    if len(found) > _MOST_NAMED:
        log.info("%s more urgent finds: `thor-stream list` shows them.", f"{len(found) - _MOST_NAMED:,}")


def _parts(orbit_ids: np.ndarray) -> list[np.ndarray]:
    return [orbit_ids[first : first + _ORBITS_AT_ONCE] for first in range(0, len(orbit_ids), _ORBITS_AT_ONCE)]


def _ranked(store: Store, settings: VettingSettings, orbit_ids: np.ndarray) -> pd.DataFrame:
    grader = Grader(store, settings, "")
    own, measured = ("state", "created_night", "last_mjd_utc"), ("possible_impact", "impact_probability")
    orbits = grader.outline(ranking.shown_among(store, orbit_ids), own, measured)
    decided = {orbit_id: row["decision"] for orbit_id, row in grader.decisions.items()}
    orbits["review"] = [decided.get(orbit_id, "") for orbit_id in orbits["orbit_id"].tolist()]
    flags = sum(orbits[name].to_numpy(np.int64) << bit for bit, name in enumerate(ranking.FLAG_COLUMNS))
    return orbits.assign(flags=flags, **urgency_of(orbits))[list(ranking.COLUMNS)]
