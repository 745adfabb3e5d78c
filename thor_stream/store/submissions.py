"""The ledger of batches for the Minor Planet Center, what they sent, and the names that orbits go by."""

import hashlib
import json
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from thor_stream.errors import InputError
from thor_stream.store.database import Store, now_iso
from thor_stream.store.dataframes import as_json, to_rows

MEMBER_COLUMNS = ("obs_id", "orbit_id", "trk_sub", "designation", "observatory", "mjd_utc", "ra_deg", "dec_deg")
IDENTIFICATIONS = "json"
NAME_NUMBERS = 36**6
ABSENT = "absent:"
"""Starts the obs_id of a position that a marked file holds, and the store does not."""

_LISTED = "IN (SELECT value FROM json_each(?1))"
_LEDGER = (
    "SELECT submission_id AS batch_id, CASE WHEN verdict IS NOT NULL THEN verdict WHEN marked_at IS NULL "
    "THEN 'written' ELSE 'sent' END AS state, file, format, keyword, n_obs, n_objects, written_at, marked_at, detail, "
    "reply_id FROM submissions"
)


def add_batch(store: Store, content: bytes, members: pd.DataFrame, file: str, form: str, keyword: str = "") -> int:
    """Enter a file and its MEMBER_COLUMNS. The same file again is the same batch, unless the MPC has refused that."""
    file, known = file.encode(errors="replace").decode(), batch_with(store, content)
    with store.transaction():
        if known and (known["marked_at"] or known["state"] != "refused"):
            batch_id = known["batch_id"]
            store.execute("UPDATE submissions SET file = ? WHERE submission_id = ?", [file, batch_id])
        else:
            sizes = [len(members), members["orbit_id" if form == IDENTIFICATIONS else "trk_sub"].nunique()]
            batch_id = store.execute(
                "INSERT INTO submissions (written_at, file, format, keyword, n_obs, n_objects, digest, content) "
                "VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
                [now_iso(), file, form, keyword, *sizes, _digest(content), zlib.compress(content, 1)],
            ).lastrowid
        set_members(store, batch_id, members)
    return batch_id


def set_members(store: Store, batch_id: int, members: pd.DataFrame) -> None:
    packed = zlib.compress(json.dumps(list(to_rows(members, MEMBER_COLUMNS))).encode(), 1)
    store.execute("UPDATE submissions SET members = ? WHERE submission_id = ?", [packed, batch_id])


def read_batches(store: Store) -> list[dict[str, Any]]:
    """From old to new. `state` is written, sent, accepted or refused."""
    return store.records(f"{_LEDGER} ORDER BY submission_id")


def read_batch(store: Store, batch_id: int) -> dict[str, Any]:
    found = store.records(f"{_LEDGER} WHERE submission_id = ?", [batch_id]) if abs(batch_id) < 2**63 else []
    if not found:
        raise InputError(f"{store.path} has no batch {batch_id}. `thor-stream batches` lists them.")
    return found[0]


def batch_with(store: Store, content: bytes) -> dict[str, Any] | None:
    """The latest batch that is this file."""
    found = store.records(f"{_LEDGER} WHERE digest = ? ORDER BY submission_id DESC LIMIT 1", [_digest(content)])
    return found[0] if found else None


def content_of(store: Store, batch_id: int) -> bytes | None:
    packed = store.scalar("SELECT content FROM submissions WHERE submission_id = ?", [batch_id])
    return packed and zlib.decompress(packed)


def members_of(store: Store, batch_id: int) -> pd.DataFrame:
    """MEMBER_COLUMNS, as they were when the batch was written."""
    packed = store.scalar("SELECT members FROM submissions WHERE submission_id = ?", [batch_id])
    sql = f"SELECT {', '.join(MEMBER_COLUMNS)} FROM sent_detections WHERE submission_id = ?"
    rows = json.loads(zlib.decompress(packed)) if packed else store.execute(sql, [batch_id]).fetchall()
    return pd.DataFrame(rows, columns=list(MEMBER_COLUMNS), dtype=object)


