"""Packets that could not be used, with their bytes and the reason, in a capped space."""

import hashlib
from typing import Any

from thor_stream.errors import InputError
from thor_stream.store.database import Store, now_iso
from thor_stream.store.stream import counts

_ROW_OVERHEAD_BYTES = 1024  # so that the cap also bounds a flood of tiny packets
_LISTED = "id, received_at, origin, record, reason, detail, size_bytes, kept_bytes"


def add(store: Store, origin: str, record: int, reason: str, detail: str, data: bytes, size_bytes: int) -> bool:
    """Keep a packet. False if the same bytes from the same place are there already."""
    added = store.execute(
        "INSERT INTO quarantine (received_at, origin, record, reason, detail, digest, size_bytes, kept_bytes, packet) "
        "VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING",
        [now_iso(), origin, record, reason, detail, hashlib.sha256(data).hexdigest(), size_bytes, len(data), data],
    )
    return added.rowcount == 1


def trim(store: Store, max_bytes: float) -> None:
    """Drop the oldest packets until the rest fit."""
    store.execute(
        "DELETE FROM quarantine WHERE id IN (SELECT id FROM "
        "(SELECT id, sum(kept_bytes + ?) OVER (ORDER BY id DESC) AS used FROM quarantine) WHERE used > ?)",
        [_ROW_OVERHEAD_BYTES, max_bytes],
    )


def entries(store: Store) -> list[dict[str, Any]]:
    """Everything but the bytes, from old to new."""
    return list(store.db["quarantine"].rows_where(select=_LISTED, order_by="id"))


def read(store: Store, entry_id: int) -> dict[str, Any]:
    """An entry with its `packet`."""
    found = store.records(f"SELECT {_LISTED}, packet FROM quarantine WHERE id = ?", [min(abs(entry_id), 2**63 - 1)])
    if not found or found[0]["id"] != entry_id:
        raise InputError(f"{store.path} has no quarantined packet {entry_id}. See `thor-stream quarantine list`.")
    return found[0]


def release(store: Store, entry: dict[str, Any]) -> None:
    """Remove an entry and its count, for it is about to be counted anew."""
    store.execute("DELETE FROM quarantine WHERE id = ?", [entry["id"]])
    counts.add(store, 0, "quarantined", entry["reason"], -1)


def size(store: Store) -> dict[str, int]:
    return store.records("SELECT count(*) AS packets, coalesce(sum(kept_bytes), 0) AS bytes FROM quarantine")[0]
