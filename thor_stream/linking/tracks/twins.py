"""Tracks that share a path, and that an ordinary fit would not join. They are merged, or marked as one object.

Pairs of tracks are passed about as a pool row of each, which stays good while tracks are refitted and reordered.
"""

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from thor_stream.astro.constants import ARCSEC
from thor_stream.linking.run import Run
from thor_stream.linking.sky_index import SkyIndex, without
from thor_stream.linking.tracks.arrays import (
    Tracks,
    has_jets,
    joined,
    keep_members,
    owners_by_row,
    owners_of,
    pick,
    sums_by_track,
    surest_rows,
)
from thor_stream.linking.tracks.crossings import best_disjoint
from thor_stream.linking.tracks.merging import MIN_LOG_GAIN
from thor_stream.linking.tracks.partners import pairs_within
from thor_stream.linking.tracks.poor_fits import (
    LOG_ODDS_AGAINST_ODDITY,
    fit_generously,
    has_usable_scatter,
    mend_poor_fits,
)
from thor_stream.linking.tracks.repeats import exposures_of, separations
from thor_stream.linking.tracks.rivals import settle

# Two measurements of one image differ by less than this, kept within the range of the seeing.
_REPEAT_SIGMAS, _SEEING = 3.0, (1 * ARCSEC, 2 * ARCSEC)
_WIDEST_TWINS = 30 * ARCSEC  # about one orbit; tracks that stray further from it do not share a path
_MOST_ROUNDS = 4  # each can halve the number of an object's pieces


def _couples(run: Run, tracks: Tracks, pairs: np.ndarray) -> np.ndarray:
    """The distinct couples of tracks that pairs of rows stand for, the one with more evidence first."""
    couples = np.sort(owners_by_row(tracks, len(run.pool.observations))[pairs], axis=1)
    couples = np.unique(couples[(couples[:, 0] >= 0) & (couples[:, 0] != couples[:, 1])], axis=0)
    evidence = tracks.orbits["log_evidence"][couples]
    return np.where(evidence[:, :1] >= evidence[:, 1:], couples, couples[:, ::-1])


def _unions(run: Run, tracks: Tracks, couples: np.ndarray) -> tuple[Tracks, np.ndarray]:
    """Each couple's members under the first's orbit, one for each exposure, and how many exposures they share.

    Of two in one exposure, an earlier orbit's stays, so that its id lives on. A couple that is mostly seen apart in the
    same exposures is two things, and gets no members.
    """
    observations, both = run.pool.observations, pick(tracks, couples.ravel())
    rows, couple = both.members["row"], owners_of(both) // 2
    which, _ = pd.factorize(exposures_of(observations, rows) * len(couples) + couple)
    order = np.argsort(rows < run.pool.unlinked, kind="stable")
    first_seen = order[np.unique(which[order], return_index=True)[1]][which]
    shared, pairs = first_seen != np.arange(len(rows)), np.column_stack([rows, rows[first_seen]])
    noise = np.hypot(*observations["sigma_east"][pairs].T)
    repeat = separations(observations, pairs) <= np.clip(_REPEAT_SIGMAS * noise, *_SEEING)
    distinct = np.bincount(couple, shared & ~repeat) > np.bincount(couple, shared & repeat)
    orbits = tracks.orbits[couples[:, 0]]
    orbits["count"] = np.bincount(couple)
    kept = ~shared & ~distinct[couple]
    return keep_members(Tracks(orbits, both.members), kept), np.bincount(couple, shared)


def _log_gains(run: Run, tracks: Tracks, couples: np.ndarray, unions: Tracks) -> np.ndarray:
    """The odds of one object against two, were the errors as wide as the union needs, less the odds against that."""
    parts = pick(tracks, couples.ravel())
    parts.orbits["extra_variance"] = np.repeat(unions.orbits["extra_variance"], 2)
    parts = run.fit_loosely(parts)
    gains = unions.orbits["log_evidence"] - parts.orbits["log_evidence"].reshape(-1, 2).sum(axis=1)
    oddities = (unions.orbits["extra_variance"] > 0).astype(int) + has_jets(unions)
    sound = (parts.orbits["count"] > 0).reshape(-1, 2).all(axis=1)
    return np.where(sound, gains - MIN_LOG_GAIN - oddities * LOG_ODDS_AGAINST_ODDITY, -np.inf)


