"""Prometheus metrics at /metrics, and the daemon's health at /health."""

import json
import logging
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, NamedTuple

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from thor_stream.effort import set_aside
from thor_stream.errors import InputError
from thor_stream.ingest.kafka.reader import StreamState
from thor_stream.service.settings import MonitoringSettings
from thor_stream.service.status import read_status, seconds_since, stream_warnings
from thor_stream.store import announcements, leads
from thor_stream.store.database import StoreError, open_store
from thor_stream.store.stream import counts, quarantine

log = logging.getLogger(__name__)

# Counting a store of millions of orbits takes seconds, and then may take this share of the time.
_SLOW_COUNT_SECONDS = 1.0
_SHARE_FOR_COUNTING = 0.02


class Vitals(NamedTuple):
    """What only the live daemon knows."""

    problems: list[str]
    warnings: list[str]
    streams: dict[str, StreamState]
    alerts_per_second: float
    attributed: int
    unjudged_seconds: float
    running: bool
    failures_in_a_row: int


class _Metrics(Collector):
    """Counts come from the store, so they survive a restart and agree with `status`."""

    def __init__(self, store_path: Path, vitals: Callable[[], Vitals]) -> None:
        self._store_path = store_path
        self._vitals = vitals
        self._counted: tuple[float, dict[str, Any]] = (0.0, {})

    def _status(self) -> dict[str, Any]:
        start, (good_until, status) = time.monotonic(), self._counted
        if start >= good_until:
            cpu_before = time.thread_time()
            with open_store(self._store_path) as store, store.snapshot():
                status = read_status(store) | {"live_leads": leads.count_live(store)}
                status |= {"announced": announcements.counts(store), "unposted": announcements.count_unposted(store)}
                status["quarantined"] += quarantine.released(store)  # To Prometheus, a counter that falls is a restart.
            cost = time.thread_time() - cpu_before
            self._counted = (start + (cost / _SHARE_FOR_COUNTING if cost > _SLOW_COUNT_SECONDS else 0.0), status)
        return status

    def collect(self) -> Iterator[Metric]:
        status = self._status()
        yield from _stream_metrics(self._vitals())
        yield from _store_metrics(status)
        if status["last_run"]:
            yield from _run_metrics(status["last_run"])


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"thor_stream_{name}", meaning, value)


def _counter(name: str, meaning: str, value: float) -> Metric:
    return CounterMetricFamily(f"thor_stream_{name}", meaning, value)


