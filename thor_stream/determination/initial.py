"""An orbit from observations alone: a first fit on the best few nights, which then grows over the whole arc."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from thor_stream.astro.constants import ARCSEC
from thor_stream.determination.arcs import BY_GAUSS, Arc, Solution
from thor_stream.determination.growth import extend, without_outliers
from thor_stream.fitting.linearised import ACCELERATION_SIGMA, SHORTEST_ACCELERATED_ARC_DAYS

OUTLIER_SIGMAS = 4.0
"""With errors learned from the arc itself, one good observation in 3,000 lies further off."""
_STARTS_AU = (BY_GAUSS, *np.geomspace(0.003, 50, 12).tolist())  # a fit converges from within a factor of two or three
_FIRST_ARCS_DAYS = (20.0, 3.0, 90.0)  # for most objects, for close ones, and for sparse or distant ones
_FIRST_ARCS_OF_A_LENGTH, _MOST_IN_FIRST_ARC, _MOST_RIVALS = 2, 24, 3
_FEW_NIGHTS = 8  # up to this many, any one of them may have spoilt every first arc
_SAME_DISTANCE = 0.05
_RIVAL_CHI2, _RIVAL_SIGMAS = 4.0, 5.0  # another solution is worth a word if it fits this nearly as well, this far off
_MEDIAN_CHI2 = 2 * np.log(2)
_PRIOR_OBSERVATIONS = 4.0  # a site's errors as given count as this many of its residuals
_WIDEST_SCALE, _WIDEST_SIGMA = 2.0, 1.5 * ARCSEC  # errors grow to the larger of these, lest two objects pass for one
_FINEST_ASSUMED_SCALE = 0.15
_FEWEST_FOR_ACCELERATION, _ACCELERATION_CHI2 = (
    10,
    30.0,
)  # as in linking: chance gains that much from three unknowns once in a million


class Determined(NamedTuple):
    solution: Solution | None
    """The best that was found, even if it leaves out too much to count."""
    fits: bool
    rival_au: float | None = None
    """The distance of another solution that fits about as well."""


class Errors:
    """Scales each site's errors to its scatter about the orbit. Stated errors only widen; assumed ones may shrink."""

    def __init__(self, arc: Arc, assumed: np.ndarray, learn: bool) -> None:
        self._observations, self._learn = arc.observations, learn
        self._given = {name: arc.observations[name].copy() for name in ("sigma_east", "sigma_north")}
        decade = (arc.times // 3652.5).astype(np.int64)
        _, self._group = np.unique(
            np.column_stack([arc.observations["site"], assumed, decade]), axis=0, return_inverse=True
        )
        self._least = np.where(assumed, _FINEST_ASSUMED_SCALE, 1.0)
        self._most = np.maximum(_WIDEST_SCALE, _WIDEST_SIGMA / self._given["sigma_east"])
        self.scale = np.ones(len(assumed))

    def set(self, scale: np.ndarray) -> None:
        self.scale = scale
        for name, given in self._given.items():
            self._observations[name] = given * scale

    def refit(self, arc: Arc, solution: Solution) -> Solution:
        """By the median of the members' leave-one-out chi-squares, which outliers hardly move."""
        if not self._learn:
            return solution
        variance, groups = np.ones(len(self.scale)), self._group[solution.rows]
        chi2 = solution.members["surprise"] * self.scale[solution.rows] ** 2 / _MEDIAN_CHI2
        share = solution.freedom / (2 * len(groups))
        for group in np.unique(groups):
            own = chi2[groups == group]
            weight = share * len(own) / (share * len(own) + _PRIOR_OBSERVATIONS)
            variance[self._group == group] = 1 + weight * (np.median(own) - 1)
        self.set(np.clip(np.sqrt(variance), self._least, self._most))
        return arc.fit(solution.orbit, solution.rows) or solution


def determine(arc: Arc, errors: Errors) -> Determined:
    """The solution that keeps the most observations and, of equals, is the likeliest kind of orbit."""
    everything, found = np.arange(len(arc.times)), list[tuple[Solution, np.ndarray]]()
    for rows in _first_arcs(arc):
        errors.set(np.ones(len(everything)))
        for start in _starts(arc, rows):
            found.append((_grown(arc, start, errors), errors.scale))
            if len(found[-1][0].rows) == len(everything) and np.ptp(arc.times) > 2 * np.ptp(arc.times[rows]):
                break
        if any(_fits(arc, solution) for solution, _ in found):
            break
    if not found:
        return Determined(None, False)
    best, scale = max(
        found, key=lambda each: (_fits(arc, each[0]), len(each[0].rows), each[0].orbit["log_evidence"][0])
    )
    errors.set(scale)
    rivals = [other for other, _ in found if _is_rival(other, best)]
    return Determined(best, _fits(arc, best), float(rivals[0].orbit["distance"][0]) if rivals else None)


def distance_sigma(solution: Solution, arc: Arc) -> float:
    """Of the distance at the epoch, in au."""
    seen = arc.observations[np.abs(arc.times - solution.orbit["epoch"][0]).argmin()]
    return float(np.linalg.norm(solution.orbit["variational"][0, 1:, :3] @ seen["direction"]))


def _fits(arc: Arc, solution: Solution) -> bool:
    left_out = len(arc.times) - len(solution.rows)
    is_close = solution.chi2 <= arc.limits.max_reduced_chi2 * solution.freedom
    return is_close and left_out <= arc.limits.max_contamination * len(arc.times)


def _is_rival(other: Solution, best: Solution) -> bool:
    if not np.array_equal(other.rows, best.rows) or other.chi2 > best.chi2 + _RIVAL_CHI2:
        return False
    apart = np.linalg.norm(other.orbit["variational"][0, 0, :3] - best.orbit["variational"][0, 0, :3])
    return bool(apart > _RIVAL_SIGMAS * np.linalg.norm(best.orbit["variational"][0, 1:, :3]))


def _first_arcs(arc: Arc) -> Iterator[np.ndarray]:
    """Rows to start from, the most promising first: those of up to four nights, over as long a time as may be."""
    nights, starts = np.unique(arc.observations["night"], return_index=True)
    tried: set[bytes] = set()

    def is_new(rows: np.ndarray) -> bool:
        was_tried = rows.tobytes() in tried
        tried.add(rows.tobytes())
        return len(rows) >= 3 and not was_tried

    for days in _FIRST_ARCS_DAYS:
        stops = np.searchsorted(arc.times, arc.times[starts] + days, side="right")
        counts = np.searchsorted(nights, nights + days, side="right") - np.arange(len(nights))
        order = np.lexsort([-(arc.times[stops - 1] - arc.times[starts]), -np.minimum(counts, 4)])
        spans = (np.arange(starts[k], stops[k]) for k in order)
        yield from islice(filter(is_new, spans), _FIRST_ARCS_OF_A_LENGTH)
    if len(nights) <= _FEW_NIGHTS:
        everything = np.arange(len(arc.times))
        yield from filter(is_new, (everything[arc.observations["night"] != night] for night in (None, *nights)))


def _starts(arc: Arc, rows: np.ndarray) -> list[Solution]:
    """The distinct minima of chi-square on a first arc, the likeliest first."""
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, _MOST_IN_FIRST_ARC).round().astype(int))]
    solutions = [each for distance_au in _STARTS_AU if (each := arc.start(rows, distance_au))]
    least = min((each.chi2 for each in solutions), default=0.0)
    distinct: list[Solution] = []
    for each in sorted(
        solutions, key=lambda each: each.chi2 / 2 * (each.chi2 > 2 * least + 10) - each.orbit["log_evidence"][0]
    ):
        distances = np.array([other.orbit["distance"][0] for other in distinct])
        if not (np.abs(distances / each.orbit["distance"][0] - 1) < _SAME_DISTANCE).any():
            distinct.append(each)
    return distinct[:_MOST_RIVALS]


