"""How much likelier a detection is to be a given object than to be there by chance.

    odds = p(chi^2) / (n sqrt(det C))  x  [w + (1 - w) N(V - V_expected) / f(V)]

p is the density of a residual, n that of unrelated detections on the sky, and C the residual's covariance. A share w
of magnitudes say nothing of their object, and f is the distribution of all magnitudes.
"""

import math

from thor_stream.astro.compiled import Record, kernel

# Real astrometry has a mild tail, so p is a mixture of two normal densities. It puts 3.5% of residuals beyond
# 3 sigma, where a normal one has 1.1%.
_TAIL_SHARE, _TAIL_WIDTH = 0.04, 3.0
_LIGHT_CURVE_MAG = 0.2  # the scatter that rotation and an unknown colour add


@kernel
def log_likelihood(chi2: float, factor: float = 1.0) -> float:
    """Of a two-dimensional residual, per square sigma. A factor saves the caller a logarithm."""
    tail = _TAIL_SHARE / _TAIL_WIDTH**2
    core = (1 - _TAIL_SHARE) * math.exp(-chi2 / 2 * (1 - 1 / _TAIL_WIDTH**2))
    return math.log((core + tail) * factor * (1 / (2 * math.pi))) - chi2 * (1 / (2 * _TAIL_WIDTH**2))


@kernel
def brightness_odds(observation: Record, expected_v_mag: float) -> float:
    difference = observation.v_mag - expected_v_mag
    if math.isnan(difference):
        return 1.0
    variance = observation.mag_sigma**2 + _LIGHT_CURVE_MAG**2
    density = math.exp(-(difference**2) / (2 * variance)) / math.sqrt(2 * math.pi * variance)
    wrong = observation.wrong_mag_share
    return wrong + (1 - wrong) * density / observation.mag_frequency


@kernel
def log_brightness_odds(observation: Record, expected_v_mag: float) -> float:
    return math.log(brightness_odds(observation, expected_v_mag))
