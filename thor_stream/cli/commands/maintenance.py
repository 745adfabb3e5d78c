"""Looking after a store: backup, and the quarantine."""

import json
from pathlib import Path
from typing import Annotated

import typer

from thor_stream.cli import options
from thor_stream.cli.console import printable

quarantine_app = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="List, save and retry packets that could not be used.\n\n\b\nExample:\n"
    "  thor-stream quarantine list --store survey.sqlite",
)


def register(app: typer.Typer) -> None:
    app.command()(backup)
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
    from thor_stream.store.database import open_store
    from thor_stream.store.stream import quarantine

    with open_store(store) as opened:
        entry = quarantine.read(opened, packet_id)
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
    from thor_stream.ingest.consumer import load_consumer
    from thor_stream.service.intake import retry_quarantined
    from thor_stream.store.database import open_store

    settings = options.settings_from(config, include_known=include_known)
    with open_store(store, write=True) as opened:
        tally = retry_quarantined(opened, packet_ids, load_consumer(consumer) if consumer else None, settings)
    typer.echo(f"Retried {tally}.")