def mark(store: Store, batch_id: int) -> int:
    """Record a batch as sent, and return how many of its observations had not been."""
    with store.transaction():
        table, members = _table_of(store, batch_id), members_of(store, batch_id)
        count = f"SELECT count(*) FROM {table} WHERE submission_id = ?"
        before, listed = store.scalar(count, [batch_id]), [as_json(members["obs_id"])]
        store.execute(f"DELETE FROM {table} WHERE submission_id = ? AND obs_id GLOB '{ABSENT}*'", [batch_id])
        store.execute(
            f"DELETE FROM mpc_answers WHERE obs_id {_LISTED} AND standing = 'refused' "
            f"AND NOT EXISTS (SELECT 1 FROM {table} WHERE obs_id = mpc_answers.obs_id)",
            listed,
        )
        store.executemany(
            f"INSERT OR IGNORE INTO {table} (submission_id, {', '.join(MEMBER_COLUMNS)}) "
            f"VALUES ({batch_id}, {', '.join('?' * len(MEMBER_COLUMNS))})",
            to_rows(members, MEMBER_COLUMNS),
        )
        after = store.scalar(count, [batch_id])
        store.execute(
            "UPDATE submissions SET marked_at = coalesce(marked_at, ?), n_repeated = ?, "
            "verdict = iif(marked_at IS NULL, NULL, verdict), detail = iif(marked_at IS NULL, '', detail) "
            "WHERE submission_id = ?",
            [now_iso(), len(members) - after, batch_id],
        )
        return max(after - before, 0)


def unmark(store: Store, batch_id: int) -> int:
    """Take a mark back, and return how many observations are unsent again. Those that a later batch repeated stay."""
    with store.transaction():
        table, members = _table_of(store, batch_id), members_of(store, batch_id)
        set_members(store, batch_id, members)  # A batch of an earlier release has only its rows of sent_detections.
        store.execute("UPDATE submissions SET marked_at = NULL WHERE submission_id = ?", [batch_id])
        freed = store.execute(f"DELETE FROM {table} WHERE submission_id = ?", [batch_id]).rowcount
        repeating = store.execute("SELECT submission_id FROM submissions WHERE n_repeated AND marked_at IS NOT NULL")
        return freed - sum(mark(store, other) for (other,) in repeating.fetchall())


def set_verdict(
    store: Store, batch_id: int, verdict: str | None, detail: str = "", reply_id: int | None = None
) -> None:
    sql = "UPDATE submissions SET verdict = ?, detail = ?, reply_id = ? WHERE submission_id = ?"
    store.execute(sql, [verdict, detail, reply_id, batch_id])


def sent_by(store: Store, batch_id: int) -> pd.DataFrame:
    """The obs_id and orbit_id of the observations that count as sent by this batch."""
    return store.frame(f"SELECT obs_id, orbit_id FROM {_table_of(store, batch_id)} WHERE submission_id = ?", [batch_id])


def unanswered(store: Store) -> list[int]:
    """The sent batches of observations of which no reply has spoken."""
    sql = (
        "SELECT submission_id FROM submissions WHERE marked_at IS NOT NULL AND verdict IS NULL AND format IS NOT ? "
        "AND NOT EXISTS (SELECT 1 FROM sent_detections AS sent CROSS JOIN mpc_answers USING (obs_id) "
        "WHERE sent.submission_id = submissions.submission_id AND standing != 'sent')"
    )
    return [batch_id for (batch_id,) in store.execute(sql, [IDENTIFICATIONS])]


def holders_of(store: Store, obs_ids: Iterable[int | str]) -> list[int]:
    sql = f"SELECT DISTINCT orbit_id FROM detections WHERE obs_id {_LISTED} AND +orbit_id IS NOT NULL ORDER BY 1"
    return [orbit_id for (orbit_id,) in store.execute(sql, [as_json(obs_ids)])]


def sent_under(store: Store, names: Iterable[str]) -> pd.DataFrame:
    """MEMBER_COLUMNS, submission_id and `holder`, the orbit that has it now or 0, of what went under these trkSubs."""
    return _sent(store, f"sent.trk_sub {_LISTED}", as_json(names))


def sent_as(store: Store, obs_ids: Iterable[int | str]) -> pd.DataFrame:
    """As `sent_under`, by id."""
    return _sent(store, f"sent.obs_id {_LISTED}", as_json(obs_ids))


def sent_at(store: Store, mjd_utc: Iterable[float], seconds: float) -> pd.DataFrame:
    """As `sent_under`, by time."""
    days = seconds / 86400
    near = f"sent.mjd_utc BETWEEN times.value - {days} AND times.value + {days}"
    return _sent(store, near, as_json(np.unique(np.fromiter(mjd_utc, float))), "json_each(?1) AS times CROSS JOIN ")


