"""Replays files of alerts into a store, night by night."""

import hashlib
import logging
import math
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, islice
from pathlib import Path

from thor_stream.astro.sites import night_of
from thor_stream.errors import InputError
from thor_stream.ingest.consumer import Consumer
from thor_stream.ingest.decoder import NOT_AN_ALERT
from thor_stream.ingest.packets import Batch, Packet
from thor_stream.ingest.sources import ParquetFile, Source, find_sources
from thor_stream.ingest.tarballs import DamagedFileError
from thor_stream.linking.parallel import Runner
from thor_stream.linking.results import Progress
from thor_stream.service.intake import Intake, Tally, warn_if_too_old, warn_of_alerts_left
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
_OF_ANOTHER_STREAM = (NOT_AN_ALERT, "not_avro")


def replay(
    paths: Iterable[str | Path],
    store: Store,
    consumer: Consumer | Sequence[Consumer],
    settings: Settings,
    runner: Runner,
    progress: Progress | None = None,
    *,
    nights: tuple[float, float] | None = None,
    step: int = 1,
    keep_going: bool = False,
    before: int | None = None,
) -> Tally:
    """Read files and folders of alerts, and link each night once it is whole. The store comes from own_store.

    It resumes where an earlier call ended. `nights` are the first and last to take. After a damaged file the rest is
    still read, but linking waits for the repair unless `keep_going`; either way DamagedFileError is raised at the end.
    Of several streams, each packet goes to the first whose survey recognises it. Nights from `before` on are left
    unlinked, for a caller that has more to add to them.
    """
    first, last = nights or (-math.inf, math.inf)
    streams = streams_of(consumer)
    found = find_sources(paths, streams)
    sources = [source for source in found if source.mjd is None or first - 1 <= source.mjd <= last + 1]
    intakes = [Intake(store, stream, settings) for stream in streams]
    reader = _Reader(store, settings, intakes, (first, last), progress or (lambda *_: None))
    tally = Tally()
    for intake in intakes:
        intake.remember_consumer()
        tally += intake.release_held()
        tally += intake.seek_schemas()
    damage: list[str] = []

    def link_owed(before: int | None) -> None:
        while (keep_going or not damage) and (night := next_night(store, settings, before, step)) is not None:
            link_night(store, night, settings, runner, progress)

    for index, source in enumerate(sources):
        reader.progress("Files", index, len(sources))
        if source.mjd is not None:
            link_owed(before=min(int(night_of(source.mjd, stream.observatory)) for stream in streams))
        try:
            reader.read(source, tally)
        except DamagedFileError as error:
            log.warning("%s", error)
            damage.append(str(error))
    link_owed(before)
    reader.progress("Files", len(sources), len(sources))
    if before is None:
        warn_of_alerts_left(store, tally)
    else:
        warn_if_too_old(tally)
    if damage:
        raise DamagedFileError(_damage_message(damage, keep_going))
    return tally


def streams_of(consumer: Consumer | Sequence[Consumer]) -> list[Consumer]:
    """Streams whose files can be told apart, or need not be."""
    streams = [consumer] if isinstance(consumer, Consumer) else list(consumer)
    for one, other in combinations(streams, 2):
        if one.survey == other.survey and one.observatory != other.observatory:
            raise InputError(
                f"The files of {one.name} and {other.name} have the same form, so their sites cannot be told apart. "
                "Give each stream's files in a command of its own, a few nights at a time."
            )
    return streams


@dataclass(frozen=True)
class _Reader:
    store: Store
    settings: Settings
    intakes: list[Intake]
    nights: tuple[float, float]
    progress: Progress

    def read(self, source: Source, total: Tally) -> None:
        """Commit a source in batches, each with the position that it reaches."""
        store = self.store
        fingerprint = self._fingerprint(source)
        done, complete = positions.file_progress(store, fingerprint)
        if complete:
            log.info("%s: already in the store", source.name)
            return
        stage, size_bytes = f"Reading {source.name}", source.size_bytes + 1
        chunks = _Chunks(source.packets(self.settings.ingest.max_packet_bytes), done)
        tally = Tally()
        try:
            while not chunks.ended:
                batches = list(self._decode(chunks.take(), source))
                reached = FileProgress(chunks.done, complete=chunks.ended and not chunks.damage)
                with store.transaction():
                    for intake, batch in batches:
                        tally += intake.add_batch(batch)
                    positions.set_file_progress(store, fingerprint, source.name, reached)
                self.progress(stage, source.bytes_read, size_bytes)
            if chunks.damage:
                raise chunks.damage
        finally:
            self.progress(stage, size_bytes, size_bytes)
            log.info("%s: %s", source.name, tally)
            total += tally

    def _decode(self, packets: Iterable[Packet], source: Source) -> Iterator[tuple[Intake, Batch]]:
        """Each stream hands on to the next the packets that are not its own."""
        intakes = self.intakes
        if isinstance(source, ParquetFile) and source.stream:
            intakes = [intake for intake in intakes if intake.consumer is source.stream]
        for intake in intakes:
            batch = intake.decoder.decode(packets, math.inf if source.mjd is None else source.mjd + _DAYS_AFTER_NAME)
            if intake is not intakes[-1]:
                packets = [refusal.packet for refusal in batch.refused if refusal.reason in _OF_ANOTHER_STREAM]
                batch = replace(batch, refused=[r for r in batch.refused if r.reason not in _OF_ANOTHER_STREAM])
            night = night_of(batch.alerts["mjd_utc"], intake.consumer.observatory)
            batch.alerts.loc[(night < self.nights[0]) | (night > self.nights[1]), "cut"] = "outside_dates"
            yield intake, batch

    def _fingerprint(self, source: Source) -> str:
        """A file is read again if it has changed, or if more of it could now be accepted."""
        ingest = self.settings.ingest
        reading = [_how_it_reads(intake.consumer) for intake in self.intakes]
        # A range of nights matters only to a file that it may cut through.
        inside = source.mjd is not None and self.nights[0] < source.mjd < self.nights[1]
        nights = (-math.inf, math.inf) if inside else tuple(map(float, self.nights))
        try:
            digest = source.digest()
        except OSError as error:
            raise DamagedFileError(f"{error.filename or source.name} cannot be read ({error.strerror})") from None
        parts = (digest, *reading, ingest.include_known, ingest.max_packet_bytes, nights)
        return hashlib.sha256(repr(parts).encode()).hexdigest()


def _how_it_reads(stream: Consumer) -> dict:
    """Keys at the values that stores of the first release imply are left out, so that their files stay known."""
    implied = {"count_same_night": False, "flags": (), "survey": "ztf", "schema_ids": False}
    keys = stream.cuts.model_dump() | {"survey": stream.survey, "schema_ids": stream.framing == "confluent"}
    return {key: value for key, value in keys.items() if key not in implied or value != implied[key]}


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
