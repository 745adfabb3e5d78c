"""Puts leads in the form of graded orbits, so that one selection serves both."""

import pandas as pd

from thor_stream.errors import InputError
from thor_stream.output.candidates import Graded
from thor_stream.output.mpc import names
from thor_stream.service.desk.opening import Desk
from thor_stream.service.leads import lead_observations, list_leads
from thor_stream.store import journal, submissions


def graded_leads(desk: Desk, lead_ids: list[str], prefix: str, like: Graded, live_only: bool) -> Graded:
    """Their orbit_id counts down from -1. Each is a near-Earth candidate, since that is why a lead is sent."""
    store, leads = desk.store, list_leads(desk.store, lead_ids).set_index("lead_id").loc[lead_ids].reset_index()
    decided = journal.lead_decisions(store)
    for lead_id, state in zip(lead_ids, leads["state"]) if live_only else ():
        if state != "live" or decided.get(lead_id) == "rejected":
            raise InputError(f"Lead {lead_id} is no longer live, or was rejected. See `thor-stream show {lead_id}`.")
    keys = pd.Series(-1 - leads.index, index=lead_ids)
    rows = lead_observations(store, lead_ids).sort_values(["lead_id", "mjd_utc"], ignore_index=True)
    rows = rows.assign(orbit_id=rows["lead_id"].map(keys), stationary=False).drop(columns="lead_id")
    trk_subs: list[str] = []
    for key in keys:
        own = rows[rows["orbit_id"] == key]
        sent = submissions.sent_as(store, own["obs_id"].tolist()).sort_values("submission_id")["trk_sub"].tolist()
        seed = "{observatory} {mjd_utc:.6f} {ra_deg:.6f} {dec_deg:.6f}".format_map(own.iloc[0])
        trk_subs.append(sent[0] if sent else names.unused_name(store, prefix, seed, trk_subs))
    waits = leads["possible_artificial"] & (leads["lead_id"].map(decided) != "accepted")
    orbits = pd.DataFrame({"orbit_id": keys.to_numpy(), "lead_id": lead_ids, "n_obs": leads["n_obs"]})
    orbits = orbits.assign(trk_sub=trk_subs, held=waits.map({True: "possibly artificial", False: ""}), candidate=~waits)
    orbits = orbits.assign(grade="B", standing="unsent", designation=None, sound=True, n_unobservable=0)
    flags = {name: name == "possible_near_earth" for name in like.orbits.select_dtypes(bool) if name not in orbits}
    return Graded(orbits.assign(**flags).reindex(columns=[*like.orbits.columns, "lead_id"]), rows)
