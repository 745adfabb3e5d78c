"""Finds a store's new leads, for a night's run and on arrival. Finding only reads the store."""

import json
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from thor_stream.astro.frames import directions
from thor_stream.astro.population import BELT, NEAR_EARTH
from thor_stream.astro.site_errors import SiteErrors
from thor_stream.linking.results import LinkResult
from thor_stream.linking.tracklets import members_of
from thor_stream.service.leads import fates
from thor_stream.service.leads.recording import Judged, record
from thor_stream.service.settings import Settings
from thor_stream.short_arcs import abundance, joins
from thor_stream.short_arcs.candidates import Candidates, candidates_among, candidates_left, worth_ranging
from thor_stream.short_arcs.judging import COLUMNS
from thor_stream.short_arcs.selection import Leads, select, stacked
from thor_stream.store import leads, site_errors
from thor_stream.store.database import Store

_ABUNDANCE = "lead_abundance"
# A first night of Rubin has 200,000 pairs of the belt, which no one will follow and which soon become orbits.
_ORDINARY, _MOST_ORDINARY = 0.01, 5000  # p_real times p_near_earth; and leads of a night
_REACH_DAYS, _REACH_DEG = 0.25, 3.0  # from an arrival, its partners and the strangers around them are sought


class NewLeads(NamedTuple):
    judged: Judged
    abundance: np.ndarray
    """By magnitude and group, as now learned."""
    not_stored: int


def after_linking(
    store: Store, fresh: pd.DataFrame, places: pd.DataFrame, linked: LinkResult, settings: Settings, workers: int
) -> NewLeads:
    """The leads among a run's new arcs. `places` has the arrival and density_per_deg2 of its whole pool."""
    taken, arcs = linked.linkages["arrival"].to_numpy(), worth_ranging(linked.arcs)
    seen = places[~places["arrival"].isin(fresh["arrival"]).to_numpy() & ~np.isin(places["arrival"], taken)]
    free = (
        fresh[~np.isin(fresh["arrival"], taken)].drop(columns="density_per_deg2").merge(linked.prepared, on="arrival")
    )
    rows = members_of(arcs, np.concatenate([seen["arrival"], free["arrival"]])).row
    earlier = seen.iloc[np.unique(rows[rows < len(seen)])]
    if len(earlier):
        stored = leads.by_arrival(store, earlier["arrival"]).merge(earlier[["arrival", "density_per_deg2"]])
        free = pd.concat([free, stored.assign(fresh=False)], ignore_index=True)
    candidates = candidates_left(free, arcs, workers)
    obs_ids = linked.linkages["obs_id"].to_numpy()
    return _find(store, candidates, settings, linked.site_errors, obs_ids, workers)


def _find(
    store: Store,
    candidates: Candidates,
    settings: Settings,
    errors: Sequence[SiteErrors],
    taken: np.ndarray | None = None,
    workers: int = 1,
) -> NewLeads:
    """Judge the candidates, and join them to the live leads of the nights before.

    A run gives the ids that its orbits have `taken`. It sees whole nights, so it also learns the abundances.
    """
    learn = taken is not None
    prior = np.array(store.get_meta(_ABUNDANCE, abundance.NOMINAL))
    if not learn:  # What was learned is of bodies that stayed unlinked, and on arrival the belt's are all still there.
        prior[:, BELT] = prior[:, [BELT, NEAR_EARTH]].max(axis=1)
    new, shares = select(candidates, settings.leads.min_real, prior=prior, learn=learn, errors=errors, workers=workers)
    found = len(new.table)
    new = new.pick(_are_worth_storing(store, new, is_final=learn))
    not_stored = found - len(new.table)
    if len(new.table):
        both = stacked([new, _partners(store, new.table, () if taken is None else taken)])
        new = joins.join(both, np.arange(len(both.table)) < len(new.table), errors, workers)
    return NewLeads(
        Judged(fates.to_stored(new.table, new.members, new.abundance), new.members["obs_id"]), shares, not_stored
    )


