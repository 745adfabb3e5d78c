"""What the Minor Planet Center answered, and where that leaves each orbit. `status` reads it: it imports nothing heavy.

Answers are kept for observations, so that they follow them through mergers and splits, and from a lead to its orbit.
"""

import json
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from thor_stream.store.database import Store, now_iso

# An orbit stands where the furthest of its observations does. `designated` leaves open who has the credit.
STANDINGS = ("unsent", "sent", "refused", "itf", "neocp", "designated", "known", "credited")
DESIGNATED = STANDINGS[-3:]

_LISTED = "IN (SELECT value FROM json_each(?1))"
_SOURCES = {
    "sent_detections": "'sent', said.designation, ''",
    "sent_links": "'sent', NULL, ''",
    "mpc_answers": "standing, said.designation, detail",
}
_RUBIN_NAMES_FROM_NIGHT = 61091  # 2026-02-20
_FEW_ORBITS = 2000  # up to here it is quicker to start from their detections than from all that was sent


class Standing(NamedTuple):
    standing: str = "unsent"
    designation: str | None = None
    detail: str = ""

    @property
    def words(self) -> str:
        return {
            "refused": f"refused: {self.detail}",
            "itf": "in the ITF",
            "neocp": f"on the NEOCP as {self.detail}",
            "designated": f"designated {self.designation}; no reply has said who has the credit",
            "known": f"known as {self.designation}",
            "credited": f"designated {self.designation} and credited",
        }.get(self.standing, self.standing)


class Answer(NamedTuple):
    """A row of mpc_answers."""

    obs_id: int | str
    reply_id: int
    orbit_id: int
    standing: str
    designation: str | None = None
    provisional: str | None = None
    detail: str = ""


def is_numbered(designation: str | None) -> bool:
    return bool(designation) and " " not in str(designation)


def furthest(standings: Iterable[Standing]) -> Standing:
    """With the best designation that any of them has: a number, or else that of the furthest."""
    ranked = sorted(standings, key=lambda each: STANDINGS.index(each.standing), reverse=True) or [Standing()]
    names = [each.designation for each in ranked if each.designation]
    return ranked[0]._replace(designation=max(names, key=is_numbered, default=None))


def read_standings(store: Store, orbit_ids: Iterable[int]) -> dict[int, Standing]:
    """Of those of the orbits that are not unsent. A withdrawn one stands where the observations that it had do."""
    orbit_ids = list(map(int, orbit_ids))
    found: dict[int, list[Standing]] = {}
    for table, columns in _SOURCES.items():
        if not store.scalar(f"SELECT 1 FROM {table} LIMIT 1"):
            continue
        tables = [f"{table} AS said", "detections"][:: -1 if len(orbit_ids) <= _FEW_ORBITS else 1]
        sql = (
            f"SELECT detections.orbit_id, {columns} FROM {' CROSS JOIN '.join(tables)} USING (obs_id) "
            f"WHERE {'' if len(orbit_ids) <= _FEW_ORBITS else '+'}detections.orbit_id {_LISTED} "
            f"UNION SELECT orbit_id, {columns} FROM orbits CROSS JOIN {table} AS said USING (orbit_id) "
            f"WHERE orbit_id {_LISTED} AND +state = 'withdrawn'"
        )
        for orbit_id, *standing in store.execute(sql, [json.dumps(orbit_ids)]):
            found.setdefault(orbit_id, []).append(Standing(*standing))
    return {orbit_id: furthest(each) for orbit_id, each in found.items()}


