import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main

from tests.alerts import packet
from tests.commands_in_process import command
from thor_stream.cli.app import app, main
from thor_stream.ingest.consumer import load_consumer
from thor_stream.service.intake import Intake
from thor_stream.service.settings import Settings
from thor_stream.store.database import own_store

MANUAL = Path(__file__).parents[2] / "docs/commands.md"


def leaves(group=None, path=()):
    for name, member in (group or typer.main.get_command(app)).commands.items():
        if hasattr(member, "commands"):
            yield from leaves(member, (*path, name))
        else:
            yield " ".join((*path, name)), member


COMMANDS = dict(leaves())


def flags(member):
    return {
        flag for parameter in member.params for flag in (*parameter.opts, *parameter.secondary_opts) if "--" in flag
    }


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_an_example_with_real_options(name):
    text = command(*name.split(), "--help").replace("\\\n", " ")
    examples = re.findall(rf"^\s+thor-stream {name}\b(.*)$", text.partition("Example")[2], re.MULTILINE)
    assert examples
    assert {word for example in examples for word in shlex.split(example) if "--" in word} <= flags(COMMANDS[name])


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_is_in_the_manual(name):
    pages = "".join(page.read_text(encoding="utf-8") for page in MANUAL.with_suffix("").iterdir())
    assert re.search(rf"(^## |`){name}\b", pages, flags=re.MULTILINE)


def test_help_and_status_load_nothing_heavy(tmp_path):
    own_store(tmp_path / "store.sqlite", "test").close()
    for arguments in (["--help"], ["status", "--store", tmp_path / "store.sqlite"]):
        done = subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "thor_stream", *arguments], capture_output=True, text=True
        )
        assert done.returncode == 0
        imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
        assert "typer" in imported and not imported & {"numpy", "pandas", "numba", "astropy"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("status --store missing.sqlite", "There is no store at"),
        ("replay 1.avro --store busy.sqlite", "in use by thor-stream serve"),
        ("serve --store busy.sqlite", "in use by thor-stream serve"),
        ("replay missing.tar.gz --store new.sqlite", "missing.tar.gz: no such file"),
        ("replay cut.tar.gz --store new.sqlite", "cut.tar.gz is truncated"),
        ("replay 1.avro --store new.sqlite --config typo.toml", "Did you mean window.nights?"),
        ("replay 1.avro --store new.sqlite --consumer mars.toml", "Unknown observatory code"),
        ("replay 1.avro --store 1.avro", "is not a store"),
        ("replay 1.avro --store 1.avro/new.sqlite", "Check the path"),
        ("serve --store new.sqlite --topic a/b", "is not a topic's name"),
        ("serve --store new.sqlite --topic a --events-topic a", "also reads alerts from"),
        ("quarantine save 7 --store busy.sqlite --out 7.avro", "no quarantined packet 7"),
    ],
)
def test_a_users_mistake_gets_one_message_and_a_failing_status(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("1.avro").write_bytes(packet())
    Path("cut.tar.gz").write_bytes(b"\x1f\x8b\x08")
    Path("typo.toml").write_text("[window]\nnihgts = 5")
    Path("mars.toml").write_text('observatory = "Mars"')
    monkeypatch.setattr(sys, "argv", ["thor-stream", *arguments.split()])
    with own_store("busy.sqlite", "serve"), pytest.raises(SystemExit) as raised:
        main()
    assert raised.value.code == 1
    assert message in capsys.readouterr().err.partition("Error: ")[2]


def test_a_quarantined_packet_can_be_listed_and_saved_and_its_name_stays_text(tmp_path):
    path = tmp_path / "store.sqlite"
    with own_store(path, "test") as store:
        Intake(store, load_consumer(), Settings()).add_packets([("\x1b[2Jname", b"junk")])
    assert r"\x1b[2Jname  4 bytes  not_avro" in command("quarantine", "list", "--store", path)
    assert "1 quarantined" in command("quarantine", "retry", "--store", path)
    command("quarantine", "save", 1, "--store", path, "--out", tmp_path / "packet")
    assert (tmp_path / "packet").read_bytes() == b"junk"
