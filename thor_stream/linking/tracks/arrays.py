"""Fitted orbits with their members, as they pass between stages."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.compiled import Record, kernel
from thor_stream.fitting.records import MEMBER, ORBIT, Fitter

SEEDS = ("attribution", "pair", "hough")  # the values of an orbit's `seeded_by`
BY_PAIR, BY_HOUGH = SEEDS.index("pair"), SEEDS.index("hough")


class Tracks(NamedTuple):
    """Each orbit's members follow those of the one before."""

    orbits: np.ndarray
    members: np.ndarray


def stacked(parts: Iterable[np.ndarray], dtype: np.dtype) -> np.ndarray:
    """Arrays of one type of record, end to end. As plain bytes they are copied ten times as fast as field by field."""
    raw = np.dtype((np.void, dtype.itemsize))
    return np.concatenate([np.empty(0, raw), *(part.view(raw) for part in parts)]).view(dtype)


def starts_of(tracks: Tracks) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(tracks.orbits["count"], dtype=np.int64)])


def owners_of(tracks: Tracks) -> np.ndarray:
    """The track of each member."""
    return np.repeat(np.arange(len(tracks.orbits)), tracks.orbits["count"])


def has_acceleration(tracks: Tracks) -> np.ndarray:
    return tracks.orbits["non_gravitational_sigma"][:, 0] > 0


def freedom_of(tracks: Tracks) -> np.ndarray:
    return np.maximum(2 * tracks.orbits["count"] - np.where(has_acceleration(tracks), 9, 6), 1)


def sums_by_track(tracks: Tracks, by_member: np.ndarray) -> np.ndarray:
    return np.bincount(owners_of(tracks), by_member, len(tracks.orbits))


def medians_by_track(tracks: Tracks, by_member: np.ndarray) -> np.ndarray:
    return pd.Series(by_member).groupby(owners_of(tracks)).median().reindex(range(len(tracks.orbits))).to_numpy(float)


def owners_by_row(tracks: Tracks, pool_size: int) -> np.ndarray:
    """The track of each row of the pool, or -1, where tracks share no row."""
    owners = np.full(pool_size, -1, np.int32)
    owners[tracks.members["row"]] = owners_of(tracks)
    return owners


def surest_rows(tracks: Tracks) -> np.ndarray:
    """A row that stands for each track through later fits: that of its surest member."""
    by_odds = np.lexsort([-tracks.members["log_odds"], owners_of(tracks)])
    return tracks.members["row"][by_odds[starts_of(tracks)[:-1]]]


def pick(tracks: Tracks, which: np.ndarray) -> Tracks:
    """The tracks that a mask or a list of numbers chooses."""
    which = np.flatnonzero(which) if which.dtype == bool else which
    orbits = np.take(tracks.orbits, which)
    counts = orbits["count"]
    offsets = starts_of(tracks)[:-1][which] - (np.cumsum(counts) - counts)
    return Tracks(orbits, np.take(tracks.members, np.repeat(offsets, counts) + np.arange(counts.sum())))


def with_rows(orbits: np.ndarray, rows: Sequence[np.ndarray]) -> Tracks:
    """Orbits with other members, which are yet to be fitted."""
    tracks = Tracks(orbits.copy(), np.zeros(sum(map(len, rows)), MEMBER))
    tracks.orbits["count"] = [len(own) for own in rows]
    tracks.members["row"] = np.concatenate([np.empty(0, np.int32), *rows])
    return tracks


def keep_members(tracks: Tracks, kept: np.ndarray) -> Tracks:
    orbits = stacked([tracks.orbits], ORBIT)
    orbits["count"] = np.bincount(owners_of(tracks)[kept], minlength=len(orbits))
    return Tracks(orbits, np.compress(kept, tracks.members))


def joined(parts: Iterable[Tracks]) -> Tracks:
    listed = [part for part in parts if len(part.orbits)]
    if not listed:
        return Tracks(np.zeros(0, ORBIT), np.zeros(0, MEMBER))
    return Tracks(stacked([part.orbits for part in listed], ORBIT), stacked([part.members for part in listed], MEMBER))


def replaced(tracks: Tracks, places: np.ndarray, others: Tracks) -> Tracks:
    """The tracks in the same order, with others at some places."""
    if len(places) == 0:
        return tracks
    order = np.arange(len(tracks.orbits))
    order[places] = len(order) + np.arange(len(places))
    return pick(joined([tracks, others]), order)


def in_batches(tracks: Tracks, size: int) -> list[Tracks]:
    starts, count = starts_of(tracks), len(tracks.orbits)
    return [
        Tracks(tracks.orbits[first : first + size], tracks.members[starts[first] : starts[min(first + size, count)]])
        for first in range(0, count, size)
    ]


class TrackBuffer(NamedTuple):
    """Where a kernel puts the tracks that it finds. It stops when the buffer is full, and is called again."""

    orbits: np.ndarray
    members: np.ndarray
    filled: np.ndarray  # the orbits and the members in it


def new_track_buffer(longest_track: int) -> TrackBuffer:
    return TrackBuffer(np.zeros(256, ORBIT), np.empty(4096 + 2 * longest_track, MEMBER), np.zeros(2, np.int64))


def collect_tracks(buffer: TrackBuffer, items: int, work_from: Callable[[int], int]) -> Tracks:
    """Call a kernel, which takes the item to start from and returns the item that it stopped at, until all are done."""
    parts, done = [], 0
    while done < items:
        buffer.filled[:] = 0
        done = work_from(done)
        parts.append(joined([Tracks(buffer.orbits[: buffer.filled[0]], buffer.members[: buffer.filled[1]])]))
    return parts[0] if len(parts) == 1 else joined(parts)


@kernel
def has_room(buffer: TrackBuffer, fitter: Fitter) -> bool:
    return buffer.filled[0] < len(buffer.orbits) and buffer.filled[1] + len(fitter.members) <= len(buffer.members)


@kernel
def put_track(buffer: TrackBuffer, fitter: Fitter, orbit: Record) -> None:
    buffer.orbits[buffer.filled[0]] = orbit
    for k in range(orbit.count):
        buffer.members[buffer.filled[1] + k] = fitter.members[k]
    buffer.filled[0] += 1
    buffer.filled[1] += orbit.count