def on_arrival(store: Store, after: int, through: int, settings: Settings) -> Judged | None:
    """The leads that a range of arrivals make, with each other and with their nights' earlier detections."""
    parts = []
    for night, new in leads.unclaimed(store, after, through).groupby("night"):
        times, decs = new["mjd_utc"], new["dec_deg"]
        limits = times.min() - _REACH_DAYS, times.max() + _REACH_DAYS, decs.min() - _REACH_DEG, decs.max() + _REACH_DEG
        rows = leads.unclaimed_near(store, int(night), through, limits)
        arrived = cKDTree(directions(new["ra_deg"], decs))
        apart = arrived.query(directions(rows["ra_deg"], rows["dec_deg"]), distance_upper_bound=np.radians(_REACH_DEG))
        parts.append(rows[np.isfinite(apart[0])])
    pool = pd.concat(parts, ignore_index=True) if parts else None
    if pool is None or pool["mjd_utc"].nunique() < 2:
        return None
    errors = site_errors.read_learned_errors(store) if settings.errors.learn else ()
    return _find(store, candidates_among(pool.assign(fresh=pool["arrival"] > after), settings), settings, errors).judged


def _are_worth_storing(store: Store, new: Leads, *, is_final: bool) -> np.ndarray:
    """All that may be near-Earth, those that were stored on arrival, and the likeliest others while there is room."""
    worth, waiting = joins.urgency(new.table), leads.unconfirmed_ids(store)
    room = _MOST_ORDINARY if is_final else max(_MOST_ORDINARY - len(waiting) // 2, 0)
    is_kept = (worth >= _ORDINARY) | (new.table["p_impact"] > 0).to_numpy()
    is_kept[np.argsort(-worth, kind="stable")[:room]] = True
    is_kept[new.owners[new.members["obs_id"].isin(waiting)]] = True
    return is_kept


def _partners(store: Store, table: pd.DataFrame, taken: Iterable[Any]) -> Leads:
    """The stored leads that may be the same objects as some new ones."""
    since = int(table["first_mjd_utc"].min() - joins.LONGEST_GAP_DAYS)
    with store.snapshot():
        stored = leads.read_likeliest(store, since, round(joins.LONGEST_GAP_DAYS * joins.MOST_LEADS))
        both = pd.concat([table, stored[list(COLUMNS)]], ignore_index=True) if len(stored) else table
        places = np.unique(joins.propose(both, np.arange(len(both)) < len(table))) - len(table)
        stored = stored.iloc[places[places >= 0]].sort_values("lead")
        members = leads.observations(store, stored["lead"])
    free = members[~members["obs_id"].isin(taken)]["lead"].value_counts()
    stored = stored[stored["n_obs"].to_numpy() == free.reindex(stored["lead"]).to_numpy()]
    factors = np.reshape([json.loads(text) for text in stored["abundance"]], (-1, abundance.NOMINAL.shape[1]))
    return Leads(stored[list(COLUMNS)], members[members["lead"].isin(stored["lead"])], factors)


def commit_night(
    store: Store, new: NewLeads | None, claimed: Iterable[Any], night: int, arrival: int, settings: Settings
) -> list[fates.Event]:
    """Belongs in the night's transaction, after its orbits. `claimed` has the detections that it linked."""
    first_night = night - settings.window.nights + 1
    events = fates.follow_detections(store, [*claimed, *leads.of_withdrawn_orbits(store, night)])
    if new is None:
        return events
    events += record(store, new.judged, settings, arrival, is_final=True)
    events += fates.end(store, [(lead, "refuted", "") for lead in leads.unconfirmed(store, night, arrival)])
    events += fates.end(store, [(lead, "expired", "") for lead in leads.live_before(store, first_night)])
    leads.forget_before(store, first_night - settings.window.nights)
    store.set_meta(_ABUNDANCE, new.abundance.tolist())
    return events
