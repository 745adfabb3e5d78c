"""Packets that could not be used, with their bytes and the reason, in a capped space."""

import hashlib
from typing import Any, NamedTuple

from thor_stream.errors import InputError
from thor_stream.store.database import Store, now_iso

_ROW_OVERHEAD_BYTES = 1024  # so that the cap also bounds a flood of tiny packets
_LISTED = "id, received_at, origin, record, reason, detail, size_bytes, kept_bytes, stream"


class Entry(NamedTuple):
    stream: str
    origin: str
    record: int
    reason: str
    detail: str
    size_bytes: int
    packet: bytes
    message_key: bytes | None


def add(store: Store, entry: Entry) -> bool:
    """Keep a packet. False if the same bytes from the same place are there already."""
    added = store.execute(
        f"INSERT INTO quarantine (received_at, digest, kept_bytes, {', '.join(Entry._fields)}) "
        f"VALUES (?, ?, ?{', ?' * len(entry)}) ON CONFLICT DO NOTHING",
        [now_iso(), hashlib.sha256(entry.packet).hexdigest(), len(entry.packet), *entry],
    )
    return added.rowcount == 1


def trim(store: Store, max_bytes: float) -> None:
    """Drop the oldest packets until the rest fit. Those ahead of the clock go first, since their alerts are held."""
    store.execute(
        "DELETE FROM quarantine WHERE id IN (SELECT id FROM "
        "(SELECT id, sum(kept_bytes + coalesce(length(message_key), 0) + ?) OVER "
        "(ORDER BY reason != 'future_time' DESC, id DESC) AS used FROM quarantine) WHERE used > ?)",
        [_ROW_OVERHEAD_BYTES, max_bytes],
    )


def entries(store: Store) -> list[dict[str, Any]]:
    """Everything but the bytes, from old to new."""
    return list(store.db["quarantine"].rows_where(select=_LISTED, order_by="id"))


def read(store: Store, entry_id: int) -> dict[str, Any]:
    """An entry with its `packet` and `message_key`."""
    sql = f"SELECT {_LISTED}, packet, message_key FROM quarantine WHERE id = ?"
    found = store.records(sql, [min(abs(entry_id), 2**63 - 1)])
    if not found or found[0]["id"] != entry_id:
        raise InputError(f"{store.path} has no quarantined packet {entry_id}. See `thor-stream quarantine list`.")
    return found[0]


def remove(store: Store, entry_id: int) -> None:
    store.execute("DELETE FROM quarantine WHERE id = ?", [entry_id])


def remove_record(store: Store, stream: str, origin: str, record: int, reason: str) -> None:
    sql = "DELETE FROM quarantine WHERE origin = ? AND record = ? AND stream = ? AND reason = ?"
    store.execute(sql, [origin, record, stream, reason])


def note_released(store: Store, reason: str, alerts: int) -> None:
    so_far = store.get_meta("released", {})
    store.set_meta("released", so_far | {reason: so_far.get(reason, 0) + alerts})


def released(store: Store, reason: str | None = None) -> int:
    """How many alerts have ever left the count of the quarantined, to be counted anew."""
    so_far = store.get_meta("released", {})
    return sum(so_far.values()) if reason is None else so_far.get(reason, 0)


def size(store: Store) -> dict[str, int]:
    return store.records("SELECT count(*) AS packets, coalesce(sum(kept_bytes), 0) AS bytes FROM quarantine")[0]
