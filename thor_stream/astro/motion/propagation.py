"""Many orbits to many times, with or without the planets."""

import numpy as np
from numpy.typing import ArrayLike

from thor_stream.astro.compiled import kernel
from thor_stream.astro.constants import GM_SUN, LIGHT_SPEED
from thor_stream.astro.motion.kepler import kepler_variational
from thor_stream.astro.motion.nbody import SCRATCH_SHAPE, n_body_variationals
from thor_stream.astro.motion.planets import Planets, planets_over
from thor_stream.astro.vectors import Vector, dot, minus, norm, step, vector


@kernel
def carry(
    planets: Planets,
    n_body: bool,
    start: np.ndarray,
    epoch: float,
    times: np.ndarray,
    variationals: np.ndarray,
    scratch: np.ndarray,
    jets: Vector = (0.0, 0.0, 0.0),
) -> None:
    """Carry a variational state (see `kepler`) to each of the ascending times. `jets` act only with the planets."""
    if n_body:
        n_body_variationals(planets, (jets[0], jets[1], jets[2]), start, epoch, times, variationals, scratch)
    else:
        for k in range(len(times)):
            kepler_variational(start, times[k] - epoch, variationals[k])


@kernel
def sight_line(position: Vector, velocity: Vector, observer: Vector, days: float) -> Vector:
    """From an observer to where the object was when the light left it, a fraction of a day after its given state."""
    r2 = dot(position, position)
    half_pull = -GM_SUN / (2 * r2 * np.sqrt(r2))
    now = minus(position, observer)
    line = step(now, days, velocity)
    for _ in range(2):
        emitted = days - norm(line) * (1 / LIGHT_SPEED)
        line = step(step(now, emitted, velocity), half_pull * emitted * emitted, position)
    return line


@kernel
def _carry_each(
    planets: Planets,
    n_body: bool,
    starts: np.ndarray,
    jets: np.ndarray,
    epochs: np.ndarray,
    times: np.ndarray,
    ends: np.ndarray,
    scratch: np.ndarray,
) -> None:
    for orbit in range(len(starts)):
        own_times, own_jets = times[orbit % len(times)], vector(jets[orbit % len(jets)], 0)
        carry(planets, n_body, starts[orbit], epochs[orbit], own_times, ends[orbit], scratch, own_jets)


def propagate_variationals(
    starts: ArrayLike, epochs_tdb: ArrayLike, mjd_tdb: ArrayLike, n_body: bool = True, jets: ArrayLike = (0, 0, 0)
) -> np.ndarray:
    """Variational states (n, rows, 6) to (n, m, rows, 6). Times, in any order, are (m,) for all or (n, 1) for each.

    Ascending times may also be (n, m). `jets` are the non-gravitational terms, (3,) for all or (n, 3).
    """
    variationals = np.array(starts, dtype=float, order="C")
    epochs = np.array(np.broadcast_to(epochs_tdb, len(variationals)), dtype=float)
    times = np.atleast_2d(np.asarray(mjd_tdb, dtype=float))
    ends = np.full((len(variationals), times.shape[1], *variationals.shape[1:]), np.nan)
    if ends.size == 0:
        return ends
    order = np.argsort(times[0], kind="stable")
    ascending = np.ascontiguousarray(times[:, order])
    planets = planets_over(epochs, times) if n_body else planets_over()
    terms = np.array(jets, dtype=float, order="C", ndmin=2)
    _carry_each(planets, bool(n_body), variationals, terms, epochs, ascending, ends, np.empty(SCRATCH_SHAPE))
    return ends if np.all(np.diff(order) == 1) else ends[:, np.argsort(order)]


def propagate(states: ArrayLike, epochs_tdb: ArrayLike, mjd_tdb: ArrayLike, n_body: bool = True) -> np.ndarray:
    """States (n, 6) to (n, m, 6). The times, in any order, are (m,) for all or (n, 1) for each."""
    return propagate_variationals(np.reshape(states, (-1, 1, 6)), epochs_tdb, mjd_tdb, n_body)[:, :, 0]
