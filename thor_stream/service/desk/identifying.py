"""Whose some observations are, by their positions alone: an orbit's, a catalogue object's or a lead's."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.constants import ARCSEC, DEGREE
from thor_stream.astro.frames import directions, east_axes
from thor_stream.columns import STATE_COLUMNS
from thor_stream.determination.arcs import observations_of, records_of
from thor_stream.determination.matching import best_match
from thor_stream.determination.offsets import Offsets
from thor_stream.determination.screening import (
    offsets_from,
    offsets_from_samples,
    orbits_in_reach,
    pairs_in_reach,
    worth_integrating,
)
from thor_stream.errors import InputError
from thor_stream.ingest.tables.settings import TableSettings
from thor_stream.linking.known.neighbours import CATALOG_DTYPE
from thor_stream.linking.settings import AttributionSettings
from thor_stream.service import leads
from thor_stream.service.desk.opening import Desk
from thor_stream.service.desk.reading import Source, read_own
from thor_stream.store import catalog, ledger, orbits
from thor_stream.store.site_errors import read_learned_errors

IDENTIFIED_COLUMNS = (
    *("obs_id", "orbit_id", "kind", "name", "mjd_utc", "observatory", "residual_ra_arcsec", "residual_dec_arcsec"),
    *("sigmas", "log10_odds", "remark"),
)
_STRANGERS_PER_DEG2 = 100.0  # the asteroids that a two-metre telescope sees on the ecliptic, any of which it could be
_CLEAR_LEAD = np.log(20.0)  # by which one owner's odds must beat another's
_CATALOG_SIGMA = 1.0 * ARCSEC
_NEAR_MISS = 0.1 * DEGREE  # an orbit that misses by more is not worth naming
_TIED = "tied"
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

    def at(self, own: np.ndarray) -> "_Candidate":
        return self._replace(rows=self.rows[own], offsets=self.offsets.at(own))


def identify(desk: Desk, source: Source, table: TableSettings | None = None) -> Identified:
    """It only reads the store."""
    with desk.store.snapshot():
        rows, notes = read_own(desk, source, table, number_rows=True)
        return Identified(rows.assign(**owners_by_position(desk, rows))[list(IDENTIFIED_COLUMNS)], notes)


def owners_by_position(desk: Desk, rows: pd.DataFrame) -> pd.DataFrame:
    """With the rows' index. For a row that has no owner, the residuals are from the nearest, which `remark` names."""
    learned = read_learned_errors(desk.store) if desk.settings.errors.learn else ()
    observations = observations_of(rows.assign(density_per_deg2=_STRANGERS_PER_DEG2), learned)
    found = _Found(observations, desk.settings.attribution)
    for kind, candidates in (("orbit", _orbits), ("known object", _catalog), ("lead", _leads)):
        if len(left := np.flatnonzero(found.kind == "")):
            found.settle(kind, (each._replace(rows=left[each.rows]) for each in candidates(desk, observations[left])))
    east, north = found.residuals.T / ARCSEC
    columns = {"orbit_id": found.owner, "kind": np.where(found.kind == _TIED, "", found.kind), "remark": found.remark}
    columns |= {"residual_ra_arcsec": east, "residual_dec_arcsec": north, "sigmas": found.sigmas}
    table = pd.DataFrame(columns | {"log10_odds": found.log_odds / np.log(10)}, rows.index)
    return table.assign(orbit_id=pd.Series(found.owner, rows.index, object))


