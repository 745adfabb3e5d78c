"""Joins orbits of one object: two parts of an arc, or apparitions years apart."""

import math

import numpy as np

from thor_stream.astro.compiled import as_int, kernel
from thor_stream.fitting.members import add_member, holds_exposure
from thor_stream.fitting.outliers import fit
from thor_stream.fitting.records import Fitter
from thor_stream.linking.run import PATIENCE, Run
from thor_stream.linking.sky_index import SkyIndex
from thor_stream.linking.tracks.arrays import (
    TrackBuffer,
    Tracks,
    collect_tracks,
    in_batches,
    joined,
    pick,
    put_track,
    surest_rows,
)
from thor_stream.linking.tracks.earlier import Earlier
from thor_stream.linking.tracks.growth import Grower, StageInputs, finish, new_workspace
from thor_stream.linking.tracks.partners import pairs_within
from thor_stream.linking.tracks.rivals import settle

MIN_LOG_GAIN = math.log(1e4)  # the odds of one object against two


@kernel
def _unite(fitter: Fitter, grower: Grower, couple: Tracks, buffer: TrackBuffer) -> None:
    """Fit the members of two tracks from the orbit of the first, and keep that if one object is the likelier."""
    first, second, orbit = couple.orbits[0], couple.orbits[1], grower.orbits[0]
    grower.orbits[0] = first
    orbit.count = 0
    for member in couple.members:
        if not holds_exposure(fitter, orbit, as_int(member.row)):
            add_member(fitter, orbit, as_int(member.row))
    fewest = len(couple.members) - 1 - int(fitter.limits.max_contamination * min(first.count, second.count))
    fitted = orbit.count >= fewest and fit(fitter, orbit, first.epoch, fewest) and finish(fitter, orbit)
    if fitted and orbit.log_evidence > first.log_evidence + second.log_evidence + MIN_LOG_GAIN:
        put_track(buffer, fitter, orbit)


def unite(inputs: StageInputs, tracks: Tracks) -> Tracks:
    """The unions that hold, of the first track with the second, the third with the fourth, and so on."""
    fitter, grower, buffer = new_workspace(inputs, 2 * int(tracks.orbits["count"].max()))
    couples = in_batches(tracks, 2)

    def unite_one(number: int) -> int:
        _unite(fitter, grower, couples[number], buffer)
        return number + 1

    return collect_tracks(buffer, len(couples), unite_one)


def merge(
    run: Run, tracks: Tracks, seeking: np.ndarray, earlier: Earlier, index: SkyIndex
) -> tuple[Tracks, np.ndarray]:
    """Join the tracks in a mask to any other track or earlier orbit of the same object.

    Also returns the pairs of tracks that were tried, as a pool row of each: see `twins`.
    """
    if not seeking.any():
        return tracks, np.empty((0, 2), np.int64)
    seekers, count = np.flatnonzero(seeking), len(tracks.orbits)
    pairs = pairs_within(run, tracks.orbits, seekers)
    predicted, predicting = earlier.partners_of(tracks.orbits[seekers])
    stored = np.vstack([predicted, predicting])
    if len(pairs) + len(stored) == 0:
        return tracks, pairs
    wanted, places = np.unique(stored[:, 1], return_inverse=True)
    tracks = joined([tracks, run.refit(earlier.fetch(wanted), run.nothing)])
    stored = np.column_stack([seekers[stored[:, 0]], count + places])
    pairs = np.vstack([pairs, stored[: len(predicted)], stored[len(predicted) :, ::-1]])
    pairs = pairs[(tracks.orbits["count"][pairs] > 0).all(axis=1)]
    inputs = run.inputs(run.nothing)
    inputs = inputs._replace(limits=inputs.limits._replace(max_iterations=PATIENCE * inputs.limits.max_iterations))
    unions = joined(run.map(unite, inputs, in_batches(pick(tracks, pairs.ravel()), 40)))
    run.counts["merger_trials"] += len(pairs)
    tried = surest_rows(pick(tracks, pairs.ravel())).reshape(-1, 2)
    return settle(run, joined([pick(tracks, tracks.orbits["count"] > 0), unions]), index), tried
