"""A tracklet's odds of being one object, against chance, in each of 12 layers of distance.

In a layer the objects' velocities are a mixture of a cold and a hot population about the circular orbit. Each has the
density 2 w^2 / (pi (w + d^2)^3) at an offset d across the sight line, which is Student's with four degrees of freedom.
The odds are that density, times the layer's share of the pool, over the density of unrelated detections.
"""

import math
from itertools import pairwise

import numpy as np

from thor_stream.astro.compiled import Record, kernel
from thor_stream.astro.constants import GM_SUN
from thor_stream.astro.vectors import cross, dot, step
from thor_stream.linking.search.tracklets.ranging import Anchor, Sighting, start

# Layers are an octave of distance apart, but for the farthest: out there little depends on it.
_EDGES_PER_AU = np.array([0.004, 0.02, 0.08, *np.geomspace(0.25, 128, 10)])
_GAMMAS = np.array([(far + near) / 2 for far, near in pairwise(_EDGES_PER_AU)])
_GAMMA_SIGMAS = np.diff(_EDGES_PER_AU) / math.sqrt(12)
_DISTANCES = 1 / _GAMMAS
LAYERS, FIRST_NEAR = len(_GAMMAS), int(np.searchsorted(_GAMMAS, 1.4))
LEAST_GAMMA = float(_GAMMAS[0] / 2)

# The shares of unlinked detections, as in rubin-window and ztf-window. They only decide where effort goes.
_BELT_SHARE, _BELT_AU, _BELT_LOG_WIDTH = 0.04, 2.5, 0.3
_COLD_SHARE = _HOT_SHARE = 0.002  # of each layer
_NEAR_AU = 0.05  # nearer layers hold fewer objects
# In units of the circular speed: the main belt's eccentricities, and the near-Earth objects' encounter speeds.
_COLD_SPEED, _HOT_SPEED = 0.15, 0.6
_COLD_SIGMA, _HOT_SIGMA = 0.12, 0.3  # along the sight line
# That speed has a long tail, and is all that an impactor has. A likely tracklet can afford to look further out in it.
_ODDS_TO_WIDEN, MOST_WIDENING = 0.005, 4.0  # its variance

# A row of numbers for each quantity, so that loops over the layers use vector instructions.
LAYERING = np.dtype(
    [(name, "f8", LAYERS) for name in ("circular2", "east", "north", "out", "cold_share", "hot_share", "odds")]
)


@kernel
def lay_out_layers(anchor: Anchor, farthest_au: float, layers: Record) -> None:
    """What depends on the anchor alone. `farthest_au` is from the Sun."""
    pole = (0.0, anchor.north[2], anchor.out[2])
    for k in range(LAYERS):
        position = step(anchor.from_sun, _DISTANCES[k], (0.0, 0.0, 1.0))
        r, ahead = math.sqrt(dot(position, position)), cross(pole, position)
        layers.circular2[k] = GM_SUN / r
        speed = math.sqrt(GM_SUN / (r * (dot(ahead, ahead) + 1e-30)))
        layers.east[k], layers.north[k], layers.out[k] = speed * ahead[0], speed * ahead[1], speed * ahead[2]
        off_belt = 1 + ((r - _BELT_AU) / (r + _BELT_AU) * (1 / _BELT_LOG_WIDTH)) ** 2
        share = _DISTANCES[k] / (_DISTANCES[k] + _NEAR_AU) if r < farthest_au else 0.0
        layers.cold_share[k] = share * (_COLD_SHARE + _BELT_SHARE / (off_belt * off_belt) ** 2)
        layers.hot_share[k] = share * _HOT_SHARE


@kernel
def weigh_layers(end: Sighting, variance: float, layers: Record) -> float:
    """Set each layer's odds for a pair, at one stranger per steradian, and return their sum."""
    per_day2, apart2 = 1 / end.days**2, end.x**2 + end.y**2
    for k in range(LAYERS):
        distance = _DISTANCES[k]
        east = distance * end.x + end.observer[0] - layers.east[k] * end.days
        north = distance * end.y + end.observer[1] - layers.north[k] * end.days
        offset2 = (east * east + north * north) * per_day2
        # Neither the distance within the layer nor the rate is known exactly.
        blur = (apart2 * (_GAMMA_SIGMAS[k] * distance) ** 2 + variance) * distance * distance * per_day2
        cold, hot = 2 * (_COLD_SPEED**2 * layers.circular2[k] + blur), _HOT_SPEED**2 * layers.circular2[k] + blur
        density = layers.cold_share[k] * cold * cold / ((cold + offset2) ** 2 * (cold + offset2))
        density += layers.hot_share[k] * hot * hot / ((hot + offset2) ** 2 * (hot + offset2))
        layers.odds[k] = 2 / math.pi * density * distance * distance * per_day2
    return sum_of_layers(layers, 0)


@kernel
def sum_of_layers(layers: Record, first: int) -> float:
    total = 0.0
    for k in range(first, LAYERS):
        total += layers.odds[k]
    return total


@kernel
def start_in_layer(
    record: Record, anchor: Anchor, end: Sighting, variance: float, layers: Record, k: int, least_widening: float
) -> None:
    widening = min(max(layers.odds[k] / _ODDS_TO_WIDEN, least_widening), MOST_WIDENING)
    cold, hot = layers.cold_share[k], layers.hot_share[k]
    speed_variance = layers.circular2[k] * (cold * _COLD_SIGMA**2 + hot * _HOT_SIGMA**2 * widening) / (cold + hot)
    start(record, anchor, end, variance, (_GAMMAS[k], _GAMMA_SIGMAS[k], layers.out[k], math.sqrt(speed_variance)))
    record.layer, record.odds = k, layers.odds[k]
