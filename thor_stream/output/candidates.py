"""A store's orbits as people see them: graded, named, and with what was decided and sent."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.errors import InputError
from thor_stream.store import orbits as stored
from thor_stream.store import review, submissions
from thor_stream.store.database import Store
from thor_stream.vetting.grades import vet
from thor_stream.vetting.settings import VettingSettings

_TRK_SUB_DIGITS = 6
_TRK_SUBS_PER_STORE = 1_000_000


class Graded(NamedTuple):
    orbits: pd.DataFrame
    """The stored columns, VETTING_COLUMNS, review, candidate, trk_sub and n_sent."""
    linkages: pd.DataFrame
    """The stored columns, stationary and sent, by orbit and time."""


def read_graded(store: Store, settings: VettingSettings, prefix: str, orbit_ids: Iterable[int] | None = None) -> Graded:
    """All live orbits, or the given ones. `prefix` is the stream's first letter of each trkSub."""
    wanted = None if orbit_ids is None else list(orbit_ids)
    with store.snapshot():
        orbits = stored.read_orbits(store, wanted)
        linkages = stored.read_linkages(store, wanted)
        decisions = {orbit_id: row["decision"] for orbit_id, row in review.decisions(store).items()}
        rejected = [orbit_id for orbit_id in wanted or () if decisions.get(orbit_id) == "rejected"]
        if rejected:
            parts = [linkages, *(review.rejected_members(store, orbit_id) for orbit_id in rejected)]
            linkages = pd.concat([part for part in parts if len(part)], ignore_index=True)
        linkages["stationary"] = linkages["obs_id"].isin(review.stationary_ids(store))
        linkages["sent"] = linkages["obs_id"].isin(submissions.sent_ids(store, wanted))
        names = trk_subs(store, orbits["orbit_id"], prefix)

    orbits = vet(orbits, linkages, settings)
    orbits["review"] = pd.Series([decisions.get(orbit_id, "") for orbit_id in orbits["orbit_id"]], dtype=str)
    orbits["candidate"] = (orbits["vetted"] | (orbits["review"] == "accepted")) & (orbits["state"] != "withdrawn")
    orbits["trk_sub"] = pd.Series(names, dtype=str)
    orbits["n_sent"] = linkages.groupby("orbit_id")["sent"].sum().reindex(orbits["orbit_id"], fill_value=0).to_numpy()
    return Graded(orbits, linkages)


def trk_subs(store: Store, orbit_ids: Iterable[int], prefix: str) -> list[str]:
    """A letter and the orbit's id in base 36, unless the orbit was already sent under another name.

    The count starts at a place set by the night of the store's first orbit, so that a store begun afresh on a
    later night does not use an earlier store's names again.
    """
    sent = submissions.sent_names(store)
    start = submissions.first_orbit_night(store) * _TRK_SUBS_PER_STORE
    return [sent.get(orbit_id) or prefix + _base_36(start + orbit_id) for orbit_id in orbit_ids]


def _base_36(number: int) -> str:
    return np.base_repr(number % 36**_TRK_SUB_DIGITS, 36).lower().zfill(_TRK_SUB_DIGITS)


def find_orbit(store: Store, text: str, prefix: str) -> int:
    """The present id of the orbit that a user names by its id, a merged id or its trkSub."""
    text = text.strip()
    if text.isascii() and text.isdigit() and len(text) < 100:
        return stored.resolve(store, int(text))
    for orbit_id, name in submissions.sent_names(store).items():
        if name == text:
            return orbit_id
    if len(text) == 1 + _TRK_SUB_DIGITS and text.isascii() and text.isalnum() and text.startswith(prefix):
        start = submissions.first_orbit_night(store) * _TRK_SUBS_PER_STORE
        orbit_id = (int(text[1:], 36) - start) % 36**_TRK_SUB_DIGITS
        if 0 < orbit_id < stored.next_orbit_id(store):
            return stored.resolve(store, orbit_id)
    raise InputError(f"{store.path} has no orbit {text!r}. Give an orbit_id or a trk_sub from `export orbits`.")
