"""Holds a run's result to what people have ruled. Linking knows nothing of that, so its result is amended here.

A pinned observation stays, a barred one does not come back, a rejected linkage is not made again, and an orbit that
someone has vouched for is not withdrawn. The orbits that this changes are fitted again.
"""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from thor_stream.linking.results import LinkResult
from thor_stream.linking.settings import LinkSettings
from thor_stream.service.refitting import Fit, Refitter, joined
from thor_stream.store import journal, ledger, observations, orbits, review, rulings, submissions
from thor_stream.store.database import Store

_REJECTED_SHARE = 0.6  # an orbit that is this much a rejected linkage, or holds this much of one, is that linkage
ObsIds = set[int | str]


def honour(store: Store, linked: LinkResult, night: int, settings: LinkSettings) -> LinkResult:
    """It only reads the store."""
    latest = ledger.linked_night(store) or 0
    if night < latest:  # How uncertain an orbit was before it was found says nothing of tonight.
        linked = replace(linked, dormant=[])
    ruled = _Ruled(store, linked, Refitter(store, settings))
    vouched = journal.vouched_for(store) if linked.withdrawn else set()
    if night <= latest:  # Nights that are linked again must not cost what was sent.
        vouched |= set(submissions.sent_names(store, linked.withdrawn))
    untouched = (vouched & set(linked.withdrawn)) | ruled.kept_apart()
    while True:
        fits = dict(ruled.amended(untouched))
        failed = {orbit_id for orbit_id, fit in fits.items() if fit is None}
        if not failed:
            return ruled.result({orbit_id: fit for orbit_id, fit in fits.items() if fit}, untouched)
        untouched |= failed | {ended for ended, survivor in linked.merged.items() if survivor in failed}


class _Ruled:
    """`untouched` orbits stay as the store has them, or if they are new, are not made."""

    def __init__(self, store: Store, linked: LinkResult, refitter: Refitter) -> None:
        self._store, self._linked, self._refitter = store, linked, refitter
        self._pins, self._bars = rulings.read(store, rulings.PINNED), rulings.read(store, rulings.BARRED)
        self._rejected = review.rejected_linkages(store)

    def kept_apart(self) -> set[int]:
        """The orbits that were to be merged into one that a person had split them from."""
        return {ended for ended, survivor in self._linked.merged.items() if self._are_apart(ended, survivor)}

    def amended(self, untouched: set[int]) -> Iterator[tuple[int, Fit | None]]:
        """Each orbit that breaks a ruling, and its fit once it does not. None if it is then no new or changed orbit."""
        linkages, merged = self._linked.linkages, self._linked.merged
        heirs = {ended: survivor for ended, survivor in merged.items() if ended not in untouched}
        pins, bars = _inherited(self._pins, heirs), _inherited(self._bars, heirs)
        reserved = self._stored_ids(*untouched).union(*pins.values())
        if not (ruled_on := reserved.union(*bars.values(), *self._rejected)):
            return
        involved = set(linkages["orbit_id"][linkages["obs_id"].isin(list(ruled_on))].tolist()) | set(pins)
        for orbit_id, rows in linkages[linkages["orbit_id"].isin(list(involved - untouched))].groupby("orbit_id"):
            held, pinned = set(rows["obs_id"].tolist()), pins.get(orbit_id, set())
            barred = held & (bars.get(orbit_id, set()) | reserved - pinned)
            for linkage in self._rejected:
                if len(held & linkage) > _REJECTED_SHARE * min(len(linkage), len(held)):
                    barred |= held & linkage - self._stored_ids(orbit_id)
            if barred or pinned - held:
                allowed = joined(
                    rows[~rows["obs_id"].isin(list(barred))], observations.read(self._store, pinned - held)
                )
                yield orbit_id, self._refitted(orbit_id, allowed, pinned)

    def result(self, fits: dict[int, Fit], untouched: set[int]) -> LinkResult:
        linked, gone = self._linked, [*fits, *untouched]
        unmade = set(untouched) - set(orbits.read_orbits(self._store, untouched)["orbit_id"].tolist())
        pairs = [pair for pair in linked.same_object.items() if not (unmade & set(pair) or self._are_apart(*pair))]
        if not gone and len(pairs) == len(linked.same_object):
            return linked
        table = [linked.orbits[~linked.orbits["orbit_id"].isin(gone)]]
        table += [fit.orbit.assign(orbit_id=orbit_id) for orbit_id, fit in fits.items()]
        whole = pd.concat([part for part in table if len(part)] or table[:1]).sort_values("orbit_id", ignore_index=True)
        members = [
            fit.members.assign(orbit_id=key).reindex(columns=linked.linkages.columns) for key, fit in fits.items()
        ]
        members = [part.assign(arrival=0) if "arrival" in part else part for part in members]  # the commit finds them
        linkages = joined(linked.linkages[~linked.linkages["orbit_id"].isin(gone)], *members)
        return replace(
            linked,
            orbits=whole.assign(same_object_as=whole["orbit_id"].map(dict(pairs)).astype("Int64")),
            linkages=linkages.sort_values(["orbit_id", "mjd_utc"], ignore_index=True),
            merged={ended: survivor for ended, survivor in linked.merged.items() if ended not in untouched},
            withdrawn=[orbit_id for orbit_id in linked.withdrawn if orbit_id not in untouched],
            same_object=dict(pairs),
        )

    def _refitted(self, orbit_id: int, allowed: pd.DataFrame, pinned: ObsIds) -> Fit | None:
        stored = self._stored_ids(orbit_id)
        if not stored:
            start = self._linked.orbits[self._linked.orbits["orbit_id"] == orbit_id]
            fit = self._refitter.fit(start, allowed) if len(allowed) >= self._refitter.limits.min_detections else None
            return fit if self._refitter.is_an_orbit(fit) else None
        stays = allowed["obs_id"].isin(list(stored | pinned))
        fit = self._refitter.fit(orbits.read_orbits(self._store, [orbit_id]), allowed[stays], allowed[~stays])
        return None if fit is None or set(fit.members["obs_id"].tolist()) == stored else fit

    def _are_apart(self, one: int, other: int) -> bool:
        return any(a in self._bars and self._bars[a] & self._stored_ids(b) for a, b in ((one, other), (other, one)))

    def _stored_ids(self, *orbit_ids: int) -> ObsIds:
        return set(observations.of_orbits(self._store, orbit_ids)["obs_id"].tolist())


def _inherited(ruled: dict[int, ObsIds], heirs: dict[int, int]) -> dict[int, ObsIds]:
    whole: dict[int, ObsIds] = {}
    for orbit_id, obs_ids in ruled.items():
        whole.setdefault(heirs.get(orbit_id, orbit_id), set()).update(obs_ids)
    return whole