def _judge(run: Run, tracks: Tracks, couples: np.ndarray) -> tuple[Tracks, np.ndarray]:
    """Each couple's union, and by how much its log odds pass the bar for one object."""
    unions, shared = _unions(run, tracks, couples)
    # A track that is mostly another's measurements again cannot be weighed against it, and need not be.
    repeats = (unions.orbits["count"] > 0) & (2 * shared > tracks.orbits["count"][couples].min(axis=1))
    unions = fit_generously(run, unions)
    near = (unions.orbits["count"] > 0) & (unions.orbits["extra_variance"] <= _WIDEST_TWINS**2)
    gains = np.full(len(couples), -np.inf)
    gains[near] = _log_gains(run, tracks, couples[near], pick(unions, near))
    return unions, np.where(near & repeats, np.inf, gains)


def _strands_an_orbit(run: Run, tracks: Tracks, couples: np.ndarray, unions: Tracks) -> np.ndarray:
    """An earlier orbit that mostly repeats another would have nothing in their union to pass its id on by."""
    held, kept = (sums_by_track(each, each.members["row"] >= run.pool.unlinked) for each in (tracks, unions))
    return 2 * (held[couples].sum(axis=1) - kept) > tracks.orbits["count"][couples].min(axis=1)


def reconcile(run: Run, tracks: Tracks, pairs: np.ndarray, index: SkyIndex) -> tuple[Tracks, np.ndarray]:
    """Merge the given pairs where jets or a wider scatter let one orbit hold. Also returns those to be marked."""
    twins = [np.empty((0, 2), np.int64)]
    for _ in range(_MOST_ROUNDS):
        couples = _couples(run, tracks, pairs) if len(pairs) else pairs
        if len(couples) == 0:
            break
        unions, gains = _judge(run, tracks, couples)
        twins.append(surest_rows(pick(tracks, couples[gains > 0].ravel())).reshape(-1, 2))
        usable = has_usable_scatter(run, unions) & ~_strands_an_orbit(run, tracks, couples, unions)
        fitting = np.flatnonzero((gains > 0) & usable)
        if len(fitting) == 0:
            break
        free = without(index, run.pool.mask(tracks.members["row"]))
        unions = run.refit(pick(unions, fitting), run.nothing)
        holds = unions.orbits["count"] > tracks.orbits["count"][couples[fitting, 0]] - np.isinf(gains[fitting])
        best = best_disjoint(couples[fitting], np.where(holds, gains[fitting], 0))
        if len(best) == 0:
            break
        others = pick(tracks, np.setdiff1d(np.arange(len(tracks.orbits)), couples[fitting[best]]))
        merged = mend_poor_fits(run, settle(run, run.extend(pick(unions, best), free), free), free)
        tracks = joined([merged, others])
        run.counts["loose_mergers"] += len(best)
        again = pairs_within(run, tracks.orbits, np.arange(len(merged.orbits)))
        pairs = np.vstack([twins[-1], surest_rows(pick(tracks, again.ravel())).reshape(-1, 2)])
    return tracks, np.vstack(twins)


def chiefs_of(run: Run, tracks: Tracks, twins: np.ndarray, is_earlier: np.ndarray) -> dict[int, int]:
    """For each twin, the track that stands for its object: one that users already know, or else the likeliest."""
    if len(twins) == 0:
        return {}
    places, ends = np.unique(_couples(run, tracks, twins), return_inverse=True)
    links = coo_array((np.ones(ends.size // 2), ends.reshape(-1, 2).T), (len(places), len(places)))
    objects, chiefs = connected_components(links, directed=False)[1], dict[int, int]()
    order = np.lexsort([-tracks.orbits["log_evidence"][places], ~is_earlier[places]])
    ranked = zip(places[order].tolist(), objects[order].tolist())
    return {place: chief for place, name in ranked if (chief := chiefs.setdefault(name, place)) != place}
