"""Joins leads of different nights, or of different sites, that are one object.

Two are tried if the chord between them matches their motions. The odds that they are one, and not two objects or
chance, are p_A p_B E_AB / (w E_A E_B), in which E is the evidence from ranging, w the abundance, and p is p_real.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from thor_stream.astro.constants import DEGREE, EARTH_RADIUS, EARTH_SPIN
from thor_stream.astro.frames import directions, east_axes, normalized
from thor_stream.astro.site_errors import SiteErrors
from thor_stream.short_arcs.arcs import to_arcs
from thor_stream.short_arcs.grid import GROUPS
from thor_stream.short_arcs.judging import describe, weigh
from thor_stream.short_arcs.posterior import range_arcs
from thor_stream.short_arcs.selection import Leads, log_student, stacked

LONGEST_GAP_DAYS = 4.5
# For a night. Those likeliest to be near-Earth come first, and at Rubin's depth the rest wait for their orbits.
MOST_LEADS, MOST_TRIALS = 2_000, 500
_NEIGHBOURS, _NEAR_EARTH, _HOVERING_DAYS = 6, 0.5, 2.5
_RATE_ERROR = 0.02 * DEGREE  # a day: three times that of a pair half an hour apart
_SPEED_AU_DAY = 0.02  # along the sight line, at most
_NIGHT_TO_NIGHT_MAG = 0.3
_NEARER = 50.0  # than either lead seems by itself, the two are not sought
_LEAST_CHANCE = 0.8


def urgency(table: pd.DataFrame) -> np.ndarray:
    return (table["p_real"] * table["p_near_earth"]).fillna(1.0).to_numpy()


def propose(table: pd.DataFrame, is_new: np.ndarray, nights: int = 1) -> np.ndarray:
    """(n, 2): rows of leads that may be one object, of which one or both are new."""
    times, east = table["last_mjd_utc"].to_numpy(), east_axes(table["ra_deg"])
    sky, angle = (
        directions(table["ra_deg"], table["dec_deg"]),
        np.radians(table["position_angle_deg"].to_numpy())[:, None],
    )
    rate = np.radians(table["rate_deg_day"].to_numpy())
    motion = rate[:, None] * (np.sin(angle) * east + np.cos(angle) * np.cross(sky, east))
    # A ranged distance is good to a factor of two or so.
    gamma, worth = 2 / table["distance_au"].fillna(1.0).to_numpy(), urgency(table)

    is_near = table["p_near_earth"].to_numpy() >= _NEAR_EARTH
    ranked = np.argsort(-worth, kind="stable")
    found = [_neighbours(rows, sky, motion, times, is_new) for rows in (ranked, ranked[is_near[ranked]])]
    a, b = np.unique(np.sort(np.concatenate(found), axis=1), axis=0).T

    gap, closest, sites = times[b] - times[a], np.minimum(gamma[a], gamma[b]), table["observatory"].to_numpy()
    fastest, change = np.maximum(rate[a], rate[b]), np.minimum(_SPEED_AU_DAY * closest * np.abs(gap), 1.0)
    slack = _RATE_ERROR + EARTH_RADIUS * EARTH_SPIN * closest
    off_chord = np.linalg.norm(sky[b] - sky[a] - gap[:, None] * (motion[a] + motion[b]) / 2, axis=1)
    agree = off_chord < np.abs(gap) * (slack + fastest * (0.02 + change**2 / 2)) + 2 * EARTH_RADIUS * closest
    agree &= np.linalg.norm(motion[a] - motion[b], axis=1) < 2 * slack + fastest * (0.03 * np.abs(gap) + change)
    # An object that comes straight at us stays in one place from night to night, and all its motion is parallax.
    hovers = is_near[a] & is_near[b] & (np.linalg.norm(sky[b] - sky[a], axis=1) < np.abs(gap) * fastest)
    hovers &= np.abs(gap) < _HOVERING_DAYS
    starts = table["first_mjd_utc"].to_numpy()
    are_apart = (sites[a] != sites[b]) | (times[a] < starts[b]) | (times[b] < starts[a])
    tried = np.flatnonzero((agree | hovers) & are_apart & (a != b) & (is_new[a] | is_new[b]))
    tried = tried[np.argsort(-((worth[a] + worth[b]) * np.where(agree, 1, 0.1))[tried], kind="stable")]
    return np.column_stack([a, b])[tried[: MOST_TRIALS * nights]]


def _neighbours(
    ranked: np.ndarray, sky: np.ndarray, motion: np.ndarray, times: np.ndarray, is_new: np.ndarray
) -> np.ndarray:
    """Pairs of the rows that come nearest each other, half way between their nights."""
    days, found = np.floor(times[ranked] - times[:1] + 0.5), [np.empty((0, 2), np.intp)]
    by_day = {day: ranked[days == day][:MOST_LEADS] for day in np.unique(days)}
    for early, late in ((by_day[a], by_day[b]) for a in by_day for b in by_day if 0 <= b - a <= LONGEST_GAP_DAYS):
        if is_new[early].any() or is_new[late].any():
            meeting = (np.median(times[early]) + np.median(times[late])) / 2
            here, there = (normalized(sky[k] + motion[k] * (meeting - times[k, None])) for k in (early, late))
            nearest = cKDTree(there).query(here, range(1, min(_NEIGHBOURS, len(late)) + 1))[1]
            found.append(np.column_stack([np.repeat(early, nearest.shape[1]), late[nearest.ravel()]]))
    return np.concatenate(found)


def join(leads: Leads, is_new: np.ndarray, site_errors: Iterable[SiteErrors] = (), workers: int = 1) -> Leads:
    """The new leads, each with whatever other lead is the same object. What was joined may join again."""
    nights, is_due = max(np.floor(leads.table["last_mjd_utc"][is_new]).nunique(), 1), is_new
    while len(pairs := propose(leads.table, is_due, nights)):
        joined, used = _try(leads, pairs, site_errors, workers)
        is_left = ~np.isin(np.arange(len(is_new)), used)
        leads, fresh = stacked([leads.pick(is_left), joined]), np.ones(len(used), bool)
        is_new, is_due = np.append(is_new[is_left], fresh), np.append(np.zeros(is_left.sum(), bool), fresh)
    return leads.pick(is_new)


def _try(leads: Leads, pairs: np.ndarray, site_errors: Iterable[SiteErrors], workers: int) -> tuple[Leads, np.ndarray]:
    """The joined leads, and the pairs that they replace."""
    sizes, members = leads.table["n_obs"].to_numpy(int), leads.members
    firsts, parts = np.cumsum(sizes) - sizes, pairs.ravel()
    part = np.repeat(np.arange(len(parts)), sizes[parts])
    rows = np.arange(len(part)) + (firsts[parts] - np.cumsum(sizes[parts]) + sizes[parts])[part]
    apart = weigh(to_arcs(members, part, rows, site_errors), workers)[0]["log_evidence"].reshape(-1, 2)
    arcs = to_arcs(members, part // 2, rows, site_errors)
    closest = leads.table["distance_au"].fillna(0.0).to_numpy()[pairs].min(axis=1)
    arcs.arcs["nearest_au"] = np.maximum(arcs.arcs["nearest_au"], closest / _NEARER)
    together = range_arcs(arcs, np.arange(len(pairs)), fully=True, workers=workers)

    factors, v_mags = np.sqrt(leads.abundance[pairs].prod(axis=1)), leads.table["v_mag"].to_numpy()[pairs]
    with np.errstate(invalid="ignore", over="ignore"):
        log_odds = (
            together["log_evidence"]
            - apart.sum(axis=1)
            + np.nan_to_num(log_student(np.diff(v_mags)[:, 0], _NIGHT_TO_NIGHT_MAG))
        )
        log_odds += np.log(leads.table["p_real"].fillna(0.5).to_numpy()[pairs]).sum(axis=1)
        log_odds -= np.log(np.sum(together["shares"][:, :GROUPS] * factors, axis=1))
    shares_one = pd.DataFrame({"pair": part // 2, "obs_id": members["obs_id"].to_numpy()[rows]}).duplicated()
    log_odds[part[shares_one] // 2] = np.nan
    odds = np.nan_to_num(np.exp(log_odds.clip(max=30)))

    # Partners of one night and site are rivals. Others may all be the same object.
    sittings = pd.factorize(leads.table["observatory"])[0] * 10**6 + leads.table["last_mjd_utc"].round().to_numpy(int)
    groups = pd.factorize(parts * 10**10 + sittings[pairs[:, ::-1].ravel()])[0]
    is_one_sitting = np.repeat(sittings[pairs[:, 0]] == sittings[pairs[:, 1]], 2)
    rivals = np.bincount(groups, np.repeat(odds, 2))[groups] - np.repeat(odds, 2)
    is_sure = np.repeat(log_odds >= 30, 2)
    chances = odds / (1 + odds + np.where(is_one_sitting | is_sure, 0, rivals).reshape(-1, 2).sum(axis=1))
    chosen, taken = [], set[int]()
    for k in np.argsort(-np.nan_to_num(log_odds, nan=-np.inf), kind="stable"):
        if chances[k] >= _LEAST_CHANCE and taken.isdisjoint(pairs[k]):
            chosen.append(k)
            taken.update(pairs[k])
    which = np.array(chosen, np.intp)
    own, weighed = arcs.pick(which), (together[which], np.ones(len(which), bool))
    table = describe(members, own, weighed, chances[which], factors[which], workers)
    return Leads(table, members.iloc[own.rows].reset_index(drop=True), factors[which]), pairs[which]
