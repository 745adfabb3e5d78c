"""Ephemerides for any number of orbits, from a file or a store, by either back end."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

from thor_stream.astro.ephemeris import ephemeris
from thor_stream.astro.horizon import circumstances, sky_at
from thor_stream.astro.motion.encounters import impacts_of
from thor_stream.astro.sites import site
from thor_stream.astro.time import to_utc
from thor_stream.backends.openorb.session import oorb_ephemeris, open_oorb
from thor_stream.errors import InputError
from thor_stream.linking.parallel import Runner
from thor_stream.linking.results import Progress
from thor_stream.output.times import iso_seconds, sexagesimal

log = logging.getLogger(__name__)

_ROWS_PER_TASK, _ORBITS_PER_TASK = 20_000, 1000
_FAILURES_NAMED = 10
_TDB_AHEAD_DAYS = 0.001  # of UTC, and a little more


def with_circumstances(table: pd.DataFrame, observatory: str) -> pd.DataFrame:
    """An ephemeris with the time and position as people write them, the altitude, and the Sun and Moon."""
    times, which = np.unique(table["mjd_utc"].to_numpy(float), return_inverse=True)
    seen = circumstances(sky_at(observatory, times).at(which), table["ra_deg"], table["dec_deg"])
    written = {"utc": np.array(iso_seconds(times), object)[which], **sexagesimal(table)}
    return table.assign(**{name: pd.Series(texts, table.index, str) for name, texts in written.items()}, **seen)


def select_listed(orbits: pd.DataFrame, orbit_ids: Sequence[str], source: object) -> pd.DataFrame:
    names = orbits.orbit_id.astype(str)
    if "designation" in orbits:
        names = names.where(names.isin(orbit_ids) | ~orbits.designation.isin(orbit_ids), orbits.designation)
    for missing in sorted(set(orbit_ids) - set(names)):
        raise InputError(f"{source} has no orbit {missing}. Give --orbit a value from its orbit_id column.")
    return orbits[names.isin(orbit_ids)] if orbit_ids else orbits


def ephemeris_chunks(
    orbits: pd.DataFrame,
    observatory: str,
    mjd_utc: np.ndarray,
    runner: Runner,
    *,
    n_body: bool = True,
    use_oorb: bool = False,
    progress: Progress | None = None,
) -> Iterator[pd.DataFrame]:
    """The ephemeris, orbit by orbit, in at least one chunk. An orbit that cannot be followed is named in the log."""
    site(observatory)
    request = (observatory, np.array(mjd_utc, dtype=float), n_body)
    size = max(1, min(_ROWS_PER_TASK // len(mjd_utc), _ORBITS_PER_TASK))
    tasks = [orbits.iloc[start : start + size] for start in range(0, max(len(orbits), 1), size)]
    failed: list[object] = []
    impacts: dict[object, tuple[float, str]] = {}
    with ExitStack() as stack:
        if use_oorb:
            predict = partial(oorb_ephemeris, stack.enter_context(open_oorb()))
            chunks: Iterator[pd.DataFrame] = (predict(task, *request) for task in tasks)
        else:
            chunks = _in_batches(runner, request, tasks)
        for done, (task, chunk) in enumerate(zip(tasks, chunks), 1):
            if use_oorb or chunk.ra_deg.isna().any():
                impacts |= _blank_after_impacts(task, chunk)
            failed += [each for each in chunk.orbit_id[chunk.ra_deg.isna()].unique().tolist() if each not in impacts]
            if progress:
                progress("Ephemeris", done, len(tasks))
            yield with_circumstances(chunk, observatory)
    for orbit_id, (mjd, body) in islice(impacts.items(), _FAILURES_NAMED):
        log.warning("Orbit %s hits the %s at MJD %.5f UTC, and has no position after that.", orbit_id, body, mjd)
    if len(impacts) > _FAILURES_NAMED:
        log.warning("%d more orbits hit the Earth or the Moon.", len(impacts) - _FAILURES_NAMED)
    if failed:
        named = ", ".join(map(str, failed[:_FAILURES_NAMED]))
        log.warning("%d orbit(s) could not be followed to every time, and have empty rows: %s", len(failed), named)


def _blank_after_impacts(orbits: pd.DataFrame, chunk: pd.DataFrame) -> dict[object, tuple[float, str]]:
    """Empty the rows of an ephemeris that follow an impact, and return the time of each in UTC, and what it hit."""
    times, on_moon = impacts_of(orbits, chunk.mjd_utc.max() + _TDB_AHEAD_DAYS)
    hits = np.isfinite(times)
    impacts = dict(zip(orbits.orbit_id[hits].tolist(), to_utc(times[hits], "tdb").tolist()))
    numbers = chunk.select_dtypes(float).columns.drop(["mjd_utc", "orbit_id"], errors="ignore")
    chunk.loc[chunk.mjd_utc >= chunk.orbit_id.map(impacts).astype(float), numbers] = np.nan
    return dict(zip(impacts, zip(impacts.values(), np.where(on_moon[hits], "Moon", "Earth").tolist())))


def _in_batches(runner: Runner, request: tuple, tasks: list[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """A few tasks at a time, so that results do not pile up behind a slow disk."""
    for start in range(0, len(tasks), 4 * runner.workers):
        yield from runner.map(_predict, request, tasks[start : start + 4 * runner.workers])


def _predict(request: tuple, orbits: pd.DataFrame) -> pd.DataFrame:
    return ephemeris(orbits, *request)
