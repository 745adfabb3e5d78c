"""Estimates each site's errors from residuals, by restricted maximum likelihood (Patterson and Thompson 1971).

A residual's variance is a sum of three terms: the stated variance times the square of the site's scale, the square
of its floor, and, along the track, the square of the rate times that of its timing error. A fit absorbs part of each
error, so a residual r counts only for its redundancy f, which is one less its leverage. Fisher scoring minimises

    sum of r^2 / v + f ln v        with v = scale^2 sigma^2 + floor^2 + timing^2 rate^2
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.constants import ARCSEC, DAY_S
from thor_stream.astro.site_errors import PRIOR_FREEDOM, USUAL_TIMING_SECONDS, SiteErrors
from thor_stream.fitting.linearised import Linearised, covariances

_TERMS = ("scale", "floor_arcsec", "timing_seconds")
_SCALE, _FLOOR, _TIMING = range(3)
_LEAST = np.array([0.1**2, 0.0, USUAL_TIMING_SECONDS**2])  # stated errors are never cut to less than a tenth
# What freeing a term must gain in chi-square: two sigma for the scale, and over three for the others, which are rarer.
_PRICE = np.array([4.0, 10.0, 10.0])
_CHOICES = ([_SCALE], [_TIMING], [_SCALE, _FLOOR], [_SCALE, _TIMING], [_SCALE, _FLOOR, _TIMING])
_ENOUGH_FOR_A_FLOOR = 100  # degrees of freedom
_ENOUGH_NIGHTS, _ENOUGH_FOR_A_TAIL, _WELL_CHECKED = 20, 1000, 0.1  # nightly means, with this redundancy or more
_WITHIN_3_SIGMA, _TAIL_ERROR = 0.9973, 2.0  # for Gaussian errors; the error falls as the root of their number
_WIDEST_TAIL = 1.5  # wilder residuals than that are wrong detections
_SITES_TO_POOL = 3  # the fewest whose mean is steadier than one site's own figure (Stein 1956)
_MEDIAN_CHI2 = 0.455  # with one degree of freedom
_CLIPPED_CHI2 = 3.5**2  # a wilder residual counts as this, which biases Gaussian errors by a thousandth
# An orbit whose chi-square is this many times the usual one has a trouble of its own, which is not its sites'.
_ODD_ORBIT_FACTOR = 5.0
# A thin night must not undo what many taught, so up to this many earlier detections have a say.
_MEMORY, _DETECTIONS_PER_ORBIT = 200, 10
_SMALL_SAMPLE, _SUSPECT_GROWTH, _TRIAL_SECONDS = 3000, 2.0, 100.0  # members, variance, and a clock that is far off
_ROUNDS, _STEPS = 4, 2  # clipping lets a variance grow 12 times in a round, so four reach errors 140 times too small
_SETTLED = 0.2  # a smaller share of change in the variances would change the residuals too little to matter


class Sample(NamedTuple):
    """A row for each member of some orbits. Each orbit's members follow those of the one before."""

    fits: Linearised
    orbit: np.ndarray
    site: np.ndarray  # a place in the list of sites
    night: np.ndarray
    stated_arcsec: np.ndarray  # (n, 2)
    along_arcsec: np.ndarray  # the error along the track that is known beforehand


class _Squares(NamedTuple):
    """A row for each residual, along or across a track."""

    values: np.ndarray  # estimates of its variance, in square arcseconds
    freedom: np.ndarray
    terms: np.ndarray  # (n, 3): what each of the site's three numbers, squared, is multiplied by
    known: np.ndarray

    def of(self, rows: np.ndarray) -> "_Squares":
        return _Squares(*(column[rows] for column in self))


def _numbers(sites: Sequence[SiteErrors]) -> np.ndarray:
    return np.square([site.model for site in sites])


