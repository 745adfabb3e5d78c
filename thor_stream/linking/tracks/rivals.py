"""Settles claims on shared detections. The track with more evidence wins, whichever was found first."""

import numpy as np

from thor_stream.astro.compiled import kernel
from thor_stream.fitting.members import LONG_ARC_MEMBERS
from thor_stream.linking.run import Run
from thor_stream.linking.sky_index import SkyIndex, without
from thor_stream.linking.tracks.arrays import Tracks, joined, keep_members, owners_of, pick, starts_of
from thor_stream.linking.tracks.growth import SECURE_LOG_ODDS

_MOST_ROUNDS = 4  # a loser that has grown again meets only other losers, so each round has far fewer


@kernel
def _award(members: np.ndarray, starts: np.ndarray, order: np.ndarray, taken: np.ndarray, won: np.ndarray) -> None:
    for track in order:
        won[track] = True
        for k in range(starts[track], starts[track + 1]):
            won[track] &= not taken[members[k].row]
        if won[track]:
            for k in range(starts[track], starts[track + 1]):
                taken[members[k].row] = True


def settle(run: Run, tracks: Tracks, index: SkyIndex) -> Tracks:
    """Tracks that share nothing. A loser keeps its other members, and may grow again from what the index has left."""
    taken, winners = np.zeros(len(run.pool.observations), bool), []
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        won, order = np.zeros(len(tracks.orbits), bool), np.argsort(-tracks.orbits["log_evidence"], kind="stable")
        _award(tracks.members, starts_of(tracks), order, taken, won)
        winners.append(pick(tracks, won))
        losers = keep_members(tracks, ~taken[tracks.members["row"]])
        losers = pick(losers, losers.orbits["count"] >= 3)
        if len(losers.orbits) == 0 or not rounds_left:
            break
        tracks = run.extend(losers, without(index, taken))
    return joined(winners)


def secure_rows(tracks: Tracks) -> np.ndarray:
    """The members that no later search need question."""
    secure, is_long = (
        each[owners_of(tracks)] for each in (tracks.orbits["secure"], tracks.orbits["count"] > LONG_ARC_MEMBERS)
    )
    return tracks.members["row"][secure & (is_long | (tracks.members["log_odds"] >= SECURE_LOG_ODDS))]
