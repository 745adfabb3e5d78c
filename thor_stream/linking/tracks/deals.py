"""Other ways to deal out the detections of a couple of tracks: all to one object, or with some traded.

Each is fitted, and gains the log of its evidence over the couple's (see `fitting.significance`), less a price.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from thor_stream.astro.constants import ARCSEC
from thor_stream.linking.crowding import find_coincident
from thor_stream.linking.run import Run
from thor_stream.linking.tracks.arrays import (
    Tracks,
    has_acceleration,
    owners_by_row,
    owners_of,
    pick,
    starts_of,
    sums_by_track,
    with_rows,
)
from thor_stream.linking.tracks.poor_fits import LOG_ODDS_AGAINST_ODDITY, fit_generously, has_usable_scatter

_UNION_PRICE = math.log(1e4)  # a track is compared with about this many others in its part of the sky
_TRADE_PRICE = 1.0  # a smaller gain is the noise of fitting again
_WIDEST_TWINS = 30 * ARCSEC  # the size of a coma, or of a minute's error in a clock at 10 degrees a day
_REPEAT_SIGMAS, _SEEING = 3.0, (1 * ARCSEC, 2 * ARCSEC)  # two measurements of one image differ by less
_FARTHEST_MEETING, _CONFUSABLE_SIGMAS = 10 * ARCSEC, 40.0  # a fit can bend this far towards a wrong night at its end
_MOST_MEETINGS = 24  # the closest exposures of each couple, at which trades are tried


class Deal(NamedTuple):
    couple: list[int]
    tracks: Tracks  # what the two become
    log_gain: float
    is_loose: bool = False  # it needs a wider scatter or a non-gravitational acceleration, or joins repeats


def _separations(observations: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.diff(observations["direction"][pairs], axis=1)[:, 0], axis=1)


def _log_evidence(tracks: Tracks) -> np.ndarray:
    return np.where(tracks.orbits["count"] > 0, tracks.orbits["log_evidence"], -np.inf)


def find_meetings(run: Run, tracks: Tracks) -> np.ndarray:
    """(n, 2): members of one exposure that a fit could confuse, the closest first."""
    observations, rows = run.pool.observations, np.sort(tracks.members["row"])
    pairs = find_coincident(run.index(rows), observations, rows, _FARTHEST_MEETING, on_other_nights=False)
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    sigmas = _separations(observations, pairs) / observations["sigma_east"][pairs].max(axis=1)
    return pairs[np.argsort(sigmas, kind="stable")[: np.sum(sigmas < _CONFUSABLE_SIGMAS)]]


def _by_couple(run: Run, tracks: Tracks, meetings: np.ndarray) -> dict[tuple[int, ...], list[np.ndarray]]:
    found, owners = defaultdict(list), owners_by_row(tracks, len(run.pool.observations))[meetings]
    for couple, meeting in zip(np.sort(owners, axis=1).tolist(), meetings):
        if 0 <= couple[0] < couple[1]:
            found[tuple(couple)].append(meeting)
    return found


def _trades(nights: np.ndarray, rows: np.ndarray, meetings: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Masks of the rows to exchange: an exposure where the two meet, its night, or all from that night on."""
    yield from (exposures := [(rows == a) | (rows == b) for a, b in meetings[:_MOST_MEETINGS]])
    for night in np.unique(nights[np.any(exposures, axis=0)]):
        yield from (nights == night, nights >= night, nights > night)


def propose_trades(run: Run, tracks: Tracks, meetings: np.ndarray) -> list[Deal]:
    """Where two objects pass each other, the one found first may have taken the other's detections."""
    starts, places, dealt = starts_of(tracks), list[int](), []
    for couple, own in _by_couple(run, tracks, meetings).items():
        a, b = (tracks.members["row"][starts[track] : starts[track + 1]] for track in couple)
        rows, in_first = np.concatenate([a, b]), np.arange(len(a) + len(b)) < len(a)
        for traded in _trades(run.pool.observations["night"][rows], rows, own):
            if 0 < traded.sum() < len(rows):
                places += couple
                dealt += [rows[in_first ^ traded], rows[~(in_first ^ traded)]]
    trials = run.refit(with_rows(tracks.orbits[places], dealt), run.nothing)
    gains = (_log_evidence(trials) - tracks.orbits["log_evidence"][places]).reshape(-1, 2).sum(axis=1) - _TRADE_PRICE
    return [
        Deal(places[2 * k : 2 * k + 2], pick(trials, 2 * k + np.arange(2)), gains[k]) for k in np.flatnonzero(gains > 0)
    ]


