"""The leads of one table of detections, with no store."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.errors import InputError
from thor_stream.linking.parallel import Runner, Threads
from thor_stream.linking.results import Progress
from thor_stream.service.settings import Settings
from thor_stream.short_arcs import judging
from thor_stream.short_arcs.arcs import to_arcs

_MOST_SAMPLES = 20_000_000  # in all: 2 GB of CSV


class FoundLeads(NamedTuple):
    leads: pd.DataFrame
    """One row for each lead. docs/leads.md has the columns."""
    linkages: pd.DataFrame
    """The lead_id, then the columns of each detection."""
    samples: pd.DataFrame
    """Equally likely orbits, with a column lead_id."""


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
    detections = detections[np.asarray(names, object) != ""]
    owners, lead_ids = pd.factorize(np.asarray(names, object)[np.asarray(names, object) != ""])
    table = judging.judge_named(detections, owners, workers=runner.workers)
    table.insert(0, "lead_id", lead_ids)
    linkages = detections.assign(lead_id=lead_ids[owners]).iloc[np.lexsort((detections["mjd_utc"], owners))]
    linkages = linkages[["lead_id", *detections.columns.drop(["name", "lead_id"], errors="ignore")]]
    table = table.assign(verdict=judging.verdicts(table, settings.leads)).reset_index(drop=True)
    return FoundLeads(table, linkages.reset_index(drop=True), _sampled(table, linkages, samples))


def _sampled(table: pd.DataFrame, linkages: pd.DataFrame, count: int) -> pd.DataFrame:
    """Of the leads that an orbit fits."""
    if not 0 <= count * len(table) <= _MOST_SAMPLES:
        raise InputError(f"{count:,} samples of each of {len(table):,} leads are not within 0 to {_MOST_SAMPLES:,}.")
    lead_ids = table["lead_id"][table["distance_au"].notna() & (count > 0)].to_numpy()
    owners = pd.Index(lead_ids).get_indexer(linkages["lead_id"])
    rows = np.flatnonzero(owners >= 0)
    return judging.sample_orbits(to_arcs(linkages, owners[rows], rows), lead_ids, count)
