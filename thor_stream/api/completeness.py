"""How many simulated objects the linker finds among a user's own detections. It is never told which they are."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.dates import date_of
from thor_stream.astro.motion.elements import states_to_elements
from thor_stream.astro.site_errors import SiteErrors
from thor_stream.astro.sites import night_of
from thor_stream.columns import ELEMENT_COLUMNS, HINTED_DETECTION_COLUMNS, STATE_COLUMNS, with_observer_columns
from thor_stream.errors import InputError
from thor_stream.ingest.tables.load import normalise_detections, read_detections
from thor_stream.linking.parallel import Runner
from thor_stream.linking.results import Progress
from thor_stream.linking.window import link_window
from thor_stream.service.known import test_orbits_for
from thor_stream.service.settings import Settings
from thor_stream.simulation import injection
from thor_stream.store import ledger, observations
from thor_stream.store.database import open_store
from thor_stream.store.site_errors import read_learned_errors
from thor_stream.vetting.grades import vet

CLASSES = ("main-belt", "near-earth", "trojan", "centaur", "trans-neptunian")
OBJECT_COLUMNS = (
    *("orbit_class", "v_mag", "rate_deg_day", "n_in_field", "n_obs", "n_nights", "findable", "linked", "candidate"),
    *("h_mag", "a_au", "e", "i_deg", "mjd_tdb", *STATE_COLUMNS),
)
SUMMARY_COLUMNS = (
    "by",
    "bin",
    "injected",
    "findable",
    "linked",
    "candidates",
    "completeness",
    "low",
    "high",
    "recovered",
)
_RATES_DEG_DAY = (0, 0.05, 0.15, 0.3, 0.6, 1, 3, 10, np.inf)
_MAG_BIN = 0.5
_PURE_SHARE = 0.8  # of an orbit's detections, for it to be the object's: one stranger among five is still a find
_Z = 1.96


class Own(NamedTuple):
    """What the objects are injected into."""

    detections: pd.DataFrame
    is_known: np.ndarray
    """Those that a catalogue took. They show where the exposures lie, and are not linked."""
    site_errors: tuple[SiteErrors, ...] = ()


class Completeness(NamedTuple):
    summary: pd.DataFrame
    """SUMMARY_COLUMNS. `completeness` is the linked share of the findable, within `low` and `high` at 95%.

    `recovered` is the linked share of all injected, which also counts what the survey's cadence and depth lose.
    """
    objects: pd.DataFrame
    """OBJECT_COLUMNS. Magnitude and rate are medians over the exposures that held the object."""
    notes: list[str]


def of_table(source: pd.DataFrame | Path | str, settings: Settings, first: int | None, last: int | None) -> Own:
    read = read_detections if isinstance(source, Path | str) else normalise_detections
    table = read(source, settings.table).detections
    nights = night_of(table["mjd_utc"], table["observatory"])
    table = table[(nights >= (first or 0)) & (nights <= (last or np.inf))]
    return Own(table, np.zeros(len(table), bool))


def of_store(path: Path | str | None, settings: Settings, first: int | None, last: int | None) -> Own:
    """A window's worth of nights, unless both ends are given."""
    with open_store(path or "") as store, store.snapshot():
        length, linked = settings.window.nights, ledger.linked_night(store) or 0
        last = last or (first + length - 1 if first else linked)
        first = first or last - length + 1
        if first <= linked - length and not settings.window.archive:
            raise InputError(
                f"The store kept no unlinked detections before {date_of(linked - length + 1)}, and without them the "
                "task would be too easy. Give the table of those nights in place of --store."
            )
        rows = observations.all_between(store, first, last)
        return Own(rows, rows["designation"].notna().to_numpy(), read_learned_errors(store))


