"""Fits a comet's non-gravitational acceleration together with its state. The kernels' fits hold it fixed.

    a = (A1 radial + A2 transverse + A3 normal) (1 au / r)^2

These are the terms of Marsden, Sekanina and Yeomans (1973), with a law of distance that suits any ice.
"""

import numpy as np

from thor_stream.fitting.linearised import ACCELERATION_SIGMA, covariances, in_sigmas, linearise


def correct_accelerations(observations: np.ndarray, orbits: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Orbits fitted with the planets, after one Gauss-Newton step in all nine unknowns.

    Their variations then include the terms' uncertainty. Each orbit's members follow those of the one before.
    """
    fits, counts = linearise(observations, orbits, members), orbits["count"]
    rows, starts = in_sigmas(members, fits.partials).reshape(-1, 9), 2 * (np.cumsum(counts) - counts)
    gradient = np.add.reduceat(rows * in_sigmas(members, fits.residuals[:, :, None]).reshape(-1, 1), starts)
    gradient[:, 6:] -= orbits["non_gravitational"] / ACCELERATION_SIGMA
    covariance = covariances(rows, starts)
    change, variations = np.einsum("nij,nj->ni", covariance, gradient), orbits["variational"][:, 1:]
    variance, axes = np.linalg.eigh(covariance[:, :6, :6])
    corrected = orbits.copy()
    corrected["variational"][:, 0] += np.einsum("nk,nkj->nj", change[:, :6], variations)
    corrected["variational"][:, 1:] = np.einsum("nk,nik,nij->nkj", np.sqrt(np.maximum(variance, 0)), axes, variations)
    corrected["non_gravitational"] += ACCELERATION_SIGMA * change[:, 6:]
    corrected["non_gravitational_sigma"] = ACCELERATION_SIGMA * np.sqrt(np.einsum("nii->ni", covariance)[:, 6:])
    return corrected
