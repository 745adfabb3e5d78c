"""Puts arriving alerts into the store, and counts each one: accepted, filtered, duplicate or quarantined."""

import logging
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import pandas as pd

from thor_stream.astro.sites import night_of
from thor_stream.ingest.consumer import Consumer, load_consumer
from thor_stream.ingest.surveys.ztf import WHOLE_PACKET, Batch, Decoder, Packet, Refused
from thor_stream.ingest.tarballs import KEPT_OF_OVERSIZE_BYTES
from thor_stream.service.settings import Settings
from thor_stream.store import detections, ledger
from thor_stream.store.database import Store
from thor_stream.store.stream import counts, quarantine

log = logging.getLogger(__name__)

TOO_OLD = "too_old"

_COPIES_OF_A_PACKET = 20


@dataclass
class Tally:
    alerts: Counter[tuple[str, str]] = field(default_factory=Counter)
    """By outcome and reason."""
    nights: set[int] = field(default_factory=set)
    """Of the alerts that were not too old."""

    def __iadd__(self, other: "Tally") -> "Tally":
        self.alerts.update(other.alerts)
        self.nights |= other.nights
        return self

    def count(self, outcome: str) -> int:
        return sum(alerts for (kind, _), alerts in self.alerts.items() if kind == outcome)

    @property
    def too_old(self) -> int:
        return self.alerts["filtered", TOO_OLD]

    def __str__(self) -> str:
        outcomes = ", ".join(f"{self.count(outcome):,} {outcome}" for outcome in counts.OUTCOMES)
        return f"{self.alerts.total():,} alerts: {outcomes}"


class Intake:
    """Each method is one transaction, or part of the caller's."""

    def __init__(self, store: Store, consumer: Consumer, settings: Settings) -> None:
        self.store = store
        self.consumer = consumer
        self.settings = settings
        self.decoder = Decoder(consumer, settings.ingest)

    def remember_consumer(self) -> None:
        """Note the stream in the store, where exports and retries find it."""
        self.store.set_meta("consumer", self.consumer.model_dump(mode="json"))

    def add_packets(self, packets: Iterable[Packet | tuple[str, bytes]]) -> Tally:
        return self.add_batch(self.decoder.decode(Packet(*packet) for packet in packets))

    def add_batch(self, batch: Batch) -> Tally:
        with self.store.transaction():
            tally = self.add_detections(batch.alerts)
            tally += self._quarantine(batch.refused)
        return tally

    def add_detections(self, alerts: pd.DataFrame) -> Tally:
        """Add DETECTION_COLUMNS. An optional column `cut` names the cut that a row failed."""
        tally = Tally()
        if not len(alerts):
            return tally
        alerts = alerts.assign(night=night_of(alerts["mjd_utc"], alerts["observatory"]), cut=alerts.get("cut", ""))
        with self.store.transaction():
            linked = ledger.linked_night(self.store)
            for (night, cut), rows in alerts.groupby(["night", "cut"]):
                too_old = linked is not None and night <= linked - self.settings.window.nights
                self._add_group(tally, int(night), str(cut), too_old, rows)
        return tally

    def retry(self, entry_id: int) -> Tally:
        """Decode a quarantined packet again. If it now decodes, its count moves to its new outcome."""
        with self.store.transaction():
            entry = quarantine.read(self.store, entry_id)
            if entry["kept_bytes"] < entry["size_bytes"]:
                return Tally(Counter({("quarantined", entry["reason"]): 1}))
            batch = self.decoder.decode([Packet(entry["origin"], entry["packet"])])
            batch = batch if entry["record"] == WHOLE_PACKET else _only_record(batch, entry["record"])
            if not len(batch.alerts):
                return Tally(Counter({("quarantined", entry["reason"]): 1}))
            quarantine.release(self.store, entry)
            return self.add_batch(batch)

    def _add_group(self, tally: Tally, night: int, cut: str, too_old: bool, rows: pd.DataFrame) -> None:
        if cut:
            new = detections.add_filtered(self.store, night, rows["obs_id"])
        elif too_old:
            new = rows["obs_id"].nunique() - len(detections.held(self.store, rows["obs_id"]))
        else:
            new = detections.add(self.store, rows)
        reason = cut or (TOO_OLD if too_old else "")
        self._count(tally, night, "filtered" if reason else "accepted", reason, new)
        self._count(tally, night, "duplicates", "", len(rows) - new)
        if not too_old:
            tally.nights.add(night)

    def _quarantine(self, refused: list[Refused]) -> Tally:
        tally = Tally()
        copies: Counter[int] = Counter()
        for packet, record, reason, detail in refused:
            size_bytes = packet.size_bytes or len(packet.data)
            data = packet.data
            copies[id(packet)] += 1
            if size_bytes > self.settings.ingest.max_packet_bytes:
                data = data[:KEPT_OF_OVERSIZE_BYTES]
            elif copies[id(packet)] > _COPIES_OF_A_PACKET:  # A container of many bad records is not kept for each.
                data = b""
            if quarantine.add(self.store, packet.origin, record, reason, detail, data, size_bytes):
                self._count(tally, 0, "quarantined", reason, 1)
            else:
                self._count(tally, 0, "duplicates", "", 1)
        if refused:
            quarantine.trim(self.store, self.settings.ingest.quarantine_megabytes * 1e6)
            first = refused[0]
            log.warning("Quarantined %d; the first is %s: %s", len(refused), first.packet.origin, first.detail)
        return tally

    def _count(self, tally: Tally, night: int, outcome: str, reason: str, alerts: int) -> None:
        if alerts:
            counts.add(self.store, night, outcome, reason, alerts)
            tally.alerts[outcome, reason] += alerts


def retry_quarantined(
    store: Store, entry_ids: Iterable[int] | None, consumer: Consumer | None, settings: Settings
) -> Tally:
    """Retry the given packets, or all. The stream and the window's length are the store's own unless given."""
    consumer = consumer or Consumer.model_validate(store.get_meta("consumer") or load_consumer())
    if "nights" not in settings.window.model_fields_set:
        window = settings.window.model_copy(update={"nights": store.get_meta("window_nights", settings.window.nights)})
        settings = settings.model_copy(update={"window": window})
    intake = Intake(store, consumer, settings)
    tally = Tally()
    for entry_id in dict.fromkeys(entry_ids or [entry["id"] for entry in quarantine.entries(store)]):
        tally += intake.retry(entry_id)
    warn_if_too_old(tally)
    return tally


def warn_if_too_old(tally: Tally) -> None:
    if tally.too_old:
        log.warning(
            "%s alerts are older than the window, and were counted as filtered (too_old) but not linked. "
            "To link older nights, run `thor-stream sweep` over them with a new --store.",
            f"{tally.too_old:,}",
        )


def _only_record(batch: Batch, record: int) -> Batch:
    """Of one packet's batch, the row of one record: the others were counted when the packet came."""
    refused = [refusal.record for refusal in batch.refused]
    if record in refused:
        return replace(batch, alerts=batch.alerts.iloc[:0])
    row = record - sum(other < record for other in refused)
    return Batch(batch.alerts.iloc[row : row + 1], [])