def _count_repeats(run: Run, tracks: Tracks, couples: np.ndarray, meetings: np.ndarray) -> np.ndarray:
    """The images that each couple has measured twice."""
    noise = np.hypot(*run.pool.observations["sigma_east"][meetings].T)
    is_repeat = _separations(run.pool.observations, meetings) <= np.clip(_REPEAT_SIGMAS * noise, *_SEEING)
    repeats = _by_couple(run, tracks, meetings[is_repeat])
    return np.array([len(repeats[tuple(sorted(couple))]) for couple in couples.tolist()])


def _united(run: Run, tracks: Tracks, couples: np.ndarray) -> Tracks:
    """Each couple's members under the first's orbit. Of two in one exposure a fit keeps the one with better odds.

    So those go to a stored orbit's, for its id to live on, and then to the first's.
    """
    both, orbits = pick(tracks, couples.ravel()), tracks.orbits[couples[:, 0]]
    both.members["log_odds"] = 2 * (both.members["row"] >= run.pool.unlinked) - owners_of(both) % 2
    orbits["count"] = tracks.orbits["count"][couples].sum(axis=1)
    return Tracks(orbits, both.members)


def _gains(tracks: Tracks, unions: Tracks, couples: np.ndarray) -> np.ndarray:
    parts = np.where(tracks.orbits["count"] > 0, tracks.orbits["log_evidence"], np.inf)
    return _log_evidence(unions) - parts[couples].sum(axis=1) - _UNION_PRICE


def _loose_gains(run: Run, tracks: Tracks, unions: Tracks, couples: np.ndarray) -> np.ndarray:
    """As if the two tracks' errors were as wide as their union needs, less the odds against that."""
    parts = pick(tracks, couples.ravel())
    parts.orbits["extra_variance"] = np.repeat(unions.orbits["extra_variance"], 2)
    oddities = (unions.orbits["extra_variance"] > 0).astype(int) + has_acceleration(unions)
    gains = _gains(run.fit_loosely(parts), unions, np.arange(couples.size).reshape(-1, 2))
    return gains - oddities * LOG_ODDS_AGAINST_ODDITY


def propose_unions(
    run: Run, tracks: Tracks, couples: np.ndarray, meetings: np.ndarray
) -> tuple[list[Deal], np.ndarray]:
    """A union may drop outliers, or else be loose. Also returns the couples that are one object, usable or not."""
    if len(couples) == 0:
        return [], couples
    run.counts["merger_trials"] += len(couples)
    loose, sizes = fit_generously(run, _united(run, tracks, couples)), tracks.orbits["count"][couples]
    shared = sizes.sum(axis=1) - loose.orbits["count"]
    # A couple that is mostly seen apart in the same exposures is two things.
    alike = (loose.orbits["count"] > 0) & (shared <= 2 * _count_repeats(run, tracks, couples, meetings))
    alike &= loose.orbits["extra_variance"] <= _WIDEST_TWINS**2
    couples, loose, sizes, shared = couples[alike], pick(loose, alike), sizes[alike], shared[alike]

    plain = _united(run, tracks, couples)
    plain.orbits[["epoch", "variational"]] = loose.orbits[["epoch", "variational"]]
    plain = run.refit(plain, run.nothing)
    plain_gains = _gains(tracks, plain, couples)
    # A track that is mostly another's measurements again cannot be weighed against it, and need not be.
    repeated = 2 * shared > sizes.min(axis=1)
    gains = np.where(repeated, np.inf, _loose_gains(run, tracks, loose, couples))
    loose = run.refit(loose, run.nothing)
    # A stored orbit that mostly repeats another would have nothing in their union to pass its id on by.
    held, kept = (sums_by_track(each, each.members["row"] >= run.pool.unlinked) for each in (tracks, loose))
    usable = has_usable_scatter(run, loose) & (2 * (held[couples].sum(axis=1) - kept) <= sizes.min(axis=1))
    usable &= (loose.orbits["count"] > sizes.max(axis=1) - repeated) & ~(plain_gains > 0)
    deals = [
        Deal(couples[k].tolist(), pick(unions, np.array([k])), own[k], unions is loose)
        for unions, own in ((plain, plain_gains), (loose, np.where(usable, gains, 0)))
        for k in np.flatnonzero(own > 0)
    ]
    return deals, couples[np.fmax(gains, plain_gains) > 0]
