"""The daemon's commands: serve, run-now and publish."""

import math
import os
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from thor_stream.cli import options
from thor_stream.cli.console import configure_logging, progress_display
from thor_stream.errors import InputError, ThorStreamError

if TYPE_CHECKING:
    from thor_stream.ingest.consumer import Consumer

ServersOption = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="The brokers.", show_default="127.0.0.1:9092")
]


def register(app: typer.Typer) -> None:
    app.command()(serve)
    app.command()(run_now)
    app.command()(publish)


def serve(
    store: options.StoreOption,
    bootstrap_servers: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[STREAM=]HOST:PORT", help="The brokers, of all streams or of one.", show_default="127.0.0.1:9092"
        ),
    ] = None,
    topic: Annotated[
        list[str] | None,
        typer.Option(metavar="[STREAM=]NAME", help="Read this topic in place of the stream's own. Repeatable."),
    ] = None,
    until_idle: Annotated[
        float | None,
        typer.Option(min=0, metavar="SECONDS", help="Link what is owed and exit, once the stream is quiet this long."),
    ] = None,
    events_topic: Annotated[str | None, typer.Option(metavar="NAME", help="Send orbit events to this topic.")] = None,
    events_bootstrap_servers: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="The events' brokers.", show_default="the first stream's")
    ] = None,
    webhook: Annotated[
        str | None, typer.Option(metavar="URL", help="Post each announcement of a lead here. Or set events.webhook.")
    ] = None,
    metrics_port: Annotated[
        int | None, typer.Option(min=0, max=65535, metavar="PORT", help="Serve /metrics and /health on this port.")
    ] = None,
    json_logs: Annotated[bool, typer.Option("--json-logs", help="Log one JSON object a line.")] = False,
    report: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the HTML report here after each run, good or failed.")
    ] = None,
    web_port: Annotated[
        int | None, typer.Option(min=0, max=65535, metavar="PORT", help="Serve the review page on this port.")
    ] = None,
    web_host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Its address. Any but loopback needs THOR_STREAM_WEB_TOKEN.")
    ] = "127.0.0.1",
    consumer: options.ConsumersOption = None,
    schemas: options.SchemasOption = None,
    config: options.ConfigOption = None,
    workers: options.WorkersOption = None,
    population: options.PopulationOption = None,
    include_known: options.IncludeKnownOption = False,
) -> None:
    """Follow Kafka streams, and link each night when it ends.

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
        from thor_stream.store.database import own_store

        streams = options.consumers_from(consumer, schemas)
        names = [stream.name for stream in streams]
        servers, topics = (
            _by_stream(bootstrap_servers, names, "--bootstrap-servers"),
            _by_stream(topic, names, "--topic"),
        )
        if None in topics and len(names) > 1:
            raise InputError(f"Say whose topic that is, as in --topic {names[0]}={topics[None][0]}.")
        settings = options.settings_from(
            config,
            population,
            include_known,
            store,
            kafka__bootstrap_servers=servers[None][-1] if None in servers else None,
            events__bootstrap_servers=events_bootstrap_servers,
            events__topic=events_topic,
            events__webhook=webhook,
            monitoring__port=metrics_port,
            monitoring__json_logs=json_logs or None,
        )
        configure_logging(settings.monitoring.json_logs)
        streams = [_with_options(stream, servers, topics, alone=len(streams) == 1) for stream in streams]
        with own_store(store, "serve") as owned, _review_page(owned.path, web_host, web_port):
            from thor_stream.service.daemon import serve as daemon
            from thor_stream.service.kept_settings import keep

            keep(owned, settings)
            after_runs = partial(_write_report, owned.path, report.absolute()) if report else None
            daemon.serve(owned, streams, settings, workers, until_idle, after_runs=after_runs, signals=signals)


def _by_stream(values: list[str] | None, names: list[str], option: str) -> dict[str | None, list[str]]:
    """Values that name no stream stand under None, unless there is one for each of several streams, in their order."""
    values = values or []
    if len(values) == len(names) > 1 and not any("=" in value for value in values):
        return {name: [value] for name, value in zip(names, values)}
    found: dict[str | None, list[str]] = {}
    for value in values:
        name, _, rest = value.rpartition("=")
        if not rest or (name and name not in names):
            raise InputError(f"{option} {value}: give a value, or STREAM=VALUE with one of {', '.join(names)}.")
        found.setdefault(name or None, []).append(rest)
    return found


def _with_options(
    stream: "Consumer", servers: dict[str | None, list[str]], topics: dict[str | None, list[str]], alone: bool
) -> "Consumer":
    """Options that are meant for this stream win over its file."""
    keys = (None, stream.name) if alone else (stream.name,)
    update: dict[str, object] = {}
    if own_servers := [address for key in keys for address in servers.get(key, ())]:
        update["bootstrap_servers"] = own_servers[-1]
    if own_topics := tuple(topic for key in keys for topic in topics.get(key, ())):
        update["topics"] = own_topics
    return stream.model_copy(update={"kafka": stream.kafka.model_copy(update=update)})


def _write_report(store: Path, folder: Path) -> None:
    from thor_stream.web.report import write_report

    write_report(store, folder)


def _review_page(store: Path, host: str, port: int | None) -> AbstractContextManager[None]:
    from thor_stream.web.access import TOKEN_VARIABLE, Access
    from thor_stream.web.server import beside_daemon

    if port is None:
        return nullcontext()
    return beside_daemon(store, Access(host, os.environ.get(TOKEN_VARIABLE) or None), port)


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
    schemas: options.SchemasOption = None,
    config: options.ConfigOption = None,
) -> None:
    """Send files of alerts to a Kafka broker.

    Each packet becomes one message, as in the survey's own stream. Missing topics are created.

    \b
    Example:
      thor-stream publish ztf_public_20200901.tar.gz --bootstrap-servers 127.0.0.1:9092
    """
    from thor_stream.service import publish as service

    kafka = options.settings_from(config, kafka__bootstrap_servers=bootstrap_servers).kafka
    (stream,) = options.consumers_from([consumer], schemas)
    stream = _with_options(stream, {None: [bootstrap_servers]} if bootstrap_servers else {}, {}, alone=True)
    with progress_display() as progress:
        sent = service.publish(
            paths,
            kafka,
            stream,
            topic or next(iter(stream.kafka_settings(kafka).topics), None),
            partitions=partitions,
            alerts_per_second=rate,
            progress=progress,
        )
    for name, packets in sent.items():
        typer.echo(f"{name}: {packets:,} packets")
    typer.echo(f"Published {sent.total():,} packets.")
