"""The streams that have fed the store, and the schemas that they have fetched."""

import json
from collections.abc import Mapping
from typing import Any

from thor_stream.store.database import Store


def remember(store: Store, consumer: Mapping[str, Any]) -> None:
    """Note a stream's file. The store's own stream is the latest to be used of those at its first site."""
    with store.transaction():
        store.execute(
            "INSERT INTO streams VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET consumer = excluded.consumer",
            [consumer["name"], json.dumps(consumer)],
        )
        own = store.get_meta("consumer") or consumer
        if own["name"] == consumer["name"] or own["observatory"] == consumer["observatory"]:
            store.set_meta("consumer", consumer)


def read_streams(store: Store) -> list[dict[str, Any]]:
    """Each stream's file as a dictionary, in the order in which they came."""
    return [json.loads(consumer) for (consumer,) in store.execute("SELECT consumer FROM streams ORDER BY rowid")]


def read_schemas(store: Store, stream: str) -> dict[int, bytes]:
    return dict(store.execute("SELECT schema_id, schema FROM stream_schemas WHERE stream = ?", [stream]).fetchall())


def keep_schemas(store: Store, stream: str, schemas: Mapping[int, bytes]) -> None:
    store.executemany("INSERT OR IGNORE INTO stream_schemas VALUES (?, ?, ?)", [(stream, *i) for i in schemas.items()])
