"""Extends a fit to more of an arc, a stretch of time at a time, and leaves out what does not fit.

Each stretch is at most as long as the arc so far, so its prediction stays nearly linear. Observations are rejected and
recovered as by Carpino, Milani and Chesley (2003, Icarus 166, 248): each is judged by the orbit that the others give.
"""

import numpy as np

from thor_stream.determination.arcs import Arc, Solution

_WILD_SIGMAS = 50.0  # an observation this far off would throw least squares off, and is left out of the first try
_WORST_SHARE = 0.25  # of the worst chi-square: those above it are rejected together, as in the paper
_CHI2_PER_ROW = 0.25  # of the limit: what each further observation of a stretch may add to the whole fit's chi-square
_RECOVERY_SHARE = 0.9  # of the limit, so that no observation goes in and out for ever
_MOST_ROUNDS = 30


def extend(arc: Arc, solution: Solution, rows: np.ndarray, limit: float) -> Solution:
    """Take in those of the rows whose chi-square is within the limit. The solution's own members all stay."""
    waiting = np.setdiff1d(rows, solution.rows)
    for _ in range(2):  # What a short arc could not judge, the whole may.
        size, left = len(solution.rows), waiting
        while len(left):
            stretch = _next_stretch(arc.times[solution.rows], arc.times[left])
            solution, left = admit(arc, solution, left[stretch], limit), left[~stretch]
        waiting = np.setdiff1d(waiting, solution.rows)
        if len(solution.rows) == size:
            break
    return solution


def _next_stretch(held: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A mask of the times within the arc's length of it or, across a gap, within that of the nearest."""
    gaps, length = np.maximum(held[0] - times, times - held[-1]), max(held[-1] - held[0], 0.5)
    return gaps <= length if gaps.min() <= length else np.abs(times - times[gaps.argmin()]) <= length


def admit(arc: Arc, solution: Solution, rows: np.ndarray, limit: float) -> Solution:
    """A tracklet's observations vouch for each other, so what they add to the whole chi-square is bounded too."""
    chi2 = arc.offsets(solution.orbit, rows).chi2
    tame = chi2 < _WILD_SIGMAS**2
    rows, chi2 = (rows[tame], chi2[tame]) if tame.any() else (rows, chi2)
    for _ in range(_MOST_ROUNDS):
        if not len(rows):
            break
        trial = arc.fit(solution.orbit, np.concatenate([solution.rows, rows]))
        if trial is None:  # Those nearest the prediction may yet converge.
            nearest = np.sort(np.argsort(chi2)[: len(rows) // 2])
            rows, chi2 = rows[nearest], chi2[nearest]
            continue
        surprise = trial.members["surprise"][np.isin(trial.rows, rows)]
        if surprise.max() <= limit and trial.chi2 - solution.chi2 <= limit * (1 + _CHI2_PER_ROW * (len(rows) - 1)):
            return trial
        kept = ~_worst(surprise, limit) if surprise.max() > limit else chi2 < chi2.max()
        rows, chi2 = rows[kept], chi2[kept]
    return solution


def without_outliers(arc: Arc, solution: Solution, rows: np.ndarray, limit: float) -> Solution:
    """Reject members and recover others among the rows until nothing changes. Four members at least are kept."""
    for _ in range(_MOST_ROUNDS):
        surprise, outside = solution.members["surprise"], np.setdiff1d(rows, solution.rows)
        if surprise.max() > limit and len(surprise) > 4:
            chosen = solution.rows[~_worst(surprise, limit)]
        elif len(back := outside[arc.offsets(solution.orbit, outside).chi2 < _RECOVERY_SHARE * limit]):
            recovered = admit(arc, solution, back, limit)
            if recovered is solution or recovered.members["surprise"].max() > limit:
                break
            chosen = recovered.rows
        else:
            break
        if (trial := arc.fit(solution.orbit, chosen)) is None:
            break
        solution = trial
    return solution


def _worst(surprise: np.ndarray, limit: float) -> np.ndarray:
    """In a small fit one outlier makes the others look bad, so no more than one in ten goes at a time."""
    worst = np.zeros(len(surprise), bool)
    worst[np.argsort(-surprise)[: 1 + len(surprise) // 10]] = True
    return worst & (surprise > max(limit, _WORST_SHARE * surprise.max()))
