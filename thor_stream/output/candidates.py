"""A store's orbits as people see them: graded, named, and with what was decided and sent."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.columns import EVIDENCE_COLUMNS
from thor_stream.errors import InputError
from thor_stream.ingest.catalogs.designations import designation_in, spelt_out
from thor_stream.output.mpc.names import number_in, trk_subs
from thor_stream.store import evidence, review, standings, submissions
from thor_stream.store import orbits as stored
from thor_stream.store.database import Store
from thor_stream.vetting.evidence import count_visits, gather
from thor_stream.vetting.grades import GRADED_EVIDENCE_COLUMNS, GRADED_ORBIT_COLUMNS, grade
from thor_stream.vetting.horizon import count_unobservable
from thor_stream.vetting.members import members_of
from thor_stream.vetting.settings import VettingSettings


class Graded(NamedTuple):
    orbits: pd.DataFrame
    """The stored columns, EVIDENCE_COLUMNS, VETTING_COLUMNS, sound, review, candidate, held, trk_sub and n_sent.

    `standing` is one of STANDINGS with the Minor Planet Center, and `standing_words` says it in full.
    `held` is empty, or says why nothing but `accept` may put the orbit in a submission.
    """
    linkages: pd.DataFrame
    """The stored columns, stationary and sent, by orbit and time."""


def read_graded(store: Store, settings: VettingSettings, prefix: str, orbit_ids: Iterable[int] | None = None) -> Graded:
    """All live orbits, or the given ones. `prefix` is the stream's first letter of each trkSub."""
    with store.snapshot():
        grader = Grader(store, settings, prefix)
        return grader.graded(np.concatenate(list(grader.batches())) if orbit_ids is None else orbit_ids)


