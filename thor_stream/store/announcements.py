"""What has been announced of leads. Each event is queued in the transaction that changes its lead."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from thor_stream.store.database import Store
from thor_stream.store.stream import outbox


def enable_webhook(store: Store, enabled: bool) -> None:
    """Events wait for a webhook only while a daemon has one."""
    with store.transaction():
        store.set_meta("webhook", enabled)
        if not enabled:
            store.execute("UPDATE announcements SET event = NULL WHERE event IS NOT NULL")


def add(store: Store, events: Sequence[Mapping[str, Any]]) -> None:
    texts, posting = [json.dumps(event) for event in events], store.get_meta("webhook", False)
    kinds = [(event["verdict"] or "neither") if event["state"] == "live" else event["state"] for event in events]
    rows = [(kind, text if posting else None) for kind, text in zip(kinds, texts)]
    store.executemany("INSERT INTO announcements (verdict, event) VALUES (?, ?)", rows)
    if outbox.is_enabled(store):
        outbox.add_texts(store, texts)


def counts(store: Store) -> dict[str, int]:
    return dict(store.execute("SELECT verdict, count(*) FROM announcements GROUP BY verdict").fetchall())


def unposted(store: Store, limit: int) -> list[dict[str, Any]]:
    sql = "SELECT announcement_id, event FROM announcements WHERE event IS NOT NULL ORDER BY 1 LIMIT ?"
    return [json.loads(event) | {"event_id": number} for number, event in store.execute(sql, [limit])]


def count_unposted(store: Store) -> int:
    return store.scalar("SELECT count(*) FROM announcements WHERE event IS NOT NULL")


def mark_posted(store: Store, announcement_id: int) -> None:
    with store.transaction():
        store.execute("UPDATE announcements SET event = NULL WHERE announcement_id = ?", [announcement_id])