def _by(kind: Any, name: str, meaning: str, label: str, values: dict[str, Any]) -> Metric:
    family = kind(f"thor_stream_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def _stream_metrics(vitals: Vitals) -> Iterator[Metric]:
    states = vitals.streams
    labels = ["topic", "partition", "stream"][: 3 if len(states) > 1 else 2]
    lag = GaugeMetricFamily("thor_stream_partition_lag_messages", "Unread messages.", labels=labels)
    for name, state in states.items():
        for topic, partition, messages in state.lag:
            lag.add_metric([topic, str(partition), name][: len(labels)], messages)
    yield lag
    lags = {name: sum(row[2] for row in state.lag) for name, state in states.items()}
    unreadable = {name: state.unreadable for name, state in states.items()}
    connected = {name: state.connected for name, state in states.items()}
    yield _gauge("lag_messages", "Unread messages in all partitions.", sum(lags.values()))
    yield _by(GaugeMetricFamily, "stream_lag_messages", "Unread messages.", "stream", lags)
    yield _by(GaugeMetricFamily, "stream_unreadable_partitions", "Their lag is unknown.", "stream", unreadable)
    yield _by(GaugeMetricFamily, "stream_connected", "1 while its broker answers.", "stream", connected)
    yield _gauge("healthy", "1 while /health succeeds.", not vitals.problems)
    yield _gauge("broker_connected", "1 while every stream's broker answers.", all(connected.values()))
    yield _gauge("alerts_per_second", "Alerts stored, averaged over a minute.", vitals.alerts_per_second)
    yield _counter("arrival_attributions", "Detections attributed on arrival since the start.", vitals.attributed)
    yield _gauge("leads_behind_seconds", "How long arrivals have waited to be judged.", vitals.unjudged_seconds)
    yield _gauge("run_in_progress", "1 during a nightly run.", vitals.running)
    yield _gauge("run_failures_in_a_row", "Failed runs since the last good one.", vitals.failures_in_a_row)


def _store_metrics(status: dict[str, Any]) -> Iterator[Metric]:
    yield _by(CounterMetricFamily, "alerts", "Alerts by outcome.", "outcome", {o: status[o] for o in counts.OUTCOMES})
    yield _by(CounterMetricFamily, "alerts_filtered", "Filtered alerts.", "reason", status["filtered_by_reason"])
    yield _by(GaugeMetricFamily, "orbits", "Orbits by state.", "state", status["orbits_by_state"])
    yield _gauge("pool_detections", "Unlinked detections.", status["pool"])
    yield _gauge("nights_unlinked", "Nights that have detections and no run yet.", status["nights_unlinked"])
    yield _counter("runs", "Good nightly runs.", status["runs"])
    yield _counter("gaps", "Breaks in the stream.", status["gaps"])
    yield from _counts_by_stream(status["streams"])
    yield _gauge("possible_impacts", "Orbits that may hit the Earth.", len(status["possible_impacts"]))
    yield _by(GaugeMetricFamily, "leads", "Live leads: all, and those with each verdict.", "kind", status["live_leads"])
    announced = dict.fromkeys(leads.VERDICTS, 0) | status["announced"]
    yield _by(CounterMetricFamily, "lead_announcements", "Events of leads, by verdict or fate.", "verdict", announced)
    yield _gauge("webhook_waiting", "Events that the webhook has not taken.", status["unposted"])
    yield _gauge("events_waiting", "Events in the outbox.", status["events_waiting"])
    yield _gauge("quarantine_bytes", "Bytes of quarantined packets.", status["quarantine"]["bytes"])
    yield _gauge("store_bytes", "Size of the store's file.", status["store_bytes"])


def _counts_by_stream(streams: list[dict[str, Any]]) -> Iterator[Metric]:
    alerts = CounterMetricFamily("thor_stream_stream_accepted", "Accepted alerts.", labels=["stream", "site"])
    for row in streams:
        alerts.add_metric([row["stream"], row["observatory"]], row["accepted"])
    yield alerts
    gaps = {row["stream"]: row["gaps"] for row in streams}
    yield _by(CounterMetricFamily, "stream_gaps", "Breaks in the stream.", "stream", gaps)


def _run_metrics(run: dict[str, Any]) -> Iterator[Metric]:
    yield _gauge("last_run_age_seconds", "Time since the last good run ended.", seconds_since(run["finished_at"]))
    yield _by(GaugeMetricFamily, "last_run_seconds", "Times of the last good run.", "stage", run["seconds"])
    cut_short = sum(set_aside(run["counts"]).values())
    yield _gauge("last_run_set_aside", "Work that limits cut short in the last good run.", cut_short)


def _health(store_path: Path, vitals: Vitals) -> dict[str, Any]:
    try:
        with open_store(store_path) as store:
            problems, warnings = vitals.problems, vitals.warnings + stream_warnings(store)
    except StoreError as error:
        problems, warnings = [*vitals.problems, str(error)], vitals.warnings
    return {"healthy": not problems, "problems": problems, "warnings": warnings}


def _handler(registry: CollectorRegistry, health: Callable[[], dict[str, Any]]) -> type[BaseHTTPRequestHandler]:
    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            route = self.path.partition("?")[0]
            if route == "/metrics":
                self._reply(200, CONTENT_TYPE_LATEST, generate_latest(registry))
            elif route == "/health":
                body = health()
                self._reply(200 if body["healthy"] else 503, "application/json", json.dumps(body).encode())
            else:
                self._reply(404, "text/plain", b"Try /metrics or /health.\n")

        def _reply(self, code: int, content_type: str, body: bytes) -> None:
            self.send_response(code)
            self.send_header("Content-Type", content_type)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: Any) -> None:
            """A line for every scrape would drown the log."""

    return Handler


class _Server(ThreadingHTTPServer):
    def __init__(self, host: str, port: int, handler: type[BaseHTTPRequestHandler]) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), handler)

    def handle_error(self, *_: Any) -> None:
        log.warning("A monitoring request failed", exc_info=True)


@contextmanager
def monitoring(settings: MonitoringSettings, store_path: Path, vitals: Callable[[], Vitals]) -> Iterator[int | None]:
    """Serve in a thread if a port is set, and yield the port."""
    if settings.port is None:
        yield None
        return
    registry = CollectorRegistry()
    registry.register(_Metrics(store_path, vitals))
    ProcessCollector(registry=registry)
    try:
        server = _Server(settings.host, settings.port, _handler(registry, lambda: _health(store_path, vitals())))
    except OSError as error:
        raise InputError(
            f"Cannot listen on {settings.host}:{settings.port}: {error.strerror}. Give another --metrics-port."
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=[0.1], name="monitoring", daemon=True).start()
        log.info("Metrics and health at http://%s:%d/metrics and /health", settings.host, server.server_port)
        try:
            yield server.server_port
        finally:
            server.shutdown()
