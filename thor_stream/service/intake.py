"""Puts arriving alerts into the store, and counts each one: accepted, filtered, duplicate or quarantined."""

import json
import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import pandas as pd

from thor_stream.astro.dates import date_of
from thor_stream.astro.sites import night_of
from thor_stream.astro.time import leap_second_warning
from thor_stream.ingest.avro.framing import schema_id_of
from thor_stream.ingest.avro.registry import UNKNOWN_SCHEMA
from thor_stream.ingest.consumer import Consumer, Registry, load_consumer
from thor_stream.ingest.decoder import COLUMNS, FUTURE_TIME, Decoder, alerts_of
from thor_stream.ingest.packets import CUTOUT, WHOLE_PACKET, Batch, MustWait, Packet, Record, Refused, now_mjd_utc
from thor_stream.ingest.sources import mjd_in_name
from thor_stream.ingest.tarballs import KEPT_OF_OVERSIZE_BYTES
from thor_stream.service.identity import kept_apart
from thor_stream.service.own_names import with_own_objects
from thor_stream.service.settings import Settings
from thor_stream.store import detections, ledger, stamps
from thor_stream.store.database import Store
from thor_stream.store.stream import counts, held, ids, quarantine, strays, streams

log = logging.getLogger(__name__)

TOO_OLD = "too_old"
TABLES = "tables"
"""The stream under which the rows of tables are counted."""

