"""Observations that a user gives to a lead, which is then judged again under its id."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from thor_stream.errors import InputError
from thor_stream.service.leads import fates
from thor_stream.service.leads.reading import list_leads, stored_rows
from thor_stream.service.settings import Settings
from thor_stream.short_arcs.arcs import to_arcs
from thor_stream.short_arcs.judging import describe, have_two_times, weigh
from thor_stream.store import leads, site_errors
from thor_stream.store.database import Store
from thor_stream.store.dataframes import as_json

# Reduced chi-square. The user vouches for the positions, but five times their errors is another object.
_WORST_FIT = 25.0


def add_to_lead(store: Store, lead_id: str, obs_ids: Iterable[Any], settings: Settings) -> dict[str, Any]:
    """The detections are in the store's pool. Other leads that had them end. Returns the lead's new row."""
    with store.transaction():
        earlier, added = _live(store, lead_id), json.loads(as_json(obs_ids))
        (number,), own = earlier["lead"].tolist(), json.loads(earlier["obs_ids"][0])
        others = leads.read(store, {lead for _, lead in leads.holders(store, json.dumps(added))} - {number})
        row = judged_again(store, earlier, [*own, *added], settings).assign(followed=True)
        events = fates.write(store, row, earlier, settings.leads)
        ended = others["lead"][others["state"] == "live"].tolist()
        events += fates.end(store, [(other, "merged", f"L{number}") for other in ended])
    fates.tell(events)
    return list_leads(store, [lead_id]).to_dict("records")[0]


def remove_from_lead(store: Store, lead_id: str, obs_ids: Iterable[Any], settings: Settings) -> dict[str, Any]:
    """Undo `add_to_lead`. The lead keeps its state, unless only these detections had made it an orbit."""
    with store.transaction():
        earlier, removed = stored_rows(store, [lead_id]), as_json(obs_ids)
        left = [obs_id for obs_id in json.loads(earlier["obs_ids"][0]) if obs_id not in json.loads(removed)]
        leads.release(store, int(earlier["lead"][0]), removed)
        if earlier["state"][0] in ("live", "orbit"):
            row = judged_again(store, earlier, left, settings)
            history = [step for step in leads.history(store, int(earlier["lead"][0])) if step["n_obs"] == len(left)]
            row = row.assign(p_real=history[-1]["p_real"]) if history else row
            fates.write(store, row.astype({"p_real": float}), earlier, settings.leads)
            fates.follow_detections(store, left)
    return list_leads(store, [lead_id]).to_dict("records")[0]


def _live(store: Store, lead_id: str) -> pd.DataFrame:
    rows = stored_rows(store, [lead_id])
    if rows["state"][0] not in ("live", "refuted"):
        ended = fates.in_words(list_leads(store, [lead_id]).to_dict("records")[0])
        raise InputError(f"{ended} It takes no more observations.")
    return rows


def judged_again(store: Store, earlier: pd.DataFrame, obs_ids: list[Any], settings: Settings) -> pd.DataFrame:
    """The new row of one stored lead, with other detections. Raises InputError unless one orbit fits them."""
    observations, name = leads.detections_of(store, json.dumps(obs_ids)), f"L{earlier['lead'].iloc[0]}"
    owners = np.zeros(len(observations), np.int64)
    if not have_two_times(observations, owners).any():
        raise InputError(f"Lead {name} would be left with positions at only one time.")
    learned = site_errors.read_learned_errors(store) if settings.errors.learn else ()
    arcs = to_arcs(observations, owners, np.arange(len(owners)), learned)
    weighed, abundance = weigh(arcs), np.array([json.loads(earlier["abundance"].iloc[0])])
    judged = describe(observations, arcs, weighed, abundance=abundance)
    if np.isinf(weighed[0]["log_evidence"][0]) or weighed[0]["chi2"][0] > _WORST_FIT * max(arcs.arcs["freedom"][0], 1):
        raise InputError(f"No one orbit fits lead {name} and these observations. Check their times and their site.")
    return fates.to_stored(judged, observations.iloc[arcs.rows], abundance).assign(lead=earlier["lead"].iloc[0])
