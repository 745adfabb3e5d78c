"""From arcs to rows of leads. Every arc is ranged quickly, and in full only where that could change its row."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from thor_stream.astro.constants import ARCSEC
from thor_stream.astro.frames import east_axes
from thor_stream.astro.population import NEAR_EARTH
from thor_stream.astro.site_errors import SiteErrors
from thor_stream.astro.sites import night_of
from thor_stream.astro.time import to_utc
from thor_stream.columns import STATE_COLUMNS
from thor_stream.fitting.members import SAME_EXPOSURE_DAYS
from thor_stream.linking.crowding import number_exposures
from thor_stream.linking.parallel import Threads
from thor_stream.short_arcs.arcs import Arcs, to_arcs
from thor_stream.short_arcs.grid import AIMED, BOUND, CLOSE, GROUPS, H_MAG, LOG_DISTANCE, SATELLITE
from thor_stream.short_arcs.posterior import impact_of, range_arcs, sample
from thor_stream.short_arcs.settings import LeadSettings

CHANCES = ("p_real", "p_near_earth", "p_impact", "impact_mjd_utc", "sigma_impact_days", "p_artificial")
COLUMNS = (
    *("n_obs", "n_nights", *CHANCES, "possible_artificial", "first_mjd_utc", "last_mjd_utc", "observatory"),
    *("ra_deg", "dec_deg", "rate_deg_day", "position_angle_deg", "v_mag", "distance_au", "h_mag", "rms_arcsec", "note"),
)
ONE_NIGHT_DAYS = 0.5

_WORTH_FITTING, _WORTH_SAMPLING = 0.05, 0.004  # the share that is near, and that is aimed: twice one of the samples
_ARTIFICIAL = 0.5
# Errors that are 12 times too small are as rare as a name on two objects. Their tail is that of F(m, 4).
_EVEN_ODDS_CHI2 = 140.0
_SURE_IMPACT = 0.9  # only curvature gives this, and it needs no magnitude


def spans(arcs: Arcs) -> np.ndarray:
    times, first = arcs.positions["mjd_tdb"], arcs.arcs["first"]
    return times[first + arcs.arcs["count"] - 1] - times[first]


def weigh(arcs: Arcs, workers: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """RANGED for each arc, and whether it was ranged in full: as it is if it is long, or off a great circle."""
    ranged = range_arcs(arcs, np.arange(len(arcs.arcs)), fully=False, workers=workers)
    is_bent = ranged["chi2"] > 2 * arcs.arcs["freedom"] + 6
    fully = is_bent | (spans(arcs) > ONE_NIGHT_DAYS) | np.isinf(ranged["log_evidence"])
    ranged[fully] = range_arcs(arcs, np.flatnonzero(fully), fully=True, workers=workers)
    return ranged, fully


def describe(
    detections: pd.DataFrame,
    arcs: Arcs,
    weighed: tuple[np.ndarray, np.ndarray],
    p_real: np.ndarray | None = None,
    abundance: np.ndarray | None = None,
    workers: int = 1,
) -> pd.DataFrame:
    """COLUMNS for each arc. `abundance` has a factor on the population model for each arc and kind.

    Without `p_real`, someone vouches for the arcs, and it tells only whether one orbit fits.
    """
    ranged, factors = weighed[0].copy(), np.ones((len(arcs.arcs), GROUPS)) if abundance is None else abundance

    def kinds() -> np.ndarray:
        return ranged["shares"][:, :GROUPS] * factors

    def near_share(column: int) -> np.ndarray:
        return ranged["shares"][:, column] * factors[:, CLOSE] / kinds().sum(axis=1)

    # A straight arc of three positions rules out what is very close, and only a fit sees that.
    fuller = np.flatnonzero(~weighed[1] & (arcs.arcs["count"] > 2) & (near_share(CLOSE) > _WORTH_FITTING))
    ranged[fuller] = range_arcs(arcs, fuller, fully=True, workers=workers)
    misfit = np.where(np.isinf(ranged["log_evidence"]), np.inf, ranged["chi2"] / np.maximum(arcs.arcs["freedom"], 1))
    fits = misfit < _EVEN_ODDS_CHI2
    impacts, aimed = np.full((len(fits), 3), np.nan), np.flatnonzero(fits & (near_share(AIMED) > _WORTH_SAMPLING))
    impacts[:, 0] = 0.0
    impacts[aimed] = np.reshape(list(Threads(workers).map(_impact, (arcs, factors), aimed.tolist())), (-1, 3))
    hit = np.isfinite(impacts[:, 1])
    impacts[hit, 1] = to_utc(impacts[hit, 1], "tdb")

    satellites = ranged["shares"][:, SATELLITE]
    table = _observed(detections, arcs).assign(
        p_real=1 / (1 + (misfit / _EVEN_ODDS_CHI2) ** 2) if p_real is None else p_real,
        p_near_earth=kinds()[:, [NEAR_EARTH, CLOSE]].sum(axis=1) / kinds().sum(axis=1),
        p_impact=impacts[:, 0],
        impact_mjd_utc=impacts[:, 1],
        sigma_impact_days=impacts[:, 2],
        p_artificial=(satellites + near_share(BOUND)) / (1 + satellites),
        distance_au=np.exp(ranged["shares"][:, LOG_DISTANCE]),
        h_mag=ranged["shares"][:, H_MAG],
        rms_arcsec=np.sqrt(ranged["chi2"] / np.bincount(arcs.owners, _precisions(arcs), len(fits))) / ARCSEC,
        note="",
    )
    blind = ~arcs.has_magnitude
    table.loc[blind, ["p_real", "p_near_earth", "p_artificial", "h_mag"]] = np.nan
    table.loc[blind & (impacts[:, 0] < _SURE_IMPACT), [*CHANCES, "distance_au"]] = np.nan
    table.loc[blind, "note"] = "no magnitudes, on which the chances depend"
    table.loc[~fits, [*CHANCES[1:], "distance_au", "h_mag"]] = np.nan
    table.loc[~fits, "note"] = "no one orbit fits these positions within their errors"
    return table.assign(possible_artificial=table["p_artificial"] >= _ARTIFICIAL)[list(COLUMNS)]


def _impact(shared: tuple[Arcs, np.ndarray], number: int) -> tuple[float, float, float]:
    return impact_of(shared[0], number, shared[1][number])


def _precisions(arcs: Arcs) -> np.ndarray:
    return np.sum(arcs.positions["along"] ** 2 + arcs.positions["across"] ** 2, axis=1)


def _observed(detections: pd.DataFrame, arcs: Arcs) -> pd.DataFrame:
    """What needs no orbit. The motion is that of the last night at the last site."""
    rows, owners = detections.iloc[arcs.rows], arcs.owners
    first, last = arcs.arcs["first"], arcs.arcs["first"] + arcs.arcs["count"] - 1
    times, sites = rows["mjd_utc"].to_numpy(float), rows["observatory"].to_numpy(object)
    nights, sky = night_of(times, sites), arcs.positions["direction"]
    recent = (nights == nights[last][owners]) & (sites == sites[last][owners]) & (times < times[last][owners])
    since = np.full(len(last), len(owners))
    np.minimum.at(since, owners[recent], np.flatnonzero(recent))
    since = np.where(since < len(owners), since, first)
    motion = (sky[last] - sky[since]) / (times[last] - times[since])[:, None]
    east = east_axes(rows["ra_deg"].to_numpy(float)[last])
    x, y = np.sum(motion * east, axis=1), np.sum(motion * np.cross(sky[last], east), axis=1)
    return pd.DataFrame(
        {
            "n_obs": arcs.arcs["count"],
            "n_nights": np.bincount(np.unique((owners << 20) + nights % 2**20) >> 20, minlength=len(last)),
            "first_mjd_utc": times[first],
            "last_mjd_utc": times[last],
            "observatory": pd.Series(sites[last], dtype=object),
            "ra_deg": rows["ra_deg"].to_numpy(float)[last],
            "dec_deg": rows["dec_deg"].to_numpy(float)[last],
            "rate_deg_day": np.degrees(np.hypot(x, y)),
            "position_angle_deg": np.degrees(np.arctan2(x, y)) % 360,
            "v_mag": np.where(arcs.has_magnitude, arcs.arcs["v_mag"], np.nan),
        }
    )


def have_two_times(detections: pd.DataFrame, owners: np.ndarray) -> np.ndarray:
    times = detections["mjd_utc"].groupby(owners)
    return (times.max() - times.min() > SAME_EXPOSURE_DAYS).to_numpy()


def judge_named(
    detections: pd.DataFrame, owners: np.ndarray, site_errors: Iterable[SiteErrors] = (), workers: int = 1
) -> pd.DataFrame:
    """COLUMNS for arcs that someone vouches for. Each row of the table belongs to its owner, numbered from 0."""
    moves = have_two_times(detections, owners)
    rows = np.flatnonzero(moves[owners])
    arcs = to_arcs(detections, (np.cumsum(moves) - 1)[owners[rows]], rows, site_errors)
    table = describe(detections, arcs, weigh(arcs, workers), workers=workers).set_axis(np.flatnonzero(moves))
    doubled = owners[pd.DataFrame({"owner": owners, "exposure": number_exposures(detections)[0]}).duplicated()]
    table.loc[table.index.isin(doubled) & (table["note"] == ""), "note"] = "two positions at one time; both are used"
    if moves.all():
        return table
    still = detections[~moves[owners]].groupby(owners[~moves[owners]])
    unjudged = still[["observatory", "ra_deg", "dec_deg"]].last().assign(n_obs=still.size(), n_nights=1)
    unjudged = unjudged.assign(first_mjd_utc=still["mjd_utc"].min(), last_mjd_utc=still["mjd_utc"].max())
    words = np.where(still.size() == 1, "only one position", "all its positions are at one time")
    unjudged = unjudged.assign(possible_artificial=False, note=words.astype(object) + ", so its motion is unknown")
    return pd.concat([table, unjudged]).sort_index()[list(COLUMNS)]


def verdicts(leads: pd.DataFrame, settings: LeadSettings) -> np.ndarray:
    real = leads["p_real"].fillna(1.0)
    passes = [real * leads["p_impact"] >= settings.impact, real * leads["p_near_earth"] >= settings.near_earth]
    return np.select(passes, ["impact", "near-earth"], "").astype(object)


def sample_orbits(arcs: Arcs, lead_ids: np.ndarray, count: int, abundance: np.ndarray | None = None) -> pd.DataFrame:
    """A table of orbits, `count` of each arc that any orbit fits, with a column lead_id."""
    drawn = [sample(arcs, k, count, None if abundance is None else abundance[k]) for k in range(len(lead_ids))]
    states = np.concatenate([np.empty((0, 6)), *(each.states for each in drawn)])
    table = pd.DataFrame({"mjd_tdb": np.repeat(arcs.epochs_tdb, count), **dict(zip(STATE_COLUMNS, states.T))})
    table["h_mag"] = np.concatenate([np.empty(0), *(each.h_mag for each in drawn)])
    table = table.assign(lead_id=np.repeat(lead_ids, count)).dropna(subset="x", ignore_index=True)
    table.insert(0, "orbit_id", table.index + 1)
    return table