def _sent(store: Store, where: str, listed: str, first: str = "") -> pd.DataFrame:
    columns = ", ".join(f"sent.{name} AS {name}" for name in (*MEMBER_COLUMNS, "submission_id"))
    sql = " UNION ".join(
        f"SELECT {columns}, coalesce(detections.orbit_id, 0) AS holder, {table == 'sent_links'} AS is_link "
        f"FROM {first}{table} AS sent LEFT JOIN detections USING (obs_id) WHERE {where}"
        for table in ("sent_detections", "sent_links")
    )
    return store.frame(sql, [listed]).astype({"holder": np.int64, "is_link": bool, "trk_sub": object})


def detections_at(store: Store, mjd_utc: Iterable[float]) -> pd.DataFrame:
    """The id, orbit, site, time and place of the detections within 2 s of these times, and some more. It reads all."""
    return _at(store, "detections WHERE", mjd_utc)


def reported_at(store: Store, mjd_utc: Iterable[float]) -> pd.DataFrame:
    """As `detections_at`, of those that the MPC had from others."""
    return _at(store, "provenance CROSS JOIN detections USING (obs_id) WHERE reported AND", mjd_utc)


def _at(store: Store, rows: str, mjd_utc: Iterable[float]) -> pd.DataFrame:
    seconds = np.unique(np.fromiter(mjd_utc, float) * 86400 // 1).astype(np.int64)
    return store.frame(
        f"SELECT obs_id, coalesce(orbit_id, 0) AS orbit_id, observatory, mjd_utc, ra_deg, dec_deg FROM {rows} "
        f"CAST(mjd_utc * 86400 AS INTEGER) {_LISTED}",
        [as_json(np.unique(seconds[:, None] + np.arange(-2, 3)))],
    )


def sightings(store: Store, orbit_ids: Iterable[int]) -> pd.DataFrame:
    """The site, time and place of the orbits' detections."""
    sql = f"SELECT orbit_id, observatory, mjd_utc, ra_deg, dec_deg FROM detections WHERE orbit_id {_LISTED}"
    return store.frame(sql, [as_json(orbit_ids)])


def has_provenance(store: Store) -> bool:
    return store.scalar("SELECT 1 FROM provenance LIMIT 1") is not None


def sent_names(store: Store, orbit_ids: Iterable[int] | None = None) -> dict[int, str]:
    """The trkSub under which each orbit, one merged into it, or its lead was first sent. Of all, or the given ones."""
    which = f"AND (orbit_id {_LISTED} OR orbit_id IN (SELECT orbit_id FROM orbits WHERE merged_into {_LISTED}))"
    listed = [] if orbit_ids is None else [as_json(orbit_ids)]
    of_leads = store.execute(
        "SELECT detections.orbit_id, trk_sub FROM sent_detections AS sent CROSS JOIN detections USING (obs_id) "
        f"WHERE sent.orbit_id = 0 AND detections.orbit_id {_LISTED if listed else '> 0'} ORDER BY submission_id DESC",
        listed,
    )
    of_orbits = store.execute(
        "SELECT coalesce(merged_into, orbit_id), trk_sub FROM (SELECT orbit_id, trk_sub, min(submission_id) AS first "
        f"FROM sent_detections WHERE orbit_id > 0 {which if listed else ''} GROUP BY orbit_id, trk_sub) "
        "JOIN orbits USING (orbit_id) ORDER BY merged_into IS NULL, first DESC, orbit_id DESC",
        listed,
    )
    return dict(of_orbits.fetchall()) | dict(of_leads.fetchall())


def used_names(store: Store, names: Iterable[str]) -> set[str]:
    sql = "SELECT value FROM json_each(?) WHERE EXISTS (SELECT 1 FROM sent_detections WHERE trk_sub = value)"
    return {name for (name,) in store.execute(sql, [as_json(names)])}


def numbers_of(store: Store, orbit_ids: Iterable[int]) -> dict[int, int]:
    return dict(
        store.execute(f"SELECT orbit_id, number FROM orbit_numbers WHERE orbit_id {_LISTED}", [as_json(orbit_ids)])
    )


def orbit_numbered(store: Store, number: int) -> int | None:
    return store.scalar("SELECT orbit_id FROM orbit_numbers WHERE number = ?", [number])


def renumber(store: Store, orbit_id: int, number: int) -> None:
    store.execute("UPDATE orbit_numbers SET number = ? WHERE orbit_id = ?", [number, orbit_id])


def _table_of(store: Store, batch_id: int) -> str:
    return "sent_links" if read_batch(store, batch_id)["format"] == IDENTIFICATIONS else "sent_detections"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
