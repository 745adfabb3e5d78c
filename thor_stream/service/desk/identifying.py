"""Whose some observations are, by their positions alone: an orbit's, a catalogue object's or a lead's."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.constants import ARCSEC, DEGREE
from thor_stream.astro.frames import directions, east_axes
from thor_stream.columns import STATE_COLUMNS
from thor_stream.determination.arcs import observations_of
from thor_stream.determination.matching import best_match
from thor_stream.determination.offsets import Offsets
from thor_stream.determination.screening import offsets_from, offsets_from_samples, pairs_in_reach, worth_integrating
from thor_stream.errors import InputError
from thor_stream.ingest.tables.settings import TableSettings
from thor_stream.linking.known.neighbours import CATALOG_DTYPE
from thor_stream.service import leads
from thor_stream.service.desk.opening import Desk
from thor_stream.service.desk.reading import Source, read_own
from thor_stream.store import catalog, orbits
from thor_stream.store.site_errors import read_learned_errors

IDENTIFIED_COLUMNS = (
    *("obs_id", "orbit_id", "kind", "name", "mjd_utc", "observatory", "residual_ra_arcsec", "residual_dec_arcsec"),
    *("sigmas", "log10_odds", "remark"),
)
_STRANGERS_PER_DEG2 = 100.0  # the asteroids that a two-metre telescope sees on the ecliptic, any of which it could be
_CLEAR_LEAD = np.log(20.0)  # by which one owner's odds must beat another's
_CATALOG_SIGMA = 1.0 * ARCSEC
_LEAD_DAYS, _MOST_LEADS, _LEADS_FOR_A_ROW, _LEAD_SAMPLES = 7.0, 50_000, 3, 200
_LEAD_SPREAD, _LEAD_FLOOR = 0.7, 0.1 * DEGREE  # a lead strays from its straight line by less than this of its motion


class Identified(NamedTuple):
    observations: pd.DataFrame
    """IDENTIFIED_COLUMNS, for every row. `orbit_id` is an id, a designation or None, and `kind` says which."""
    notes: list[str]


class _Candidate(NamedTuple):
    owner: int | str
    rows: np.ndarray
    offsets: Offsets
    h_mag: float


def identify(desk: Desk, source: Source, table: TableSettings | None = None) -> Identified:
    """It only reads the store."""
    with desk.store.snapshot():
        rows, notes = read_own(desk, source, table, number_rows=True)
        return Identified(rows.assign(**owners_by_position(desk, rows))[list(IDENTIFIED_COLUMNS)], notes)


def owners_by_position(desk: Desk, rows: pd.DataFrame) -> pd.DataFrame:
    """With the rows' index. For a row that has no owner, the residuals are from the nearest, which `remark` names."""
    found = pd.DataFrame({"orbit_id": pd.Series([None] * len(rows), dtype=object), "kind": "", "remark": ""})
    found[["residual_ra_arcsec", "residual_dec_arcsec", "sigmas", "log10_odds"]] = np.nan
    learned = read_learned_errors(desk.store) if desk.settings.errors.learn else ()
    observations = observations_of(rows.assign(density_per_deg2=_STRANGERS_PER_DEG2), learned)
    for kind, candidates in (("orbit", _orbits), ("known object", _catalog), ("lead", _leads)):
        if len(left := np.flatnonzero(found["kind"] == "")):
            own = [each._replace(rows=left[each.rows]) for each in candidates(desk, observations[left])]
            _settle(desk, kind, own, observations, found)
    found.loc[(found["kind"] == "") & (found["remark"] == ""), "remark"] = "no orbit is near"
    return found.assign(kind=found["kind"].replace("ambiguous", "")).set_axis(rows.index)


def _settle(desk: Desk, kind: str, candidates: list[_Candidate], observations: np.ndarray, found: pd.DataFrame) -> None:
    """The likeliest owner takes its rows, unless another is nearly as likely."""
    widest, claims = desk.settings.attribution.max_uncertainty_arcsec * ARCSEC, []
    nearest = np.nan_to_num(np.hypot(found["residual_ra_arcsec"], found["residual_dec_arcsec"]).to_numpy(), nan=np.inf)
    for each in candidates:
        usable = np.flatnonzero((each.offsets.sigma <= widest) | (kind == "lead"))
        each = each._replace(rows=each.rows[usable], offsets=each.offsets.at(usable))
        match = best_match(each.offsets, observations[each.rows], each.h_mag)
        if match.log_odds >= np.log(desk.settings.attribution.min_odds):
            claims.append((match.log_odds, each, match.rows))
        arcsec = np.linalg.norm(each.offsets.residuals, axis=1) / ARCSEC
        if len(nearer := np.flatnonzero(arcsec < nearest[each.rows])):
            nearest[each.rows[nearer]] = arcsec[nearer]
            _note(found, each, nearer, remark=[_missed(kind, each, row, row in match.rows) for row in nearer.tolist()])
    for log_odds, each, own in sorted(claims, key=lambda claim: -claim[0]):
        earlier = found.iloc[each.rows[own]]
        if len(tied := own[(earlier["kind"] == kind) & (earlier["log10_odds"] * np.log(10) < log_odds + _CLEAR_LEAD)]):
            remarks = [f"{kind} {other} or {each.owner}" for other in found["orbit_id"].iloc[each.rows[tied]]]
            _note(found, each, tied, orbit_id=None, kind="ambiguous", remark=remarks)
        if len(free := own[earlier["kind"] == ""]) > len(own) / 2:
            _note(found, each, free, orbit_id=each.owner, kind=kind, remark="", log10_odds=log_odds / np.log(10))


