"""Replays files of alerts into a store, night by night."""

import hashlib
import logging
import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from thor_stream.astro.sites import night_of
from thor_stream.ingest.consumer import Consumer
from thor_stream.ingest.packets import Batch, Packet
from thor_stream.ingest.sources import Source, find_sources
from thor_stream.ingest.tarballs import DamagedFileError
from thor_stream.linking.parallel import Runner
from thor_stream.linking.results import Progress
from thor_stream.service.intake import Intake, Tally, warn_if_too_old
from thor_stream.service.night import link_night
from thor_stream.service.owed import next_night
from thor_stream.service.settings import Settings
from thor_stream.store.database import Store
from thor_stream.store.stream import positions
from thor_stream.store.stream.positions import FileProgress

log = logging.getLogger(__name__)

_BATCH_PACKETS = 10_000
_BATCH_BYTES = 256 * 2**20
_BATCH_SECONDS = 2.0
_DAYS_AFTER_NAME = 180  # A time this far past its tarball's date is wrong, and would empty the window.


def replay(
    paths: Iterable[str | Path],
    store: Store,
    consumer: Consumer,
    settings: Settings,
    runner: Runner,
    progress: Progress | None = None,
    *,
    nights: tuple[float, float] | None = None,
    step: int = 1,
    keep_going: bool = False,
) -> Tally:
    """Read tarballs, .avro files and folders, and link each night once it is whole. The store comes from own_store.

    It resumes where an earlier call ended. `nights` are the first and last to take. After a damaged file the rest is
    still read, but linking waits for the repair unless `keep_going`; either way DamagedFileError is raised at the end.
    """
    first, last = nights or (-math.inf, math.inf)
    sources = [source for source in find_sources(paths) if source.mjd is None or first - 1 <= source.mjd <= last + 1]
    reader = _Reader(Intake(store, consumer, settings), (first, last), progress or (lambda *_: None))
    reader.intake.remember_consumer()
    tally = Tally()
    damage: list[str] = []

    def link_owed(before: int | None) -> None:
        while (keep_going or not damage) and (night := next_night(store, settings, before, step)) is not None:
            link_night(store, night, settings, runner, progress)

    for index, source in enumerate(sources):
        reader.progress("Files", index, len(sources))
        if source.mjd is not None:
            link_owed(before=int(night_of(source.mjd, consumer.observatory)))
        try:
            reader.read(source, tally)
        except DamagedFileError as error:
            log.warning("%s", error)
            damage.append(str(error))
    link_owed(before=None)
    reader.progress("Files", len(sources), len(sources))
    warn_if_too_old(tally)
    if damage:
        raise DamagedFileError(_damage_message(damage, keep_going))
    return tally


@dataclass(frozen=True)
class _Reader:
    intake: Intake
    nights: tuple[float, float]
    progress: Progress

    def read(self, source: Source, total: Tally) -> None:
        """Commit a source in batches, each with the position that it reaches."""
        store = self.intake.store
        fingerprint = self._fingerprint(source)
        done, complete = positions.file_progress(store, fingerprint)
        if complete:
            log.info("%s: already in the store", source.name)
            return
        stage, size_bytes = f"Reading {source.name}", source.size_bytes + 1
        chunks = _Chunks(source.packets(self.intake.settings.ingest.max_packet_bytes), done)
        tally = Tally()
        try:
            while not chunks.ended:
                batch = self._decode(chunks.take(), source)
                reached = FileProgress(chunks.done, complete=chunks.ended and not chunks.damage)
                with store.transaction():
                    tally += self.intake.add_batch(batch)
                    positions.set_file_progress(store, fingerprint, source.name, reached)
                self.progress(stage, source.bytes_read, size_bytes)
            if chunks.damage:
                raise chunks.damage
        finally:
            self.progress(stage, size_bytes, size_bytes)
            log.info("%s: %s", source.name, tally)
            total += tally

    def _decode(self, packets: Iterator[Packet], source: Source) -> Batch:
        batch = self.intake.decoder.decode(packets, math.inf if source.mjd is None else source.mjd + _DAYS_AFTER_NAME)
        night = night_of(batch.alerts["mjd_utc"], self.intake.consumer.observatory)
        batch.alerts.loc[(night < self.nights[0]) | (night > self.nights[1]), "cut"] = "outside_dates"
        return batch

    def _fingerprint(self, source: Source) -> str:
        """A file is read again if it has changed, or if more of it could now be accepted."""
        ingest = self.intake.settings.ingest
        consumer = self.intake.consumer
        # A range of nights matters only to a file that it may cut through.
        inside = source.mjd is not None and self.nights[0] < source.mjd < self.nights[1]
        nights = (-math.inf, math.inf) if inside else tuple(map(float, self.nights))
        try:
            digest = source.digest()
        except OSError as error:
            raise DamagedFileError(f"{error.filename or source.name} cannot be read ({error.strerror})") from None
        parts = (digest, consumer.cuts.model_dump(), ingest.include_known, ingest.max_packet_bytes, nights)
        return hashlib.sha256(repr(parts).encode()).hexdigest()


class _Chunks:
    """Deals out packets in chunks bounded in count, bytes and time, since one packet can hold many alerts."""

    def __init__(self, packets: Iterator[Packet], done: int) -> None:
        self.done = done
        self.ended = False
        self.damage: DamagedFileError | None = None
        self._packets = islice(packets, done, None)

    def take(self) -> Iterator[Packet]:
        deadline, size_bytes = time.monotonic() + _BATCH_SECONDS, 0
        try:
            for count, packet in enumerate(self._packets, 1):
                self.done += 1
                size_bytes += len(packet.data)
                yield packet
                if count == _BATCH_PACKETS or size_bytes >= _BATCH_BYTES or time.monotonic() > deadline:
                    return
        except DamagedFileError as error:  # What came before it is still to be stored.
            self.damage = error
        self.ended = True


def _damage_message(damage: list[str], keep_going: bool) -> str:
    way_out = "What could be read is in the store. Fetch a whole copy and run the same command again."
    if not keep_going:
        way_out += " Until then the nights from there on stay unlinked; --keep-going links them as they are."
    return "\n".join([*(f"{problem}." for problem in damage), way_out])