def measure(
    own: Own,
    settings: Settings,
    count: int,
    classes: Sequence[str] | None,
    limiting_mag: float | None,
    seed: int,
    runner: Runner,
    progress: Progress | None = None,
) -> Completeness:
    if not len(own.detections):
        raise InputError("There is no detection on those nights, and so no exposure to put objects in.")
    real = own.detections.reindex(columns=with_observer_columns(HINTED_DETECTION_COLUMNS, own.detections))
    random, exposures = np.random.default_rng(seed), injection.exposures_of(real, limiting_mag)
    objects = injection.draw_objects(exposures, [name.lower() for name in classes or CLASSES], count, random)
    places = injection.observe(objects, exposures)
    fakes = injection.detect(places, exposures, real, own.site_errors, random)

    pool = pd.concat(
        [fakes.drop(columns=["object", "night"]), real[~own.is_known].drop(columns="obs_id")], ignore_index=True
    )
    pool["obs_id"] = random.permutation(len(pool))
    truth = pd.Series(fakes["object"].to_numpy(), pool["obs_id"][: len(fakes)])
    test_orbits = test_orbits_for(settings.test_orbits, pool)
    result = link_window(pool, settings, test_orbits=test_orbits, runner=runner, progress=progress)
    graded = vet(result.orbits, result.linkages, settings.vetting, detections=pool).set_index("orbit_id")
    shares = result.linkages.assign(object=result.linkages["obs_id"].map(truth)).value_counts(["orbit_id", "object"])
    finds = shares[shares >= _PURE_SHARE * graded["n_obs"][shares.index.get_level_values(0)].to_numpy()].reset_index()

    seen, found = places.groupby("object"), fakes.groupby("object")
    objects = objects.assign(
        **dict(zip(ELEMENT_COLUMNS, states_to_elements(objects[list(STATE_COLUMNS)]).T)),
        **seen[["v_mag", "rate_deg_day"]].median(),
        n_in_field=seen.size().reindex(objects.index, fill_value=0),
        n_obs=found.size().reindex(objects.index, fill_value=0),
        n_nights=found["night"].nunique().reindex(objects.index, fill_value=0),
        linked=objects.index.isin(finds["object"]),
        candidate=objects.index.isin(finds["object"][graded["vetted"][finds["orbit_id"]].to_numpy()]),
    )
    least = settings.orbit
    objects["findable"] = (objects["n_obs"] >= least.min_detections) & (objects["n_nights"] >= least.min_nights)
    notes = [
        f"{count:,} objects gave {len(fakes):,} detections, among {len(pool) - len(fakes):,} real ones in "
        f"{len(exposures.table):,} exposures.",
        f"Findable means {least.min_detections} detections on {least.min_nights} nights.",
    ]
    if exposures.left_out:
        notes.append(f"{exposures.left_out:,} exposures have too few detections to show their footprint, and got none.")
    if len(fakes) > 0.2 * len(pool):
        notes.append("So many were injected that they crowd each other. Fewer --objects and several seeds are truer.")
    return Completeness(_summary(objects), objects[list(OBJECT_COLUMNS)], notes)


def _summary(objects: pd.DataFrame) -> pd.DataFrame:
    low_mag = np.floor(objects["v_mag"] / _MAG_BIN) * _MAG_BIN
    rates = [f"{low:g} to {high:g}" if high < np.inf else f"over {low:g}" for low, high in pairwise(_RATES_DEG_DAY)]
    mags = {low: f"{low:.1f} to {low + _MAG_BIN:.1f}" for low in np.unique(low_mag.dropna())}
    keys = {
        "all": pd.Series("all", objects.index),
        "class": objects["orbit_class"],
        "v_mag": pd.Categorical(low_mag.map(mags), list(mags.values())),
        "rate_deg_day": pd.cut(objects["rate_deg_day"], _RATES_DEG_DAY, labels=rates, right=False),
    }
    counts = objects.assign(
        injected=True,
        linked=objects["linked"] & objects["findable"],
        candidates=objects["candidate"] & objects["findable"],
    )
    parts = {by: counts.groupby(key, observed=True)[list(SUMMARY_COLUMNS[2:6])].sum() for by, key in keys.items()}
    table = pd.concat(parts, names=["by", "bin"]).reset_index().astype({"bin": str})
    n = table["findable"].where(table["findable"] > 0)
    share = table["linked"] / n
    middle, half = (
        share + _Z**2 / (2 * n),
        _Z * np.sqrt(share * (1 - share) / n + _Z**2 / (4 * n**2)),
    )  # Wilson's interval
    low, high = (((middle + sign * half) / (1 + _Z**2 / n)).clip(0, 1) for sign in (-1, 1))
    return table.assign(completeness=share, low=low, high=high, recovered=table["linked"] / table["injected"])
