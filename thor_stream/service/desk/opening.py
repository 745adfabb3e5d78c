"""A store with its own settings."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from thor_stream.ingest.consumer import Consumer, load_consumer
from thor_stream.output.candidates import Grader
from thor_stream.service.kept_settings import settings_of
from thor_stream.service.settings import Settings
from thor_stream.store.database import Store, open_store


@dataclass(frozen=True)
class Desk:
    """For one thread at a time, as its store is."""

    store: Store
    settings: Settings
    stream: Consumer | None = None
    """In place of the one that filled the store."""

    @cached_property
    def consumer(self) -> Consumer:
        """The stream that filled the store."""
        last_used = self.store.get_meta("consumer")
        return self.stream or (Consumer.model_validate(last_used) if last_used else load_consumer())

    @property
    def prefix(self) -> str:
        return self.consumer.ades.trk_sub_prefix

    def grader(self) -> Grader:
        """Good for one snapshot."""
        return Grader(self.store, self.settings.vetting, self.prefix)


@contextmanager
def open_desk(
    path: Path | str,
    config: Path | str | None = None,
    *,
    write: bool = False,
    overrides: Mapping[str, Any] | None = None,
) -> Iterator[Desk]:
    """To read, or for brief writes. Both are safe beside a daemon. `config` and `overrides` are not kept."""
    with open_store(path, write=write) as store:
        yield Desk(store, settings_of(store, config, overrides))
