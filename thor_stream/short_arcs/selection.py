"""Which of a night's candidate arcs are objects, and with what probability.

An arc's odds against chance are its evidence, times the abundance of its kinds and the agreement of its magnitudes,
over the product of the densities of strangers in its exposures. Arcs that share a detection are rivals, and belief
propagation (Williams and Lau 2014) turns odds into probabilities. The abundances are learned along the way, by
expectation maximisation.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.constants import DEGREE
from thor_stream.astro.site_errors import SiteErrors
from thor_stream.short_arcs import abundance
from thor_stream.short_arcs.arcs import Arcs, to_arcs, v_magnitudes
from thor_stream.short_arcs.candidates import Candidates
from thor_stream.short_arcs.grid import GROUPS
from thor_stream.short_arcs.judging import ONE_NIGHT_DAYS, describe, spans, weigh
from thor_stream.short_arcs.posterior import range_arcs
from thor_stream.short_arcs.surroundings import Attendance, surroundings

LIGHT_CURVE_MAG, USUAL_MAG_ERROR = 0.12, 0.15  # spin and colour, which add to each magnitude's error
_FEWEST_FOR_MEDIAN = 10  # detections of an exposure
_ROUNDS, _MESSAGES = 6, 3
_STILL_SIGMAS, _STILL_DAYS = 5.0, 15 / 1440
_NEAREST_OF_SEARCH_AU = 0.02  # The search joins nights by two-body paths. Closer objects are left to `joins`.
_SURE, _FINENESS = 0.97, 8
# Measured, not derived: without this factor, doubtful slow leads are real three to five times as often as their odds
# say (benchmarks/leads.py calibration). Fast ones need none.
_SLOW_ODDS = 3.5
_MOST_LOG_ODDS = 30.0


class Leads(NamedTuple):
    table: pd.DataFrame
    """`judging.COLUMNS`."""
    members: pd.DataFrame
    """Their detections, by lead and then by time."""
    abundance: np.ndarray
    """The factors on the population model, for each lead and kind."""

    @property
    def owners(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.table)), self.table["n_obs"].to_numpy(int))

    def pick(self, is_kept: np.ndarray) -> "Leads":
        table, members = self.table[is_kept], self.members[is_kept[self.owners]]
        return Leads(table.reset_index(drop=True), members.reset_index(drop=True), self.abundance[is_kept])


def stacked(parts: list[Leads]) -> Leads:
    tables, members, factors = zip(*([part for part in parts if len(part.table)] or parts[:1]))
    return Leads(pd.concat(tables, ignore_index=True), pd.concat(members, ignore_index=True), np.concatenate(factors))


def log_student(offsets: np.ndarray, sigmas: np.ndarray | float) -> np.ndarray:
    """With four degrees of freedom."""
    return np.log(0.375 / sigmas) - 2.5 * np.log1p((offsets / sigmas) ** 2 / 4)


def select(
    candidates: Candidates,
    least: float,
    *,
    prior: np.ndarray = abundance.NOMINAL,
    learn: bool = True,
    errors: Iterable[SiteErrors] = (),
    workers: int = 1,
) -> tuple[Leads, np.ndarray]:
    """The leads whose p_real reaches `least`, which share no detection; and the abundances by magnitude and group."""
    detections = candidates.detections
    arcs = _moving(to_arcs(detections, candidates.owners, candidates.rows, errors))
    if not len(arcs.arcs):
        return Leads(describe(detections, arcs, weigh(arcs)), detections[:0], prior[:0]), prior
    arcs.arcs["nearest_au"][spans(arcs) > ONE_NIGHT_DAYS] = _NEAREST_OF_SEARCH_AU
    ranged, fully = weigh(arcs, workers)
    v_mags, exposures = v_magnitudes(detections), pd.factorize(detections["mjd_utc"])[0]
    median_v = _median_magnitudes(v_mags, exposures)
    density, visits = surroundings(detections, exposures)
    log_odds, bins = _against_chance(detections, arcs, density, v_mags, v_mags - median_v)
    owners, shares = arcs.owners, prior
    if learn := learn and bool(arcs.has_magnitude.any()):
        # A place that was seen twice or more counts once.
        areas = detections["fresh"].to_numpy() * (visits > 1) / (visits * density)
        expected = abundance.expected_in(detections, areas, np.nan_to_num(median_v), exposures)
    attendance = Attendance(arcs, visits)

    chances, sizes = np.zeros(len(ranged)), np.bincount(exposures)
    local, counts = np.ones((len(ranged), GROUPS)), arcs.arcs["count"]
    for turn in range(_ROUNDS):
        if turn == _ROUNDS // 2:  # The quick sum's noise matters only where there is doubt.
            doubtful = np.flatnonzero(~fully & (chances > least / 4) & (chances < _SURE))
            ranged[doubtful] = range_arcs(arcs, doubtful, fully=False, fineness=_FINENESS, workers=workers)
        # What is in a tracklet is no stranger.
        strangers = 1 - np.bincount(exposures[arcs.rows], chances[owners], len(sizes)) / (sizes + _FEWEST_FOR_MEDIAN)
        thinning = np.bincount(owners, arcs.weights * np.log(strangers.clip(0.05))[exposures[arcs.rows]], len(ranged))
        weighted = np.nan_to_num(ranged["shares"][:, :GROUPS]) * shares[bins] * local + 1e-300
        favoured = weighted @ np.where(abundance.IS_FAR, _SLOW_ODDS, 1.0)
        chances = _among_rivals(
            arcs,
            log_odds + ranged["log_evidence"] - thinning + attendance.log_chances(chances) + np.log(favoured),
        )
        if learn:
            weighted *= (chances / weighted.sum(axis=1))[:, None]
            found = np.column_stack([np.bincount(bins, column, len(shares)) for column in weighted.T])
            shares = abundance.estimate(found, expected.numbers, prior)
            far = (weighted[:, abundance.IS_FAR].sum(axis=1) / counts)[owners]
            factors = abundance.local_factors(np.bincount(exposures[arcs.rows], far, len(sizes)), expected)
            local[:, abundance.IS_FAR] = (np.bincount(owners, factors[exposures[arcs.rows]]) / counts)[:, None]

    chosen = _without_overlap(arcs, chances, least / 2)
    chances[chosen] = _with_supersets(arcs, chances, chosen)
    chosen = chosen[chances[chosen] >= least]

    own, factors = arcs.pick(chosen), shares[bins[chosen]] * local[chosen]
    table = describe(detections, own, (ranged[chosen], fully[chosen]), chances[chosen], factors, workers)
    return Leads(table, detections.iloc[own.rows].reset_index(drop=True), factors), shares


def _moving(arcs: Arcs) -> Arcs:
    """Without the arcs that show no motion, nor any that has a detection of a source which stayed put for long."""
    first, owners = arcs.arcs["first"], arcs.owners
    start, end = arcs.positions[first], arcs.positions[first + arcs.arcs["count"] - 1]
    variance = sum(1 / np.sum(each["across"] ** 2, axis=1) for each in (start, end))
    is_still = np.sum((end["direction"] - start["direction"]) ** 2, axis=1) < _STILL_SIGMAS**2 * variance
    fixed = arcs.rows[(is_still & (spans(arcs) > _STILL_DAYS))[owners]]
    return arcs.pick(np.flatnonzero(~is_still & (np.bincount(owners, np.isin(arcs.rows, fixed), len(first)) == 0)))


def _median_magnitudes(v_mags: np.ndarray, exposures: np.ndarray) -> np.ndarray:
    """Of each detection's exposure. A sparse one leans to that of them all."""
    by_exposure = pd.Series(v_mags).groupby(exposures)
    usual, counts = pd.Series(v_mags).median(), by_exposure.count()
    return (usual + (by_exposure.median() - usual).fillna(0) * counts / (counts + _FEWEST_FOR_MEDIAN)).to_numpy()[
        exposures
    ]


