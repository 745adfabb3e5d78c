"""A store keeps the settings that it was given. A file and options are laid over them, and never over the defaults."""

import json
import logging
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from thor_stream.errors import InputError
from thor_stream.ingest.toml import fields_of
from thor_stream.linking.settings import LinkSettings
from thor_stream.service import ranking
from thor_stream.service.settings import Settings, load_settings
from thor_stream.store import ledger
from thor_stream.store.database import Store, open_store
from thor_stream.store.locks import is_served

log = logging.getLogger(__name__)

# The first four belong to one machine, and can hold secrets. The last belongs to one file.
_NOT_KEPT = {"kafka", "events", "monitoring", "schedule", "table"}


def settings_of(
    store: Store | Path, config: Path | str | None = None, overrides: Mapping[str, Any] | None = None
) -> Settings:
    """The kept settings, then the file, then overrides by dotted name. A store that is yet to be made keeps none."""
    if isinstance(store, Store):
        return load_settings(config, overrides, kept=kept(store))
    if not store.expanduser().is_file():
        return load_settings(config, overrides)
    with open_store(store, create=True) as opened:
        return settings_of(opened, config, overrides)


def kept(store: Store) -> dict[str, Any]:
    """By dotted name. A store that was never given any has those of its last run, where they are not the defaults."""
    given = ledger.kept_settings(store)
    if given is None:
        runs, defaults = ledger.read_runs(store, last=1), _by_name(Settings())
        last = _flattened(runs[0]["settings"]) if runs else {}
        return {name: value for name, value in last.items() if value != defaults[name]}
    known = dict(fields_of(Settings))
    return {name: value for name, value in given.items() if name in known}


def keep(store: Store, settings: Settings, relinking: bool = False) -> None:
    """Make these the store's settings, and say what that changes."""
    with store.transaction():
        before, after = _by_name(settings_of(store)), _by_name(settings)
        changed = [name for name in after if before[name] != after[name]]
        words = ", ".join(f"{name} = {json.dumps(after[name])} (was {json.dumps(before[name])})" for name in changed)
        ledger.keep_settings(store, _flattened(settings.model_dump(mode="json", exclude_unset=True)))
        if not changed or ledger.linked_night(store) is None:
            return
        ledger.record_action(store, "settings", words, outcome="kept")
    log.info("The store's settings change: %s.", words)
    if not relinking and any(
        name == "window.nights" or name.split(".")[0] in LinkSettings.model_fields for name in changed
    ):
        log.warning("That holds for nights to come. `thor-stream relink` searches the nights that it has again.")


def change(store: Store, config: Path | None, given: Mapping[str, Any], reset: Iterable[str] = ()) -> None:
    """Keep a file's settings and some by dotted name, and put others, or `all`, back to their defaults."""
    reset, known = set(reset), _by_name(Settings())
    for name in given.keys() | reset - {"all"}:
        if name.split(".")[0] in _NOT_KEPT:
            raise InputError(f"A store does not keep {name}. Give it to the command that needs it, with --config.")
        if name in reset and name not in known:
            raise InputError(f"There is no setting {name}. `thor-stream settings` lists those that the store keeps.")
    with store.transaction():
        left = {name: value for name, value in kept(store).items() if not reset & {name, "all"}}
        settings = load_settings(config, given, kept=left)
        keep(store, settings)
    ranking.catch_up(store, settings.vetting)
    if is_served(store.path):
        log.warning("The daemon goes on with the settings that it started with, until it is started again.")


def assignment(text: str) -> tuple[str, Any]:
    """From NAME=VALUE. The value is as in TOML, or else text."""
    name, has_value, value = (part.strip() for part in text.partition("="))
    if not (name and has_value):
        raise InputError(f"--set {text}: give a name and a value, as in --set window.nights=20.")
    try:
        return name, tomllib.loads(f"v = {value}")["v"]
    except tomllib.TOMLDecodeError:
        return name, value


def _by_name(settings: Settings) -> dict[str, Any]:
    return _flattened(settings.model_dump(mode="json"))


def _flattened(tables: Mapping[str, Any]) -> dict[str, Any]:
    """Those of today's settings that are kept, and that the tables hold."""
    flat = {}
    for name, _ in fields_of(Settings):
        *sections, key = name.split(".")
        table = tables
        for section in sections:
            table = table.get(section) or {}
        if sections[0] not in _NOT_KEPT and key in table:
            flat[name] = table[key]
    return flat