_COPIES_OF_A_PACKET = 20
_RELEASED_AT_ONCE = 10_000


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
    """Takes in one stream. Several can share a store. Each method is one transaction, or part of the caller's."""

    def __init__(self, store: Store, consumer: Consumer, settings: Settings) -> None:
        self.store = store
        self.consumer = consumer
        self.settings = settings
        self.decoder = Decoder(consumer, settings.ingest, self.kept_schemas())
        self._told_of_leap_seconds = False

    def kept_schemas(self) -> dict[int, bytes]:
        return streams.read_schemas(self.store, self.consumer.name)

    def remember_consumer(self) -> None:
        """Note the stream in the store, where exports and retries find it."""
        with self.store.transaction():
            streams.remember(self.store, self.consumer.model_dump(mode="json"))
            guard_window(self.store, self.settings)

    def add_packets(self, packets: Iterable[Packet | tuple[str, bytes]]) -> Tally:
        return self.add_batch(self.decoder.decode(Packet(*packet) for packet in packets))

    def add_batch(self, batch: Batch) -> Tally:
        with self.store.transaction():
            tally = self._add(self.consumer.name, self._with_own_ids(batch.alerts))
            tally += self._quarantine(batch.refused)
            if batch.schemas:
                tally += self._learn(batch.schemas)
        return tally

    def add_detections(self, rows: pd.DataFrame) -> Tally:
        """Add a table's DETECTION_COLUMNS. An optional column `cut` names the cut that a row failed."""
        with self.store.transaction():
            return self._add(TABLES, rows)

    def release_held(self) -> Tally:
        """Take in the alerts that were ahead of the clock, and no longer are."""
        stream, tally = self.consumer.name, Tally()
        latest_mjd_utc = now_mjd_utc() + self.settings.ingest.future_tolerance_hours / 24
        while held.due(self.store, stream, latest_mjd_utc, 1):
            with self.store.transaction():
                due = held.due(self.store, stream, latest_mjd_utc, _RELEASED_AT_ONCE)
                for origin, record, row in due:
                    held.remove(self.store, stream, origin, record, row["mjd_utc"])
                    quarantine.remove_record(self.store, stream, origin, record, FUTURE_TIME)
                self._uncount(stream, FUTURE_TIME, len(due))
                tally += self.add_batch(Batch(alerts_of([tuple(map(row.get, COLUMNS)) for _, _, row in due]), []))
        return tally

    def seek_schemas(self) -> Tally:
        """Look again for the schemas that quarantined packets lack, and take in those packets."""
        samples = {schema_id_of(packet): Packet("", packet) for _, packet in self._lacking_schemas()}
        try:
            found = Decoder(self.consumer, self.settings.ingest).decode(samples.values()).schemas
        except MustWait:
            return Tally()
        return self.add_batch(Batch(alerts_of([]), [], found))

    def retry(self, entry_id: int) -> Tally:
        """Decode a quarantined packet again. If it now decodes, its count moves to its new outcome."""
        with self.store.transaction():
            entry = quarantine.read(self.store, entry_id)
            unchanged = Tally(Counter({("quarantined", entry["reason"]): 1}))
            if entry["kept_bytes"] < entry["size_bytes"]:
                return unchanged
            try:
                batch = self.decoder.decode([Packet(entry["origin"], entry["packet"], key=entry["message_key"])])
            except MustWait as error:
                log.warning("%s", error)
                return unchanged
            batch = batch if entry["record"] == WHOLE_PACKET else _only_record(batch, entry["record"])
            if not len(batch.alerts):
                streams.keep_schemas(self.store, self.consumer.name, batch.schemas)
                return unchanged
            stream = entry["stream"] or self.consumer.name
            quarantine.remove(self.store, entry_id)
            held.remove(self.store, stream, entry["origin"], entry["record"], batch.alerts["mjd_utc"].iloc[0])
            self._uncount(stream, entry["reason"], 1)
            streams.keep_schemas(self.store, self.consumer.name, batch.schemas)
            return self.add_batch(replace(batch, schemas={}))

    def _learn(self, schemas: Mapping[int, bytes]) -> Tally:
        """Keep new schemas, and take in what was quarantined for want of them."""
        streams.keep_schemas(self.store, self.consumer.name, schemas)
        # The stream's own decoder may be in another process, and this one must not ask a registry in a transaction.
        offline = Intake(self.store, self.consumer.model_copy(update={"registry": Registry()}), self.settings)
        tally = Tally()
        for entry_id, packet in self._lacking_schemas():
            if schema_id_of(packet) in schemas:
                tally += offline.retry(entry_id)
        return tally

    def _lacking_schemas(self) -> Iterator[tuple[int, bytes]]:
        """The quarantine's id and the bytes of each of the stream's packets whose schema was unknown."""
        for entry in quarantine.entries(self.store):
            if (entry["stream"], entry["reason"]) == (self.consumer.name, UNKNOWN_SCHEMA):
                yield entry["id"], quarantine.read(self.store, entry["id"])["packet"]

    def _with_own_ids(self, alerts: pd.DataFrame) -> pd.DataFrame:
        passed = alerts["cut"] == ""
        names = ids.renamed(self.store, self.consumer.observatory, alerts["obs_id"][passed].tolist())
        if not names:
            return alerts
        return alerts.assign(obs_id=[names.get(obs_id, obs_id) for obs_id in alerts["obs_id"].tolist()])

    def _add(self, stream: str, alerts: pd.DataFrame) -> Tally:
        tally = Tally()
        if not len(alerts):
            return tally
        alerts = alerts.assign(night=night_of(alerts["mjd_utc"], alerts["observatory"]), cut=alerts.get("cut", ""))
        alerts = with_own_objects(self.store, alerts)
        if alerts["night"].min() < self._first_night():
            guard_window(self.store, self.settings, alerts["night"].value_counts().to_dict())
        if not self._told_of_leap_seconds and (warning := leap_second_warning(alerts["mjd_utc"].max())):
            self._told_of_leap_seconds = True
            log.warning("%s", warning)
        first_night = self._first_night()
        for (night, site, cut), rows in alerts.groupby(["night", "observatory", "cut"]):
            too_old = night < first_night
            new = self._add_group(int(night), str(site), str(cut), too_old, rows)
            reason = cut or (TOO_OLD if too_old else "")
            self._count(tally, stream, site, int(night), ("filtered" if reason else "accepted", reason), new)
            self._count(tally, stream, site, int(night), ("duplicates", ""), len(rows) - new)
            if not too_old:
                tally.nights.add(int(night))
        return tally

    def _first_night(self) -> float:
        linked = ledger.linked_night(self.store)
        return -math.inf if linked is None else linked - self.settings.window.nights + 1

    def _add_group(self, night: int, site: str, cut: str, too_old: bool, rows: pd.DataFrame) -> int:
        """Return how many were new."""
        if cut:
            return detections.add_filtered(self.store, night, site, rows["obs_id"])
        rows = kept_apart(self.store, rows)
        if too_old:
            return rows["obs_id"].nunique() - len(detections.held(self.store, rows["obs_id"]))
        if "stamp" in rows:
            stamps.add(self.store, night, zip(rows["obs_id"].tolist(), rows["stamp"].tolist()))
        return detections.add(self.store, rows)

    def _quarantine(self, refused: list[Refused]) -> Tally:
        stream, tally = self.consumer.name, Tally()
        copies: Counter[int] = Counter()
        for packet, record, reason, detail, row in refused:
            data = packet.data if packet.record is None else _as_json(packet.record)
            size_bytes, key = packet.size_bytes or len(data), packet.key
            copies[id(packet)] += 1
            if size_bytes > self.settings.ingest.max_packet_bytes:
                data = data[:KEPT_OF_OVERSIZE_BYTES]
            elif copies[id(packet)] > _COPIES_OF_A_PACKET:  # A container of many bad records is not kept for each.
                data = b""
            entry = quarantine.Entry(stream, packet.origin, record, reason, detail, size_bytes, data, key)
            if row is None:
                new = quarantine.add(self.store, entry)
            elif new := held.add(self.store, stream, packet.origin, record, row):
                quarantine.add(self.store, entry)
            outcome = ("quarantined", reason) if new else ("duplicates", "")
            self._count(tally, stream, self.consumer.observatory, 0, outcome, 1)
        if refused:
            quarantine.trim(self.store, self.settings.ingest.quarantine_megabytes * 1e6)
            first = refused[0]
            log.warning("Quarantined %d; the first is %s: %s", len(refused), first.packet.origin, first.detail)
        return tally

    def _count(self, tally: Tally, stream: str, site: str, night: int, outcome: tuple[str, str], alerts: int) -> None:
        if alerts:
            counts.add(self.store, night, *outcome, alerts)
            counts.add_to_stream(self.store, stream, site, *outcome, alerts)
            tally.alerts[outcome] += alerts

    def _uncount(self, stream: str, reason: str, alerts: int) -> None:
        """Quarantined alerts are about to be counted anew."""
        sites = {known["name"]: known["observatory"] for known in streams.read_streams(self.store)}
        self._count(Tally(), stream, sites.get(stream, self.consumer.observatory), 0, ("quarantined", reason), -alerts)
        quarantine.note_released(self.store, reason, alerts)