class _AlongAndAcross:
    """The sample in arcseconds, turned so that the two errors of a member are independent."""

    def __init__(self, sample: Sample) -> None:
        east, north = sample.fits.rates.T
        angle = np.arctan2(north, east)
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]).transpose(2, 0, 1)
        self.residuals = (turn @ sample.fits.residuals[:, :, None]).ravel() / ARCSEC
        self.partials = (turn @ sample.fits.partials).reshape(-1, 9) / ARCSEC
        self.orbit, along = np.repeat(sample.orbit, 2), np.tile([1.0, 0.0], len(angle))
        self.starts = np.flatnonzero(np.diff(self.orbit, prepend=-1))
        stated = (turn**2 @ sample.stated_arcsec[:, :, None] ** 2).ravel()
        rate = np.repeat(np.hypot(east, north), 2) / ARCSEC / DAY_S
        self.terms = np.column_stack([stated, np.ones(len(stated)), along * rate**2])
        self.known = along * np.repeat(sample.along_arcsec, 2) ** 2

    def _solved(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each residual's variance by its three numbers, then its partials, gain and value in a new fit, in sigmas.

        A long arc is allowed a non-gravitational acceleration, lest a comet's be taken for its sites' errors.
        """
        variance = np.sum(self.terms * numbers, axis=1) + self.known
        rows, sigmas = self.partials / np.sqrt(variance)[:, None], self.residuals / np.sqrt(variance)
        gain = np.einsum("nij,nj->ni", covariances(rows, self.starts)[self.orbit], rows)
        sigmas -= np.sum(gain * np.add.reduceat(rows * sigmas[:, None], self.starts)[self.orbit], axis=1)
        return variance, rows, gain, sigmas

    def deviance(self, numbers: np.ndarray) -> float:
        """Less twice the log of the restricted likelihood, but for a constant."""
        variance, rows, _, sigmas = self._solved(numbers)
        return float(np.sum(sigmas**2 + np.log(variance)) - np.linalg.slogdet(covariances(rows, self.starts))[1].sum())

    def nightly_misses(self, numbers: np.ndarray, tracklet: np.ndarray) -> pd.Series:
        """In sigmas, each tracklet's mean miss of the orbit that the others give, by one of its rows.

        Errors that a night's detections share do not average out, and a fit's residuals hardly show them.
        """
        variance, rows, gain, sigmas = self._solved(numbers)
        order = np.argsort(tracklet, kind="stable")
        starts = np.flatnonzero(np.diff(tracklet[order], prepend=-1))
        columns = np.column_stack([rows, gain, sigmas, variance**-0.5]) / np.sqrt(variance)[:, None]
        partials, gains, miss, weight = np.split(np.add.reduceat(columns[order], starts), [9, 18, 19], axis=1)
        freedom = 1 - np.sum(partials * gains, axis=1) / weight[:, 0]
        checked = freedom > _WELL_CHECKED
        return pd.Series(np.abs(miss[checked, 0]) / np.sqrt((weight[:, 0] * freedom)[checked]), order[starts[checked]])

    def refitted(self, numbers: np.ndarray, earlier_orbits: int) -> _Squares:
        (variance, rows, gain, sigmas), starts = self._solved(numbers), self.starts
        freedom = np.clip(1 - np.sum(gain * rows, axis=1), 1e-6, 1)
        reduced = np.add.reduceat(sigmas**2, starts) / np.add.reduceat(freedom, starts)
        ordinary = reduced[self.orbit] <= _ODD_ORBIT_FACTOR * max(np.median([*reduced, *[1] * earlier_orbits]), 1)
        chi2 = sigmas**2 / freedom
        clipped = np.minimum(chi2, _CLIPPED_CHI2 * max(np.median(chi2) / _MEDIAN_CHI2, 1))
        return _Squares(clipped * variance, freedom * ordinary, self.terms, self.known)


class _Likelihood:
    """Of every site's three numbers at once. Each site has one more row, for what was believed of it."""

    def __init__(self, squares: _Squares, site: np.ndarray, priors: np.ndarray, weights: np.ndarray) -> None:
        stated, count = pd.Series(squares.terms[:, _SCALE]).groupby(site), len(priors)
        typical, spread = (
            each.reindex(range(count)).to_numpy() for each in (stated.median(), stated.max() / stated.min())
        )
        self.priors = priors
        self.can_tell_floor = (np.bincount(site, squares.freedom, count) >= _ENOUGH_FOR_A_FLOOR) & (spread > 2)
        terms = np.column_stack([np.nan_to_num(typical, nan=1.0), np.ones(count), np.zeros(count)])
        believed = np.sum(terms * priors, axis=1)
        beliefs, site = (believed, weights, terms, np.zeros(count)), np.append(site, np.arange(count))
        self._rows = _Squares(*map(np.concatenate, zip(squares, beliefs))).of(np.argsort(site, kind="stable"))
        self._sizes = np.bincount(site)
        self._starts = np.cumsum(self._sizes) - self._sizes

    def _variances(self, numbers: np.ndarray) -> np.ndarray:
        return np.einsum("nk,nk->n", self._rows.terms, np.repeat(numbers, self._sizes, axis=0)) + self._rows.known

    def deviance(self, numbers: np.ndarray) -> np.ndarray:
        rows, variance = self._rows, self._variances(numbers)
        return np.add.reduceat(rows.freedom * (rows.values / variance + np.log(variance)), self._starts)

    def likeliest(self, start: np.ndarray, free: list[int]) -> np.ndarray:
        """Fisher scoring in the free terms, with the others as they were believed."""
        rows, least = self._rows, self.priors.copy()
        least[:, free] = _LEAST[free]
        numbers, terms, excess = start, rows.terms[:, free], rows.values - self._variances(least)
        for _ in range(_STEPS if len(free) > 1 or _TIMING in free else 1):
            weighted = terms * (rows.freedom / self._variances(numbers) ** 2)[:, None]
            normal = np.add.reduceat(weighted[:, :, None] * terms[:, None], self._starts)
            numbers = least.copy()
            numbers[:, free] += _solve_non_negative(normal, np.add.reduceat(weighted * excess[:, None], self._starts))
        return numbers


def _solve_non_negative(normal: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Many small normal equations. An unknown that comes out negative is held at zero, and the rest solved again."""
    diagonal, size = np.einsum("nii->ni", normal), gradient.shape[1]
    unit = (diagonal > 0) / np.sqrt(diagonal + 1e-300)
    for _ in range(size):
        scaled = normal * unit[:, :, None] * unit[:, None] + 1e-9 * np.eye(size)
        solution = unit * np.linalg.solve(scaled, (gradient * unit)[:, :, None])[:, :, 0]
        unit *= solution > 0
    return np.maximum(solution, 0)


def _best_numbers(likelihood: _Likelihood, start: np.ndarray) -> np.ndarray:
    """The priors, but for those terms that each site's residuals call for."""
    best, least_cost = likelihood.priors.copy(), likelihood.deviance(likelihood.priors)
    for free in _CHOICES:
        allowed = likelihood.can_tell_floor | (_FLOOR not in free)
        if allowed.any():
            numbers = likelihood.likeliest(start, free)
            cost = likelihood.deviance(numbers) + _PRICE[free].sum()
            better = allowed & (cost < least_cost)
            best[better], least_cost[better] = numbers[better], cost[better]
    return best


def _tail(sigmas: np.ndarray, believed: SiteErrors) -> float:
    """What makes the misses of whole nights no wider than Gaussian, on average and at 3 sigma, less its own error."""
    if len(sigmas) < _ENOUGH_NIGHTS:
        return believed.tail
    usual = np.sqrt(np.mean(np.minimum(sigmas**2, _CLIPPED_CHI2 * max(np.median(sigmas**2) / _MEDIAN_CHI2, 1))))
    usual -= 1 / len(sigmas) ** 0.5
    tail = believed.tail if believed.detections >= _ENOUGH_FOR_A_TAIL else 1.0
    if len(sigmas) >= _ENOUGH_FOR_A_TAIL:
        tail = np.quantile(sigmas, _WITHIN_3_SIGMA) / 3 - _TAIL_ERROR / len(sigmas) ** 0.5
    return round(float(max(usual, min(tail, _WIDEST_TAIL * usual), 1)), 2)


def _pooled_priors(squares: _Squares, site: np.ndarray, sites: Sequence[SiteErrors], numbers: np.ndarray) -> np.ndarray:
    """A site not met before starts from the mean of all such sites, if that is worse than it states. Each has one
    vote, or less, so that a large and careful survey does not vouch for a small telescope.
    """
    priors = _numbers(sites)
    variance = np.sum(squares.terms * numbers[site], axis=1) + squares.known
    freedom = np.bincount(site, squares.freedom, len(sites))
    # What the other terms explain at present is not laid on the scale.
    scale = np.bincount(site, squares.freedom * squares.values / variance, len(sites)) * numbers[:, _SCALE]
    for assumed in (False, True):
        new = np.array([each.detections == 0 and each.sigma_assumed == assumed for each in sites])
        voters = new & (freedom > 0)
        if voters.sum() >= _SITES_TO_POOL:
            votes = np.minimum(freedom[voters], PRIOR_FREEDOM)
            priors[new, _SCALE] = max(np.average(scale[voters] / freedom[voters], weights=votes), 1.0)
    return priors


def _settled(
    turned: _AlongAndAcross, site: np.ndarray, sites: Sequence[SiteErrors], numbers: np.ndarray
) -> tuple[np.ndarray, _Squares]:
    """Fit the orbits and the sites' numbers by turns."""
    earlier = np.array([each.detections for each in sites])
    earlier_orbits = min(earlier.sum(), _MEMORY) // _DETECTIONS_PER_ORBIT
    weights = PRIOR_FREEDOM + np.minimum(earlier, _MEMORY) / 2
    for _ in range(_ROUNDS):
        squares, before = turned.refitted(numbers[site], earlier_orbits), numbers
        priors = _pooled_priors(squares, site, sites, before)
        numbers = _best_numbers(_Likelihood(squares, site, priors, weights), before)
        old, new = (np.einsum("nk,nk->n", squares.terms, each[site]) for each in (before, numbers))
        if np.mean(np.log(new / old) ** 2) < _SETTLED**2:
            break
    return numbers, squares


def estimate_errors(sample: Sample, sites: Sequence[SiteErrors], start: Sequence[SiteErrors]) -> list[SiteErrors]:
    """`sites` holds what was believed before this run, and `start` the best guess so far, in the same order."""
    turned, site = _AlongAndAcross(sample), np.repeat(sample.site, 2)
    numbers, squares = _settled(turned, site, sites, _numbers(start))
    if len(sample.site) < _SMALL_SAMPLE and (numbers[:, _SCALE] > _SUSPECT_GROWTH * _numbers(sites)[:, _SCALE]).any():
        # A short arc bends to a wrong clock, and spreads its error across the track too. So start from that end also.
        other, its_squares = _settled(turned, site, sites, np.maximum(_numbers(sites), [0, 0, _TRIAL_SECONDS**2]))
        if turned.deviance(other[site]) + _PRICE[_TIMING] < turned.deviance(numbers[site]):
            numbers, squares = other, its_squares
    learned = [each._replace(**dict(zip(_TERMS, own))) for each, own in zip(sites, np.sqrt(numbers).round(3).tolist())]
    tracklet, _ = pd.MultiIndex.from_arrays([sample.orbit, sample.site, sample.night]).factorize()
    misses = turned.nightly_misses(numbers[site], (2 * tracklet[:, None] + [0, 1]).ravel())
    misses = misses[squares.freedom[misses.index] > 0]
    miss_sites, misses = site[misses.index], misses.to_numpy()
    for place, rows in pd.Series(site).groupby(site).indices.items():
        learned[place] = learned[place]._replace(
            stated_arcsec=float(np.median(sample.stated_arcsec[rows[::2] // 2])),
            detections=max(sites[place].detections, len(rows) // 2),
            tail=_tail(misses[miss_sites == place], sites[place]),
        )
    return learned
