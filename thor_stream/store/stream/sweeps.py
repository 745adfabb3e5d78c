"""How far sweeps of tables have come."""

from thor_stream.store.database import Store


def is_swept(store: Store, night: int, fingerprint: str) -> bool:
    sql = "SELECT 1 FROM swept_nights WHERE fingerprint = ? AND night = ?"
    return store.scalar(sql, [fingerprint, night]) is not None


def mark_swept(store: Store, night: int, fingerprint: str) -> None:
    store.execute("INSERT INTO swept_nights VALUES (?, ?)", [fingerprint, night])
