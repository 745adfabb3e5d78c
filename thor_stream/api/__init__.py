"""The Python API: a table of detections in, orbits and linkages out. `stores` has what works on a store."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
from numpy.typing import ArrayLike

from thor_stream.astro.ephemeris import ephemeris as predict
from thor_stream.astro.site_errors import SiteErrors
from thor_stream.backends.cluster import open_runner
from thor_stream.determination.named import fit_named
from thor_stream.errors import InputError
from thor_stream.ingest.catalogs.orbit_files import normalise_orbits
from thor_stream.ingest.tables.load import normalise_detections, read_detections
from thor_stream.linking.parallel import Threads
from thor_stream.linking.results import Progress
from thor_stream.linking.window import link_window
from thor_stream.service.desk.reading import Source, read_named
from thor_stream.service.known import test_orbits_for
from thor_stream.service.predictions import with_circumstances
from thor_stream.service.settings import Settings
from thor_stream.vetting.grades import vet

if TYPE_CHECKING:
    from thor_stream.api.completeness import Completeness
    from thor_stream.service.leads.tables import FoundLeads


@dataclass(frozen=True)
class Linked:
    """What `link` found. docs/outputs.md lists the columns."""

    orbits: pd.DataFrame
    linkages: pd.DataFrame
    notes: list[str]
    """Sentences that say how the table was read."""
    counts: dict[str, int]
    """What each stage did, and what a limit set aside."""
    seconds: dict[str, float]
    site_errors: tuple[SiteErrors, ...] = ()
    """What was learned of each site's errors. docs/errors.md lists the fields."""
    warnings: list[str] = field(default_factory=list)
    """Sentences on what is amiss with the input, such as errors that are misstated."""


def link(
    detections: pd.DataFrame | Path | str,
    settings: Settings | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    store: Path | str | None = None,
) -> Linked:
    """Find the orbits in one table of detections, given as a DataFrame or as a file.

    `workers` is the number of threads, and `scheduler` the address of a Dask scheduler to use in their place.
    `progress` is called with a stage's name, the tasks it has done and the tasks it has in all.
    `store` is a file in which to keep the result, for the commands that report, show and export.
    """
    settings = settings or Settings()
    if isinstance(detections, Path | str):
        table, notes = read_detections(detections, settings.table)
    else:
        table, notes = normalise_detections(detections, settings.table)
    with open_runner(workers, scheduler) as runner:
        if store is None:
            test_orbits = test_orbits_for(settings.test_orbits, table)
            result = link_window(table, settings, test_orbits=test_orbits, runner=runner, progress=progress)
        else:
            from thor_stream.service.single_window import link_into_store

            result = link_into_store(table, store, settings, runner, progress)
    orbits = vet(result.orbits, result.linkages, settings.vetting, detections=table)
    return Linked(orbits, result.linkages, notes, result.counts, result.seconds, result.site_errors, result.warnings)


def ephemeris(orbits: pd.DataFrame, observatory: str, mjd_utc: ArrayLike) -> pd.DataFrame:
    """Where each orbit is at each time, seen from an MPC site: positions, rates, magnitudes and uncertainty."""
    return with_circumstances(predict(normalise_orbits(orbits), observatory, mjd_utc), observatory)


@dataclass(frozen=True)
class Fitted:
    """What `fit` gave."""

    orbits: pd.DataFrame
    """As `link`'s, with each name as its orbit_id, and with n_outliers and a `remark`."""
    linkages: pd.DataFrame
    """Every observation of those orbits. One that is an `outlier` took no part in the fit."""
    unfitted: pd.DataFrame
    """The name, n_obs and `reason` of each name that has no orbit."""
    notes: list[str]


def fit(observations: Source, settings: Settings | None = None, *, progress: Progress | None = None) -> Fitted:
    """An orbit for each name, as in a column `name`, trkSub or provID. A table with no names is one object."""
    settings = settings or Settings()
    table, notes = read_named(observations, settings.table)
    unnamed = table["name"] == ""
    if unnamed.all():
        table["name"] = Path(observations).stem if isinstance(observations, Path | str) else "object"
    elif unnamed.any():
        table, notes = table[~unnamed], [*notes, f"Rows with no name, left out: {unnamed.sum():,}."]
    guesses = settings.table.sigma_arcsec is None
    if guesses and table["sigma_assumed"].any():
        notes = [
            *notes,
            "For the fit, assumed errors give way to those usual for their date, and then to the residuals.",
        ]
    orbits, linkages, unfitted = fit_named(table, settings, guesses, progress)
    return Fitted(_vet_named(orbits, linkages[~linkages["outlier"]], table, settings), linkages, unfitted, notes)


def _vet_named(orbits: pd.DataFrame, members: pd.DataFrame, table: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """Vetting knows orbits by number, and its words name them so."""
    names = pd.Index(orbits["orbit_id"])
    members = members.assign(orbit_id=names.get_indexer(members["orbit_id"]))
    graded = vet(orbits.assign(orbit_id=range(len(names))), members, settings.vetting, detections=table)
    return graded.assign(
        orbit_id=names,
        follows=[leader and names[int(leader)] for leader in graded["follows"]],
        reasons=[re.sub(r"(?<=orbit )\d+", lambda found: names[int(found[0])], words) for words in graded["reasons"]],
    )


def leads(
    detections: Source,
    settings: Settings | None = None,
    *,
    as_named: bool = False,
    samples: int = 0,
    workers: int | None = None,
    progress: Progress | None = None,
) -> "FoundLeads":
    """Link a table and judge the short arcs that are left or, `as_named`, judge each name's rows as one lead."""
    from thor_stream.service.leads.tables import find_leads

    settings = settings or Settings()
    table = read_named(detections, settings.table).detections
    if as_named and len(table) and (table["name"] == "").all():
        raise InputError("The table names no object. Give it a column `name` or trkSub, or leave out as_named.")
    names = table.pop("name")
    names = names if as_named else None
    return find_leads(table, settings, names=names, samples=samples, runner=Threads(workers), progress=progress)


def inject(
    detections: Source,
    settings: Settings | None = None,
    *,
    objects: int = 1000,
    seed: int = 0,
    workers: int | None = None,
) -> "Completeness":
    """Put simulated objects into a table's exposures, link it, and count those that are found."""
    from thor_stream.api.completeness import measure, of_table

    settings = settings or Settings()
    return measure(of_table(detections, settings, None, None), settings, objects, None, None, seed, Threads(workers))