def _against_chance(
    detections: pd.DataFrame, arcs: Arcs, density: np.ndarray, v_mags: np.ndarray, relative: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of each arc's odds, but for its evidence and abundance; and its bin of magnitude."""
    owners, count, has_mag = arcs.owners, len(arcs.arcs), np.isfinite(v_mags[arcs.rows])
    histogram = np.bincount(abundance.mag_bins(relative[np.isfinite(relative)]), minlength=len(abundance.MAGS)) + 0.5
    per_mag = np.interp(relative[arcs.rows], abundance.MAGS, histogram / histogram.sum() / abundance.MAG_STEP)
    errors = np.nan_to_num(detections["mag_err"].to_numpy(float)[arcs.rows], nan=USUAL_MAG_ERROR)
    sigmas, weights = np.hypot(errors, LIGHT_CURVE_MAG), arcs.weights * has_mag
    precision = np.bincount(owners, weights / sigmas**2, count) + 1e-30
    means = [
        np.bincount(owners, weights * np.nan_to_num(values[arcs.rows]) / sigmas**2, count) / precision
        for values in (v_mags, relative)
    ]
    alike = np.nan_to_num(log_student(v_mags[arcs.rows] - means[0][owners], sigmas) - np.log(per_mag))
    log_odds = np.bincount(owners, weights * alike - arcs.weights * np.log(density[arcs.rows] / DEGREE**2), count)
    return log_odds + np.where(arcs.has_magnitude, np.log(2 * np.pi / precision) / 2, 0), abundance.mag_bins(means[1])


def _among_rivals(arcs: Arcs, log_odds: np.ndarray) -> np.ndarray:
    """Each detection tells each of its arcs the chance that no other takes it, 1 / (1 + the others' odds).

    A part of a longer arc would count as its rival at each detection that they share. So the longer, if it is much the
    likelier, takes its detections first.
    """
    owners, rows, count = arcs.owners, arcs.rows, len(log_odds)
    best = np.full(rows.max(initial=0) + 1, -np.inf)
    np.maximum.at(best, rows, np.where(arcs.arcs["count"] > 2, log_odds, -np.inf)[owners])
    is_beaten = np.bincount(owners, best[rows] > np.maximum(log_odds, 0)[owners], count) > 1
    log_odds, free = np.where(is_beaten, -np.inf, np.minimum(log_odds, _MOST_LOG_ODDS)), np.zeros(len(rows))
    for _ in range(_MESSAGES):
        claims = np.exp((log_odds + np.bincount(owners, free, count))[owners] - free)
        free = -np.log1p((np.bincount(rows, claims)[rows] - claims).clip(min=0))
    odds = np.exp(log_odds + np.bincount(owners, free, count))
    return odds / (1 + odds)


def _with_supersets(arcs: Arcs, chances: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The chance that an arc's detections are one object, whether or not that has others."""
    holder, owners = np.full(arcs.rows.max(initial=0) + 1, -1), arcs.owners
    own = arcs.pick(chosen)
    holder[own.rows] = own.owners
    meets = holder[arcs.rows] >= 0
    both, shared = np.unique(owners[meets] * len(chosen) + holder[arcs.rows[meets]], return_counts=True)
    other, place = np.divmod(both, max(len(chosen), 1))
    return np.bincount(place, chances[other] * (shared == own.arcs["count"][place]), len(chosen)).clip(max=1)


def _without_overlap(arcs: Arcs, chances: np.ndarray, least: float) -> np.ndarray:
    """The likeliest arc of each detection, if it is that of all its detections."""
    ranks = np.empty(len(chances), np.int64)
    ranks[np.argsort(-chances, kind="stable")] = np.arange(len(chances))
    best, owners = np.full(arcs.rows.max(initial=0) + 1, len(chances)), arcs.owners
    np.minimum.at(best, arcs.rows, ranks[owners])
    return np.flatnonzero(
        (np.bincount(owners, best[arcs.rows] != ranks[owners], len(chances)) == 0) & (chances >= least)
    )