class Grader:
    """Grades a store's orbits a batch at a time, so that memory does not grow with the store. Use it in a snapshot."""

    def __init__(self, store: Store, settings: VettingSettings, prefix: str) -> None:
        self._store, self._settings, self._prefix = store, settings, prefix
        self.decisions = review.decisions(store)

    def batches(self) -> Iterator[np.ndarray]:
        """The ids of all live orbits, in at least one batch."""
        batches = stored.live_id_chunks(self._store)
        yield next(batches, np.empty(0, np.int64))
        yield from batches

    def graded(self, orbit_ids: Iterable[int]) -> Graded:
        orbits = stored.read_orbits(self._store, orbit_ids)
        linkages = self.linkages(orbits["orbit_id"])
        orbits = self._judged(orbits, linkages, EVIDENCE_COLUMNS)
        return Graded(self._named(orbits, linkages["orbit_id"][linkages["sent"]].value_counts()), linkages)

    def orbits(self, orbit_ids: Iterable[int]) -> pd.DataFrame:
        """Live orbits as `graded` gives them, without the cost of their linkages."""
        orbits = self._judged(stored.read_orbits(self._store, orbit_ids), None, EVIDENCE_COLUMNS)
        return self._named(orbits, pd.Series(review.count_sent(self._store, orbits["orbit_id"]), dtype=np.int64))

    def outline(self, orbit_ids: np.ndarray, own: Iterable[str] = (), measured: Iterable[str] = ()) -> pd.DataFrame:
        """Live orbits' grades, flags and `candidate`, with no more columns than those take and the ones named."""
        orbits = evidence.read_orbit_columns(self._store, orbit_ids, (*GRADED_ORBIT_COLUMNS, *own))
        return self._judged(orbits, None, (*GRADED_EVIDENCE_COLUMNS, *measured), worded=False)

    def linkages(self, orbit_ids: pd.Series) -> pd.DataFrame:
        """A rejected orbit's are those that it had."""
        parts = [stored.read_linkages(self._store, orbit_ids)]
        parts += [review.rejected_members(self._store, each) for each in orbit_ids[self._was(orbit_ids, "rejected")]]
        linkages = pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
        return linkages.assign(**review.marked_among(self._store, linkages["obs_id"]))

    def _was(self, orbit_ids: pd.Series, decision: str) -> pd.Series:
        return orbit_ids.isin([orbit_id for orbit_id, row in self.decisions.items() if row["decision"] == decision])

    def _judged(
        self, orbits: pd.DataFrame, linkages: pd.DataFrame | None, columns: Iterable[str], worded: bool = True
    ) -> pd.DataFrame:
        orbit_ids = orbits["orbit_id"]
        orbits = orbits.assign(**self._evidence(orbit_ids, list(columns)))
        if (orbits["separation_minutes"] != self._settings.separation_minutes).any():
            members = members_of(orbits, self.linkages(orbit_ids) if linkages is None else linkages)
            orbits = orbits.assign(**count_visits(members, self._settings))
        if (doubted := orbits["n_unobservable"] != 0).any():  # or measured before this was counted
            rows = submissions.sightings(self._store, orbit_ids[doubted]) if linkages is None else linkages
            orbits = orbits.assign(**count_unobservable(orbit_ids, rows))
        orbits = orbits.assign(**self._standings(orbits))
        named = review.named_members(self._store, orbit_ids) if linkages is None else linkages
        orbits = grade(orbits, named, self._settings, worded)
        stands = orbits["state"] != "withdrawn" if "state" in orbits else True
        return orbits.assign(candidate=(orbits["vetted"] | self._was(orbit_ids, "accepted")) & stands)

    def _standings(self, orbits: pd.DataFrame) -> pd.DataFrame:
        """The MPC's designation comes before the catalogue's, unless only that is a number."""
        found, unsent = standings.read_standings(self._store, orbits["orbit_id"]), standings.Standing()
        table = orbits[["designation"]].assign(standing=unsent.standing, standing_words=unsent.words)
        if len(rows := np.flatnonzero(orbits["orbit_id"].isin(list(found)))):
            cells = table.to_numpy(object, copy=True)
            for row, orbit_id in zip(rows.tolist(), orbits["orbit_id"].iloc[rows].tolist()):
                said = found[orbit_id]
                if isinstance(listed := cells[row, 0], str):
                    said = standings.furthest([said, standings.Standing("designated", listed)])
                cells[row] = said.designation, said.standing, said.words
            table = pd.DataFrame(cells, table.index, table.columns, dtype=object)
        return table.astype({"standing": str, "standing_words": str})

    def _evidence(self, orbit_ids: pd.Series, columns: list[str]) -> pd.DataFrame:
        rows = evidence.read(self._store, orbit_ids, columns)
        if len(rows) < len(orbit_ids):
            late = self._unmeasured
            if len(ended := orbit_ids[~orbit_ids.isin(rows["orbit_id"]) & ~orbit_ids.isin(late["orbit_id"])]):
                late = pd.concat([late, self._measured(ended)])
            rows = pd.concat([rows, late[rows.columns]]).set_index("orbit_id").loc[orbit_ids].reset_index()
        return rows[columns]

    @cached_property
    def _unmeasured(self) -> pd.DataFrame:
        """All at once, so that they are compared with each other, whichever of them is asked for."""
        return self._measured(evidence.unmeasured(self._store))

    def _measured(self, orbit_ids: Iterable[int]) -> pd.DataFrame:
        orbits = stored.read_orbits(self._store, orbit_ids)
        return gather(orbits, self.linkages(orbits["orbit_id"]), self._settings)

    def _named(self, orbits: pd.DataFrame, n_sent: pd.Series) -> pd.DataFrame:
        orbit_ids, decided = orbits["orbit_id"].tolist(), {key: row["decision"] for key, row in self.decisions.items()}
        waits = ~orbits["candidate"] & (orbits["grade"] != "K")
        holds = {
            "possibly artificial": waits & orbits["possible_artificial"],
            "one object with another orbit": waits & orbits["same_object_as"].notna(),
        }
        return orbits.assign(
            review=pd.Series([decided.get(orbit_id, "") for orbit_id in orbit_ids], dtype=str),
            held=pd.Series(np.select(list(holds.values()), list(holds), ""), dtype=str),
            trk_sub=pd.Series(trk_subs(self._store, orbit_ids, self._prefix), dtype=str),
            n_sent=n_sent.reindex(orbit_ids, fill_value=0).to_numpy(),
        )


def find_orbit(store: Store, text: str, prefix: str) -> int:
    """The present id of the orbit that a user names by its id, a merged id, a trkSub or a designation.

    A bare number is an orbit's id if there is such an orbit. In brackets it is always a numbered object.
    """
    text = text.strip()
    is_id = text.isascii() and text.isdigit() and len(text) < 100
    if is_id and not text.startswith("0") and int(text) < stored.next_orbit_id(store):
        return stored.resolve(store, int(text))
    if len(sent := submissions.sent_under(store, [text])) and (owners := _owners(sent)):
        return stored.resolve(store, owners[0])
    number = number_in(text) if text.startswith(prefix) else None
    if number is not None and (orbit_id := submissions.orbit_numbered(store, number)):
        return stored.resolve(store, orbit_id)
    for designation in dict.fromkeys([text, designation_in(text), spelt_out(text)]):
        if called := standings.orbits_called(store, designation):
            return called[0]
    if is_id:
        return stored.resolve(store, int(text))
    raise InputError(
        f"{store.path} has no orbit {text!r}. Give an orbit_id, a trk_sub or a designation from `export orbits`."
    )


def _owners(sent: pd.DataFrame) -> list[int]:
    """The orbit that went under a name, or the one that a lead's observations are in."""
    return [int(orbit_id) for orbit_id in (*sent["orbit_id"], *sent["holder"]) if orbit_id]
