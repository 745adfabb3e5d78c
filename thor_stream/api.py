"""The Python API: a table of detections in, orbits and linkages out."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
from numpy.typing import ArrayLike

from thor_stream.astro.ephemeris import ephemeris as predict
from thor_stream.astro.site_errors import SiteErrors
from thor_stream.backends.cluster import open_runner
from thor_stream.ingest.catalogs.orbit_files import normalise_orbits
from thor_stream.ingest.tables.load import normalise_detections, read_detections
from thor_stream.linking.results import Progress
from thor_stream.linking.window import link_window
from thor_stream.service.known import test_orbits_for
from thor_stream.service.settings import Settings
from thor_stream.vetting.grades import vet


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
    return predict(normalise_orbits(orbits), observatory, mjd_utc)
