"""The daemon's commands: serve, run-now and publish."""

import math
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from thor_stream.cli import options
from thor_stream.cli.console import configure_logging, progress_display
from thor_stream.errors import InputError, ThorStreamError

if TYPE_CHECKING:
    from thor_stream.ingest.consumer import Consumer
    from thor_stream.service.settings import Settings

ServersOption = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="The brokers.", show_default="127.0.0.1:9092")
]


def register(app: typer.Typer) -> None:
    app.command()(serve)
    app.command()(run_now)
    app.command()(publish)


def serve(
    store: options.StoreOption,
    bootstrap_servers: ServersOption = None,
    topic: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Read this topic in place of the stream's own. Repeatable.")
    ] = None,
    until_idle: Annotated[
        float | None,
        typer.Option(min=0, metavar="SECONDS", help="Link what is owed and exit, once the stream is quiet this long."),
    ] = None,
    events_topic: Annotated[str | None, typer.Option(metavar="NAME", help="Send orbit events to this topic.")] = None,
    metrics_port: Annotated[
        int | None, typer.Option(min=0, max=65535, metavar="PORT", help="Serve /metrics and /health on this port.")
    ] = None,
    json_logs: Annotated[bool, typer.Option("--json-logs", help="Log one JSON object a line.")] = False,
    report: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the HTML report here after each run.")
    ] = None,
    consumer: options.ConsumerOption = options.DEFAULT_CONSUMER,
    config: options.ConfigOption = None,
    workers: options.WorkersOption = None,
    population: options.PopulationOption = None,
    include_known: options.IncludeKnownOption = False,
) -> None:
    """Follow a Kafka stream, and link each night when it ends.

    SIGTERM stops it cleanly. However it ends, it carries on from where it was.

    \b
    Example:
      thor-stream serve --store survey.sqlite --bootstrap-servers 127.0.0.1:9092 --metrics-port 9464
    """
    from thor_stream.service.daemon.signals import catching_signals

    configure_logging(json_logs)
    if until_idle is not None and not math.isfinite(until_idle):
        raise InputError("--until-idle needs a number of seconds, such as 10.")
    with catching_signals() as signals:
        from thor_stream.ingest.consumer import load_consumer
        from thor_stream.store.database import own_store

        settings = options.settings_from(
            config,
            population,
            include_known,
            kafka__bootstrap_servers=bootstrap_servers,
            kafka__topics=topic or None,
            events__topic=events_topic,
            monitoring__port=metrics_port,
            monitoring__json_logs=json_logs or None,
        )
        configure_logging(settings.monitoring.json_logs)
        stream = load_consumer(consumer)
        with own_store(store, "serve") as owned:
            from thor_stream.service.daemon import serve as daemon

            after_runs = partial(_write_report, owned.path, report.absolute(), settings, stream) if report else None
            daemon.serve(owned, stream, settings, workers, until_idle, after_runs=after_runs, signals=signals)


def _write_report(store: Path, folder: Path, settings: "Settings", consumer: "Consumer") -> None:
    from thor_stream.output.report.page import write_report

    write_report(store, folder, settings.vetting, consumer)


def run_now(store: options.StoreOption) -> None:
    """Ask a live daemon to link now.

    It links every night that has arrived, tonight included, without waiting for the set time.

    \b
    Example:
      thor-stream run-now --store survey.sqlite
    """
    from thor_stream.store import ledger
    from thor_stream.store.database import open_store
    from thor_stream.store.locks import is_served

    with open_store(store, write=True) as opened:
        if not is_served(opened.path):
            raise ThorStreamError(f"No daemon is serving {store}. Start one with `thor-stream serve`.")
        ledger.request_run(opened)
    typer.echo("Asked for a run. `thor-stream status` shows when it has finished.")


def publish(
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="Tarballs, .avro files or folders of them.")],
    bootstrap_servers: ServersOption = None,
    topic: Annotated[
        str | None, typer.Option(metavar="NAME", help="The topic.", show_default="the stream's, by date")
    ] = None,
    partitions: Annotated[int, typer.Option(min=1, max=1000, metavar="N", help="Partitions of a new topic.")] = 1,
    rate: Annotated[
        float | None, typer.Option(min=0.001, metavar="PER_SECOND", help="Send no faster than this.")
    ] = None,
    consumer: options.ConsumerOption = options.DEFAULT_CONSUMER,
    config: options.ConfigOption = None,
) -> None:
    """Send files of alerts to a Kafka broker.

    Each packet becomes one message, as in the survey's own stream. Missing topics are created.

    \b
    Example:
      thor-stream publish ztf_public_20200901.tar.gz --bootstrap-servers 127.0.0.1:9092
    """
    from thor_stream.ingest.consumer import load_consumer
    from thor_stream.service import publish as service

    kafka = options.settings_from(config, kafka__bootstrap_servers=bootstrap_servers).kafka
    with progress_display() as progress:
        sent = service.publish(
            paths,
            kafka,
            load_consumer(consumer),
            topic or next(iter(kafka.topics), None),
            partitions=partitions,
            alerts_per_second=rate,
            progress=progress,
        )
    for name, packets in sent.items():
        typer.echo(f"{name}: {packets:,} packets")
    typer.echo(f"Published {sent.total():,} packets.")
