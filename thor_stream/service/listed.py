"""Keeps a discovery one object once a catalogue lists it.

Its detections stay in the pool, where its own orbit usually takes them. That orbit may be too uncertain to, as at the
next apparition. Then the catalogue vouches for them, and the orbit is fitted again from the catalogue's elements.
"""

from dataclasses import replace

import pandas as pd

from thor_stream.columns import LINKAGE_COLUMNS, with_observer_columns
from thor_stream.linking.results import LinkResult
from thor_stream.linking.settings import LinkSettings
from thor_stream.service.refitting import Fit, Refitter, joined
from thor_stream.store import catalog, observations, orbits, rulings
from thor_stream.store.catalog import KnownNight
from thor_stream.store.database import Store


def grow_listed(store: Store, night: KnownNight, linked: LinkResult, settings: LinkSettings) -> LinkResult:
    """The run's result, with each listed orbit given the detections of its catalogue entry that fit. It only reads."""
    if not len(night.of_orbits):
        return linked
    left = night.of_orbits[~night.of_orbits["obs_id"].isin(linked.linkages["obs_id"])]
    waiting = catalog.detections_of(store, night.of_orbits["designation"].unique())
    for designation, obs_id in zip(left["designation"].tolist(), left["obs_id"].tolist()):
        waiting.setdefault(designation, []).append(obs_id)
    refitter, barred, fits = Refitter(store, settings), rulings.read(store, rulings.BARRED), dict[int, Fit]()
    changed = set(linked.orbits["orbit_id"].tolist())
    for designation, orbit_id in catalog.growing_orbits(store, waiting).items():
        offered = observations.read(store, set(waiting[designation]) - set(barred.get(orbit_id, ())))
        if orbit_id in linked.merged or orbit_id in linked.withdrawn or not len(offered):
            continue
        is_changed = orbit_id in changed
        held = (
            linked.linkages[linked.linkages["orbit_id"] == orbit_id]
            if is_changed
            else orbits.read_linkages(store, [orbit_id])
        )
        offered, start = offered.assign(linked_by="catalog"), catalog.read_entry(store, designation)
        fit = refitter.fit(start, joined(held, offered))
        fit = fit if refitter.is_good(fit) else refitter.fit(start, held, offered)
        if fit is not None and refitter.is_good(fit) and len(fit.members) > len(held):
            fits[orbit_id] = fit
    if not fits:
        return linked
    members = [fit.members.assign(orbit_id=orbit_id) for orbit_id, fit in fits.items()]
    members = [rows[with_observer_columns(LINKAGE_COLUMNS, rows)] for rows in members]
    members = [rows.assign(arrival=0) for rows in members] if "arrival" in linked.linkages else members
    tables = [linked.orbits[~linked.orbits["orbit_id"].isin(list(fits))]]
    tables += [fit.orbit.assign(orbit_id=orbit_id) for orbit_id, fit in fits.items()]
    linkages = joined(linked.linkages[~linked.linkages["orbit_id"].isin(list(fits))], *members)
    return replace(
        linked,
        orbits=pd.concat([table for table in tables if len(table)]).sort_values("orbit_id", ignore_index=True),
        linkages=linkages.sort_values(["orbit_id", "mjd_utc"], ignore_index=True),
        dormant=[orbit_id for orbit_id in linked.dormant if orbit_id not in fits],
    )