def _note(found: pd.DataFrame, candidate: _Candidate, own: np.ndarray, **columns: object) -> None:
    offsets = candidate.offsets.at(own)
    east, north = offsets.residuals.T / ARCSEC
    columns |= {"residual_ra_arcsec": east, "residual_dec_arcsec": north, "sigmas": np.sqrt(offsets.chi2)}
    for name, values in columns.items():
        found.loc[candidate.rows[own], name] = values


def _missed(kind: str, candidate: _Candidate, row: int, is_possible: bool) -> str:
    offsets = candidate.offsets.at(np.array([row]))
    words = f"{np.linalg.norm(offsets.residuals) / ARCSEC:,.1f} arcsec ({np.sqrt(offsets.chi2[0]):,.1f} sigma)"
    return f"{words} from {kind} {candidate.owner}" + ", which is too uncertain to tell" * is_possible


def _orbits(desk: Desk, observations: np.ndarray) -> Iterator[_Candidate]:
    widest = desk.settings.attribution.max_uncertainty_arcsec * ARCSEC
    for part in orbits.read_states(desk.store):
        pairs = pairs_in_reach(
            part[list(STATE_COLUMNS)].to_numpy(), part["mjd_tdb"].to_numpy(), observations, 3 * widest
        )
        places, pairs[:, 0] = np.unique(pairs[:, 0], return_inverse=True)
        for table in orbits.read_followed(desk.store, part["orbit_id"].to_numpy()[places]):
            yield from _integrated(table, observations, worth_integrating(table, observations, pairs, widest))


def _catalog(desk: Desk, observations: np.ndarray) -> Iterator[_Candidate]:
    if not catalog.has_catalog(desk.store):
        return
    objects = catalog.read_carried(desk.store)
    objects = catalog.read_published(desk.store, CATALOG_DTYPE) if objects is None else objects
    pairs = pairs_in_reach(objects["state"], objects["mjd_tdb"], observations, 0.0)
    places, pairs[:, 0] = np.unique(pairs[:, 0], return_inverse=True)
    near = objects[places]
    names = catalog.designations_of(desk.store, near["object_id"])
    table = pd.DataFrame(near["state"], columns=list(STATE_COLUMNS)).assign(
        mjd_tdb=near["mjd_tdb"], h_mag=near["h_mag"]
    )
    # Bare, a number would pass for one of our ids.
    table["orbit_id"] = [f"({name})" if name.isdigit() else name for name in map(names.__getitem__, near["object_id"])]
    yield from _integrated(table, observations, worth_integrating(table, observations, pairs, np.inf))


def _integrated(table: pd.DataFrame, observations: np.ndarray, pairs: np.ndarray) -> Iterator[_Candidate]:
    owners = table["orbit_id"].tolist()
    for place, rows in pd.Series(pairs[:, 1]).groupby(pairs[:, 0]):
        offsets = offsets_from(table.iloc[[place]], observations[rows], _CATALOG_SIGMA)
        yield _Candidate(owners[place], rows.to_numpy(), offsets, table["h_mag"].iloc[place])


def _leads(desk: Desk, observations: np.ndarray) -> Iterator[_Candidate]:
    """Those whose straight line on the sky passes nearest to each observation, for the distance that it has run."""
    live, chosen = leads.list_leads(desk.store, limit=_MOST_LEADS), dict[int, list[int]]()
    towards, east = directions(live["ra_deg"], live["dec_deg"]), east_axes(live["ra_deg"])
    angle, rate = np.radians(live[["position_angle_deg", "rate_deg_day"]].to_numpy(float).T)
    heading = np.sin(angle)[:, None] * east + np.cos(angle)[:, None] * np.cross(towards, east)
    for row, seen in enumerate(observations if len(live) else ()):
        days = seen["mjd_tdb"] - live["last_mjd_utc"].to_numpy()
        run = (rate * days)[:, None]
        miss = np.linalg.norm(np.cos(run) * towards + np.sin(run) * heading - seen["direction"], axis=1)
        share = np.where(np.abs(days) < _LEAD_DAYS, miss / (_LEAD_FLOOR + _LEAD_SPREAD * np.abs(run[:, 0])), np.inf)
        for place in np.argsort(share)[: min(_LEADS_FOR_A_ROW, np.count_nonzero(share < 1))]:
            chosen.setdefault(place, []).append(row)
    for place, rows in chosen.items():
        lead_id = live["lead_id"].iloc[place]
        if (against := against_lead(desk, lead_id, observations[rows])) is not None:
            yield _Candidate(lead_id, np.array(rows), against[0], np.nan)


def against_lead(desk: Desk, lead_id: str, observations: np.ndarray) -> tuple[Offsets, np.ndarray] | None:
    """As `offsets_from_samples`. None if the lead can no longer be placed."""
    try:
        samples = leads.lead_orbits(desk.store, [lead_id], _LEAD_SAMPLES)
    except InputError:
        return None
    return offsets_from_samples(samples, observations) if len(samples) else None
