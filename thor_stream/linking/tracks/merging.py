"""Joins orbits of one object: two parts of an arc, or apparitions years apart."""

import math

import numpy as np

from thor_stream.astro.compiled import as_int, kernel
from thor_stream.astro.constants import ARCSEC
from thor_stream.astro.ephemeris import sight_lines
from thor_stream.astro.frames import normalized
from thor_stream.astro.motion.propagation import propagate_variationals
from thor_stream.astro.observers import earth_states
from thor_stream.fitting.members import add_member, holds_exposure
from thor_stream.fitting.outliers import fit
from thor_stream.fitting.records import OBSERVATION, Fitter
from thor_stream.linking.parallel import batches_of
from thor_stream.linking.run import PATIENCE, Run, stage_inputs
from thor_stream.linking.sky_index import SkyIndex, index_sky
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
from thor_stream.linking.tracks.matching import Gate, find_matches
from thor_stream.linking.tracks.rivals import settle

# The fit of the union decides, so any odds will do here. An ellipse that is carried for months is well curved.
_GATE = Gate(sigmas=4.0, min_log_odds=-50.0, slack=0.02, widest=0.03)
_RATE_SLACK_SHARE, _RATE_SLACK = 0.01, 5 * ARCSEC  # a day; for the planets, which are left out
_POSITION_SLACK = 10 * ARCSEC  # for a wrong member, or a perturbation that a short arc ignores
MIN_LOG_GAIN = math.log(1e4)  # the odds of one object against two
_MOST_PARTNERS = 64
_BATCH = 2000


def _as_observations(orbits: np.ndarray) -> np.ndarray:
    """Each orbit as one detection at its own epoch, where its place on the sky is well known."""
    observations, earth = np.zeros(len(orbits), OBSERVATION), earth_states(orbits["epoch"])
    direction = normalized(sight_lines(orbits["variational"][:, 0], earth))
    observations["mjd_tdb"], observations["night"] = orbits["epoch"], np.floor(orbits["epoch"])
    observations["direction"], observations["observer"] = direction, earth[:, :3]
    observations["east"] = normalized(np.cross([0.0, 1e-9, 1.0], direction))
    observations["sigma_east"] = observations["sigma_north"] = _POSITION_SLACK
    observations["v_mag"] = np.nan
    return observations


@kernel
def _find_partners(fitter: Fitter, grower: Grower, orbits: np.ndarray, partners: np.ndarray) -> None:
    for k in range(len(orbits)):
        found = find_matches(fitter, orbits[k], grower.sky, grower.attribute, grower.matches)
        for place in range(min(found, partners.shape[1])):
            partners[k, place] = grower.matches[place].row


def find_partners(inputs: StageInputs, orbits: np.ndarray) -> np.ndarray:
    fitter, grower, _ = new_workspace(inputs)
    partners = np.full((len(orbits), _MOST_PARTNERS), -1)
    _find_partners(fitter, grower, orbits, partners)
    return partners


def _sky_motion(variationals: np.ndarray, earth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rate of each orbit across the sky, as a vector, and its uncertainty."""
    nudge = 1e-3
    states = (
        np.concatenate([variationals[:, :1], variationals[:, :1] + nudge * variationals[:, 1:]], axis=1)
        - earth[:, None]
    )
    position, velocity = states[..., :3], states[..., 3:]
    rates = np.cross(position, velocity) / np.sum(position**2, axis=-1, keepdims=True)
    return rates[:, 0], np.linalg.norm(rates[:, 1:] - rates[:, :1], axis=(1, 2)) / nudge


def likely_pairs(run: Run, orbits: np.ndarray, seekers: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Rows of a seeker and a target that it predicts, in both position and rate."""
    if len(seekers) == 0 or len(targets) == 0:
        return np.empty((0, 2), np.int64)
    observations = _as_observations(orbits[targets])
    index = index_sky(observations, np.arange(len(targets)), np.zeros(len(targets), bool))
    inputs = stage_inputs(observations, index, run.settings, orbits["epoch"][seekers])
    # An orbit that was fitted without the planets is too uncertain to need them.
    inputs = inputs._replace(attribute=_GATE, limits=inputs.limits._replace(n_body_arc_days=math.inf))
    partners = np.vstack(run.map(find_partners, inputs, batches_of(orbits[seekers], _BATCH)))
    pairs = np.column_stack([seekers[np.nonzero(partners >= 0)[0]], targets[partners[partners >= 0]]])
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    seeker, target = orbits[pairs[:, 0]], orbits[pairs[:, 1]]
    earth = earth_states(target["epoch"])
    carried = propagate_variationals(seeker["variational"], seeker["epoch"], target["epoch"][:, None], n_body=False)[
        :, 0
    ]
    (rate, sigma), (its_rate, its_sigma) = _sky_motion(carried, earth), _sky_motion(target["variational"], earth)
    allowed = _GATE.sigmas * (sigma + its_sigma) + _RATE_SLACK_SHARE * np.linalg.norm(its_rate, axis=1) + _RATE_SLACK
    return pairs[np.linalg.norm(rate - its_rate, axis=1) <= allowed]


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
    unfetched, count = np.flatnonzero(~earlier.fetched), len(tracks.orbits)
    orbits = np.concatenate([tracks.orbits, earlier.records[unfetched]], dtype=tracks.orbits.dtype)
    seekers, dormant = np.flatnonzero(seeking), count + np.flatnonzero(earlier.dormant[unfetched])
    pairs = np.vstack(
        [likely_pairs(run, orbits, seekers, np.arange(len(orbits))), likely_pairs(run, orbits, dormant, seekers)]
    )
    if len(pairs) == 0:
        return tracks, pairs
    wanted = np.unique(pairs[pairs >= count])
    fetched = run.refit(earlier.fetch(unfetched[wanted - count]), run.nothing)
    tracks = joined([tracks, fetched])
    pairs = np.where(pairs < count, pairs, count + np.searchsorted(wanted, pairs))
    pairs = pairs[(tracks.orbits["count"][pairs] > 0).all(axis=1)]
    inputs = run.inputs(run.nothing)
    inputs = inputs._replace(limits=inputs.limits._replace(max_iterations=PATIENCE * inputs.limits.max_iterations))
    unions = joined(run.map(unite, inputs, in_batches(pick(tracks, pairs.ravel()), 40)))
    run.counts["merger_trials"] += len(pairs)
    tried = surest_rows(pick(tracks, pairs.ravel())).reshape(-1, 2)
    return settle(run, joined([pick(tracks, tracks.orbits["count"] > 0), unions]), index), tried
