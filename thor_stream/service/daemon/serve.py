"""The daemon. Streams, arrivals, runs, events and the webhook each have a thread. The main one watches over them."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from itertools import product
from typing import Any

from thor_stream.errors import InputError, ThorStreamError
from thor_stream.ingest.consumer import Consumer
from thor_stream.service.daemon.arrivals import Arrivals
from thor_stream.service.daemon.courier import Courier
from thor_stream.service.daemon.follower import Follower
from thor_stream.service.daemon.health import ClockWatch, Trouble
from thor_stream.service.daemon.monitoring import Vitals, monitoring
from thor_stream.service.daemon.schedule import Schedule
from thor_stream.service.daemon.signals import Signals, catching_signals
from thor_stream.service.daemon.ticks import Nightly
from thor_stream.service.daemon.webhook import Webhook
from thor_stream.service.owed import next_night
from thor_stream.service.settings import Settings
from thor_stream.store import announcements, ledger
from thor_stream.store.database import Store, StoreWriteError, now_iso
from thor_stream.store.locks import owner_of
from thor_stream.store.stream import held, outbox, strays

log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.1
_HEARTBEAT_SECONDS = 10.0
_STEP_SHOWN_SECONDS = 3600.0
_FAILURES_THAT_MEAN_STUCK = 3


def serve(
    store: Store,
    consumer: Consumer | Sequence[Consumer],
    settings: Settings,
    workers: int | None = None,
    until_idle: float | None = None,
    *,
    after_runs: Callable[[], object] | None = None,
    signals: Signals | None = None,
) -> None:
    """Follow the streams until a signal, or until they have been quiet for `until_idle` seconds and nothing is owed.

    The store comes from own_store. `after_runs` must be picklable: it is called in the run's process once the nights
    that were due have been linked, or one has failed.
    """
    consumers = [consumer] if isinstance(consumer, Consumer) else consumer
    with ExitStack() as stack:
        signals = signals or stack.enter_context(catching_signals())
        _Daemon(stack, store, consumers, settings, workers, until_idle, after_runs).run(signals)
    log.info("Stopped")


class _Daemon:
    def __init__(
        self,
        stack: ExitStack,
        store: Store,
        consumers: Sequence[Consumer],
        settings: Settings,
        workers: int | None,
        until_idle: float | None,
        after_runs: Callable[[], object] | None,
    ) -> None:
        """Whatever is made here is stopped by `stack`."""
        self._store = store
        self._settings = settings
        self._until_idle = until_idle
        self._writer = owner_of(store.path)
        self._clock = ClockWatch()
        self._clock_step, self._slow_clock, self._write_trouble = Trouble(), Trouble(), Trouble()
        self._stall, self._strays = Trouble(), Trouble()  # only for the log
        self._heartbeat: tuple[float, object] = (0.0, None)
        self._arrivals = Arrivals(store.path, settings)
        stack.callback(self._arrivals.stop)
        self._followers: list[Follower] = []
        for consumer in consumers:
            kafka = consumer.kafka_settings(settings.kafka)
            seconds = min(self._hurried(kafka.discovery_seconds), settings.monitoring.stuck_seconds / 4)
            kafka = kafka.model_copy(update={"discovery_seconds": seconds})
            self._followers.append(Follower(store.path, consumer, kafka, settings, self._arrivals.notify))
            stack.callback(self._followers[-1].stop)
        for follower in self._followers:  # All begin to stop before any is waited for.
            stack.callback(follower.ask_to_stop)
        self._check_topics()
        self._courier = self._make_courier(stack)
        url = settings.events.webhook_url()
        self._webhook = Webhook(store.path, url, settings.monitoring.request_seconds) if url else None
        self._schedule = Schedule([follower.progress for follower in self._followers], settings, until_idle)
        if self._webhook:
            stack.callback(self._webhook.stop)
        self._nightly = Nightly(store.path, self._schedule, settings, workers, after_runs)
        stack.callback(self._nightly.stop)
        self._port = stack.enter_context(monitoring(settings.monitoring, store.path, self._vitals))

    def run(self, signals: Signals) -> None:
        while not self._write(self._begin):
            self._give_up_if_stuck()
            if signals.stop:
                return
            time.sleep(1.0)
        for follower in self._followers:
            servers = follower.kafka.bootstrap_servers
            log.info("Serving %s from %s into %s", follower.consumer.name, servers, self._store.path)
            follower.start()
        self._arrivals.start()
        for sender in filter(None, (self._courier, self._webhook)):
            sender.start()
        self._nightly.start(self._hurried(self._settings.schedule.tick_seconds))
        while not signals.stop and not self._is_done():
            if signals.run_now:
                signals.run_now = False
                signals.run_now |= not self._write(lambda: ledger.request_run(self._store))
            self._keep_house()
            self._give_up_if_stuck()
            time.sleep(_LOOK_SECONDS)

    def _check_topics(self) -> None:
        readers: dict[tuple[str, str], Follower] = {}
        for follower in self._followers:
            for topic in follower.plan().templates:
                first = readers.setdefault((follower.kafka.bootstrap_servers, topic), follower)
                if first is not follower:
                    names = first.consumer.name, follower.consumer.name
                    raise InputError(f"{' and '.join(names)} would both read {topic}. Give --topic {names[1]}=NAME.")

    def _make_courier(self, stack: ExitStack) -> Courier | None:
        events, followers = self._settings.events, self._followers
        if not events.topic:
            if events.lead_topic:
                raise InputError("events.lead_topic needs events.topic, which turns the events on.")
            return None
        topics = {"orbit": events.topic, "lead": events.lead_topic or events.topic}
        kafka = events.kafka_settings(followers[0].kafka)
        for follower, topic in product(followers, topics.values()):
            if follower.kafka.bootstrap_servers == kafka.bootstrap_servers and follower.plan().covers(topic):
                name = "topic" if topic == events.topic else "lead_topic"
                raise InputError(f"events.{name} is {topic}, which the daemon also reads alerts from. Choose another.")
        table = "events" if events.client else "kafka"
        courier = Courier(self._store.path, kafka, topics, self._settings.monitoring.request_seconds, table)
        stack.callback(courier.stop)
        return courier

    def _begin(self) -> None:
        for follower in self._followers:
            follower.begin({other.consumer.name for other in self._followers})
        outbox.enable(self._store, self._courier is not None)
        announcements.enable_webhook(self._store, self._webhook is not None)
        self._store.set_meta("daemon", None)

    def _write(self, action: Callable[[], None]) -> bool:
        try:
            action()
        except StoreWriteError as error:
            self._write_trouble.note(str(error))
            return False
        self._write_trouble.clear()
        return True

    def _hurried(self, seconds: float) -> float:
        """With --until-idle, nothing should wait much longer than the quiet time itself."""
        return seconds if self._until_idle is None else min(seconds, max(self._until_idle / 4, 0.25), 1.0)

    def _keep_house(self) -> None:
        if step := self._clock.step_seconds():
            self._nightly.follow_clock()
            for follower in self._followers if step < 0 else ():
                follower.start_afresh()  # librdkafka times its waits by the clock.
            self._clock_step.clear()
            self._clock_step.note(f"The clock was set {'forward' if step > 0 else 'back'} by {abs(step):,.0f} s.")
        elif self._clock_step.after(_STEP_SHOWN_SECONDS):
            self._clock_step.clear()
        self._slow_clock.set(held.clock_problem(self._store))
        self._nightly.follow_skips(ledger.skipped_nights(self._store))
        self._stall.set(" ".join(self._stalls()))
        self._beat()

    def _beat(self) -> None:
        """Leave in the store what `status` needs. A change of lag alone waits for the next regular beat."""
        vitals, now, stuck_seconds = self._vitals(), time.monotonic(), self._settings.monitoring.stuck_seconds
        states = vitals.streams.values()
        facts: dict[str, Any] = {
            "connected": all(state.connected for state in states),
            "partitions": sum(len(state.lag) for state in states),
            "unreadable": sum(state.unreadable for state in states),
            "writer": self._writer,
            "port": self._port,
            "stuck_seconds": stuck_seconds,
            "running": vitals.running,
            "problems": vitals.problems,
            "warnings": vitals.warnings,
        }
        streams = {
            name: {"connected": state.connected, "partitions": len(state.lag), "unreadable": state.unreadable}
            | {"lag": sum(row[2] for row in state.lag)}
            for name, state in vitals.streams.items()
        }
        lag = sum(stream["lag"] for stream in streams.values())
        is_due = now - self._heartbeat[0] > min(_HEARTBEAT_SECONDS, stuck_seconds / 4)
        if is_due or (facts, lag > 0) != self._heartbeat[1]:
            if not lag:  # In a backlog, a night's first few alerts can look like strays.
                self._strays.set(strays.describe(self._store))
            with suppress(StoreWriteError):
                self._store.set_meta("daemon", facts | {"lag": lag, "streams": streams, "updated_at": now_iso()})
                self._heartbeat = (now, (facts, lag > 0))

    def _is_done(self) -> bool:
        """The streams are asked about last as well, since an alert may arrive while we look at the rest."""
        if not self._schedule.has_ended(self._store) or any(follower.trouble.text for follower in self._followers):
            return False
        if next_night(self._store, self._settings) is not None or self._nightly.busy:
            return False
        requests = [ledger.waiting_actions(self._store, follower.consumer.name) for follower in self._followers]
        unsent = self._courier is not None and outbox.size(self._store)
        if self._webhook and not self._webhook.trouble.text:  # A dead one is not waited for.
            unsent = unsent or announcements.count_unposted(self._store)
        return not unsent and not any(requests) and self._schedule.has_ended(self._store)

    def _give_up_if_stuck(self) -> None:
        if self._until_idle is None:
            return
        if self._nightly.failures >= _FAILURES_THAT_MEAN_STUCK:
            raise ThorStreamError(self._failing_run())
        patience = max(self._until_idle, self._settings.monitoring.stuck_seconds)
        causes = [text for trouble in self._troubles() if (text := trouble.after(patience))]
        if not causes or self._nightly.busy or any(map(self._is_reading, self._followers)):
            return
        # What can be linked without the missing part is linked first.
        linking = self._schedule.has_ended(self._store) and next_night(self._store, self._settings) is not None
        if not linking or self._nightly.failures:
            raise ThorStreamError("\n".join(dict.fromkeys(causes)))

    def _is_reading(self, follower: Follower) -> bool:
        """With --until-idle: it has been neither quiet nor stopped for long enough."""
        if not follower.is_alive() or follower.write_trouble.text:
            return False
        quiet_at = follower.progress.message_at + (self._until_idle or 0)
        if follower.trouble.text:
            return follower.state.connected and time.monotonic() < quiet_at
        return follower.progress.caught_up_at < quiet_at

    def _troubles(self) -> Iterator[Trouble]:
        """Those that leave something owed."""
        yield from (self._write_trouble, self._slow_clock)
        for follower in self._followers:
            yield from (follower.write_trouble, follower.trouble)
        if self._courier:
            yield self._courier.trouble

    def _failing_run(self) -> str:
        return (
            f"The nightly run keeps failing, and stays owed: {str(self._nightly.last_error).rstrip('.')}. "
            "`thor-stream skip-night` lets the later nights go on."
        )

    def _stalls(self) -> Iterator[str]:
        """What has stopped without a word of its own."""
        nightly, overdue = self._nightly, time.monotonic() - self._settings.monitoring.stuck_seconds
        for follower in self._followers:
            silent = not follower.state.connected and follower.progress.message_at < overdue
            explained = follower.trouble.text or follower.write_trouble.text
            if (follower.polled_at < overdue or silent) and not explained:
                yield f"The stream {follower.consumer.name} is not being read."
        if nightly.failures >= _FAILURES_THAT_MEAN_STUCK:
            yield self._failing_run()
        if not nightly.busy and nightly.ticked_at + self._settings.schedule.tick_seconds < overdue:
            yield "The scheduler has stopped."

    def _problems(self) -> list[str]:
        problems = [self._write_trouble.text, *(follower.write_trouble.text for follower in self._followers)]
        problems += [trouble.after(self._settings.monitoring.grace_seconds) for trouble in self._troubles()]
        return list(dict.fromkeys(filter(None, [*problems, *self._stalls()])))

    def _vitals(self) -> Vitals:
        minute_ago, problems = time.monotonic() - 60, self._problems()
        lesser = [*self._troubles(), self._clock_step, *(follower.mirror_trouble for follower in self._followers)]
        warnings = [trouble.text for trouble in (*lesser, *([self._webhook.trouble] if self._webhook else []))]
        if 0 < self._nightly.failures < _FAILURES_THAT_MEAN_STUCK:
            warnings.append(f"The nightly run failed, and will be retried: {self._nightly.last_error}")
        rates = [alerts for follower in self._followers for at, alerts in follower.rates.copy() if at > minute_ago]
        return Vitals(
            problems=problems,
            warnings=[text for text in warnings if text and text not in problems],
            streams={follower.consumer.name: follower.state for follower in self._followers},
            alerts_per_second=sum(rates) / 60,
            attributed=self._arrivals.attributed,
            unjudged_seconds=self._arrivals.unjudged_seconds,
            running=self._nightly.busy,
            failures_in_a_row=self._nightly.failures,
        )