def guard_window(store: Store, settings: Settings, arriving: Mapping[int, int] | None = None) -> None:
    """Set the rule for strays, and put the window back if they have moved it. `arriving` counts alerts by night."""
    with store.transaction():
        strays.set_rule(store, settings.ingest.stray_alerts)
        if not (misled := strays.misled_runs(store, arriving or {})):
            return
        earlier = [run["night"] for run in ledger.read_runs(store) if run["night"] < misled[0]]
        first_night = max(earlier) - settings.window.nights + 1 if earlier else 0
        strays.undo_runs(store, misled, first_night, lambda name: (mjd_in_name(name) or math.inf) >= first_night - 1)
        ledger.invalidate_runs(store)
        ledger.record_action(store, "undo-run", date_of(misled[0]).isoformat(), outcome="only strays had that date")
    log.warning(
        "A few stray alerts had moved the window to %s, so it has been put back. To recover what expired or was too "
        "old meanwhile, replay or sweep the same files again, or have the daemon read %s again.",
        *(date_of(misled[-1]), f"the dates from {date_of(first_night)}" if earlier else "its topics"),
    )


def retry_quarantined(
    store: Store, entry_ids: Iterable[int] | None, consumer: Consumer | None, settings: Settings
) -> Tally:
    """Retry the given packets, or all. Each one's stream, and the window's length, are the store's own unless given."""
    if "nights" not in settings.window.model_fields_set:
        window = settings.window.model_copy(update={"nights": store.get_meta("window_nights", settings.window.nights)})
        settings = settings.model_copy(update={"window": window})
    kept = {stream["name"]: Consumer.model_validate(stream) for stream in streams.read_streams(store)}
    usual = Intake(store, consumer or Consumer.model_validate(store.get_meta("consumer") or load_consumer()), settings)
    # A stream that is given stands for the store's of that name, and leaves the store's others their own packets.
    others = kept if consumer is None or consumer.name in kept else {}
    intakes = {name: Intake(store, stream, settings) for name, stream in others.items()} | {usual.consumer.name: usual}
    tally = Tally()
    if not entry_ids:
        for intake in intakes.values():
            tally += intake.release_held()
    for entry_id in dict.fromkeys(entry_ids or [entry["id"] for entry in quarantine.entries(store)]):
        tally += intakes.get(quarantine.read(store, entry_id)["stream"], usual).retry(entry_id)
    warn_if_too_old(tally)
    return tally


def warn_of_alerts_left(store: Store, tally: Tally) -> None:
    """At the end of a replay or a sweep, say what has not been linked."""
    warn_if_too_old(tally)
    for warning in filter(None, (strays.describe(store), held.clock_problem(store))):
        log.warning("%s", warning)


def warn_if_too_old(tally: Tally) -> None:
    if tally.too_old:
        log.warning(
            "%s alerts are older than the window, and were counted as filtered (too_old) but not linked. "
            "`thor-stream backfill` takes in nights older than the window.",
            f"{tally.too_old:,}",
        )


def _only_record(batch: Batch, record: int) -> Batch:
    """Of one packet's batch, the row of one record: the others were counted when the packet came."""
    refused = [refusal.record for refusal in batch.refused]
    if record in refused:
        return replace(batch, alerts=batch.alerts.iloc[:0])
    row = record - sum(other < record for other in refused)
    return replace(batch, alerts=batch.alerts.iloc[row : row + 1], refused=[])


def _as_json(record: Record) -> bytes:
    return json.dumps({name: value for name, value in record.items() if name != CUTOUT}, default=repr).encode()
