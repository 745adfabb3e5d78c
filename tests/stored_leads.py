"""Puts given arcs into a store as leads, as a run would that had found just them."""

import numpy as np
import pandas as pd

from thor_stream.astro.sites import night_of
from thor_stream.service.leads import fates
from thor_stream.service.leads.recording import Judged, record
from thor_stream.service.settings import Settings
from thor_stream.short_arcs.grid import GROUPS
from thor_stream.short_arcs.judging import judge_named
from thor_stream.store import detections


def store_leads(store, table, names, *, is_final=True):
    """Each name's rows become a lead. Returns the events."""
    owners = pd.factorize(np.asarray(names))[0]
    members = table.iloc[np.lexsort((table["mjd_utc"], owners))]
    judged = judge_named(table, owners)
    rows = fates.to_stored(judged, members, np.ones((len(judged), GROUPS)))
    with store.transaction():
        detections.add(store, table.assign(night=night_of(table["mjd_utc"], table["observatory"])))
        return record(
            store, Judged(rows, members["obs_id"]), Settings(), detections.last_arrival(store), is_final=is_final
        )