def _grown(arc: Arc, solution: Solution, errors: Errors) -> Solution:
    """It grows under the lax limit of linking, since the errors are not known until it has."""
    everything, lax = np.arange(len(arc.times)), arc.limits.outlier_chi2
    errors.set(np.ones(len(everything)))
    solution = errors.refit(arc, without_outliers(arc, errors.refit(arc, solution), solution.rows, lax))
    solution = extend(arc, solution, everything, lax)
    if (comet := _with_acceleration(arc, solution)) is not None:
        solution = extend(arc, comet, everything, lax)
    for _ in range(2):
        solution = without_outliers(arc, errors.refit(arc, solution), everything, OUTLIER_SIGMAS**2)
    return solution


def _with_acceleration(arc: Arc, solution: Solution) -> Solution | None:
    """The fit with non-gravitational acceleration (A1, A2, A3), if that halves chi-square and is no chance."""
    if (
        len(solution.rows) < _FEWEST_FOR_ACCELERATION
        or np.ptp(arc.times[solution.rows]) < SHORTEST_ACCELERATED_ARC_DAYS
    ):
        return None
    orbit = solution.orbit.copy()
    orbit["non_gravitational_sigma"] = ACCELERATION_SIGMA
    comet = arc.fit(orbit, solution.rows) if solution.chi2 > _ACCELERATION_CHI2 else None
    return comet if comet and solution.chi2 - comet.chi2 > max(_ACCELERATION_CHI2, comet.chi2) else None
