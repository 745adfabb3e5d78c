"""The resolver: the one place that decides which tracks are which objects, once the search has ended.

Tracks that claim one detection are settled by their evidence (`rivals`). For a couple that shares a path, or that
meets, other ways to deal out its detections are fitted (`deals`). The deals that gain most evidence are made, until
none gains. A couple that is one object, though no usable orbit holds it, is left as twins.

Couples are passed about as a pool row of each track, which stays good while tracks are refitted and reordered.
"""

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from thor_stream.linking.calibration import learn_after_search
from thor_stream.linking.run import Run
from thor_stream.linking.sky_index import SkyIndex, without
from thor_stream.linking.tracks.arrays import Tracks, joined, owners_by_row, pick, surest_rows
from thor_stream.linking.tracks.deals import Deal, find_meetings, propose_trades, propose_unions
from thor_stream.linking.tracks.earlier import Earlier, arcs_of
from thor_stream.linking.tracks.partners import pairs_within
from thor_stream.linking.tracks.poor_fits import mend_poor_fits, refit_whole
from thor_stream.linking.tracks.rivals import settle

_LONG_ARC_DAYS = 100.0  # its residuals are dear to study, and one more night adds a hundredth to them
_MOST_ROUNDS = 8  # each can halve the number of an object's pieces, or undo one swap of a couple


def resolve(run: Run, tracks: Tracks, earlier: Earlier, index: SkyIndex) -> tuple[Tracks, np.ndarray]:
    """One track for each object, under the errors that the tracks themselves show, and the couples of twins."""
    with run.stage("errors"):
        errors_changed = learn_after_search(run, earlier.history, pick(tracks, _are_due(run, tracks, earlier)), index)
        index = run.reindex(index) if errors_changed else index
    with run.stage("extension"):  # a region of the search may have held only a part of a track
        stale = (tracks.orbits["seeded_by"] > 0) | errors_changed
        grown = refit_whole(run, pick(tracks, stale), without(index, run.pool.mask(tracks.members["row"])))
        tracks = settle(run, joined([grown, pick(tracks, ~stale)]), index)
        tracks = mend_poor_fits(run, tracks, index, _are_due(run, tracks, earlier))
    with run.stage("merging"):
        return _make_deals(run, *_with_partners(run, tracks, earlier), index)


def _are_due(run: Run, tracks: Tracks, earlier: Earlier) -> np.ndarray:
    """A mask of the tracks whose residuals are worth a study."""
    short = arcs_of(run, tracks) <= _LONG_ARC_DAYS
    return short if short.all() else short | earlier.improved(tracks)


def _as_rows(tracks: Tracks, couples: np.ndarray) -> np.ndarray:
    return surest_rows(pick(tracks, couples.ravel())).reshape(-1, 2)


def _as_couples(run: Run, tracks: Tracks, pairs: np.ndarray) -> np.ndarray:
    couples = owners_by_row(tracks, len(run.pool.observations))[pairs] if len(pairs) else pairs
    return np.unique(couples[(couples >= 0).all(axis=1) & (couples[:, 0] != couples[:, 1])], axis=0)


def _with_partners(run: Run, tracks: Tracks, earlier: Earlier) -> tuple[Tracks, np.ndarray]:
    """Adds the stored orbits that may be one object with a new or longer track. In each couple the first predicts."""
    seekers = np.flatnonzero(earlier.improved(tracks))
    if len(seekers) == 0:
        return tracks, np.empty((0, 2), np.int64)
    predicted, predicting = earlier.partners_of(tracks.orbits[seekers])
    stored, within = np.vstack([predicted, predicting]), pairs_within(run, tracks.orbits, seekers)
    if len(stored) == 0:
        return tracks, _as_rows(tracks, within)
    wanted, places = np.unique(stored[:, 1], return_inverse=True)
    stored = np.column_stack([seekers[stored[:, 0]], len(tracks.orbits) + places])
    tracks = joined([tracks, run.refit(earlier.fetch(wanted), run.nothing)])
    couples, sound = (
        np.vstack([within, stored[: len(predicted)], stored[len(predicted) :, ::-1]]),
        tracks.orbits["count"] > 0,
    )
    return pick(tracks, sound), _as_rows(tracks, couples[sound[couples].all(axis=1)])


def _best_of(deals: list[Deal]) -> list[Deal]:
    """The greatest gains first, with no track in two deals."""
    chosen, taken = [], set[int]()
    for deal in sorted(deals, key=lambda deal: -deal.log_gain):
        if taken.isdisjoint(deal.couple):
            chosen.append(deal)
            taken.update(deal.couple)
    return chosen


def _make_deals(run: Run, tracks: Tracks, pairs: np.ndarray, index: SkyIndex) -> tuple[Tracks, np.ndarray]:
    meetings = untried = find_meetings(run, tracks)
    twins = [pairs[:0]]
    for _ in range(_MOST_ROUNDS):
        unions, one_object = propose_unions(run, tracks, _as_couples(run, tracks, pairs), meetings)
        twins.append(_as_rows(tracks, one_object))
        if not (deals := _best_of(unions + propose_trades(run, tracks, untried))):
            break
        free = without(index, run.pool.mask(tracks.members["row"]))
        dealt = mend_poor_fits(run, settle(run, run.extend(joined(deal.tracks for deal in deals), free), free), free)
        others = np.setdiff1d(np.arange(len(tracks.orbits)), [deal.couple for deal in deals])
        tracks = joined([dealt, pick(tracks, others)])
        pairs = np.vstack([twins[-1], _as_rows(tracks, pairs_within(run, tracks.orbits, np.arange(len(dealt.orbits))))])
        untried = meetings[run.pool.mask(dealt.members["row"])[meetings].any(axis=1)]
        run.counts["loose_mergers"] += sum(deal.is_loose for deal in deals)
    return tracks, np.vstack(twins)


def chiefs_of(run: Run, tracks: Tracks, twins: np.ndarray, is_earlier: np.ndarray) -> dict[int, int]:
    """For each twin, the track that stands for its object: one that users already know, or else the likeliest."""
    couples, chiefs = _as_couples(run, tracks, twins), dict[int, int]()
    objects = DisjointSet(couples.ravel().tolist())
    for couple in couples.tolist():
        objects.merge(*couple)
    for places in objects.subsets():
        chief = max(sorted(places), key=lambda place: (is_earlier[place], tracks.orbits["log_evidence"][place]))
        chiefs |= dict.fromkeys(places - {chief}, chief)
    return chiefs
