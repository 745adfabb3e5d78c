"""Lets in the alerts that name one of our own discoveries, which a survey calls known once the MPC has listed it."""

import re

import pandas as pd

from thor_stream.ingest.catalogs.designations import designation_in
from thor_stream.store import standings
from thor_stream.store.database import Store


def with_own_objects(store: Store, alerts: pd.DataFrame) -> pd.DataFrame:
    """Lifts the cut `known_object` where the object is an orbit that was sent, and not answered as known."""
    if "known_name" not in alerts or not standings.has_sent(store):
        return alerts
    is_cut = alerts["cut"] == "known_object"
    # ZTF writes 2007 UJ7 as 2007UJ07.
    names = {
        name: designation_in(re.sub(r"(?<=[A-Z]{2})0+", "", name)) for name in alerts["known_name"][is_cut].unique()
    }
    ours = standings.own_among(store, names.values())
    is_ours = is_cut & alerts["known_name"].isin([name for name, designation in names.items() if designation in ours])
    return alerts.assign(cut=alerts["cut"].mask(is_ours, ""))
