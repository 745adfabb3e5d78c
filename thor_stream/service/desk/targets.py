"""What to observe from a site on a night: up when, how bright, how uncertain, and lost when."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.ephemeris import ephemeris
from thor_stream.astro.horizon import Sky, altitude_deg
from thor_stream.astro.motion.propagation import propagate
from thor_stream.astro.photometry import v_minus_h
from thor_stream.astro.sites import night_of
from thor_stream.columns import STATE_COLUMNS
from thor_stream.ingest.packets import now_mjd_utc
from thor_stream.output.pointing import LOWEST_ALTITUDE_DEG, TWILIGHT_DEG, best_moments, night_sky
from thor_stream.output.times import iso_minutes, sexagesimal
from thor_stream.service.desk.lead_places import lead_moments
from thor_stream.service.desk.listing import checked, listed_leads
from thor_stream.service.desk.opening import Desk
from thor_stream.service.desk.showing import site_needed
from thor_stream.service.ranking import current_rows
from thor_stream.store import evidence, ledger, ranking
from thor_stream.store.ranking import Filters
from thor_stream.vetting.urgency import Urgency

TARGET_COLUMNS = (
    *(
        "kind",
        "id",
        "name",
        "why",
        "orbit_class",
        "grade",
        "up_from_utc",
        "up_until_utc",
        "best_utc",
        "ra_hms",
        "dec_dms",
    ),
    *("ra_deg", "dec_deg", "v_mag", "rate_arcsec_min", "ra_rate_deg_day", "dec_rate_deg_day", "sigma_major_arcsec"),
    *(
        "sigma_minor_arcsec",
        "position_angle_deg",
        "p_in_field",
        "altitude_deg",
        "moon_deg",
        "lost_utc",
        "observatory",
        "mjd_utc",
    ),
    *("up_from_mjd_utc", "up_until_mjd_utc", "lost_mjd_utc", "urgency", "priority"),
)
_WORTH_FOLLOWING = (Urgency.IMPACT, Urgency.NEAR_EARTH, Urgency.UNUSUAL, Urgency.CANDIDATE)
_DAYS_AHEAD = np.array([0, 0.25, 0.5, 1, 2, 3, 5, 7, 10, 14, 20, 30, 45, 60, 90])
_CURRENT_DAYS = 30
_SCREENED_AT_ONCE, _FOLLOWED_AT_ONCE = 10_000, 100
_LEAD_SLACK_MAG = 2.0  # To brighten by more, a lead must come 2.5 times nearer.
# The screen leaves out the planets. They move an orbit that keeps clear of the Earth by less than the slack.
_CLEAR_Q_AU, _SLACK_DEG, _SLACK_MAG = 1.2, 3.0, 0.3


class Targets(NamedTuple):
    rows: pd.DataFrame
    """TARGET_COLUMNS, most urgent first, at each one's best moment. `lost_utc` is empty if that is over 90 days off."""
    observatory: str
    night: int
    dark_utc: tuple[str, str] | None
    """From dusk to dawn, by nautical twilight. None if the Sun does not set that far, and at the geocentre."""
    unexamined: int
    """Less urgent ones that were left out, since the list was full, or `most_examined` or `most_leads` was reached."""


def targets(
    desk: Desk,
    observatory: str | None = None,
    night: int | None = None,
    limiting_mag: float | None = None,
    *,
    filters: Filters | None = None,
    lowest_deg: float = LOWEST_ALTITUDE_DEG,
    limit: int | None = 100,
    most_examined: int | None = None,
    most_leads: int = 100,
) -> Targets:
    """By default from the home site, tonight, of candidates, impactors and leads."""
    code, store, filters = site_needed(desk, observatory), desk.store, checked(filters or Filters())
    if not (filters.urgencies or filters.grades or filters.orbit_ids or filters.candidate is not None):
        filters = replace(filters, urgencies=_WORTH_FOLLOWING)
    with store.snapshot():
        night = _next_night(desk, code) if night is None else night
        rows, (sky, _) = current_rows(store, desk.settings.vetting), night_sky(code, (night,))
        listed = ranking.page(store, rows, filters, "urgency", 0, most_examined)
        faintest = np.inf if limiting_mag is None else limiting_mag
        found, examined = _first_observable(desk, listed, code, night, faintest, lowest_deg, limit)
        arcs = listed_leads(desk, filters)
        arcs = arcs[arcs["possible_impact"] | ~(arcs["last_mag"] > faintest + _LEAD_SLACK_MAG)]
        unexamined = ranking.count(store, rows, filters) - examined + max(len(arcs) - most_leads, 0)
        arcs = _observable_leads(desk, arcs.iloc[:most_leads], code, night, faintest, lowest_deg)
    if len(arcs):
        found = pd.concat([arcs, found] if len(found) else [arcs]).sort_values(["urgency", "priority"], kind="stable")
        unexamined, found = unexamined + len(found) - len(found[:limit]), found[:limit]
    dark = iso_minutes(sky.mjd_utc[sky.sun_altitude_deg <= TWILIGHT_DEG])
    return Targets(_for_people(found), code, night, (dark[0], dark[-1]) if len(dark) else None, unexamined)


def _next_night(desk: Desk, code: str) -> int:
    """Tonight, unless the store is of long ago. Then it is the night after its newest."""
    newest = max([ledger.linked_night(desk.store) or 0, *ledger.unlinked_nights(desk.store)])
    tonight = int(night_of(now_mjd_utc(), code))
    return newest + 1 if newest and abs(tonight - newest) > _CURRENT_DAYS else tonight


