"""Keeps the ids of several sites apart. An alert keeps its survey's id unless another site's detection has it."""

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING

from thor_stream.store.database import Store

if TYPE_CHECKING:
    import pandas as pd

_AMONG = "IN (SELECT value FROM json_each(?2))"


def note_span(store: Store, observatory: str, lowest: int, highest: int) -> None:
    store.execute(
        "INSERT INTO id_spans VALUES (?1, ?2, ?3) "
        "ON CONFLICT (observatory) DO UPDATE SET lowest = min(lowest, ?2), highest = max(highest, ?3)",
        [observatory, lowest, highest],
    )


def holders(store: Store, obs_ids: "pd.Series", archived: bool = False, also: Sequence[str] = ()) -> "pd.DataFrame":
    """The id, time, position and site of the detections that have these ids. The archive has no index by id."""
    if obs_ids.dtype.kind == "i":  # Most ids are above all that came before.
        obs_ids = obs_ids[obs_ids.to_numpy() <= (store.scalar("SELECT max(highest) FROM id_spans") or 0)]
    columns = ", ".join(["obs_id", "mjd_utc", "ra_deg", "dec_deg", "observatory", *also])
    tables = ("detections", "archive") if archived and len(obs_ids) else ("detections",)
    queries = (f"SELECT {columns} FROM {table} WHERE obs_id IN (SELECT value FROM json_each(?1))" for table in tables)
    return store.frame(" UNION ALL ".join(queries), [json.dumps(obs_ids.tolist())])


def renamed(store: Store, observatory: str, survey_ids: Sequence[int]) -> dict[int, int]:
    """The obs_id of each alert that cannot have its own. It is the same at every delivery."""
    spans = store.execute("SELECT lowest, highest FROM id_spans WHERE observatory != ?", [observatory]).fetchall()
    contested = [id_ for lowest, highest in spans for id_ in survey_ids if lowest <= id_ <= highest]
    if not contested:
        return {}
    arguments = [observatory, json.dumps(contested)]
    sql = f"SELECT survey_id, obs_id FROM renamed_ids WHERE observatory = ?1 AND survey_id {_AMONG}"
    names = dict(store.execute(sql, arguments).fetchall())
    taken = " UNION ".join(
        f"SELECT obs_id FROM {table} WHERE observatory != ?1 AND obs_id {_AMONG}" for table in ("detections", "archive")
    )
    for (survey_id,) in store.execute(taken, arguments).fetchall():
        if survey_id not in names:
            names[survey_id] = _free_id(store, survey_id)
            store.execute("INSERT INTO renamed_ids VALUES (?, ?, ?)", [observatory, survey_id, names[survey_id]])
    return names


def _free_id(store: Store, survey_id: int) -> int:
    """The negative of the id, which a reader can still recognise, or else one below every id so far."""
    used = "SELECT 1 FROM detections WHERE obs_id = ?1 UNION ALL SELECT 1 FROM renamed_ids WHERE obs_id = ?1"
    if survey_id > 0 and not store.scalar(used, [-survey_id]):
        return -survey_id
    lowest = "SELECT min(lowest) AS id FROM id_spans UNION ALL SELECT min(obs_id) FROM renamed_ids"
    return store.scalar(f"SELECT min(min(id), 0) - 1 FROM ({lowest})")
