"""The members of the orbit that a fitter has in hand."""

from thor_stream.astro.compiled import Record, kernel
from thor_stream.fitting.records import Fitter

SAME_EXPOSURE_DAYS = 2 / 86_400  # some cameras time each chip or row apart
APART_DAYS = 0.4  # two sites' observations count as two nights across such a gap


@kernel
def same_exposure(a: Record, b: Record) -> bool:
    return abs(a.mjd_tdb - b.mjd_tdb) < SAME_EXPOSURE_DAYS and a.site == b.site


@kernel
def holds_exposure(fitter: Fitter, orbit: Record, row: int) -> bool:
    for k in range(orbit.count):
        if same_exposure(fitter.observations[fitter.members[k].row], fitter.observations[row]):
            return True
    return False


@kernel
def add_member(fitter: Fitter, orbit: Record, row: int) -> None:
    k = orbit.count
    while k > 0 and fitter.observations[fitter.members[k - 1].row].mjd_tdb > fitter.observations[row].mjd_tdb:
        fitter.members[k] = fitter.members[k - 1]
        k -= 1
    fitter.members[k].row = row
    orbit.count += 1


@kernel
def remove_member(fitter: Fitter, orbit: Record, row: int) -> None:
    kept = 0
    for k in range(orbit.count):
        if fitter.members[k].row != row:
            fitter.members[kept] = fitter.members[k]
            kept += 1
    orbit.count = kept


@kernel
def count_nights(fitter: Fitter, orbit: Record) -> int:
    """Sites far apart in longitude can interleave their nights, so count each rise in the night's number.

    They can also see one date's night half a day apart, which tells an orbit as much as two nights.
    """
    nights, latest, previous = 0, -(2**31), fitter.observations[fitter.members[0].row]
    for k in range(orbit.count):
        seen = fitter.observations[fitter.members[k].row]
        nights += seen.night > latest or (seen.site != previous.site and seen.mjd_tdb - previous.mjd_tdb > APART_DAYS)
        latest, previous = max(latest, seen.night), seen
    return nights


@kernel
def is_enough(fitter: Fitter, orbit: Record) -> bool:
    return orbit.count >= fitter.limits.min_detections and count_nights(fitter, orbit) >= fitter.limits.min_nights
