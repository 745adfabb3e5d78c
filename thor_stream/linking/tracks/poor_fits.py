"""Objects that their sites' errors do not describe: outgassing pushes a comet, and a coma hides its nucleus.

Such an orbit gets a non-gravitational acceleration (A1, A2, A3) where its residuals call for one, and then a scatter of
its own. A missing force makes residuals run together, which the sum of r_k . r_(k+1) over the members shows.
"""

import math

import numpy as np

from thor_stream.astro.constants import ARCSEC
from thor_stream.fitting.linearised import ACCELERATION_SIGMA, SHORTEST_ACCELERATED_ARC_DAYS
from thor_stream.fitting.non_gravitational import correct_accelerations
from thor_stream.linking.pool import Pool
from thor_stream.linking.run import Run
from thor_stream.linking.sky_index import SkyIndex, without
from thor_stream.linking.tracks.arrays import (
    Tracks,
    freedom_of,
    has_acceleration,
    joined,
    keep_members,
    medians_by_track,
    owners_of,
    pick,
    replaced,
    starts_of,
    sums_by_track,
)
from thor_stream.linking.tracks.growth import SECURE_SIGNIFICANCE
from thor_stream.linking.tracks.rivals import settle

# On each axis. A coma's centre wanders less; the ring of a bright star's artefacts, more.
_WIDEST_SCATTER = 1.5 * ARCSEC
LOG_ODDS_AGAINST_ODDITY = math.log(1e3)  # about one object in a thousand has a poor fit
_POOR_CHI2 = 4.0  # reduced: errors twice the site's, which chance gives an arc of five once in 300
_MEDIAN_SURPRISE = 2 * math.log(2)  # with two degrees of freedom
_FEWEST_FOR_ACCELERATION = 10  # members: two residuals for each of the nine unknowns
_LEAST_DRIFT = 20.0  # the sum of products of consecutive residuals; noise gives about the root of twice their number
_ACCELERATION_CHI2 = 30.0  # what three more unknowns must gain: chance gives it once in a million
_USUAL_RESIDUALS = 4  # a short arc's chi-square is mostly luck, so this many of ordinary size are counted with it
_ACCELERATION_STEPS = (0.5, 0.5, 1.0)  # the share of that gain which each step must have reached
_SCATTER_STEPS = 2
_MOST_ROUNDS = 6  # of mending an orbit and growing it


def _drift(tracks: Tracks) -> np.ndarray:
    """How far each track's residuals run together from one member to the next, as a missing force makes them."""
    members = tracks.members
    products = sum(members[name] * np.roll(members[name], 1) for name in ("residual_east", "residual_north"))
    return sums_by_track(tracks, products * (np.diff(owners_of(tracks), prepend=-1) == 0))


def misfit_variance(tracks: Tracks) -> np.ndarray:
    """What a covariance is to be multiplied by for its own residuals. Those that run together count as fewer."""
    drift = _drift(tracks)
    shared = 2 * np.where((drift > _LEAST_DRIFT) | (tracks.orbits["extra_variance"] > 0), np.maximum(drift, 0), 0)
    return (tracks.orbits["chi2"] + shared + _USUAL_RESIDUALS) / (freedom_of(tracks) + _USUAL_RESIDUALS)


def site_widening(pool: Pool, tracks: Tracks) -> np.ndarray:
    """How much wider than its formal errors a track's sites leave it."""
    by_member = np.array([site.widening for site in pool.site_errors])[pool.site[tracks.members["row"]]]
    return np.maximum(sums_by_track(tracks, by_member) / np.maximum(tracks.orbits["count"], 1), 1)


def _may_accelerate(run: Run, tracks: Tracks) -> np.ndarray:
    places = np.flatnonzero((tracks.orbits["count"] >= _FEWEST_FOR_ACCELERATION) & (_drift(tracks) > _LEAST_DRIFT))
    starts, times, rows = starts_of(tracks), run.pool.observations["mjd_tdb"], tracks.members["row"]
    may = has_acceleration(tracks) & (tracks.orbits["count"] > 0)
    may[places] |= times[rows[starts[places + 1] - 1]] - times[rows[starts[places]]] >= SHORTEST_ACCELERATED_ARC_DAYS
    return may


def with_accelerations_corrected(pool: Pool, tracks: Tracks) -> Tracks:
    """The tracks after a step in A1 to A3, where they have them. The kernels' fits and covariances hold those fixed."""
    if not (comets := has_acceleration(tracks) & (tracks.orbits["count"] > 0)).any():
        return tracks
    orbits = tracks.orbits.copy()
    orbits[comets] = correct_accelerations(pool.observations, *pick(tracks, comets))
    return Tracks(orbits, tracks.members)


