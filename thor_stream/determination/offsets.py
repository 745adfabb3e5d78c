"""How far observations lie from an orbit's prediction, and how far they may."""

from typing import NamedTuple

import numpy as np

from thor_stream.astro.constants import LIGHT_SPEED
from thor_stream.astro.ephemeris import sight_lines
from thor_stream.astro.observers import earth_states
from thor_stream.astro.photometry import v_minus_h

_CURVATURE = 0.001  # an uncertain orbit's ellipse is a little bent: this share of its length is added to its width


class Offsets(NamedTuple):
    """A row for each observation, with components towards east and north, in radians."""

    residuals: np.ndarray  # (n, 2): observed minus computed
    partials: np.ndarray  # (n, 2, k): what each of the orbit's one-sigma variations moves the prediction by
    noise: np.ndarray  # (n, 2, 2): the observation's own covariance
    rates: np.ndarray  # (n, 2), a day
    dimming: np.ndarray  # V - H

    def at(self, rows: np.ndarray) -> "Offsets":
        return Offsets(*(field[rows] for field in self))

    @property
    def covariance(self) -> np.ndarray:
        return self.noise + self.partials @ self.partials.transpose(0, 2, 1)

    @property
    def chi2(self) -> np.ndarray:
        """r' (J J' + R)^-1 r. Infinite where the orbit could not be followed."""
        (ee, en), (_, nn), (east, north) = *self.covariance.transpose(1, 2, 0), self.residuals.T
        chi2 = (nn * east**2 - 2 * en * east * north + ee * north**2) / (ee * nn - en**2)
        return np.where(np.isfinite(chi2), chi2, np.inf)

    @property
    def sigma(self) -> np.ndarray:
        """About the semi-major axis of the prediction's ellipse."""
        return np.sqrt(np.sum(self.partials**2, axis=(1, 2)))


def offsets(variationals: np.ndarray, observations: np.ndarray, extra_variance: np.ndarray | float = 0.0) -> Offsets:
    """From each observation's own variational state, at its time. Variations that are NaN count as none."""
    states, variations = variationals[:, 0], np.nan_to_num(variationals[:, 1:, :3])
    lines = sight_lines(states, np.pad(observations["observer"], ((0, 0), (0, 3))))
    distance, seen = np.linalg.norm(lines, axis=1), observations["direction"]
    towards = lines / distance[:, None]
    axes = np.stack([observations["east"], np.cross(seen, observations["east"])], axis=1)
    across = -np.einsum("naj,nj->na", axes, towards)
    sine = np.linalg.norm(across, axis=1)
    residuals = across * (np.arctan2(sine, np.einsum("nj,nj->n", towards, seen)) / np.maximum(sine, 1e-30))[:, None]

    # A variation along the sight line moves nothing on the sky, but for its light time.
    along = np.einsum("nkj,nj->nk", variations, towards)[:, :, None]
    moved = variations - along * (towards + states[:, 3:] / LIGHT_SPEED)[:, None]
    partials = np.einsum("naj,nkj->nak", axes, moved) / distance[:, None, None]
    times, which = np.unique(observations["mjd_tdb"].round(1), return_inverse=True)
    rates = np.einsum("naj,nj->na", axes, states[:, 3:] - earth_states(times)[which, 3:]) / distance[:, None]

    # As fitting.error_model has it: a wrong time, or a trail, moves an object along its track.
    slip = observations["sigma_days"] ** 2 + observations["sigma_trail"] ** 2 / (np.sum(rates**2, axis=1) + 1e-30)
    noise = slip[:, None, None] * rates[:, :, None] * rates[:, None]
    floor = extra_variance + _CURVATURE**2 * np.sum(partials**2, axis=(1, 2))
    noise[:, 0, 0] += observations["sigma_east"].astype(float) ** 2 + floor
    noise[:, 1, 1] += observations["sigma_north"].astype(float) ** 2 + floor
    return Offsets(residuals, partials, noise, rates, v_minus_h(observations["observer"] + lines, lines))
