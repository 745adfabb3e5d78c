"""Looking after a store: backup, the quarantine, and the ways out of a daemon that is stuck."""

import json
from pathlib import Path
from typing import Annotated

import typer

from thor_stream.cli import options
from thor_stream.cli.console import printable
from thor_stream.errors import InputError

quarantine_app = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="List, save and retry packets that could not be used.\n\n\b\nExample:\n"
    "  thor-stream quarantine list --store survey.sqlite",
)

SubjectArgument = Annotated[str, typer.Argument(metavar="TOPIC_OR_DATE", help="A topic, or a date as YYYY-MM-DD.")]
StreamOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="The stream.", show_default="the store's only one")
]


def register(app: typer.Typer) -> None:
    for command in (backup, reread, skip_topic, skip_night):
        app.command()(command)
    app.add_typer(quarantine_app, name="quarantine")


def backup(
    store: options.StoreOption,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to write the copy.")],
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a file that is there.")] = False,
) -> None:
    """Copy a store consistently, also while it is in use.

    The copy is a store like any other, with its Kafka offsets.

    \b
    Example:
      thor-stream backup --store survey.sqlite --out backup.sqlite
    """
    from thor_stream.store.backup import back_up
    from thor_stream.store.database import open_store

    with open_store(store) as opened:
        back_up(opened, out, overwrite)
    typer.echo(f"Wrote {out} ({out.expanduser().stat().st_size / 1e6:,.1f} MB).")


def reread(subject: SubjectArgument, store: options.StoreOption, stream: StreamOption = None) -> None:
    """Have the daemon read a topic or a date again.

    It starts from the oldest message that the broker has. Alerts that the store holds are counted as duplicates.

    \b
    Example:
      thor-stream reread 2020-09-12 --store survey.sqlite
    """
    from thor_stream.ingest.kafka.topics import REREAD

    _ask(store, REREAD, subject, stream)


def skip_topic(subject: SubjectArgument, store: options.StoreOption, stream: StreamOption = None) -> None:
    """Give up a topic that cannot be read.

    What is unread is recorded as a gap, and nights no longer wait for it. `reread` takes the topic back.

    \b
    Example:
      thor-stream skip-topic ztf_20200912_programid1 --store survey.sqlite
    """
    from thor_stream.ingest.kafka.topics import SKIP_TOPIC

    _ask(store, SKIP_TOPIC, subject, stream)


def _ask(store: Path, action: str, subject: str, stream: str | None) -> None:
    from thor_stream.service.actions import ask_of_stream
    from thor_stream.store.database import open_store
    from thor_stream.store.locks import is_served

    with open_store(store, write=True) as opened:
        name = ask_of_stream(opened, action, subject, stream)
        when = "now" if is_served(opened.path) else "when it next starts"
    typer.echo(f"The daemon does that for {name} {when}. `thor-stream status` shows the outcome.")


def skip_night(
    night: Annotated[str, typer.Argument(metavar="DATE", help="The night, as `status` and the log name it.")],
    store: options.StoreOption,
    undo: Annotated[bool, typer.Option("--undo", help="Let a skipped night into the runs again.")] = False,
) -> None:
    """Leave out a night whose run always fails.

    Later nights are then linked without its detections, which expire like any others.

    \b
    Example:
      thor-stream skip-night 2020-09-12 --store survey.sqlite
    """
    from thor_stream.service import actions
    from thor_stream.store.database import open_store

    with open_store(store, write=True) as opened:
        typer.echo(f"{night}: {actions.skip_night(opened, night, undo)}.")


@quarantine_app.command("list")
def list_packets(
    store: options.StoreOption, as_json: Annotated[bool, typer.Option("--json", help="Print a JSON list.")] = False
) -> None:
    """List quarantined packets, with their reasons.

    \b
    Example:
      thor-stream quarantine list --store survey.sqlite
    """
    from thor_stream.store.database import open_store
    from thor_stream.store.stream import quarantine

    with open_store(store) as opened:
        entries = quarantine.entries(opened)
    if as_json:
        typer.echo(json.dumps(entries, indent=2))
        return
    for entry in entries:
        line = "{id:>6}  {received_at}  {origin}  {size_bytes:,} bytes  {reason}: {detail}".format_map(entry)
        typer.echo(printable(line).replace("\n", r"\n"))
    typer.echo(f"{len(entries):,} in quarantine.")


@quarantine_app.command()
def save(
    packet_id: Annotated[int, typer.Argument(metavar="ID", help="From `quarantine list`.")],
    store: options.StoreOption,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A new file for its bytes.")],
) -> None:
    """Write a quarantined packet to a file.

    \b
    Example:
      thor-stream quarantine save 1 --store survey.sqlite --out packet.avro
    """
    from thor_stream.files import guard_output
    from thor_stream.store.database import open_store
    from thor_stream.store.stream import quarantine

    with open_store(store) as opened:
        entry = quarantine.read(opened, packet_id)
    guard_output(out)
    with out.open("xb") as file:
        file.write(entry["packet"])
    typer.echo(f"Wrote {entry['kept_bytes']:,} of the packet's {entry['size_bytes']:,} bytes to {out}.")


@quarantine_app.command()
def retry(
    store: options.StoreOption,
    packet_ids: Annotated[list[int] | None, typer.Argument(metavar="[ID]...", help="By default, all.")] = None,
    consumer: Annotated[
        str | None, typer.Option(metavar="NAME_OR_FILE", help="The stream.", show_default="the store's own")
    ] = None,
    schemas: options.SchemasOption = None,
    config: options.ConfigOption = None,
    include_known: options.IncludeKnownOption = False,
) -> None:
    """Decode quarantined packets again.

    It helps after a limit is raised, the clock is put right or thor-stream is upgraded, and works while the daemon
    runs. Recovered detections are linked by the next run.

    \b
    Example:
      thor-stream quarantine retry --store survey.sqlite --config settings.toml
    """
    from thor_stream.service.intake import retry_quarantined
    from thor_stream.store.database import open_store

    if schemas and not consumer:
        raise InputError("--schemas needs --consumer, to say whose schemas they are.")
    settings = options.settings_from(config, include_known=include_known, store=store)
    with open_store(store, write=True) as opened:
        stream = options.consumers_from([consumer], schemas)[0] if consumer else None
        tally = retry_quarantined(opened, packet_ids, stream, settings)
    typer.echo(f"Retried {tally}.")
