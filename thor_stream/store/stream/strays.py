"""Tells a few misdated alerts from a new night. They stay in the pool, but the window does not move to them.

The rule reads only the counts by night, so it is the same for every source and every order of arrival. A stray's night
is linked like any other once enough alerts have come for it or for later nights.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from statistics import median_high

from thor_stream.astro.dates import date_of
from thor_stream.store.database import Store

DEFAULT_LIMIT = 50

_NEAR_NIGHTS = 3  # A night this soon after a full one may be short through cloud, and costs the window little.
# Strays are at most this share of a usual night. It is larger for a jump that would empty the pool.
_SHARE_WITHIN_WINDOW, _SHARE_PAST_WINDOW = 0.1, 0.5
_USUAL_OF_NIGHTS = 15
_ALERTS_THAT_OUTWEIGH_A_FIRST_RUN = 10


def set_rule(store: Store, limit: int) -> None:
    if store.get_meta("stray_alerts", DEFAULT_LIMIT) != limit:
        store.set_meta("stray_alerts", limit)


def stray_nights(store: Store) -> list[int]:
    return _strays(store, _sizes(store), _SHARE_WITHIN_WINDOW)


def describe(store: Store) -> str | None:
    sql = "SELECT sum(alerts) FROM alert_counts WHERE night = ? AND outcome = 'accepted'"
    linked = _linked_nights(store)
    sizes = {night: n for night in stray_nights(store) if night not in linked and (n := store.scalar(sql, [night]))}
    if not sizes:
        return None
    return (
        f"{sum(sizes.values()):,} stray alert(s), dated {date_of(min(sizes))} or later, are too few to move the window "
        "there. They stay in the pool. If their dates are right, set ingest.stray_alerts = 0 to link them now."
    )


def misled_runs(store: Store, arriving: Mapping[int, int]) -> list[int]:
    """The nights of the latest runs, if only strays took the window there. `arriving` are alerts not yet counted."""
    sizes, linked = _sizes(store) + Counter(arriving), _linked_nights(store)
    misled = [night for night in _strays(store, sizes, 0) if night in linked]
    only_runs = len(misled) == len(linked)
    if only_runs and sizes.total() - sum(sizes[night] for night in misled) < _ALERTS_THAT_OUTWEIGH_A_FIRST_RUN:
        return []
    return misled if misled and misled[-1] == max(linked) else []


def undo_runs(store: Store, misled: list[int], first_night: int, holds_nights: Callable[[str], bool]) -> None:
    """Put the window back, and forget that the files for nights from `first_night` on have been read."""
    store.execute("DELETE FROM runs WHERE night >= ?", [misled[0]])
    store.execute("UPDATE orbits SET state = 'active' WHERE state = 'dormant'")  # The next run judges them again.
    store.execute("DELETE FROM swept_nights WHERE night >= ?", [first_night])
    files = store.execute("SELECT fingerprint, name FROM sources").fetchall()
    store.executemany("DELETE FROM sources WHERE fingerprint = ?", [[key] for key, name in files if holds_nights(name)])


def _linked_nights(store: Store) -> set[int]:
    return {night for (night,) in store.execute("SELECT night FROM runs WHERE status = 'done'")}


def _sizes(store: Store) -> Counter[int]:
    """Of the latest nights. Filtered alerts count, for they too show that a night was observed."""
    sql = (
        "SELECT night, sum(alerts) AS size FROM alert_counts WHERE outcome IN ('accepted', 'filtered') "
        "GROUP BY night HAVING size ORDER BY night DESC LIMIT ?"
    )
    limit = store.get_meta("stray_alerts", DEFAULT_LIMIT)
    return Counter(dict(store.execute(sql, [limit + _USUAL_OF_NIGHTS]).fetchall()))


def _strays(store: Store, sizes: Counter[int], share_within_window: float) -> list[int]:
    limit, window = store.get_meta("stray_alerts", DEFAULT_LIMIT), store.get_meta("window_nights", _USUAL_OF_NIGHTS)
    nights = sorted(sizes)
    strays: set[int] = set()
    later_alerts = 0
    for first in range(len(nights) - 1, 0, -1):
        later_alerts += sizes[nights[first]]
        if later_alerts > limit:
            break
        usual = median_high(sizes[night] for night in nights[:first][-_USUAL_OF_NIGHTS:])
        for reach, share in ((_NEAR_NIGHTS, share_within_window), (max(window - 1, _NEAR_NIGHTS), _SHARE_PAST_WINDOW)):
            if later_alerts <= share * usual:
                strays.update(night for night in nights[first:] if night > nights[first - 1] + reach)
    return sorted(strays)
