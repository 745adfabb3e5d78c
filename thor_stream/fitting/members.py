"""The members of the orbit that a fitter has in hand."""

import math

from thor_stream.astro.compiled import Record, as_int, kernel
from thor_stream.fitting.records import Fitter

SAME_EXPOSURE_DAYS = 2 / 86_400  # some cameras time each chip or row apart
LONG_ARC_MEMBERS = 50  # with more, the mean leverage is under 0.06: one member hardly changes the others' residuals
APART_DAYS = 0.4  # two sites' observations count as two nights across such a gap


@kernel
def same_exposure(a: Record, b: Record) -> bool:
    return abs(a.mjd_tdb - b.mjd_tdb) < SAME_EXPOSURE_DAYS and a.site == b.site


@kernel
def _time_of(fitter: Fitter, k: int) -> float:
    return fitter.observations[fitter.members[k].row].mjd_tdb


@kernel
def member_in_exposure(fitter: Fitter, count: int, observation: Record) -> int:
    """The place of the one among the first members that shares an observation's exposure, or -1."""
    low, high, earliest = 0, count, observation.mjd_tdb - SAME_EXPOSURE_DAYS
    while low < high:
        half = (low + high) >> 1
        low, high = (half + 1, high) if _time_of(fitter, half) < earliest else (low, half)
    while low < count and _time_of(fitter, low) < observation.mjd_tdb + SAME_EXPOSURE_DAYS:
        if same_exposure(fitter.observations[fitter.members[low].row], observation):
            return low
        low += 1
    return -1


@kernel
def _insert(fitter: Fitter, k: int, gap: int, row: int, log_odds: float) -> None:
    """Put a member in its place among those before it, at steps of a gap. It is yet to be fitted."""
    members, mjd_tdb = fitter.members, fitter.observations[row].mjd_tdb
    while k >= gap and _time_of(fitter, k - gap) > mjd_tdb:
        members[k].row, members[k].log_odds, k = members[k - gap].row, members[k - gap].log_odds, k - gap
    members[k].row, members[k].log_odds = row, log_odds


@kernel
def add_member(fitter: Fitter, orbit: Record, row: int) -> None:
    _insert(fitter, as_int(orbit.count), 1, as_int(row), 0.0)
    orbit.count, fitter.algebra[0].settled_chi2 = orbit.count + 1, math.nan


@kernel
def keep_member(fitter: Fitter, orbit: Record, k: int) -> None:
    """For a loop that empties the orbit, and then takes some of its members back."""
    fitter.members[orbit.count] = fitter.members[k]
    orbit.count, fitter.algebra[0].settled_chi2 = orbit.count + 1, math.nan


@kernel
def order_members(fitter: Fitter, orbit: Record) -> None:
    """Sort the members by time, with Shell's method, and keep in each exposure the one with the best odds."""
    members, count = fitter.members, as_int(orbit.count)
    gap = count
    while gap > 1:
        gap = gap // 3 + 1 if gap > 12 else 1
        for k in range(gap, count):
            _insert(fitter, k, gap, as_int(members[k].row), 1.0 * members[k].log_odds)
    orbit.count = 0
    for k in range(count):
        is_close = orbit.count > 0 and _time_of(fitter, k) - _time_of(fitter, orbit.count - 1) < SAME_EXPOSURE_DAYS
        rival = member_in_exposure(fitter, as_int(orbit.count), fitter.observations[members[k].row]) if is_close else -1
        if rival < 0:
            keep_member(fitter, orbit, k)
        elif members[k].log_odds > members[rival].log_odds:
            members[rival] = members[k]


@kernel
def count_apart(earlier: Record, later: Record) -> bool:
    """Two sites can see one date's night half a day apart, which tells an orbit as much as two nights."""
    return earlier.site != later.site and later.mjd_tdb - earlier.mjd_tdb > APART_DAYS


@kernel
def count_nights(fitter: Fitter, orbit: Record) -> int:
    """Sites far apart in longitude can interleave their nights, so count each rise in the night's number."""
    nights, latest, previous = 0, -(2**31), fitter.observations[fitter.members[0].row]
    for k in range(orbit.count):
        seen = fitter.observations[fitter.members[k].row]
        nights += seen.night > latest or count_apart(previous, seen)
        latest, previous = max(latest, seen.night), seen
    return nights


@kernel
def is_enough(fitter: Fitter, orbit: Record) -> bool:
    return orbit.count >= fitter.limits.min_detections and count_nights(fitter, orbit) >= fitter.limits.min_nights
