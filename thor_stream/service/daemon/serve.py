"""The daemon. Its main thread stores what the feed delivers; attribution and the nightly runs go on beside it."""

import logging
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress

from thor_stream.astro.dates import mjd_of
from thor_stream.errors import InputError, ThorStreamError
from thor_stream.ingest.consumer import Consumer
from thor_stream.ingest.kafka.client import Clients, check_topic
from thor_stream.ingest.kafka.partition import Position
from thor_stream.ingest.kafka.reader import StreamState
from thor_stream.ingest.kafka.topics import TopicPlan
from thor_stream.service.daemon.arrivals import Arrivals
from thor_stream.service.daemon.feed import Delivery, Feed
from thor_stream.service.daemon.monitoring import Vitals, monitoring
from thor_stream.service.daemon.schedule import StreamProgress
from thor_stream.service.daemon.signals import Signals, catching_signals
from thor_stream.service.daemon.ticks import Nightly
from thor_stream.service.daemon.worker import Worker, WorkerError
from thor_stream.service.intake import Intake, Tally, warn_if_too_old
from thor_stream.service.owed import next_night
from thor_stream.service.settings import Settings
from thor_stream.store import ledger
from thor_stream.store.database import Store, StoreWriteError, now_iso
from thor_stream.store.stream import outbox, positions

log = logging.getLogger(__name__)

_POLL_TIMEOUT_SECONDS = 300.0
_EVENTS_PER_BATCH = 2000
_SUMMARY_SECONDS = 60.0
_HEARTBEAT_SECONDS = 10.0
_FAILURES_THAT_MEAN_STUCK = 3


def serve(
    store: Store,
    consumer: Consumer,
    settings: Settings,
    workers: int | None = None,
    until_idle: float | None = None,
    *,
    after_runs: Callable[[], object] | None = None,
    signals: Signals | None = None,
) -> None:
    """Follow the stream until a signal, or until it has been quiet for `until_idle` seconds and nothing is owed.

    The store comes from own_store. `after_runs` must be picklable: it is called in the run's process once the nights
    that were due have been linked.
    """
    with ExitStack() as stack:
        daemon = _Daemon(store, consumer, settings, until_idle, signals or stack.enter_context(catching_signals()))
        daemon.run(workers, after_runs)


