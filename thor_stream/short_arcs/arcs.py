"""Detections, grouped into arcs and put in the form that ranging needs."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.bands import v_minus_band
from thor_stream.astro.constants import ARCSEC, DAY_S
from thor_stream.astro.frames import directions, east_axes, normalized, seen_from_moving_frame
from thor_stream.astro.observers import observers_of
from thor_stream.astro.site_errors import USUAL_TIMING_SECONDS, SiteErrors
from thor_stream.astro.sites import night_of

POSITION = np.dtype(
    [
        ("mjd_tdb", "f8"),
        ("observer", "f8", 3),
        ("direction", "f8", 3),
        # Unit vectors along and across the track, over the errors in radians, times the root of the weight.
        ("along", "f8", 3),
        ("across", "f8", 3),
    ],
    align=True,
)
ARC = np.dtype(
    [
        ("first", "i8"),
        ("count", "i8"),
        ("v_mag", "f8"),  # near the middle position
        ("nearest_au", "f8"),  # of the distances to try
        ("error_freedom", "f8"),  # nu: the errors' common scale is known as if from this many residuals
        ("freedom", "f8"),  # m: twice the positions' weights, less the attributable's four numbers
        ("log_scale", "f8"),  # the likelihood's factors that do not depend on the orbit
    ],
    align=True,
)

ASSUMED_V_MAG = 20.5  # stands in for a missing magnitude, where the positions alone are to speak
# Until a site's errors are learned. Stated ones are a little too small (docs/errors.md), and our default of 0.2 arcsec
# stands for anything from Pan-STARRS's 0.1 to a Schmidt's 0.7.
_STATED_SCALE, _STATED_FLOOR_ARCSEC, _STATED_FREEDOM = 1.1, 0.015, 10.0
_ASSUMED_SCALE, _ASSUMED_FREEDOM = 1.5, 4.0
_FAINTEST_H, _NEAREST_AU = 36.0, 2e-6  # 20 cm across; and a low satellite's height
_TRAIL_SHARE = 0.2
# One site's positions of a night share their errors, and count as this many at most (Veres et al. 2017).
_INDEPENDENT_IN_A_NIGHT = 4
_SAME_BRIGHTNESS_DAYS = 0.1


class Arcs(NamedTuple):
    arcs: np.ndarray  # ARC
    positions: np.ndarray  # POSITION, by arc and then by time
    rows: np.ndarray  # of the detections, for each position
    weights: np.ndarray  # for each position
    has_magnitude: np.ndarray  # for each arc

    @property
    def owners(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.arcs)), self.arcs["count"])

    @property
    def epochs_tdb(self) -> np.ndarray:
        """Of the middle positions, along whose sight lines the distance is reckoned."""
        return self.positions["mjd_tdb"][self.arcs["first"] + self.arcs["count"] // 2]

    def pick(self, which: np.ndarray) -> "Arcs":
        """Some arcs, by their numbers."""
        arcs = self.arcs[which]
        firsts = np.cumsum(arcs["count"]) - arcs["count"]
        places = np.repeat(arcs["first"] - firsts, arcs["count"]) + np.arange(arcs["count"].sum())
        arcs["first"] = firsts
        return Arcs(arcs, self.positions[places], self.rows[places], self.weights[places], self.has_magnitude[which])


def v_magnitudes(detections: pd.DataFrame) -> np.ndarray:
    return detections["mag"].to_numpy(float) + v_minus_band(detections["band"])


def to_arcs(
    detections: pd.DataFrame, owners: np.ndarray, rows: np.ndarray, site_errors: Iterable[SiteErrors] = ()
) -> Arcs:
    """Row `rows[k]` belongs to arc `owners[k]`. Arcs are numbered from 0, and each has two times or more."""
    order = np.lexsort((detections["mjd_utc"].to_numpy(float)[rows], owners))
    owners, rows = owners[order], rows[order]
    table = detections.iloc[rows]
    sites, codes = pd.factorize(table["observatory"])
    arcs, positions = np.zeros(owners.max(initial=-1) + 1, ARC), np.zeros(len(rows), POSITION)
    arcs["count"] = np.bincount(owners, minlength=len(arcs))
    arcs["first"] = np.cumsum(arcs["count"]) - arcs["count"]

    observers = observers_of(table)
    positions["mjd_tdb"], positions["observer"] = observers.mjd_tdb, observers.states[:, :3]
    seen = directions(table["ra_deg"].to_numpy(float), table["dec_deg"].to_numpy(float))
    positions["direction"] = seen_from_moving_frame(seen, observers.sun_velocity)
    nights = night_of(table["mjd_utc"].to_numpy(float), table["observatory"].to_numpy())
    sittings = pd.factorize(((owners * len(codes) + sites) << 20) + nights % 2**20)[0]
    weights = np.minimum(_INDEPENDENT_IN_A_NIGHT / np.bincount(sittings)[sittings], 1.0)

    sigmas, timing_days, is_known = _errors(table, sites, list(codes), site_errors)
    log_area = _set_axes(positions, table, owners, sigmas, timing_days, weights)
    arcs["error_freedom"] = np.where(np.bincount(owners, ~is_known, len(arcs)) > 0, _ASSUMED_FREEDOM, _STATED_FREEDOM)
    arcs["freedom"] = 2 * np.bincount(owners, weights, len(arcs)) - 4
    arcs["log_scale"] = _log_student_scale(arcs) - np.bincount(owners, weights * log_area, len(arcs))
    v_mag = _middle_magnitudes(arcs, owners, positions["mjd_tdb"], v_magnitudes(table))
    arcs["v_mag"] = np.nan_to_num(v_mag, nan=ASSUMED_V_MAG)
    arcs["nearest_au"] = np.maximum(10 ** ((arcs["v_mag"] - _FAINTEST_H) / 5), _NEAREST_AU)
    return Arcs(arcs, positions, rows, weights, np.isfinite(v_mag))


def _errors(
    table: pd.DataFrame, sites: np.ndarray, codes: list[str], site_errors: Iterable[SiteErrors]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The errors east and north in radians, the error of the time, and whether they are more than a guess."""
    assumed = table["sigma_assumed"].to_numpy(bool) if "sigma_assumed" in table else np.zeros(len(table), bool)
    scale, floor = np.where(assumed, _ASSUMED_SCALE, _STATED_SCALE), np.full(len(table), _STATED_FLOOR_ARCSEC)
    timing, is_known = np.full(len(table), USUAL_TIMING_SECONDS), ~assumed
    for site in site_errors:
        if site.observatory in codes:
            own = (sites == codes.index(site.observatory)) & (assumed == site.sigma_assumed)
            scale[own], floor[own], timing[own], is_known[own] = *site.model, True
    stated = table[["sigma_ra_arcsec", "sigma_dec_arcsec"]].to_numpy(float).T
    return np.hypot(scale * stated, floor) * ARCSEC, timing / DAY_S, is_known