class _Found:
    """What is known so far of each observation's owner or, while it has none, of the nearest."""

    def __init__(self, observations: np.ndarray, settings: AttributionSettings) -> None:
        self._observations, self._settings, count = observations, settings, len(observations)
        self.owner, self.kind = np.full(count, None, object), np.full(count, "", object)
        self.remark = np.full(count, "no orbit is near", object)
        self.residuals, (self.sigmas, self.log_odds) = np.full((count, 2), np.nan), np.full((2, count), np.nan)

    def settle(self, kind: str, candidates: Iterable[_Candidate]) -> None:
        """The likeliest owner takes its rows, unless another is nearly as likely."""
        claims = [claim for each in candidates if (claim := self._weighed(kind, each))]
        for log_odds, each in sorted(claims, key=lambda claim: -claim[0]):
            is_free = self.kind[each.rows] == ""
            for row in each.rows[(self.kind[each.rows] == kind) & (self.log_odds[each.rows] < log_odds + _CLEAR_LEAD)]:
                self.remark[row] = f"{kind} {self.owner[row]} or {each.owner}"
                self.owner[row], self.kind[row] = None, _TIED
            if is_free.mean() > 0.5:
                rows = self._note(each, np.flatnonzero(is_free))
                self.owner[rows], self.kind[rows], self.remark[rows], self.log_odds[rows] = (
                    each.owner,
                    kind,
                    "",
                    log_odds,
                )

    def _weighed(self, kind: str, each: _Candidate) -> tuple[float, _Candidate] | None:
        """Its odds and its own rows, if it has a claim. It notes the rows to which it is the nearest yet."""
        if kind != "lead":
            each = each.at(np.flatnonzero(each.offsets.sigma <= self._settings.max_uncertainty_arcsec * ARCSEC))
        match = best_match(each.offsets, self._observations[each.rows], each.h_mag)
        angles = np.linalg.norm(each.offsets.residuals, axis=1)
        nearer = np.flatnonzero(np.isfinite(angles) & ~(angles >= np.linalg.norm(self.residuals[each.rows], axis=1)))
        for own, row in zip(nearer, self._note(each, nearer)):
            self.remark[row] = (
                f"{angles[own] / ARCSEC:,.1f} arcsec ({self.sigmas[row]:,.0f} sigma) from {kind} {each.owner}"
            )
            self.remark[row] += ", which is too uncertain to tell" * (own in match.rows)
        return (match.log_odds, each.at(match.rows)) if match.log_odds >= np.log(self._settings.min_odds) else None

    def _note(self, each: _Candidate, own: np.ndarray) -> np.ndarray:
        rows = each.rows[own]
        self.residuals[rows], self.sigmas[rows] = each.offsets.residuals[own], np.sqrt(each.offsets.chi2[own])
        return rows


def _orbits(desk: Desk, observations: np.ndarray) -> Iterator[_Candidate]:
    widest = desk.settings.attribution.max_uncertainty_arcsec * ARCSEC
    # A dormant orbit was too uncertain by the last run, and so can only have observations from before it.
    are_earlier = observations["night"].min() < (ledger.linked_night(desk.store) or 0)

    def screened(part: np.ndarray) -> np.ndarray:
        return part[orbits_in_reach(part[:, 2:], part[:, 1], observations, 3 * widest), 0]

    with ThreadPoolExecutor(1) as thread:  # One part is screened while the next is read.
        near = np.concatenate(list(thread.map(screened, orbits.read_states(desk.store, dormant=are_earlier))))
    for table in orbits.read_followed(desk.store, np.sort(near).astype(np.int64)):
        yield from _integrated(table, observations, widest)


def _catalog(desk: Desk, observations: np.ndarray) -> Iterator[_Candidate]:
    if not catalog.has_catalog(desk.store):
        return
    objects = catalog.read_carried(desk.store)
    objects = catalog.read_published(desk.store, CATALOG_DTYPE) if objects is None else objects
    near = objects[orbits_in_reach(objects["state"], objects["mjd_tdb"], observations, _NEAR_MISS)]
    names = catalog.designations_of(desk.store, near["object_id"])
    table = pd.DataFrame(near["state"], columns=list(STATE_COLUMNS)).assign(
        mjd_tdb=near["mjd_tdb"], h_mag=near["h_mag"]
    )
    # Bare, a number would pass for one of our ids.
    table["orbit_id"] = [f"({name})" if name.isdigit() else name for name in map(names.__getitem__, near["object_id"])]
    yield from _integrated(table, observations, np.inf)


def _integrated(table: pd.DataFrame, observations: np.ndarray, widest: float) -> Iterator[_Candidate]:
    records, owners, h_mags = records_of(table), table["orbit_id"].tolist(), table["h_mag"].tolist()
    pairs = pairs_in_reach(records["variational"], records["epoch"], observations, _NEAR_MISS, widest)
    pairs = worth_integrating(records["variational"], records["epoch"], observations, pairs, widest)
    for place, own in pd.Series(pairs[:, 0]).groupby(pairs[:, 0]).indices.items():
        rows = pairs[own, 1]
        yield _Candidate(
            owners[place], rows, offsets_from(records[[place]], observations[rows], _CATALOG_SIGMA), h_mags[place]
        )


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
