"""The leads of one table of detections, with no store."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.site_errors import SiteErrors
from thor_stream.columns import ORBIT_COLUMNS
from thor_stream.errors import InputError
from thor_stream.linking.parallel import Runner, Threads
from thor_stream.linking.results import Progress
from thor_stream.linking.window import link_window
from thor_stream.service.settings import Settings
from thor_stream.short_arcs import judging
from thor_stream.short_arcs.arcs import to_arcs
from thor_stream.short_arcs.candidates import candidates_left, worth_ranging
from thor_stream.short_arcs.joins import join
from thor_stream.short_arcs.selection import select

_MOST_SAMPLES = 20_000_000  # in all: 2 GB of CSV


class FoundLeads(NamedTuple):
    leads: pd.DataFrame
    """One row for each lead. docs/leads.md has the columns."""
    linkages: pd.DataFrame
    """The lead_id, then the columns of each detection."""
    samples: pd.DataFrame
    """Equally likely orbits, with a column lead_id."""
    orbits: pd.DataFrame
    """What was linked, and so is no lead."""
    linked_ids: np.ndarray = np.empty(0, np.int64)
    """The detections of those orbits."""


def find_leads(
    detections: pd.DataFrame,
    settings: Settings,
    *,
    names: Sequence[str] | pd.Series | None = None,
    samples: int = 0,
    runner: Runner | None = None,
    progress: Progress | None = None,
) -> FoundLeads:
    """Link the table and judge what is left; or, given a name for each row, judge each name's rows as one lead."""
    runner = runner or Threads()
    if names is None:
        pool = detections.assign(arrival=np.arange(1, len(detections) + 1), fresh=True)
        linked = link_window(pool, settings, runner=runner, progress=progress)
        left = pool[~pool["obs_id"].isin(linked.linkages["obs_id"])].merge(linked.prepared, on="arrival")
        arcs, errors = worth_ranging(linked.arcs, np.floor(pool["mjd_utc"]).nunique()), linked.site_errors
        candidates = candidates_left(left, arcs, runner.workers)
        leads, _ = select(candidates, settings.leads.min_real, errors=errors, workers=runner.workers)
        table, members, factors = join(leads, np.ones(len(leads.table), bool), errors, runner.workers)
        numbers = 1 + table["first_mjd_utc"].argsort(kind="stable").argsort()
        lead_ids = np.array([f"L{number}" for number in numbers], object)
        found = FoundLeads(
            table, members[detections.columns], pd.DataFrame(), linked.orbits, linked.linkages["obs_id"].to_numpy()
        )
    else:
        named = np.asarray(names, object)
        if not (named != "").all():
            raise InputError(
                f"{(named == '').sum():,} rows have no name, and each needs one to be judged as named. "
                "Names are read from a column such as trkSub, provID or lead_id."
            )
        (owners, lead_ids), errors, factors = pd.factorize(named), (), None
        members = detections.iloc[np.lexsort((detections["mjd_utc"], owners))]
        table = judging.judge_named(detections, owners, workers=runner.workers)
        found = FoundLeads(table.reset_index(drop=True), members, pd.DataFrame(), pd.DataFrame(columns=ORBIT_COLUMNS))

    table = found.leads.assign(verdict=judging.verdicts(found.leads, settings.leads))
    linkages = found.linkages.drop(columns=["name", "lead_id"], errors="ignore").reset_index(drop=True)
    table.insert(0, "lead_id", lead_ids)
    linkages.insert(0, "lead_id", np.repeat(lead_ids, table["n_obs"].to_numpy(int)))
    drawn = _sampled(table, linkages, samples, errors, factors)
    if names is None:
        worth = table["p_real"] * (10 * table["p_impact"] + table["p_near_earth"])
        table = table.iloc[np.argsort(-worth.to_numpy(), kind="stable")].reset_index(drop=True)
    return found._replace(leads=table, linkages=linkages, samples=drawn)


def _sampled(
    table: pd.DataFrame, linkages: pd.DataFrame, count: int, errors: Iterable[SiteErrors], factors: np.ndarray | None
) -> pd.DataFrame:
    """Of the leads that have a distance."""
    if not 0 <= count * len(table) <= _MOST_SAMPLES:
        raise InputError(f"{count:,} samples of each of {len(table):,} leads are not within 0 to {_MOST_SAMPLES:,}.")
    chosen = table["distance_au"].notna().to_numpy() & (count > 0)
    lead_ids = table["lead_id"].to_numpy()[chosen]
    owners = pd.Index(lead_ids).get_indexer(linkages["lead_id"])
    arcs = to_arcs(linkages, owners[owners >= 0], np.flatnonzero(owners >= 0), errors)
    return judging.sample_orbits(arcs, lead_ids, count, None if factors is None else factors[chosen])
