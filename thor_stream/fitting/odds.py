"""How much likelier a detection is to be a given object than to be there by chance."""

import math

from thor_stream.astro.compiled import Record, kernel

# Real astrometry has a mild tail.
_TAIL_SHARE, _TAIL_WIDTH = 0.04, 3.0
_LIGHT_CURVE_MAG = 0.2  # the scatter that rotation and an unknown colour add


@kernel
def log_likelihood(chi2: float) -> float:
    """The density of a two-dimensional residual, per square sigma."""
    tail = _TAIL_SHARE / _TAIL_WIDTH**2
    core = (1 - _TAIL_SHARE) * math.exp(-chi2 / 2 * (1 - 1 / _TAIL_WIDTH**2))
    return math.log((core + tail) / (2 * math.pi)) - chi2 / (2 * _TAIL_WIDTH**2)


@kernel
def log_chance(observation: Record, member: Record) -> float:
    """The number of unrelated detections to expect, per square sigma."""
    return observation.log_density + math.log(member.sigma_east * member.sigma_north)


@kernel
def log_brightness_odds(observation: Record, expected_v_mag: float) -> float:
    difference = observation.v_mag - expected_v_mag
    if math.isnan(difference):
        return 0.0
    variance = observation.mag_sigma**2 + _LIGHT_CURVE_MAG**2
    density = math.exp(-(difference**2) / (2 * variance)) / math.sqrt(2 * math.pi * variance)
    wrong = observation.wrong_mag_share
    return math.log(wrong + (1 - wrong) * density / observation.mag_frequency)
