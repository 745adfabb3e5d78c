"""Follows one stream: a thread that stores what the stream's feed delivers."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

from thor_stream.astro.dates import mjd_of
from thor_stream.errors import InputError, ThorStreamError
from thor_stream.ingest.consumer import Consumer
from thor_stream.ingest.decoder import Decoder
from thor_stream.ingest.kafka.account import Account, Advance
from thor_stream.ingest.kafka.client import Clients
from thor_stream.ingest.kafka.partition import Position
from thor_stream.ingest.kafka.reader import StreamState
from thor_stream.ingest.kafka.settings import KafkaSettings
from thor_stream.ingest.kafka.topics import REREAD, SKIP_TOPIC, Request, TopicPlan
from thor_stream.service.daemon.feed import Delivery, Feed
from thor_stream.service.daemon.health import Trouble
from thor_stream.service.daemon.schedule import LONGEST_SETTLING_SECONDS, StreamProgress
from thor_stream.service.daemon.worker import Worker, WorkerError
from thor_stream.service.intake import Intake, Tally, warn_if_too_old
from thor_stream.service.settings import Settings
from thor_stream.store import ledger
from thor_stream.store.database import StoreWriteError, open_store
from thor_stream.store.stream import positions

log = logging.getLogger(__name__)

_POLL_TIMEOUT_SECONDS = 300.0
_FINISH_SECONDS = 5.0
_RETRY_SECONDS = 1.0
_SUMMARY_SECONDS = 60.0


class Follower(threading.Thread):
    """Other threads only read its public attributes, each of which is replaced whole."""

    def __init__(
        self, store_path: Path, consumer: Consumer, kafka: KafkaSettings, settings: Settings, notify: Callable[[], None]
    ) -> None:
        """`notify` is called after alerts have been stored."""
        super().__init__(name=f"follower of {consumer.name}", daemon=True)
        Clients(kafka).check()
        if not (kafka.topics or consumer.topics):
            raise InputError(f"The stream {consumer.name} names no topics. Add some to its file, or give --topic.")
        self.consumer = consumer
        self.kafka = kafka
        self.state = StreamState()
        self.trouble = Trouble()
        self.progress = StreamProgress(consumer.name, consumer.observatory, self.trouble)
        self.write_trouble = Trouble()
        self.mirror_trouble = Trouble()
        self.polled_at = time.monotonic()
        self.rates: deque[tuple[float, int]] = deque(maxlen=1000)
        self._settings = settings
        self._notify = notify
        self._store = open_store(store_path, write=True)
        self._intake = Intake(self._store, consumer, settings)
        self._feed = Worker("feed", Feed, lambda: self._feed_arguments)
        self._feed_arguments: tuple = ()
        self._requests: set[int] = set()
        self._stored: Advance | None = None
        self._released_at = -math.inf
        self._interrupted = False
        self._stopping = threading.Event()
        self._tally, self._summary_at = Tally(), time.monotonic()

    def plan(self) -> TopicPlan:
        store, name = self._store, self.consumer.name
        first_mjd = positions.served_streams(store).get(name, {}).get("first_topic_mjd")
        linked = ledger.linked_night(store)
        # A replay or another stream began this store, or its window has been put back from where strays took it.
        if linked is not None and (first_mjd is None or (first_mjd > linked and not ledger.unlinked_nights(store))):
            first_mjd = linked - self._settings.window.nights
        if self.kafka.since:
            first_mjd = max(first_mjd or 0, mjd_of(self.kafka.since))
        requests = [
            Request(action["action_id"], action["action"], action["subject"], action["done_at"] is not None)
            for action in ledger.read_actions(store)
            if action["stream"] == name and action["action"] in (REREAD, SKIP_TOPIC)
        ]
        return TopicPlan(self.kafka.topics or self.consumer.topics, self.kafka.lookback_days, first_mjd, requests)

    def begin(self, served: set[str]) -> None:
        """A stream whose file was renamed carries on from the offsets of its old name."""
        store, name = self._store, self.consumer.name
        with store.transaction():
            self._intake.remember_consumer()
            known, plan = positions.served_streams(store), self.plan()
            for other in sorted(known.keys() - served) if name not in known else ():
                same_site = known[other]["observatory"] in (None, self.consumer.observatory)
                if same_site and any(plan.covers(row[0]) for row in positions.read_offsets(store, other)):
                    log.info("%s carries on from where %s was read", name, other)
                    positions.rename_stream(store, other, name)
                    break

    def start_afresh(self) -> None:
        """From any thread: end the feed, so that another starts from the store's offsets."""
        self._interrupted = True
        self._feed.interrupt()

    def ask_to_stop(self) -> None:
        self._stopping.set()

    def stop(self) -> None:
        """The batch in hand is finished, unless the feed hangs."""
        self._stopping.set()
        if self.is_alive():
            self.join(2 * _FINISH_SECONDS)
            self._feed.cancel()
            self.join()
        self._feed.close()
        self._store.close()
        self._summarise()

    def run(self) -> None:
        while not self._stopping.is_set():
            try:
                self._follow()
            except Exception as error:
                cause = str(error) if isinstance(error, ThorStreamError) else f"{type(error).__name__}: {error}"
                self.state, self.progress.caught_up_at = self.state._replace(connected=False), -math.inf
                trace = None if isinstance(error, ThorStreamError) else error
                if not self._interrupted and not self._stopping.is_set():
                    self.trouble.note(f"Reading stopped, and resumes from the store's offsets: {cause}", trace=trace)
                self._interrupted = False
                self._stopping.wait(_RETRY_SECONDS)
            finally:
                self._feed.close()

    def _follow(self) -> None:
        """The life of one feed, which starts from what the store holds. It decodes a batch while we store the last."""
        self._prepare_feed()
        with ThreadPoolExecutor(1) as asker:
            coming: Future[Delivery] | None = self._ask(asker)
            while coming:
                delivery = coming.result()
                go_on = not self._stopping.is_set() and not self._has_new_requests()
                coming = self._ask(asker) if go_on else None
                if not self._keep(delivery):
                    return
                if time.monotonic() - self._released_at > _RETRY_SECONDS:
                    self._release_held()
                self._note_state(delivery)
        if self._stopping.is_set() and self.state.connected:
            with suppress(WorkerError):
                self._feed.call("finish", self._stored, timeout=_FINISH_SECONDS)

    def _prepare_feed(self) -> None:
        name, plan = self.consumer.name, self.plan()
        stored = [Position(*row) for row in positions.read_offsets(self._store, name)]
        account = Account(plan, stored, resumed=name in positions.served_streams(self._store))
        make_decoder = partial(Decoder, self.consumer, self._settings.ingest, self._intake.kept_schemas())
        request_seconds = self._settings.monitoring.request_seconds
        self._feed_arguments = (self.kafka, request_seconds, account, self.consumer.schema_topics, make_decoder)
        self._requests, self._stored = {request.action_id for request in plan.requests}, None

    def _ask(self, asker: ThreadPoolExecutor) -> Future[Delivery]:
        stored, self._stored = self._stored, None
        linked = ledger.linked_night(self._store)
        return asker.submit(self._feed.call, "poll", stored, linked, timeout=_POLL_TIMEOUT_SECONDS)

    def _has_new_requests(self) -> bool:
        return bool(set(ledger.waiting_actions(self._store, self.consumer.name)) - self._requests)

    def _keep(self, delivery: Delivery) -> bool:
        """Keep trying while the disk is full; the broker holds the stream meanwhile. False if told to stop first."""
        while True:
            try:
                self._save(delivery)
            except StoreWriteError as error:
                self.write_trouble.note(f"{error} Reading pauses until then.")
                if self._stopping.wait(_RETRY_SECONDS):
                    return False
            else:
                self.write_trouble.clear("The store can be written again")
                return True

    def _save(self, delivery: Delivery) -> None:
        """Offsets and their detections are one transaction, so each message counts exactly once."""
        store, name, advance = self._store, self.consumer.name, delivery.advance
        if advance and delivery.batch is not None and (delivery.batch or self._is_news(advance)):
            with store.transaction():
                tally = self._intake.add_batch(delivery.batch)
                positions.set_offsets(store, name, advance.positions)
                positions.forget_partitions(store, name, advance.forgotten)
                positions.add_gaps(store, name, advance.gaps)
                positions.set_plan(store, name, self.consumer.observatory, advance.first_mjd)
                ledger.finish_actions(store, advance.outcomes)
                self._note_arrivals(tally)  # before the scheduler can see them
            self._stored = _joined(self._stored, advance)
            self._count(tally)

    def _release_held(self) -> None:
        """Take in the alerts that were ahead of the clock, once it has reached them."""
        self._released_at = time.monotonic()
        with suppress(StoreWriteError):
            self._note_arrivals(tally := self._intake.release_held())
            self._count(tally)

    def _is_news(self, advance: Advance) -> bool:
        plan = positions.served_streams(self._store).get(self.consumer.name, {})
        moved = advance.first_mjd != plan.get("first_topic_mjd")
        return moved or bool(advance.positions or advance.forgotten or advance.gaps or advance.outcomes)

    def _note_arrivals(self, tally: Tally) -> None:
        if tally.alerts:
            now = self.progress.message_at = time.monotonic()
            settling = self._settings.schedule.settle_seconds + LONGEST_SETTLING_SECONDS
            recent = {night: at for night, at in self.progress.arrived_at.items() if now - at < settling}
            self.progress.arrived_at = recent | dict.fromkeys(tally.nights, now)

    def _count(self, tally: Tally) -> None:
        if tally.alerts:
            self._tally += tally
            self.rates.append((time.monotonic(), tally.alerts.total()))
            self._notify()

    def _note_state(self, delivery: Delivery) -> None:
        state, now = delivery.state, time.monotonic()
        if state.connected and not self.state.connected:
            log.info("Connected to %s for %s", self.kafka.bootstrap_servers, self.consumer.name)
            self.progress.message_at = now
        if state.trouble:
            self.trouble.note(state.trouble, state.trouble_since)
        elif state.caught_up_at > -math.inf or (state.connected and delivery.batch):
            self.trouble.clear(f"{self.consumer.name} is being read again")
        self.mirror_trouble.set(delivery.warning)
        self.progress.caught_up_at, self.progress.connected = state.caught_up_at, state.connected
        self.state, self.polled_at = state, now
        if now - self._summary_at > _SUMMARY_SECONDS:
            self._summarise()

    def _summarise(self) -> None:
        if self._tally.alerts:
            behind = sum(row[2] for row in self.state.lag)
            log.info("%s: %s; %s behind", self.consumer.name, self._tally, f"{behind:,}")
            warn_if_too_old(self._tally)
        self._tally, self._summary_at = Tally(), time.monotonic()


def _joined(earlier: Advance | None, later: Advance) -> Advance:
    if earlier is None:
        return later
    return later._replace(positions=earlier.positions + later.positions, forgotten=earlier.forgotten + later.forgotten)