def _first_observable(
    desk: Desk, listed: pd.DataFrame, code: str, night: int, faintest: float, lowest_deg: float, limit: int | None
) -> tuple[pd.DataFrame, int]:
    """The first `limit` of the listed orbits that can be observed, and how many were examined to find them."""
    parts, grader = [], desk.grader()
    for first in range(0, len(listed), _SCREENED_AT_ONCE):
        some = listed.iloc[first : first + _SCREENED_AT_ONCE]
        likely = some[some["orbit_id"].isin(_screened(desk, some, night_sky(code, (night,))[0], faintest, lowest_deg))]
        for start in range(0, len(likely), _FOLLOWED_AT_ONCE):
            page = likely.iloc[start : start + _FOLLOWED_AT_ONCE]
            orbits = page.merge(grader.orbits(page["orbit_id"]), on="orbit_id").set_index(page.index)
            parts.append(_followed(orbits, code, night, faintest, lowest_deg, desk.settings.observing.lost_arcsec))
            if limit is not None and sum(map(len, parts)) >= limit:
                found = pd.concat(parts).iloc[:limit]
                return found, int(found.index[-1]) + 1 if limit else 0
    return pd.concat(parts or [pd.DataFrame(columns=TARGET_COLUMNS)]), len(listed)


def _observable_leads(
    desk: Desk, arcs: pd.DataFrame, code: str, night: int, faintest: float, lowest_deg: float
) -> pd.DataFrame:
    parts = []
    for lead in arcs.to_dict("records"):
        seen = lead_moments(desk, lead, code, (night,), lowest_deg)
        if seen["remark"].iloc[0] == "" and not seen["v_mag"].iloc[0] > faintest:
            own = {name: lead[name] for name in ("kind", "id", "urgency", "priority")}
            parts.append(seen.assign(**own, name=lead["id"], orbit_class="", grade=""))
    return pd.concat(parts or [pd.DataFrame()])


def _screened(desk: Desk, listed: pd.DataFrame, sky: Sky, faintest: float, lowest_deg: float) -> pd.Series:
    """The ids that may be up and bright enough, by two-body motion to midnight."""
    own = ("orbit_id", "mjd_tdb", *STATE_COLUMNS, "q_au", "h_mag")
    orbits, middle = evidence.read_orbit_columns(desk.store, listed["orbit_id"], own), len(sky.mjd_tdb) // 2
    states = propagate(orbits[list(STATE_COLUMNS)], orbits["mjd_tdb"], sky.mjd_tdb[[middle]], n_body=False)[:, 0]
    lines = states[:, :3] - sky.place[middle]
    is_low = altitude_deg(lines[:, None], sky.zenith).max(axis=1) < lowest_deg - _SLACK_DEG
    is_faint = orbits["h_mag"].to_numpy() + v_minus_h(states[:, :3], lines) > faintest + _SLACK_MAG
    return orbits["orbit_id"][(orbits["q_au"] < _CLEAR_Q_AU) | ~(is_low | is_faint)]


def _followed(
    orbits: pd.DataFrame, code: str, night: int, faintest: float, lowest_deg: float, lost_arcsec: float
) -> pd.DataFrame:
    seen = best_moments(orbits, code, (night,), lowest_deg).set_index(orbits.index)
    kept = (seen["remark"] == "") & ~(seen["v_mag"] > faintest)
    orbits, seen = orbits[kept], seen[kept]
    return seen.assign(
        **orbits[["orbit_class", "grade", "urgency", "priority"]],
        kind="orbit",
        id=orbits["orbit_id"].astype(object),
        name=orbits["designation"].fillna(orbits["trk_sub"]),
        lost_mjd_utc=_lost_times(orbits, code, night_sky(code, (night,))[0].mjd_utc[0], lost_arcsec),
    )


def _lost_times(orbits: pd.DataFrame, code: str, dusk_mjd_utc: float, lost_arcsec: float) -> np.ndarray:
    """When the ellipse first outgrows the limit, or the object hits the Earth: dusk if it has, NaN if it does not."""
    if not len(orbits):
        return np.empty(0)
    times = dusk_mjd_utc + _DAYS_AHEAD
    sigmas = ephemeris(orbits, code, times)["sigma_major_arcsec"].to_numpy().reshape(len(orbits), -1)
    is_over, rows = sigmas > lost_arcsec, np.arange(len(orbits))
    after = is_over.argmax(axis=1)
    before = np.maximum(after - 1, 0)
    low, high = np.sqrt(sigmas[rows, before]), np.sqrt(sigmas[rows, after])  # errors grow about as the time squared
    share = np.divide(np.sqrt(lost_arcsec) - low, high - low, out=np.zeros(len(rows)), where=high > low)
    lost = np.where(is_over.any(axis=1), times[before] + share * (times[after] - times[before]), np.nan)
    return np.fmin(lost, orbits["impact_mjd_utc"].where(np.isnan(sigmas[:, -1])).to_numpy(float))


def _for_people(found: pd.DataFrame) -> pd.DataFrame:
    times = {"up_from_utc": "up_from_mjd_utc", "up_until_utc": "up_until_mjd_utc", "lost_utc": "lost_mjd_utc"}
    rates = found[["ra_rate_deg_day", "dec_rate_deg_day"]].to_numpy(float)
    return (
        found.assign(
            **{name: iso_minutes(found[mjd]) for name, mjd in (times | {"best_utc": "mjd_utc"}).items()},
            **sexagesimal(found),
            rate_arcsec_min=np.hypot(*rates.T) * 3600 / 1440,
            why=[Urgency(urgency).words for urgency in found["urgency"]],
        )
        .reindex(columns=list(TARGET_COLUMNS))
        .reset_index(drop=True)
    )
