"""The work budget of one task: a token bucket, whose unit is a *step* of about 20 ns.

Each start of a search adds its allowance, each secure orbit adds a reward, and all work is taken off. While the
balance is negative the price of work rises, as (1 + debt / D)^4, where D is a tenth of all the allowances. The price
multiplies the odds that a hypothesis needs, so the work that is left out is that with the least expected yield.
"""

import numpy as np

from thor_stream.astro.compiled import Record, kernel

# What work costs, as timed on rubin-window.
STEPS_PER_ENTRY, STEPS_PER_LOOK, STEPS_PER_PARTNER, STEPS_PER_TRIAL, STEPS_PER_FIT = 0.2, 8, 8, 15, 2000
STEPS_PER_ORBIT = 1e6  # 20 ms: what a user would gladly wait for one more object
_DEBT_SHARE = 0.1  # of all that the starts will earn
_DEPTH = 2e7  # of the bucket, so that a rich start does not pay for a barren end

_DONE = ("pair_looks", "pair_entries", "pair_partners", "pairs", "pair_trials", "pair_fits", "pair_meetings")
_DONE_BY_THOR = ("test_orbits", "hough_steps", "clusters")
_LEFT_OUT = ("skipped_pairs", "skipped_weak_leads", "skipped_long_gaps", "skipped_swamped")
_CUT_SHORT = ("set_aside_pairs", "set_aside_anchors")
COUNTS = (*_DONE, *_DONE_BY_THOR, *_LEFT_OUT, *_CUT_SHORT)

WORK = np.dtype([("balance", "f8"), ("allowance", "f8"), ("per_debt", "f8"), *((name, "i8") for name in COUNTS)])


def free_steps(pool_size: int) -> float:
    """A further allowance for each start. It comes to 0.6 s at most, and lets a small input be searched in full."""
    return 20_000 / (1 + (pool_size / 3000) ** 2)


def new_work(allowance: float, starts: int) -> np.ndarray:
    """One record. A quarter of what the starts will earn is given in advance, so that the first are not starved."""
    work = np.zeros(1, WORK)
    refill(work, allowance, starts)
    return work


def refill(work: np.ndarray, allowance: float, starts: int) -> None:
    work["allowance"], work["balance"] = 0.75 * allowance, 0.25 * allowance * starts
    work["per_debt"] = 1 / (_DEBT_SHARE * allowance * starts + STEPS_PER_FIT)


def counts_of(work: np.ndarray) -> dict[str, int]:
    return {name: int(work[name][0]) for name in COUNTS}


@kernel
def earn(work: Record, steps: float) -> None:
    work.balance = min(work.balance + steps, max(work.balance, _DEPTH))


@kernel
def price_of(work: Record) -> float:
    return (1 + max(-work.balance, 0.0) * work.per_debt) ** 4
