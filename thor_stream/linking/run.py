"""What the stages of one run share: the pool, the workers, and the record of what was done."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from thor_stream.astro.constants import ARCSEC
from thor_stream.astro.motion.planets import planets_over
from thor_stream.fitting.records import FitLimits
from thor_stream.linking.parallel import Runner, Threads
from thor_stream.linking.pool import Pool
from thor_stream.linking.results import Progress
from thor_stream.linking.settings import LinkSettings
from thor_stream.linking.sky_index import SkyIndex, index_sky, redescribed
from thor_stream.linking.tracks.arrays import Tracks, in_batches, joined, pick
from thor_stream.linking.tracks.growth import StageInputs, extend_tracks
from thor_stream.linking.tracks.matching import Gate

# A seed of three or four detections predicts a long, curved ellipse, and any match at even odds is worth a fit.
_EXPLORE = Gate(sigmas=6.0, min_log_odds=math.log(0.5), slack=0.01, widest=0.03)
_ODDS_TO_TRY = 5  # two such matches may vouch for each other; in the end each must meet attribution.min_odds
_ORBIT_SLACK = 0.001  # an orbit's ellipse is all but straight
_TRACKS_PER_TASK = 500
PATIENCE = 3  # a fit that starts from a part of its arc is allowed this many times the steps


def fit_limits(settings: LinkSettings) -> FitLimits:
    fit, orbit = settings.fit, settings.orbit
    return FitLimits(
        min_detections=orbit.min_detections,
        min_nights=orbit.min_nights,
        max_iterations=fit.max_iterations,
        max_reduced_chi2=float(fit.max_reduced_chi2),
        max_gauss_reduced_chi2=float(fit.max_gauss_reduced_chi2),
        outlier_chi2=float(fit.outlier_sigma) ** 2,
        max_contamination=float(fit.max_contamination),
        n_body_arc_days=float(fit.n_body_arc_days),
        n_body_distance_au=float(fit.n_body_distance_au),
        min_log_odds=math.log(settings.attribution.min_odds),
        min_significance=float(orbit.min_significance),
    )


def stage_inputs(observations: np.ndarray, index: SkyIndex, settings: LinkSettings, times: np.ndarray) -> StageInputs:
    """`times` span the observations, and the epochs of any orbits that are not fitted to them."""
    limits, widest = fit_limits(settings), settings.attribution.max_uncertainty_arcsec * ARCSEC
    log_odds = math.log(min(settings.attribution.min_odds, _ODDS_TO_TRY))
    attribute = Gate(sigmas=float(settings.fit.outlier_sigma), min_log_odds=log_odds, slack=_ORBIT_SLACK, widest=widest)
    return StageInputs(observations, planets_over(times), limits, index, _EXPLORE, attribute)


class Run:
    def __init__(self, pool: Pool, settings: LinkSettings, runner: Runner, progress: Progress | None) -> None:
        self.pool, self.settings, self.runner, self.progress = pool, settings, runner, progress
        self.counts: Counter[str] = Counter()
        self.seconds: dict[str, float] = defaultdict(float)
        self._stage = ""

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self._stage, started = name, time.perf_counter()
        yield
        self.seconds[name] += time.perf_counter() - started

    def map(self, function: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any]) -> list:
        """Tasks that read the whole pool. They stay in this process, whatever the runner."""
        return list(Threads(self.runner.workers).map(function, shared, tasks))

    def spread(self, function: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any]) -> list:
        """Tasks that carry their own data, for any worker."""
        results = []
        for result in self.runner.map(function, shared, tasks):
            results.append(result)
            if self.progress:
                self.progress(self._stage, len(results), len(tasks))
        return results

    def index(self, rows: np.ndarray) -> SkyIndex:
        return index_sky(self.pool.observations, rows)

    @cached_property
    def nothing(self) -> SkyIndex:
        """The index for a fit that is not to grow."""
        return self.index(np.empty(0, np.int64))

    def reindex(self, index: SkyIndex) -> SkyIndex:
        """The same rows, once their errors have changed."""
        return redescribed(index, self.pool.observations)

    def inputs(self, index: SkyIndex, epochs: np.ndarray | None = None) -> StageInputs:
        times = self.pool.span if epochs is None else np.append(self.pool.span, epochs)
        return stage_inputs(self.pool.observations, index, self.settings, times)

    def refit(self, tracks: Tracks, index: SkyIndex) -> Tracks:
        """Fit tracks again and grow them with what an index holds. One that is no longer an orbit has no members."""
        if len(tracks.orbits) == 0:
            return tracks
        return joined(self.map(extend_tracks, self.inputs(index), in_batches(tracks, _TRACKS_PER_TASK)))

    def fit_loosely(self, tracks: Tracks) -> Tracks:
        """Plain least squares, which drops no member however poor. A track that does not converge has no members."""
        if len(tracks.orbits) == 0:
            return tracks
        inputs = self.inputs(self.nothing)
        limits = inputs.limits._replace(
            max_iterations=PATIENCE * inputs.limits.max_iterations,
            max_reduced_chi2=math.inf,
            outlier_chi2=math.inf,
            min_log_odds=-math.inf,
            min_significance=-math.inf,
        )
        return joined(self.map(extend_tracks, inputs._replace(limits=limits), in_batches(tracks, _TRACKS_PER_TASK)))

    def extend(self, tracks: Tracks, index: SkyIndex) -> Tracks:
        """The same, less the tracks that are no longer orbits."""
        grown = self.refit(tracks, index)
        return pick(grown, grown.orbits["count"] > 0)
