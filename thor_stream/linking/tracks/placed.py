"""The matcher outside a nightly run: for orbits that are placed on the sky once, and then meet many small batches."""

import numpy as np

from thor_stream.astro.compiled import kernel
from thor_stream.astro.constants import EARTH_RADIUS, GM_SUN, LIGHT_SPEED
from thor_stream.astro.frames import normalized
from thor_stream.astro.vectors import Vector, dot, minus, vector
from thor_stream.fitting.records import OBSERVATION, Fitter
from thor_stream.linking.sky_index import SkyIndex, box_around, count_runs, index_sky, run_in_box
from thor_stream.linking.tracks.growth import Grower, StageInputs, new_workspace
from thor_stream.linking.tracks.matching import GM_EARTH, find_matches

PAIR = np.dtype([("orbit", "i8"), ("row", "i8"), ("log_odds", "f8")])


def index_sight_lines(
    mjd_tdb: np.ndarray, observer: np.ndarray, direction: np.ndarray, night: np.ndarray | int, sigma: float
) -> tuple[np.ndarray, SkyIndex]:
    """Bare sight lines as observations, all with one error in radians, and their index."""
    observations = np.zeros(len(mjd_tdb), OBSERVATION)
    observations["mjd_tdb"], observations["observer"], observations["night"] = mjd_tdb, observer, night
    observations["direction"], observations["east"] = direction, normalized(np.cross([1e-9, 1e-9, 1.0], direction))
    observations["sigma_east"], observations["sigma_north"], observations["v_mag"] = sigma, sigma, np.nan
    return observations, index_sky(observations, np.arange(len(observations)))


def cones(states: np.ndarray, earth: np.ndarray, days: float) -> np.ndarray:
    """(n, 4): each object's geocentric direction, and the angle within which any site sees it for `days` either way."""
    (distance, speed), (r, own_speed) = (
        np.linalg.norm(each.reshape(-1, 2, 3), axis=2).T for each in (states - earth, states)
    )
    acceleration = GM_SUN / r**2 + GM_SUN + GM_EARTH / distance**2
    travel = speed * days + acceleration * days**2 / 2 + own_speed * distance / LIGHT_SPEED + EARTH_RADIUS
    reach = np.where(travel < distance, np.arcsin(np.minimum(travel / distance, 1)), np.pi)
    return np.column_stack([(states - earth)[:, :3] / distance[:, None], reach])


@kernel
def _mark_near(
    index: SkyIndex, middle: Vector, spread: float, cones: np.ndarray, slack: float, near: np.ndarray
) -> None:
    for k in range(len(cones)):
        centre, reach = vector(cones[k], 0), cones[k, 3] + slack
        if dot(minus(centre, middle), minus(centre, middle)) <= (spread + reach) ** 2:
            box = box_around(centre, reach, reach)
            for night in range(len(index.nights)):
                for run in range(count_runs(box)):
                    start, stop = run_in_box(index, night, box, run)
                    near[k] |= stop > start


def near_any(index: SkyIndex, cones: np.ndarray, slack: float) -> np.ndarray:
    """The places of the cones that, widened by an angle, may hold an indexed detection."""
    directions, near = index.entries["direction"].astype(float), np.zeros(len(cones), bool)
    middle = directions.mean(axis=0)
    _mark_near(index, tuple(middle), np.linalg.norm(directions - middle, axis=1).max(), cones, float(slack), near)
    return np.flatnonzero(near)


@kernel
def _list_matches(fitter: Fitter, grower: Grower, orbits: np.ndarray, pairs: np.ndarray) -> int:
    """Returns their number, even if there is not room for all."""
    count = 0
    for k in range(len(orbits)):
        for match in grower.matches[: find_matches(fitter, orbits[k], grower.sky, grower.attribute, grower.matches)]:
            if count < len(pairs):
                pairs[count].orbit, pairs[count].row, pairs[count].log_odds = k, match.row, match.log_odds
            count += 1
    return count


def all_matches(inputs: StageInputs, orbits: np.ndarray) -> np.ndarray:
    """Records of PAIR: each orbit's place, with every row that passes the gate of attribution, once."""
    (fitter, grower, _), pairs = new_workspace(inputs), np.empty(len(orbits) + len(inputs.sky.entries), PAIR)
    while (count := _list_matches(fitter, grower, orbits, pairs)) > len(pairs):
        pairs = np.empty(count, PAIR)
    keys = pairs["orbit"][:count] * len(inputs.observations) + pairs["row"][:count]
    return pairs[np.unique(keys, return_index=True)[1]]  # a row on the edge of two slices matches in both
