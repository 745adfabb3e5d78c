"""An orbit's covariance as a variational state: the state, then six independent one-sigma variations of it."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from thor_stream.astro.motion.propagation import propagate_variationals
from thor_stream.columns import COVARIANCE_COLUMNS, NON_GRAVITATIONAL_COLUMNS, STATE_COLUMNS

_ROW, _COLUMN = np.tril_indices(6)
_ROUNDING = 1e-15


def orbit_variationals(orbits: pd.DataFrame) -> np.ndarray:
    """(n, 7, 6). The variations are NaN for an orbit that has no covariance."""
    variationals = np.full((len(orbits), 7, 6), np.nan)
    variationals[:, 0] = orbits[list(STATE_COLUMNS)].to_numpy(float)
    packed = orbits.reindex(columns=list(COVARIANCE_COLUMNS)).to_numpy(float)
    known = np.isfinite(packed).all(axis=1)
    variationals[known, 1:] = _cholesky(packed[known].T).T
    return variationals


def _cholesky(packed: np.ndarray) -> np.ndarray:
    """(21, n) to lower triangles (6, 6, n). A direction that rounding has left no variance gets none."""
    root = np.zeros((6, 6, packed.shape[1]))
    root[_ROW, _COLUMN] = packed
    for k in range(6):
        variance = root[k, k].copy()
        root[k:, k] -= np.einsum("ijn,jn->in", root[k:, :k], root[k, :k])
        root[k:, k] /= np.sqrt(np.where(root[k, k] > _ROUNDING * np.abs(variance), root[k, k], np.inf))
    return root


def non_gravitational_terms(orbits: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each orbit's three terms and their standard errors, as zeros where it has none."""
    both = np.nan_to_num(orbits.reindex(columns=list(NON_GRAVITATIONAL_COLUMNS)).to_numpy(float))
    return both[:, :3], both[:, 3:]


def propagate_orbits(orbits: pd.DataFrame, mjd_tdb: ArrayLike, n_body: bool = True) -> np.ndarray:
    """A table of orbits to (n, m, rows, 6): the state, then variations, which are NaN where there is no covariance.

    If any orbit has non-gravitational terms, three more variations stand for their errors. The table lacks their
    correlation with the state, so both kinds are widened by the root of two, which covers any.
    """
    starts, epochs = orbit_variationals(orbits), orbits["mjd_tdb"].to_numpy(float)
    if np.isnan(starts[:, 1:]).all():
        starts = starts[:, :2]  # one variation is enough to say so
    jets, sigmas = non_gravitational_terms(orbits)
    carried, comets = propagate_variationals(starts, epochs, mjd_tdb, n_body, jets), sigmas.any(axis=1)
    if not comets.any():
        return carried
    times, more = np.asarray(mjd_tdb, dtype=float), np.zeros((*carried.shape[:2], 3, 6))
    own_times = times[comets] if times.ndim == 2 else times
    for term, nudge in enumerate(np.eye(3)):
        nudged = (jets + nudge * sigmas)[comets]
        moved = propagate_variationals(starts[comets, :1], epochs[comets], own_times, n_body, nudged)
        more[comets, :, term] = moved[:, :, 0] - carried[comets, :, 0]
    carried = np.concatenate([carried, more], axis=2)
    carried[comets, :, 1:] *= np.sqrt(2)
    return carried


def packed_covariances(variationals: np.ndarray) -> np.ndarray:
    """(n, 21), in the order of COVARIANCE_COLUMNS."""
    return np.einsum("nki,nkj->nij", variationals[:, 1:], variationals[:, 1:])[:, _ROW, _COLUMN]
