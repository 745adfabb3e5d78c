"""Ways to drive the linker without a store, and to see what it found."""

import numpy as np
import pandas as pd

from thor_stream.astro.sites import night_of
from thor_stream.columns import FOLLOWED_COLUMNS, LINKAGE_COLUMNS, ORBIT_COLUMNS
from thor_stream.linking.arcs import ARC
from thor_stream.linking.results import History
from thor_stream.linking.settings import LinkSettings
from thor_stream.linking.window import link_window
from thor_stream.simulation.survey import Simulation, simulate


def link(detections, test_orbits=None, **sections):
    return link_window(detections, LinkSettings(**sections), test_orbits=test_orbits)


def simulate_whole(survey):
    """A simulation without the objects that drift out of the field, so that every object in it can be found."""
    simulation = simulate(survey)
    label = simulation.labels.label
    seen = label.groupby(label).transform("size")
    kept = (label == "") | (seen == len(survey.nights) * survey.visits)
    orbits = simulation.orbits[simulation.orbits.label.isin(label[kept])].reset_index(drop=True)
    return Simulation(
        *(table[kept].reset_index(drop=True) for table in (simulation.detections, simulation.labels)), orbits
    )


def groups(linkages):
    return {frozenset(ids) for _, ids in linkages.groupby("orbit_id").obs_id}


def true_groups(simulation):
    return {frozenset(ids) for label, ids in simulation.labels.groupby("label").obs_id if label}


def found_labels(simulation, linkages):
    labels = linkages.merge(simulation.labels).groupby("orbit_id").label
    return set(labels.first()[labels.nunique() == 1]) - {""}


def nights_of(detections):
    return night_of(detections.mjd_utc, detections.observatory)


class Catalogue:
    """Keeps the orbits from one run to the next, in memory."""

    def __init__(self, **sections):
        self.settings = LinkSettings(**sections)
        self.orbits = pd.DataFrame(columns=[*ORBIT_COLUMNS, "dormant"])
        self.linkages = pd.DataFrame(columns=LINKAGE_COLUMNS)
        self.next_id, self.seen, self.site_errors = 1, set(), ()
        self.arrivals, self.arcs = {}, np.empty(0, ARC)

    def run(self, window, **history):
        pool = window[~window.obs_id.isin(self.linkages.obs_id)]
        arrival = [self.arrivals.setdefault(obs_id, len(self.arrivals) + 1) for obs_id in pool.obs_id]
        pool = pool.assign(fresh=~pool.obs_id.isin(self.seen), arrival=arrival, coincident=True)
        past = History(
            self._in_parts,
            lambda ids: self.linkages[self.linkages.orbit_id.isin(ids)],
            self.next_id,
            site_errors=self.site_errors,
            arcs=lambda: [self.arcs],
            **history,
        )
        result = link_window(pool, self.settings, past)
        self.arcs = np.concatenate([self.arcs, result.arcs], dtype=ARC)
        self.site_errors = result.site_errors or self.site_errors
        replaced = [*result.orbits.orbit_id, *result.merged, *result.withdrawn]
        released = set(self.linkages.obs_id) - set(self.linkages.obs_id[~self.linkages.orbit_id.isin(replaced)])
        self.seen = (self.seen | set(pool.obs_id)) - released
        self.orbits = self._updated(self.orbits, replaced, result.orbits.assign(dormant=False))
        self.orbits["dormant"] = self.orbits.dormant.astype(bool) | self.orbits.orbit_id.isin(result.dormant)
        self.linkages = self._updated(self.linkages, replaced, result.linkages)
        self.next_id = max([self.next_id, *(result.orbits.orbit_id + 1)])
        return result

    def _in_parts(self, ids):
        orbits = self.orbits if ids is None else self.orbits[self.orbits.orbit_id.isin(ids)]
        orbits = orbits.sort_values("orbit_id")[[*FOLLOWED_COLUMNS, "dormant"]]
        return [orbits[first : first + 16] for first in range(0, len(orbits), 16)]

    def replay(self, detections, window_nights=15):
        nights = nights_of(detections)
        return [self.run(detections[(nights <= n) & (nights > n - window_nights)]) for n in np.unique(nights)]

    @staticmethod
    def _updated(table, replaced, new):
        kept = table[~table.orbit_id.isin(replaced)]
        return pd.concat([kept, new], ignore_index=True) if len(kept) else new
