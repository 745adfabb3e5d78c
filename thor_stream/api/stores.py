"""A store from Python: what the commands do, with DataFrames in and out."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

import pandas as pd

from thor_stream.api import completeness
from thor_stream.errors import InputError
from thor_stream.ingest.catalogs.orbit_files import normalise_orbits, read_orbits
from thor_stream.linking.parallel import Threads
from thor_stream.output import exports
from thor_stream.output.mpc.writers import format_of
from thor_stream.service import kept_settings, leads
from thor_stream.service.desk import (
    adding,
    corrections,
    decisions,
    ephemerides,
    exporting,
    identifying,
    listing,
    precovery,
    relinking,
    showing,
    targets,
    undoing,
)
from thor_stream.service.desk.changes import Change
from thor_stream.service.desk.names import resolve
from thor_stream.service.desk.opening import Desk, open_desk
from thor_stream.service.desk.reading import Source
from thor_stream.service.mpc import batches, offers, replies
from thor_stream.service.predictions import ephemeris_chunks
from thor_stream.service.refitting import joined
from thor_stream.service.settings import Settings
from thor_stream.service.status import read_status
from thor_stream.service.times import Time, mjd_from, times_from
from thor_stream.store import provenance
from thor_stream.store.journal import HISTORY_COLUMNS

Name = int | str
Names = Name | Iterable[Name]


def open_store(path: Path | str, config: Path | str | None = None, *, read_only: bool = False) -> "OpenStore":
    """A store with the settings that it keeps, under those of `config`. It is safe beside a daemon."""
    return OpenStore(path, config, read_only)


class OpenStore:
    """Each method is the command of its name, and takes any name that `show` does. No connection is kept between calls.

    A night is a date or a whole MJD. `table` holds settings of `[table]`, as `observatory="H21"`.
    """

    def __init__(self, path: Path | str, config: Path | str | None = None, read_only: bool = False) -> None:
        self.path, self._config, self._read_only = Path(path).expanduser().absolute(), config, read_only
        with self._desk():
            pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def __repr__(self) -> str:
        return f"open_store({str(self.path)!r})"

    @contextmanager
    def _desk(self, write: bool = False, overrides: Mapping[str, Any] | None = None) -> Iterator[Desk]:
        if write and self._read_only:
            raise InputError(f"{self.path} was opened with read_only=True, so it cannot be changed.")
        with open_desk(self.path, self._config, write=write, overrides=overrides) as desk:
            yield desk

    @property
    def settings(self) -> Settings:
        with self._desk() as desk:
            return desk.settings

    def keep_settings(self, settings: Mapping[str, Any], reset: Iterable[str] = ()) -> None:
        """By dotted name, as in {"observing.site": "H21"}."""
        with self._desk(write=True) as desk:
            kept_settings.change(desk.store, None, settings, reset)

    def status(self) -> dict[str, Any]:
        with self._desk() as desk:
            return read_status(desk.store)

    def orbits(self, names: Names = (), *, candidates: bool = False, epoch: Time | None = None) -> pd.DataFrame:
        """As `export orbits`. `epoch` is in TDB."""
        with self._desk() as desk, desk.store.snapshot():
            epoch_tdb = None if epoch is None else mjd_from(epoch, "The epoch")
            return pd.concat(exporting.exported_orbits(desk, _several(names), candidates, epoch_tdb), ignore_index=True)

    def leads(self, names: Names = ()) -> pd.DataFrame:
        """The live ones, or the named ones in any state."""
        with self._desk() as desk:
            return leads.list_leads(desk.store, [str(name) for name in _several(names)] or None)

    def observations(self, names: Names = ()) -> pd.DataFrame:
        """As `export linkages`; or those of the named orbits and leads, with their observers and other provenance."""
        with self._desk() as desk, desk.store.snapshot():
            if not (subjects := [resolve(desk, name) for name in _several(names)]):
                return pd.concat(exports.linkage_chunks(desk.store, desk.grader(), False), ignore_index=True)
            orbit_ids = pd.Series([each for each in subjects if isinstance(each, int)], dtype=int)
            arcs = leads.lead_observations(desk.store, [each for each in subjects if isinstance(each, str)])
            rows = joined(desk.grader().linkages(orbit_ids), arcs)
            said = provenance.read(desk.store, rows["obs_id"].tolist())
            return rows.assign(**said.loc[:, (said != "").any()])

    def unlinked(
        self, cone: exporting.Cone | None = None, first: Time | None = None, last: Time | None = None
    ) -> pd.DataFrame:
        """`cone` is RA, Dec and radius, in degrees."""
        with self._desk() as desk, desk.store.snapshot():
            return pd.concat(exporting.unlinked(desk, cone, _night(first), _night(last)), ignore_index=True)

    def urgent(
        self,
        *,
        since: Time | None = None,
        classes: str | Iterable[str] = (),
        grades: Iterable[str] = (),
        review: str | None = None,
        limit: int | None = None,
    ) -> pd.DataFrame:
        """As `list`."""
        filters = listing.Filters(
            review, None, tuple(grades), tuple(map(str, _several(classes))), new_since=_night(since)
        )
        with self._desk() as desk:
            return listing.list_all(desk, filters, 0, limit).rows

    def targets(
        self,
        observatory: str | None = None,
        night: Time | None = None,
        limiting_mag: float | None = None,
        *,
        min_altitude_deg: float = 15.0,
        limit: int | None = 100,
    ) -> pd.DataFrame:
        with self._desk() as desk:
            when = _night(night)
            return targets.targets(desk, observatory, when, limiting_mag, lowest_deg=min_altitude_deg, limit=limit).rows

    def show(self, name: Name, observatory: str | None = None) -> dict[str, Any]:
        with self._desk() as desk:
            return showing.details(desk, name, observatory)

    def history(self, name: Name | None = None) -> pd.DataFrame:
        with self._desk() as desk:
            return pd.DataFrame(showing.history(desk, name), columns=HISTORY_COLUMNS)

    def ephemeris(
        self, names: Names, times: Time | Iterable[Time], observatory: str | None = None, *, field_deg: float = 0.5
    ) -> pd.DataFrame:
        """The times are MJDs, datetimes or ISO text, in UTC."""
        mjd_utc = times_from([times] if isinstance(times, str | date | int | float) else times)
        with self._desk() as desk:
            code = showing.site_needed(desk, observatory)
            orbits, lead_ids = ephemerides.chosen(desk, _several(names))
            parts = list(ephemeris_chunks(orbits, code, mjd_utc, Threads(1))) if len(orbits) or not lead_ids else []
            parts += [ephemerides.of_leads(desk, lead_ids, code, mjd_utc, field_deg)] if lead_ids else []
        return pd.concat(parts, ignore_index=True)

    def add(
        self, observations: Source, orbit: Name | None = None, *, dry_run: bool = False, note: str = "", **table: Any
    ) -> adding.Added:
        with self._desk(True, _of_table(table)) as desk:
            return adding.add(desk, observations, orbit, note=note, dry_run=dry_run)

    def identify(self, observations: Source, **table: Any) -> pd.DataFrame:
        """A row for each observation. Its orbit_id is None if it has no owner."""
        with self._desk(False, _of_table(table)) as desk:
            return identifying.identify(desk, observations).observations

    def precover(
        self, orbits: Source, uncertainty_arcsec: float = 5.0, *, adopt: bool = False, note: str = ""
    ) -> precovery.Precovered:
        outside = read_orbits(orbits) if isinstance(orbits, Path | str) else normalise_orbits(orbits)
        with self._desk(write=adopt) as desk:
            return precovery.precover(desk, outside, uncertainty_arcsec, adopt=adopt, note=note)

    def accept(self, name: Name, note: str = "") -> Change:
        with self._desk(write=True) as desk:
            return decisions.accept(desk, name, note)

    def reject(self, name: Name, note: str = "") -> Change:
        with self._desk(write=True) as desk:
            return decisions.reject(desk, name, note)

    def note(self, name: Name, text: str) -> Change:
        with self._desk(write=True) as desk:
            return decisions.note(desk, name, text)

    def drop(self, name: Name, obs_ids: Names, note: str = "", *, dry_run: bool = False) -> Change:
        with self._desk(write=True) as desk:
            return corrections.drop(desk, name, _several(obs_ids), note, dry_run)

    def pin(self, name: Name, obs_ids: Names, note: str = "", *, dry_run: bool = False) -> Change:
        with self._desk(write=True) as desk:
            return corrections.pin(desk, name, _several(obs_ids), note, dry_run)

    def merge(self, name: Name, other: Name, note: str = "", *, dry_run: bool = False) -> Change:
        with self._desk(write=True) as desk:
            return corrections.merge(desk, name, other, note, dry_run)

    def split(
        self, name: Name, obs_ids: Names = (), note: str = "", *, first: Time | None = None, dry_run: bool = False
    ) -> Change:
        with self._desk(write=True) as desk:
            return corrections.split(desk, name, _several(obs_ids), _night(first), note, dry_run)

    def undo(self, change: Change | int | None = None) -> Change:
        if isinstance(change, Change) and change.change_id is None:
            raise InputError("That changed nothing, so there is nothing to undo.")
        with self._desk(write=True) as desk:
            return undoing.undo(desk, change.change_id if isinstance(change, Change) else change and int(change))

    def relink(
        self,
        settings: Mapping[str, Any] | None = None,
        *,
        first: Time | None = None,
        last: Time | None = None,
        workers: int | None = None,
    ) -> relinking.Relinked:
        """`settings` are by dotted name, and the store keeps them."""
        with self._desk(True, settings) as desk:
            return relinking.relink(desk, Threads(workers), None, _night(first), _night(last))

    def backfill(
        self, sources: Source | Sequence[Path | str], *, workers: int | None = None, **table: Any
    ) -> relinking.Relinked:
        with self._desk(True, _of_table(table)) as desk, TemporaryDirectory(dir=self.path.parent) as folder:
            if isinstance(sources, pd.DataFrame):
                sources.to_parquet(file := Path(folder, "table.parquet"))
                sources = file
            return relinking.backfill(desk, [sources] if isinstance(sources, Path | str) else sources, Threads(workers))

    def inject(self, objects: int = 1000, *, seed: int = 0, workers: int | None = None) -> completeness.Completeness:
        own = completeness.of_store(self.path, self.settings, None, None)
        return completeness.measure(own, self.settings, objects, None, None, seed, Threads(workers))

    def export_ades(
        self, out: Path | str, names: Names = (), *, submitter: str | None = None, mark_sent: bool = False
    ) -> list[str]:
        """Of the candidates, or of the named orbits and leads. Returns what the command would print."""
        with self._desk(write=True) as desk:
            choice = offers.Choice(_several(names) or None)
            export = offers.draft_observations(desk, choice, format_of(Path(out)), submitter=submitter)
            return batches.write(desk, export, Path(out), mark=mark_sent)

    def mark_sent(self, batch: int | Path | str, note: str = "") -> Change:
        with self._desk(write=True) as desk:
            return batches.mark_sent(desk, [batch if isinstance(batch, int) else Path(batch)], note)

    def mpc_reply(self, text: str) -> replies.Reply:
        with self._desk(write=True) as desk:
            return replies.read_reply(desk, text)


def _several(names: Names) -> list[Name]:
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def _night(night: Time | None) -> int | None:
    return None if night is None else int(mjd_from(night, "The night"))


def _of_table(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {f"table.{name}": value for name, value in settings.items()}
