"""Where two objects pass each other, the one found first may take the other's detections. This trades them back."""

from collections.abc import Iterator

import numpy as np

from thor_stream.astro.constants import ARCSEC
from thor_stream.linking.run import Run
from thor_stream.linking.tracks.arrays import Tracks, owners_by_row, pick, replaced, starts_of, with_rows
from thor_stream.linking.tracks.repeats import close_pairs, separations

_FARTHEST = 10 * ARCSEC
_CONFUSABLE_SIGMAS = 40.0  # a fit can bend this far towards a wrong night at the end of its arc
_MOST_MEETINGS = 24  # the closest exposures of each couple, at which trades are tried
_LEAST_LOG_GAIN = 1.0  # less is the noise of fitting again
_MOST_ROUNDS = 6  # each makes the best trade of every couple


def _trades(observations: np.ndarray, rows: np.ndarray, meetings: np.ndarray) -> Iterator[np.ndarray]:
    """Masks of the rows to exchange: an exposure where the two meet, its night, or all from that night on."""
    nights = observations["night"][rows]
    for meeting in meetings:
        yield np.isin(rows, meeting)
    for night in np.unique(observations["night"][meetings]):
        yield from (nights == night, nights >= night, nights > night)


def _best_trades(run: Run, tracks: Tracks, meetings: np.ndarray) -> tuple[np.ndarray, Tracks]:
    """The places of the tracks that gain by a trade, and what they become."""
    observations, starts = run.pool.observations, starts_of(tracks)
    owners = np.sort(owners_by_row(tracks, len(observations))[meetings], axis=1)
    meetings_of: dict[tuple[int, int], list[np.ndarray]] = {}
    for (first, second), meeting in zip(owners.tolist(), meetings):
        if 0 <= first < second:
            meetings_of.setdefault((first, second), []).append(meeting)
    places, dealt = list[int](), []
    for couple, own in meetings_of.items():
        a, b = (tracks.members["row"][starts[track] : starts[track + 1]] for track in couple)
        rows, in_first = np.concatenate([a, b]), np.arange(len(a) + len(b)) < len(a)
        for traded in _trades(observations, rows, np.array(own[:_MOST_MEETINGS])):
            if 0 < traded.sum() < len(rows):
                places += couple
                dealt += [rows[in_first ^ traded], rows[~(in_first ^ traded)]]
    before = tracks.orbits[places]
    trials = run.refit(with_rows(before, dealt), run.nothing)
    evidence = np.where(trials.orbits["count"] > 0, trials.orbits["log_evidence"], -np.inf)
    gains = (evidence - before["log_evidence"]).reshape(-1, 2).sum(axis=1)
    couples = np.array(places, np.int64).reshape(-1, 2)
    best = best_disjoint(couples, gains - _LEAST_LOG_GAIN)
    return couples[best].ravel(), pick(trials, np.column_stack([2 * best, 2 * best + 1]).ravel())


def best_disjoint(couples: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The numbers of the couples that gain, the greatest first, with no track in two of them."""
    chosen, taken = [], set[int]()
    for number in np.argsort(-gains, kind="stable")[: np.sum(gains > 0)]:
        if taken.isdisjoint(couples[number].tolist()):
            chosen.append(number)
            taken.update(couples[number].tolist())
    return np.array(chosen, np.int64)


def untangle(run: Run, tracks: Tracks) -> Tracks:
    """Exchange detections between tracks that meet, wherever the two are then the likelier."""
    observations = run.pool.observations
    meetings = close_pairs(observations, tracks.members["row"], _FARTHEST)
    sigmas = separations(observations, meetings) / observations["sigma_east"][meetings].max(axis=1)
    meetings = meetings[np.argsort(sigmas, kind="stable")[: np.sum(sigmas < _CONFUSABLE_SIGMAS)]]
    for _ in range(_MOST_ROUNDS):
        if len(meetings) == 0:
            break
        places, traded = _best_trades(run, tracks, meetings)
        tracks = replaced(tracks, places, traded)
        meetings = meetings[run.pool.mask(traded.members["row"])[meetings].any(axis=1)]
    return tracks