def count_outcomes(store: Store) -> dict[str, int]:
    """The objects that were sent, and how many of them stand where. `designated` includes the credited.

    A sent orbit that the catalogue has since listed counts as designated.
    """
    survivors = dict(store.execute("SELECT orbit_id, merged_into FROM orbits WHERE merged_into IS NOT NULL"))
    ranks: dict[int | str, int] = {}
    for table in _SOURCES:
        standing = "standing" if table == "mpc_answers" else "'sent'"
        name = "(SELECT trk_sub FROM sent_detections WHERE obs_id = said.obs_id)"
        sql = (
            f"SELECT DISTINCT orbit_id, {standing} FROM {table} WHERE orbit_id > 0 UNION ALL "
            f"SELECT DISTINCT coalesce(detections.orbit_id, {name}) AS owner, {standing} FROM {table} AS said "
            "LEFT JOIN detections USING (obs_id) "
            "WHERE said.orbit_id = 0 AND said.obs_id NOT GLOB 'absent:*' AND owner NOT NULL"
        )
        for owner, said in store.execute(sql):
            owner = survivors.get(owner, owner)
            ranks[owner] = max(ranks.get(owner, 0), STANDINGS.index(said))
    if ranks:
        for (orbit_id,) in store.execute("SELECT orbit_id FROM orbits WHERE designation IS NOT NULL"):
            if orbit_id in ranks:
                ranks[orbit_id] = max(ranks[orbit_id], STANDINGS.index("designated"))
    counts = Counter(STANDINGS[rank] for rank in ranks.values())
    counts["sent"], counts["designated"] = len(ranks), counts["designated"] + counts["credited"]
    return {name: counts[name] for name in STANDINGS[1:]}


def reply_id_of(store: Store, digest: str) -> int:
    """Replies are numbered in the order in which they were first read."""
    store.execute("INSERT OR IGNORE INTO mpc_replies (read_at, digest) VALUES (?, ?)", [now_iso(), digest])
    return store.scalar("SELECT reply_id FROM mpc_replies WHERE digest = ?", [digest])


def read_answers(store: Store, obs_ids: list[Any]) -> dict[int | str, Answer]:
    sql = f"SELECT {', '.join(Answer._fields)} FROM mpc_answers WHERE obs_id {_LISTED}"
    return {row[0]: Answer(*row) for row in store.execute(sql, [json.dumps(obs_ids)])}


def write_answers(store: Store, answers: Iterable[Answer]) -> None:
    marks = ", ".join("?" * len(Answer._fields))
    store.executemany(f"INSERT OR REPLACE INTO mpc_answers ({', '.join(Answer._fields)}) VALUES ({marks})", answers)


def forget_answers(store: Store, obs_ids: list[Any]) -> None:
    store.execute(f"DELETE FROM mpc_answers WHERE obs_id {_LISTED}", [json.dumps(obs_ids)])


def orbits_called(store: Store, designation: str) -> list[int]:
    """The live orbits that have or had a designation, the oldest first."""
    sql = (
        "SELECT orbit_id FROM orbits WHERE +state IN ('active', 'dormant') AND orbit_id IN ("
        "SELECT coalesce(merged_into, orbit_id) FROM orbits WHERE designation = ?1 UNION SELECT detections.orbit_id "
        "FROM mpc_answers AS said CROSS JOIN detections USING (obs_id) WHERE said.designation = ?1 OR provisional = ?1"
        ") ORDER BY orbit_id"
    )
    return [orbit_id for (orbit_id,) in store.execute(sql, [designation])]


def has_sent(store: Store) -> bool:
    return store.scalar("SELECT 1 FROM submissions WHERE marked_at IS NOT NULL LIMIT 1") is not None


def own_among(store: Store, designations: Iterable[str]) -> set[str]:
    """Those of live orbits that were sent, unless the MPC answered that the object was known."""
    sql = f"SELECT orbit_id, designation FROM orbits WHERE designation {_LISTED} AND +state IN ('active', 'dormant')"
    named = dict(store.execute(sql, [json.dumps(list(designations))]))
    return {named[orbit_id] for orbit_id, said in read_standings(store, named).items() if said.standing != "known"}


def unchecked_warning(store: Store) -> list[str]:
    """For a store with no catalogue, whose only check for known objects is the names in its alerts."""
    sql = (
        "SELECT EXISTS (SELECT 1 FROM stream_counts WHERE observatory = 'X05' AND outcome = 'accepted') AND "
        "EXISTS (SELECT 1 FROM alert_counts WHERE outcome = 'accepted' AND night < ?) AND "
        "NOT EXISTS (SELECT 1 FROM catalog WHERE NOT retired)"
    )
    words = (
        "Rubin's alerts named no known asteroids before 2026-02-20, so its earlier candidates are unchecked, and "
        "most will be known objects. Import a catalogue."
    )
    return [words] if store.scalar(sql, [_RUBIN_NAMES_FROM_NIGHT]) else []
