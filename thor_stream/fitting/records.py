"""The rows that compiled fits read and write."""

from typing import NamedTuple

import numpy as np

from thor_stream.astro.motion.nbody import SCRATCH_SHAPE
from thor_stream.astro.motion.planets import Planets
from thor_stream.astro.population import Population, population

OBSERVATION = np.dtype(
    [
        ("mjd_tdb", "f8"),
        ("direction", "f8", 3),  # in the Sun's frame: see astro.frames.seen_from_moving_frame
        ("observer", "f8", 3),
        ("east", "f8", 3),  # towards greater right ascension
        ("sigma_east", "f4"),
        ("sigma_north", "f4"),
        ("sigma_days", "f4"),  # of its time, which is an error along the track: see error_model
        ("sigma_trail", "f4"),  # a further error along the track, in radians
        ("log_density", "f4"),  # unlinked detections per steradian around it, in its exposure
        ("v_mag", "f4"),  # NaN when unknown
        ("mag_sigma", "f4"),
        ("mag_frequency", "f4"),  # the share of all detections, per magnitude, that are about this bright
        ("wrong_mag_share", "f4"),  # of magnitudes like this one, those that say nothing about their object
        ("night", "i4"),
        ("site", "i4"),
    ],
    align=True,
)

MEMBER = np.dtype(
    [
        ("row", "i4"),  # of the observations
        ("residual_east", "f4"),  # observed minus computed, in sigmas
        ("residual_north", "f4"),  # less the part that goes with the eastward one
        ("sigma_east", "f4"),  # these three are the Cholesky factor of its error in this fit
        ("shear", "f4"),
        ("sigma_north", "f4"),
        ("surprise", "f4"),  # chi-square against the orbit that the other members give
        ("log_odds", "f4"),  # that it is this object and not chance, judged likewise
        ("h_mag", "f4"),
    ],
    align=True,
)

ORBIT = np.dtype(
    [
        ("epoch", "f8"),
        ("variational", "f8", (7, 6)),  # see astro.motion.covariance
        ("non_gravitational", "f8", 3),  # see astro.motion.nbody; the kernels' fits hold it fixed
        ("non_gravitational_sigma", "f4", 3),
        ("extra_variance", "f4"),  # the object's own scatter, in square radians
        ("least_sigma_days", "f4"),  # of its observations' times, while their clocks are in doubt
        ("chi2", "f8"),
        ("prior_chi2", "f8"),
        ("log_volume", "f8"),  # of the region that the fit allows, in the fit's own parameters
        ("distance", "f8"),  # from the observer, at the epoch
        ("nearest", "f8"),  # the least distance of any member
        ("h_mag", "f8"),
        ("log_evidence", "f8"),
        ("significance", "f8"),
        ("count", "i4"),  # of members
        ("n_body", "?"),
        ("secure", "?"),  # no better linkage of its detections need be sought
        ("seeded_by", "i1"),
    ],
    align=True,
)

_ALGEBRA = np.dtype(
    [
        ("normal", "f8", (6, 6)),
        ("gradient", "f8", 6),
        ("inverse_root", "f8", (6, 6)),
        ("step", "f8", 6),
        ("partials", "f8", 6),
        ("start", "f8", (7, 6)),
        ("settled_chi2", "f8"),  # the orbit's, for as long as another fit would change nothing; else NaN
    ]
)

# What the odds of a member are made of.
_TERMS = np.dtype(
    [
        ("redundancy", "f8"),  # det(I - H), where H is its block of the hat matrix
        ("log_position_odds", "f8"),  # these two are for the orbit as fitted
        ("log_brightness_odds", "f8"),
    ]
)
_MOST_SLICES = 256  # of a night: they hold a flyby at 40,000 km to an arcsecond


class FitLimits(NamedTuple):
    min_detections: int
    min_nights: int
    max_iterations: int
    max_reduced_chi2: float
    max_gauss_reduced_chi2: float
    outlier_chi2: float
    max_contamination: float
    n_body_arc_days: float
    n_body_distance_au: float
    min_log_odds: float
    min_significance: float


class Fitter(NamedTuple):
    """One thread's workspace: the observations, the members of the orbit in hand in time order, and scratch space."""

    observations: np.ndarray
    planets: Planets
    population: Population
    limits: FitLimits
    members: np.ndarray
    partials: np.ndarray
    terms: np.ndarray
    times: np.ndarray
    variationals: np.ndarray  # at the members' times after a fit, and on each night after a prediction
    slice_times: np.ndarray  # within one night
    slice_variationals: np.ndarray
    integrator: np.ndarray
    algebra: np.ndarray


def new_fitter(observations: np.ndarray, planets: Planets, limits: FitLimits, capacity: int) -> Fitter:
    return Fitter(
        observations,
        planets,
        population(),
        limits,
        np.empty(capacity, MEMBER),
        np.empty((capacity, 2, 6)),
        np.empty(capacity, _TERMS),
        np.empty(capacity),
        np.empty((capacity, 7, 6)),
        np.empty(_MOST_SLICES),
        np.empty((_MOST_SLICES, 7, 6)),
        np.empty(SCRATCH_SHAPE),
        np.zeros(2, _ALGEBRA),  # the second is for the orbit less one night
    )
