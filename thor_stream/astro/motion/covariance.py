"""An orbit's covariance as a variational state: the state, then six independent one-sigma variations of it."""

import numpy as np
import pandas as pd

from thor_stream.columns import COVARIANCE_COLUMNS, STATE_COLUMNS

_ROW, _COLUMN = np.tril_indices(6)


def orbit_variationals(orbits: pd.DataFrame) -> np.ndarray:
    """(n, 7, 6). The variations are NaN for an orbit that has no covariance."""
    variationals = np.full((len(orbits), 7, 6), np.nan)
    variationals[:, 0] = orbits[list(STATE_COLUMNS)].to_numpy(float)
    packed = orbits.reindex(columns=list(COVARIANCE_COLUMNS)).to_numpy(float)
    known = np.isfinite(packed).all(axis=1)
    covariance = np.empty((known.sum(), 6, 6))
    covariance[:, _ROW, _COLUMN] = covariance[:, _COLUMN, _ROW] = packed[known]
    # Positions and velocities differ by many orders of magnitude, so decompose the correlations.
    sigma = np.sqrt(np.maximum(np.einsum("nii->ni", covariance), 1e-60))
    variance, axes = np.linalg.eigh(covariance / sigma[:, :, None] / sigma[:, None, :])
    variationals[known, 1:] = np.swapaxes(axes * np.sqrt(np.maximum(variance, 0))[:, None, :], 1, 2) * sigma[:, None, :]
    return variationals


def packed_covariances(variationals: np.ndarray) -> np.ndarray:
    """(n, 21), in the order of COVARIANCE_COLUMNS."""
    return np.einsum("nki,nkj->nij", variationals[:, 1:], variationals[:, 1:])[:, _ROW, _COLUMN]
