"""Links one table as a single window of a new store, which the other commands can then read."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from thor_stream.astro.sites import night_of
from thor_stream.errors import InputError
from thor_stream.ingest.consumer import load_consumer
from thor_stream.linking.parallel import Runner
from thor_stream.linking.results import LinkResult, Progress
from thor_stream.service.intake import Intake
from thor_stream.service.night import commit_night, compute_night
from thor_stream.service.settings import Settings
from thor_stream.store import detections
from thor_stream.store.database import own_store


def link_into_store(
    table: pd.DataFrame, path: Path | str, settings: Settings, runner: Runner, progress: Progress | None
) -> LinkResult:
    """The store may hold a catalogue already, whose objects then stay out of the search. It gets all or nothing."""
    if not len(table):
        raise InputError(f"The table has no usable row, so {path} was not made. Without --store, link says why.")
    nights = night_of(table["mjd_utc"], table["observatory"])
    span = max(int(nights.max() - nights.min()) + 1, settings.window.nights)
    settings = settings.model_copy(update={"window": settings.window.model_copy(update={"nights": span})})
    with own_store(path, "link") as store, store.transaction():
        if detections.last_arrival(store):
            raise InputError(
                f"{path} already holds detections. Name a new file with --store, or remove this one. "
                "`thor-stream sweep` adds later nights to a store."
            )
        Intake(store, load_consumer(), settings).add_detections(table)
        result = compute_night(store, int(nights.max()), settings, runner, progress)
        counts = commit_night(store, result, settings)
    orbits = result.linked.orbits
    if result.known.designations:
        orbits = orbits.assign(designation=orbits["orbit_id"].map(result.known.designations))
    linkages = result.linked.linkages.drop(columns="arrival")
    return replace(result.linked, orbits=orbits, linkages=linkages, counts=counts, seconds=result.seconds)