class _Daemon:
    def __init__(
        self, store: Store, consumer: Consumer, settings: Settings, until_idle: float | None, signals: Signals
    ) -> None:
        self._store = store
        self._consumer = consumer
        self._settings = settings
        self._until_idle = until_idle
        self._signals = signals
        self._intake = Intake(store, consumer, settings)
        self._feed = Worker("feed", Feed, self._feed_arguments)
        self._stream = StreamProgress()
        self._state = StreamState()
        self._wants_events = False
        self._write_error: str | None = None
        self._port: int | None = None
        self._tally = Tally()
        self._rates: deque[tuple[float, int]] = deque(maxlen=1000)
        self._polled_at = self._connected_at = self._message_at = self._events_at = self._summary_at = time.time()
        self._heartbeat: tuple[float, object] = (0.0, None)
        self._check_settings()

    def run(self, workers: int | None, after_runs: Callable[[], object] | None) -> None:
        path, settings = self._store.path, self._settings
        self._write(self._begin)
        with ExitStack() as stack:
            stack.callback(self._feed.close)
            self._arrivals = Arrivals(path, settings)
            stack.callback(self._arrivals.stop)
            self._nightly = Nightly(path, self._consumer.observatory, settings, workers, self._stream, after_runs)
            stack.callback(self._nightly.stop)
            self._port = stack.enter_context(monitoring(settings.monitoring, path, self._vitals))
            log.info("Serving %s from %s into %s", self._consumer.name, settings.kafka.bootstrap_servers, path)
            self._arrivals.start()
            self._nightly.start(self._hurried(settings.schedule.tick_seconds))
            while not self._signals.stop and not self._is_done():
                self._poll()
                self._keep_house()
            if self._state.connected and not self._write_error:
                with suppress(WorkerError):
                    self._feed.call("finish", timeout=5.0)
        self._summarise()
        log.info("Stopped")

    def _check_settings(self) -> None:
        Clients(self._settings.kafka)
        plan = self._plan()
        if (topic := self._settings.events.topic) and plan.covers(check_topic(topic, dated=False)):
            raise InputError(f"events.topic is {topic}, which the daemon also reads alerts from. Choose another.")

    def _begin(self) -> None:
        self._intake.remember_consumer()
        outbox.enable(self._store, bool(self._settings.events.topic))
        self._store.set_meta("daemon", None)

    def _hurried(self, seconds: float) -> float:
        """With --until-idle, nothing should wait much longer than the quiet time itself."""
        return seconds if self._until_idle is None else min(seconds, max(self._until_idle / 4, 0.25), 1.0)

    def _plan(self) -> TopicPlan:
        kafka = self._settings.kafka
        topics = kafka.topics or self._consumer.topics
        if not topics:
            raise InputError(
                f"The stream {self._consumer.name} names no topics. Add some to its file, or give --topic."
            )
        first_mjd = self._store.get_meta("first_topic_mjd")
        if first_mjd is None and (linked := ledger.linked_night(self._store)) is not None:
            first_mjd = linked - self._settings.window.nights  # A replay began this store.
        if kafka.since:
            first_mjd = max(first_mjd or 0, mjd_of(kafka.since))
        return TopicPlan(topics, kafka.lookback_days, first_mjd)

    def _feed_arguments(self) -> tuple:
        """A feed always starts from what the store holds."""
        settings = self._settings
        kafka = settings.kafka.model_copy(update={"discovery_seconds": self._hurried(settings.kafka.discovery_seconds)})
        stored = [Position(*row[:4]) for row in positions.read_offsets(self._store, self._consumer.name)]
        return self._consumer, settings.ingest, kafka, settings.events.topic, self._plan(), stored

    def _poll(self) -> None:
        events = outbox.waiting(self._store, _EVENTS_PER_BATCH) if self._wants_events else []
        try:
            delivery: Delivery = self._feed.call("poll", events, timeout=_POLL_TIMEOUT_SECONDS)
        except WorkerError as error:
            log.error("Reading stopped, and resumes from the store's offsets: %s", error)
            self._feed.close()
            self._wants_events = False
            self._state = StreamState(error=str(error))
            time.sleep(1.0)
            return
        self._wants_events = delivery.wants_events
        if self._changes_the_store(delivery) and not self._write(lambda: self._save(delivery)):
            return
        self._note_state(delivery.state)
        self._polled_at = time.time()

    def _changes_the_store(self, delivery: Delivery) -> bool:
        advance = delivery.advance
        first_moved = advance.first_mjd not in (None, self._store.get_meta("first_topic_mjd"))
        return bool(advance.positions or advance.gaps or advance.past_topics or delivery.events_sent_through) or (
            first_moved or bool(len(delivery.batch.alerts) or delivery.batch.refused)
        )

    def _save(self, delivery: Delivery) -> None:
        """Offsets and their detections are one transaction, so each message counts exactly once."""
        advance = delivery.advance
        with self._store.transaction():
            tally = self._intake.add_batch(delivery.batch)
            stream = self._consumer.name
            positions.set_offsets(self._store, stream, [(*row, None, None, 0) for row in advance.positions])
            positions.add_gaps(self._store, stream, advance.gaps)
            past = [row[:2] for row in positions.read_offsets(self._store, stream) if row[0] in advance.past_topics]
            positions.forget_partitions(self._store, stream, past)
            if advance.first_mjd is not None:
                self._store.set_meta("first_topic_mjd", advance.first_mjd)
            if delivery.events_sent_through:
                outbox.remove_through(self._store, delivery.events_sent_through)
                self._events_at = time.time()
            self._note_arrivals(tally)  # before the scheduler can see them
        self._tally += tally
        if tally.alerts:
            self._rates.append((time.time(), tally.alerts.total()))
            self._arrivals.notify()

    def _write(self, action: Callable[[], None]) -> bool:
        """Keep trying while the disk is full; the broker holds the stream meanwhile. False if told to stop first."""
        while True:
            try:
                action()
            except StoreWriteError as error:
                if self._write_error is None:
                    log.error("%s Reading pauses until then.", error)
                self._write_error = str(error)
                if self._signals.stop:
                    return False
                time.sleep(1.0)
            else:
                if self._write_error is not None:
                    log.info("The store can be written again")
                self._write_error = None
                return True

    def _note_arrivals(self, tally: Tally) -> None:
        if tally.alerts:
            now = self._message_at = time.time()
            self._nightly.finishing = False
            settling = self._settings.schedule.settle_seconds + 3600
            recent = {night: at for night, at in self._stream.arrived_at.items() if now - at < settling}
            self._stream.arrived_at = recent | dict.fromkeys(tally.nights, now)

    def _note_state(self, state: StreamState) -> None:
        servers = self._settings.kafka.bootstrap_servers
        if state.connected and not self._state.connected:
            log.info("Connected to %s", servers)
            self._message_at = self._events_at = time.time()
        elif state.error and not self._state.error:
            log.warning("No answer from the broker at %s, still trying: %s", servers, state.error)
        if state.connected:
            self._connected_at = time.time()
            self._stream.caught_up_at = state.caught_up_at
        self._state = state if state.connected or state.error else state._replace(error=self._state.error)
        # Until the broker is known to be away, a request for a run waits for the backlog.
        self._nightly.connected = self._state.error is None

    def _keep_house(self) -> None:
        if self._signals.run_now:
            self._signals.run_now = False
            self._write(lambda: ledger.request_run(self._store))
        now = time.time()
        if now - self._summary_at > _SUMMARY_SECONDS:
            self._summarise()
        facts = {
            "connected": self._state.connected,
            "partitions": len(self._state.lag),
            "port": self._port,
            "running": self._nightly.busy,
            "problems": self._problems(),
        }
        if now - self._heartbeat[0] > _HEARTBEAT_SECONDS or facts != self._heartbeat[1]:
            self._heartbeat = (now, facts)
            lag = sum(row[2] for row in self._state.lag)
            with suppress(StoreWriteError):
                self._store.set_meta("daemon", facts | {"lag": lag, "updated_at": now_iso()})

    def _summarise(self) -> None:
        if self._tally.alerts:
            log.info("%s; %s behind", self._tally, f"{sum(row[2] for row in self._state.lag):,}")
            warn_if_too_old(self._tally)
        self._tally, self._summary_at = Tally(), time.time()

    def _is_done(self) -> bool:
        if self._until_idle is None:
            return False
        patience = max(self._until_idle, self._settings.monitoring.stuck_seconds)
        if not self._state.connected and time.time() - self._connected_at > patience:
            raise ThorStreamError(self._no_broker_message())
        if self._nightly.failures >= _FAILURES_THAT_MEAN_STUCK:
            raise ThorStreamError(f"The nightly run keeps failing, and stays owed: {self._nightly.last_error}")
        quiet = self._state.connected and self._stream.caught_up_at >= self._message_at + self._until_idle
        self._nightly.finishing = quiet
        owed = not quiet or next_night(self._store, self._settings) is not None or self._nightly.busy
        if owed or not self._settings.events.topic or not outbox.size(self._store):
            self._events_at = time.time()
            return not owed
        if time.time() - self._events_at > patience:
            raise ThorStreamError(f"The broker takes no events for {self._settings.events.topic}. They stay queued.")
        return False

    def _no_broker_message(self) -> str:
        cause = f" ({self._state.error})" if self._state.error else ""
        servers = self._settings.kafka.bootstrap_servers
        return f"No answer from the broker at {servers}{cause}. Check that it is up, and --bootstrap-servers."

    def _problems(self) -> list[str]:
        overdue = time.time() - self._settings.monitoring.stuck_seconds
        nightly = self._nightly
        checks = {
            self._write_error or "": self._write_error is not None,
            "The stream is not being read.": self._polled_at < overdue,
            self._no_broker_message(): self._connected_at < overdue and not self._state.connected,
            f"The nightly run keeps failing: {nightly.last_error}": nightly.failures >= _FAILURES_THAT_MEAN_STUCK,
            "The scheduler has stopped.": not nightly.busy
            and nightly.ticked_at + self._settings.schedule.tick_seconds < overdue,
        }
        return [problem for problem, found in checks.items() if found]

    def _vitals(self) -> Vitals:
        minute_ago = time.time() - 60
        return Vitals(
            problems=self._problems(),
            connected=self._state.connected,
            lag=self._state.lag,
            alerts_per_second=sum(alerts for at, alerts in self._rates.copy() if at > minute_ago) / 60,
            attributed=self._arrivals.attributed,
            running=self._nightly.busy,
            failures_in_a_row=self._nightly.failures,
        )
