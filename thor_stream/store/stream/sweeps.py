"""How far sweeps of tables have come, and what the store holds of a night."""

from collections.abc import Iterable

import pandas as pd

from thor_stream.store.database import Store
from thor_stream.store.dataframes import as_json, read_integers

_LISTED = "IN (SELECT value FROM json_each(?))"
_PLACE = "obs_id, mjd_utc, ra_deg, dec_deg, observatory"


def fingerprints(store: Store, night: int) -> set[str]:
    return {found for (found,) in store.execute("SELECT fingerprint FROM swept_nights WHERE night = ?", [night])}


def mark_swept(store: Store, night: int, fingerprint: str) -> None:
    store.execute("INSERT OR IGNORE INTO swept_nights VALUES (?, ?)", [fingerprint, night])


class StoredNights:
    """Linked detections have no index by night, so all the nights that are wanted are found in one pass."""

    def __init__(self, store: Store, wanted: Iterable[int]) -> None:
        sql = f"SELECT night FROM alert_counts WHERE outcome = 'accepted' AND night {_LISTED}"
        self.nights = {night for (night,) in store.execute(sql, [as_json(wanted)])}
        """Those of them on which the store has accepted anything."""
        self._store = store
        if self.nights:
            rows = f"FROM detections WHERE night {_LISTED}"
            self._arrivals, self._night_of = read_integers(store, ["arrival", "night"], rows, [as_json(self.nights)])

    def read(self, night: int) -> pd.DataFrame:
        """The id, time, position and site of each detection, whether in the pool, in an orbit or in the archive."""
        return self._store.frame(
            f"SELECT {_PLACE} FROM detections WHERE arrival {_LISTED} "
            f"UNION ALL SELECT {_PLACE} FROM archive WHERE night = ?",
            [as_json(self._arrivals[self._night_of == night]), night],
        )