def _set_axes(
    positions: np.ndarray,
    table: pd.DataFrame,
    owners: np.ndarray,
    sigmas: np.ndarray,
    timing_days: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Returns the logarithm of the product of each position's two errors."""
    sky, times, here = positions["direction"], positions["mjd_tdb"], np.arange(len(owners))
    before = np.where(np.diff(owners, prepend=-1) == 0, here - 1, here)
    after = np.where(np.diff(owners, append=-1) == 0, here + 1, here)
    # Two sites at nearly one time differ by parallax, not by motion.
    motion = (sky[after] - sky[before]) / np.maximum(times[after] - times[before], 60 / DAY_S)[:, None]
    east = east_axes(table["ra_deg"].to_numpy(float))
    east = normalized(east - sky * np.einsum("ni,ni->n", east, sky)[:, None])
    north = np.cross(sky, east)
    x, y = np.einsum("ni,ni->n", motion, east) + 1e-30, np.einsum("ni,ni->n", motion, north)
    rate = np.hypot(x, y)
    cos, sin = x / rate, y / rate
    trail = np.nan_to_num(table["trail_arcsec"].to_numpy(float)) * ARCSEC if "trail_arcsec" in table else 0.0
    slip = np.hypot(rate * timing_days, _TRAIL_SHARE * trail)
    along, across = (
        np.hypot(np.hypot(cos * sigmas[0], sin * sigmas[1]), slip),
        np.hypot(sin * sigmas[0], cos * sigmas[1]),
    )
    positions["along"] = (cos[:, None] * east + sin[:, None] * north) * (np.sqrt(weights) / along)[:, None]
    positions["across"] = (cos[:, None] * north - sin[:, None] * east) * (np.sqrt(weights) / across)[:, None]
    return np.log(along * across)


def _log_student_scale(arcs: np.ndarray) -> np.ndarray:
    from scipy.special import gammaln

    nu, m = arcs["error_freedom"], arcs["freedom"]
    return gammaln((nu + m) / 2) - gammaln(nu / 2) - m / 2 * np.log(np.pi * nu)


def _middle_magnitudes(arcs: np.ndarray, owners: np.ndarray, times: np.ndarray, v_mags: np.ndarray) -> np.ndarray:
    """A close object's brightness changes within a night, so magnitudes far from the middle count for little."""
    gaps = times - times[arcs["first"] + arcs["count"] // 2][owners]
    weights = np.isfinite(v_mags) / (1 + (gaps / _SAME_BRIGHTNESS_DAYS) ** 2)
    with np.errstate(invalid="ignore"):
        return np.bincount(owners, weights * np.nan_to_num(v_mags), len(arcs)) / np.bincount(owners, weights, len(arcs))
