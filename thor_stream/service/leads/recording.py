"""Puts newly judged arcs among a store's leads. An arc carries on the lead with which it shares two detections."""

import json
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.errors import InputError
from thor_stream.service.leads import fates
from thor_stream.service.leads.following import judged_again
from thor_stream.service.settings import Settings
from thor_stream.store import leads
from thor_stream.store.database import Store
from thor_stream.store.dataframes import as_json


class Judged(NamedTuple):
    rows: pd.DataFrame
    """From `fates.to_stored`. No two share a detection."""
    obs_ids: pd.Series
    """Of each row in turn."""


def record(store: Store, judged: Judged, settings: Settings, arrival: int, *, is_final: bool) -> list[fates.Event]:
    """`arrival` is the newest detection seen. A run's verdicts are final, and replace those made on arrival."""
    rows = judged.rows.reset_index(drop=True)
    places = np.repeat(rows.index, rows["n_obs"])
    held = np.array(leads.holders(store, as_json(judged.obs_ids)), np.int64).reshape(-1, 2)
    earlier = leads.read(store, np.unique(held[:, 1]))
    earlier = earlier[earlier["state"].isin(["live", "refuted"])]
    shared = pd.DataFrame({"place": places[held[:, 0]], "lead": held[:, 1]}).value_counts().rename("shared")
    shared = shared.reset_index().merge(earlier).sort_values(["kept", "shared", "lead"], ascending=[False, False, True])
    size, nights, p_real = (rows[name].to_numpy()[shared["place"]] for name in ("n_obs", "n_nights", "p_real"))

    is_live = shared["state"] == "live"
    stands = is_live & ~(is_final & (shared["unconfirmed"].astype(float) <= arrival))
    is_likelier = stands & (shared["shared"] == 1) & (shared["p_real"] >= p_real)
    # Such a lead has detections that the arc's search did not look for.
    reaches_further = stands | (shared["followed"] == 1) | (shared["n_nights"] > nights)
    has_more = is_live & reaches_further & (shared["shared"] >= 2) & (shared["n_obs"] > shared["shared"])
    events = _extend(store, rows, shared[has_more & (shared["shared"] < size)], earlier, settings)
    leads.confirm(store, shared["lead"][has_more & ~stands])
    yielding = shared["place"][has_more | is_likelier | (is_live & (shared["followed"] == 1) & (shared["shared"] == 1))]
    rows, shared = rows.drop(index=yielding), shared[~shared["place"].isin(yielding)]

    heirs = shared[shared["shared"] >= 2].drop_duplicates("lead").drop_duplicates("place")
    numbers = heirs.set_index("place")["lead"].reindex(rows.index, fill_value=0)
    numbers[numbers == 0] = leads.last_number(store) + 1 + np.arange((numbers == 0).sum())
    rows = rows.assign(lead=numbers, unconfirmed=None if is_final else arrival)
    events += fates.write(store, rows, earlier, settings.leads)
    losers = shared[(shared["state"] == "live") & ~shared["lead"].isin(heirs["lead"])].drop_duplicates("lead")
    states = [
        (lead, "merged", f"L{numbers[place]}") if count >= 2 else (lead, "refuted", "")
        for lead, place, count in losers[["lead", "place", "shared"]].to_numpy().tolist()
    ]
    return events + fates.end(store, states)


def _extend(
    store: Store, rows: pd.DataFrame, shared: pd.DataFrame, earlier: pd.DataFrame, settings: Settings
) -> list[fates.Event]:
    """A lead gains an arc's other detections if one orbit fits them all."""
    events = []
    for lead, places in shared.groupby("lead")["place"]:
        own = earlier[earlier["lead"] == lead]
        obs_ids = [obs_id for text in (*own["obs_ids"], *rows["obs_ids"][places]) for obs_id in json.loads(text)]
        with suppress(InputError):
            events += fates.write(store, judged_again(store, own, obs_ids, settings), own, settings.leads)
    return events