def _with_accelerations(run: Run, tracks: Tracks) -> Tracks:
    """Give non-gravitational terms to the loosely fitted tracks that need them."""
    places = np.flatnonzero(_may_accelerate(run, tracks))
    if len(places) == 0:
        return tracks
    trials = pick(tracks, places)
    trials.orbits["non_gravitational_sigma"] = ACCELERATION_SIGMA
    trials = run.fit_loosely(trials)
    for share in _ACCELERATION_STEPS:
        if not trials.orbits["count"].any():
            return tracks
        trials = run.fit_loosely(with_accelerations_corrected(run.pool, trials))
        noise = np.maximum(misfit_variance(trials), site_widening(run.pool, trials) ** 2)
        gains = tracks.orbits["chi2"][places] - trials.orbits["chi2"] > share * _ACCELERATION_CHI2 * noise
        better = (gains | has_acceleration(tracks)[places]) & (trials.orbits["count"] > 0)
        places, trials = places[better], pick(trials, better)
    return replaced(tracks, places, trials)


def _misfit(tracks: Tracks) -> np.ndarray:
    """The reduced chi-square, but for what a few outliers add to it."""
    typical = medians_by_track(tracks, tracks.members["surprise"]) / _MEDIAN_SURPRISE
    return np.minimum(tracks.orbits["chi2"] / freedom_of(tracks), 2 * typical)


def fit_generously(run: Run, tracks: Tracks) -> Tracks:
    """Fit every member, with whatever acceleration and scatter that takes. One that diverges has no members."""
    orbits = tracks.orbits.copy()
    orbits["extra_variance"] = 0
    tracks = _with_accelerations(run, run.fit_loosely(Tracks(orbits, tracks.members)))
    places = np.flatnonzero(_misfit(tracks) > _POOR_CHI2)
    poor = pick(tracks, places)
    for _ in range(_SCATTER_STEPS if len(places) else 0):
        variance = medians_by_track(poor, poor.members["sigma_east"] * poor.members["sigma_north"])
        poor.orbits["extra_variance"] = np.fmax(poor.orbits["extra_variance"] + (_misfit(poor) - 1) * variance, 0)
        poor = run.fit_loosely(poor)
    return replaced(tracks, places, poor)


def has_usable_scatter(run: Run, tracks: Tracks) -> np.ndarray:
    return tracks.orbits["extra_variance"] <= (_WIDEST_SCATTER**2 if run.settings.errors.learn else 0)


def _grown(run: Run, tracks: Tracks, index: SkyIndex) -> Tracks:
    """Tracks fitted generously, and then as any other. One that needs too much scatter has no members."""
    fitted = fit_generously(run, tracks)
    grown = run.refit(fitted, index)
    return keep_members(grown, has_usable_scatter(run, grown)[owners_of(grown)])


def refit_whole(run: Run, tracks: Tracks, index: SkyIndex) -> Tracks:
    """As `Run.extend`, but a sure orbit is not lost because its sites' errors have shrunk since it was found."""
    grown = run.refit(tracks, index)
    lost = np.flatnonzero(grown.orbits["count"] == 0)
    if len(lost):
        saved = _grown(run, pick(tracks, lost), index)
        sure = saved.orbits["significance"] >= SECURE_SIGNIFICANCE + LOG_ODDS_AGAINST_ODDITY / math.log(10)
        grown = replaced(grown, lost[sure], pick(saved, sure))
    return pick(grown, grown.orbits["count"] > 0)


def _is_odd(run: Run, tracks: Tracks, due: np.ndarray | bool) -> np.ndarray:
    poor = tracks.orbits["chi2"] > _POOR_CHI2 * freedom_of(tracks)
    return (
        poor | (tracks.orbits["extra_variance"] > 0) | has_acceleration(tracks) | (due & _may_accelerate(run, tracks))
    )


def mend_poor_fits(run: Run, tracks: Tracks, index: SkyIndex, due: np.ndarray | bool = True) -> Tracks:
    """Fit the odd ones among tracks that share nothing. As long as one gains members, it is fitted again.

    A track that fits well, but whose residuals drift, is tried for an acceleration only if it is `due`.
    """
    odd, mended = _is_odd(run, tracks, due), []
    if not odd.any():
        return tracks
    free, waiting = without(index, run.pool.mask(tracks.members["row"])), pick(tracks, odd)
    for _ in range(_MOST_ROUNDS):
        trials = _grown(run, waiting, free)
        was_odd = has_acceleration(waiting) | (waiting.orbits["extra_variance"] > 0)
        gain = trials.orbits["log_evidence"] - waiting.orbits["log_evidence"]
        better = (was_odd | (gain > LOG_ODDS_AGAINST_ODDITY)) & (trials.orbits["count"] > 0)
        growing = better & (trials.orbits["count"] > waiting.orbits["count"])
        mended += [pick(waiting, ~better), pick(trials, better & ~growing)]
        waiting = pick(trials, growing)
        if not growing.any():
            break
    return settle(run, joined([pick(tracks, ~odd), *mended, waiting]), free)
